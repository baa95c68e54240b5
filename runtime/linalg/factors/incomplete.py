"""Incomplete factors on the device. They suit transport, where information flows one way."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import numpy as np

from mcfc.errors import InputError, UnsupportedError
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array, Device, in_parts
from mcfc.runtime.linalg.launching import library_of
from mcfc.runtime.linalg.maps import Inverse, LinearMap, Selection
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.structure import Structure


class _Sweep(NamedTuple):
    """The rows in the order in which they are taken, and where each launch starts in that."""

    order: Array
    bounds: list[int]


class _Layout(NamedTuple):
    """The free block in the order of the factors: its rows in the matrix, its structure and its entries there."""

    rows: np.ndarray
    structure: Structure
    sources: np.ndarray
    diagonal: Array
    lower: _Sweep
    upper: _Sweep


def _colours(graph: Any) -> np.ndarray:
    """Colour a symmetric graph. In each round, the nodes that outrank all their uncoloured neighbours get a colour."""
    ranks = np.random.default_rng(0).permutation(graph.shape[0]) + 1
    colours = np.zeros(len(ranks), int)
    while ranks.any():
        wins = (ranks > 0) & (ranks == np.maximum.reduceat(ranks[graph.indices], graph.indptr[:-1]))
        colours[wins] = colours.max() + 1
        ranks[wins] = 0
    return colours


def _layout(matrix: Matrix, free: np.ndarray, device: Device) -> _Layout:
    """A core gains from an order that keeps neighbours close. A GPU needs few levels, and so takes colours."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    rows = np.flatnonzero(free)
    stored = matrix.stored_rows()[rows]
    block = matrix.pattern.numbered()[stored][:, stored]
    if not block.diagonal().all():
        raise InputError("incomplete factors need a matrix that stores its whole diagonal")
    graph = (block + block.T).tocsr()
    colours = _colours(graph) if device.is_gpu else np.zeros(len(rows), int)
    order = np.argsort(colours, kind="stable") if device.is_gpu else reverse_cuthill_mckee(graph, True)
    block = block[order][:, order]
    block.sort_indices()
    structure = Structure(block.indptr, block.indices, block.shape, device)
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(colours[order])) + 1, [len(rows)]])
    rising = np.arange(len(rows), dtype=np.int32)
    lower = _Sweep(device.share(rising), bounds.tolist())
    upper = _Sweep(device.share(rising[::-1].copy()), (len(rows) - bounds[::-1]).tolist())
    return _Layout(rows[order], structure, block.data - 1, device.share(structure.diagonal[1]), lower, upper)


class IncompleteFactors(Inverse):
    """ILU(0) of a Matrix. Each rank takes its own block. `free` tells which rows take part; the others give 0."""

    def __init__(self, matrix: LinearMap, free: np.ndarray | None = None) -> None:
        if not isinstance(matrix, Matrix):
            raise InputError(f"incomplete factors need the entries of a Matrix, not {matrix!r}")
        if not isinstance(matrix.device, CompiledDevice):
            raise UnsupportedError("incomplete factors need a device that runs kernels")
        super().__init__(matrix)
        self._compiled = matrix.device
        free = np.ones(self.shape[0], bool) if free is None else free
        key = "incomplete", hashlib.sha256(free.tobytes()).digest()
        if key not in matrix.pattern.analyses:
            matrix.pattern.analyses[key] = _layout(matrix, free, self.device)
        self._layout: _Layout = matrix.pattern.analyses[key]
        self._selection = Selection(self._layout.rows, matrix)
        self._b, self._x = (self._selection.rows.new() for _ in range(2))
        self._values = in_parts(matrix.taken(self._layout.sources))
        self._sweep("factorise_rows", self._layout.lower)

    def _sweep(self, name: str, sweep: _Sweep, *arguments: Any) -> None:
        device = self._compiled
        structure = self._layout.structure
        library = library_of(device, "factors/incomplete.c")
        matrix = self._values, structure.size, structure.indptr, structure.indices, self._layout.diagonal
        for start, stop in zip(sweep.bounds, sweep.bounds[1:], strict=False):
            parts = device.groups(stop - start) if device.is_gpu else 1
            own: tuple[Any, ...] = stop - start, parts, start, sweep.order, *matrix, *arguments
            device.run(name, self.dtype, *own, groups=self.samples * parts, library=library)

    def map_into(self, x: Array, y: Array) -> None:
        self._selection.map_into(x, self._b)
        for is_upper, sweep in enumerate((self._layout.lower, self._layout.upper)):
            self._sweep("substitute_rows", sweep, is_upper, self._x, self._b, len(self._layout.rows))
        self._selection.T.map_into(self._x, y)
