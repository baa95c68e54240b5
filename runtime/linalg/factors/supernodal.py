"""Supernodal factors with static pivots, on the host's cores. `panels.c` has the arithmetic."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.libraries import Library
from mcfc.runtime.linalg.costs import FactorSize
from mcfc.runtime.linalg.factors.analysis import PANEL, Analysis

#: A row without a diagonal entry gets this part of its Schur complement's: the root of the precision, at which the
#: error of the shift and that of rounding are equal.
_SHIFT = 1e-8
#: A pivot below this part of its row's diagonal is only rounding, and is replaced by the second part of it.
_LOST_PIVOT, STAND_IN_PIVOT = 1e-13, 1e-11
#: Kernels read whole vectors, and so up to this many scalars past the last panel.
_OVERREAD = 64
#: Factors with fewer entries than this are solved with faster by one core.
_SHARED_FROM = 30_000
_FORWARD, _ABOVE, _BACKWARD = 1, 2, 4


class Entries(NamedTuple):
    """A matrix's structure, for `numbered` SciPy arrays that hold the places of its reals, counted from 1."""

    real: Any
    imaginary: Any = None


class Layout:
    """All that the factors of one pattern share. `free` tells which rows and columns take part."""

    def __init__(self, entries: Entries, free: np.ndarray, cpu: CompiledDevice) -> None:
        self.cpu = cpu
        self.free = free
        self.is_complex = entries.imaginary is not None
        self._parts = [part if free.all() else part[free][:, free] for part in entries if part is not None]
        pattern = sum(
            (part.astype(bool) for part in self._parts), scipy.sparse.eye_array(free.sum(), dtype=bool).tocsr()
        )
        self._pattern = (pattern + pattern.T).tocsr()
        self.analysis = Analysis(self._pattern, cpu)

    def size(self, is_symmetric: bool) -> FactorSize:
        return self.analysis.size.times(2 - is_symmetric, self.is_complex)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The rows of the whole matrix: the free ones in the order of their pivots, and then the others."""
        return np.concatenate(
            [np.flatnonzero(self.free)[self.analysis.order], np.flatnonzero(~self.free)], dtype=np.int32
        )

    @functools.cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The matrix in the order of the pivots: starts, columns, the places of its reals, and those in the panels."""
        order = self.analysis.order
        new = np.argsort(order).astype(np.int32)
        # With 1 added everywhere, a sum keeps the whole pattern.
        parts = [(part + self._pattern)[order] for part in self._parts]
        for part in parts[1:] and parts:
            part.sort_indices()
        starts, columns = parts[0].indptr.astype(np.int32), new[parts[0].indices]
        sources = np.stack([part.data - 2 for part in parts], axis=1).astype(np.int32, copy=False).ravel()
        del self._parts, self._pattern
        return starts, columns, sources, self.analysis.places(starts, columns)


@functools.cache
def library_for(cpu: CompiledDevice, real: str, file: str) -> Library:
    """`real` is the type of the caller's arrays."""
    given = "double" if real == "float64" else "float"
    numbers = {"SHIFT": _SHIFT, "LOST_PIVOT": _LOST_PIVOT, "STAND_IN_PIVOT": STAND_IN_PIVOT, "PANEL": PANEL}
    library = Library(()).defining(GIVEN=given, VECTOR_BYTES=cpu.processor.vector_bytes, **numbers)
    return library.adding("mcfc.runtime.linalg", "scalars.c").adding(__package__, file)


class Supernodal:
    """Room for the factors of some samples. They are in float64, whatever the type `real` of the caller's arrays."""

    def __init__(self, layout: Layout, real: np.dtype, samples: int, is_symmetric: bool) -> None:
        self.layout = layout
        self.samples = samples
        self.is_symmetric = is_symmetric
        cpu = layout.cpu
        analysis = layout.analysis
        self._dtype = "complex128" if layout.is_complex else "float64"
        self._library = library_for(cpu, real.name, "panels.c")
        cpu.expect(self._library, self._dtype)
        half = int(analysis.panels.offsets[-1]) + _OVERREAD
        self._sizes = np.array([half, 0] if is_symmetric else [2 * half, half], np.int64)
        self._parts = max(1, cpu.threads // samples) if half >= _SHARED_FROM else 1
        self._schedule = analysis.schedule(self._parts)
        count = analysis.unknowns
        self._factors = cpu.empty(samples * int(self._sizes[0]), self._dtype)
        self._pivots = np.empty(samples * count, self._dtype)
        self._work = np.zeros(samples * self._parts * (2 * count + _OVERREAD), self._dtype)

    def _run(self, name: str, groups: int, *arguments: Any) -> None:
        self.layout.cpu.run(name, self._dtype, *arguments, groups=self.samples * groups, library=self._library)

    def factorise(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take the reals of one matrix after another. Tell which have lost a pivot, and which are shifted."""
        analysis = self.layout.analysis
        starts, columns, sources, places = self.layout.rows
        parts, count = self._parts, analysis.unknowns
        panels = len(analysis.panels.firsts) - 1
        own = self._factors, self._sizes, self._pivots
        findings = np.empty((self.samples, 2), np.int32)
        self._run("clear", parts, count, parts, self._factors, self._sizes)
        self._run(
            "load", parts, count, parts, *own, values, values.size // self.samples, starts, columns, sources, places
        )
        self._run("regularise", 1, count, *own, self._work, findings, starts, columns, places)
        progress = np.zeros(self.samples * (panels + 1), np.int32)
        tasks = self._schedule.tasks, len(self._schedule.tasks) // 2
        layout = *analysis.panels, *analysis.updates, np.arange(count, dtype=np.int32)
        self._run("factorise", parts, panels, parts, *own, findings, progress, self._work, *tasks, *layout)
        return findings[:, 0] > 0, findings[:, 1] > 0

    def solve(self, b: np.ndarray, x: np.ndarray, is_transposed: bool = False) -> None:
        layout = self.layout
        parts = self._parts
        vectors = x, b, len(layout.free), layout.order, self._work
        factors = self._factors, self._sizes, int(is_transposed), *self._schedule[1:], *layout.analysis.panels
        for phases in (_FORWARD, _ABOVE, _BACKWARD) if parts > 1 else (_FORWARD | _ABOVE | _BACKWARD,):
            groups = 1 if phases == _ABOVE else parts
            self._run("substitute", groups, layout.analysis.unknowns, parts, phases, *vectors, *factors)
