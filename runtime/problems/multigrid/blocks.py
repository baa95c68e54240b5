"""A preconditioner of each field's own block in a bilinear form, with multigrid or with Jacobi as suits it."""

from __future__ import annotations

import functools

import numpy as np

from mcfc.errors import InputError, warn
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.real import Assembly
from mcfc.runtime.linalg.maps import LinearMap, Selection, SideBySide
from mcfc.runtime.problems.multigrid import auxiliary
from mcfc.runtime.problems.multigrid.hierarchy import Hierarchy
from mcfc.runtime.problems.multigrid.subspaces import coarser_bases, is_stiff

#: The algebraic levels are made anew once a digit takes this many times the iterations that it first did with them.
_SLOWDOWN = 1.5


class Blocks:
    def __init__(self, assembly: Assembly, is_free: np.ndarray) -> None:
        self.assembly = assembly
        self.space = space = assembly.spaces[0]
        self.is_free = is_free
        #: The dofs of each field.
        self.dofs = [space.field_dofs(f, np.arange(n, dtype=np.int32)).ravel() for f, n in enumerate(space.counts)]
        self._hierarchies: dict[int, Hierarchy] = {}
        self._first_effort: float | None = None

    @functools.cached_property
    def have_levels(self) -> bool:
        """Tell whether the elements and the form speak for multigrid."""
        are_nested = all(coarser_bases(field.basis) for field in self.space.layout.fields)
        return is_stiff(self.assembly.integrals) and (are_nested or auxiliary.applies(self.space))

    def hierarchy(self, field: int) -> Hierarchy:
        if field not in self._hierarchies:
            self._hierarchies[field] = Hierarchy(self.assembly, field, ~self.is_free[self.dofs[field]])
        return self._hierarchies[field]

    def selection(self, fields: list[int], like: LinearMap) -> Selection:
        return Selection(np.concatenate([self.dofs[f] for f in fields]), like)

    def preconditioner(self, values: Values, like: LinearMap, is_own: bool, is_positive: bool) -> LinearMap:
        """`is_own` says that `like` is the form's matrix. With `is_positive`, a negative block changes its sign."""
        fields = self.space.layout.fields
        cycles = []
        for f, field in enumerate(fields):
            is_new = f not in self._hierarchies
            hierarchy = self.hierarchy(f)
            if not hierarchy.levels[0].assembly.integrals:
                raise InputError(
                    f"the preconditioner has no block for the part in {field.basis}; for a saddle point, give as "
                    "preconditioner= a form with one for each part, such as (inner(grad(u), grad(v)) + p * q) * dx"
                )
            if is_new and hierarchy.is_stiff and not hierarchy.has_levels:
                warn(f"multigrid has no coarser space for {field.basis}, which gets only Jacobi's method")
            cycles.append(hierarchy.cycle(values, like if is_own and len(fields) == 1 else None))
        signs = [-1.0 if is_positive and not positive else 1.0 for _, positive in cycles]
        if signs == [1]:
            return cycles[0][0]
        return SideBySide([self.selection([f], like) for f in range(len(fields))], [own for own, _ in cycles], signs)

    def observe(self, effort: float) -> None:
        """Take note of the iterations that a solve took for each digit."""
        self._first_effort = self._first_effort or effort
        if effort > _SLOWDOWN * self._first_effort:
            self._first_effort = None
            for hierarchy in self._hierarchies.values():
                hierarchy.forget_aggregates()

    def describe(self) -> list[str]:
        return [hierarchy.describe() for hierarchy in self._hierarchies.values()]
