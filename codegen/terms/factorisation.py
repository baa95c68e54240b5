"""Argument factorisation: an integrand as Σ (test leaf) × (trial leaf) × (factor free of arguments)."""

from __future__ import annotations

import random
from fractions import Fraction
from typing import Any, NamedTuple

from mcfc.algorithms.traversal import fold
from mcfc.expr.arithmetic import Division, Power, Product, Sum, negated, quotient
from mcfc.expr.conditionals import Conditional
from mcfc.expr.core import Expr
from mcfc.expr.literals import ONE, ZERO, ScalarValue, Zero, value_of

#: From one leaf for each argument, in their order, to the factor.
Terms = dict[tuple[Any, ...], Expr]

_PRIME = 2**89 - 1


def _position(leaf: Expr) -> Any:
    (argument,) = leaf.depends
    return argument if isinstance(argument, int) else argument.number()


def _factorise(node: Expr, *parts: Terms) -> Terms:
    if isinstance(node, Zero):
        return {}
    if not parts:
        return {(node,): ONE} if node.depends else {(): node}
    if isinstance(node, Sum):
        return parts[0] | {key: Sum(parts[0].get(key, ZERO), factor) for key, factor in parts[1].items()}
    if isinstance(node, Product):
        return {
            tuple(sorted(left + right, key=_position)): Product(a, b)
            for left, a in parts[0].items()
            for right, b in parts[1].items()
        }
    if isinstance(node, Division):
        return {key: quotient(factor, node.ufl_operands[1]) for key, factor in parts[0].items()}
    assert isinstance(node, Conditional), "preprocessing has checked linearity"
    return {
        key: Conditional(node.ufl_operands[0], parts[1].get(key, ZERO), parts[2].get(key, ZERO))
        for key in parts[1] | parts[2]
    }


def factorise(scalar: Expr) -> Terms:
    terms = fold(scalar, _factorise, children=lambda node: node.ufl_operands if node.depends else ())
    return {key: factor for key, factor in terms.items() if not isinstance(factor, Zero)}


class Merger:
    """Finds factors that are equal, opposite or zero as rational functions, however they were written.

    It evaluates them exactly, at a random point of the integers modulo a prime of 89 bits. Other functions count as
    unknowns. The chance of a false match is about the degree over the prime.
    """

    def __init__(self) -> None:
        self._random = random.Random(0)
        self._unknowns: dict[Any, int] = {}
        self._values: dict[Expr, int] = {}
        self._first: dict[int, Expr] = {1: ONE}

    def _unknown(self, key: Any) -> int:
        if key not in self._unknowns:
            self._unknowns[key] = self._random.randrange(2, _PRIME)
        return self._unknowns[key]

    def _value(self, node: Expr, *values: int) -> int:
        if isinstance(node, Sum):
            return (values[0] + values[1]) % _PRIME
        if isinstance(node, Product):
            return values[0] * values[1] % _PRIME
        if isinstance(node, ScalarValue | Zero) and abs(node.value) < float("inf"):
            exact = Fraction(node.value)
            return exact.numerator * pow(exact.denominator, -1, _PRIME) % _PRIME
        if isinstance(node, Division) and values[1]:
            return values[0] * pow(values[1], -1, _PRIME) % _PRIME
        if isinstance(node, Power) and values[0] and isinstance(value_of(node.ufl_operands[1]), int):
            return pow(values[0], value_of(node.ufl_operands[1]), _PRIME)
        if isinstance(node, Conditional):
            return (values[0] * values[1] + (1 - values[0]) * values[2]) % _PRIME
        return self._unknown((type(node), values) if values else node)

    def __call__(self, terms: Terms) -> Terms:
        """Return the terms without the zeros, and with one expression for each value."""
        merged = {}
        for key, factor in terms.items():
            value = fold(factor, self._value, self._values)
            if value not in self._first and _PRIME - value in self._first:
                merged[key] = negated(self._first[_PRIME - value])
            elif value:
                merged[key] = self._first.setdefault(value, factor)
        return merged


class Signed(NamedTuple):
    sign: int
    magnitude: Expr


def without_sign(factor: Expr) -> Signed:
    if isinstance(factor, Product) and factor.ufl_operands[0] == -1:
        return Signed(-1, factor.ufl_operands[1])
    return Signed(1, factor)
