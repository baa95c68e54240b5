"""The edges and facets of a mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mcfc.cells import Cell
from mcfc.codegen.fem.quadrature import entities_of
from mcfc.runtime.meshes.ordering import number_rows
from mcfc.runtime.meshes.seams import Seams


def padded(rows: np.ndarray, width: int) -> np.ndarray:
    """Among quadrilaterals, a triangle is a row of four vertices, of which one is repeated."""
    return np.pad(rows, ((0, 0), (0, width - rows.shape[1])), "edge") if rows.shape[1] < width else rows


def canonical(rows: np.ndarray) -> np.ndarray:
    """Return the same row for each way to list an entity: its vertices rise, and only the last is repeated."""
    rows = np.sort(rows, axis=1)
    for column in range(1, rows.shape[1] - 1):
        repeats = rows[:, column] == rows[:, column - 1]
        rows[repeats, column:-1] = rows[repeats, column + 1 :]
    return rows


class Topology:
    """`vertices` has a row for each cell, in the internal order. On simplices each row rises."""

    def __init__(self, cell: Cell, vertices: np.ndarray, vertex_count: int) -> None:
        #: Numbers of the vertices by which neighbours agree on the orientation of what they share.
        self.ranks = vertices
        self.cell = cell
        self.vertices = vertices
        self._entities = {
            cell.tdim: (np.arange(len(vertices), dtype=np.int32)[:, None], len(vertices)),
            0: (vertices, vertex_count),
        }

    def local(self, dimension: int) -> np.ndarray:
        entities = entities_of(self.cell.name, dimension)
        return np.vstack([padded(np.array([own]), max(map(len, entities))) for own in entities])

    def entities(self, dimension: int) -> tuple[np.ndarray, int]:
        """Return the numbers of each cell's entities of a dimension, and how many the mesh has."""
        if dimension not in self._entities:
            local = self.local(dimension)
            numbers, count = number_rows(self._keys(local))
            self._entities[dimension] = numbers.reshape(-1, len(local)), count
        return self._entities[dimension]

    def _keys(self, local: np.ndarray) -> np.ndarray:
        """Return a row for some local entities of all cells. Equal rows are one entity."""
        rows = self.vertices[:, local].reshape(-1, local.shape[1])
        return rows if self.cell.is_simplex() else canonical(rows)

    @cached_property
    def repeats_vertices(self) -> bool:
        """Whether a cell has a vertex twice, as one beside the axis of a periodic turn may."""
        return False

    @cached_property
    def facet_uses(self) -> np.ndarray:
        """The number of cells at each facet."""
        numbers, count = self.entities(self.cell.tdim - 1)
        return np.bincount(numbers.ravel(), minlength=count).astype(np.int32)

    def occurrences(self, dimension: int, last: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return for each entity the first or last cell that has it, and its local number there."""
        numbers, count = self.entities(dimension)
        place = np.full(count, -1 if last else numbers.size, np.int64)
        (np.maximum if last else np.minimum).at(place, numbers.ravel(), np.arange(numbers.size))
        return (place // numbers.shape[1]).astype(np.int32), (place % numbers.shape[1]).astype(np.int8)

    def vertices_of(self, dimension: int, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        return self.vertices[cells[:, None], self.local(dimension)[local]]

    def find(self, dimension: int, rows: np.ndarray) -> np.ndarray:
        """Return the number of the entity with each row's vertices, or −1."""
        numbers, _ = self.entities(dimension)
        named = np.zeros(self.entities(0)[1] + 1, bool)
        named[rows] = True
        cells, local = np.nonzero(named[self.vertices][:, self.local(dimension)].all(axis=2))
        return _look_up(rows, self.vertices_of(dimension, cells, local), numbers[cells, local])


def _look_up(rows: np.ndarray, known: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return for each row the number of the known row that has the same entries, or −1."""
    width = max(known.shape[1], rows.shape[1])
    ranks, count = number_rows(canonical(np.vstack([padded(known, width), padded(rows, width)])) + 1)
    found = np.full(count, -1, np.int32)
    found[ranks[: len(known)]] = numbers
    return found[ranks[len(known) :]]


class PeriodicTopology(Topology):
    """`corners` has the point at each vertex of each cell."""

    def __init__(self, cell: Cell, vertices: np.ndarray, vertex_count: int, corners: np.ndarray, seams: Seams) -> None:
        super().__init__(cell, vertices, vertex_count)
        self._corners = corners
        self._seams = seams
        self.ranks = seams.ranks(corners)

    def _keys(self, local: np.ndarray) -> np.ndarray:
        return canonical(self._seams.keys(self._corners[:, local].reshape(-1, local.shape[1])))

    @cached_property
    def repeats_vertices(self) -> bool:
        return bool((np.diff(np.sort(self.vertices, axis=1), axis=1) == 0).any())

    def find_by_points(self, dimension: int, rows: np.ndarray) -> np.ndarray:
        return _look_up(self._seams.keys(rows), self._keys(self.local(dimension)), self.entities(dimension)[0].ravel())
