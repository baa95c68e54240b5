"""A complex operator as a view of the real one that maps the parts of vectors."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from mcfc.codegen.fem.pairs import COMPLEX_TYPES
from mcfc.runtime.assembly.operators.operator import Operator
from mcfc.runtime.assembly.operators.plan import Plan
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.roofline import Cost
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.spaces.space import Space


class OperatorInPairs(Operator):
    """`T` is the transpose, without a conjugate."""

    def __init__(
        self, parts: Operator, spaces: tuple[Space, Space], diagonal: Callable[[], Plan], turned: bool
    ) -> None:
        super().__init__(parts._plan, parts._inputs, parts._rows, parts._columns, parts._transpose)
        LinearMap.__init__(self, *spaces, parts.device, COMPLEX_TYPES[parts.dtype.name])
        self._lock = parts._lock
        self.parts = parts
        self._diagonal_plan = diagonal
        #: Whether `parts` is a real transpose, which stands for the conjugate transpose.
        self._is_turned = turned

    @property
    def cost(self) -> Cost:
        return self.parts.cost

    @property
    def T(self) -> OperatorInPairs:
        return OperatorInPairs(self.parts.T, (self.trial, self.test), self._diagonal_plan, not self._is_turned)

    @functools.cached_property
    def _signs(self) -> list[Array]:
        """The factors that conjugate a result, and an operand."""
        return [self.device.share(np.tile(np.array([1, -1], self.parts.dtype), size)) for size in self.shape]

    @functools.cached_property
    def _conjugated(self) -> Array:
        return self.columns.new()

    def map_into(self, x: Array, y: Array) -> None:
        if not self._is_turned:
            self.parts.map_into(x, y)
            return
        self.device.multiply(self._conjugated, self._signs[1], x)
        self.parts.map_into(self._conjugated, y)
        self.device.multiply(y, self._signs[0], y)

    def map_free(self, x: Array, y: Array) -> None:
        self.map_into(x, y)

    def diagonal(self) -> Array:
        self.require_square()
        result = self.parts.diagonal_of(self._diagonal_plan())
        self.device.fill_at(result, self.device.share(self.parts.fixed_rows[1::2]), 0)
        return result.view(self.dtype)
