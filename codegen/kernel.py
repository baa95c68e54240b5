"""What the compiler is asked for, and what it gives."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcfc.algorithms.preprocessing import IntegralData
from mcfc.codegen.cache import give_libraries_a_cache
from mcfc.codegen.schedules import Schedule


def generator() -> Any:
    """Return the module that generates kernels. It loads loopy, which a cached kernel does not need."""
    give_libraries_a_cache()
    return importlib.import_module("mcfc.codegen.generation")


@dataclass(frozen=True)
class Input:
    """One argument of a kernel. `role` and `key` say what the caller passes; `meaning` says it in words."""

    name: str
    role: str
    key: tuple[Any, ...]
    dtype: str
    #: () for a number. For an array the last axis is the fastest, and None stands for a length set by the mesh.
    shape: tuple[int | None, ...]
    meaning: str
    #: The contents of a table that is too large to be part of the source.
    values: np.ndarray | None = field(default=None, compare=False, repr=False)

    @property
    def written(self) -> bool:
        return self.role in ("output", "scratch", "stash_out")

    @property
    def per_batch(self) -> int:
        return math.prod(n or 1 for n in self.shape)


@dataclass(frozen=True)
class Coupling:
    """The blocks (test field, copy, trial field, copy) that a CSR matrix stores, and the type of an offset in a row.

    A row holds, for each trial field and each of its nodes that the row's node touches, the coupled copies.
    """

    blocks: tuple[tuple[int, int, int, int], ...]
    offset_dtype: str = "int32"

    def copies(self, f: int, c: int, g: int) -> list[int]:
        return self._rows.get((f, c), {}).get(g, [])

    @functools.cached_property
    def _rows(self) -> dict[tuple[int, int], dict[int, list[int]]]:
        rows: dict[tuple[int, int], dict[int, list[int]]] = {}
        for f, c, g, d in sorted(self.blocks):
            rows.setdefault((f, c), {}).setdefault(g, []).append(d)
        return rows

    def model(self, f: int, c: int) -> int:
        """Return the first copy whose rows are laid out like those of `c`, and so have the same offsets."""

        def lengths(copy: int) -> dict[int, int]:
            return {g: len(copies) for g, copies in self._rows.get((f, copy), {}).items()}

        return next(copy for copy in range(c + 1) if lengths(copy) == lengths(c))


@dataclass(frozen=True)
class Request:
    """All that decides a kernel.

    `job` is "tensor" (the form's own), "action", "diagonal", "interpolate", or one half of a stored operator:
    "store_factors" and "apply_factors", "store_matrices" and "apply_matrices".
    """

    integral: IntegralData
    schedule: Schedule
    target: str
    dtype: str = "float64"
    job: str = "tensor"
    transpose: bool = False
    coupling: Coupling | None = None
    name: str = "form"
    #: The bytes in a vector register, from which the lanes follow if the schedule leaves them open.
    vector_bytes: int = 32
    #: The entities in a batch, if they must match those of another kernel.
    cells: int = 0

    def replace(self, **changes: Any) -> Request:
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True)
class Kernel:
    """A generated kernel. A work-group of `cells` × `team` work-items takes a batch of `cells` entities."""

    name: str
    source: str = field(repr=False)
    #: Floating-point operations per entity. A multiply-add counts as two, a function as one.
    flops: int
    #: The schedule, with every choice made.
    schedule: Schedule
    cells: int
    team: int
    inputs: tuple[Input, ...] = field(repr=False)
    #: Bytes read and written per entity, if none is shared with another.
    bytes: int
    request: Request = field(repr=False)
    _loopy: Any = field(default=None, repr=False, compare=False)

    @property
    def target(self) -> str:
        return self.request.target

    @property
    def block(self) -> tuple[int, int]:
        """The shape of a work-group."""
        return (1, 1) if self.schedule.mapping == "lanes" else (self.cells, self.team)

    @functools.cached_property
    def loopy(self) -> Any:
        """The loopy translation unit that `source` was printed from."""
        return self._loopy or generator().generate(self.request)._loopy

    def with_loopy(self, transformed: Any) -> Kernel:
        """Return the kernel of a transformed `loopy`, with the same arguments and launch shape."""
        return self.replace(source=generator().reprint(self, transformed), _loopy=transformed)

    def replace(self, **changes: Any) -> Kernel:
        return dataclasses.replace(self, **changes)
