"""The terms of the product of a bilinear form with a vector, and the factors that an operator can store for it."""

from __future__ import annotations

from collections.abc import Mapping

from mcfc.codegen.spec.arguments import Part, Source, SourceKind
from mcfc.codegen.terms.factorisation import Terms, without_sign
from mcfc.codegen.terms.leaves import Interpolant, Stashed, Summand
from mcfc.codegen.terms.points import Points
from mcfc.expr.arithmetic import Product, Sum
from mcfc.expr.core import Expr
from mcfc.expr.literals import ZERO

_Row = tuple[Part, frozenset[tuple[Interpolant, Expr]]]


def _merged_along(terms: Terms, axis: int) -> Terms:
    #: For each leaf of this argument, its factor with each leaf of the other.
    rows: dict[Interpolant, dict[Interpolant, Expr]] = {}
    for key, factor in terms.items():
        rows.setdefault(key[axis], {})[key[1 - axis]] = factor
    groups: dict[_Row, dict[Interpolant, int]] = {}
    for leaf, row in rows.items():
        same = leaf.part, frozenset(row.items())
        opposite = leaf.part, frozenset((other, -factor) for other, factor in row.items())
        if opposite in groups:
            groups[opposite][leaf] = -1
        else:
            groups.setdefault(same, {})[leaf] = 1
    merged: Terms = {}
    for signs in groups.values():
        first = next(iter(signs))
        total = first
        if len(signs) > 1:
            summands = tuple(Summand(sign, x.table.component, x.table.derivatives) for x, sign in signs.items())
            total = Interpolant(first.source, first.part, first.table._replace(summands=summands))
        for other, factor in rows[first].items():
            merged[(total, other) if axis == 0 else (other, total)] = factor
    return merged


def with_merged_tables(terms: Terms) -> Terms:
    """Add up each argument's tables that always meet the same factors, as the two halves of a curl do."""
    return _merged_along(_merged_along(terms, 0), 1)


def stash_of(points: Points, terms: Terms) -> dict[Expr, Stashed]:
    """Give each distinct factor a place among the stored ones."""
    factors = list(dict.fromkeys(without_sign(factor).magnitude for factor in terms.values()))
    varying = points.varying_among(factors)
    places = {}
    for varies in (False, True):
        alike = [factor for factor in factors if (factor in varying) == varies]
        places.update({factor: Stashed(n, varies) for n, factor in enumerate(alike)})
    return places


def applied(terms: Terms, stash: Mapping[Expr, Stashed], operand: int) -> Terms:
    """Return the linear terms of the product with bilinear ones. Factors that are in the stash are read from there."""
    result: Terms = {}
    for key, signed in terms.items():
        sign, factor = without_sign(signed)
        kept = (key[1 - operand],)
        value = Interpolant(Source(SourceKind.OPERAND, operand), key[operand].part, key[operand].table)
        result[kept] = Sum(result.get(kept, ZERO), sign * Product(stash.get(factor, factor), value))
    return result
