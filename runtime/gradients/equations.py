"""An equation as a scalar function: S = F(u, m; y) on the free dofs, plus y·(u − g(m)) on the fixed ones."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient
from mcfc.forms.form import Equation
from mcfc.operators.algebra import action, adjoint
from mcfc.operators.foreign import as_form, as_terminal
from mcfc.runtime.arrays import device_vector, to_host
from mcfc.runtime.assembly.execution.values import Batch, Rows, lookup
from mcfc.runtime.assembly.indexing.recent import Recent
from mcfc.runtime.assembly.samples import coefficients_of
from mcfc.runtime.devices.device import Array
from mcfc.runtime.gradients.boundary import KeptBC, OfInterpolation
from mcfc.runtime.gradients.inputs import Input, with_fixed_rules
from mcfc.runtime.gradients.scalars import Directions, OfForm, Setting, depends_on
from mcfc.runtime.linalg.vectors import Vectors
from mcfc.runtime.problems.batches import Drivers, batch_error
from mcfc.runtime.problems.driver import Driver, Errors
from mcfc.runtime.problems.equations import forms_of
from mcfc.runtime.problems.solver import Solver, split_conditions


class OfEquation:
    """Its inputs are the given ones, and then the state. With `on_failure="nan"`, a failed sample gives NaN."""

    def __init__(self, equation: Any, setting: Setting, inputs: Sequence[Input], options: dict[str, Any]) -> None:
        mesh = setting.mesh
        bcs, ties = split_conditions(options.pop("bcs", ()))
        if ties or options.get("bounds") is not None:
            raise UnsupportedError("differentiable functions take neither linear constraints nor bounds")
        self._on_failure = options.pop("on_failure", "raise")
        if self._on_failure not in ("raise", "nan"):
            raise InputError(f"on_failure is 'raise' or 'nan', not {self._on_failure!r}")
        self.setting = setting
        self._options = options | setting.options
        self._bcs = [KeptBC(bc, mesh, setting.options) for bc in bcs]
        state = as_terminal(options.get("unknown"))
        self.laws = options.get("laws", ())
        matrix, vector = forms_of(equation, state, None, self.laws)
        self.is_nonlinear = len(as_form(equation.lhs).arguments()) == 1
        in_laws = [w for law in self.laws for w in law.coefficients()]
        setting.keep_values_of([*matrix.coefficients(), *vector.coefficients(), *in_laws, *coefficients_of(self._bcs)])
        residual = vector = with_fixed_rules(vector, mesh)
        if self.is_nonlinear:
            equation = Equation(vector, 0)
            matrix = forms_of(equation, state, None, self.laws)[0]
        else:
            matrix = with_fixed_rules(matrix, mesh)
            equation = Equation(matrix, vector)
            state = Coefficient(matrix.arguments()[1].ufl_function_space())
            residual = action(matrix, state) - vector
        self._matrix = matrix
        self._forward = Solver(equation, mesh, self._bcs, **self._options)
        self._drivers = self._forward.for_derivatives()
        self._residual = OfForm(residual, setting, [*inputs, Input(state, mesh)])
        self.variables = self._residual.variables
        self.shapes = self._residual.shapes
        self.arity = self._residual.arity
        self._is_free = self._drivers.single.unknowns.is_free
        #: The places of the other dofs on the device, by the number of samples.
        self._fixed: Recent[Array] = Recent(2)

    @property
    def default_guess(self) -> np.ndarray:
        value = lookup(self.setting.values, self.variables[-2].terminal)
        return np.zeros(self.shapes[-1]) if value is None else to_host(self._forward.as_function(value))

    @functools.cached_property
    def _conditions(self) -> list[tuple[OfInterpolation, np.ndarray, np.ndarray]]:
        """For each value that is an expression, the dofs that it sets, in its own space and in the whole one."""
        is_set = np.zeros(len(self._is_free), bool)
        found = []
        for bc in reversed(self._bcs):  # where conditions overlap, the last one holds
            space, _, cells, own, dofs = bc.location
            own, dofs = own[~is_set[dofs]], dofs[~is_set[dofs]]
            is_set[dofs] = True
            if isinstance(bc.value, Expr):
                found.append(
                    (OfInterpolation(bc.value, space, self.setting, self.variables[:-1], cells, own), own, dofs)
                )
        return found

    def _without_fixed(self, rows: Any) -> Any:
        if isinstance(rows, np.ndarray):
            return np.where(self._is_free, rows, 0)
        device = self.setting.device
        flat = device.copy(device_vector("the weights", rows.reshape(-1), device, self.setting.dtype, rows.size))
        vectors = Vectors(device, len(self._is_free), flat.dtype, rows.shape[0])
        device.fill_at(
            flat, self._fixed.get(vectors.samples, lambda: vectors.places(np.flatnonzero(~self._is_free))), 0
        )
        return flat.reshape(rows.shape)

    def _of_fixed_rows(self, count: int, inputs: Sequence[Any], directions: Directions, open_: int) -> list[np.ndarray]:
        state, weights = self.arity - 1, self.arity
        by = [n for n in (*dict(directions), open_) if n != weights]
        if not by:  # G itself is only wanted at a root, where it is 0 at the fixed dofs
            return []
        if state in by:
            (_, rows), *more = directions
            return [] if more else [np.where(self._is_free, 0, to_host(rows))]
        terms = []
        for condition, own, dofs in self._conditions:
            if not all(depends_on(condition.expr, self.variables[n]) for n in by):
                continue
            if open_ == weights:
                terms.append(np.zeros((count, len(self._is_free))))
                terms[-1][:, dofs] = -condition.derivative(count, inputs, directions, open_)[:, own]
            else:
                given = to_host(directions[-1][1])
                part = np.zeros((len(given), condition.space.size))
                part[:, own] = given[:, dofs]
                terms.append(-condition.derivative(count, inputs, [*directions[:-1], (weights, part)], open_))
        return terms

    def derivative(self, count: int, inputs: Sequence[Any], directions: Directions, open_: int | None) -> Any:
        assert open_ is not None
        masked = [(n, self._without_fixed(rows) if n == self.arity else rows) for n, rows in directions]
        result = self._residual.derivative(count, inputs, masked, open_)
        result = self._without_fixed(result) if open_ == self.arity else result
        terms = self._of_fixed_rows(count, inputs, directions, open_)
        return sum(terms, to_host(result)) if terms else result

    def _checked(self, rows: Any, errors: Errors) -> Any:
        if errors and self._on_failure == "raise":
            raise errors[0] if len(rows) == 1 else batch_error(errors, rows)
        return rows

    def root(self, count: int, inputs: Sequence[Any], parameters: dict[Any, Any] | None = None) -> Any:
        batch = self.setting.batch(count, self.variables, inputs) | (parameters or {})
        return self._checked(*self._forward.solve_batch(batch))

    def _linear_drivers(self, matrix: Any, turn: Any) -> Drivers:
        options = {name: value for name, value in self._options.items() if name not in ("unknown", "jacobian", "laws")}
        if self.is_nonlinear:
            options |= {"rtol": options.pop("linear_rtol", None) or options.get("rtol"), "max_iterations": None}
        if "preconditioner" in options:
            options["preconditioner"] = turn(options["preconditioner"])
        return Solver(matrix == 0, self.setting.mesh, self._bcs, **options).for_derivatives()

    @functools.cached_property
    def _tangent(self) -> Drivers:
        return (
            self._drivers
            if self._options.get("jacobian") is None
            else self._linear_drivers(self._matrix, lambda own: own)
        )

    @functools.cached_property
    def _adjoint(self) -> Drivers:
        if self._tangent.equations.a.is_symmetric:
            return self._tangent
        return self._linear_drivers(
            adjoint(self._matrix), lambda own: adjoint(own) if hasattr(own, "integrals") else getattr(own, "T", own)
        )

    def solve(self, count: int, inputs: Sequence[Any], load: Any, is_transposed: bool) -> Any:
        """K has the identity's rows at the fixed dofs. So its transpose has their reactions there."""
        setting = self.setting
        key = self.variables[-1].terminal

        def work(driver: Driver, piece: Batch) -> tuple[Array, Errors]:
            vectors = driver.vectors
            rows = piece[key].array
            b = device_vector("the weights", rows.reshape(-1), setting.device, setting.dtype, rows.size)
            x = vectors.new() if is_transposed else driver.unknowns.copy_fixed(vectors.new(), b)
            errors = driver.solve_with_load(piece, b, x)
            if is_transposed and driver.linear:
                reactions = vectors.new()
                driver.linear.system.matrix.map_into(x, reactions)
                driver.unknowns.copy_fixed(x, vectors.combine(reactions, 1, b, -1))
            return x, errors

        loads = load if load.shape[0] == count else np.broadcast_to(to_host(load), (count, *load.shape[1:]))
        batch = setting.batch(count, self.variables, inputs) | {key: Rows(loads)}
        return self._checked(*(self._adjoint if is_transposed else self._tangent).run(batch, work))
