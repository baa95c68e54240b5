"""The map from the reference cell in NumPy, with derivatives of any order."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.quadrature import Placement, place


class Field:
    """An array over cells and points, which can give its derivative along a reference axis."""

    def __init__(self, value: np.ndarray, partial: Callable[[int], Field]) -> None:
        self.value = value
        self.partial = functools.cache(partial)

    def __add__(self, other: Field) -> Field:
        return Field(self.value + other.value, lambda axis: self.partial(axis) + other.partial(axis))

    def map(self, linear: Callable[[np.ndarray], np.ndarray]) -> Field:
        return Field(linear(self.value), lambda axis: self.partial(axis).map(linear))

    def times(self, other: Field, product: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.multiply) -> Field:
        return Field(
            product(self.value, other.value),
            lambda axis: self.partial(axis).times(other, product) + self.times(other.partial(axis), product),
        )

    def __matmul__(self, other: Field) -> Field:
        return self.times(other, np.matmul)

    @property
    def T(self) -> Field:
        return self.map(lambda a: np.swapaxes(a, -1, -2))

    def power(self, exponent: float) -> Field:
        return Field(
            self.value**exponent,
            lambda axis: self.power(exponent - 1).times(self.partial(axis)).map(lambda a: exponent * a),
        )

    def inverse(self) -> Field:
        return Field(
            np.linalg.inv(self.value),
            lambda axis: (self.inverse() @ self.partial(axis) @ self.inverse()).map(np.negative),
        )

    def determinant(self) -> Field:
        """Return the determinant, as a 1 by 1 matrix."""

        def partial(axis: int) -> Field:
            trace = (self.inverse() @ self.partial(axis)).map(lambda a: np.trace(a, 0, -2, -1)[..., None, None])
            return self.determinant().times(trace)

        return Field(np.linalg.det(self.value)[..., None, None], partial)

    def normalised(self) -> Field:
        return self.times((self @ self.T).power(-0.5))


def tabulated(basis: Basis, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> Field:
    """Return basis functions as (1, points, functions, components)."""
    return Field(basis.tabulate(points, derivatives)[None], lambda axis: tabulated(basis, points, (*derivatives, axis)))


def _rotated(a: np.ndarray) -> np.ndarray:
    return np.stack([-a[..., 1], a[..., 0]], axis=-1)


class Mapping:
    """Cells with the `nodes` (cells, nodes, gdim) of a basis, at reference points. Vectors are rows."""

    def __init__(self, basis: Basis, nodes: np.ndarray, points: np.ndarray, placement: Placement | None = None) -> None:
        self._unplaced = points
        self.points = points = points if placement is None else place(basis.cell.name, placement, points)
        self.tdim = basis.cell.tdim
        self.gdim = nodes.shape[2]
        self._table = tabulated(basis, points)
        self._nodes = nodes

    def tabulated(self, basis: Basis) -> Field:
        return tabulated(basis, self._unplaced if basis.is_in_user_order else self.points)

    @cached_property
    def _offsets(self) -> Field:
        """The points relative to each cell's first node, so that derivatives keep their digits far from the origin."""
        relative = self._nodes - self._nodes[:, :1]
        return self._table.map(lambda table: (table[0, :, :, 0] @ relative)[:, :, None])

    @cached_property
    def x(self) -> Field:
        return Field(self.positions()[:, :, None], self._offsets.partial)

    def positions(self) -> np.ndarray:
        """Return x as (cells, points, gdim).

        A coordinate that the nodes of a facet share is exact on that facet, so that a test like x[1] == 1 holds there.
        """
        table = self._table.value[0, :, :, 0]
        halves = np.round(2 * table) / 2
        table = np.where(abs(table - halves) < 1e-13, halves, table)
        nearest = table.argmax(axis=1)
        result = np.empty((len(self._nodes), len(table), self.gdim))
        for node in np.unique(nearest):
            origin = self._nodes[:, node, None]
            result[:, nearest == node] = origin + table[nearest == node] @ (self._nodes - origin)
        return result

    @cached_property
    def J(self) -> Field:
        def stacked(columns: list[Field]) -> Field:
            return Field(
                np.stack([column.value[:, :, 0] for column in columns], axis=-1),
                lambda axis: stacked([column.partial(axis) for column in columns]),
            )

        return stacked([self._offsets.partial(axis) for axis in range(self.tdim)])

    @cached_property
    def K(self) -> Field:
        return self.J.inverse() if self.tdim == self.gdim else (self.J.T @ self.J).inverse() @ self.J.T

    @cached_property
    def detJ(self) -> Field:
        return self.J.determinant() if self.tdim == self.gdim else (self.J.T @ self.J).determinant().power(0.5)

    def measure(self, axes: np.ndarray) -> np.ndarray:
        """Return (cells, points) ratios of measures for the entity that has these reference axes."""
        if len(axes) == self.tdim:
            return abs(self.detJ.value[..., 0, 0])
        tangents = self.J.value @ axes.T
        return np.sqrt(np.linalg.det(np.swapaxes(tangents, -1, -2) @ tangents))

    def derivative(self, field: Field, k: int) -> Field:
        """Differentiate by the physical coordinate k."""
        terms = [self.K.map(lambda a, r=r: a[..., r, k, None, None]).times(field.partial(r)) for r in range(self.tdim)]  # type: ignore[misc]
        return functools.reduce(Field.__add__, terms)

    def facet_normal(self, reference: np.ndarray) -> Field:
        return self.K.map(lambda a: reference[None] @ a).normalised()

    def cell_normal(self) -> Field:
        first = self._offsets.partial(0)
        return (first.map(_rotated) if self.tdim == 1 else first.times(self._offsets.partial(1), np.cross)).normalised()

    def _apply(self, mapping: str, matrix: Field, values: Field) -> Field:
        if not mapping.startswith("double"):
            return values @ matrix

        def kronecker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            product = a[..., :, None, :, None] * b[..., None, :, None, :]
            return product.reshape(*product.shape[:2], a.shape[-2] ** 2, a.shape[-1] ** 2)

        return values @ matrix.times(matrix, kronecker)

    def push_forward(self, mapping: str, values: Field) -> Field:
        """Map values (cells, points, functions, components) from the reference cell."""
        if mapping == "identity":
            return values
        if mapping == "L2 Piola":
            return values.times(self.detJ.power(-1))
        return self._apply(mapping, self.K if "covariant" in mapping else self.J.T.times(self.detJ.power(-1)), values)

    def pull_back(self, mapping: str, values: np.ndarray) -> np.ndarray:
        if mapping == "identity":
            return values
        if mapping == "L2 Piola":
            return values * self.detJ.value
        matrix = self.J if "covariant" in mapping else self.K.T.times(self.detJ)
        return self._apply(mapping, matrix, Field(values, lambda axis: NotImplemented)).value
