"""Weights that make a residual independent of units.

Row i of A x = b is a sum of terms a_ij x_j. With c_k the largest magnitude in component k of the solution, these terms
have about the size

    t_i = max(|b_i|, |a_ii| c_i, max_k c_k |Σ_j a_ij ξ_j|)

where j runs over component k, and the ξ_j are random in [−1, 1]. The weighted residual r_i / t_i is a pure number: it
stays as it is when any row, or the unknown of any component, is multiplied by any factor. The sums are found once for a
matrix, and from products alone, so operators serve as well. Where entries are at hand, the largest stands for a sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg import measures
from mcfc.runtime.linalg.system import System, Unknowns
from mcfc.runtime.linalg.vectors import reciprocal

#: The weights count as new ones when the components' sizes have changed relative to each other by more than this.
_DRIFT = 4
#: A row's terms count for at least this part of those in the other rows of its component, relative to the diagonal.
_CANCELLED = 0.1


class Weighed(NamedTuple):
    """Of a residual: its norm over the unit, its weighted norm and the load's, and its largest weighted entry."""

    plain: float
    weighted: float
    weighted_load: float
    peak: float


class Scales:
    """The `terms` t of a system's rows and the `weights` 1 / t, which are 0 in rows that have no terms."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.components = unknowns.components
        self.vectors = vectors = unknowns.vectors
        self.terms, self.weights, self._work = (vectors.new() for _ in range(3))
        self._sums = vectors.new_sums()
        self._on_host = np.ones((vectors.samples, 2 * self.components.count + 1))
        self._numbers = vectors.new_numbers(self._on_host.shape[1])
        self._eps = unknowns.precision.eps
        #: (samples, components): the sizes that the weights are for, those before, and the least that count.
        self.sizes = self._earlier = np.zeros((vectors.samples, self.components.count))
        self.least_sizes: np.ndarray | None = None

    def forget_solution(self) -> None:
        self.least_sizes = None

    def update(self, system: System, x: Array, load: Array, r: Array, units: np.ndarray | float = 1) -> list[Weighed]:
        """Fit the weights to an iterate and a right-hand side, and measure a residual."""
        sizes = self.components.sizes(x)
        if not sizes.all():
            sizes = self._with_guesses(system, sizes, load)
        if self.least_sizes is None:
            # A component whose solution is 0 has no size of its own. It counts as solved once it has all but vanished.
            self.least_sizes = self._eps * sizes
        self._earlier = self.sizes
        return self.fit(system, np.maximum(sizes, self.least_sizes), load, r, units)

    def fit(
        self, system: System, sizes: np.ndarray, load: Array, r: Array, units: np.ndarray | float = 1
    ) -> list[Weighed]:
        """The same for an unknown whose components have some sizes."""
        count = self.components.count
        numbers = self._on_host
        self.sizes = sizes
        numbers[:, :count] = numbers[:, count:-1] = sizes
        numbers[:, -1] = units
        if count > 1:
            # Where another component's terms dominate, they leave their rounding even in rows where they cancel.
            largest = (system.block_sizes * sizes[:, None]).max(axis=2)
            numbers[:, count:-1] = np.fmax(sizes, _CANCELLED * largest * reciprocal(system.diagonal_sizes))
        self.vectors.device.write(self._numbers, numbers.ravel())
        known = system.row_sizes, system.diagonal, self.components.labels, count, self._numbers
        self.vectors.run(measures.weigh, self._sums, self.terms, self.weights, load, r, *known)
        return [Weighed(a**0.5, b**0.5, c**0.5, peak) for a, b, c, peak in self.vectors.totals(self._sums).tolist()]

    def has_drifted(self, sample: int) -> bool:
        """Tell whether the last update changed more than a common factor."""
        new, old = self.sizes[sample], self._earlier[sample]
        if not new.any() or ((new > 0) != (old > 0)).any():
            return True
        ratios = new[new > 0] / old[new > 0]
        return not (self._eps < ratios.min() < 1 / self._eps and ratios.max() <= _DRIFT * ratios.min())

    def _with_guesses(self, system: System, sizes: np.ndarray, load: Array) -> np.ndarray:
        """Give components that are still 0 the size that their load, or their coupling to the others, suggests."""
        first_step = self.vectors.multiply(self._work, system.inverse_diagonal, load)
        sizes = np.where(sizes == 0, self.components.sizes(first_step), sizes)
        while not sizes.all():
            self.fit(system, sizes, load, load)
            # At this size, a component's terms match the present ones in some row.
            shares = [self.vectors.largest(system.row_sizes, self.weights, n) for n in range(self.components.count)]
            guesses = np.where(sizes == 0, reciprocal(np.stack(shares, axis=1)), sizes)
            if np.array_equal(guesses == 0, sizes == 0):
                break
            sizes = guesses
        return sizes

    def effect(self, system: System, change: Array) -> np.ndarray:
        """Return the size of a change of the unknown, relative to the terms of the rows that determine it."""
        return self.vectors.largest(self.vectors.multiply(self._work, system.diagonal, change), self.weights)
