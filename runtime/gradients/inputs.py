"""The inputs of a differentiable function, and the mesh and the values that their arrays stand for."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcfc.algorithms.scalars import lift
from mcfc.codegen.fem.layout import coordinate_element, layout_of
from mcfc.elements.spaces import FunctionSpace
from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.form_arguments import Argument, Coefficient, is_constant, name_of
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.expr.literals import Zero
from mcfc.forms.form import Form, Integral
from mcfc.forms.measures import dx
from mcfc.forms.preprocessing import rules_and_integrands
from mcfc.operators.foreign import as_expression, as_terminal
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.samples import dofs_of_uniform
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.numbering import points_of_nodes
from mcfc.runtime.spaces.space import space_of


def with_fixed_rules(form: Form, mesh: Mesh) -> Form:
    """Write out the rule of each integral, so that its derivatives are those of the very sums that are computed."""
    integrals = [
        Integral(
            lift(scalar), integral.measure(domain=form.ufl_domain() or mesh.cell).with_rule(rule), integral.location
        )
        for integral, rule, scalar in rules_and_integrands(form, mesh.ufl_domain())
        if not isinstance(scalar, Zero)
    ]
    return Form(integrals or [Integral(Zero((), (), form.ufl_domain() or mesh.ufl_domain(), form.arguments()), dx)])


class Input:
    """A coefficient by its dofs, a constant by its value, or x by the mesh's points."""

    def __init__(self, given: Any, mesh: Mesh) -> None:
        self.terminal: Any = as_expression(as_terminal(given))
        self.is_points = isinstance(self.terminal, SpatialCoordinate)
        if not self.is_points and not isinstance(self.terminal, Coefficient):
            raise InputError(f"inputs: expected Coefficients, Constants or the SpatialCoordinate, not {given!r:.60}")
        self._mesh = mesh
        self._directions: dict[int, Coefficient] = {}
        self.name = "the mesh's points" if self.is_points else name_of(self.terminal)
        element = coordinate_element(mesh.ufl_domain()) if self.is_points else self.terminal.ufl_element()
        #: Where its changes lie.
        self.space = FunctionSpace(self.terminal.domain, element.on(self.terminal.cell()))
        self.shape: tuple[int, ...] = (space_of(mesh, element).size,)
        if self.is_points:
            self.shape = mesh.points.shape
        elif is_constant(element):
            self.shape = element.value_shape()

    def direction(self, number: int) -> Argument:
        return Argument(self.space, number)

    def change(self, number: int) -> Coefficient:
        """Return the coefficient of the `number`-th direction in which a derivative by this input is taken."""
        return self._directions.setdefault(number, Coefficient(self.space))

    @property
    def is_in_dofs(self) -> bool:
        return not self.is_points and not is_constant(self.space.element)

    @functools.cached_property
    def _points(self) -> np.ndarray:
        return np.max([points_of_nodes(block) for block in self._mesh.blocks], axis=0)

    def dofs(self, rows: Any) -> Any:
        """From rows of the input's shape to rows with an entry for each dof of `space`."""
        if self.is_in_dofs:
            return rows
        rows = to_host(rows)
        return (
            rows[:, self._points].reshape(len(rows), -1)
            if self.is_points
            else dofs_of_uniform(self.terminal, rows, self._mesh)
        )

    def shaped(self, gradients: Any) -> Any:
        """The transpose of that."""
        if self.is_in_dofs:
            return gradients
        gradients = to_host(gradients)
        count = len(gradients)
        if self.is_points:
            result = np.zeros((count, *self.shape), gradients.dtype)
            points = self._points
            np.add.at(result.swapaxes(0, 1), points, gradients.reshape(count, len(points), -1).swapaxes(0, 1))
            return result
        # The components that a symmetry ties to one dof share its gradient.
        layout = layout_of(self.space.element)
        places = np.array([layout.start(field) + copy for field, copy, _ in layout.components])
        return (gradients[:, places] / np.bincount(places)[places]).reshape(count, *self.shape)


def inputs_of(given: Sequence[Any], mesh: Mesh) -> list[Input]:
    if mesh.comm is not None:
        raise UnsupportedError("differentiable functions are not supported on a distributed mesh")
    inputs = [Input(own, mesh) for own in given]
    if len({own.is_points or own.terminal for own in inputs}) < len(inputs):
        raise InputError("inputs: one of them is listed twice")
    return inputs
