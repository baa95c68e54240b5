"""The vertices, edges and facets that a set of nodes stands for.

An entity belongs to a set if all of its nodes do. In a mesh of degree 1 that also takes in chords: edges and faces
that cut across a corner of the set, through cells that were never meant. Those are left out.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.ordering import number_rows
from mcfc.runtime.meshes.topology import padded
from mcfc.runtime.ranges import ranges

#: The cosine of the angle between two normals, 30°, past which their facets lie on different sides of a body.
_CREASE = 0.866


class Resolved(NamedTuple):
    """Rows of points. The edges are those of a mesh in 3D that lie on none of the facets."""

    vertices: np.ndarray
    edges: np.ndarray
    facets: np.ndarray
    #: Whether the set holds the middle of an edge or a face, but not all of its other nodes.
    has_loose_nodes: bool


class NodeSets:
    """Points from `file_points` on were added to complete serendipity cells, and so are in no set."""

    def __init__(self, mesh: Mesh, file_points: int) -> None:
        self.mesh = mesh
        self.topology = mesh.topology
        #: The points that count as members of every set. `resolve` borrows it, so as not to pass over all points.
        self._mask = np.arange(len(mesh.points)) >= file_points
        self._boundary = mesh.partition.boundary_facets()
        self._tables: dict[int, np.ndarray] = {mesh.cell.tdim: mesh.connectivity.nodes}
        #: For each dimension, the entities in the order of their first nodes, and those nodes.
        self._by_first_node: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _nodes(self, dimension: int) -> np.ndarray:
        """Return all nodes of each entity, its vertices first."""
        if dimension not in self._tables:
            cells, local = self.topology.occurrences(dimension)
            closure = self.mesh.connectivity.basis.closure(dimension)
            vertices = self.topology.local(dimension)
            rows = [
                np.append(own, np.flatnonzero(row)[len(set(own)) :]) for own, row in zip(vertices, closure, strict=True)
            ]
            columns = np.vstack([padded(row[None], max(map(len, rows))) for row in rows])
            self._tables[dimension] = self.mesh.connectivity.nodes[cells[:, None], columns[local]]
        return self._tables[dimension]

    def _touched(self, nodes: np.ndarray) -> np.ndarray:
        mask = np.zeros(len(self.mesh.points), bool)
        mask[nodes] = True
        return mask

    def _within(self, members: np.ndarray, mask: np.ndarray, dimension: int) -> np.ndarray:
        """Return the entities with all nodes in a mask. Only those that start at one of the set's members are tried."""
        nodes = self._nodes(dimension)
        if dimension not in self._by_first_node:
            order = np.argsort(nodes[:, 0], kind="stable")
            self._by_first_node[dimension] = order, nodes[order, 0].astype(np.int64)
        order, firsts = self._by_first_node[dimension]
        starts = np.searchsorted(firsts, members)
        near = np.sort(order[ranges(starts, np.searchsorted(firsts, members, "right") - starts)])
        return near[mask[nodes[near]].all(axis=1)]

    def _region(self, full: np.ndarray) -> np.ndarray:
        """Return the cells that a set fills: those with all nodes in it, if they join up around an inner node."""
        from scipy.sparse.csgraph import connected_components

        nodes = self.mesh.connectivity.nodes
        if len(full) in (0, len(nodes)):
            return full
        points, own, uses = np.unique(nodes[full], return_inverse=True, return_counts=True)
        is_inside = (uses == self._uses[points]) & ~self._on_boundary[points]
        sides = self._sides[:, self.topology.entities(self.mesh.cell.tdim - 1)[0][full].ravel()]
        pairs = np.searchsorted(full, sides[:, np.isin(sides, full).all(axis=0)])
        graph = scipy.sparse.csr_array((np.ones(pairs.shape[1], bool), pairs), (len(full),) * 2)
        clusters = connected_components(graph, directed=False)[1]
        return full[np.isin(clusters, clusters[is_inside[own].reshape(len(full), -1).any(axis=1)])]

    @functools.cached_property
    def _uses(self) -> np.ndarray:
        """The number of cells at each point."""
        return np.bincount(self.mesh.connectivity.nodes.ravel(), minlength=len(self.mesh.points))

    @functools.cached_property
    def _on_boundary(self) -> np.ndarray:
        return self._touched(self._nodes(self.mesh.cell.tdim - 1)[self._boundary])

    @functools.cached_property
    def _sides(self) -> np.ndarray:
        """The first and the last cell at each facet."""
        return np.array([self.topology.occurrences(self.mesh.cell.tdim - 1, last)[0] for last in (False, True)])

    def _without_chords(self, full: np.ndarray, facets: np.ndarray) -> np.ndarray:
        dimension = self.mesh.cell.tdim - 1
        rows = self._nodes(dimension)[facets]
        on_boundary = self._boundary[facets]
        spans_boundary = np.isin(rows, rows[on_boundary]).all(axis=1)
        is_kept = on_boundary | ~spans_boundary
        if dimension == 1:
            is_kept[is_kept] = on_boundary[is_kept] | ~self._shortcuts(rows[is_kept])
        elif rows.shape[1] == 3:
            is_kept[on_boundary] = ~self._overhangs(facets[on_boundary])
        return facets[is_kept | np.isin(self._sides[:, facets], self._region(full)).any(axis=0)]

    @functools.cached_property
    def _smooth_pairs(self) -> np.ndarray:
        """The pairs of triangles on the boundary that share an edge with no crease, in both orders."""
        boundary = np.flatnonzero(self._boundary)
        rows = self._nodes(2)[boundary]
        corners = self.mesh.points[rows]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        edges, _ = number_rows(np.sort(rows[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2), axis=1))
        order = np.argsort(edges, kind="stable")
        pairs = np.array([order[:-1], order[1:]])[:, np.diff(edges[order]) == 0] // 3
        pairs = boundary[pairs[:, abs((normals[pairs[0]] * normals[pairs[1]]).sum(axis=1)) > _CREASE]]
        both = np.hstack([pairs, pairs[::-1]])
        return both[:, np.argsort(both[0], kind="stable")]

    def _overhangs(self, facets: np.ndarray) -> np.ndarray:
        """Tell which boundary triangles are the corner of another side, whose edges merely touch the set."""
        starts, ends = (np.searchsorted(self._smooth_pairs[0], facets, side) for side in ("left", "right"))  # type: ignore[call-overload]
        own, other = self._smooth_pairs[:, ranges(starts, ends - starts)]
        belongs_here = np.isin(facets, own[np.isin(other, facets)])
        is_suspect = np.isin(facets, own) & ~belongs_here
        rows = self._nodes(2)[facets]
        return is_suspect & np.isin(rows, rows[~is_suspect]).all(axis=1)

    def _shortcuts(self, edges: np.ndarray) -> np.ndarray:
        """Tell which edges of a line of nodes skip a corner: a node that has just their two ends as neighbours."""
        ends = np.unique(edges, return_inverse=True)[1].ravel()
        edges = ends.reshape(edges.shape)
        degrees = np.bincount(ends)
        at_bend = np.flatnonzero(degrees[ends] == 2)
        neighbours = ends[at_bend[np.argsort(ends[at_bend], kind="stable")] ^ 1].reshape(-1, 2)
        numbers, _ = number_rows(np.sort(np.vstack([edges, neighbours]), axis=1))
        skips = np.isin(numbers[: len(edges)], numbers[len(edges) :])
        return skips & (degrees[edges] > 2).all(axis=1)

    def resolve(self, members: np.ndarray) -> Resolved:
        mesh = self.mesh
        tdim = mesh.cell.tdim
        members = np.unique(members)
        mask = self._mask
        mask[members] = True
        vertices = members[mesh.connectivity.point_vertices[members] >= 0]
        full = self._within(members, mask, tdim)
        facets = self._within(members, mask, tdim - 1)
        if mesh.degree == 1 and tdim > 1:
            facets = self._without_chords(full, facets)
        covered = self._nodes(tdim - 1)[facets].ravel()
        edges = np.zeros((0, 2), np.int64)
        if tdim == 3 and not np.isin(members, covered).all():
            edges = self._nodes(1)[self._within(members, mask, 1)]
            edges = edges[~np.isin(edges, covered).all(axis=1)]
            if mesh.degree == 1 and len(edges):
                edges = edges[~self._shortcuts(edges)]
        mask[members] = False
        covered = np.concatenate([covered, edges.ravel(), vertices, self._nodes(tdim)[full].ravel()])
        loose = mesh.degree > 1 and bool(self._uses[np.setdiff1d(members, covered)].any())
        corners = self.topology.local(tdim - 1).shape[1]
        facet_rows = self._nodes(tdim - 1)[facets, :corners]
        return Resolved(vertices[:, None], edges[:, :2], facet_rows, loose)
