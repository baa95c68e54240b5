"""Forms and equations as functions of a framework's arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mcfc.errors import FormError, InputError, UnsupportedError
from mcfc.operators.foreign import as_form, as_terminal
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.conditions.dirichlet import listed
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.gradients.boundary import OfInterpolation
from mcfc.runtime.gradients.equations import OfEquation
from mcfc.runtime.gradients.inputs import Input, inputs_of, with_fixed_rules
from mcfc.runtime.gradients.operations import Derivative, Implicit, Operation, Root, Shape, check_shapes
from mcfc.runtime.gradients.points import OfPoints
from mcfc.runtime.gradients.scalars import OfForm, Setting
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.problems.laws import Law
from mcfc.runtime.spaces.space import space_of


class Framework(Protocol):
    def apply(self, operation: Operation, *arrays: Any) -> Any: ...

    def array(self, value: Any, like: Sequence[Any] = ()) -> Any:
        """Return a value as a floating array, of the type and on the device of some others."""

    def frozen(self, array: Any) -> Any:
        """Return an array through which no derivative passes."""

    def flattened(self, parameters: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        """Return the arrays in nested containers, and what puts others in their places."""


@dataclass(frozen=True, eq=False)
class _RootOfLaws(Operation):
    """Newton's method with the laws' parameters as further operands. It gives the state and the laws' tangents."""

    equation: OfEquation
    operands: Sequence[Shape]
    shape: Shape
    #: From those operands to the parameters of each law.
    parameters: Callable[[Sequence[Any]], dict[Law, Any]]

    def rows(self, count: int, arrays: Sequence[Any]) -> Any:
        equation = self.equation
        setting = equation.setting
        results = []
        for n in range(count):
            own = [to_host(array)[n % array.shape[0]] for array in arrays]
            inputs = [x[None] for x in own[: equation.arity]]
            parameters = self.parameters(own[equation.arity :])
            state = to_host(equation.root(1, inputs, parameters))
            values = setting.batch(1, equation.variables, [*inputs[:-1], state]) | parameters
            found = [
                law.on(setting.mesh, setting.device, setting.dtype).evaluated(values, True) for law in equation.laws
            ]
            results.append(
                np.concatenate(
                    [state[0], *(x[law.slopes].array[0] for law, x in zip(equation.laws, found, strict=True))]
                )
            )
        return np.array(results)


class _ThroughLaws:
    """The root is found on the host. Its derivative is that of the residual, in which the framework runs the laws."""

    def __init__(self, equation: OfEquation, framework: Framework) -> None:
        self._equation = equation
        self._framework = framework
        setting = equation.setting
        variables = equation.variables[:-1]
        self._inputs = [
            OfInterpolation(law.packed, space_of(setting.mesh, law.element(law.packed.ufl_shape)), setting, variables)
            for law in equation.laws
        ]

    def __call__(self, arrays: list[Any], guess: Any, parameters: dict[Law, Any]) -> Any:
        equation, own = self._equation, self._framework
        leaves, rebuild = own.flattened(list(parameters.values()))
        shapes = equation.shapes[len(arrays) : equation.arity - 1]
        stand_ins = [own.array(np.zeros(shape), arrays or leaves) for shape in shapes]
        ends = np.cumsum([guess.shape[0], *(shape[0] for shape in shapes[1::2])]).tolist()
        operands = [*equation.shapes[: equation.arity], *(tuple(leaf.shape) for leaf in leaves)]
        newton = _RootOfLaws(equation, operands, (ends[-1],), lambda x: dict(zip(parameters, rebuild(x), strict=True)))
        found = own.apply(newton, *map(own.frozen, [*arrays, *stand_ins, guess, *leaves]))
        state = found[: ends[0]]
        fields = []
        for n, (law, inputs) in enumerate(zip(equation.laws, self._inputs, strict=True)):
            packed = own.apply(Derivative(inputs, (), inputs.arity), *arrays, *stand_ins, state)
            given = [parameters[law]] if law in parameters else []
            if not hasattr(law, "traced"):
                raise UnsupportedError("differentiable: make the Law with this framework's `law`")
            fields += [
                law.traced(packed.reshape((-1, law.packed.ufl_shape[0])), given).reshape(-1),
                found[ends[n] : ends[n + 1]],
            ]
        residual = own.apply(Derivative(equation, (), equation.arity), *arrays, *fields, state)
        return own.apply(Implicit(equation), *map(own.frozen, [*arrays, *fields, state]), residual)


