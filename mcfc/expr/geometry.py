"""Geometric quantities."""

from __future__ import annotations

from typing import Any, ClassVar

from mcfc.cells import CellLike, as_domain
from mcfc.errors import FormError
from mcfc.expr.core import ON_FACET, ONE_SIDED, Terminal


class GeometricQuantity(Terminal):
    __slots__ = ()
    symbol: ClassVar[str]
    #: A vector that varies over the cell, as opposed to a number that is fixed on it.
    vector: ClassVar[bool]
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
        return cls._node((), (cell.gdim,) if cls.vector else (), data=(domain,), domain=domain, flags=cls.traits)


def _row(name: str, symbol: str, traits: int, doc: str, vector: bool = False) -> Any:
    members = {"symbol": symbol, "traits": traits, "vector": vector}
    return type(name, (GeometricQuantity,), {"__slots__": (), "__doc__": doc, **members})


SpatialCoordinate = _row("SpatialCoordinate", "x", 0, "The point.", vector=True)
FacetNormal = _row("FacetNormal", "n", ON_FACET | ONE_SIDED, "The outward unit normal of a facet.", vector=True)
CellNormal = _row("CellNormal", "cell_normal", ONE_SIDED, "The unit normal of a surface or curve.", vector=True)
CellVolume = _row("CellVolume", "volume", ONE_SIDED, "The length, area or volume of the cell.")
Circumradius = _row("Circumradius", "circumradius", ONE_SIDED, "The radius of the sphere through the vertices.")
CellDiameter = _row("CellDiameter", "diameter", ONE_SIDED, "The greatest distance between two vertices.")
CellSurfaceArea = _row("CellSurfaceArea", "surface_area", ONE_SIDED, "The total measure of the cell's facets.")
MinCellEdgeLength = _row("MinCellEdgeLength", "min_edge", ONE_SIDED, "The cell's shortest edge, end to end.")
MaxCellEdgeLength = _row("MaxCellEdgeLength", "max_edge", ONE_SIDED, "The cell's longest edge, end to end.")
FacetArea = _row("FacetArea", "facet_area", ON_FACET, "The measure of the facet; 1 for a point.")
MinFacetEdgeLength = _row("MinFacetEdgeLength", "min_facet_edge", ON_FACET, "The facet's shortest edge.")
MaxFacetEdgeLength = _row("MaxFacetEdgeLength", "max_facet_edge", ON_FACET, "The facet's longest edge.")
