"""What the bodies share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mcfc.algorithms.traversal import fold
from mcfc.codegen.blocks import Block, Tables
from mcfc.codegen.frame import Frame
from mcfc.codegen.program import Symbol
from mcfc.codegen.tables import Points, cleaned
from mcfc.expr.core import Expr

#: From the index of a point to the assignments to make there.
AtPoint = Callable[[Any, list[Expr]], Iterable[tuple[Symbol, Expr]]]


def prepare_blocks(frame: Frame, blocks: list[Block]) -> set[Expr]:
    """Resolve the blocks' factors in place, compute their fixed parts, and return those that vary over the points."""
    prepared = frame.prepare(factor for block in blocks for factor in block.terms.values())
    for block in blocks:
        block.terms = {tables: prepared[factor] for tables, factor in block.terms.items()}
    return varying_among(frame.points, prepared.values())


def varying_among(points: Points, factors: Iterable[Expr]) -> set[Expr]:
    cache: dict[Expr, bool] = {}
    return {f for f in factors if fold(f, lambda node, *below: any(below) or points.varies(node), cache)}


def product_table(points: Points, tables: Tables, diagonal: bool, summed: bool) -> np.ndarray:
    """Return weight × one table for each argument, as (placements, placements, points or 1 if `summed`, entries)."""
    arrays = [points.by_sides(table, side) for table, side in tables]
    if diagonal:
        arrays = [arrays[0] * arrays[1]]

    def outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        product = a[..., :, None] * b[..., None, :]
        return product.reshape(*product.shape[:3], -1)

    if summed and arrays:
        rest = functools.reduce(outer, arrays[:-1], points.weights[None, None, :, None])
        product = np.swapaxes(rest, 2, 3) @ arrays[-1]
        return cleaned(product.reshape(*product.shape[:2], 1, -1) * 720) / 720
    if len(arrays) > 1:
        points.reserve(points.count * int(np.prod([array.shape[-1] for array in arrays])))
    product = functools.reduce(outer, arrays, points.weights[None, None, :, None])
    return product.sum(axis=2, keepdims=True) if summed else product


def by_factor(points: Points, block: Block, varying: set[Expr]) -> dict[Expr, np.ndarray]:
    """Return for each factor of a block its table. A fixed factor's is summed over the points: a reference tensor."""
    tables: dict[Expr, np.ndarray] = {}
    for key, factor in block.terms.items():
        table = product_table(points, key, block.diagonal, factor not in varying)
        tables[factor] = tables[factor] + table if factor in tables else table
    return tables
