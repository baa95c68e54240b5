"""Pointwise laws that are the user's own functions: a network, a return mapping, an eigen-decomposition."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcfc.algorithms.traversal import extract_type
from mcfc.elements.classes import FiniteElement, FiniteElementBase, TensorElement, components
from mcfc.errors import FormError, InputError
from mcfc.expr.arithmetic import total
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient
from mcfc.expr.indexing import as_vector, tabulated
from mcfc.expr.literals import as_ufl
from mcfc.operators.derivative import derivative
from mcfc.operators.foreign import as_expression
from mcfc.runtime.arrays import real_array, to_host
from mcfc.runtime.assembly.execution.interpolator import Interpolator
from mcfc.runtime.assembly.execution.values import Rows, Values, as_values, count_of, device_of
from mcfc.runtime.devices.device import Device, DeviceChoice
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.function import Function
from mcfc.runtime.spaces.space import space_of

#: The step of a central difference, as a part of an input's largest entry: the cube root of the precision.
_STEP = 6e-6


class Law:
    """`value` is a coefficient for forms, with `shape` at the points of the rule of a `degree`. `function` gives it.

    The function takes an array (points, *shape) for each of the expressions in `inputs`, and then the law's parameters
    if `values` has any under the law as their key. It returns the value, or a tuple that starts with it and goes on
    with the new history. `tangent` takes the same, and returns the derivative by the first input, as (points,
    *shape, *its shape), or a tuple with one for each input. By default it comes from central differences.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Sequence[Expr],
        shape: tuple[int, ...] = (),
        *,
        degree: int,
        tangent: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(inputs, list | tuple) or not inputs:
            raise InputError("Law: inputs is a list of one or more expressions")
        self.inputs = [as_ufl(as_expression(own)) for own in inputs]
        domain = next((own.domain for own in self.inputs if own.domain), None)
        if domain is None or any(own.free or own.depends for own in self.inputs):
            raise FormError("Law: the inputs need a cell, and neither arguments nor free indices")
        self.function = function
        self._tangent = tangent
        self.shape = tuple(shape)
        self._scalar = FiniteElement("Quadrature", domain.cell, degree)
        #: All components of all inputs.
        self.packed = as_vector(
            [own[index] if index else own for own in self.inputs for index in components(own.ufl_shape)]
        )
        self.value = Coefficient(self.element(self.shape))
        #: The derivatives of the value's components by those.
        self.slopes = Coefficient(self.element((math.prod(self.shape), self.packed.ufl_shape[0])))

    def element(self, shape: tuple[int, ...]) -> FiniteElementBase:
        """Return the element of a field at the law's points, such as its history."""
        return TensorElement(self._scalar, shape=shape) if shape else self._scalar

    def coefficients(self) -> list[Coefficient]:
        """List those of the inputs."""
        return list(extract_type(self.packed, Coefficient))

    def change(self, unknown: Coefficient, direction: Expr) -> Expr:
        """Return how the value changes with an unknown."""
        rates = derivative(self.packed, unknown, direction)
        depends = [unknown in extract_type(own, Coefficient) for own in self.inputs for _ in components(own.ufl_shape)]
        rows = (
            total(self.slopes[i, j] * rates[j] for j in np.flatnonzero(depends).tolist())
            for i in range(math.prod(self.shape))
        )
        return tabulated(self.shape, lambda _: next(rows)) if self.shape else next(rows)

    def unpacked(self, packed: Any) -> list[Any]:
        """From any library's (points, components) to an array for each input."""
        ends = np.cumsum([math.prod(own.ufl_shape) for own in self.inputs]).tolist()
        return [
            packed[:, a:b].reshape((-1, *own.ufl_shape))
            for a, b, own in zip([0, *ends], ends, self.inputs, strict=False)
        ]

    def results(self, packed: np.ndarray, parameters: Sequence[Any]) -> list[np.ndarray]:
        """Return the value and the history, with the points first."""
        found = self.function(*self.unpacked(packed), *parameters)
        return [real_array("the result of a Law", own) for own in (found if isinstance(found, tuple) else [found])]

    def derivatives(self, packed: np.ndarray, parameters: Sequence[Any]) -> np.ndarray:
        """Return (points, components of the value, components of the inputs)."""
        result = np.zeros((len(packed), *self.slopes.ufl_shape))
        if self._tangent is not None:
            found = self._tangent(*self.unpacked(packed), *parameters)
            parts = [
                np.reshape(own, (*result.shape[:2], -1)) for own in (found if isinstance(found, tuple) else [found])
            ]
            given = np.concatenate(parts, axis=2)
            result[:, :, : given.shape[2]] = given
            return result
        sizes = [
            abs(own).max(initial=0) or 1.0 for own in self.unpacked(packed) for _ in range(math.prod(own.shape[1:]))
        ]
        for j, step in enumerate(np.diag(_STEP * np.array(sizes))):
            above, below = (self.results(packed + side * step, parameters)[0] for side in (1, -1))
            result[:, :, j] = (above - below).reshape(result.shape[:2]) / (2 * step[j])
        return result

    def on(self, mesh: Mesh, device: Device, dtype: str) -> PlacedLaw:
        return PlacedLaw(self, mesh, device, dtype)

    def evaluate(self, mesh: Mesh, values: Values, *, device: DeviceChoice = None) -> tuple[Function, ...]:
        """Return the value, and whatever else the function returns, as Functions. That is how a history moves on."""
        chosen = get_device(device_of(device, values), mesh.partition)
        values = as_values(values)
        placed = self.on(mesh, chosen, "float64")
        results = self.results(placed.packed(values), placed.parameters(values))
        return tuple(Function(self.element(own.shape[1:]), mesh, own.flatten(), device=chosen) for own in results)


class PlacedLaw:
    """A law on a mesh and a device."""

    def __init__(self, law: Law, mesh: Mesh, device: Device, dtype: str) -> None:
        self.law = law
        self._inputs = Interpolator(space_of(mesh, law.element(law.packed.ufl_shape)), law.packed, device, dtype)

    def packed(self, values: Values) -> np.ndarray:
        return to_host(self._inputs(values)).astype(float, copy=False).reshape(-1, self.law.packed.ufl_shape[0])

    def parameters(self, values: dict[Any, Any]) -> list[Any]:
        return [values[self.law]] if self.law in values else []

    def evaluated(self, values: dict[Any, Any], with_tangent: bool) -> dict[Any, Any]:
        """Return the values of the law's coefficients, for all samples."""
        law = self.law
        packed = self.packed(values)
        found = {law.value: law.results(packed, self.parameters(values))[0]}
        if found[law.value].shape != (len(packed), *law.shape):
            raise InputError(
                f"Law: the function has to return shape {(len(packed), *law.shape)}, not {found[law.value].shape}"
            )
        if with_tangent:
            found[law.slopes] = law.derivatives(packed, self.parameters(values))
        return {w: Rows(np.ascontiguousarray(own).reshape(count_of(values), -1)) for w, own in found.items()}
