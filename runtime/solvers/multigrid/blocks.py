"""The preconditioner: each field's own block of a bilinear form, with multigrid or with Jacobi as suits it."""

from __future__ import annotations

import functools

import numpy as np

from mcfc.errors import InputError, warn
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.real import RealAssembler
from mcfc.runtime.devices.device import Array
from mcfc.runtime.solvers.multigrid.hierarchy import Hierarchy
from mcfc.runtime.solvers.multigrid.subspaces import coarser_bases, is_stiff
from mcfc.runtime.solvers.system import System

#: Dofs from which multigrid makes up for its set-up.
_LARGE = 30_000
#: The same where one set-up serves many solves. At twice this size, multigrid is 1.7 times as fast as Jacobi.
_LARGE_WHEN_REUSED = 10_000
#: Where most rows add up to this part of their diagonal, a mass term dominates, and Jacobi needs under 100 iterations.
_MASS_SHARE = 0.02
#: The algebraic levels are made anew once a solve takes this many times the iterations of the first that had them.
_SLOWDOWN = 1.5


class Blocks:
    """`is_own` says that the form is that of the system, whose matrix can then serve as the finest level."""

    def __init__(self, system: System, assembler: RealAssembler, is_own: bool) -> None:
        self.system = system
        self.device = system.device
        self.assembler = assembler
        self.is_own = is_own
        #: Whether many solves are expected.
        self.is_reused = False
        self._fields = system.space.layout.fields
        #: For each field, the factor that makes its block positive, if that is wanted.
        self._signs = [1.0] * len(self._fields)
        self._first_iterations: int | None = None

    @functools.cached_property
    def may_pay(self) -> bool:
        """Tell whether the size, the elements and the form speak for multigrid."""
        least = _LARGE_WHEN_REUSED if self.is_reused else _LARGE
        if self.system.size < least or not is_stiff(self.assembler.integrals):
            return False
        return all(coarser_bases(field.basis) for field in self._fields)

    def pays(self) -> bool:
        """Tell the same of the system's present matrix."""
        if not self.may_pay:
            return False
        system = self.system
        ones = system.vector("p")
        self.device.fill(ones, 1)
        row_sums = system.apply(ones, system.vector("q"))
        self.device.drop_small(row_sums, system.inverse_diagonal, _MASS_SHARE)
        return system.sum(sum(self.device.sign_counts(row_sums))) < system.size / 2

    @functools.cached_property
    def _dofs(self) -> list[np.ndarray]:
        space = self.system.space
        return [space.field_dofs(f, np.arange(count, dtype=np.int32)).ravel() for f, count in enumerate(space.counts)]

    @functools.cached_property
    def _dofs_on_device(self) -> list[Array]:
        return list(map(self.device.share, self._dofs))

    @functools.cached_property
    def _hierarchies(self) -> list[Hierarchy]:
        fixed = ~self.system.constraints.free()
        hierarchies = [Hierarchy(self.assembler, f, fixed[dofs]) for f, dofs in enumerate(self._dofs)]
        for field, hierarchy in zip(self._fields, hierarchies, strict=True):
            if not hierarchy.levels[0].assembler.integrals:
                raise InputError(
                    f"the preconditioner has no block for the part in {field.basis}; for a saddle point, give as "
                    "preconditioner= a form with one for each part, such as (inner(grad(u), grad(v)) + p * q) * dx"
                )
            if hierarchy.is_stiff and not hierarchy.has_levels:
                warn(f"multigrid has no coarser space for {field.basis}, which gets only Jacobi's method")
        return hierarchies

    def update(self, values: Values, positive: bool) -> None:
        """Follow the system's new matrix. With `positive`, a block with a negative diagonal changes its sign."""
        system = self.system
        for f, hierarchy in enumerate(self._hierarchies):
            if self.is_own and len(self._fields) == 1:
                hierarchy.update(values, system.matrix, system.inverse_diagonal)
            else:
                hierarchy.update(values)
            if positive:
                above, below = system.sum(np.array(self.device.sign_counts(hierarchy.levels[0].scaling)))
                self._signs[f] = 1.0 if above >= below else -1.0

    def observe(self, iterations: int) -> None:
        """Take note of how long a solve was."""
        self._first_iterations = self._first_iterations or iterations
        if iterations > _SLOWDOWN * self._first_iterations:
            self._first_iterations = None
            for hierarchy in self._hierarchies:
                hierarchy.forget_aggregates()

    def __call__(self, r: Array, z: Array) -> None:
        if self._signs == [1]:
            self._hierarchies[0].levels[0].solve(r, z)
            return
        for hierarchy, dofs, sign in zip(self._hierarchies, self._dofs_on_device, self._signs, strict=True):
            level = hierarchy.levels[0]
            self.device.move(level.b, None, r, dofs)
            level.solve(level.b, level.x)
            if sign < 0:
                self.device.combine(level.x, sign, level.x, 0)
            self.device.move(z, dofs, level.x, None)

    def describe(self) -> list[str]:
        return [hierarchy.describe() for hierarchy in self._hierarchies]
