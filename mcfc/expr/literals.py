"""Literal constants."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from numbers import Complex, Integral, Real
from typing import Any, TypeAlias

import numpy as np

from mcfc import syntax
from mcfc.cells import Mesh
from mcfc.elements.classes import checked_shape
from mcfc.errors import FormError
from mcfc.expr.core import Expr, Free, Shape, Terminal, common_domain


class ConstantValue(Terminal):
    __slots__ = ()


class Zero(ConstantValue):
    """Zero. It remembers the cell and the arguments of what it replaced, so that 0*v*dx is still a linear form."""

    __slots__ = ()
    __hash__ = Expr.__hash__
    value = 0

    def __new__(cls, shape: Shape = (), free: Free = (), domain: Mesh | None = None, arguments: Any = ()) -> Zero:
        arguments = frozenset(arguments)
        return cls._node((), shape, free, data=(shape, free, domain, arguments), domain=domain, depends=arguments)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Real) and other == 0)

    def __bool__(self) -> bool:
        return False


def zero_like(sources: Iterable[Expr], shape: Shape = (), free: Free = ()) -> Zero:
    """Return the zero that an operation on `sources` simplifies to."""
    domain = None
    arguments = frozenset[Any]()
    for source in sources:
        domain = common_domain(domain, source.domain)
        arguments = arguments | source.depends
    return Zero(shape, free, domain, arguments)


class ScalarValue(ConstantValue):
    __slots__ = ()
    __hash__ = Expr.__hash__

    def __new__(cls, value: float) -> Any:
        return cls._node(data=(value,)) if value else ZERO

    @property
    def value(self) -> Any:
        return self.data[0]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Real) and other == self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __float__(self) -> float:
        return float(self.value)


class IntValue(ScalarValue):
    __slots__ = ()


class FloatValue(ScalarValue):
    __slots__ = ()


class ImaginaryUnit(ConstantValue):
    """A complex literal is a real one plus another times this."""

    __slots__ = ()

    def __new__(cls) -> ImaginaryUnit:
        return cls._node()


class Identity(ConstantValue):
    """The identity matrix."""

    __slots__ = ()

    def __new__(cls, dim: int) -> Identity:
        return cls._node((), checked_shape((dim, dim), "Identity"), data=(int(dim),))

    def entry(self, index: Shape) -> Expr:
        return ONE if index[0] == index[1] else ZERO


class PermutationSymbol(ConstantValue):
    """The Levi-Civita symbol, of rank `dim`."""

    __slots__ = ()

    def __new__(cls, dim: int) -> PermutationSymbol:
        (dim,) = checked_shape((dim,), "PermutationSymbol")
        return cls._node((), checked_shape((dim,) * min(dim, 8), "PermutationSymbol"), data=(dim,))

    def entry(self, index: Shape) -> Expr:
        return number(math.prod((b > a) - (b < a) for n, a in enumerate(index) for b in index[n + 1 :]))


def number(value: Any) -> Expr:
    """Return the literal for a real number."""
    if isinstance(value, int | Integral) and abs(int(value)) < 2**53:
        return IntValue(int(value))
    try:
        value = float(value)
    except OverflowError:
        value = math.inf
    if math.isnan(value):
        raise FormError("NaN cannot be a literal")
    return FloatValue(value)


def is_literal(expr: Expr) -> bool:
    return isinstance(expr, ScalarValue) or (isinstance(expr, Zero) and not expr.ufl_shape and not expr.free)


def value_of(expr: Any) -> Any:
    """Return the number of a scalar literal, and None for anything else."""
    return expr.value if is_literal(expr) else None


#: What `as_ufl` takes.
Operand: TypeAlias = "Expr | complex | Sequence[Operand] | np.ndarray"


def as_ufl(value: Any) -> Expr:
    """Return a number, a nested sequence or an expression as an expression."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, int | float | Real):
        return number(value)
    if isinstance(value, Complex):
        return number(value.real) + number(value.imag) * ImaginaryUnit()
    if isinstance(value, list | tuple):
        return syntax.as_tensor(value)
    if hasattr(value, "tolist"):
        return as_ufl(value.tolist())
    raise FormError(f"expected an expression or a number, not {type(value).__name__} {value!r}")


def zero(*shape: int | Sequence[int]) -> Zero:
    """Return the zero of a shape, given as a tuple or as its dimensions."""
    return Zero(checked_shape(shape[0] if len(shape) == 1 and isinstance(shape[0], tuple) else shape, "zero"))


ZERO = Zero()
ONE = number(1)
MINUS_ONE = number(-1)
