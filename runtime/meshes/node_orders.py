"""The orders in which Basix, gmsh and VTK list the nodes of a cell. A node is a point of the cell's lattice."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from mcfc.cells import Cell, Mesh
from mcfc.codegen.fem.layout import coordinate_basis
from mcfc.codegen.fem.quadrature import vertices_of

ORDERS = ("basix", "vtk", "gmsh")
_ROUND = (0, 1, 3, 2, 4, 5, 7, 6)
# Edges and faces by their vertices, which gmsh and VTK number around a quadrilateral.
_EDGES = {
    "triangle": "01 12 20", "quadrilateral": "01 12 23 30", ("quadrilateral", "vtk"): "01 12 32 03",
    "tetrahedron": "01 12 20 30 32 31", ("tetrahedron", "vtk"): "01 12 20 03 13 23",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67", ("hexahedron", "vtk"): "01 12 32 03 45 56 76 47 04 15 26 37",
    "prism": "01 02 03 12 14 25 34 35 45", ("prism", "vtk"): "01 12 20 34 45 53 03 14 25",
    "pyramid": "01 03 04 12 14 23 24 34", ("pyramid", "vtk"): "01 12 23 30 04 14 24 34",
}  # fmt: skip
_FACES = {
    ("tetrahedron", "gmsh"): "021 013 032 312", ("tetrahedron", "vtk"): "013 231 032 021",
    ("hexahedron", "gmsh"): "0321 0154 0473 1265 2376 4567", ("hexahedron", "vtk"): "0374 1265 0154 3267 0123 4567",
    ("prism", "gmsh"): "0143 0253 1254", ("prism", "vtk"): "0143 1254 2035",
    ("pyramid", "gmsh"): "0321", ("pyramid", "vtk"): "0321",
}  # fmt: skip


def _inside(corners: np.ndarray, cell: str, degree: int, order: str) -> list[np.ndarray]:
    """List the nodes inside an entity. Those of a simplex, and gmsh's, form a smaller entity of the same kind."""
    shape = Cell(cell)
    if cell in ("prism", "pyramid"):  # up to degree 2
        return []
    if cell == "interval" or shape.is_cube():
        axes = (corners[[1, 3, 4][: shape.tdim]] - corners[0]) / degree
        return [
            corners[0] + np.array(index[::-1]) @ axes
            for index in itertools.product(range(1, degree), repeat=shape.tdim)
        ]
    if degree < len(corners):
        return []
    smaller = corners + (corners.sum(axis=0) - len(corners) * corners) / degree
    return _lattice(smaller, cell, degree - len(corners), order)


def _lattice(corners: np.ndarray, cell: str, degree: int, order: str) -> list[np.ndarray]:
    if not degree:
        return [corners[0]]
    nodes = list(corners)
    face = Cell(cell).facet_cellnames()[-1]
    for kind, entities in (
        ("interval", _EDGES.get((cell, order)) or _EDGES.get(cell, "")),
        (face, _FACES.get((cell, order), "")),
    ):
        for entity in entities.split():
            nodes += _inside(corners[list(map(int, entity))], kind, degree, order)
    return nodes + _inside(corners, cell, degree, order)


@functools.cache
def lattice(cell: str, degree: int, order: str) -> np.ndarray:
    """Return the reference points of a cell's nodes. Except on simplices and VTK's cubes, the degree is 1 or 2."""
    if order == "basix":
        return np.asarray(coordinate_basis(Mesh.of_degree(Cell(cell), degree)).nodes)
    corners = vertices_of(cell)
    if not Cell(cell).is_simplex() and cell != "prism":
        corners = corners[list(_ROUND[: len(corners)])]
    return np.array(_lattice(corners, cell, degree, order))


def matching(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return for each point the position of the nearest of `among`."""
    return abs(points[:, None] - among).sum(axis=2).argmin(axis=1)


def to_basix(cell: str, degree: int, order: str) -> np.ndarray:
    """Return the columns of a cell array in some order that make it one in Basix's."""
    return matching(lattice(cell, degree, "basix"), lattice(cell, degree, order))
