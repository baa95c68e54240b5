"""What the forms of a problem tell its linear solver."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy

from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.real import Assembly
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.advice import Advice
from mcfc.runtime.linalg.free_modes import Suspects
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.policy import Levels
from mcfc.runtime.linalg.system import System, Unknowns
from mcfc.runtime.problems import modes, shifted
from mcfc.runtime.problems.equations import Equations
from mcfc.runtime.problems.multigrid.blocks import Blocks
from mcfc.runtime.problems.multigrid.subspaces import is_stiff, without_derivatives
from mcfc.runtime.problems.saddle_points import constraint_fields, saddle_point_preconditioner
from mcfc.runtime.spaces.rigid_modes import rigid_modes

#: A term holds a mode if their product is more than this many roundings of its product with a random vector.
_ROUNDINGS = 1000


class FormAdvice(Advice):
    """`follow` tells it the values of each new matrix."""

    def __init__(self, equations: Equations, unknowns: Unknowns, nullspace: Sequence[np.ndarray] | None) -> None:
        self._equations = equations
        self._assembly = equations.a
        self._unknowns = unknowns
        self._space = equations.a.spaces[1]
        self._values: Values = None
        self._entries: Matrix | None = None
        self._are_entries_current = False
        self._blocks = Blocks(equations.preconditioner or equations.a, unknowns.is_free)
        repeated = unknowns.vectors.repeated
        if nullspace is None:
            groups = [list(map(repeated, group)) for group in modes.candidates(self._space, unknowns.is_free)]
            super().__init__(Suspects(None, groups, self._holds))
        else:
            super().__init__(Suspects(list(map(repeated, nullspace))))

    def follow(self, values: Values) -> None:
        self._values = values
        self._are_entries_current = False

    @property
    def has_multigrid(self) -> bool:
        return self._blocks.have_levels

    @functools.cached_property
    def _weak_terms(self) -> Assembly | None:
        integrals = without_derivatives(self._assembly.integrals)
        return self._assembly.with_integrals(integrals, self._space.element) if integrals else None

    def _weak_matrix(self) -> Matrix | None:
        weak = self._weak_terms
        return None if weak is None else weak.matrix_of(weak.entries(self._values), self._unknowns.samples)

    def _holds(self, mode: Array) -> np.ndarray:
        """In the whole matrix such terms may be lost in rounding, so they are assembled by themselves."""
        vectors = self._unknowns.vectors
        matrix = self._weak_matrix()
        if matrix is None:
            return np.zeros(vectors.samples, bool)
        random = vectors.multiply(vectors.new(), mode, self._unknowns.random(0))
        held, usual = (vectors.magnitudes(matrix @ x, mode).total for x in (mode, random))
        return held > _ROUNDINGS * self._unknowns.precision.eps * usual

    def has_entries(self, system: System) -> bool:
        return not self._equations.must_be_matrix_free

    def entries(self, system: System) -> Matrix:
        if isinstance(system.matrix, Matrix):
            return system.matrix
        if self._entries is None or not self._are_entries_current:
            self._entries = self._assembly.assemble(self._values, self._entries)
            self._are_entries_current = True
        assert self._entries is not None
        return self._entries

    def row_entries(self, system: System) -> float:
        if isinstance(system.matrix, Matrix):
            return super().row_entries(system)
        # A row meets the dofs of two or three cells, on average.
        return 2.5 * self._space.layout.size

    def _is_saddle_point(self, system: System) -> bool:
        if len(self._blocks.dofs) < 2 or self._space.mesh.comm is not None or self._unknowns.is_complex:
            return False
        if self._unknowns.samples > 1 or not self.has_entries(system):
            return False
        if any(field.basis.shared_by_all or field.basis.support for field in self._space.layout.fields):
            return False
        constraints, sign = constraint_fields(self._blocks, system.device.to_host(system.diagonal))
        primary = [self._blocks.hierarchy(f) for f in range(len(self._blocks.dofs)) if f not in constraints]
        return bool(constraints and sign) and all(own.has_levels or not own.is_stiff for own in primary)

    def _is_shifted(self, system: System) -> bool:
        is_own = self._equations.preconditioner is None and self.has_entries(system)
        return (
            is_own
            and system.is_complex_symmetric
            and not system.is_symmetric
            and shifted.applies(self._equations.space)
        )

    def is_like_a_mass(self, system: System) -> bool:
        """The sums of rows tell only where ones are the dofs of a smooth function."""
        has_values = all(field.basis.mapping == "identity" for field in self._space.layout.fields)
        return not self._is_stiff or (has_values and system.is_like_a_mass)

    @functools.cached_property
    def _is_stiff(self) -> bool:
        return is_stiff(self._assembly.integrals)

    def levels(self, system: System) -> Levels:
        if self._unknowns.is_complex and not system.is_symmetric:
            return Levels.MULTIGRID if self._is_shifted(system) and self._is_stiff else Levels.NONE
        if not system.signs.are_alike:
            return Levels.BLOCKS if self._is_saddle_point(system) else Levels.NONE
        return Levels.MULTIGRID if self.has_multigrid else Levels.NONE

    def smooth_modes(self, system: System) -> np.ndarray:
        return scipy.linalg.block_diag(*(rigid_modes(self._space, f) for f in range(len(self._space.counts))))

    def multigrid(self, system: System, is_positive: bool) -> LinearMap:
        if self._is_shifted(system):
            space = self._equations.space
            return shifted.shifted_multigrid(space, self.entries(system), self._weak_matrix(), self._unknowns.is_free)
        return self._blocks.preconditioner(self._values, system.matrix, not self._equations.preconditioner, is_positive)

    def blocks(self, system: System, is_positive: bool) -> LinearMap:
        return saddle_point_preconditioner(self._blocks, self._values, self.entries(system), is_positive)

    def observe(self, iterations: float) -> None:
        self._blocks.observe(iterations)

    def describe(self) -> list[str]:
        return self._blocks.describe()
