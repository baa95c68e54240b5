"""Scalar functions. Each is a row: its name here, in NumPy or SciPy and in C, and its partial derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from mcfc.errors import FormError
from mcfc.expr.conditionals import require_value
from mcfc.expr.core import Expr, Operator, require_scalar
from mcfc.expr.literals import ZERO, Operand, Zero, as_ufl, is_literal, number, value_of, zero_like
from mcfc.expr.tensor_algebra import elem_op

#: From the operands to the derivative by each of them.
Partials = Callable[..., tuple[Expr, ...]]


class MathFunction(Operator):
    __slots__ = ()
    name: ClassVar[str]
    c_name: ClassVar[str]
    arity: ClassVar[int]
    evaluate: ClassVar[Callable[..., Any]]
    partials: ClassVar[Partials]

    def __new__(cls, *given: Operand) -> Any:
        if len(given) != cls.arity:
            noun = "operand" if cls.arity == 1 else "operands"
            raise FormError(f"{cls.name} takes {cls.arity} {noun}, not {len(given)}")
        operands = tuple(map(as_ufl, given))
        for operand in operands:
            require_value(cls.name, operand)
            if (operand.ufl_shape or operand.free) and cls.name != "abs":
                require_scalar(cls.name, operand, f"; elem_op({cls.name}, A) works component by component")
        if issubclass(cls, BesselFunction) and not is_literal(operands[0]):
            raise FormError(f"{cls.name}: the order must be a number, not {operands[0]}")
        if all(map(is_literal, operands)):
            with np.errstate(all="ignore"):
                value = float(cls.evaluate(*(float(value_of(operand)) for operand in operands)))
            # A value that is not finite stays symbolic: it may sit in a branch that is never taken.
            if math.isfinite(value):
                return number(value) if value else zero_like(operands)
        return cls._node(operands, (), operands[0].free)


class BesselFunction(MathFunction):
    __slots__ = ()


def _special(name: str) -> Callable[..., Any]:
    def evaluate(*operands: Operand) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(*operands)

    return evaluate


def _row(
    title: str, name: str, evaluate: Callable[..., Any], c_name: str, partials: Partials, base: type = MathFunction
) -> type[MathFunction]:
    members = {"name": name, "c_name": c_name, "arity": partials.__code__.co_argcount}
    functions = {"evaluate": staticmethod(evaluate), "partials": staticmethod(partials)}
    return type(title, (base,), {"__slots__": (), **members, **functions})


def _bessel(letter: str, scipy_name: str, below: float, above: float) -> type[MathFunction]:
    def partials(order: Expr, x: Expr) -> tuple[Expr, ...]:
        return ZERO, number(below) * kind(order - 1, x) + number(above) * kind(order + 1, x)

    kind: type[MathFunction] = _row(
        f"Bessel{letter}",
        f"bessel_{letter}",
        _special(scipy_name),
        f"mcfc_bessel_{letter.lower()}",
        partials,
        BesselFunction,
    )
    return kind


sqrt: type[MathFunction] = _row("Sqrt", "sqrt", np.sqrt, "sqrt", lambda x: (0.5 / sqrt(x),))
exp: type[MathFunction] = _row("Exp", "exp", np.exp, "exp", lambda x: (exp(x),))
ln: type[MathFunction] = _row("Ln", "ln", np.log, "log", lambda x: (1 / x,))
cos: type[MathFunction] = _row("Cos", "cos", np.cos, "cos", lambda x: (-sin(x),))
sin: type[MathFunction] = _row("Sin", "sin", np.sin, "sin", lambda x: (cos(x),))
tan: type[MathFunction] = _row("Tan", "tan", np.tan, "tan", lambda x: (1 + tan(x) ** 2,))
acos: type[MathFunction] = _row("Acos", "acos", np.arccos, "acos", lambda x: (-1 / sqrt((1 - x) * (1 + x)),))
asin: type[MathFunction] = _row("Asin", "asin", np.arcsin, "asin", lambda x: (1 / sqrt((1 - x) * (1 + x)),))
atan: type[MathFunction] = _row("Atan", "atan", np.arctan, "atan", lambda x: (1 / (1 + x**2),))
cosh: type[MathFunction] = _row("Cosh", "cosh", np.cosh, "cosh", lambda x: (sinh(x),))
sinh: type[MathFunction] = _row("Sinh", "sinh", np.sinh, "sinh", lambda x: (cosh(x),))
# 1 - tanh² cancels for large x, and derivatives of 1/cosh² give inf/inf. With sech all stay accurate and finite.
tanh: type[MathFunction] = _row("Tanh", "tanh", np.tanh, "tanh", lambda x: (sech(x) ** 2,))
sech: type[MathFunction] = _row("Sech", "sech", lambda x: 1 / np.cosh(x), "mcfc_sech", lambda x: (-sech(x) * tanh(x),))
erf: type[MathFunction] = _row("Erf", "erf", _special("erf"), "erf", lambda x: (2 / math.sqrt(math.pi) * exp(-(x**2)),))
atan2: type[MathFunction] = _row(
    "Atan2", "atan2", np.arctan2, "atan2", lambda y, x: (x / (x**2 + y**2), -y / (x**2 + y**2))
)
# These two are not in the language. They keep the digits of complex functions near 0 and near 1.
Log1p: type[MathFunction] = _row("Log1p", "log1p", np.log1p, "log1p", lambda x: (1 / (1 + x),))
Asinh: type[MathFunction] = _row("Asinh", "asinh", np.arcsinh, "asinh", lambda x: (1 / sqrt(1 + x**2),))
# These two are not holomorphic, so they have rules of their own in `differentiation`.
sign: type[MathFunction] = _row("Sign", "sign", np.sign, "mcfc_sign", lambda x: ())
Abs: type[MathFunction] = _row("Abs", "abs", np.abs, "fabs", lambda x: ())
# These two choose, as a conditional does, and are differentiated as one.
max_value: type[MathFunction] = _row("MaxValue", "max_value", np.maximum, "mcfc_max", lambda a, b: ())
min_value: type[MathFunction] = _row("MinValue", "min_value", np.minimum, "mcfc_min", lambda a, b: ())
bessel_J = _bessel("J", "jv", 0.5, -0.5)
bessel_Y = _bessel("Y", "yv", 0.5, -0.5)
bessel_I = _bessel("I", "iv", 0.5, 0.5)
bessel_K = _bessel("K", "kv", -0.5, -0.5)

max_value.__doc__ = "The larger of two real scalars."
min_value.__doc__ = "The smaller of two real scalars."
acos.__doc__ = "The inverse cosine of a scalar."
asin.__doc__ = "The inverse sine of a scalar."
atan.__doc__ = "The inverse tangent of a scalar."
atan2.__doc__ = "atan2(y, x) is the angle of the point (x, y), from −π to π."
bessel_I.__doc__ = "bessel_I(n, x) is the modified Bessel function of the first kind, of integer order n."
bessel_K.__doc__ = "bessel_K(n, x) is the modified Bessel function of the second kind, of integer order n."
bessel_J.__doc__ = "bessel_J(n, x) is the Bessel function of the first kind, of integer order n."
bessel_Y.__doc__ = "bessel_Y(n, x) is the Bessel function of the second kind, of integer order n."
cos.__doc__ = "The cosine of a scalar."
sin.__doc__ = "The sine of a scalar."
tan.__doc__ = "The tangent of a scalar."
cosh.__doc__ = "The hyperbolic cosine of a scalar."
sinh.__doc__ = "The hyperbolic sine of a scalar."
tanh.__doc__ = "The hyperbolic tangent of a scalar."
erf.__doc__ = "The error function of a real scalar."
exp.__doc__ = "The exponential of a scalar."
ln.__doc__ = "The natural logarithm of a scalar."
sqrt.__doc__ = "The square root of a scalar."
sign.__doc__ = "−1, 0 or 1, by the sign of a real scalar."


def absolute(expr: Expr) -> Expr:
    """Implement abs(), component by component."""
    return expr if isinstance(expr, Zero) else elem_op(Abs, expr)