def _checked(framework: Framework, given: Sequence[Any], arrays: Sequence[Any], inputs: Sequence[Input]) -> list[Any]:
    """Return the arrays of the inputs that are not laws."""
    if len(arrays) != len(given):
        names = ", ".join(own.name for own in inputs)
        raise InputError(f"expected {len(given)} arrays, for {names}, but found {len(arrays)}")
    own = [framework.array(array) for key, array in zip(given, arrays, strict=True) if not isinstance(key, Law)]
    check_shapes([x.name for x in inputs], [x.shape for x in inputs], [array.shape for array in own])
    return own


def _of_equation(
    framework: Framework,
    problem: Any,
    setting: Setting,
    given: Sequence[Any],
    inputs: list[Input],
    options: dict[str, Any],
) -> Callable[..., Any]:
    unknown = as_terminal(options.get("unknown"))
    is_guess = [own.terminal is unknown and len(as_form(problem.lhs).arguments()) == 1 for own in inputs]
    laws = options.get("laws", ())
    if any(isinstance(key, Law) and key not in laws for key in given):
        raise InputError("inputs: a Law among them has to be among laws= too")
    fields = [Input(w, setting.mesh) for law in laws for w in (law.value, law.slopes)]
    others = [own for own, flag in zip(inputs, is_guess, strict=True) if not flag]
    equation = OfEquation(problem, setting, [*others, *fields], options)
    through_laws = _ThroughLaws(equation, framework) if laws else None
    default_guess = equation.default_guess

    def function(*arrays: Any) -> Any:
        own = _checked(framework, given, arrays, inputs)
        parameters = {key: x for key, x in zip(given, arrays, strict=True) if isinstance(key, Law)}
        like = own or framework.flattened(list(parameters.values()))[0]
        guess = own.pop(is_guess.index(True)) if any(is_guess) else framework.array(default_guess, like)
        return through_laws(own, guess, parameters) if through_laws else framework.apply(Root(equation), *own, guess)

    return function


def _inputs(given: Sequence[Any], mesh: Mesh) -> list[Input]:
    if not isinstance(given, list | tuple) or not given:
        raise InputError("inputs: expected a list of one or more Coefficients, Constants or the SpatialCoordinate")
    return inputs_of([own for own in given if not isinstance(own, Law)], require_mesh(mesh))


def differentiable_in(
    framework: Framework, problem: Any, mesh: Mesh, given: Sequence[Any], values: Values, options: dict[str, Any]
) -> Callable[..., Any]:
    inputs = _inputs(given, mesh)
    setting = Setting(mesh, values, options)
    if hasattr(problem, "lhs") and hasattr(problem, "rhs"):
        return _of_equation(framework, problem, setting, given, inputs, options)
    form = as_form(problem, "differentiable")
    if len(form.arguments()) > 1:
        raise FormError("differentiable: expected a functional, a linear form or an equation, not a matrix's form")
    if listed(options.get("bcs")) or options.get("lifting") is not None or len(inputs) < len(given):
        raise UnsupportedError(
            "differentiable: conditions and laws are for equations; mask the vector of a linear form"
        )
    if unknown := set(options) - {*setting.options, "bcs", "lifting", "tune"}:
        raise InputError(f"differentiable: a form takes no option {unknown.pop()!r}")
    setting.keep_values_of(form.coefficients())
    setting.options["tune"] = options.get("tune", False)
    scalar = OfForm(with_fixed_rules(form, mesh), setting, inputs)
    operation = Derivative(scalar, (), scalar.arity if form.arguments() else None)
    return lambda *arrays: framework.apply(operation, *_checked(framework, given, arrays, inputs))


def point_values_in(framework: Framework, points: Any, mesh: Mesh, given: Sequence[Any]) -> Callable[..., Any]:
    inputs = _inputs(given, mesh)
    operation = Derivative(OfPoints(points, mesh, inputs), (), len(inputs))
    return lambda *arrays: framework.apply(operation, *_checked(framework, given, arrays, inputs))
