"""A contraction that goes `by_lines`, as straight-line code for one line."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mcfc.codegen.stages.ir import Axis, Contract, Load, weighted_sum
from mcfc.expr.arithmetic import Sum
from mcfc.expr.core import Expr
from mcfc.expr.literals import ZERO

#: Entries that differ by less than this part of the largest are equal.
_ROUNDING = 1e-13


def times_vector(matrix: np.ndarray, x: Sequence[Expr]) -> list[Expr]:
    """Return matrix × x. If reflection keeps or negates the matrix, even and odd parts halve the products."""
    rows, columns = matrix.shape
    tolerance = _ROUNDING * abs(matrix).max()
    parity = next((sign for sign in (1, -1) if abs(matrix[::-1, ::-1] - sign * matrix).max() <= tolerance), 0)
    if not parity or min(rows, columns) < 3:
        return [weighted_sum(row, x.__getitem__) for row in matrix]
    half = columns // 2
    even = [x[j] + x[-1 - j] for j in range(half)] + list(x[half : columns - half])
    odd = [x[j] - x[-1 - j] for j in range(half)]

    def part(weights: np.ndarray, values: list[Expr]) -> Expr:
        return weighted_sum(np.where(abs(weights) > tolerance, weights, 0)[: len(values)], values.__getitem__)

    y: list[Expr] = [ZERO] * rows
    for i, row in enumerate(matrix[: rows - rows // 2]):
        from_even = part((row + row[::-1]) / 2, even)
        from_odd = part((row - row[::-1]) / 2, odd)
        y[-1 - i] = parity * (from_even - from_odd)
        y[i] = from_even + from_odd
    return y


def line_axes(stage: Contract) -> tuple[Axis, ...]:
    """Return the axes of the result along which a line runs: those that the tables have."""
    in_tables = {axis for term in stage.terms for table in term.operands[:-1] for axis in table.axes}
    return tuple(axis for axis in stage.result.axes if axis in in_tables)


def line_values(stage: Contract, value: Callable[[Load, dict[Axis, int]], Expr]) -> list[tuple[dict[Axis, int], Expr]]:
    """Return each position along a line with its result. `value` gives an operand at a position."""
    axes = line_axes(stage)
    positions = [dict(zip(axes, index, strict=True)) for index in np.ndindex(*(axis.size for axis in axes))]
    results: list[Expr] = [ZERO] * len(positions)
    for term in stage.terms:
        if len(term.operands) == 1:
            own = [value(term.operands[0], position) for position in positions]
        else:
            table, operand = term.operands
            (k,) = (axis for axis in table.axes if axis not in axes)
            matrix = table.values[0, 0].transpose([table.axes.index(axis) for axis in (*axes, k)])
            own = times_vector(matrix.reshape(-1, k.size), [value(operand, {k: n}) for n in range(k.size)])
        results = [Sum(result, term.sign * part) for result, part in zip(results, own, strict=True)]
    return list(zip(positions, results, strict=True))
