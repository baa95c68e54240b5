"""Values on the two sides of an interior facet."""

from __future__ import annotations

from typing import Any, ClassVar

from mcfc.errors import FormError
from mcfc.expr.conditionals import Condition
from mcfc.expr.core import ONE_SIDED, RESTRICTED, VARYING, Expr, Operator
from mcfc.expr.literals import ConstantValue, Operand, as_ufl
from mcfc.expr.tensor_algebra import dot


class Restricted(Operator):
    __slots__ = ()
    sign: ClassVar[str]

    def __new__(cls, operand: Expr) -> Any:
        if isinstance(operand, ConstantValue):
            return operand
        if isinstance(operand, Condition):
            return operand.reconstruct(*map(cls, operand.ufl_operands))
        if operand.flags & RESTRICTED:
            raise FormError(f"cannot restrict {operand} to '{cls.sign}': it is restricted already")
        flags = operand.flags & ~(ONE_SIDED | VARYING)
        if flags != operand.flags:  # a constant may be restricted again, as in avg(c('+')*u)
            flags |= RESTRICTED
        return cls._node((operand,), operand.ufl_shape, operand.free, flags=flags)

    def side(self) -> str:
        return self.sign


class PositiveRestricted(Restricted):
    __slots__ = ()
    sign = "+"


class NegativeRestricted(Restricted):
    __slots__ = ()
    sign = "-"


def restrict(expr: Expr, side: str) -> Expr:
    if side not in ("+", "-"):
        raise FormError(f"the sides of a facet are '+' and '-', not {side!r}")
    return PositiveRestricted(expr) if side == "+" else NegativeRestricted(expr)


def avg(f: Operand) -> Expr:
    """Return (f⁺ + f⁻)/2."""
    f = as_ufl(f)
    return 0.5 * (f("+") + f("-"))


def jump(f: Operand, n: Operand | None = None) -> Expr:
    """Return f⁺ − f⁻. With a normal, return f⁺n⁺ + f⁻n⁻ for a scalar, and f⁺·n⁺ + f⁻·n⁻ otherwise."""
    f = as_ufl(f)
    if n is None:
        return f("+") - f("-")
    n = as_ufl(n)
    return dot(f("+"), n("+")) + dot(f("-"), n("-")) if f.ufl_shape else f("+") * n("+") + f("-") * n("-")
