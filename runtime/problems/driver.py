"""Solving the real equations of a problem, for some number of samples at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcfc.errors import ConvergenceError
from mcfc.runtime.assembly.execution.values import Inputs, Rows
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.advice import Advice
from mcfc.runtime.linalg.free_modes import Suspects
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.options import Options
from mcfc.runtime.linalg.policy import Method, Preconditioning, wants_levels
from mcfc.runtime.linalg.solver import LinearSolver
from mcfc.runtime.linalg.stopping import Stop
from mcfc.runtime.linalg.system import Unknowns
from mcfc.runtime.linalg.timings import Timings
from mcfc.runtime.problems.advice import FormAdvice
from mcfc.runtime.problems.equations import Equations
from mcfc.runtime.problems.newton import MOST_STEPS, Newton
from mcfc.runtime.problems.reductions import Reduction

#: Dofs from which a faster product makes up for compiling the kernels of an operator.
_LARGE = 100_000
#: Dofs up to which factors are so likely to be wanted that the matrix is assembled, by the dimension of the cells.
_FACTORISED = {1: 10**7, 2: 2 * 10**6, 3: 2 * 10**5}
#: The set of binding bounds moves by about one cell in a step, so it may need this many times as many.
_MORE_STEPS = 20

Errors = dict[int, ConvergenceError]


@dataclass(frozen=True)
class Settings:
    options: Options
    stop: Stop
    linear_rtol: float | None = None
    #: True, False, an operator's storage, or None for the cheaper product.
    matrix_free: bool | str | None = None
    nullspace: Sequence[np.ndarray] | None = None
    reduction: Reduction = field(default_factory=Reduction)

    @property
    def is_reduced(self) -> bool:
        return type(self.reduction) is not Reduction


class Driver:
    """Its vectors are real, with one sample after another. Its values are those of the real assemblies."""

    def __init__(self, equations: Equations, settings: Settings, samples: int, timings: Timings) -> None:
        self.equations = equations
        self.settings = settings
        self.samples = samples
        self.timings = timings
        self._reduction = settings.reduction
        like = equations.a.blank(samples)
        fixed = np.union1d(equations.constraints.dofs, self._reduction.held)
        self.unknowns = Unknowns(like, fixed, equations.in_pairs)
        self.vectors = self.unknowns.vectors
        given = None if settings.nullspace is None else list(map(self.vectors.repeated, settings.nullspace))
        # The levels of a form know nothing of ties and bounds.
        self.advice = (
            Advice(Suspects(given)) if settings.is_reduced else FormAdvice(equations, self.unknowns, settings.nullspace)
        )
        self.matrix_free = settings.matrix_free or (self._may_choose_shape and self._prefers_operator(False))
        self.linear: LinearSolver | None = None
        #: The last assembled matrix, and a copy of what it was assembled from.
        self._assembled: LinearMap | None = None
        self._inputs: Inputs | None = None
        self._values: dict[Any, Any] = {}
        self._b = self.vectors.new()
        most = MOST_STEPS * (_MORE_STEPS if settings.is_reduced and not len(self._reduction.held) else 1)
        self._newton = (
            Newton(self.unknowns, settings.stop, settings.linear_rtol, most) if equations.is_nonlinear else None
        )
        #: Of the last solve.
        self.history: list[float] = []
        self.linear_iterations = 0

    @property
    def _may_choose_shape(self) -> bool:
        settings = self.settings
        return (
            settings.matrix_free is None
            and self.samples == 1
            and not (settings.is_reduced or settings.options.needs_entries)
        )

    def _prefers_operator(self, is_about_to_assemble: bool) -> bool:
        """Factors are a last resort that can wait for their matrix. Multigrid needs one for degree 1 in any case."""
        a = self.equations.a
        options = self.settings.options
        wish = options.wishes.preconditioning
        if self.equations.preconditioner:
            return is_about_to_assemble and a.product_costs.favours_operator
        # A mixed problem is likely a saddle point, and a complex one is preconditioned from its entries.
        if len(a.spaces[1].layout.fields) > 1 or self.equations.in_pairs or a.spaces[1].element.degree() < 2:
            return False
        assert isinstance(self.advice, FormAdvice)
        is_large = wants_levels(self.unknowns.count, options.is_reused)
        has_levels = wish == Preconditioning.MULTIGRID or (
            wish == Preconditioning.AUTO and is_large and self.advice.has_multigrid
        )
        if has_levels and a.spaces[1].layout.fields[0].basis.mapping != "identity":
            return False
        may_factorise = options.wishes.method == Method.AUTO and self.unknowns.count <= _FACTORISED[a.mesh.cell.tdim]
        is_worth_it = (self.unknowns.count > _LARGE and not may_factorise) or (has_levels and is_about_to_assemble)
        return is_worth_it and a.product_costs.favours_operator

    def _assemble_matrix(self, values: dict[Any, Any]) -> LinearMap:
        a = self.equations.a
        recipe = self.linear and self.linear.recipe
        if self._may_choose_shape and self._assembled is None:
            self.matrix_free = self._prefers_operator(True)
        elif (
            self._may_choose_shape
            and recipe
            and (recipe.method == Method.DIRECT or recipe.preconditioning == Preconditioning.ILU)
        ):
            self.matrix_free = False
        if self.matrix_free:
            return a.operator(values, self.matrix_free if isinstance(self.matrix_free, str) else None)
        if isinstance(self._assembled, Matrix):
            a.entries(values, self._assembled.data)
            return self._assembled
        return a.matrix_of(a.entries(values), self.samples)

    def _is_current(self, values: dict[Any, Any]) -> bool:
        """Tell whether the last matrix was assembled from the same numbers. If not, keep a copy of these."""
        binder = self.equations.a.binder
        if (
            self._inputs is not None
            and self.equations.preconditioner is None
            and binder.are_same(binder.bind(values), self._inputs)
        ):
            return True
        self._inputs = binder.bind(values, copy=True)
        self._inputs.wait()
        return False

    def take_matrix(self, values: dict[Any, Any], may_keep: bool = True) -> LinearSolver:
        """Return the linear solver, with the matrix for some values."""
        if isinstance(self.advice, FormAdvice):
            self.advice.follow(values)
        try:
            with self.timings.of("assembly"):
                if not may_keep:
                    self._inputs = None
                elif self._is_current(values) and self.linear:
                    return self.linear
                self._assembled = self._assemble_matrix(values)
                matrix = self._reduction.matrix(self._assembled)
            if self.linear is None:
                self.linear = LinearSolver(self.unknowns, matrix, self.settings.options, self.advice, self.timings)
            else:
                self.linear.set_matrix(matrix)
        except BaseException:
            self._inputs = None
            raise
        return self.linear

    def _at(self, x: Array, with_tangent: bool = False) -> dict[Any, Any]:
        values = self._values | {self.equations.unknown: Rows(self._reduction.dofs(x).reshape((self.samples, -1)))}
        for law in self.equations.laws:
            values = values | law.evaluated(values, with_tangent)
        return values

    def residual(self, x: Array, out: Array) -> Array:
        with self.timings.of("assembly"):
            return self._reduction.residual(self.equations.L.entries(self._at(x), out), x)

    def linearise(self, x: Array) -> LinearSolver:
        return self.take_matrix(self._at(x, with_tangent=True), may_keep=False)

    def confine(self, x: Array) -> bool:
        return self._reduction.confine(x)

    def _solve_with(self, linear: LinearSolver, b: Array, x: Array, stop: Stop) -> Errors:
        errors = linear.solve(b, x, stop)
        self.history = linear.history
        self.linear_iterations = max(len(linear.history) - 1, 0)
        return errors

    def solve(self, values: dict[Any, Any], x: Array, reuse_matrix: bool = False) -> Errors:
        """Change x from the guess to the solution's dofs."""
        equations = self.equations
        if len(self._reduction.held):
            self.unknowns.clear_fixed(x)
        if self._newton is not None:
            self._values = values
            errors = self._newton.solve(self, x, equations.constraints.impose(self._b, values))
            self.history = self._newton.history
            self.linear_iterations = self._newton.linear_iterations
        else:
            linear = self.linear if reuse_matrix and self.linear else self.take_matrix(values)
            assert self._assembled is not None
            with self.timings.of("assembly"):
                b = self._reduction.load(equations.L.entries(values, self._b), self._assembled)
            errors = self._solve_with(linear, b, equations.constraints.impose(x, values), self.settings.stop)
        if self.settings.is_reduced and not errors:
            self._reduction.check(self.vectors.copy(x, self._reduction.dofs(x)))
        return errors

    def solve_with_load(self, values: dict[Any, Any], load: Array, x: Array) -> Errors:
        """Solve with the matrix, or the Jacobian, for a right-hand side. x has the values of the fixed dofs, and 0.

        The part of the load that drives a free mode is dropped, as such a mode is never part of the solution.
        """
        linear = self.take_matrix(values)
        b = self.vectors.copy(self._b, load)
        if linear.modes.modes:
            lifted = linear.system.residual(b, x, self.vectors.new())
            self.vectors.combine(self.vectors.combine(b, -1, lifted, 1), 1, linear.modes.balance(lifted), 1)
        rtol = self.settings.stop.rtol
        return self._solve_with(linear, b, x, Stop(self.settings.linear_rtol or rtol) if self._newton else Stop(rtol))
