"""Forward differentiation of scalar expressions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mcfc.algorithms.traversal import fold
from mcfc.expr.arithmetic import Division, Power, Product, Sum, negated, quotient
from mcfc.expr.complex_parts import ComplexOperator, Conj, ImagTimesI, Real
from mcfc.expr.conditionals import Condition, Conditional, eq, gt, lt
from mcfc.expr.core import Expr
from mcfc.expr.differential import Variable
from mcfc.expr.functions import Abs, ln, max_value, min_value, sign
from mcfc.expr.literals import MINUS_ONE, ZERO, Zero, is_literal

_NESTED_BRANCHES = 6


def _chain(apply: Callable[[Expr], Expr], tangent: Expr, depth: int = _NESTED_BRANCHES) -> Expr:
    """Apply a linear map to a tangent.

    Where a conditional makes the tangent zero, the map's factor may be infinite, as in sqrt(max_value(u, 0)).
    So the map moves into the branches.
    """
    if isinstance(tangent, Zero):
        return ZERO
    if isinstance(tangent, Conditional) and depth:
        condition, *branches = tangent.ufl_operands
        if any(isinstance(branch, Zero | Conditional) for branch in branches):
            return Conditional(condition, *(_chain(apply, branch, depth - 1) for branch in branches))
    return apply(tangent)


def _times(factor: Callable[[], Expr], tangent: Expr) -> Expr:
    return _chain(lambda t: Product(factor(), t), tangent)


def _rule(node: Any, *tangents: Expr) -> Expr:
    if isinstance(node, Condition) or all(tangent is ZERO for tangent in tangents):
        return ZERO
    operands = node.ufl_operands
    if isinstance(node, Sum):
        return Sum(*tangents)
    if isinstance(node, Variable):
        return tangents[0]
    if isinstance(node, ComplexOperator):
        return _chain(type(node), tangents[0])
    if isinstance(node, Conditional):
        return Conditional(operands[0], *tangents[1:])
    a = operands[0]
    b = operands[-1]
    if isinstance(node, Product):
        return Sum(_times(lambda: b, tangents[0]), _times(lambda: a, tangents[1]))
    if isinstance(node, Division):
        numerator = Sum(tangents[0], _times(lambda: negated(node), tangents[1]))
        return _chain(lambda t: quotient(t, b), numerator)
    if isinstance(node, Power):

        def by_base() -> Expr:
            slope = Product(b, Power(a, Sum(b, MINUS_ONE)))
            return slope if is_literal(b) else Conditional(eq(b, 0), ZERO, slope)

        by_exponent = _times(lambda: Conditional(eq(a, 0), ZERO, Product(node, ln(a))), tangents[1])
        return Sum(_times(by_base, tangents[0]), by_exponent)
    if isinstance(node, max_value | min_value):
        return Conditional((gt if isinstance(node, max_value) else lt)(a, b), *tangents)
    if isinstance(node, Abs):
        return _chain(lambda t: Real(Product(Conj(sign(a)), t)), tangents[0])
    if isinstance(node, sign):  # z / |z| only turns, with the part of the tangent that lies across it
        across = _chain(lambda t: ImagTimesI(Product(Conj(node), t)), tangents[0])
        return _times(lambda: Conditional(eq(a, 0), ZERO, quotient(node, Abs(a))), across)
    result: Expr = ZERO
    for partial, tangent in zip(type(node).partials(*operands), tangents, strict=True):
        result = Sum(result, _times(lambda: partial, tangent))  # noqa: B023
    return result


def differentiator(seed: Callable[[Any], Expr | None]) -> Callable[[Expr], Expr]:
    """Return a memoised derivative. `seed` gives that of a terminal or a Variable, or None for the default."""
    cache: dict[Expr, Expr] = {}

    def rule(node: Expr, *tangents: Expr) -> Expr:
        result = seed(node) if not tangents or isinstance(node, Variable) else None
        result = _rule(node, *tangents) if result is None else result
        return ZERO if isinstance(result, Zero) else result

    return lambda expr: fold(expr, rule, cache)
