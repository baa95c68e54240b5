"""Solving equations."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from mcfc.codegen.compiler import is_complex
from mcfc.codegen.locks import ForkSafeLock
from mcfc.codegen.spec.schedules import Schedule
from mcfc.errors import ConvergenceError, InputError, UnsupportedError
from mcfc.expr.form_arguments import Coefficient
from mcfc.forms.form import Equation, Form
from mcfc.operators.algebra import action
from mcfc.operators.foreign import as_form
from mcfc.runtime.arrays import device_vector, to_host
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC, listed
from mcfc.runtime.assembly.execution.values import Batch, Rows, Values, device_of, lookup
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.assembly.samples import batch_of
from mcfc.runtime.devices.device import Array, DeviceChoice, in_parts
from mcfc.runtime.guards import naming_lack_of_memory, one_at_a_time
from mcfc.runtime.linalg.krylov import RESTART
from mcfc.runtime.linalg.maps import FromFunction, LinearMap
from mcfc.runtime.linalg.options import Options
from mcfc.runtime.linalg.policy import Method, Preconditioning
from mcfc.runtime.linalg.stopping import Stop
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.problems.batches import Drivers, batch_error
from mcfc.runtime.problems.driver import Driver, Errors, Settings
from mcfc.runtime.problems.equations import Equations
from mcfc.runtime.problems.laws import Law
from mcfc.runtime.problems.reductions import Bounded, Reduction, Tied
from mcfc.runtime.problems.ties import LinearConstraint, eliminated
from mcfc.runtime.spaces.function import Function, check_function, dofs_of

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

#: One condition, or several.
Conditions: TypeAlias = "DirichletBC | LinearConstraint | Sequence[DirichletBC | LinearConstraint] | None"


def split_conditions(bcs: Conditions) -> tuple[list[DirichletBC], list[LinearConstraint]]:
    given = bcs if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    return listed([x for x in given if not isinstance(x, LinearConstraint)]), [
        x for x in given if isinstance(x, LinearConstraint)
    ]


def _as_residual(equation: Any) -> tuple[Any, Coefficient]:
    """Bounds make a linear problem a nonlinear one."""
    matrix = as_form(equation.lhs, "solve")
    unknown = Coefficient(matrix.arguments()[1].ufl_function_space())
    return Equation(action(matrix, unknown), equation.rhs), unknown


class Solver:
    """Solves a == L, or F == 0 for an `unknown` by Newton's method, again and again with the same kernels.

    bcs: DirichletBCs and LinearConstraints.
    method: "cg", "minres", "gmres", "direct", or "auto", which picks by the matrix and by how often it is used.
    preconditioner: "multigrid", "blocks", "ilu", "jacobi", "amg", "none" or "auto". Or a bilinear form, of which each
        field's own block is applied with multigrid or Jacobi; a linear map; or a petsc4py PC.
    nullspace: values or expressions that span the null space. By default constants and rigid motions are tried.
    matrix_free: True, False, or the storage of an operator. By default a large system takes the cheaper product.
    rtol, atol, max_iterations: of the linear method, or for F == 0 of Newton's.
    linear_rtol: of Newton's steps. By default it follows their progress.
    jacobian: a form to use in place of the derivative of F.
    bounds: the least and the largest value of the unknown, each None or any value that `interpolate` takes.
    laws: the pointwise Laws whose values F holds.
    restart: the vectors that GMRES keeps.
    factors: the library of the direct method: "auto", "superlu" or "mumps".
    The others are those of Assembler.
    """

    @naming_lack_of_memory
    def __init__(
        self,
        equation: Equation,
        mesh: Mesh,
        bcs: Conditions = (),
        *,
        unknown: Coefficient | None = None,
        jacobian: Form | None = None,
        method: str = "auto",
        preconditioner: str | Form | LinearMap | None = "auto",
        nullspace: Sequence[object] | None = None,
        matrix_free: bool | str | None = None,
        rtol: float | None = None,
        atol: float = 0.0,
        max_iterations: int | None = None,
        linear_rtol: float | None = None,
        bounds: tuple[object, object] | None = None,
        laws: Sequence[Law] = (),
        restart: int = RESTART,
        factors: str = "auto",
        device: DeviceChoice = None,
        dtype: DTypeLike = "float64",
        schedule: Schedule | str | None = None,
        tune: bool | str = False,
    ) -> None:
        conditions, ties = split_conditions(bcs)
        if bounds is not None and hasattr(equation, "lhs") and len(as_form(equation.lhs).arguments()) == 2:
            equation, unknown = _as_residual(equation)
        form = preconditioner if hasattr(preconditioner, "integrals") else None
        assembly = {"device": device, "dtype": dtype, "schedule": schedule, "tune": tune}
        self._equations = own = Equations(
            equation, mesh, conditions, unknown, jacobian, form, laws, bool(matrix_free), assembly
        )
        options = Options.of(method, preconditioner if form is None else Preconditioning.MULTIGRID, factors, restart)
        if matrix_free and (options.needs_entries or ties or bounds is not None):
            raise InputError(
                "factors, 'amg', 'ilu', 'blocks', constraints and bounds need a matrix, and cannot be matrix-free"
            )
        if form is not None and (ties or bounds is not None):
            raise UnsupportedError("a form as the preconditioner knows nothing of linear constraints or bounds")
        self._lock = ForkSafeLock()
        self.unknown = own.sought
        self.mesh = mesh
        self.space = own.space
        self.device = own.device
        self.dtype = own.dtype
        stop = Stop(rtol, atol, max_iterations)
        modes = None if nullspace is None else self._null_vectors(nullspace)
        settings = Settings(options, stop, Stop(linear_rtol).rtol, matrix_free, modes, self._reduction(ties, bounds))
        self.drivers = Drivers(own, settings)

    def for_derivatives(self) -> Drivers:
        """Return drivers that expect many solves, and whose choice among many solutions can be differentiated."""
        settings = self.drivers.settings
        options = dataclasses.replace(settings.options, is_reused=True, has_plain_mean=True)
        self.drivers = Drivers(self._equations, dataclasses.replace(settings, options=options))
        return self.drivers

    def as_function(self, value: object) -> Function:
        """Return any value that `interpolate` takes as a Function like the unknown."""
        return interpolate(self.space.element, self.mesh, value, device=self.device, dtype=self.dtype)

    def _on_host(self, value: object) -> np.ndarray:
        return self.as_function(value).to_host()

    def _null_vectors(self, given: Sequence[object]) -> list[np.ndarray]:
        if not isinstance(given, list | tuple):
            raise InputError(f"nullspace: expected a list of Functions, values or expressions, not {given!r:.60}")
        factors = (1, 1j) if is_complex(self.dtype) else (1,)
        return [in_parts(factor * self._on_host(value)) for value in given for factor in factors]

    def _reduction(self, ties: list[LinearConstraint], bounds: Any) -> Reduction:
        own = self._equations
        like = own.a.blank()
        is_free = own.constraints.free()
        if bounds is None:
            step = 1 + is_complex(self.dtype)
            return Tied(eliminated(ties, self.space, is_free[::step]), like, step == 2) if ties else Reduction()
        if ties or is_complex(self.dtype):
            raise UnsupportedError("bounds go with neither linear constraints nor complex numbers")
        if not isinstance(bounds, list | tuple) or len(bounds) != 2:
            raise InputError(f"bounds: expected the lower one and the upper one, not {bounds!r:.60}")
        self.space.dof_coordinates()  # which refuses dofs that are not values at points
        numbers = [side * np.inf if x is None else x for x, side in zip(bounds, (-1, 1), strict=True)]
        lower, upper = (np.full(self.space.size, x) if np.isscalar(x) else self._on_host(x) for x in numbers)
        return Bounded(lower, upper, like, is_free)

    @property
    def history(self) -> list[float]:
        """The residual norms of the last solve."""
        return self.drivers.last.history

    @property
    def iterations(self) -> int:
        """Those of the last solve: the linear method's, or Newton's."""
        return max(len(self.history) - 1, 0)

    @property
    def linear_iterations(self) -> int:
        """The linear method's iterations in the last solve."""
        return self.drivers.last.linear_iterations

    @property
    def matrix_free(self) -> bool | str:
        """Whether it works without a matrix."""
        return self.drivers.last.matrix_free

    def _recipe(self) -> tuple[Method, Preconditioning]:
        linear = self.drivers.last.linear
        return linear.recipe[:2] if linear and linear.recipe else self.drivers.settings.options.wishes

    @property
    def method(self) -> str:
        """The linear method that was used last."""
        return self._recipe()[0].value

    @property
    def preconditioner(self) -> str:
        """The preconditioner that was used last."""
        return self._recipe()[1].value

    @property
    def timings(self) -> dict[str, float]:
        """The seconds of the last solve in "assembly", the preconditioner's "set-up" and "iterations"."""
        return dict(self.drivers.timings.seconds)

    def report(self) -> str:
        """Say what the last solve tried and why, and where its time went. Under MPI, all ranks must ask."""
        driver = self.drivers.last
        shape = "matrix-free" if self.matrix_free else "with a matrix"
        steps = f" in {self.iterations} Newton steps" if self._equations.is_nonlinear else ""
        lines = [
            f"{driver.unknowns.count:,} dofs on {self.device}, {shape}: {self.method} with the preconditioner "
            f"{self.preconditioner}, {self.linear_iterations} iterations{steps}",
            *(driver.advice.describe() if self.preconditioner in ("multigrid", "blocks") else ()),
            *map(str, driver.linear.trials if driver.linear else ()),
            ", ".join(f"{phase} {seconds:.3g} s" for phase, seconds in self.timings.items()),
        ]
        return "\n".join(lines)

    def _guess(self, values: dict[Any, Any], samples: int, fallback: Array | None = None) -> Array:
        """Return a new array with the unknown's value for each sample, or else the fallback, or else zeros."""
        own = self._equations
        space = own.a.spaces[1]
        value = lookup(values, own.unknown) if own.is_nonlinear else None
        if isinstance(value, Rows):
            rows = device_vector("the guess", value.array.reshape(-1), self.device, own.a.dtype, samples * space.size)
            return self.device.copy(rows)
        value = fallback if value is None else value
        if value is None:
            return self.device.zeros(samples * space.size, own.a.dtype)
        single = dofs_of("the guess", space, value, self.device, own.a.dtype)
        if samples == 1:
            return self.device.copy(single)
        x = self.device.zeros(samples * space.size, own.a.dtype)
        self.device.add_to_each(x, single)
        return x

    @one_at_a_time
    def solve(self, values: Values = None, out: Function | None = None, *, reuse_matrix: bool = False) -> Function:
        """Return the solution, in `out` if that is given. A failure leaves `out` as it was.

        The initial guess is the unknown's value, else `out`, else zero. The last solve's matrix is kept if its
        coefficients have not changed, and with `reuse_matrix` in any case.
        """
        drivers = self.drivers
        drivers.timings.reset()
        drivers.last = drivers.single
        if out is not None:
            if not isinstance(out, Function):
                raise InputError(f"out: expected a Function, not {type(out).__name__}")
            check_function("out", out, self.space, self.device)
            if out.dtype != self.dtype:
                raise InputError(f"out: the Function holds {out.dtype}, but the solver {self.dtype}")
        values = self._equations.real_values(values)
        x = self._guess(values, 1, None if out is None else in_parts(out.dofs))
        for error in drivers.single.solve(values, x, reuse_matrix).values():
            raise error
        if out is None:
            return Function(self.space.element, self.mesh, x.view(self.dtype), device=self.device, dtype=self.dtype)
        out.assign(x.view(self.dtype))
        return out

    @one_at_a_time
    def solve_batch(self, batch: Batch) -> tuple[Any, Errors]:
        """Return a row of dofs for each sample, with NaN in those that have failed, and their errors."""

        def work(driver: Driver, piece: Batch) -> tuple[Array, Errors]:
            x = self._guess(piece, piece.count)
            return x, driver.solve(piece, x)

        self.drivers.timings.reset()
        values = self._equations.real_values(batch)
        assert isinstance(values, Batch)
        rows, errors = self.drivers.run(values, work)
        return rows.reshape(-1).view(self.dtype).reshape((batch.count, -1)), errors

    def solve_samples(self, values: Values, *, on_device: bool = False, comm: Comm | None = None) -> Any:
        """Return a row of dofs for each sample: as a NumPy array, or `on_device`.

        Values are as for `Assembler.assemble_samples`, and those of the unknown are guesses. The ranks of `comm`, which
        each have the whole mesh, share the samples out and each get all rows.
        If samples fail, the ConvergenceError names them in `failures`, and has the others in `solutions`.
        """
        batch = batch_of(values, self._equations.coefficients(), self.mesh, self.device)
        rows, errors = self.solve_batch(batch) if comm is None else self._shared_out(batch, comm)
        if errors:
            raise batch_error(errors, rows)
        if self.device.holds(rows):
            return rows if on_device or self.device.is_on_host else self.device.to_host(rows)
        return self.device.to_device(rows) if on_device else rows

    def _shared_out(self, batch: Batch, comm: Any) -> tuple[np.ndarray, Errors]:
        if self.mesh.comm is not None:
            raise InputError("comm: ranks share out samples only if each has the whole mesh")
        own = np.array_split(np.arange(batch.count), comm.size)[comm.rank]
        rows, errors = (
            self.solve_batch(batch.taken(own)) if len(own) else (np.zeros((0, self.space.size), self.dtype), {})
        )
        parts = comm.allgather((to_host(rows), {int(own[n]): str(error) for n, error in errors.items()}))
        failures = {n: ConvergenceError(message) for _, messages in parts for n, message in messages.items()}
        return np.vstack([part for part, _ in parts]), failures

    @one_at_a_time
    def approximate_inverse(self, values: Values = None) -> LinearMap:
        """Return the preconditioner for the matrix, or the Jacobian, at some values.

        It is the identity at fixed dofs, as a matrix with conditions is, and follows the solver's later matrices.
        """
        if is_complex(self.dtype) or self.drivers.settings.is_reduced:
            raise UnsupportedError("approximate_inverse is for real problems without linear constraints or bounds")
        driver = self.drivers.last = self.drivers.single
        linear = driver.take_matrix(self._equations.real_values(values))
        linear.preconditioner()
        unknowns = driver.unknowns

        def product(x: Array, is_transposed: bool = False) -> Array:
            inner = linear.preconditioner()
            y = unknowns.vectors.new()
            own = inner.T if is_transposed and not linear.system.is_symmetric else inner
            own.map_into(unknowns.clear_fixed(self.device.copy(x)), y)
            return unknowns.copy_fixed(y, x)

        return FromFunction(product, linear.system.matrix, lambda x: product(x, True))


def solve(
    equation: Equation,
    mesh: Mesh,
    values: Values = None,
    bcs: Conditions = (),
    *,
    out: Function | None = None,
    **options: Any,
) -> Function:
    """Solve a == L or F == 0 once. The options are those of Solver."""
    options["device"] = device_of(options.get("device"), values, out)
    return Solver(equation, mesh, bcs, **options).solve(values, out)
