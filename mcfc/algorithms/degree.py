"""Estimates of polynomial degree."""

from __future__ import annotations

from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import Component
from mcfc.algorithms.traversal import Source, expressions, fold
from mcfc.cells import Mesh
from mcfc.expr.arithmetic import Division, Power, Product, Sum
from mcfc.expr.complex_parts import ComplexOperator
from mcfc.expr.conditionals import Condition
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import FormArgument
from mcfc.expr.functions import Abs, MathFunction, max_value, min_value, sign
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.expr.literals import value_of

_SATURATED = 10**6


def is_affine(domain: Mesh) -> bool:
    return domain.degree == 1 and domain.cell.is_simplex()


def has_opposite_normals(domain: Mesh) -> bool:
    """Tell whether n⁻ = −n⁺. That fails at the folds of a surface, and where a periodic mesh closes by a turn."""
    return domain.cell.gdim == domain.cell.tdim and not domain.is_periodic


def _of_component(leaf: Component, domain: Mesh) -> int:
    terminal = leaf.terminal
    if isinstance(terminal, FormArgument):
        degree = max(part.degree() for part in terminal.ufl_element().primitives(leaf.flat_index))
    elif isinstance(terminal, SpatialCoordinate) or (terminal.varies and not is_affine(domain)):
        degree = domain.degree
    else:
        degree = 0
    return max(degree - len(leaf.derivatives), 0) if is_affine(domain) else degree


def estimate_degree(scalar: Expr, domain: Mesh | None) -> int:
    """Return the degree of a lowered expression: exact for a polynomial, and 2 more for each other function."""

    def rule(node: Expr, *degrees: int) -> int:
        if isinstance(node, Component):
            return _of_component(node, domain or node.terminal.domain)
        if isinstance(node, Condition | sign) or not any(degrees):
            return 0
        degree = max(degrees)
        if isinstance(node, Product | Division):
            degree = sum(degrees)
        elif isinstance(node, Power):
            exponent = value_of(node.ufl_operands[1])
            whole = exponent is not None and exponent >= 0 and float(exponent).is_integer()
            degree = degree * int(exponent) if whole else degree + 2
        elif isinstance(node, MathFunction) and not isinstance(node, Abs | max_value | min_value):
            degree += 2
        return min(degree, _SATURATED)

    return fold(scalar, rule)


def is_polynomial(scalar: Expr, domain: Mesh, degree: int) -> bool:
    """Tell whether a lowered expression is a polynomial of at most some degree, on an affine cell."""

    def rule(node: Expr, *operands: tuple[bool, bool]) -> tuple[bool, bool]:
        """Return whether a node varies, and whether it is a polynomial."""
        if not operands:
            return isinstance(node, Component) and _of_component(node, domain) > 0, True
        varies = any(varying for varying, _ in operands)
        exponent = value_of(node.ufl_operands[1]) if isinstance(node, Power) else None
        keeps = (
            isinstance(node, Sum | Product | ComplexOperator)
            or (isinstance(exponent, int) and exponent >= 0)
            or (isinstance(node, Division) and not operands[1][0])
        )
        return varies, not varies or (keeps and all(polynomial for _, polynomial in operands))

    return fold(scalar, rule)[1] and estimate_degree(scalar, domain) <= degree


def estimate_total_polynomial_degree(source: Source) -> int:
    """Return the highest estimated degree in an expression or among the integrands of a form."""
    lower = Lowering()
    return max((estimate_degree(part, e.domain) for e in expressions(source) for part in lower(e).values()), default=0)
