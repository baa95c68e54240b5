"""From a physical integrand to terms on the reference cell. Quadrature weights are left out."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import numpy as np

from mcfc.algorithms.degree import has_opposite_normals, is_affine
from mcfc.algorithms.differentiation import differentiator
from mcfc.algorithms.scalars import Component, Parameter
from mcfc.algorithms.traversal import fold, substitute
from mcfc.codegen.fem.layout import coordinate_basis, layout_of
from mcfc.codegen.spec.arguments import Part, Source, SourceKind, constants_layout, quantity_name
from mcfc.codegen.terms.factorisation import Merger, Terms, factorise, without_sign
from mcfc.codegen.terms.geometry import Geometry
from mcfc.codegen.terms.leaves import Interpolant, Known, KnownKind, Table
from mcfc.codegen.terms.points import Points
from mcfc.expr.arithmetic import Division, Power, Product, Sum, total
from mcfc.expr.conditionals import Conditional, le
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import FormArgument
from mcfc.expr.functions import cos, exp, max_value, min_value, sin
from mcfc.expr.geometry import CellNormal, FacetNormal, Jacobian, SpatialCoordinate
from mcfc.expr.literals import ONE, ZERO, ScalarValue, Zero, number, value_of
from mcfc.forms.preprocessing import IntegralData

#: Up to this many distinct factors, it is worth trying to collect the geometry that each multiplies.
_FEW_FACTORS = 12
#: The rounding error of a coordinate that is summed over the nodes of a cell, in units of its last place.
_COORDINATE_ULPS = 4


def _is_position(node: Expr) -> bool:
    return isinstance(node, Component) and isinstance(node.terminal, SpatialCoordinate) and not node.derivatives


def _is_sensitive_to_position(integrand: Expr) -> bool:
    """Tell whether x goes into something that has an edge or a jump, such as a root or a comparison."""
    has_position: dict[Expr, bool] = {}
    fold(integrand, lambda node, *below: any(below) or _is_position(node), has_position)

    def is_smooth(node: Expr) -> bool:
        if isinstance(node, Power):
            return isinstance(value_of(node.ufl_operands[1]), int)
        return not node.ufl_operands or isinstance(node, Sum | Product | Division | sin | cos | exp)

    return any(flag and not is_smooth(node) for node, flag in has_position.items())


class Pullback:
    """`operand` is the position of an argument that is read from a vector. With `dual`, arguments are dofs."""

    def __init__(
        self, integral: IntegralData, points: Points, dtype: str, operand: int | None = None, dual: bool = False
    ) -> None:
        self.integral = integral
        self.points = points
        self.dual = dual
        self._rounding = number(_COORDINATE_ULPS * float(np.finfo(dtype).eps))
        inside = integral.kind == "cell" and integral.rule.scheme in ("default", "gauss") and not dual
        self._snaps = not inside and _is_sensitive_to_position(integral.integrand)
        #: Names for the generated code.
        self.names: dict[Expr, str] = {}
        self._constants = constants_layout(integral).starts
        self._sources: dict[Expr, Source] = {}
        for n, coefficient in enumerate(integral.coefficients()):
            self._sources[coefficient] = Source(SourceKind.COEFFICIENT, n)
        for n, argument in enumerate(integral.arguments):
            self._sources[argument] = Source(SourceKind.OPERAND if n == operand else SourceKind.ARGUMENT, n)
        self._partials = [differentiator(functools.partial(self._seed, k)) for k in range(integral.domain.cell.tdim)]
        # Entries of K pay for themselves only when they are computed once for several points.
        self._pull_out = not is_affine(integral.domain) or points.count < 3
        self.geometry = {side: self._geometry(side) for side in integral.sides}

    def interpolant(self, source: Source, part: Part, table: Table) -> Expr:
        return ZERO if self.points.is_zero(table) else Interpolant(source, part, table)

    def _seed(self, axis: int, leaf: Expr) -> Expr | None:
        if not isinstance(leaf, Interpolant):
            return None
        table = leaf.table._replace(derivatives=tuple(sorted((*leaf.table.derivatives, axis))))
        return self.interpolant(leaf.source, leaf.part, table)

    def _coordinate(self, side: str, k: int) -> Expr:
        table = Table(coordinate_basis(self.integral.domain))
        return Interpolant(Source(SourceKind.COORDINATES), Part(side, 0, k), table)

    def _position(self, side: str, k: int) -> Expr:
        """Return a coordinate that is exact on a flat side of the cell, as a root or a comparison may need."""
        x: Any = self._coordinate(side, k)
        if not self._snaps:
            return x
        vertices = range(self.integral.domain.cell.num_vertices())
        corners = [Interpolant(x.source, x.part, x.table._replace(node=n)) for n in vertices]
        snapped = x
        for extreme in (min_value, max_value):
            bound = functools.reduce(extreme, corners)
            snapped = Conditional(le(abs(x - bound), self._rounding * abs(bound)), bound, snapped)
        return snapped

    def _geometry(self, side: str) -> Geometry:
        def name(expr: Expr, label: str) -> Expr:
            self.names.setdefault(expr, label + {"": "", "+": "_p", "-": "_m"}[side])
            return expr

        coordinates = [self._coordinate(side, k) for k in range(self.integral.domain.cell.gdim)]
        return Geometry([[partial(x) for partial in self._partials] for x in coordinates], side, name)

    def _function(self, leaf: Component, geometry: Geometry) -> Expr:
        layout = layout_of(self.integral.element_of(leaf.terminal))
        source = self._sources[leaf.terminal]
        field, copy, component = layout.components[leaf.flat_index]
        if source.kind == SourceKind.COEFFICIENT and source.position in self._constants:
            return Known(KnownKind.CONSTANT, self._constants[source.position] + layout.start(field) + copy)
        basis = layout.fields[field].basis
        dual = self.dual and source.kind == SourceKind.ARGUMENT
        part = Part(geometry.side, field, copy)
        weights = geometry.piola(basis.mapping, basis.value_size, inverse=dual)[component]
        values = [self.interpolant(source, part, Table(basis, c, (), dual)) for c in range(len(weights))]
        return geometry.combine(zip(weights, values, strict=True), pull_out=self._pull_out)

    def physical(self, leaf: Any) -> Expr:
        """Express a leaf of the integrand through the reference cell."""
        if not isinstance(leaf, Component):
            return Known(KnownKind.PARAMETER, leaf.position) if isinstance(leaf, Parameter) else leaf
        terminal = leaf.terminal
        cell = self.integral.domain.cell
        geometry = self.geometry[leaf.side or self.integral.sides[0]]
        if leaf.derivatives:
            inner = self.physical(Component(terminal, leaf.index, leaf.derivatives[:-1], leaf.side))
            pairs = [(geometry.K[r][leaf.derivatives[-1]], partial(inner)) for r, partial in enumerate(self._partials)]
            return geometry.combine(pairs, pull_out=self._pull_out)
        if isinstance(terminal, FormArgument):
            return self._function(leaf, geometry)
        if isinstance(terminal, SpatialCoordinate):
            return self._coordinate(geometry.side, leaf.index[0])
        if isinstance(terminal, FacetNormal):
            if leaf.side == "-" and has_opposite_normals(self.integral.domain) and is_affine(self.integral.domain):
                return -self.geometry["+"].facet_normal[leaf.index[0]]
            return geometry.facet_normal[leaf.index[0]]
        if isinstance(terminal, CellNormal):
            return geometry.cell_normal[leaf.index[0]]
        if isinstance(terminal, Jacobian):
            row, column = leaf.index
            return geometry.in_user_order(row, column) if cell.is_simplex() else geometry.J[row][column]
        return Known(KnownKind.QUANTITY, side=geometry.side, name=quantity_name(type(terminal).__name__, leaf.index))

    def _scale(self) -> Expr:
        geometry = self.geometry[self.integral.sides[0]]
        if self.dual or self.integral.kind == "vertex":
            return ONE
        if self.integral.kind == "ridge":
            return geometry.ridge_length
        return geometry.volume if self.integral.kind == "cell" else geometry.facet_volume

    def terms(self) -> Terms:
        """Return the terms, keyed by `Interpolant`s. Factors are first found for physical leaves, which are few."""

        def leaf(node: Any) -> Expr:
            if _is_position(node):
                return self._position(node.side or self.integral.sides[0], node.index[0])
            if (
                isinstance(node, Component)
                and node.depends
                and self._sources[node.terminal].kind == SourceKind.ARGUMENT
            ):
                return node
            return self.physical(node)

        merge = Merger()
        physical = merge(factorise(substitute(self.integral.integrand, leaf)))
        if () in physical:
            return {(): Product(self._scale(), physical[()])}
        rows = {leaf: factorise(self.physical(leaf)) for key in physical for leaf in key}
        candidates = [merge(self._axis_by_axis(physical, rows))]
        if all(len(key) == 2 for key in physical) and len(set(physical.values())) <= _FEW_FACTORS:
            candidates.append(Merger()(self._factor_by_factor(physical, rows)))
        return min(candidates, key=self._cost)

    def _axis_by_axis(self, terms: Terms, rows: dict[Expr, Terms]) -> Terms:
        """Contract the factors with the geometry for one argument after another."""
        for axis in range(len(next(iter(terms), ()))):
            sums: dict[tuple[Any, ...], list[tuple[Expr, Expr]]] = {}
            for key, factor in terms.items():
                for (reference,), weight in rows[key[axis]].items():
                    sums.setdefault((*key[:axis], reference, *key[axis + 1 :]), []).append((weight, factor))
            scale = ONE if axis else self._scale()
            terms = {
                key: self.geometry[key[axis].part.side].combine(pairs, scale, self._pull_out)
                for key, pairs in sums.items()
            }
        return terms

    def _factor_by_factor(self, terms: Terms, rows: dict[Expr, Terms]) -> Terms:
        """Collect the geometry that each factor multiplies, as in κ × (K Kᵀ detJ)."""
        sums: dict[tuple[Any, ...], dict[Expr, list[Expr]]] = {}
        for key, signed in terms.items():
            sign, factor = without_sign(signed)
            for choice in itertools.product(*(rows[leaf].items() for leaf in key)):
                weight = math.prod((weight for _, weight in choice), start=ONE)
                sums.setdefault(tuple(k for (k,), _ in choice), {}).setdefault(factor, []).append(sign * weight)
        scale = self._scale()
        return {
            key: total(Product(factor, Product(scale, total(weights))) for factor, weights in groups.items())
            for key, groups in sums.items()
        }

    def _cost(self, terms: Terms) -> int:
        varying: dict[Expr, bool] = {}
        for factor in terms.values():
            fold(factor, lambda node, *below: any(below) or self.points.varies(node), varying)
        return sum(
            self.points.count if varies else 1
            for node, varies in varying.items()
            if not isinstance(node, ScalarValue | Zero)
        )
