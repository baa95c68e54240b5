"""Complex scalar expressions as pairs of real ones. Functions take their principal branch.

No formula squares a part, or forms another intermediate that could leave the range of the type while the result is
within it. Their choices serve values only, so derivatives are taken before an expression is split.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from mcfc.algorithms.traversal import fold
from mcfc.errors import FormError, UnsupportedError
from mcfc.expr import functions as f
from mcfc.expr.arithmetic import Division, Power, Product, Sum, quotient
from mcfc.expr.complex_parts import Conj, Imag, ImagTimesI, Real
from mcfc.expr.conditionals import And, Comparison, Condition, Conditional, Or, eq, ge, gt, lt, ne
from mcfc.expr.core import Expr
from mcfc.expr.geometry import GeometricQuantity
from mcfc.expr.literals import MINUS_ONE, ONE, ZERO, ImaginaryUnit, Zero, value_of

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


def _product(a: Pair, b: Pair) -> Pair:
    return Pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


class _Scaled(NamedTuple):
    """z = size × unit, where the larger part of `unit` is ±1. For z = 0 the unit is 1."""

    size: Expr
    unit: Pair

    @property
    def square(self) -> Expr:
        """|unit|², between 1 and 2."""
        return self.unit.real * self.unit.real + self.unit.imag * self.unit.imag


def _scaled(z: Pair) -> _Scaled:
    size = f.max_value(f.Abs(z.real), f.Abs(z.imag))
    return _Scaled(size, _choice(eq(size, 0), Pair(ONE), _over(z, size)))


def _over(z: Pair, divisor: Expr) -> Pair:
    return Pair(*(ZERO if isinstance(part, Zero) else quotient(part, divisor) for part in z))


def _quotient(a: Pair, b: Pair) -> Pair:
    if b.is_real:
        return _over(a, b.real)
    scaled = _scaled(b)
    return _over(_product(a, _over(_conjugate(scaled.unit), scaled.square)), scaled.size)


def _conjugate(z: Pair) -> Pair:
    return Pair(z.real, -z.imag)


def _with_sign_of(size: Expr, part: Expr) -> Expr:
    return Conditional(lt(part, 0), -size, size)


def _angle(z: Pair) -> Expr:
    """Adding 0 would be dropped, so a negative zero is put on the upper side of the cut by a choice."""
    return f.atan2(Conditional(eq(z.imag, 0), ZERO, z.imag), z.real)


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
    if z.is_real:
        return f.Abs(z.real)
    scaled = _scaled(z)
    return scaled.size * f.sqrt(scaled.square)


def _sign(z: Pair) -> Pair:
    scaled = _scaled(z)
    return _choice(eq(scaled.size, 0), Pair(ZERO), _over(scaled.unit, f.sqrt(scaled.square)))


def _sqrt(z: Pair) -> Pair:
    """The larger part comes from a sum that does not cancel, and the other from 2 × real × imag = Im z."""
    a, b = z
    if z.is_real:
        return Pair(f.sqrt(a)) if _is_never_negative(a) else _choice(ge(a, 0), Pair(f.sqrt(a)), Pair(ZERO, f.sqrt(-a)))
    scaled = _scaled(z)
    larger = f.sqrt(scaled.size) * f.sqrt((f.sqrt(scaled.square) + f.Abs(scaled.unit.real)) / 2)
    smaller = b / (2 * larger)
    root = _choice(ge(a, 0), Pair(larger, smaller), Pair(f.Abs(smaller), _with_sign_of(larger, b)))
    return _choice(eq(scaled.size, 0), Pair(ZERO), root)


def _exp(z: Pair) -> Pair:
    """In two factors, the size overflows only if the result does."""
    half = f.exp(z.real / 2)
    return Pair(half * f.cos(z.imag) * half, half * f.sin(z.imag) * half)


def _ln_of_modulus(z: Pair) -> Expr:
    """Near the unit circle, |z|² − 1 is formed without the rounding of |z|."""
    if z.is_real:
        return f.ln(f.Abs(z.real))
    scaled = _scaled(z)
    larger = scaled.size
    smaller = f.min_value(f.Abs(z.real), f.Abs(z.imag))
    near = f.Log1p((larger - 1) * (larger + 1) + smaller * smaller) / 2
    return Conditional(And(gt(larger, 0.5), lt(larger, 2)), near, f.ln(larger) + f.ln(scaled.square) / 2)


def _ln(z: Pair) -> Pair:
    if z.is_real and _is_never_negative(z.real):
        return Pair(f.ln(z.real))
    return Pair(_ln_of_modulus(z), _angle(z))


def _whole_power(z: Pair, exponent: int) -> Pair:
    if exponent < 0:
        return _whole_power(_quotient(Pair(ONE), z), -exponent)
    if exponent < 2:
        return z if exponent else Pair(ONE)
    half = _whole_power(z, exponent // 2)
    square = Pair((half.real - half.imag) * (half.real + half.imag), 2 * (half.real * half.imag))
    return _product(square, z) if exponent % 2 else square


def _power(z: Pair, w: Pair) -> Pair:
    exponent = value_of(w.real) if w.is_real else None
    is_whole = exponent is not None and float(exponent).is_integer()
    if z.is_real and w.is_real and (is_whole or _is_never_negative(z.real)):
        return Pair(Power(z.real, w.real))
    if exponent is not None and is_whole and abs(exponent) <= _LARGEST_EXPANDED_POWER:
        return _whole_power(z, int(exponent))
    return _choice(eq(_modulus(z), 0), Pair(Power(_modulus(z), w.real)), _exp(_product(w, _ln(z))))


def _times_sinh(x: Expr, factor: Expr) -> Expr:
    """By half angles, the product overflows only if the result does."""
    return f.sinh(x / 2) * (2 * factor) * f.cosh(x / 2)


def _times_cosh(x: Expr, factor: Expr) -> Expr:
    return f.sinh(x / 2) * (2 * factor) * f.sinh(x / 2) + factor


def _sinh(z: Pair) -> Pair:
    return Pair(_times_sinh(z.real, f.cos(z.imag)), _times_cosh(z.real, f.sin(z.imag)))


def _cosh(z: Pair) -> Pair:
    return Pair(_times_cosh(z.real, f.cos(z.imag)), _times_sinh(z.real, f.sin(z.imag)))


def _scaled_cosh(z: Pair) -> Pair:
    """Return cosh z over the cosh of its real part, which cannot overflow."""
    return Pair(f.cos(z.imag), f.tanh(z.real) * f.sin(z.imag))


def _tanh(z: Pair) -> Pair:
    below = _scaled_cosh(z)
    above = Pair(f.tanh(z.real), f.sin(z.imag) * f.cos(z.imag) * f.sech(z.real) * f.sech(z.real))
    return _over(above, below.real * below.real + below.imag * below.imag)


def _roots_at_both_ends(z: Pair) -> tuple[Pair, Pair]:
    """Return √(1 − z) and √(1 + z), for Kahan's formulae. A real z is reached from above, and so 1 − z from below."""
    return _conjugate(_sqrt(Pair(1 - z.real, z.imag))), _sqrt(Pair(1 + z.real, z.imag))


