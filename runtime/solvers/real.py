"""Solving real equations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mcfc.errors import ConvergenceError, FormError, InputError
from mcfc.expr.form_arguments import Coefficient, TestFunction, given_name
from mcfc.expr.literals import Zero
from mcfc.forms.measures import dx
from mcfc.operators.algebra import action
from mcfc.operators.derivative import derivative
from mcfc.operators.foreign import as_form, as_terminal
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.conditions.constraints import constraints_on
from mcfc.runtime.assembly.execution.values import Values, as_values
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.assembly.real import RealAssembler
from mcfc.runtime.assembly.samples.assembly import boundary_values, coefficients_of
from mcfc.runtime.assembly.samples.values import Samples, samples_of
from mcfc.runtime.devices.device import Array
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.solvers.inverse import ApproximateInverse
from mcfc.runtime.solvers.linear import LinearSolver, Method
from mcfc.runtime.solvers.newton import Newton
from mcfc.runtime.solvers.samples import LARGEST_SYSTEM, SampledSystems, finish
from mcfc.runtime.solvers.stopping import Stop
from mcfc.runtime.solvers.system import Breakdown
from mcfc.runtime.spaces.function import Function, check_function

#: Dofs from which a faster product makes up for compiling the kernels of an operator.
_LARGE = 100_000


def require_equation(equation: Any) -> None:
    if not (hasattr(equation, "lhs") and hasattr(equation, "rhs")):
        raise InputError(f"expected an equation, a == L or F == 0, not {type(equation).__name__}")


def forms_of(equation: Any, unknown: Any, jacobian: Any) -> tuple[Any, Any]:
    """Return the bilinear and the linear form."""
    require_equation(equation)
    left = as_form(equation.lhs, "solve")
    right = equation.rhs
    is_zero = isinstance(right, Real | Zero) and right == 0
    if len(left.arguments()) == 2:
        test = TestFunction(left.arguments()[0].ufl_function_space())
        return left, Zero((), (), left.ufl_domain(), [test]) * dx if is_zero else as_form(right, "solve")
    if len(left.arguments()) != 1:
        raise FormError(f"solve: the left side needs 1 or 2 arguments, not {len(left.arguments())}")
    residual = left if is_zero else left - as_form(right, "solve")
    if not isinstance(unknown, Coefficient) or unknown not in residual.coefficients():
        raise InputError("solve: for F == 0, give as unknown= the Coefficient of F that is sought")
    return derivative(residual, unknown) if jacobian is None else jacobian, residual


class RealSolver:
    """`Solver` for real numbers."""

    def __init__(
        self,
        equation: Any,
        mesh: Mesh,
        bcs: Any = (),
        *,
        unknown: Any = None,
        jacobian: Any = None,
        method: str = "auto",
        preconditioner: Any = "auto",
        nullspace: Sequence[Any] | None = None,
        matrix_free: bool | str | None = None,
        rtol: float | None = None,
        atol: float = 0.0,
        max_iterations: int | None = None,
        linear_rtol: float | None = None,
        **options: Any,
    ) -> None:
        self.unknown = as_terminal(unknown)
        self._a, self._L = (RealAssembler(form, mesh, **options) for form in forms_of(equation, self.unknown, jacobian))
        spaces = (*self._a.spaces, *self._L.spaces)
        if len(self._L.spaces) != 1 or len(spaces) != 3 or not all(space.same_as(spaces[0]) for space in spaces):
            raise FormError(
                "solve: expected a bilinear and a linear form with all arguments in one space, found "
                + " and ".join(f"({', '.join(str(s.element) for s in x.spaces)})" for x in (self._a, self._L))
            )
        self.space = spaces[1]
        self.mesh = mesh
        self.device = self._a.device
        self.dtype = self._a.dtype
        self._is_nonlinear = len(as_form(equation.lhs).arguments()) == 1
        (self._constraints,) = constraints_on(bcs, [self._a.spaces[1]], self.device, self._a.dtype)
        self._linear = LinearSolver(
            self._a,
            self._constraints,
            method,
            self._preconditioner(preconditioner),
            bool(matrix_free),
            None if nullspace is None else self._null_vectors(nullspace),
        )
        self._may_choose_shape = matrix_free is None
        self._stop = Stop(rtol, atol, max_iterations)
        self._inner = Stop(linear_rtol)
        if matrix_free is None and not self._linear.may_need_entries and self._linear.system.size > _LARGE:
            matrix_free = self._a.product_costs.favours_operator
        self.matrix_free = matrix_free or False
        self._matrix: Any = None
        #: The residual norms of the last solve, and the linear method's iterations in it.
        self.history: list[float] = []
        self.linear_iterations = 0

    def expect_many_solves(self) -> None:
        """Say, before the first solve, that a dearer set-up will pay."""
        self._linear.blocks.is_reused = True

    def _preconditioner(self, given: Any) -> str | RealAssembler:
        if not hasattr(given, "integrals"):
            return given or "none"
        assembler = RealAssembler(given, self.mesh, device=self.device, dtype=self._a.dtype)
        if [space.same_as(self._a.spaces[1]) for space in assembler.spaces] != [True, True]:
            raise FormError(
                f"preconditioner: expected a bilinear form with both arguments in {self._a.spaces[1].element}"
            )
        return assembler

    def _null_vectors(self, given: Sequence[Any]) -> list[Array]:
        if not isinstance(given, list | tuple):
            raise InputError(f"nullspace: expected a list of Functions, values or expressions, not {given!r:.60}")
        options: dict[str, Any] = {"device": self.device, "dtype": self._a.dtype}
        return [self.device.copy(interpolate(self._a.spaces[1].element, self.mesh, x, **options).dofs) for x in given]

    @property
    def preconditioner(self) -> str:
        """The preconditioner that was used last."""
        return str(self._linear.preconditioner)

    @property
    def timings(self) -> dict[str, float]:
        """The seconds of the last solve in "assembly", the preconditioner's "set-up" and "iterations"."""
        return dict(self._linear.timings.seconds)

    def report(self) -> str:
        """Say what the last solve chose, and where its time went. Under MPI, all ranks must ask."""
        shape = "matrix-free" if self.matrix_free else "with a matrix"
        steps = f" in {self.iterations} Newton steps" if self._is_nonlinear else ""
        lines = [
            f"{self._linear.system.size:,} dofs on {self.device}, {shape}: {self.method} with the preconditioner "
            f"{self.preconditioner}, {self.linear_iterations} iterations{steps}",
            *(self._linear.blocks.describe() if self._matrix and self.preconditioner == "multigrid" else ()),
            ", ".join(f"{phase} {seconds:.3g} s" for phase, seconds in self.timings.items()),
        ]
        return "\n".join(lines)

    @property
    def method(self) -> str:
        """The linear method that was used last."""
        return self._linear.method.value

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def _choose_shape(self) -> None:
        """With multigrid, LU factors are a last resort that can wait for its matrix. Degree 1 needs one in any case."""
        if self._linear.method == Method.DIRECT and self.matrix_free:
            self.matrix_free = False
            self._matrix = None
        if self._matrix is not None or not self._linear.expects_multigrid:
            return
        if not self._linear.blocks.is_own:
            self.matrix_free = self._a.product_costs.favours_operator
        elif len(self._a.spaces[1].layout.fields) == 1:  # a mixed problem is likely a saddle point, and so factorised
            self.matrix_free = self._a.spaces[1].element.degree() > 1 and self._a.product_costs.favours_operator

    def _assemble_matrix(self, values: Values) -> None:
        with self._linear.timings.of("assembly"):
            if self._may_choose_shape:
                self._choose_shape()
            if self.matrix_free:
                storage = self.matrix_free if isinstance(self.matrix_free, str) else None
                self._matrix = self._a.operator(values, storage)
            else:
                self._matrix = self._a.assemble(values, self._matrix)
            self._linear.set_matrix(self._matrix, values)

    def _assemble_vector(self, values: Values, out: Array) -> Array:
        with self._linear.timings.of("assembly"):
            return self._L.assemble(values, out)

    def _update_matrix(self, values: Values, reuse_matrix: bool) -> None:
        if not reuse_matrix or self._matrix is None:
            try:
                self._assemble_matrix(values)
            except Breakdown as reason:
                self._matrix = None
                raise ConvergenceError(str(reason)) from None

    def _solve_linear(self, values: Values, x: Array, reuse_matrix: bool) -> None:
        linear = self._linear
        self._update_matrix(values, reuse_matrix)
        b = self._assemble_vector(values, linear.system.vector("b"))
        self._constraints.impose(x, values)
        try:
            linear.solve(b, x, self._stop)
        finally:
            self.history = linear.history
            self.linear_iterations = self.iterations

    def _solve_nonlinear(self, values: dict[Any, Any], w: Function) -> None:
        values = values | {self.unknown: w}
        fixed = self._constraints.impose(self._linear.system.vector("fixed"), values)
        newton = Newton(
            self._linear,
            w.dofs,
            fixed,
            lambda F: self._assemble_vector(values, F),
            lambda: self._assemble_matrix(values),
            self._stop,
            self._inner,
        )
        self.history = newton.history
        newton.run()
        self.linear_iterations = newton.linear_iterations

    def solve_with_load(self, values: Values, load: np.ndarray, reuse_matrix: bool = False) -> np.ndarray:
        """Solve with the matrix, or the Jacobian, for a right-hand side on the host. Fixed dofs get 0."""
        system = self._linear.system
        self._update_matrix(as_values(values), reuse_matrix)
        x = self.device.zeros(self.space.size, self.dtype)
        self.device.upload(system.vector("b"), np.ascontiguousarray(load, self.dtype))
        self._linear.solve(system.vector("b"), x, self._linear_stop)
        return self.device.to_host(x)

    @property
    def is_symmetric(self) -> bool:
        return self._a.is_symmetric

    @property
    def _linear_stop(self) -> Stop:
        return Stop(self._inner.rtol or self._stop.rtol) if self._is_nonlinear else self._stop

    @cached_property
    def _systems(self) -> SampledSystems | None:
        """Samples are solved at once if they are small, have one field, and no method has been asked for."""
        linear = self._linear
        is_free = linear.asked in (Method.AUTO, Method.CG) and linear.null_space.given is None
        is_simple = len(self._a.spaces[1].layout.fields) == 1 and linear.system.size <= LARGEST_SYSTEM
        if not (self._a.takes_samples_at_once and is_free and is_simple):
            return None
        return SampledSystems(self._a, self._constraints, self._linear_stop)

    def solve_samples_with_loads(self, samples: Samples, loads: np.ndarray) -> np.ndarray:
        """The same for many samples."""
        found = loads.astype(self.dtype), np.zeros(samples.count, bool)
        found = self._systems.solve(samples, loads) if self._systems else found
        return finish(*found, lambda n: self.solve_with_load(samples.one(n), loads[n]))

    @cached_property
    def _residual(self) -> tuple[Coefficient, RealAssembler]:
        """A coefficient for the boundary values, and the right-hand side with those lifted."""
        fixed = Coefficient(self._a.form.arguments()[1].ufl_function_space())
        form = self._L.form - action(self._a.form, fixed)
        return fixed, RealAssembler(form, self.mesh, device=self.device, dtype=self.dtype)

    def _coefficients(self) -> list[Coefficient]:
        bcs = [condition.bc for condition in self._constraints.conditions]
        return [*self._a.form.coefficients(), *self._L.form.coefficients(), *coefficients_of(bcs)]

    def solve_samples(self, values: Any) -> np.ndarray:
        """Return a row of dofs for each sample, on the host. Values are as for `Assembler.assemble_samples`.

        If samples fail, the ConvergenceError names them in `failures`, and has the others in `solutions`.
        """
        samples = samples_of(values, self._coefficients(), self.mesh)
        solutions = np.empty((samples.count, self.space.size), self.dtype)
        is_solved = np.zeros(samples.count, bool)
        if self._systems and not self._is_nonlinear and self.dtype == self._a.dtype:
            fixed = boundary_values(self._constraints, samples, self.dtype)
            coefficient, residual = self._residual
            is_lifted = fixed.any()
            loads = (
                residual.assemble_samples(samples.adding(coefficient, fixed))
                if is_lifted
                else self._L.assemble_samples(samples)
            )
            changes, is_solved = self._systems.solve(samples, to_host(loads))
            solutions[...] = fixed + changes
        return finish(solutions, is_solved, lambda n: self.solve(samples.one(n)).to_host())

    def approximate_inverse(self, values: Values = None) -> ApproximateInverse:
        """Return the preconditioner for the matrix, or the Jacobian, at some values."""
        try:
            self._assemble_matrix(as_values(values))
            self._linear.prepare()
        except Breakdown as reason:
            self._matrix = None
            raise ConvergenceError(str(reason)) from None
        return ApproximateInverse(self._linear.system)

    def solve(self, values: Values = None, out: Function | None = None, *, reuse_matrix: bool = False) -> Function:
        """Return the solution, in `out` if that is given. A failure leaves `out` as it was.

        The initial guess is the unknown's value, else `out`, else zero. `reuse_matrix` keeps the last solve's matrix.
        """
        values = as_values(values)
        self._linear.timings.reset()
        if not isinstance(out, Function | None):
            raise InputError(f"out: expected a Function, not {type(out).__name__}")
        if out is not None:
            check_function("out", out, self._a.spaces[1], self.device)
            if out.dtype != self._a.dtype:
                raise InputError(f"out: the Function holds {out.dtype}, but the solver {self._a.dtype}")
        w = Function(self._a.spaces[1].element, self.mesh, device=self.device, dtype=self._a.dtype)
        guess = values.get(self.unknown, values.get(given_name(self.unknown), out)) if self._is_nonlinear else out
        if guess is not None:
            w.assign(guess)
        if self._is_nonlinear:
            self._solve_nonlinear(values, w)
        else:
            self._solve_linear(values, w.dofs, reuse_matrix)
        if out is not None:
            out.assign(w)
        return out or w
