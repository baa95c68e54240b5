"""What stands between the assembled equations and those that are solved: nothing, ties between dofs, or bounds."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from mcfc.errors import InputError
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.problems.ties import Ties
from mcfc.runtime.spaces.ghosts import with_ghosts

#: Constraints that follow from others, or lie on fixed dofs alone, must hold to this part of their terms.
_CONSISTENT = 1e-5


class Reduction:
    """This one changes nothing."""

    #: Dofs that the solver leaves alone, besides the fixed ones.
    held = np.zeros(0, int)

    def dofs(self, x: Array) -> Array:
        """From an iterate to the unknown's dofs."""
        return x

    def matrix(self, assembled: LinearMap) -> LinearMap:
        return assembled

    def residual(self, assembled: Array, x: Array) -> Array:
        """Reduce a vector in place."""
        return assembled

    def load(self, assembled: Array, matrix: LinearMap) -> Array:
        """The same for the right-hand side of a linear problem, given its assembled matrix."""
        return assembled

    def confine(self, x: Array) -> bool:
        """Move an iterate within the bounds. Tell whether the set of those that bind was changing."""
        return False

    def check(self, dofs: Array) -> None:
        """Refuse a solution that could not meet all constraints."""


def _in_pairs(rows: Any) -> Any:
    return scipy.sparse.csr_array(
        scipy.sparse.kron(rows.real, np.eye(2)) + scipy.sparse.kron(rows.imag, [[0, -1], [1, 0]])
    )


class Tied(Reduction):
    """With u = T x + g, the equations are Tᵀ F(u) = 0."""

    def __init__(self, ties: Ties, like: LinearMap, is_complex: bool) -> None:
        if not is_complex and any(np.iscomplexobj(part) for part in (ties.spread, ties.offsets)):
            raise InputError('a constraint is complex, but the type is real; give dtype="complex128"')
        self._ties = ties
        self._is_complex = is_complex
        self._like = like
        self._rows = _in_pairs(ties.spread) if is_complex else ties.spread
        self.held = np.add.outer(2 * ties.tied, [0, 1]).ravel() if is_complex else ties.tied
        self._spread = Matrix.of_rows(self._rows.copy(), like, like.trial, like.trial)
        self._gather = self._spread.T
        self._offsets = like.columns.repeated(ties.offsets.astype(complex).view(float) if is_complex else ties.offsets)
        self._dofs, self._work = like.columns.new(), like.columns.new()

    def dofs(self, x: Array) -> Array:
        self._spread.map_into(x, self._dofs)
        return self._like.columns.combine(self._dofs, 1, self._offsets, 1)

    def matrix(self, assembled: LinearMap) -> LinearMap:
        return self._gather @ assembled @ self._spread

    def residual(self, assembled: Array, x: Array) -> Array:
        self._gather.map_into(self._like.columns.copy(self._work, assembled), assembled)
        return assembled

    def load(self, assembled: Array, matrix: LinearMap) -> Array:
        matrix.map_into(self._offsets, self._work)
        return self.residual(self._like.columns.combine(assembled, -1, self._work, 1), assembled)

    def check(self, dofs: Array) -> None:
        ties = self._ties
        if len(ties.values):
            own = self._like.device.to_host(dofs).astype(float)
            own = own.view(complex) if self._is_complex else own
            terms = abs(ties.checks).sum(axis=1) * abs(own).max() + abs(ties.values)
            if (abs(ties.checks @ own - ties.values) > _CONSISTENT * terms).any():
                raise InputError("the linear constraints contradict each other, or the values of a DirichletBC")


class Bounded(Reduction):
    """A dof at a bound that the residual pushes beyond it is held for the next step. Its residual is a reaction."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, like: LinearMap, is_free: np.ndarray) -> None:
        if not (lower <= upper).all():
            raise InputError("bounds: the lower one must be at most the upper one, at every dof")
        self._device = like.device
        self._lower, self._upper = (
            np.where(is_free, own, side * np.inf).astype(like.dtype) for own, side in ((lower, -1), (upper, 1))
        )
        self._is_active = self._was_active = np.zeros(len(lower), bool)
        self._ranks = like.test.ranks

    def confine(self, x: Array) -> bool:
        given = self._device.to_host(x)
        within = np.clip(given, self._lower, self._upper)
        self._device.upload(x, within)
        is_changing = (within != given).any() or (self._is_active != self._was_active).any()
        self._was_active = self._is_active
        return bool(self._ranks.sum(int(is_changing)))

    def residual(self, assembled: Array, x: Array) -> Array:
        """The residual is taken to be the gradient of an energy, so a step goes against it."""
        residual, dofs = self._device.to_host(assembled), self._device.to_host(x)
        self._is_active = ((dofs <= self._lower) & (residual > 0)) | ((dofs >= self._upper) & (residual < 0))
        self._device.upload(assembled, np.where(self._is_active, 0, residual))
        return assembled

    def matrix(self, assembled: LinearMap) -> LinearMap:
        assert isinstance(assembled, Matrix)
        rows, columns = assembled.pattern.rows(), assembled.pattern.columns()
        is_active = with_ghosts(assembled.trial, 1.0 * self._is_active) > 0
        cut = np.flatnonzero((is_active[rows] | is_active[columns]) & (rows != columns))
        self._device.fill_at(assembled.data, self._device.share(cut.astype(np.int32)), 0)
        return assembled
