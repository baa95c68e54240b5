"""The edges and facets of a mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mcfc.cells import Cell
from mcfc.codegen.fem.quadrature import entities_of
from mcfc.runtime.meshes.ordering import number_rows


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
            rows = self.vertices[:, local].reshape(-1, local.shape[1])
            numbers, count = number_rows(rows if self.cell.is_simplex() else canonical(rows))
            self._entities[dimension] = numbers.reshape(-1, len(local)), count
        return self._entities[dimension]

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
        own = self.vertices_of(dimension, cells, local)
        width = max(own.shape[1], rows.shape[1])
        ranks, count = number_rows(canonical(np.vstack([padded(own, width), padded(rows, width)])) + 1)
        found = np.full(count, -1, np.int32)
        found[ranks[: len(cells)]] = numbers[cells, local]
        return found[ranks[len(cells) :]]
