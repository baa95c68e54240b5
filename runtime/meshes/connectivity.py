"""Which points make which cells, in the order that kernels use. Meshes that differ in points or tags share it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcfc import cells as symbolic
from mcfc.codegen.fem.layout import coordinate_basis
from mcfc.codegen.fem.quadrature import place
from mcfc.runtime.meshes import node_orders
from mcfc.runtime.meshes.seams import Seams
from mcfc.runtime.meshes.topology import PeriodicTopology, Topology


def describe_cell(index: int, labels: np.ndarray | None) -> str:
    """Name a cell by the user's index, and by the number that its file gives it."""
    return f"cell {index}" if labels is None else f"cell {index} (element {labels[index]} of the file)"


class Connectivity:
    """`cells` are the user's rows of points, in Basix's order of nodes. `order` lists them in the internal order.

    Each simplex's vertices are sorted, so that neighbours agree on all dofs. A periodic mesh has `seams`.
    """

    def __init__(
        self,
        domain: symbolic.Mesh,
        cells: np.ndarray,
        point_count: int,
        order: np.ndarray,
        labels: np.ndarray | None,
        seams: Seams | None = None,
    ) -> None:
        self.domain = domain if seams is None else domain.periodic()
        self.seams = seams
        self.cell = domain.cell
        self.basis = coordinate_basis(self.domain)
        self.cells = cells
        self.order = order
        self.labels = labels
        corners = self.cell.num_vertices()
        #: The points of each cell, in the internal order, which all that follows uses.
        self.nodes = cells[order]
        #: For each cell, which of the user's vertices is its first, second and so on.
        self.vertex_order = np.broadcast_to(np.arange(corners, dtype=np.int8), (len(cells), corners))
        if self.cell.is_simplex():
            self._sort_vertices()
        is_vertex = np.zeros(point_count, bool)
        is_vertex[self.nodes[:, :corners] if seams is None else seams.masters[self.nodes[:, :corners]]] = True
        #: The point of each vertex, and the vertex of each point or −1.
        self.vertex_points = np.flatnonzero(is_vertex)
        self.point_vertices = np.where(is_vertex, np.cumsum(is_vertex) - 1, -1).astype(np.int32)
        if seams is not None:
            self.point_vertices = self.point_vertices[seams.masters]
        same_numbers = is_vertex.all() and domain.degree == 1
        vertices = self.nodes if same_numbers else self.point_vertices[self.nodes[:, :corners]]
        self.topology = Topology(self.cell, vertices, len(self.vertex_points))
        if seams is not None:
            self.topology = PeriodicTopology(
                self.cell, vertices, len(self.vertex_points), self.nodes[:, :corners], seams
            )
        #: What others have derived from the cells alone, such as the numbering of each basis.
        self.derived: dict[Any, Any] = {}

    def _sort_vertices(self) -> None:
        corners = self.nodes[:, : self.cell.num_vertices()]
        self.vertex_order = np.argsort(corners if self.seams is None else self.seams.ranks(corners), axis=1).astype(
            np.int8
        )
        if self.domain.degree == 1 and self.seams is None:
            self.nodes.sort(axis=1)
            return
        for chosen, columns in self.node_permutations(node_orders.lattice(self.cell.name, self.domain.degree, "basix")):
            self.nodes[chosen] = self.nodes[chosen][:, columns]

    def node_permutations(self, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield cells with one vertex order, and for each reference node the user's node at the same place."""
        for cells, order in self.by_vertex_order(slice(None)):
            yield cells, node_orders.matching(place(self.cell.name, order, nodes), nodes)

    def by_vertex_order(self, cells: np.ndarray | slice) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
        """Yield the places of those among some cells that have one order of vertices, and that order."""
        orders = self.vertex_order[cells]
        codes = orders @ 8 ** np.arange(orders.shape[1])
        for first in np.unique(codes, return_index=True)[1]:
            yield np.flatnonzero(codes == codes[first]), tuple(orders[first].tolist())

    def from_user(self, dimension: int, cells: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the internal cells and local numbers of entities that are given by the user's."""
        cells = np.argsort(self.order).astype(np.int32)[cells]
        table = self.topology.local(dimension)
        corners = np.take_along_axis(np.argsort(self.vertex_order[cells], axis=-1), table[local], -1)
        number = np.zeros(2 ** self.cell.num_vertices(), np.int8)
        number[np.bitwise_or.reduce(1 << table, axis=1)] = np.arange(len(table))
        return cells, number[np.bitwise_or.reduce(1 << corners, axis=-1)]

    def find(self, dimension: int, rows: np.ndarray) -> np.ndarray:
        """Return the number of the entity whose vertices are each row of points, or −1."""
        if dimension and isinstance(self.topology, PeriodicTopology):
            return self.topology.find_by_points(dimension, rows)
        return self.topology.find(dimension, self.point_vertices[rows])

    def first_cells_of_facets(self) -> np.ndarray:
        """Return for each facet the user's index of the first cell that has it."""
        facets, count = self.topology.entities(self.cell.tdim - 1)
        first = np.full(count, len(self.cells), np.int32)
        np.minimum.at(first, facets, self.order[:, None])
        return first

    def entity_points(self, dimension: int) -> np.ndarray:
        """Return for each entity of a dimension the points that are its vertices."""
        cells, local = self.topology.occurrences(dimension)
        return self.nodes[cells[:, None], self.topology.local(dimension)[local]]

    def holds_at_vertices(
        self, test: Callable[[np.ndarray], np.ndarray], among: np.ndarray | bool = True
    ) -> np.ndarray:
        """Tell at which vertices, of some, a test of point indices holds. On a periodic mesh one image is enough."""
        holds = np.zeros(len(self.vertex_points), bool)
        points = np.flatnonzero((self.point_vertices >= 0) & (holds | among)[self.point_vertices])
        holds[self.point_vertices[points[test(points)]]] = True
        return holds

    def describe_cell(self, index: int) -> str:
        return describe_cell(index, self.labels)
