"""The modes that a matrix leaves free, or holds only weakly: given ones, or found among some candidates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcfc.errors import InputError
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg import steps
from mcfc.runtime.linalg.maps import Like, LinearMap
from mcfc.runtime.linalg.scales import Scales
from mcfc.runtime.linalg.stopping import Breakdown, NoSolution, TooSensitive
from mcfc.runtime.linalg.system import System
from mcfc.runtime.linalg.vectors import Vectors, reciprocal

#: A product is zero if it is within this many times the rounding noise of its rows. A given vector may be rougher.
_NOISE_BAND, _GIVEN_BAND = 8, 1e4
#: A mode whose product is this part of its rows' terms is as firm as the smooth modes of any ordinary problem.
_ORDINARY_HOLD = 1e-4


class Suspects(NamedTuple):
    """Where to look for such modes."""

    #: The user's null space, which is taken as it is.
    given: Sequence[Array] | None = None
    #: Otherwise, groups of vectors whose combinations are tried.
    groups: Sequence[Sequence[Array]] = ()
    #: Tells for each sample whether some term of the problem holds a mode, however weakly.
    holds: Callable[[Array], np.ndarray] | None = None


class _Projection(NamedTuple):
    """It takes from a vector each of `removed`, times its product with the one of `measured`."""

    vectors: Vectors
    measured: Sequence[Array]
    removed: Sequence[Array]
    #: Ones, and room for two sums and a number.
    work: tuple[Array, Array, Array, Array]

    def __call__(self, y: Array) -> Array:
        ones, products, sums, column = self.work
        for measured, removed in zip(self.measured, self.removed, strict=True):
            self.vectors.over_ranks(self.vectors.start_inner(products, measured, y))
            self.vectors.run(steps.take_out, sums, y, removed, removed, ones, products, column, 0)
        return y


class _Projected(Like):
    """A map whose results are projected, and its operands too if there is a `before`."""

    def __init__(self, inner: LinearMap, after: _Projection, before: _Projection | None = None) -> None:
        super().__init__(inner)
        self.is_exact = inner.is_exact
        self._inner = inner
        self._after_it = after
        self._before_it = before

    def map_into(self, x: Array, y: Array) -> None:
        self._inner.map_into(self._before_it(self.rows.copy(self._spare, x)) if self._before_it else x, y)
        self._after_it(y)

    def map_free(self, x: Array, y: Array) -> None:
        self._inner.map_free(x, y)
        self._after_it(y)


class FreeModes:
    """A mode is a vector for all samples, which is 0 in those that do not leave it free."""

    def __init__(self, system: System, suspects: Suspects, has_plain_mean: bool = False) -> None:
        self._has_plain_mean = has_plain_mean
        self.system = system
        self.vectors = system.vectors
        #: Modes that the matrix takes to zero, and those of them that its transpose does too.
        self.modes: list[Array] = []
        self._of_transpose: list[Array] = []
        #: For each sample, how many modes are free; and the product of the weakest of the others, over its rows' terms.
        self.counts = np.zeros(self.vectors.samples, int)
        self.weakest = np.full(self.vectors.samples, _ORDINARY_HOLD)
        self.faults: dict[int, Breakdown] = {}
        if suspects.given is not None:
            self._take_given(suspects.given)
        for group in suspects.groups:
            self._search(group, suspects.holds)
        if self.modes:
            self._find_those_of_transpose()

    @property
    def amplification(self) -> np.ndarray:
        """The factor by which a weighted residual can understate an error, because a mode is all but free."""
        return _ORDINARY_HOLD / self.weakest

    def _weighted_products(self, group: Sequence[Array]) -> list[Array]:
        """Return the products, with each row over the size of its terms."""
        system = self.system
        scales = Scales(system.unknowns)
        zeros = self.vectors.new()
        scales.fit(system, np.max([system.unknowns.components.sizes(mode) for mode in group], axis=0), zeros, zeros)
        products = [system.apply(mode, self.vectors.new()) for mode in group]
        return [self.vectors.multiply(product, scales.weights, product) for product in products]

    def _is_noise(self, product: Array, band: float) -> np.ndarray:
        return self.vectors.norm(product) <= band * self.system.precision.noise * math.sqrt(self.system.unknowns.count)

    def _take_given(self, given: Sequence[Array]) -> None:
        for n, mode in enumerate(given):
            is_zero = not self.vectors.largest(self.system.unknowns.clear_fixed(mode)).all()
            is_null = self._is_noise(self._weighted_products([mode])[0], _GIVEN_BAND)
            if is_zero or not np.delete(is_null, list(self.system.faults)).all():
                raise InputError(f"nullspace: vector {n} is 0, or the matrix with its conditions does not take it to 0")
        self.modes = list(given)
        self.counts += len(given)

    def _search(self, group: Sequence[Array], holds: Callable[[Array], np.ndarray] | None) -> None:
        vectors = self.vectors
        precision = self.system.precision
        products = self._weighted_products(group)
        combinations = np.linalg.eigh(np.nan_to_num(vectors.gram(products, products)))[1]
        for factors in combinations.transpose(2, 0, 1):
            product = vectors.combination(products, factors)
            hold = vectors.magnitudes(product).total / self.system.unknowns.count
            if not (hold < _ORDINARY_HOLD).any():
                continue
            mode = vectors.combination(group, factors)
            is_noise = self._is_noise(product, _NOISE_BAND)
            is_doubtful = is_noise | (precision.eps > precision.largest_error * hold)
            is_held = holds(mode) if holds and is_doubtful.any() else np.zeros(len(hold), bool)
            is_free = is_noise & ~is_held
            for n in np.flatnonzero(is_doubtful & is_held).tolist():
                self.faults[n] = TooSensitive(
                    f"a constant or a rigid motion is held only by a mass, Robin or reaction term so weak that "
                    f"{vectors.real} cannot tell it from rounding; use float64 or a shorter time step, or fix the mode"
                )
            self.weakest = np.where(is_free, self.weakest, np.fmin(self.weakest, np.fmax(hold, precision.eps)))
            if is_free.any():
                self.modes.append(vectors.scale(mode, 1.0 * is_free))
                self.counts += is_free

    def _orthonormal(self, modes: Sequence[Array], weights: Array) -> tuple[list[Array], list[Array]]:
        """Return a basis that is orthonormal in the product with some weights, and that basis times the weights."""
        vectors = self.vectors
        basis: list[Array] = []
        duals: list[Array] = []
        for mode in modes:
            own = self._projection(duals, basis)(vectors.copy(vectors.new(), mode))
            dual = vectors.multiply(vectors.new(), weights, own)
            square = vectors.inner(own, dual)
            is_new = square > self.system.precision.eps * vectors.inner(
                mode, vectors.multiply(vectors.new(), weights, mode)
            )
            factor = reciprocal(np.sqrt(np.where(is_new, square, 0)))
            basis.append(vectors.scale(own, factor))
            duals.append(vectors.scale(dual, factor))
        return basis, duals

    def _projection(self, measured: Sequence[Array], removed: Sequence[Array]) -> _Projection:
        vectors = self.vectors
        work = self.system.unknowns.free, vectors.new_sums(), vectors.new_sums(), vectors.new_numbers(1)
        return _Projection(vectors, measured, removed, work)

    def _find_those_of_transpose(self) -> None:
        system = self.system
        vectors = self.vectors
        image = system.apply(system.unknowns.random(0), vectors.new())
        noise = _GIVEN_BAND * system.precision.eps
        for mode in self.modes:
            is_left = abs(vectors.inner(mode, image)) <= noise * vectors.magnitudes(mode, image).total
            if is_left.any():
                self._of_transpose.append(vectors.combine(vectors.new(), 1.0 * is_left, mode, 0))
        # Weighing by the diagonal, or by 1 in rows that have none, gives what Jacobi's CG would.
        weights = vectors.combine(
            vectors.new(),
            reciprocal(system.diagonal_sizes.max(axis=1)) * (not self._has_plain_mean),
            system.diagonal,
            0,
        )
        system.device.keep_larger(weights, 0, weights)
        system.device.replace_zeros(weights, system.unknowns.free)
        basis, duals = self._orthonormal(self.modes, weights)
        #: It takes the free modes out of a change of the unknown.
        self.settle = self._projection(duals, basis)
        #: It takes out of a residual what lies outside the range.
        self.balance = self._projection(*self._orthonormal(self._of_transpose, weights))

    def deflated(self, matrix: LinearMap, preconditioner: LinearMap) -> tuple[LinearMap, LinearMap]:
        """Return maps that keep the rounding of an iteration out of the free modes, where it would grow."""
        if not self.modes:
            return matrix, preconditioner
        return _Projected(matrix, self.balance), _Projected(preconditioner, self.settle, self.balance)

    def unbalanced(self, load: Array, tolerance: float, terms: Array) -> dict[int, Breakdown]:
        """Find the samples whose load no solution can balance. `terms` has the sizes of its rows' terms."""
        vectors = self.vectors
        faults: dict[int, Breakdown] = {}
        for mode in self._of_transpose:
            size = vectors.magnitudes(mode, load).total
            excess = abs(vectors.inner(mode, load))
            allowed = tolerance * size + self.system.precision.noise * vectors.magnitudes(mode, terms).total
            for n in np.flatnonzero(excess > allowed).tolist():
                faults[n] = NoSolution(
                    f"there is no solution: the matrix is singular, with "
                    f"{self.counts[n]} free modes (constants or rigid "
                    f"motions), and the right-hand side is incompatible, as {excess[n] / size[n]:.1e} of it drives one "
                    "of them; balance the loads and fluxes, or add a boundary condition"
                )
        return faults
