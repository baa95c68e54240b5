"""The geometric quantities that are one number for a cell or a facet."""

from __future__ import annotations

import itertools

import numpy as np

from mcfc.codegen.fem.quadrature import embedding, entities_of, entity_cell, make_rule, place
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
    points, weights = make_rule(entity_cell(name, dimension), Rule(degree))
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


def quantity(mesh: Mesh, name: str, cells: np.ndarray, facet: tuple[int, ...] = ()) -> np.ndarray:
    """Return a quantity by its class's name, for cells or for their facet with some local vertices."""
    cell = mesh.cell
    corners = range(mesh.cell.num_vertices())
    if name == "orientation":  # of the sorted cell, relative to the user's
        order = mesh.connectivity.vertex_order[cells]
        return (-1.0) ** np.sum([order[:, a] > order[:, b] for a, b in itertools.combinations(corners, 2)], axis=0)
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
