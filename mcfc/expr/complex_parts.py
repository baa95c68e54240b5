"""The conjugate, and the real and the imaginary part. With real numbers they are the identity, or zero."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from mcfc.expr.conditionals import require_value
from mcfc.expr.core import Expr, Operator
from mcfc.expr.geometry import GeometricQuantity
from mcfc.expr.literals import ConstantValue, ImaginaryUnit, Operand, as_ufl, zero_like


def _is_plainly_real(expr: Expr) -> bool:
    if isinstance(expr, ConstantValue):
        return not isinstance(expr, ImaginaryUnit)
    return isinstance(expr, Real | Imag) or isinstance(getattr(expr, "terminal", expr), GeometricQuantity)


class ComplexOperator(Operator):
    """It acts on each component."""

    __slots__ = ()
    name: ClassVar[str]
    evaluate: ClassVar[Callable[..., Any]]
    vanishes_for_reals: ClassVar[bool] = False

    def __new__(cls, given: Operand) -> Any:
        operand = require_value(cls.name, as_ufl(given))
        if _is_plainly_real(operand):
            return zero_like((operand,), operand.ufl_shape, operand.free) if cls.vanishes_for_reals else operand
        if cls is Conj and isinstance(operand, Conj):
            return operand.ufl_operands[0]
        return cls._node((operand,), operand.ufl_shape, operand.free)


class Conj(ComplexOperator):
    __slots__ = ()
    name = "conj"
    evaluate = staticmethod(np.conj)


class Real(ComplexOperator):
    __slots__ = ()
    name = "real"
    evaluate = staticmethod(np.real)


class Imag(ComplexOperator):
    __slots__ = ()
    name = "imag"
    evaluate = staticmethod(np.imag)
    vanishes_for_reals = True


class ImagTimesI(ComplexOperator):
    """z − Re z. Written with the imaginary unit, it would be refused in a real form, where it is 0."""

    __slots__ = ()
    name = "imag_times_i"
    evaluate = staticmethod(lambda z: z - np.real(z))
    vanishes_for_reals = True


def conj(a: Operand) -> Expr:
    """The complex conjugate. In a real type it changes nothing."""
    return Conj(a)


def real(a: Operand) -> Expr:
    """The real part."""
    return Real(a)


def imag(a: Operand) -> Expr:
    """The imaginary part."""
    return Imag(a)
