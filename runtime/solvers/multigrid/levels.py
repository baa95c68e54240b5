"""A level of multigrid with its Chebyshev smoother, and the V-cycle."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.multigrid_steps import cycle_steps_on
from mcfc.runtime.solvers.system import Breakdown

#: Lanczos steps for the largest eigenvalue, and the margin for what they fall short of it.
_LANCZOS_STEPS, _MARGIN = 10, 1.1
#: The smoother damps the eigenvalues from the largest down to this part of it. The levels below take the rest.
_SMOOTHED = 0.08
#: The degree of the smoother's polynomial. With 1 or 3, whole solves take about as long, and 1 is less robust.
_DEGREE = 2

#: Writes the product with its first argument into its second, which is zeros.
Product = Callable[[Array, Array], None]


class Transfer(Protocol):
    def restrict(self, fine: Array, coarse: Array) -> None:
        """coarse = Pᵀ fine."""

    def add_prolonged(self, coarse: Array, fine: Array) -> None:
        """fine += P coarse."""


class Solving(Protocol):
    """A level, with its right-hand side and its solution as workspaces for the level above."""

    b: Array
    x: Array

    def solve(self, b: Array, x: Array) -> None: ...


def largest_eigenvalue(product: Product, scaling: Array, device: Device, total: Callable[[float], float]) -> float:
    """Estimate the spectral radius of scaling × A by Lanczos's method on s A s, where s² = |scaling|."""
    roots, v, previous, scaled, y = (device.zeros(scaling.size, scaling.dtype) for _ in range(5))
    device.root(roots, scaling)
    device.scramble(v, range(v.size), 0, 1, 0)
    length = math.sqrt(total(device.dot(v, v)))
    projected = np.zeros((_LANCZOS_STEPS + 1,) * 2)
    for k in range(_LANCZOS_STEPS):
        if not length > 1e-5:  # the vectors span all that there is
            break
        device.combine(v, 1 / length, v, 0)
        device.multiply(scaled, roots, v)
        device.fill(y, 0)
        product(scaled, y)
        device.multiply(previous, roots, y, -length)
        projected[k, k] = total(device.dot(previous, v))
        device.combine(previous, -projected[k, k], v, 1)
        v, previous = previous, v
        length = projected[k + 1, k] = math.sqrt(total(device.dot(v, v)))
    if not np.isfinite(projected).all():
        raise Breakdown("a level of multigrid has entries that are not finite")
    return float(abs(np.linalg.eigvalsh(projected[:-1, :-1])).max())


class Level:
    """`scaling` is the inverse diagonal, and 0 at fixed dofs, which so stay 0 whatever their rows hold."""

    product: Product
    scaling: Array
    #: The spectral radius of scaling × A.
    radius: float

    def __init__(self, device: Device, size: int, dtype: str) -> None:
        self.device = device
        self.steps = cycle_steps_on(device)
        self.b, self.x, self._step, self._product = (device.zeros(size, dtype) for _ in range(4))
        #: The way down, and the level there. Without them this level only smooths.
        self.below: tuple[Transfer, Solving] | None = None

    def set_matrix(self, product: Product, scaling: Array, radius: float) -> None:
        self.product = product
        self.scaling = scaling
        self.radius = radius

    def _smooth(self, b: Array, x: Array, from_zero: bool) -> None:
        """Chebyshev's three-term recurrence, for the interval centre ± spread."""
        top = _MARGIN * self.radius or 1
        centre = top * (1 + _SMOOTHED) / 2
        spread = top - centre
        ratio = spread / centre
        memory = 0.0
        weight = 1 / centre
        for k in range(_DEGREE):
            if k == 0 and from_zero:
                self.steps.start_smoothing(x, self._step, b, self.scaling, weight)
            else:
                self.product(x, self._product)
                self.steps.smooth(x, self._step, self._product, b, self.scaling, memory, weight)
            following = 1 / (2 * centre / spread - ratio)
            memory = following * ratio
            weight = 2 * following / spread
            ratio = following

    def solve(self, b: Array, x: Array) -> None:
        """One V-cycle from x = 0. It is symmetric if the matrices are."""
        self._smooth(b, x, from_zero=True)
        if self.below is not None:
            transfer, coarse = self.below
            self.product(x, self._product)
            residual = self._step
            self.steps.take_residual(residual, self._product, b)
            transfer.restrict(residual, coarse.b)
            coarse.solve(coarse.b, coarse.x)
            transfer.add_prolonged(coarse.x, x)
        self._smooth(b, x, from_zero=False)
