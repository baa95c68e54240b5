"""Operators that keep data between products: their factors at each point, or their element matrices."""

from __future__ import annotations

import math

from mcfc.codegen.blocks import Block, Result, Use, dense_strides
from mcfc.codegen.bodies.common import varying_among
from mcfc.codegen.factorisation import Terms, without_sign
from mcfc.codegen.frame import Frame
from mcfc.codegen.tables import Interpolant, Part, Points, Source, Stashed
from mcfc.expr.arithmetic import Product, Sum
from mcfc.expr.core import Expr
from mcfc.expr.literals import ZERO


def stash_layout(points: Points, terms: Terms) -> tuple[dict[Expr, Stashed], int]:
    """Place each distinct factor: the fixed ones first, then the others point by point. Also return the size."""
    factors = list(dict.fromkeys(without_sign(factor)[1] for factor in terms.values()))
    varying = varying_among(points, factors)
    ordered = sorted(factors, key=lambda factor: factor in varying)
    places = {factor: Stashed(n, len(varying) if factor in varying else 0) for n, factor in enumerate(ordered)}
    return places, len(factors) + len(varying) * (points.count - 1)


def applied_terms(terms: Terms, places: dict[Expr, Stashed], operand: int) -> Terms:
    """Return the linear terms of the product with bilinear ones. Factors that have a place are read from there."""
    result: Terms = {}
    for key, signed in terms.items():
        (sign, factor), kept = without_sign(signed), (key[1 - operand],)
        value = Interpolant(Source("operand", operand), key[operand].part, key[operand].table)
        result[kept] = Sum(result.get(kept, ZERO), sign * Product(places.get(factor, factor), value))
    return result


def stashed_matrices(frame: Frame, blocks: list[Block], written: bool) -> list[Result]:
    sizes = [math.prod(block.shape) for block in blocks]
    frame.stash_size = sum(sizes)
    return [
        Result(block, frame.stash(written), sum(sizes[:n]), dense_strides(block.shape))
        for n, block in enumerate(blocks)
    ]


def store_matrices(frame: Frame, blocks: list[Block], results: list[Result]) -> None:
    """Store in the order of the blocks, which `apply_matrices` knows too. A body may return them in any."""
    builder, plain, computed = frame.builder, Use(()), {result.block: result for result in results}
    for stashed in stashed_matrices(frame, blocks, True):
        result = computed[stashed.block]
        with builder.nest("entry", list(result.block.shape[::-1])) as (j, i):
            builder.assign([(stashed.entry(plain, i, j), result.entry(plain, i, j))])  # type: ignore[list-item]


def apply_matrices(frame: Frame, blocks: list[Block], operand: int) -> list[Result]:
    builder, source = frame.builder, Source("operand", operand)
    rows: dict[Part, list[tuple[Result, Use]]] = {}
    for stashed in stashed_matrices(frame, blocks, False):
        for use in stashed.block.uses:
            rows.setdefault(use.parts[1 - operand], []).append((stashed, use))
    sizes = [[field.basis.size for field in frame.layout(Source("argument", n)).fields] for n in range(2)]
    columns = dict.fromkeys(use.parts[operand] for block in blocks for use in block.uses)
    vectors = {part: frame.gather(source, [part], sizes[operand][part.field]) for part in columns}
    results = []
    for part, members in rows.items():
        array = builder.array("y", sizes[1 - operand][part.field])
        with builder.loop("i", array.size, parallel=True) as i:
            row = builder.let("sum", ZERO)
            for stashed, use in members:
                x = vectors[use.parts[operand]]
                with builder.loop("j", x.size, unroll=x.size <= 20) as j:
                    builder.add(row, Product(stashed.entry(use, *((i, j) if operand else (j, i))), x[j]))
            builder.assign([(array[i], row)])
        results.append(Result(Block({}, uses=[Use((part,))]), array, 0, (1,)))
    return results
