"""A solver's preconditioner as a linear map, for other libraries' methods."""

from __future__ import annotations

from mcfc.runtime.assembly.operators.linear import LinearMap
from mcfc.runtime.devices.device import Array
from mcfc.runtime.solvers.system import System


class ApproximateInverse(LinearMap):
    """It is the identity at fixed dofs, as a matrix with conditions is, and follows its solver's later matrices."""

    def __init__(self, system: System) -> None:
        super().__init__(system.space, system.space, system.device, system.dtype)
        self._system = system

    def _apply(self, x: Array, y: Array) -> None:
        system = self._system
        system.precondition(system.constraints.fill(system.copy(system.vector("r"), x), 0), y)
        system.constraints.copy(y, x)
