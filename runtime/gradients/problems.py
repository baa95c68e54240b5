"""Forms and equations as differentiable functions. Gradients are assembled from symbolic derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mcfc.errors import FormError, InputError, UnsupportedError
from mcfc.expr.form_arguments import Coefficient
from mcfc.forms.form import Equation, Form
from mcfc.operators.algebra import action, adjoint, replace
from mcfc.operators.derivative import derivative
from mcfc.operators.foreign import as_form, as_terminal
from mcfc.runtime.assembly.conditions.dirichlet import listed
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.real import RealAssembler
from mcfc.runtime.assembly.samples.assembly import coefficients_of
from mcfc.runtime.assembly.samples.values import Samples
from mcfc.runtime.gradients.boundary import KeptBC
from mcfc.runtime.gradients.function import Differentiable, for_each
from mcfc.runtime.gradients.inputs import Input, with_fixed_rules
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.solvers.real import RealSolver, forms_of
from mcfc.runtime.spaces.space import space_of


class _Derivatives:
    """The derivatives of a functional, each made when it is first wanted."""

    def __init__(self, functional: Form) -> None:
        self._functional = functional
        self._forms: dict[Any, Form] = {}

    def by(self, terminal: Any, direction: Any) -> Form:
        if terminal not in self._forms:
            self._forms[terminal] = derivative(self._functional, terminal, direction)
        return self._forms[terminal]


class _Assemblers:
    """For some forms on one mesh."""

    def __init__(self, mesh: Mesh, options: dict[str, Any]) -> None:
        self.mesh = mesh
        self._options = options
        self._known: dict[int, RealAssembler] = {}

    def rows(self, form: Form, samples: Samples) -> np.ndarray:
        if id(form) not in self._known:  # an assembler keeps its form, and so that id
            self._known[id(form)] = RealAssembler(form, self.mesh, **self._options)
        assembler = self._known[id(form)]
        return for_each(samples, assembler.assemble, assembler.assemble_samples)


class _OfForm(Differentiable[_Assemblers]):
    def __init__(self, form: Any, mesh: Mesh, inputs: Sequence[Any], values: Values, options: dict[str, Any]) -> None:
        super().__init__(mesh, inputs, values, options)
        form = as_form(form, "differentiable")
        arguments = form.arguments()
        if len(arguments) > 1:
            raise FormError("differentiable: expected a functional, a linear form or an equation, not a matrix's form")
        if listed(options.get("bcs")) or options.get("lifting") is not None:
            raise UnsupportedError("differentiable: conditions are for equations; mask the vector of a linear form")
        self.keep_values_of(form.coefficients())
        self._form = with_fixed_rules(form, mesh)
        self.shape = tuple(space_of(mesh, v.ufl_element()).size for v in arguments)
        self._weights = Coefficient(arguments[0].ufl_function_space()) if arguments else None
        self._derivatives = _Derivatives(action(self._form, self._weights) if arguments else self._form)
        self._tools_at(None)

    def tools(self, mesh: Mesh) -> _Assemblers:
        return _Assemblers(mesh, self.options)

    def forward(self, tools: _Assemblers, samples: Samples) -> np.ndarray:
        return tools.rows(self._form, samples)

    def backward(
        self, tools: _Assemblers, samples: Samples, results: np.ndarray, weights: np.ndarray, wanted: list[Input]
    ) -> list[np.ndarray]:
        factors: Any = weights[:, None]
        if self._weights is not None:
            samples = samples.adding(self._weights, weights)
            factors = 1
        return [factors * tools.rows(self._derivatives.by(own.terminal, own.direction(0)), samples) for own in wanted]


class _Solvers(_Assemblers):
    def __init__(self, problem: _OfEquation, mesh: Mesh) -> None:
        options = problem.options
        super().__init__(mesh, {name: options[name] for name in ("device", "dtype", "schedule") if name in options})
        self._problem = problem
        self.forward = self._solver(problem.equation, options)
        #: The inputs of the last single solve, whose matrix the forward solver still holds.
        self.held: dict[Any, np.ndarray] | None = None

    def _solver(self, equation: Any, options: dict[str, Any]) -> RealSolver:
        solver = RealSolver(equation, self.mesh, self._problem.bcs, **options)
        if not any(own.is_points for own in self._problem.inputs):  # each moved mesh gets new solvers
            solver.expect_many_solves()
        return solver

    @cached_property
    def adjoint(self) -> RealSolver:
        problem = self._problem
        if problem.is_self_adjoint(self.forward):
            return self.forward
        options = {name: value for name, value in problem.options.items() if name not in ("unknown", "jacobian")}
        if problem.is_nonlinear:
            options |= {"rtol": options.pop("linear_rtol", None) or options.get("rtol"), "max_iterations": None}
        if hasattr(options.get("preconditioner"), "integrals"):
            options["preconditioner"] = adjoint(options["preconditioner"])
        options["atol"] = 0.0
        return self._solver(problem.adjoint_form == 0, options)


class _OfEquation(Differentiable[_Solvers]):
    """With F(u, m; v) = 0 for free v, and u = g(m) at the fixed dofs, one solve for λ gives all gradients."""

    def __init__(
        self, equation: Any, mesh: Mesh, inputs: Sequence[Any], values: Values, options: dict[str, Any]
    ) -> None:
        bcs = listed(options.pop("bcs", ()))
        super().__init__(mesh, inputs, values, options)
        self.bcs = [KeptBC(bc, mesh, self.options) for bc in bcs]
        self._state = as_terminal(options.get("unknown"))
        matrix, vector = forms_of(equation, self._state, None)
        self.is_nonlinear = len(as_form(equation.lhs).arguments()) == 1
        self.keep_values_of([*matrix.coefficients(), *vector.coefficients(), *coefficients_of(self.bcs)])
        vector = with_fixed_rules(vector, mesh)
        if self.is_nonlinear:
            self.equation = Equation(vector, 0)
            residual = vector
            matrix = derivative(vector, self._state)
        else:
            matrix = with_fixed_rules(matrix, mesh)
            self.equation = Equation(matrix, vector)
            self._state = Coefficient(matrix.arguments()[1].ufl_function_space())
            residual = action(matrix, self._state) - vector
        if self._state in [own.terminal for own in self.inputs] + coefficients_of(self.bcs):
            raise InputError("differentiable: the unknown can be neither an input nor part of a boundary value")
        self._matrix = matrix
        self._multiplier = Coefficient(residual.arguments()[0].ufl_function_space())
        self._derivatives = _Derivatives(replace(residual, {residual.arguments()[0]: self._multiplier}))
        self._is_self_adjoint: bool | None = None
        self.shape = (self._tools_at(None).forward.space.size,)

    @cached_property
    def adjoint_form(self) -> Form:
        return adjoint(self._matrix)

    def is_self_adjoint(self, solver: RealSolver) -> bool:
        if self._is_self_adjoint is None:
            self._is_self_adjoint = self.options.get("jacobian") is None and solver.is_symmetric
        return self._is_self_adjoint

    def tools(self, mesh: Mesh) -> _Solvers:
        return _Solvers(self, mesh)

    def _arrays(self, values: dict[Any, Any]) -> dict[Any, np.ndarray]:
        return {own.terminal: np.array(values[own.terminal]) for own in self.inputs if not own.is_points}

    def forward(self, tools: _Solvers, samples: Samples) -> np.ndarray:
        def solve(values: dict[Any, Any]) -> Any:
            solution = tools.forward.solve(values)
            tools.held = None if self.is_nonlinear else self._arrays(values)
            return solution

        tools.held = None
        return for_each(samples, solve, tools.forward.solve_samples)

    def _multipliers(self, tools: _Solvers, samples: Samples, weights: np.ndarray) -> np.ndarray:
        held = tools.held
        tools.held = None
        if samples.count > 1:
            return tools.adjoint.solve_samples_with_loads(samples, weights)
        values = samples.one(0)
        is_held = held is not None and all(np.array_equal(array, values[w]) for w, array in held.items())
        multiplier = tools.adjoint.solve_with_load(values, weights[0], is_held and tools.adjoint is tools.forward)
        tools.held = held if is_held else None
        return multiplier[None]

    def _through_conditions(self, tools: _Solvers, samples: Samples, reactions: np.ndarray, given: Input) -> np.ndarray:
        result = np.zeros((samples.count, space_of(tools.mesh, given.space.element).size))
        reactions = reactions.copy()
        for bc in reversed(self.bcs):  # where conditions overlap, the last one holds
            for n in range(samples.count if bc.depends_on(given) else 0):
                weights = np.zeros(bc.location.space.size)
                weights[bc.location.own_dofs] = reactions[n, bc.location.dofs]
                result[n] += bc.gradient(tools.mesh, samples.one(n), given, weights)
            reactions[:, bc.location.dofs] = 0
        return result

    def backward(
        self, tools: _Solvers, samples: Samples, results: np.ndarray, weights: np.ndarray, wanted: list[Input]
    ) -> list[np.ndarray]:
        samples = samples.adding(self._state, results)
        samples = samples.adding(self._multiplier, self._multipliers(tools, samples, weights))
        gradients = [-tools.rows(self._derivatives.by(own.terminal, own.direction(0)), samples) for own in wanted]
        in_conditions = [n for n, own in enumerate(wanted) if any(bc.depends_on(own) for bc in self.bcs)]
        if in_conditions:
            reactions = weights - tools.rows(self._derivatives.by(self._state, None), samples)
            for n in in_conditions:
                gradients[n] = gradients[n] + self._through_conditions(tools, samples, reactions, wanted[n])
        return gradients


def differentiable_of(
    problem: Any, mesh: Mesh, inputs: Sequence[Any], values: Values, **options: Any
) -> Differentiable:
    kind = _OfEquation if hasattr(problem, "lhs") and hasattr(problem, "rhs") else _OfForm
    return kind(problem, mesh, inputs, values, options)
