"""The factors of many small real matrices, a vector of samples at a time. `lanes.c` has the arithmetic."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcfc.runtime.linalg.factors.supernodal import Layout, library_for

#: With more entries than this in a half, panels are long enough for vectors, and a vector's factors leave the caches.
_MOST_ENTRIES = 150_000


def _width(layout: Layout) -> int:
    return layout.cpu.processor.vector_bytes // np.dtype(float).itemsize


def suits_lanes(layout: Layout, samples: int) -> bool:
    fills_the_cores = samples >= _width(layout) * layout.cpu.threads
    return fills_the_cores and not layout.is_complex and layout.analysis.size.entries <= _MOST_ENTRIES


class InLanes:
    """It stands in for `Supernodal`, with the same layout and the same rules for pivots."""

    def __init__(self, layout: Layout, real: np.dtype, samples: int, is_symmetric: bool) -> None:
        self.layout = layout
        self.samples = samples
        cpu = layout.cpu
        self._library = library_for(cpu, real.name, "lanes.c")
        cpu.expect(self._library, "float64")
        self._groups = math.ceil(samples / _width(layout))
        self._lanes = self._groups * _width(layout)
        half = int(layout.analysis.panels.offsets[-1])
        self._sizes = np.array([half, 0] if is_symmetric else [2 * half, half], np.int64)
        self._factors = cpu.empty(self._lanes * int(self._sizes[0]), float)
        self._pivots, self._work = (cpu.empty(self._lanes * layout.analysis.unknowns, float) for _ in range(2))

    def _run(self, name: str, *arguments: Any) -> None:
        self.layout.cpu.run(name, "float64", *arguments, groups=self._groups, library=self._library)

    def factorise(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        analysis = self.layout.analysis
        own = self._factors, self._sizes, self._pivots, self._work
        is_singular, is_shifted = np.zeros((2, self._lanes), np.int32)
        matrices = values, values.size // self.samples, *self.layout.rows
        layout = *analysis.panels, *analysis.updates, np.arange(analysis.unknowns, dtype=np.int32)
        panels = len(analysis.panels.firsts) - 1
        self._run("factorise", panels, self.samples, *own, is_singular, is_shifted, *matrices, *layout)
        return is_singular[: self.samples] > 0, is_shifted[: self.samples] > 0

    def solve(self, b: np.ndarray, x: np.ndarray, is_transposed: bool = False) -> None:
        panels = self.layout.analysis.panels
        vectors = x, b, len(self.layout.free), self.layout.order, self._work
        factors = self._factors, self._sizes, int(is_transposed), *panels
        self._run("substitute", len(panels.firsts) - 1, self.samples, *vectors, *factors)
