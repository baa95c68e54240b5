"""Interpolation as an integral: the value times an argument that stands for the dofs."""

from __future__ import annotations

from collections.abc import Sequence

from mcfc.algorithms.degree import is_affine
from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import Component
from mcfc.cells import Mesh
from mcfc.codegen.fem.layout import layout_of
from mcfc.elements.classes import FiniteElementBase, components
from mcfc.errors import FormError
from mcfc.expr.arithmetic import Product, total
from mcfc.expr.core import ON_FACET, RESTRICTED, Expr
from mcfc.expr.form_arguments import Argument
from mcfc.forms.grouping import Region
from mcfc.forms.measures import Rule
from mcfc.forms.preprocessing import IntegralData, check_size, elements_in, rule_of, settle


def scalars_of(expr: Expr, domain: Mesh) -> list[Expr]:
    if expr.depends or expr.flags & (ON_FACET | RESTRICTED):
        raise FormError("interpolate: the expression must be free of arguments, facet quantities and restrictions")
    return [settle(part, "cell", is_affine(domain)) for part in Lowering()(expr).values()]


def interpolation(scalars: Sequence[Expr], element: FiniteElementBase, domain: Mesh) -> IntegralData:
    """Take a scalar for each component of an element with one field."""
    written_for = next((scalar.domain for scalar in scalars if scalar.domain), domain)
    dual = Argument(element.on(written_for.cell), 0)
    integrand = total(map(Product, scalars, (Component(dual, index) for index in components(dual.ufl_shape))))
    check_size(integrand)
    (field,) = layout_of(element).fields
    rule = rule_of(field.basis.element) if field.basis.is_in_user_order else Rule(0)
    used = {rule_of(part).points for _, part in elements_in(integrand) if part.quadrature_scheme() == "custom"}
    if domain.cell.is_simplex() and used - {rule.points}:
        raise FormError("interpolate: a QuadratureElement has values at its own points only")
    support = field.basis.support
    tags = None if support is None or support.of_facets else support.regions[0][1]
    return IntegralData("cell", integrand, rule, domain, (dual,), (Region(tags),))