def _asin(z: Pair) -> Pair:
    minus, plus = _roots_at_both_ends(z)
    return Pair(f.atan2(z.real, _product(minus, plus).real), f.Asinh(_product(_conjugate(minus), plus).imag))


def _acos(z: Pair) -> Pair:
    minus, plus = _roots_at_both_ends(z)
    return Pair(2 * f.atan2(minus.real, plus.real), f.Asinh(_product(_conjugate(plus), minus).imag))


def _atan(z: Pair) -> Pair:
    """For b ≥ 0, the imaginary part is ln(|z + i| / |z − i|) / 2, where |z + i|² = |z − i|² + 4b."""
    a = z.real
    b = f.Abs(z.imag)
    unit = f.max_value(ONE, f.max_value(f.Abs(a), b))
    real = _angle(Pair((1 - b) / unit * ((1 + b) / unit) - a / unit * (a / unit), 2 * (a / unit) / unit)) / 2
    gap = _modulus(Pair(a, 1 - b))
    near_pole = (_ln_of_modulus(Pair(a, 1 + b)) - f.ln(gap)) / 2
    imag = Conditional(lt(gap, 0.5), near_pole, f.Log1p(4 * (b / gap) / gap) / 4)
    return Pair(_with_sign_of(f.Abs(real), a), _with_sign_of(imag, z.imag))


#: The operations whose result may be complex for real operands.
_ALWAYS: dict[type, Callable[..., Pair]] = {
    Sum: _sum,
    Product: _product,
    Division: _quotient,
    Power: _power,
    Conj: _conjugate,
    ImagTimesI: lambda z: Pair(ZERO, z.imag),
    Real: lambda z: Pair(z.real),
    Imag: lambda z: Pair(z.imag),
    Conditional: lambda condition, a, b: _choice(condition.real, a, b),
    f.sqrt: _sqrt,
    f.ln: _ln,
    f.asin: _asin,
    f.acos: _acos,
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
    f.sign: _sign,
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
