"""The commonest solve of a time loop, as one replay: a substitution with factors whose result needs no refinement."""

from __future__ import annotations

import numpy as np

from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.factors.direct import Factors
from mcfc.runtime.linalg.system import System


class Shortcut:
    """It serves for as long as the matrix and the factors are the same objects, whatever their entries."""

    def __init__(self, system: System, factors: Factors) -> None:
        self.factors = factors
        self._system = system
        self._vectors = vectors = system.vectors
        self._b, self._guess, self._step = (vectors.new() for _ in range(3))
        #: Of the last run. The load is the residual of the x that has only the values of the fixed entries.
        self.x, self.load, self.residual = (vectors.new() for _ in range(3))
        self._replay = system.device.replayed(self._substitute)

    def fits(self, system: System, factors: Factors) -> bool:
        return system.matrix is self._system.matrix and factors is self.factors

    def _substitute(self) -> None:
        system = self._system
        system.device.fill(self.x, 0)
        system.residual(self._b, system.unknowns.copy_fixed(self.x, self._guess), self.load)
        self.factors.map_into(self.load, self._step)
        system.device.combine(self.x, 1, self._step, 1)
        system.residual(self._b, self.x, self.residual)

    def run(self, b: Array, guess: Array) -> np.ndarray:
        """Return the norm of each sample's load."""
        self._vectors.copy(self._b, b)
        self._vectors.copy(self._guess, guess)
        self._replay()
        return self._vectors.norm(self.load)
