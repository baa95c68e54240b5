"""A GPU that computes nothing, but counts the accesses of all that is launched on it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpu.tracing import Counts, Tracer
from mcfc.codegen.spec.request import Processor
from mcfc.runtime.devices.compiled import CompiledDevice, Launcher

#: Blocks that are traced, from the middle of a launch. So many in a row see every alignment of a batch in a sector.
_SAMPLE = 8
_tracer = functools.cache(Tracer)


class Traced(NamedTuple):
    name: str
    #: By array, scaled from the blocks that were traced to all.
    counts: dict[str, Counts]


class CountingDevice(CompiledDevice):
    kind = "cuda"
    name = "counting"
    description = "the limits of an A100"
    is_gpu = True
    processor = Processor()
    largest_array = 2**35

    def __init__(self) -> None:
        super().__init__()
        #: Launches are traced into this list while it is not None.
        self.traced: list[Traced] | None = None

    def synchronize(self) -> None:
        """A launch is done when it returns."""

    def holds(self, array: object) -> bool:
        return isinstance(array, np.ndarray)

    def is_plain(self, array: np.ndarray) -> bool:
        return array.flags.c_contiguous

    def same_memory(self, a: np.ndarray, b: np.ndarray) -> bool:
        return np.may_share_memory(a, b)

    def empty(self, size: int, dtype: DTypeLike) -> np.ndarray:
        return np.zeros(size, dtype)

    def upload(self, target: np.ndarray, values: np.ndarray) -> None:
        target[...] = values

    def read(self, array: np.ndarray) -> np.ndarray:
        return array.copy()

    def _compile(self, source: str) -> str:
        return source

    def _launcher(self, program: str, name: str, scalars: Sequence[np.dtype | None]) -> Launcher:
        def launch(groups: int, block: tuple[int, int], arguments: Sequence[np.ndarray | np.generic]) -> None:
            if self.traced is not None and name != "fill":
                first = max(0, groups // 2 - _SAMPLE)
                sample = range(first, min(first + _SAMPLE, groups))
                counts = _tracer(program, name).counts(groups, block, arguments, sample)
                scaled = {x: Counts(*(n * groups // len(sample) for n in own)) for x, own in counts.items()}
                self.traced.append(Traced(name, scaled))

        return launch
