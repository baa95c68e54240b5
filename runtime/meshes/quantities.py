"""The geometric quantities that are fixed on a cell or a facet."""

from __future__ import annotations

import itertools

import numpy as np

from mcfc.cells import cell_named_by
from mcfc.codegen.fem.quadrature import embedding, entities_of, make_rule, place, scaled_normal, vertices_of, volume_of
from mcfc.codegen.spec.arguments import USER_AXES
from mcfc.errors import UnsupportedError
from mcfc.forms.measures import Rule
from mcfc.runtime.meshes.mesh import Mesh

#: Points that are mapped at once, which bounds the memory.
_CHUNK = 2**16
#: The extra degree with which the root of a polynomial is integrated to about the last digit.
_FOR_ROOTS = 14


def _measure(mesh: Mesh, cells: np.ndarray, entity: tuple[int, ...], dimension: int) -> np.ndarray:
    name = mesh.cell.name
    degree = dimension * mesh.degree
    if mesh.degree == 1 and mesh.cell.is_simplex():
        degree = 0
    elif dimension < mesh.cell.gdim:  # the integrand is a polynomial only in a cell of full dimension
        degree += _FOR_ROOTS
    points, weights = make_rule(cell_named_by(dimension, len(entity)), Rule(degree))
    chunks = np.array_split(cells, len(cells) * len(weights) // _CHUNK + 1)
    return np.concatenate(
        [
            mesh.mapping(chunk, place(name, entity, points)).measure(embedding(name, entity)[1]) @ weights
            for chunk in chunks
        ]
    )


def _lengths(mesh: Mesh, cells: np.ndarray, pairs: list[tuple[int, ...]]) -> np.ndarray:
    nodes = mesh.connectivity.nodes[cells]
    return np.array([np.linalg.norm(mesh.points[nodes[:, a]] - mesh.points[nodes[:, b]], axis=1) for a, b in pairs])


def _circumradius(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """The centre is corner 0 + Σ c × edge, where (edge · edge) c = |edge|² / 2."""
    corners = mesh.points[mesh.connectivity.nodes[cells, : mesh.cell.tdim + 1]]
    edges = corners[:, 1:] - corners[:, :1]
    gram = edges @ edges.swapaxes(1, 2)
    half = np.diagonal(gram, 0, 1, 2) / 2
    return np.sqrt((np.linalg.solve(gram, half[..., None])[..., 0] * half).sum(axis=1))


def _edge_vectors(corners: np.ndarray, kind: str) -> np.ndarray:
    first, second = np.array(entities_of(kind, 1)).T
    return corners[..., second, :] - corners[..., first, :]


def _tensor(mesh: Mesh, name: str, cells: np.ndarray, entity: tuple[int, ...]) -> np.ndarray:
    """Return a tensor for cells in which the entity has the same vertices, in the user's order. It may be just one."""
    kind = mesh.cell.name
    corners = mesh.points[mesh.cells[mesh.order[cells], : mesh.cell.num_vertices()]]
    if name.startswith("Reference"):
        corners = vertices_of(kind)[None]
    if name == "CellVertices":
        return corners
    if name == "FacetOrigin":
        return corners[:, entity[0]]
    if name.endswith("EdgeVectors"):
        sign = 1 if name.startswith("Reference") else -1
        if "Facet" in name:
            return sign * _edge_vectors(corners[:, list(entity)], mesh.cell.facet_cellname())
        return sign * _edge_vectors(corners, kind)
    if name == "ReferenceNormal":
        normal = scaled_normal(kind, entity)
        return normal[None] / np.linalg.norm(normal)
    origin, axes = embedding(kind, entity)
    return origin[None] if name == "CellFacetOrigin" else axes.T[None]


def _component(mesh: Mesh, name: str, index: tuple[int, ...], cells: np.ndarray, entity: tuple[int, ...]) -> np.ndarray:
    values = np.empty(len(cells))
    for chosen, order in mesh.connectivity.by_vertex_order(cells):
        if name == USER_AXES:
            values[chosen] = embedding(mesh.cell.name, tuple(np.argsort(order)))[1].T[index]
        else:
            tensors = _tensor(mesh, name, cells[chosen], tuple(sorted(order[n] for n in entity)))
            values[chosen] = np.moveaxis(tensors, 0, -1)[index]
    return values


def _frames(mesh: Mesh, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that start along some facets, the same way on both sides, and end outwards."""
    tdim = mesh.cell.tdim
    corners = mesh.topology.local(tdim - 1)[local]
    by_rank = np.argsort(mesh.topology.ranks[cells[:, None], corners], axis=1)
    points = mesh.points[mesh.connectivity.nodes[cells[:, None], np.take_along_axis(corners, by_rank, 1)]]
    # A triangle among quadrilaterals repeats a vertex, so the directions go to the last vertex and to a middle one.
    ends = [points[:, -1:]]
    if tdim == 3:
        starts_twice = (points[:, 1:2] == points[:, :1]).all(axis=2, keepdims=True)
        ends.append(np.where(starts_twice, points[:, 2:3], points[:, 1:2]))
    along = np.concatenate(ends, axis=1)[:, : tdim - 1] - points[:, :1]
    centres = mesh.points[mesh.connectivity.nodes[cells, : mesh.cell.num_vertices()]].mean(axis=1, keepdims=True)
    frames, triangles = np.linalg.qr(np.concatenate([along, points[:, :1] - centres], axis=1).swapaxes(1, 2))
    return frames * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]


def _seam_turns(mesh: Mesh, cells: np.ndarray, facet: tuple[int, ...]) -> np.ndarray:
    """Return (cells, gdim, gdim). The turn is the identity unless the neighbour has the facet at other points."""
    topology = mesh.topology
    dimension = mesh.cell.tdim - 1
    table = topology.local(dimension)
    local = np.full(len(cells), [set(row) for row in table.tolist()].index(set(facet)))
    facets = topology.entities(dimension)[0][cells, local]
    first, last = (np.array(topology.occurrences(dimension, end))[:, facets] for end in (False, True))
    others, their_local = np.where((first == [cells, local]).all(axis=0), last, first)
    nodes = mesh.connectivity.nodes
    ours, theirs = nodes[cells[:, None], table[local]], nodes[others[:, None], table[their_local]]
    crosses = ~(ours[:, :, None] == theirs[:, None]).any(axis=2).all(axis=1)
    inwards = _frames(mesh, others[crosses], their_local[crosses])
    inwards[:, :, -1] *= -1
    turns = np.tile(np.eye(mesh.cell.gdim), (len(cells), 1, 1))
    turns[crosses] = inwards @ _frames(mesh, cells[crosses], local[crosses]).swapaxes(1, 2)
    return turns


def quantity(mesh: Mesh, name: str, cells: np.ndarray, facet: tuple[int, ...] = ()) -> np.ndarray:
    """Return a quantity by its `quantity_name`, for cells or for their entity with some local vertices."""
    name, *index = name.split("_")
    if name == "SeamTurn":
        return _seam_turns(mesh, cells, facet)[:, int(index[0]), int(index[1])]
    if index:
        return _component(mesh, name, tuple(map(int, index)), cells, facet)
    cell = mesh.cell
    corners = range(mesh.cell.num_vertices())
    if name == "orientation":  # of the sorted cell, relative to the user's
        order = mesh.connectivity.vertex_order[cells]
        return (-1.0) ** np.sum([order[:, a] > order[:, b] for a, b in itertools.combinations(corners, 2)], axis=0)
    if name == "StraightSimplex":
        if mesh.degree > 1 or not cell.is_simplex():
            raise UnsupportedError("shape derivatives of the sizes of cells and facets need straight simplices")
        return np.ones(len(cells))
    if name == "ReferenceCellVolume":
        return np.full(len(cells), volume_of(cell.name))
    if name == "ReferenceFacetVolume":
        return np.full(len(cells), volume_of(cell_named_by(cell.tdim - 1, len(facet))))
    if name == "CellVolume":
        return _measure(mesh, cells, tuple(corners), cell.tdim)
    if name == "FacetArea":
        return _measure(mesh, cells, facet, cell.tdim - 1)
    if name == "CellSurfaceArea":
        return np.sum([_measure(mesh, cells, f, cell.tdim - 1) for f in entities_of(cell.name, cell.tdim - 1)], axis=0)
    if name == "Circumradius":
        return _circumradius(mesh, cells)
    if name == "CellDiameter":
        return _lengths(mesh, cells, list(itertools.combinations(corners, 2))).max(axis=0)
    edges = [edge for edge in entities_of(cell.name, 1) if "Cell" in name or set(edge) <= set(facet)]
    lengths = _lengths(mesh, cells, edges)
    return lengths.min(axis=0) if name.startswith("Min") else lengths.max(axis=0)
