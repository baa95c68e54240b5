"""The scalar functions behind forms and interpolated expressions. Their derivatives are symbolic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcfc.algorithms.traversal import extract_type
from mcfc.codegen.compiler import as_number_type, is_complex
from mcfc.errors import UnsupportedError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient, is_constant
from mcfc.forms.form import Form
from mcfc.operators.algebra import replace
from mcfc.operators.derivative import derivative
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.execution.values import Batch, Rows, Values, as_values, device_of, lookup
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.assembly.real import Assembly
from mcfc.runtime.assembly.samples import pieces, samples_in_a_piece
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.gradients.inputs import Input
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.meshes.moved import Moved

Directions = Sequence[tuple[int, Any]]
#: A sample's element tensors and values take about this many times the entries of its result.
_WORKSPACE = 4


class Setting:
    """Where a differentiable function runs, and the values that are not its inputs."""

    def __init__(self, mesh: Mesh, values: Values, options: dict[str, Any]) -> None:
        self.mesh = require_mesh(mesh)
        self.dtype = as_number_type(options.get("dtype", "float64"))
        if is_complex(self.dtype):
            raise UnsupportedError("differentiable functions are not supported for complex numbers")
        self.device = get_device(device_of(options.get("device"), values), mesh.partition, self.dtype)
        self.options: dict[str, Any] = {"device": self.device, "dtype": self.dtype, "schedule": options.get("schedule")}
        self.values = as_values(values)
        self._moved: Moved | None = None

    def keep_values_of(self, coefficients: Sequence[Coefficient]) -> None:
        """Interpolate the fixed values once. If the mesh moves they keep their dofs, as the derivatives assume."""
        for w in coefficients:
            if lookup(self.values, w) is not None and not is_constant(w.ufl_element()):
                value = lookup(self.values, w)
                self.values[w] = interpolate(w.ufl_element(), self.mesh, value, device=self.device, dtype=self.dtype)

    def moved(self, points: Any) -> Moved:
        """The same points give the same object, by which a solver knows that its matrix stands."""
        points = to_host(points).astype(float, copy=False)
        if self._moved is None or not np.array_equal(points, self._moved.points):
            self._moved = Moved(self.mesh, points)
        return self._moved

    def batch(
        self, count: int, variables: Sequence[Input], inputs: Sequence[Any], directions: Directions = ()
    ) -> Batch:
        values = dict(self.values)
        for own, rows in zip(variables, inputs, strict=False):
            values |= {Moved: self.moved(rows)} if own.is_points else {own.terminal: _rows(own.dofs(rows))}
        for number, (n, rows) in enumerate(directions):
            values[variables[n].change(number)] = _rows(variables[n].dofs(rows))
        return Batch(values, count)

    def entries(self, assembly: Assembly, batch: Batch) -> Any:
        """Return a row for each sample."""
        each = _WORKSPACE * max(assembly.size, self.mesh.num_cells)
        size = samples_in_a_piece(batch, each, self.device) if assembly.takes_samples else 1
        if size == batch.count:
            return assembly.entries(batch).reshape((size, -1))
        return np.vstack(
            [to_host(assembly.entries(piece)).reshape(size, -1)[: len(own)] for own, piece in pieces(batch, size)]
        )


def _rows(rows: Any) -> Any:
    return Rows(rows) if rows.shape[0] > 1 else rows.reshape(-1)


def depends_on(source: Form | Expr, variable: Input) -> bool:
    return variable.is_points or variable.terminal in extract_type(source, Coefficient)


class OfForm:
    """A functional, or a linear form at some weights."""

    def __init__(self, form: Form, setting: Setting, inputs: Sequence[Input]) -> None:
        self.form = form
        self.setting = setting
        self.arity = len(inputs)
        self.variables = [
            *inputs,
            *(Input(Coefficient(v.ufl_function_space()), setting.mesh) for v in form.arguments()),
        ]
        self.shapes = [own.shape for own in self.variables]
        self._assemblies: dict[tuple[tuple[int, ...], int | None], Assembly] = {}

    def _derived(self, by: tuple[int, ...], open_: int | None) -> Form:
        form = self.form
        if self.arity in by:
            form = replace(form, {form.arguments()[0]: self.variables[-1].change(by.index(self.arity))})
        for number, n in enumerate(by):
            if n < self.arity:
                form = derivative(form, self.variables[n].terminal, self.variables[n].change(number))
        if open_ is not None and open_ != self.arity:
            form = derivative(form, self.variables[open_].terminal, self.variables[open_].direction(0))
        return form

    def derivative(self, count: int, inputs: Sequence[Any], directions: Directions, open_: int | None) -> Any:
        setting = self.setting
        key = tuple(n for n, _ in directions), open_
        if key not in self._assemblies:
            self._assemblies[key] = Assembly(self._derived(*key), setting.mesh, **setting.options)
        rows = setting.entries(self._assemblies[key], setting.batch(count, self.variables, inputs, directions))
        return rows if open_ is None else self.variables[open_].shaped(rows)
