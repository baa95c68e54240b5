"""Which points make which cells, in the order that kernels use. Meshes that differ in points or tags share it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcfc import cells as symbolic
from mcfc.codegen.fem.layout import coordinate_basis
from mcfc.codegen.fem.quadrature import place
from mcfc.runtime.meshes import node_orders
from mcfc.runtime.meshes.topology import Topology


def describe_cell(index: int, labels: np.ndarray | None) -> str:
    """Name a cell by the user's index, and by the number that its file gives it."""
    return f"cell {index}" if labels is None else f"cell {index} (element {labels[index]} of the file)"


class Connectivity:
    """`cells` are the user's rows of points, in Basix's order of nodes. `order` lists them in the internal order.

    Each simplex's vertices are sorted, so that neighbours agree on all dofs.
    """

    def __init__(
        self, domain: symbolic.Mesh, cells: np.ndarray, point_count: int, order: np.ndarray, labels: np.ndarray | None
    ) -> None:
        self.domain = domain
        self.cell = domain.cell
        self.basis = coordinate_basis(domain)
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
        is_vertex[self.nodes[:, :corners]] = True
        #: The point of each vertex, and the vertex of each point or −1.
        self.vertex_points = np.flatnonzero(is_vertex)
        self.point_vertices = np.where(is_vertex, np.cumsum(is_vertex) - 1, -1).astype(np.int32)
        same_numbers = is_vertex.all() and domain.degree == 1
        vertices = self.nodes if same_numbers else self.point_vertices[self.nodes[:, :corners]]
        self.topology = Topology(self.cell, vertices, len(self.vertex_points))
        #: What others have derived from the cells alone, such as the numbering of each basis.
        self.derived: dict[Any, Any] = {}

    def _sort_vertices(self) -> None:
        self.vertex_order = np.argsort(self.nodes[:, : self.cell.num_vertices()], axis=1).astype(np.int8)
        if self.domain.degree == 1:
            self.nodes.sort(axis=1)
            return
        for chosen, columns in self.node_permutations(node_orders.lattice(self.cell.name, self.domain.degree, "basix")):
            self.nodes[chosen] = self.nodes[chosen][:, columns]

    def node_permutations(self, nodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield cells with one vertex order, and for each reference node the user's node at the same place."""
        codes = self.vertex_order @ 8 ** np.arange(self.vertex_order.shape[1])
        for first in np.unique(codes, return_index=True)[1]:
            moved = place(self.cell.name, tuple(self.vertex_order[first]), nodes)
            yield np.flatnonzero(codes == codes[first]), node_orders.matching(moved, nodes)

    def first_cells_of_facets(self) -> np.ndarray:
        """Return for each facet the user's index of the first cell that has it."""
        facets, count = self.topology.entities(self.cell.tdim - 1)
        first = np.full(count, len(self.cells), np.int32)
        np.minimum.at(first, facets, self.order[:, None])
        return first

    def entity_points(self, dimension: int) -> np.ndarray:
        """Return for each entity of a dimension the points that are its vertices."""
        return self.vertex_points[self.topology.vertices_of(dimension, *self.topology.occurrences(dimension))]

    def describe_cell(self, index: int) -> str:
        return describe_cell(index, self.labels)
