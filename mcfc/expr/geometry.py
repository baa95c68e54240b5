"""Geometric quantities. Those that depend on the order of a cell's vertices take the user's order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from mcfc.cells import Cell, CellLike, as_domain
from mcfc.errors import FormError, UnsupportedError
from mcfc.expr.core import ON_FACET, ONE_SIDED, Shape, Terminal

_EDGES = {"vertex": 0, "interval": 1, "triangle": 3, "quadrilateral": 4, "tetrahedron": 6, "hexahedron": 12}
_EDGES |= {"prism": 9, "pyramid": 8}


class GeometricQuantity(Terminal):
    __slots__ = ()
    symbol: ClassVar[str]
    shape_on: ClassVar[Callable[[Cell], Shape]]
    #: Whether it can vary over an entity.
    varies: ClassVar[bool]
    traits: ClassVar[int]

    def __new__(cls, domain: CellLike) -> GeometricQuantity:
        domain = as_domain(domain)
        cell = domain.cell
        name = cls.__name__
        if name == "CellNormal" and cell.gdim != cell.tdim + 1:
            raise FormError(
                f"CellNormal needs a curve in 2D or a surface in 3D, such as Cell('triangle', 3), not {cell}"
            )
        if name == "Circumradius" and not cell.is_simplex():
            raise FormError(f"a {cell.name} has no Circumradius; use CellDiameter")
        if "FacetEdge" in name and cell.tdim < 2:
            raise FormError(f"{name}: the facets of an interval have no edges")
        if name.endswith("FacetEdgeVectors") and len(cell.facet_cellnames()) > 1:
            raise UnsupportedError(f"{name}: the facets of a {cell.name} differ in their number of edges")
        if 0 in cls.shape_on(cell) or -1 in cls.shape_on(cell):
            raise FormError(f"{name} has no components on a {cell.name}")
        return cls._node((), cls.shape_on(cell), data=(domain,), domain=domain, flags=cls.traits)


def _row(
    name: str, symbol: str, traits: int, doc: str, shape: Callable[[Cell], Shape] = lambda _: (), varies: bool = False
) -> Any:
    members = {"symbol": symbol, "traits": traits, "shape_on": staticmethod(shape), "varies": varies}
    return type(name, (GeometricQuantity,), {"__slots__": (), "__doc__": doc, **members})


def _vector(cell: Cell) -> Shape:
    return (cell.gdim,)


def _reference_vector(cell: Cell) -> Shape:
    return (cell.tdim,)


_OF_FACET = ON_FACET | ONE_SIDED

SpatialCoordinate = _row("SpatialCoordinate", "x", 0, "The point.", _vector, varies=True)
FacetNormal = _row("FacetNormal", "n", _OF_FACET, "The outward unit normal of a facet.", _vector, varies=True)
CellNormal = _row("CellNormal", "cell_normal", ONE_SIDED, "The unit normal of a surface or curve.", _vector, True)
Jacobian = _row("Jacobian", "J", ONE_SIDED, "dx/dX, for the reference point X.", lambda c: (c.gdim, c.tdim), True)
CellVolume = _row("CellVolume", "volume", ONE_SIDED, "The length, area or volume of the cell.")
Circumradius = _row("Circumradius", "circumradius", ONE_SIDED, "The radius of the sphere through the vertices.")
CellDiameter = _row("CellDiameter", "diameter", ONE_SIDED, "The greatest distance between two vertices.")
CellSurfaceArea = _row("CellSurfaceArea", "surface_area", ONE_SIDED, "The total measure of the cell's facets.")
MinCellEdgeLength = _row("MinCellEdgeLength", "min_edge", ONE_SIDED, "The cell's shortest edge, end to end.")
MaxCellEdgeLength = _row("MaxCellEdgeLength", "max_edge", ONE_SIDED, "The cell's longest edge, end to end.")
FacetArea = _row("FacetArea", "facet_area", ON_FACET, "The measure of the facet; 1 for a point.")
MinFacetEdgeLength = _row("MinFacetEdgeLength", "min_facet_edge", ON_FACET, "The facet's shortest edge.")
MaxFacetEdgeLength = _row("MaxFacetEdgeLength", "max_facet_edge", ON_FACET, "The facet's longest edge.")

CellVertices = _row("CellVertices", "vertices", ONE_SIDED, "A row for each.", lambda c: (c.num_vertices(), c.gdim))
CellEdgeVectors = _row(
    "CellEdgeVectors",
    "edges",
    ONE_SIDED,
    "Each edge's first vertex minus its second, as in FFCx.",
    lambda c: (_EDGES[c.name], c.gdim),
)
FacetEdgeVectors = _row(
    "FacetEdgeVectors",
    "facet_edges",
    _OF_FACET,
    "The same for the edges of the facet.",
    lambda c: (_EDGES[c.facet_cellname()], c.gdim),
)
FacetOrigin = _row("FacetOrigin", "facet_origin", _OF_FACET, "The first vertex of the facet.", _vector)
ReferenceNormal = _row("ReferenceNormal", "reference_normal", _OF_FACET, "Of unit length.", _reference_vector)
CellFacetOrigin = _row("CellFacetOrigin", "cell_facet_origin", _OF_FACET, "X at FacetOrigin.", _reference_vector)
CellFacetJacobian = _row(
    "CellFacetJacobian", "CFJ", _OF_FACET, "dX by the facet's coordinates.", lambda c: (c.tdim, c.tdim - 1)
)
CellRidgeJacobian = _row(
    "CellRidgeJacobian", "CRJ", ONE_SIDED, "dX by the ridge's coordinate.", lambda c: (c.tdim, c.tdim - 2)
)
ReferenceCellEdgeVectors = _row(
    "ReferenceCellEdgeVectors",
    "reference_edges",
    0,
    "Each reference edge's second vertex minus its first.",
    lambda c: (_EDGES[c.name], c.tdim),
)
ReferenceFacetEdgeVectors = _row(
    "ReferenceFacetEdgeVectors",
    "reference_facet_edges",
    _OF_FACET,
    "The same for the edges of the facet.",
    lambda c: (_EDGES[c.facet_cellname()], c.tdim),
)
ReferenceCellVolume = _row("ReferenceCellVolume", "reference_volume", 0, "The measure of the reference cell.")
ReferenceFacetVolume = _row("ReferenceFacetVolume", "reference_facet_area", ON_FACET, "That of the facet's own.")
SeamTurn = _row(
    "SeamTurn",
    "turn",
    _OF_FACET,
    "On a periodic mesh, the rigid map that lays the cell beside its neighbour across the facet.",
    lambda c: (c.gdim, c.gdim),
)
StraightSimplex = _row(
    "StraightSimplex", "straight", 0, "1, in formulae that hold only there; elsewhere it is refused."
)
