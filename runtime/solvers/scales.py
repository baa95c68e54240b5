"""Weights that make a residual independent of units.

Row i of A x = b is a sum of terms a_ij x_j. With c_j the largest magnitude in the component of the solution that holds
dof j, these terms have about the size

    t_i = max(|b_i|, |a_ii| c_i, |Σ_j a_ij c_j ξ_j|)

for random ξ_j in [−1, 1]. The weighted residual r_i / t_i is a pure number: it stays as it is when any row, or the
unknown of any component, is multiplied by any factor. Only products with A are needed, so operators serve as well.
"""

from __future__ import annotations

import numpy as np

from mcfc.runtime.devices.device import Array
from mcfc.runtime.solvers.system import NotFinite, System

#: With three random sums, about one row in a million that has no diagonal entry is underrated a hundredfold.
_PROBES = 3
#: The terms are probed again when the components' sizes have changed relative to each other by more than this.
_DRIFT = 4
#: A row's terms count for at least this part of those in the other rows of its component, relative to the diagonal.
_CANCELLED = 0.1
#: The diagonal varies by about this much through degree and cell shape alone. Only more than that counts as contrast.
ORDINARY_CONTRAST = 100


def excess_contrast(system: System) -> float:
    """Return the factor by which a weighted residual can understate an error, because the rows differ in size.

    A stiff inclusion that floats in a soft material can be off by a constant, and leave in its rows only the residual
    of the soft material.
    """
    return max(1, system.contrast / ORDINARY_CONTRAST)


class Scales:
    """The `terms` t of a system's rows and the `weights` 1 / t, which are 0 in rows that have no terms."""

    def __init__(self, system: System, name: str) -> None:
        self.system = system
        self.device = system.device
        self.terms = system.vector((name, "terms"))
        self.weights = system.vector((name, "weights"))
        self._probed = system.vector((name, "probed"))
        self._probed_sizes: np.ndarray | None = None
        self._least_sizes: np.ndarray | None = None

    def forget_matrix(self) -> None:
        self._probed_sizes = None

    def forget_solution(self) -> None:
        self._least_sizes = None

    def count_as_at_least(self, component: int, size: float) -> None:
        assert self._least_sizes is not None
        self._least_sizes[component] = size

    def update(self, x: Array, load: Array) -> bool:
        """Fit the weights to an iterate and a right-hand side. Tell whether more than a common factor has changed."""
        sizes = self.system.sizes(x)
        if not sizes.all():
            sizes = self._with_guesses(sizes, load)
        if self._least_sizes is None:
            # A component whose solution is 0 has no size of its own. It counts as solved once it has all but vanished.
            self._least_sizes = self.system.precision.eps * sizes
        sizes = np.maximum(sizes, self._least_sizes)
        return self.fit(sizes, load)

    def fit(self, sizes: np.ndarray, load: Array) -> bool:
        """The same for an unknown whose components have some sizes."""
        factor = self._common_factor(sizes)
        if factor is None:
            self._probe(sizes)
        self.system.copy(self.terms, load)
        self.device.keep_larger(self.terms, factor or 1, self._probed)
        self.device.invert(self.weights, self.terms)
        return factor is None

    def _common_factor(self, sizes: np.ndarray) -> float | None:
        """Return the factor from the sizes that were probed to these, if one fits all components."""
        known = self._probed_sizes
        if known is None or not sizes.any() or ((sizes > 0) != (known > 0)).any():
            return None
        ratios = sizes[sizes > 0] / known[sizes > 0]
        in_range = self.system.precision.eps < ratios.min() < 1 / self.system.precision.eps
        return float(ratios.min()) if in_range and ratios.max() <= _DRIFT * ratios.min() else None

    def _probe(self, sizes: np.ndarray) -> None:
        system = self.system
        self.device.fill(self._probed, 0)
        self._add_diagonal(sizes)
        for seed in range(_PROBES):
            product = system.apply(system.probe(system.vector("p"), sizes, seed), system.vector("q"))
            self.device.keep_larger(self._probed, 1, product)
        largest = system.sizes(self._probed)
        if np.isfinite(sizes).all() and np.isnan(largest).any():
            raise NotFinite
        if len(sizes) > 1:
            # Where another component's terms dominate, they leave their rounding even in rows where they cancel.
            has_diagonal = system.diagonal_sizes > 0
            self._add_diagonal(_CANCELLED * has_diagonal * largest / np.where(has_diagonal, system.diagonal_sizes, 1))
        self._probed_sizes = sizes

    def _add_diagonal(self, sizes: np.ndarray) -> None:
        own_terms = self.system.by_component(self.system.vector("p"), sizes)
        self.device.multiply(own_terms, self.system.diagonal, own_terms)
        self.device.keep_larger(self._probed, 1, own_terms)

    def _with_guesses(self, sizes: np.ndarray, load: Array) -> np.ndarray:
        """Give components that are still 0 the size that their load, or their coupling to the others, suggests."""
        first_step = self.system.vector("p")
        self.device.multiply(first_step, self.system.inverse_diagonal, load)
        sizes = np.where(sizes > 0, sizes, self.system.sizes(first_step))
        while not sizes.all():
            self.fit(sizes, load)
            guesses = np.array([size or self.telling_size(n) for n, size in enumerate(sizes)])
            if np.array_equal(guesses > 0, sizes > 0):
                break
            sizes = guesses
        return sizes

    def telling_size(self, component: int) -> float:
        """Return the size at which a component's terms match the present ones in some row, or else 0."""
        system = self.system
        unit = np.arange(len(system.components)) == component
        product = system.apply(system.probe(system.vector("p"), unit.astype(float), 0), system.vector("q"))
        share = system.largest(product, self.weights)
        return 1 / share if share > 0 else 0.0

    def effect(self, change: Array) -> float:
        """Return the size of a change of the unknown, relative to the terms of the rows that determine it."""
        own_terms = self.system.vector("q")
        self.device.multiply(own_terms, self.system.diagonal, change)
        return self.system.largest(own_terms, self.weights)
