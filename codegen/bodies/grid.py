"""Tensor-product tables, applied along one axis at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mcfc.codegen.basis import Basis
from mcfc.codegen.frame import Frame, weighted
from mcfc.codegen.program import Array
from mcfc.codegen.quadrature import line_rule
from mcfc.codegen.tables import Interpolant, Known, Source, Table, cleaned
from mcfc.expr.arithmetic import Sum
from mcfc.expr.core import Expr


class Step(NamedTuple):
    """A table along one axis: derivatives of the 1D basis (two orders for a product), or of values at the points."""

    axis: int
    orders: tuple[int, ...]
    collocated: bool = False


Path = tuple[Step, ...]


def _apply(matrix: np.ndarray, x: list[Expr]) -> list[Expr]:
    """Multiply by a matrix. If reflection keeps or negates it, even and odd parts halve the products."""
    rows, columns = matrix.shape
    tolerance = 1e-13 * abs(matrix).max()
    parity = next((s for s in (1, -1) if abs(matrix[::-1, ::-1] - s * matrix).max() <= tolerance), 0)
    if not parity or min(rows, columns) < 3:
        return [weighted(row, x.__getitem__) for row in matrix]
    half = columns // 2
    even = [x[j] + x[-1 - j] for j in range(half)] + x[half : columns - half]
    odd = [x[j] - x[-1 - j] for j in range(half)]
    y: list[Any] = [None] * rows
    for i, row in enumerate(matrix[: rows - rows // 2]):
        parts = (row + row[::-1])[: columns - half] / 2, (row - row[::-1])[:half] / 2
        a, b = (
            weighted(np.where(abs(w) > tolerance, w, 0), v.__getitem__) for w, v in zip(parts, (even, odd), strict=True)
        )
        y[-1 - i] = a - b if parity > 0 else b - a
        y[i] = a + b
    return y


def _line(basis: Basis) -> tuple[Basis, np.ndarray, np.ndarray]:
    """Return a tensor product's 1D factor, that one's functions by rising node, and the index into them by axis."""
    found = basis.line()
    assert found is not None and found[0].nodes is not None
    return found[0], np.argsort(found[0].nodes[:, 0]), found[1]


class Grid:
    """Arrays over a box of dofs or points. All have one stride, so that a step can work in place."""

    def __init__(self, frame: Frame, bases: Iterable[Basis]) -> None:
        self.frame, self.builder, self.dim = frame, frame.builder, frame.points.cell.tdim
        self.points, self.weights = line_rule(frame.integral.rule)
        self.count = len(self.points)
        # An odd stride keeps lines from meeting in one cache set or memory bank.
        self.stride = max([self.count, *map(self.width, bases)]) | 1
        self.size = self.stride**self.dim

    @staticmethod
    def width(basis: Basis) -> int:
        return basis.element.degree() + 1

    def indices(self, basis: Basis) -> np.ndarray:
        """Return each function's index along each axis, where 1D functions go by rising node."""
        _, order, index = _line(basis)
        return np.argsort(order)[index]

    def where(self, basis: Basis) -> Callable[[Any], Any]:
        return self.builder.table("position", self.indices(basis) @ self.stride ** np.arange(self.dim))

    def matrix(self, basis: Basis, step: Step) -> np.ndarray:
        if step.collocated:
            return self._differentiation()
        line, order, _ = _line(basis)
        return np.prod([cleaned(line.tabulate(self.points[:, None], (0,) * n)[:, order, 0]) for n in step.orders], 0)

    def _differentiation(self) -> np.ndarray:
        """Return the matrix from a polynomial's values at the points to its slopes there, by barycentric weights."""
        gaps = self.points[:, None] - self.points + np.eye(self.count)
        products = gaps.prod(axis=1)
        matrix = products[:, None] / products / gaps
        return matrix - np.diag(matrix.sum(axis=1))

    def paths(self, basis: Basis, keys: list[tuple[Table, ...]]) -> list[Path]:
        """Return for each table, or product of tables, the steps from dofs to points. Steps in common are shared."""
        axes, n = range(self.dim), self.width(basis)
        direct = [tuple(Step(axis, tuple(t.derivatives.count(axis) for t in key)) for axis in axes) for key in keys]
        if self.count < max(n, 2) or len(keys[0]) > 1:
            return direct
        values = tuple(Step(axis, (0,)) for axis in axes)
        collocated = [values + tuple(Step(axis, (1,), True) for axis in table.derivatives) for (table,) in keys]

        def cost(paths: list[Path]) -> int:
            starts = {path[: k + 1] for path in paths for k in range(len(path))}
            return sum(self.count * math.prod(self._extents(n, path[:-1])) for path in starts)

        return min(collocated, direct, key=cost)

    def _extents(self, n: int, path: Path) -> list[int]:
        return [self.count if any(step.axis == axis for step in path) else n for axis in range(self.dim)]

    def _along(self, matrix: np.ndarray, path: Path, n: int, source: Array, target: Array, add: bool = False) -> None:
        """Apply a matrix to each line along the axis of a path's last step."""
        if (
            source is target
            and matrix.shape[0] == matrix.shape[1]
            and np.allclose(matrix, np.eye(len(matrix)), 0, 1e-14)
        ):
            return
        builder, axis, extents = self.builder, path[-1].axis, self._extents(n, path)
        others = [(extents[k], self.stride**k) for k in range(self.dim) if k != axis] + [
            (source.size // self.size, self.size)
        ]
        step = self.stride**axis
        with builder.nest("line", [count for count, _ in others]) as index:
            start = builder.integer("start", sum(i * stride for i, (_, stride) in zip(index, others, strict=True)))
            y = _apply(matrix, [builder.let("v", source[start + j * step]) for j in range(matrix.shape[1])])
            order = sorted(range(len(y)), key=lambda i: min(i, len(y) - 1 - i))
            places = {i: target[start + i * step] for i in order}
            builder.assign((place, Sum(place, y[i]) if add else y[i]) for i, place in places.items())

    def forward(self, basis: Basis, paths: list[Path], dofs: Array, done: Path = ()) -> dict[Path, Array]:
        """Take the array for the steps `done` along all paths that start with them."""
        results = {done: dofs} if done in paths else {}
        following = list(
            dict.fromkeys(p[: len(done) + 1] for p in paths if len(p) > len(done) and p[: len(done)] == done)
        )
        for path in following:
            last = path is following[-1] and done not in paths
            target = dofs if last else self.builder.array("values", dofs.size)
            self._along(self.matrix(basis, path[-1]), path, self.width(basis), dofs, target)
            results |= self.forward(basis, paths, target, path)
        return results

    def backward(self, basis: Basis, arrays: dict[Path, Array], done: Path = ()) -> Array:
        """Apply the transposes of the paths, and the weights, and return the sum."""
        result = arrays.get(done)
        for path in dict.fromkeys(p[: len(done) + 1] for p in arrays if len(p) > len(done) and p[: len(done)] == done):
            source, matrix = self.backward(basis, arrays, path), self.matrix(basis, path[-1]).T * self.weights
            if path[-1].collocated:  # the weights come with the later step to the dofs
                matrix = matrix / self.weights[:, None]
            self._along(matrix, path, self.width(basis), source, result or source, add=result is not None)
            result = result or source
        assert result is not None
        return result

    def interpolate(self, leaves: list[Any]) -> dict[Expr, tuple[Array, int]]:
        """Compute interpolants at all points, and return where each lies."""
        groups: dict[tuple[Source, int], list[Interpolant]] = {}
        for leaf in leaves:
            if isinstance(leaf, Interpolant) and self.width(leaf.table.basis) > 2:
                groups.setdefault((leaf.source, leaf.part.field), []).append(leaf)
        located: dict[Expr, tuple[Array, int]] = {}
        for (source, _), members in groups.items():
            basis, parts = members[0].table.basis, sorted({leaf.part for leaf in members})
            paths = self.paths(basis, [(leaf.table,) for leaf in members])
            arrays = self.forward(basis, paths, self.frame.gather(source, parts, self.size, self.where(basis)))
            for leaf, path in zip(members, paths, strict=True):
                located[leaf] = arrays[path], parts.index(leaf.part) * self.size
        return located

    def multilinear(self, leaf: Interpolant, coordinates: list[Any], axis: int = 0, corner: Any = ()) -> Expr:
        """Write an interpolant of degree 1, such as the geometry, in Horner's form. Storing it would cost more."""
        if axis == self.dim:
            (i,) = np.flatnonzero((self.indices(leaf.table.basis) == corner).all(axis=1))
            return self.frame.loaded(leaf.source, leaf.part, int(i))
        low, high = (self.multilinear(leaf, coordinates, axis + 1, (*corner, end)) for end in (0, 1))
        return high - low if axis in leaf.table.derivatives else low + coordinates[axis] * (high - low)

    def sweep(self, factors: list[Expr], located: dict[Expr, tuple[Array, int]], at_point: Any) -> None:
        """Call `at_point(flat index, position, values)` for the assignments at each point."""
        frame, builder = self.frame, self.builder
        marks = [Known("coordinate", axis) for axis in range(self.dim)]
        leaves = frame.varying_leaves(factors)
        linear = {
            leaf: self.multilinear(leaf, marks)
            for leaf in leaves
            if isinstance(leaf, Interpolant) and leaf not in located
        }
        factors = frame.replace(factors, linear)
        builder.hoist(factors, lambda node: node in marks or frame.points.varies(node))
        coordinate = builder.table("points", self.points)
        with builder.nest("q", [self.count] * (self.dim - 1)) as outer:
            factors = frame.replace(factors, {mark: coordinate(q) for mark, q in zip(marks[1:], outer, strict=True)})
            builder.hoist(factors, lambda node: node is marks[0] or frame.points.varies(node))
            with builder.loop("q", self.count) as inner:
                index = (inner, *outer)
                flat, position = (sum(q * n**k for k, q in enumerate(index)) for n in (self.count, self.stride))
                position = builder.integer("point", position)
                values = {leaf: builder.let("v", array[start + position]) for leaf, (array, start) in located.items()}
                values |= {
                    leaf: frame.stash()[leaf.data[0] + flat * leaf.data[1]]
                    for leaf in leaves
                    if not isinstance(leaf, Interpolant)
                }
                builder.assign(at_point(flat, position, frame.replace(factors, values | {marks[0]: coordinate(inner)})))
