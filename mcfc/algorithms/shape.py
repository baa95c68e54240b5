"""How lowered expressions change when the mesh moves along a field V, and all functions keep their dofs."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from mcfc.algorithms.differentiation import differentiator
from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import Component
from mcfc.algorithms.traversal import extract_type
from mcfc.cells import Mesh
from mcfc.elements.classes import components
from mcfc.elements.parts import primitive_at
from mcfc.elements.special import supports_of
from mcfc.errors import UnsupportedError
from mcfc.expr import geometry
from mcfc.expr.arithmetic import Product, total
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import FormArgument
from mcfc.expr.functions import max_value, min_value, sqrt
from mcfc.expr.literals import ONE, ZERO
from mcfc.expr.tensor_algebra import Components, cofactor, determinant

Matrix = list[list[Expr]]
#: The quantities of the reference cell, which stay.
_UNMOVED = ("Reference", "CellFacet", "CellRidge", "Straight")


def _dot(a: Iterable[Expr], b: Iterable[Expr]) -> Expr:
    return total(map(Product, a, b))


def _transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


class Motion:
    """The motion on one side of a facet, or with "" inside a cell."""

    def __init__(self, lowering: Lowering, domain: Mesh, velocity: Sequence[Expr], side: str) -> None:
        self.lowering = lowering
        self.domain = domain
        self.side = side
        self.axes = range(domain.cell.gdim)
        self.velocity = [lowering.restrict(part, side) for part in velocity]
        #: G = ∇V takes the tangents of a cell to their rates of change.
        self.G = [[lowering.partial(part, k) for k in self.axes] for part in self.velocity]
        self.divergence = total(self.G[k][k] for k in self.axes)

    def _quantity(self, kind: Any) -> list[Expr]:
        terminal = kind(self.domain)
        return [Component(terminal, index, (), self.side) for index in components(terminal.ufl_shape)]

    @functools.cached_property
    def _of_gradients(self) -> Matrix:
        """The same for gradients: −Gᵀ, and on a surface N G as well, where N projects onto its normals."""
        x = self._quantity(geometry.SpatialCoordinate)
        N = [[(ONE if i == j else ZERO) - self.lowering.partial(x[i], j) for j in self.axes] for i in self.axes]
        columns = _transposed(self.G)
        return [[_dot(N[i], columns[j]) - self.G[j][i] for j in self.axes] for i in self.axes]

    def _stretch(self, direction: Sequence[Expr]) -> Expr:
        return _dot(direction, [_dot(row, direction) for row in self.G])

    def of_measure(self, kind: str) -> Expr:
        """Return the relative rate of change of a kind of integral's measure."""
        if kind == "cell":
            return self.divergence
        if kind.endswith("facet"):
            return self.divergence - self._stretch(self._quantity(geometry.FacetNormal))
        if kind == "vertex" or self.domain.cell.tdim == 2:
            return ZERO
        J = self._quantity(geometry.Jacobian)
        tangent = [_dot(J[3 * i : 3 * i + 3], self._quantity(geometry.CellRidgeJacobian)) for i in self.axes]
        return self._stretch(tangent) / _dot(tangent, tangent)

    def of_mapped(self, mapping: str, values: Sequence[Expr]) -> list[Expr]:
        """Return the rates of the components of a function that has a mapping."""
        if mapping == "identity":
            return [ZERO] * len(values)
        if mapping == "L2 Piola":
            return [-self.divergence * value for value in values]
        matrix = self._of_gradients
        if "contravariant" in mapping:
            matrix = [[self.G[i][j] - (self.divergence if i == j else ZERO) for j in self.axes] for i in self.axes]
        if not mapping.startswith("double"):
            return [_dot(row, values) for row in matrix]
        size = len(self.axes)
        rows = [values[size * i : size * (i + 1)] for i in self.axes]
        return [_dot(matrix[i], values[j::size]) + _dot(matrix[j], rows[i]) for i in self.axes for j in self.axes]

    def _of_function(self, leaf: Component) -> Expr:
        element = leaf.terminal.ufl_element()
        part, places = primitive_at(element, leaf.flat_index)
        indices = components(element.value_shape())
        values = [Component(leaf.terminal, indices[n], (), leaf.side) for n in places]
        return self.of_mapped(part.mapping(), values)[places.index(leaf.flat_index)]

    def _size_from_edges(self, name: str) -> Expr:
        """Express a size of a straight simplex by its edges, whose rates are simple."""
        flat = self._quantity(geometry.FacetEdgeVectors if "Facet" in name else geometry.CellEdgeVectors)
        edges = [flat[start : start + len(self.axes)] for start in range(0, len(flat), len(self.axes))]
        if name != "Circumradius":
            lengths = (sqrt(_dot(edge, edge)) for edge in edges)
            return functools.reduce(min_value if name.startswith("Min") else max_value, lengths)
        edges = edges[-self.domain.cell.tdim :]  # those at the first vertex
        gram = Components((len(edges),) * 2, lambda index: _dot(edges[index[0]], edges[index[1]]))
        square = total(gram[i, i] * cofactor((i, j), gram) * gram[j, j] for i, j in components(gram.shape))
        return sqrt(square / determinant(gram)) / 2

    def _of_size(self, leaf: Component) -> Expr:
        """These rates hold where G is constant on a cell."""
        name = type(leaf.terminal).__name__
        if name in ("CellVolume", "FacetArea"):
            return leaf * self.of_measure("cell" if name == "CellVolume" else "exterior_facet")
        if name.endswith("EdgeVectors"):
            row, axis = leaf.index
            return _dot(self.G[axis], [Component(leaf.terminal, (row, k), (), leaf.side) for k in self.axes])
        if name in ("Circumradius", "CellDiameter") or name.endswith("EdgeLength"):
            return differentiator(self.rate)(self._size_from_edges(name))
        raise UnsupportedError(f"the shape derivative of {name} is not supported")

    def _of_geometry(self, leaf: Component) -> Expr:
        terminal = leaf.terminal
        if isinstance(terminal, geometry.SpatialCoordinate):
            return self.velocity[leaf.index[0]]
        if isinstance(terminal, geometry.Jacobian):
            row, column = leaf.index
            return _dot(self.G[row], [Component(terminal, (k, column), (), leaf.side) for k in self.axes])
        if isinstance(terminal, geometry.CellNormal):
            return -_dot(_transposed(self.G)[leaf.index[0]], self._quantity(geometry.CellNormal))
        if isinstance(terminal, geometry.FacetNormal):
            normal = self._quantity(geometry.FacetNormal)
            change = [_dot(row, normal) for row in self._of_gradients]
            return change[leaf.index[0]] - leaf * _dot(normal, change)
        if type(terminal).__name__.startswith(_UNMOVED):
            return ZERO
        parts = {part for component in self.velocity for part in _elements_in(component)}
        if not self.domain.cell.is_simplex() or any(part.degree() > 1 for part in parts):
            raise UnsupportedError(f"the shape derivative of {type(terminal).__name__} needs straight simplices")
        return self._quantity(geometry.StraightSimplex)[0] * self._of_size(leaf)

    def rate(self, leaf: Any) -> Expr | None:
        if not isinstance(leaf, Component):
            return None
        is_function = isinstance(leaf.terminal, FormArgument)
        if not leaf.derivatives:
            return self._of_function(leaf) if is_function else self._of_geometry(leaf)
        if is_function and any(s and s.of_facets for s in supports_of(leaf.terminal.ufl_element(), leaf.flat_index)):
            raise UnsupportedError("the shape derivative of a gradient on a submesh of facets is not supported")
        *earlier, k = leaf.derivatives
        inner = Component(leaf.terminal, leaf.index, tuple(earlier), leaf.side)
        slopes = [self.lowering.partial(inner, j) for j in self.axes]
        return self.lowering.partial(self.rate(inner) or ZERO, k) + _dot(self._of_gradients[k], slopes)


def _elements_in(scalar: Expr) -> list[Any]:
    leaves = [leaf for leaf in extract_type(scalar, Component) if isinstance(leaf.terminal, FormArgument)]
    return [part for leaf in leaves for part in leaf.terminal.ufl_element().primitives(leaf.flat_index)]


def shape_derivative(integrand: Expr, kind: str, domain: Mesh, direction: Expr) -> Expr:
    """Return the lowered integrand of the derivative of an integral, with the change of its measure."""
    lowering = Lowering()
    velocity = list(lowering(direction).values())
    sides = ("+", "-") if kind == "interior_facet" else ("",)
    motions = {side: Motion(lowering, domain, velocity, side) for side in sides}
    scalar = lowering.restrict(lowering(integrand)[()], sides[0])

    def seed(leaf: Any) -> Expr | None:
        return motions.get(leaf.side, motions[sides[0]]).rate(leaf) if isinstance(leaf, Component) else None

    return differentiator(seed)(scalar) + scalar * motions[sides[0]].of_measure(kind)
