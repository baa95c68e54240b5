"""Tensor-product bases at a grid of points, as steps along one direction at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.quadrature import line_rule
from mcfc.codegen.terms.leaves import Table
from mcfc.codegen.terms.points import Points, cleaned


class Step(NamedTuple):
    """A 1D table along a direction: for each basis in a product, a derivative of it; or the slope of values."""

    direction: int
    orders: tuple[int, ...]
    #: If set, it takes values at the points to their slopes there.
    collocated: bool = False


#: The steps from dofs to points.
Path = tuple[Step, ...]


def width_of(basis: Basis) -> int:
    return basis.element.degree() + 1


def _factor(basis: Basis) -> tuple[Basis, np.ndarray]:
    """Return a tensor product's 1D basis, and that one's functions by rising node."""
    line = basis.line()
    assert line is not None and line.basis.nodes is not None
    return line.basis, np.argsort(line.basis.nodes[:, 0])


def grid_indices(basis: Basis) -> np.ndarray:
    """Return (functions, directions) indices, where 1D functions go by rising node."""
    line = basis.line()
    assert line is not None
    return np.argsort(_factor(basis)[1])[line.indices]


class Grid:
    def __init__(self, points: Points) -> None:
        self.directions = range(points.cell.tdim)
        self.points, self.weights = line_rule(points.rule)
        self.count = len(self.points)

    def tabulate(self, basis: Basis, order: int) -> np.ndarray:
        """Return a derivative of the 1D functions, as (points, functions)."""
        line, by_node = _factor(basis)
        return cleaned(line.tabulate(self.points[:, None], (0,) * order)[:, by_node, 0])

    def differentiation(self) -> np.ndarray:
        """Return the matrix from a polynomial's values at the points to its slopes there, by barycentric weights."""
        gaps = self.points[:, None] - self.points + np.eye(self.count)
        products = gaps.prod(axis=1)
        matrix = products[:, None] / products / gaps
        return matrix - np.diag(matrix.sum(axis=1))

    def _cost(self, paths: Sequence[Path], width: int) -> int:
        """Count the products of all steps. Paths that start alike share those steps."""
        cost = 0
        starts = {path[: k + 1] for path in paths for k in range(len(path))}
        for path in starts:
            done = {step.direction for step in path[:-1]}
            cost += self.count * math.prod(self.count if d in done else width for d in self.directions)
        return cost

    def paths(self, products: Sequence[Sequence[Table]]) -> list[Path]:
        """Return the steps for each table, or product of tables.

        With enough points, it can be cheaper to go to values first, and to differentiate those.
        """
        direct = [
            tuple(Step(d, tuple(table.derivatives.count(d) for table in tables)) for d in self.directions)
            for tables in products
        ]
        width = width_of(products[0][0].basis)
        if self.count < max(width, 2) or len(products[0]) > 1:
            return direct
        to_values = tuple(Step(d, (0,)) for d in self.directions)
        collocated = [to_values + tuple(Step(d, (1,), True) for d in table.derivatives) for (table,) in products]
        return min(collocated, direct, key=lambda paths: self._cost(paths, width))
