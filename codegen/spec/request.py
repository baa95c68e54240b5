"""What the compiler is asked for, and what it gives."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcfc.codegen.spec.arguments import Input
from mcfc.codegen.spec.schedules import Choice, Mapping, Schedule
from mcfc.forms.preprocessing import IntegralData


class Job(Choice):
    #: The form's own number, vector or matrix.
    TENSOR = "tensor"
    #: The product of a bilinear form with a vector.
    ACTION = "action"
    DIAGONAL = "diagonal"
    INTERPOLATE = "interpolate"
    #: The two halves of an operator that keeps its factors at each point, and of one that keeps element matrices.
    STORE_FACTORS = "store_factors"
    APPLY_FACTORS = "apply_factors"
    STORE_MATRICES = "store_matrices"
    APPLY_MATRICES = "apply_matrices"

    @property
    def is_product(self) -> bool:
        return self in (Job.ACTION, Job.APPLY_FACTORS, Job.APPLY_MATRICES)


class StoredBlock(NamedTuple):
    test_field: int
    test_copy: int
    trial_field: int
    trial_copy: int


@dataclass(frozen=True)
class Coupling:
    """The blocks that a CSR matrix stores, and the type of an offset in a row.

    A row holds, for each trial field and each of its nodes that the row's node touches, the coupled copies.
    """

    blocks: tuple[StoredBlock, ...]
    offset_dtype: str = "int32"

    def copies(self, test_field: int, test_copy: int, trial_field: int) -> list[int]:
        return self._rows.get((test_field, test_copy), {}).get(trial_field, [])

    @functools.cached_property
    def _rows(self) -> dict[tuple[int, int], dict[int, list[int]]]:
        rows: dict[tuple[int, int], dict[int, list[int]]] = {}
        for block in sorted(self.blocks):
            row = rows.setdefault((block.test_field, block.test_copy), {})
            row.setdefault(block.trial_field, []).append(block.trial_copy)
        return rows

    def model(self, test_field: int, test_copy: int) -> int:
        """Return the first copy whose rows are laid out like those of a copy, and so have the same offsets."""

        def lengths(copy: int) -> dict[int, int]:
            return {trial: len(copies) for trial, copies in self._rows.get((test_field, copy), {}).items()}

        return next(copy for copy in range(test_copy + 1) if lengths(copy) == lengths(test_copy))


@dataclass(frozen=True)
class Processor:
    """What a schedule needs to know of a device. The defaults are those of an AVX2 core and of an A100."""

    vector_bytes: int = 32
    #: The threads that run in step on a GPU.
    warp: int = 32
    #: Bytes of shared memory: what one block may declare, and what all blocks on a multiprocessor have.
    block_memory: int = 48 * 2**10
    shared_memory: int = 164 * 2**10
    #: What the driver takes of that for each block.
    reserved_memory: int = 2**10
    #: The 32-bit registers of a multiprocessor.
    registers: int = 2**16
    #: The threads that a multiprocessor can hold.
    threads: int = 2048
    #: How much longer float64 arithmetic takes than float32. It is 32 or 64 on all but the cards for data centres.
    float64_slowdown: int = 2


#: For kernels that are compiled without a device. OpenCL promises a block only 32 KiB.
USUAL_PROCESSORS = {
    "cuda": Processor(),
    "opencl": Processor(block_memory=32 * 2**10),
    # A compute unit of an MI200.
    "hip": Processor(warp=64, block_memory=2**16, shared_memory=2**16, reserved_memory=0, registers=2**17),
    "c": Processor(),
}


@dataclass(frozen=True)
class Request:
    """All that decides a kernel."""

    integral: IntegralData
    schedule: Schedule
    target: str
    dtype: str = "float64"
    job: Job = Job.TENSOR
    transpose: bool = False
    coupling: Coupling | None = None
    name: str = "form"
    #: The device, if the kernel is for one of ours. A kernel for export keeps all the tables that it can in its source.
    device: Processor | None = None
    #: The entities in a batch, if they must match those of another kernel.
    cells: int = 0
    #: Whether one launch serves many samples.
    has_samples: bool = False

    def replace(self, **changes: Any) -> Request:
        return dataclasses.replace(self, **changes)

    @property
    def processor(self) -> Processor:
        return self.device or USUAL_PROCESSORS[self.target]

    @property
    def itemsize(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def operand(self) -> int:
        """The position of the argument that a product reads from a vector."""
        return 0 if self.transpose else 1

    @property
    def output_arguments(self) -> tuple[int, ...]:
        """The positions of the arguments that are axes of the result."""
        if self.job.is_product or self.job == Job.DIAGONAL:
            return (1 - self.operand,)
        return tuple(range(len(self.integral.arguments)))


class Results(NamedTuple):
    """Where a block has each entry of its first entity's tensor in shared memory. Those of the others follow each."""

    places: np.ndarray
    #: 1 or −1, or 0 for an entry that is always zero.
    signs: np.ndarray
    #: The place of a zero.
    zero: int


@dataclass(frozen=True)
class Code:
    """A generated kernel, as the cache keeps it."""

    source: str = field(repr=False)
    #: The schedule, with every choice made.
    schedule: Schedule
    #: The entities in a batch.
    cells: int
    #: The shape of a work-group.
    block: tuple[int, int]
    inputs: tuple[Input, ...] = field(repr=False)
    #: Floating-point operations per entity. A multiply-add counts as two, a function as one.
    flops: int
    #: Bytes read and written per entity, if none is shared with another.
    bytes: int
    #: For a plain kernel, the batches that each work-group takes; 0 if a single one takes them all.
    batches_per_group: int = 0
    #: If its blocks add up their results.
    results: Results | None = field(default=None, repr=False, compare=False)

    @property
    def scratch_is_per_group(self) -> bool:
        """Tell whether a workspace has a part for each work-group, and not for each batch of the launch."""
        return self.schedule.mapping == Mapping.LANES
