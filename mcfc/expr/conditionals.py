"""Conditions, and the choice between two values."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, ClassVar

from mcfc.errors import FormError
from mcfc.expr.core import Expr, Operator, require_alike, require_scalar
from mcfc.expr.literals import Operand, Zero, as_ufl, is_literal, value_of, zero_like


class Condition(Operator):
    """A truth value. Only `conditional`, `And`, `Or` and `Not` take one."""

    __slots__ = ()
    #: The operator in C, and the function that applies it to numbers or NumPy arrays.
    symbol: ClassVar[str]
    evaluate: ClassVar[Callable[..., Any]]

    def __bool__(self) -> bool:
        raise FormError("a condition has no truth value in Python; use conditional, And, Or, Not, max_value, min_value")


def require_value(what: str, expr: Expr) -> Expr:
    if isinstance(expr, Condition):
        raise FormError(f"{what}: a condition is not a number; write conditional({expr}, 1, 0)")
    return expr


def _require_condition(what: str, expr: Expr) -> Expr:
    if not isinstance(expr, Condition):
        hint = "; == compares objects, eq(a, b) compares values" if isinstance(expr, bool) else ""
        raise FormError(f"{what}: expected a condition such as lt(a, b), not {expr!r}{hint}")
    return expr


class Comparison(Condition):
    __slots__ = ()

    def __new__(cls, a: Operand, b: Operand) -> Comparison:
        operands = (as_ufl(a), as_ufl(b))
        for operand in operands:
            require_scalar(cls.handler_name, require_value(cls.handler_name, operand))
        return cls._node(operands)


class Connective(Condition):
    __slots__ = ()

    def __new__(cls, *conditions: Any) -> Connective:
        if len(conditions) != (1 if cls.symbol == "!" else 2):
            raise FormError(f"{cls.__name__}: wrong number of conditions, {len(conditions)}")
        return cls._node(tuple(_require_condition(cls.__name__.removesuffix("Condition"), c) for c in conditions))


def _row(base: type, name: str, symbol: str, evaluate: Callable[..., Any]) -> Any:
    return type(name, (base,), {"__slots__": (), "symbol": symbol, "evaluate": staticmethod(evaluate)})


eq = _row(Comparison, "EQ", "==", operator.eq)
ne = _row(Comparison, "NE", "!=", operator.ne)
le = _row(Comparison, "LE", "<=", operator.le)
ge = _row(Comparison, "GE", ">=", operator.ge)
lt = _row(Comparison, "LT", "<", operator.lt)
gt = _row(Comparison, "GT", ">", operator.gt)
And = _row(Connective, "AndCondition", "&&", operator.and_)
Or = _row(Connective, "OrCondition", "||", operator.or_)
Not = _row(Connective, "NotCondition", "!", lambda truth: truth ^ True)

And.__doc__ = "Both conditions hold."
Or.__doc__ = "At least one of two conditions holds."
Not.__doc__ = "A condition does not hold."
eq.__doc__ = "The condition a = b, for `conditional`. Python's == compares the expressions themselves."
ne.__doc__ = "The condition a ≠ b, for `conditional`."
ge.__doc__ = "The condition a ≥ b."
gt.__doc__ = "The condition a > b."
le.__doc__ = "The condition a ≤ b."
lt.__doc__ = "The condition a < b."


class Conditional(Operator):
    __slots__ = ()

    def __new__(cls, condition: Expr, true: Expr, false: Expr) -> Any:
        _require_condition("conditional", condition)
        require_alike("conditional", require_value("conditional", true), require_value("conditional", false))
        if isinstance(true, Zero) and isinstance(false, Zero):
            return zero_like((condition, true, false), true.ufl_shape, true.free)
        if true is false:
            return true
        if isinstance(condition, Comparison) and all(map(is_literal, condition.ufl_operands)):
            taken = true if type(condition).evaluate(*map(value_of, condition.ufl_operands)) else false
            return zero_like((true, false), true.ufl_shape, true.free) if isinstance(taken, Zero) else taken
        return cls._node((condition, true, false), true.ufl_shape, true.free)


def conditional(condition: Expr, true_value: Operand, false_value: Operand) -> Expr:
    """Choose a value point by point. The other one has no effect, even where it is NaN."""
    return Conditional(condition, as_ufl(true_value), as_ufl(false_value))
