"""Sums, products, quotients and powers, with the local simplifications that are safe in floating point."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from numbers import Number
from typing import Any

from mcfc.errors import FormError
from mcfc.expr.conditionals import require_value
from mcfc.expr.core import Expr, Operator, merge_free, require_alike, require_scalar
from mcfc.expr.indexing import sum_over
from mcfc.expr.literals import MINUS_ONE, ONE, ZERO, Operand, ScalarValue, Zero, as_ufl, number, value_of, zero_like
from mcfc.expr.tensor_algebra import dot, inner


def _sorted(a: Expr, b: Expr) -> tuple[Expr, Expr]:
    """Order two commuting operands: a literal first, then by structure, then by the first terminals that differ."""
    if isinstance(a, ScalarValue) or isinstance(b, ScalarValue):
        return (a, b) if isinstance(a, ScalarValue) else (b, a)
    x = a
    y = b
    while x is not y and x.order == y.order and x.ufl_operands:
        x, y = next(((p, q) for p, q in zip(x.ufl_operands, y.ufl_operands, strict=False) if p is not q), (x, x))
    if x.order != y.order:
        return (a, b) if x.order < y.order else (b, a)
    return (a, b) if x is y or _tie_breaker(x) <= _tie_breaker(y) else (b, a)


def _tie_breaker(terminal: Expr) -> Any:
    if isinstance(terminal, ScalarValue):
        return terminal.value
    return terminal.sort_key() if hasattr(terminal, "sort_key") else 0


class Sum(Operator):
    __slots__ = ()

    def __new__(cls, a: Expr, b: Expr) -> Any:
        require_alike("sum", a, b)
        if isinstance(a, Zero):
            return zero_like((a, b), a.ufl_shape, a.free) if isinstance(b, Zero) else b
        if isinstance(b, Zero):
            return a
        if isinstance(a, ScalarValue) and isinstance(b, ScalarValue):
            return number(a.value + b.value)
        return cls._node(_sorted(a, b), a.ufl_shape, a.free)


class Product(Operator):
    """A scalar times a scalar or a tensor. Unlike `*`, it does not sum over repeated indices."""

    __slots__ = ()

    def __new__(cls, a: Expr, b: Expr) -> Any:
        if a.ufl_shape and b.ufl_shape:
            raise FormError(f"Product: one factor must be a scalar, found shapes {a.ufl_shape} and {b.ufl_shape}")
        shape = a.ufl_shape or b.ufl_shape
        free = merge_free("product", a, b) if a.free or b.free else ()
        if isinstance(a, Zero) or isinstance(b, Zero):
            return zero_like((a, b), shape, free)
        a, b = _sorted(a, b)
        if isinstance(a, ScalarValue):
            if isinstance(b, ScalarValue):
                return number(a.value * b.value)
            if a.value == 1:
                return b
            if isinstance(b, Product) and isinstance(inner_factor := b.ufl_operands[0], ScalarValue):
                if -1 in (a.value, inner_factor.value):  # a change of sign is exact
                    return Product(number(a.value * inner_factor.value), b.ufl_operands[1])
        return cls._node((a, b), shape, free)


class Division(Operator):
    __slots__ = ()

    def __new__(cls, a: Expr, b: Expr) -> Any:
        require_scalar("the denominator", b, "; elem_div divides component by component")
        if isinstance(b, Zero):
            raise FormError("division by zero")
        if isinstance(a, Zero):
            return zero_like((a, b), a.ufl_shape, a.free)
        if isinstance(b, ScalarValue):
            if b.value == 1:
                return a
            if isinstance(a, ScalarValue):
                return number(a.value / b.value)
        return cls._node((a, b), a.ufl_shape, a.free)


def quotient(a: Expr, b: Expr) -> Expr:
    """Divide scalars in a derived expression, where a zero denominator may sit in a branch that is never taken."""
    return Division._node((a, ZERO)) if isinstance(b, Zero) else Division(a, b)


class Power(Operator):
    __slots__ = ()

    def __new__(cls, a: Expr, b: Expr) -> Any:
        require_scalar("the base of a power", a, "; elem_pow works component by component")
        require_scalar("an exponent", b)
        base = value_of(a)
        exponent = value_of(b)
        if exponent == 0:
            return ONE
        if exponent == 1 or (base == 0 and exponent is not None and exponent > 0):
            return a
        if base and exponent is not None and (base > 0 or float(exponent).is_integer()):
            try:
                return number(base**exponent if abs(exponent) < 64 else float(base) ** exponent)
            except OverflowError:
                raise FormError(f"{base}**{exponent} overflows") from None
        return cls._node((a, b))


def negated(a: Expr) -> Expr:
    return Product(MINUS_ONE, a)


def total(terms: Iterable[Expr]) -> Expr:
    """Add scalars."""
    result: Expr = ZERO
    for term in terms:
        result = Sum(result, term)
    return result


def _add(a: Expr, b: Expr) -> Expr:
    # Python's sum() starts from the integer 0, whatever the shape.
    if a is ZERO:
        return b
    return a if b is ZERO else Sum(a, b)


def _multiply(a: Expr, b: Expr) -> Expr:
    if a.ufl_shape and b.ufl_shape:
        if len(a.ufl_shape) != 2 or len(b.ufl_shape) > 2:
            raise FormError(f"*: cannot multiply shapes {a.ufl_shape} and {b.ufl_shape}; use dot, inner or outer")
        return dot(a, b)
    return sum_over(Product(a, b), [index for index, _ in a.free if index in dict(b.free)])


def _power(a: Expr, b: Expr) -> Expr:
    return inner(a, a) if a.ufl_shape and value_of(b) == 2 else Power(a, b)


_OPERATIONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "+": _add, "-": lambda a, b: _add(a, negated(b)), "*": _multiply, "/": Division, "**": _power,
}  # fmt: skip


def operate(symbol: str, a: Operand, b: Operand) -> Any:
    """Apply a Python operator, or return NotImplemented if an operand is foreign, such as a measure."""
    if not all(isinstance(x, Expr | Number) or hasattr(x, "tolist") for x in (a, b)):
        return NotImplemented
    return _OPERATIONS[symbol](require_value(symbol, as_ufl(a)), require_value(symbol, as_ufl(b)))
