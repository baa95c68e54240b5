"""Matrix-free operators."""

from __future__ import annotations

import functools

import numpy as np

from mcfc.codegen.kernel import Kernel
from mcfc.runtime.assembly.conditions.constraints import Constraints
from mcfc.runtime.assembly.execution.values import Inputs
from mcfc.runtime.assembly.operators.plan import Plan
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.roofline import Cost
from mcfc.runtime.guards import one_at_a_time
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.spaces.ghosts import Ghosts


class Operator(LinearMap):
    """A bilinear form's matrix, never formed. It keeps the values that its coefficients had when it was made."""

    has_diagonal = True

    def __init__(
        self, plan: Plan, inputs: Inputs, rows: Constraints, columns: Constraints, transpose: bool = False
    ) -> None:
        super().__init__(rows.space, columns.space, plan.setup.device, plan.setup.dtype)
        self._plan = plan
        self._lock = plan.lock
        self._inputs = inputs
        self._rows = rows
        self._columns = columns
        self._transpose = transpose
        self._task = plan.product(transpose)
        self._is_distributed = plan.setup.mesh.comm is not None

    @property
    def storage(self) -> str:
        return self._plan.storage.value

    @property
    def kernels(self) -> list[Kernel]:
        """The kernels of a product."""
        return self._task.kernels

    @property
    def cost(self) -> Cost:
        """The flops and the compulsory bytes of a product."""
        return self._task.cost(self.shape[0])

    @property
    def T(self) -> Operator:
        """The transpose, which shares all stored data."""
        return Operator(self._plan, self._inputs, self._columns, self._rows, not self._transpose)

    @functools.cached_property
    def _masked(self) -> Array:
        return self.device.empty(self.shape[1], self.dtype)

    @functools.cached_property
    def _row_ghosts(self) -> Ghosts:
        return Ghosts(self.test, self.device, self.dtype.name)

    @functools.cached_property
    def _column_ghosts(self) -> Ghosts:
        return Ghosts(self.trial, self.device, self.dtype.name)

    def map_free(self, x: Array, y: Array) -> None:
        if self._is_distributed:
            self.map_into(x, y)
            return
        self._inputs.operand = x
        self._task.run(y, self._inputs, is_zero=True)
        self._inputs.operand = None

    def map_into(self, x: Array, y: Array) -> None:
        inputs = self._inputs
        operand = x
        output = y
        if self._columns:
            self.device.combine(self._masked, 1, x, 0)
            operand = self._columns.fill(self._masked, 0)
        if self._is_distributed:
            operand = self._column_ghosts.start(operand)
            output = self._row_ghosts.buffer
            inputs.pending.append(self._column_ghosts)
        inputs.operand = operand
        self._task.write(output, inputs, self.device)
        inputs.operand = None
        if self._is_distributed:
            self._row_ghosts.owned(output, y)
        if self._rows is self._columns:
            self._rows.copy(y, x)
        else:
            self._rows.fill(y, 0)

    def diagonal(self) -> Array:
        self.require_square()
        return self.diagonal_of(self._plan)

    @property
    def fixed_rows(self) -> np.ndarray:
        return self._rows.dofs

    @one_at_a_time
    def diagonal_of(self, plan: Plan) -> Array:
        """Return the diagonal of a form that has this one's spaces and coefficients."""
        result = self.device.zeros(self.test.ghosted.size, self.dtype)
        plan.diagonal.run(result, self._inputs)
        return self._rows.fill(self._row_ghosts.owned(result) if self._is_distributed else result, 1)
