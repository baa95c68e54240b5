"""The null space of a system: given, or found among the shifts and turns of its fields."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from mcfc.errors import ConvergenceError, InputError
from mcfc.runtime.devices.device import Array
from mcfc.runtime.solvers.scales import Scales
from mcfc.runtime.solvers.system import System
from mcfc.runtime.spaces.rigid_modes import rigid_modes

#: A combination of modes whose mean square on some dofs is below this part of the largest vanishes there.
_VANISHING = 1e-12
#: A product is zero if it is within this many times the rounding noise of its rows. A given vector may be rougher.
_NOISE_BAND, _GIVEN_BAND = 4, 1e4


class NullSpace:
    def __init__(self, system: System, given: Sequence[Array] | None) -> None:
        self.system = system
        self.device = system.device
        self.given = given
        #: Vectors that the matrix takes to zero, and those of them that its transpose does too.
        self.vectors: list[Array] = []
        self._of_transpose: list[Array] = []

    def _is_held(self, field: int, fixed: np.ndarray) -> bool:
        """Tell cheaply whether a field has no mode left: a scalar is fixed somewhere, or a vector on a facet."""
        space = self.system.space
        whole_nodes = np.zeros(space.numberings[field].count, bool)
        whole_nodes[: space.counts[field]] = fixed.reshape(-1, space.layout.fields[field].copies).all(axis=1)
        if space.layout.fields[field].copies != space.mesh.cell.gdim:
            return bool(self.system.sum(int(whole_nodes.any())))
        is_held = False
        for block in space.blocks:
            corners = [dofs[0] for dofs in block.layout.fields[field].basis.entity_dofs[0] if dofs]
            fixed_corners = whole_nodes[block.numberings[field].nodes[:, corners]].sum(axis=1)
            is_held |= bool((fixed_corners >= space.mesh.cell.gdim).any())
        return bool(self.system.sum(int(is_held)))

    @functools.cached_property
    def _candidates(self) -> list[list[Array]]:
        """For some of the fields, the modes that vanish at all fixed dofs."""
        system = self.system
        space = system.space
        free = system.constraints.free()
        groups = []
        for f, field in enumerate(space.layout.fields):
            dofs = slice(space.starts[f], space.starts[f] + space.counts[f] * field.copies)
            if field.basis.mapping != "identity" or self._is_held(f, ~free[dofs]):
                continue
            modes = rigid_modes(space, f)
            at_fixed = modes[~free[dofs]]
            squares, combinations = np.linalg.eigh(system.sum(at_fixed.T @ at_fixed))
            whole = np.zeros((space.size, int((squares <= _VANISHING * squares.max()).sum())))
            whole[dofs] = modes @ combinations[:, : whole.shape[1]]
            groups.append([self.device.to_device(vector * free, system.dtype) for vector in whole.T])
        return list(filter(None, groups))

    def _combined(self, vectors: Sequence[Array], factors: np.ndarray) -> Array:
        result = self.device.zeros(self.system.space.size, self.system.dtype)
        for vector, factor in zip(vectors, factors, strict=True):
            self.device.combine(result, factor, vector, 1)
        return result

    def _gram(self, first: Sequence[Array], second: Sequence[Array]) -> np.ndarray:
        return np.array([[self.system.dot(x, y) for y in second] for x in first])

    def _weighted_products(self, vectors: Sequence[Array]) -> list[Array]:
        """Return the products, with each row over the size of its terms."""
        system = self.system
        scales = Scales(system, "null space")
        scales.fit(np.max([system.sizes(vector) for vector in vectors], axis=0), self._combined([], np.zeros(0)))
        products = [system.apply(vector, self.device.copy(vector)) for vector in vectors]
        for product in products:
            self.device.multiply(product, scales.weights, product)
        return products

    def _is_noise(self, product: Array, band: float) -> bool:
        system = self.system
        return system.norm(product) <= band * system.precision.noise * math.sqrt(system.size)

    def _found_among(self, candidates: list[Array]) -> list[Array]:
        products = self._weighted_products(candidates)
        combinations = np.linalg.eigh(self._gram(products, products))[1].T
        null = [row for row in combinations if self._is_noise(self._combined(products, row), _NOISE_BAND)]
        return [self._combined(candidates, row) for row in null]

    def _magnitude(self, vector: Array, other: Array) -> float:
        """Return Σ |vector × other|."""
        terms = self.system.vector("weighted")
        self.device.multiply(terms, vector, other)
        self.device.keep_larger(terms, 0, terms)
        return self.system.sum(self.device.total(terms))

    def update(self) -> None:
        """Follow the system's new matrix."""
        system = self.system
        if self.given is None:
            self.vectors = [vector for group in self._candidates for vector in self._found_among(group)]
        else:
            self.vectors = list(self.given)
        for n, vector in enumerate(self.given or ()):
            is_zero = not system.largest(system.constraints.fill(vector, 0))
            if is_zero or not self._is_noise(self._weighted_products([vector])[0], _GIVEN_BAND):
                raise InputError(f"nullspace: vector {n} is 0, or the matrix with its conditions does not take it to 0")
        self._of_transpose = []
        if self.vectors:
            probe = system.probe(system.vector("p"), np.ones(len(system.components)), 0)
            image = system.apply(probe, system.vector("q"))
            noise = _GIVEN_BAND * system.precision.eps
            self._of_transpose = [
                n for n in self.vectors if abs(system.dot(n, image)) <= noise * self._magnitude(n, image)
            ]

    def _take_out(self, x: Array, vectors: Sequence[Array], duals: Sequence[Array], target: Array) -> None:
        """Take from a target that combination of vectors which has the same products with the duals as x."""
        if vectors:
            factors = np.linalg.lstsq(self._gram(duals, vectors), self._gram(duals, [x])[:, 0], rcond=None)[0]
            self.device.combine(target, -1, self._combined(vectors, factors), 1)

    def _weighted(self, vectors: Sequence[Array]) -> list[Array]:
        """Return vectors times the diagonal, or times 1 in rows that have none."""
        system = self.system
        weights = system.copy(system.vector("p"), system.diagonal)
        self.device.keep_larger(weights, 0, weights)
        self.device.combine(weights, 1 / (system.largest(weights) or 1), weights, 0)
        self.device.replace_zeros(weights, system.by_component(system.vector("q"), np.ones(len(system.components))))
        results = [self.device.copy(vector) for vector in vectors]
        for result in results:
            self.device.multiply(result, weights, result)
        return results

    def check(self, load: Array, tolerance: float, terms: Array) -> None:
        """Refuse a load that no solution can balance. `terms` has the sizes of what was added up in its rows."""
        system = self.system
        for vector in self._of_transpose:
            size = self._magnitude(vector, load)
            excess = abs(system.dot(vector, load))
            if excess > tolerance * size + system.precision.noise * self._magnitude(vector, terms):
                raise ConvergenceError(
                    f"there is no solution: the matrix is singular, with {len(self.vectors)} free modes (constants or "
                    f"rigid motions), and the right-hand side is incompatible, as {excess / size:.1e} of it drives one "
                    "of them; balance the loads and fluxes, or add a boundary condition"
                )

    def balance(self, load: Array, b: Array) -> None:
        """Take from b the little of the load that lies outside the range."""
        self._take_out(load, self._weighted(self._of_transpose), self._of_transpose, b)

    def settle(self, change: Array, x: Array) -> None:
        """Take from x the free modes in its change. Weighing them by the diagonal gives what Jacobi's CG would."""
        self._take_out(change, self.vectors, self._weighted(self.vectors), x)
