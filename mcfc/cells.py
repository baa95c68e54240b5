"""Reference cells, and the symbolic mesh that gives them a geometry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

from mcfc import syntax
from mcfc.errors import FormError


class _Kind(NamedTuple):
    dimension: int
    vertices: int
    facets: tuple[str, ...]


_CELLS = {
    "vertex": _Kind(0, 1, ("",)),
    "interval": _Kind(1, 2, ("vertex",)),
    "triangle": _Kind(2, 3, ("interval",)),
    "quadrilateral": _Kind(2, 4, ("interval",)),
    "tetrahedron": _Kind(3, 4, ("triangle",)),
    "hexahedron": _Kind(3, 8, ("quadrilateral",)),
    "prism": _Kind(3, 6, ("triangle", "quadrilateral")),
    "pyramid": _Kind(3, 5, ("triangle", "quadrilateral")),
}


def cell_named_by(dimension: int, vertices: int) -> str:
    """Return the name of the kind of cell that has a dimension and a number of vertices."""
    return next(name for name, kind in _CELLS.items() if kind[:2] == (dimension, vertices))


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
        tdim = _CELLS[cellname].dimension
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
        return _CELLS[self.name].vertices

    def facet_cellname(self) -> str:
        if len(self.facet_cellnames()) > 1:
            raise FormError(f"a {self.name} has two kinds of facet")
        return self.facet_cellnames()[0]

    def facet_cellnames(self) -> tuple[str, ...]:
        return _CELLS[self.name].facets

    def is_cube(self) -> bool:
        """Tell whether this is a product of two or three intervals."""
        return self.name in ("quadrilateral", "hexahedron")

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


vertex, interval, triangle, quadrilateral, tetrahedron, hexahedron, prism, pyramid = map(Cell, _CELLS)


@dataclass(frozen=True, init=False)
class Mesh:
    """A symbolic mesh, made from a cell or from the vector element of its coordinates. It holds no points."""

    cell: Cell
    degree: int
    #: Whether cells can be neighbours without sharing points, so that each needs coordinates of its own.
    is_periodic: bool = False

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

    def periodic(self) -> Mesh:
        other = Mesh.of_degree(self.cell, self.degree)
        vars(other).update(is_periodic=True)
        return other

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


@dataclass(frozen=True)
class Support:
    """What a submesh is made of: the entities of some kinds of integral that have some tags, or None for all."""

    regions: tuple[tuple[str, tuple[int | str, ...] | None], ...]
    #: How many times the mesh that has these tags was itself cut from another.
    depth: int = 0

    @property
    def of_facets(self) -> bool:
        return self.regions[0][0] != "cell"

    def __repr__(self) -> str:
        regions = (f"{kind}s" + ("" if tags is None else f" {list(tags)}") for kind, tags in self.regions)
        return " + ".join(regions) + " of a submesh" * self.depth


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
