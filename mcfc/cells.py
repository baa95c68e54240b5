"""Reference cells, and the symbolic mesh that gives them a geometry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from mcfc import syntax
from mcfc.errors import FormError

# name: (dimension, vertices, name of a facet)
_CELLS = {
    "vertex": (0, 1, ""),
    "interval": (1, 2, "vertex"),
    "triangle": (2, 3, "interval"),
    "quadrilateral": (2, 4, "interval"),
    "tetrahedron": (3, 4, "triangle"),
    "hexahedron": (3, 8, "quadrilateral"),
}


def _quantity(name: str) -> property:
    def get(cell: Cell) -> Any:
        return syntax.quantities[name](cell)

    return property(get, doc=f"The same as {name}(cell).")


@dataclass(frozen=True, init=False, repr=False)
class Cell:
    """A kind of cell, in a space of `geometric_dimension` coordinates (by default its own dimension)."""

    name: str
    tdim: int
    gdim: int

    def __init__(self, cellname: str, geometric_dimension: int | None = None) -> None:
        if not isinstance(cellname, str) or cellname not in _CELLS:
            raise FormError(f"unknown cell {cellname!r}; the cells are {', '.join(_CELLS)}")
        tdim = _CELLS[cellname][0]
        gdim = tdim if geometric_dimension is None else geometric_dimension
        if gdim not in range(tdim, 4):
            raise FormError(f"a {cellname} needs a geometric dimension from {tdim} to 3, not {gdim!r}")
        vars(self).update(name=cellname, tdim=tdim, gdim=int(gdim))

    def __repr__(self) -> str:
        return self.name if self.gdim == self.tdim else f"Cell({self.name!r}, {self.gdim})"

    def cellname(self) -> str:
        return self.name

    def topological_dimension(self) -> int:
        return self.tdim

    def geometric_dimension(self) -> int:
        return self.gdim

    def num_vertices(self) -> int:
        return _CELLS[self.name][1]

    def facet_cellname(self) -> str:
        return _CELLS[self.name][2]

    def is_simplex(self) -> bool:
        return self.num_vertices() == self.tdim + 1

    @property
    def d(self) -> int:
        """The geometric dimension."""
        return self.gdim

    x = _quantity("SpatialCoordinate")
    n = _quantity("FacetNormal")
    volume = _quantity("CellVolume")
    circumradius = _quantity("Circumradius")
    facetarea = facet_area = _quantity("FacetArea")
    cellsurfacearea = surface_area = _quantity("CellSurfaceArea")


vertex, interval, triangle, quadrilateral, tetrahedron, hexahedron = map(Cell, _CELLS)


@dataclass(frozen=True, init=False)
class Mesh:
    """A symbolic mesh, made from a cell or from the vector element of its coordinates. It holds no points."""

    cell: Cell
    degree: int

    def __init__(self, coordinate_element: Any, ufl_id: int | None = None) -> None:
        if not hasattr(coordinate_element, "value_shape"):
            vars(self).update(cell=as_cell(coordinate_element), degree=1)
            return
        shape = coordinate_element.value_shape()
        if len(shape) != 1:
            raise FormError(f"Mesh: coordinates need a vector element, not one of shape {shape}")
        vars(self).update(cell=Cell(coordinate_element.cell().name, shape[0]), degree=coordinate_element.degree())

    @classmethod
    def of_degree(cls, cell: Cell, degree: int) -> Mesh:
        """Return the mesh whose cells are mapped by polynomials of a degree."""
        return cls(syntax.coordinate_element(cell, degree))

    def ufl_cell(self) -> Cell:
        return self.cell

    def ufl_domain(self) -> Mesh:
        return self

    def ufl_coordinate_element(self) -> Any:
        return syntax.coordinate_element(self.cell, self.degree)

    def geometric_dimension(self) -> int:
        return self.cell.gdim

    def topological_dimension(self) -> int:
        return self.cell.tdim


class HasDomain(Protocol):
    """A symbolic mesh, or one with points."""

    def ufl_domain(self) -> Mesh: ...


#: What stands for a cell or a domain.
CellLike: TypeAlias = "Cell | str | HasDomain"


def as_cell(cell: CellLike) -> Cell:
    """Return the cell of a name, a cell or a mesh."""
    if isinstance(cell, Cell):
        return cell
    if isinstance(cell, str):
        return Cell(cell)
    if hasattr(cell, "ufl_domain") and isinstance(cell.ufl_domain(), Mesh):
        return cell.ufl_domain().cell
    raise FormError(f"expected a cell such as triangle, or a mesh, not {cell!r}")


def as_domain(domain: CellLike) -> Mesh:
    """Return the symbolic mesh of a cell or a mesh."""
    cell = as_cell(domain)
    return domain.ufl_domain() if hasattr(domain, "ufl_domain") else Mesh(cell)
