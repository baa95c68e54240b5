"""The body for small elements: no loops, and tables as literals, so that their zeros and ones cost nothing."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcfc.algorithms.traversal import walk
from mcfc.codegen.blocks import Block, Result, dense_strides
from mcfc.codegen.bodies.common import by_factor, prepare_blocks, varying_among
from mcfc.codegen.frame import Frame, weighted
from mcfc.codegen.tables import Interpolant, Points, Stashed, Table
from mcfc.elements.classes import components
from mcfc.expr.arithmetic import Product, Sum, total
from mcfc.expr.core import Expr
from mcfc.expr.literals import ZERO, number


def size(points: Points, blocks: list[Block]) -> float:
    """Estimate the operations in the unrolled code."""
    if len(points.placements) > 1 or points.count > 100 or any(math.prod(b.shape) > 1000 for b in blocks):
        return math.inf
    factors = [factor for block in blocks for factor in block.terms.values()]
    nodes = list(walk(factors))
    varying = varying_among(points, nodes)
    count = sum(
        np.count_nonzero(points.values(node.table)) if isinstance(node, Interpolant) else points.count / 2
        for node in nodes
        if node in varying
    )
    for block in blocks:
        entries = sum(np.count_nonzero(table) for table in by_factor(points, block, varying).values())
        count += entries / 2 if block.symmetric else entries
    return float(count)


def _two_stages(points: Points, block: Block, at: list[dict[Expr, Expr]], i: int, j: int) -> Expr:
    """Return Σ test × (Σ factor × trial). The inner sums are shared by all rows."""
    result: Expr = ZERO
    for q, values in enumerate(at):
        inner: dict[Table, Expr] = {}
        for ((test, _), (trial, _)), factor in block.terms.items():
            weight = number(points.weights[q] * points.values(trial)[0, q, j])
            inner[test] = Sum(inner.get(test, ZERO), Product(weight, values[factor]))
        for test, value in inner.items():
            result = Sum(result, Product(number(points.values(test)[0, q, i]), value))
    return result


def compute(frame: Frame, blocks: list[Block]) -> list[Result]:
    builder, points = frame.builder, frame.points
    symmetric = [block.symmetric for block in blocks]
    varying = prepare_blocks(frame, blocks)
    factors = list(dict.fromkeys(factor for block in blocks for factor in block.terms.values()))

    def value(leaf: Any, q: int) -> Expr:
        if isinstance(leaf, Stashed):
            return frame.stash()[leaf.data[0] + q * leaf.data[1]]
        return weighted(points.values(leaf.table)[0, q], lambda i: frame.loaded(leaf.source, leaf.part, i))

    leaves = frame.varying_leaves(factors)
    at = [
        dict(zip(factors, frame.replace(factors, {leaf: value(leaf, q) for leaf in leaves}), strict=True))
        for q in range(points.count)
    ]
    array = builder.array("A", sum(math.prod(block.shape) for block in blocks))
    results, stores, start = [], [], 0
    for block, mirrored in zip(blocks, symmetric, strict=True):
        strides, tables = dense_strides(block.shape), by_factor(points, block, varying)
        staged = len(block.shape) == 2 and not varying.isdisjoint(tables)
        for flat, index in enumerate(components(block.shape)):
            if mirrored and index[0] > index[1]:
                continue
            entry = (
                _two_stages(points, block, at, *index)
                if staged
                else total(
                    Product(number(table[0, 0, q, flat]), at[q][factor])
                    for q in range(points.count)
                    for factor, table in tables.items()
                    if q < table.shape[2] and table[0, 0, q, flat]
                )
            )
            stores.append((array[start + flat], entry))
            if mirrored and index[0] < index[1]:
                stores.append((array[start + index[1] * strides[0] + index[0]], entry))
        results.append(Result(block, array, start, strides))
        start += math.prod(block.shape)
    builder.assign(stores)
    return results
