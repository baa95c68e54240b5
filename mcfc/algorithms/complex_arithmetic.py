"""Complex scalar expressions as pairs of real ones. Functions take their principal branch."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mcfc.algorithms.traversal import fold
from mcfc.errors import FormError, UnsupportedError
from mcfc.expr import functions as f
from mcfc.expr.arithmetic import Division, Power, Product, Sum, quotient
from mcfc.expr.complex_parts import Conj, Imag, Real
from mcfc.expr.conditionals import And, Comparison, Condition, Conditional, Or, eq, ge, lt, ne
from mcfc.expr.core import Expr
from mcfc.expr.geometry import GeometricQuantity
from mcfc.expr.literals import MINUS_ONE, ONE, ZERO, ImaginaryUnit, Zero, number, value_of

#: Whole powers up to this are products.
_LARGEST_EXPANDED_POWER = 64


class Pair(NamedTuple):
    real: Expr
    imag: Expr = ZERO

    @property
    def is_real(self) -> bool:
        return isinstance(self.imag, Zero)


_I = Pair(ZERO, ONE)
_MINUS_I = Pair(ZERO, MINUS_ONE)


def _sum(a: Pair, b: Pair) -> Pair:
    return Pair(a.real + b.real, a.imag + b.imag)


def _difference(a: Pair, b: Pair) -> Pair:
    return Pair(a.real - b.real, a.imag - b.imag)


def _product(a: Pair, b: Pair) -> Pair:
    return Pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _square_of_modulus(z: Pair) -> Expr:
    return z.real * z.real + z.imag * z.imag


def _quotient(a: Pair, b: Pair) -> Pair:
    if b.is_real:
        return Pair(quotient(a.real, b.real), ZERO if a.is_real else quotient(a.imag, b.real))
    square = _square_of_modulus(b)
    return _product(a, Pair(b.real / square, -b.imag / square))


def _choice(condition: Expr, a: Pair, b: Pair) -> Pair:
    return Pair(Conditional(condition, a.real, b.real), Conditional(condition, a.imag, b.imag))


def _is_never_negative(scalar: Expr) -> bool:
    def rule(node: Expr, *below: bool) -> bool:
        if isinstance(node, Sum | Division):
            return all(below)
        if isinstance(node, Product):
            return all(below) or node.ufl_operands[0] is node.ufl_operands[1]
        if isinstance(node, Power):
            return below[0] or (value_of(node.ufl_operands[1]) or 1) % 2 == 0
        if isinstance(node, f.Abs | f.sqrt | f.exp | f.cosh):
            return True
        terminal = getattr(node, "terminal", None)
        is_size = isinstance(terminal, GeometricQuantity) and not terminal.ufl_shape
        return is_size or (value_of(node) or -1) > 0

    return fold(scalar, rule)


def _modulus(z: Pair) -> Expr:
    return f.Abs(z.real) if z.is_real else f.sqrt(_square_of_modulus(z))


def _sqrt(z: Pair) -> Pair:
    """The larger part comes from a sum that does not cancel, and the other from 2 × real × imag = Im z."""
    a, b = z
    if z.is_real:
        return Pair(f.sqrt(a)) if _is_never_negative(a) else _choice(ge(a, 0), Pair(f.sqrt(a)), Pair(ZERO, f.sqrt(-a)))
    modulus = _modulus(z)
    real = f.sqrt((modulus + a) / 2)
    imag = Conditional(lt(b, 0), MINUS_ONE, ONE) * f.sqrt((modulus - a) / 2)
    root = _choice(ge(a, 0), Pair(real, b / (2 * real)), Pair(b / (2 * imag), imag))
    return _choice(eq(modulus, 0), Pair(ZERO), root)


def _exp(z: Pair) -> Pair:
    size = f.exp(z.real)
    return Pair(size * f.cos(z.imag), size * f.sin(z.imag))


def _ln(z: Pair) -> Pair:
    if z.is_real and _is_never_negative(z.real):
        return Pair(f.ln(z.real))
    # Adding 0 would be dropped, so a negative zero is put on the upper side of the cut by a choice.
    angle = f.atan2(Conditional(eq(z.imag, 0), ZERO, z.imag), z.real)
    return Pair(f.ln(_modulus(z)), angle)


def _whole_power(z: Pair, exponent: int) -> Pair:
    if exponent < 0:
        return _quotient(Pair(ONE), _whole_power(z, -exponent))
    if exponent < 2:
        return z if exponent else Pair(ONE)
    half = _whole_power(z, exponent // 2)
    square = Pair(half.real * half.real - half.imag * half.imag, 2 * (half.real * half.imag))
    return _product(square, z) if exponent % 2 else square


def _power(z: Pair, w: Pair) -> Pair:
    exponent = value_of(w.real) if w.is_real else None
    is_whole = exponent is not None and float(exponent).is_integer()
    if z.is_real and w.is_real and (is_whole or _is_never_negative(z.real)):
        return Pair(Power(z.real, w.real))
    if exponent is not None and is_whole and abs(exponent) <= _LARGEST_EXPANDED_POWER:
        return _whole_power(z, int(exponent))
    return _choice(eq(_modulus(z), 0), Pair(Power(_modulus(z), w.real)), _exp(_product(w, _ln(z))))


def _sinh(z: Pair) -> Pair:
    return Pair(f.sinh(z.real) * f.cos(z.imag), f.cosh(z.real) * f.sin(z.imag))


def _cosh(z: Pair) -> Pair:
    return Pair(f.cosh(z.real) * f.cos(z.imag), f.sinh(z.real) * f.sin(z.imag))


def _scaled_cosh(z: Pair) -> Pair:
    """Return cosh z over the cosh of its real part, which cannot overflow."""
    return Pair(f.cos(z.imag), f.tanh(z.real) * f.sin(z.imag))


def _tanh(z: Pair) -> Pair:
    return _quotient(Pair(f.tanh(z.real) * f.cos(z.imag), f.sin(z.imag)), _scaled_cosh(z))


def _asin(z: Pair) -> Pair:
    root = _sqrt(_difference(Pair(ONE), _product(z, z)))
    return _product(_MINUS_I, _ln(_sum(_product(_I, z), root)))


def _atan(z: Pair) -> Pair:
    turned = _product(_I, z)
    return _product(
        Pair(ZERO, number(0.5)), _difference(_ln(_difference(Pair(ONE), turned)), _ln(_sum(Pair(ONE), turned)))
    )


#: The operations whose result may be complex for real operands.
_ALWAYS: dict[type, Callable[..., Pair]] = {
    Sum: _sum,
    Product: _product,
    Division: _quotient,
    Power: _power,
    Conj: lambda z: Pair(z.real, -z.imag),
    Real: lambda z: Pair(z.real),
    Imag: lambda z: Pair(z.imag),
    Conditional: lambda condition, a, b: _choice(condition.real, a, b),
    f.sqrt: _sqrt,
    f.ln: _ln,
}
_OF_COMPLEX: dict[type, Callable[..., Pair]] = {
    f.Abs: lambda z: Pair(_modulus(z)),
    f.exp: _exp,
    f.sinh: _sinh,
    f.cosh: _cosh,
    f.tanh: _tanh,
    f.sech: lambda z: _quotient(Pair(f.sech(z.real)), _scaled_cosh(z)),
    f.sin: lambda z: _product(_MINUS_I, _sinh(_product(_I, z))),
    f.cos: lambda z: _cosh(_product(_I, z)),
    f.tan: lambda z: _product(_MINUS_I, _tanh(_product(_I, z))),
    f.asin: _asin,
    f.acos: lambda z: _difference(Pair(number(math.pi / 2)), _asin(z)),
    f.atan: _atan,
    eq: lambda a, b: Pair(And(eq(a.real, b.real), eq(a.imag, b.imag))),
    ne: lambda a, b: Pair(Or(ne(a.real, b.real), ne(a.imag, b.imag))),
}


def split_scalar(scalar: Expr, leaf: Callable[[Any], Pair]) -> Pair:
    """Return the parts of a lowered expression without variables. `leaf` gives those of its terminals."""

    def rule(node: Any, *operands: Pair) -> Pair:
        if not operands:
            return _I if isinstance(node, ImaginaryUnit) else leaf(node)
        if type(node) in _ALWAYS:
            result = _ALWAYS[type(node)](*operands)
        elif all(operand.is_real for operand in operands):
            result = Pair(node.reconstruct(*(operand.real for operand in operands)))
        elif type(node) in _OF_COMPLEX:
            result = _OF_COMPLEX[type(node)](*operands)
        elif isinstance(node, Comparison | f.max_value | f.min_value):
            raise FormError(f"complex numbers have no order, as in {str(node)[:80]}; compare real(...) or abs(...)")
        else:
            raise UnsupportedError(
                f"{node.name} takes real operands only, and all coefficients are complex; use real()"
            )
        if isinstance(result.real, Condition):
            return result
        return Pair(*(ZERO if isinstance(part, Zero) else part for part in result))

    return fold(scalar, rule)


def check_sesquilinear(scalar: Expr) -> None:
    """Raise unless a multilinear expression has its test function conjugated in every term, and no other argument."""

    def uses(node: Expr, *below: frozenset[tuple[int, bool]]) -> frozenset[tuple[int, bool]]:
        """Return the numbers of the arguments, each with whether it is conjugated."""
        if not node.depends or isinstance(node, Zero):
            return frozenset()
        if isinstance(node, Real | Imag):
            raise FormError(f"the form is not sesquilinear: an argument is inside {node.name}")
        if isinstance(node, Conj):
            return frozenset((number, not is_conjugated) for number, is_conjugated in below[0])
        return frozenset().union(*below) if below else frozenset((a.number(), False) for a in node.depends)

    found = fold(scalar, uses, children=lambda node: node.ufl_operands if node.depends else ())
    first = min((number for number, _ in found), default=0)
    for position, is_conjugated in sorted(found):
        if position == first and not is_conjugated:
            raise FormError(
                "the form is not sesquilinear: with complex numbers the test function must be conjugated in every "
                "term; write inner(f, v) or f * conj(v)"
            )
        if position != first and is_conjugated:
            raise FormError(
                "the form is not sesquilinear: the trial function is conjugated; inner conjugates its second operand"
            )
