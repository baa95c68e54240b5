"""The values of a form's coefficients, checked and in place."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mcfc.algorithms.evaluation import evaluate_scalar
from mcfc.algorithms.scalars import Component
from mcfc.codegen.fem.layout import layout_of
from mcfc.errors import InputError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient, given_name, is_constant, name_of
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.expr.literals import value_of
from mcfc.forms.preprocessing import IntegralData, components_in
from mcfc.operators.foreign import as_expression, as_terminal, is_foreign
from mcfc.runtime.arrays import device_vector, is_on_host, real_array, to_host
from mcfc.runtime.assembly.execution.origin import Origin
from mcfc.runtime.devices.device import Array, Device, DeviceChoice
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.moved import Moved
from mcfc.runtime.spaces.function import Function, check_function, dofs_of
from mcfc.runtime.spaces.ghosts import Ghosts
from mcfc.runtime.spaces.interpolation import interpolate_on_host, is_uniform, sample, uniform_value
from mcfc.runtime.spaces.space import space_of

#: From coefficients (ours or FEniCSx's) or their names to numbers, arrays, callables or Functions.
Values: TypeAlias = Mapping[Any, Any] | None


class Rows(NamedTuple):
    """A value that has a row of dofs for each sample, on the host or on the device."""

    array: Any


class Batch(dict[Any, Any]):
    """Values for some samples. Those that differ between them are Rows, or Moved points."""

    def __init__(self, values: Mapping[Any, Any], count: int) -> None:
        super().__init__(values)
        self.count = count

    def __or__(self, other: Any) -> Batch:  # type: ignore[override]
        return Batch({**self, **other}, self.count)

    def taken(self, chosen: np.ndarray) -> Batch:
        """Return the batch of some of the samples."""

        def part(value: Any) -> Any:
            if isinstance(value, Rows):
                return Rows((value.array if is_on_host(value.array) else to_host(value.array))[chosen])
            return value[chosen] if isinstance(value, Moved) and len(value) > 1 else value

        return Batch({key: part(value) for key, value in self.items()}, len(chosen))


def count_of(values: Values) -> int:
    return values.count if isinstance(values, Batch) else 1


def moved_in(values: Values) -> Moved | None:
    """Return the points of values that have been through `with_points_checked`."""
    return values.get(Moved) if values else None


def with_points_checked(values: Values, mesh: Mesh) -> dict[Any, Any]:
    """Return values in which the points that are given for x, if any, are Moved ones, under that class as the key."""
    values = as_values(values)
    for key in [key for key in values if isinstance(key, SpatialCoordinate)]:
        points = real_array("the mesh's points", to_host(values.pop(key))).astype(float, copy=False)
        points = points[..., None] if mesh.cell.gdim == 1 and points.shape[-1:] != (1,) else points
        values[Moved] = Moved(mesh, points[None] if points.ndim == 2 else points)
    return values


@dataclass
class Inputs:
    """What a run of kernels reads. Vectors are on the device, with their ghosts; constants are on the host."""

    vectors: dict[Coefficient, Array] = field(default_factory=dict)
    constants: dict[Coefficient, np.ndarray] = field(default_factory=dict)
    #: What the coordinates that kernels get are relative to.
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    operand: Array | None = None
    samples: int = 1
    #: The coefficients that differ between the samples.
    sampled: set[Coefficient] = field(default_factory=set)
    moved: Moved | None = None
    #: A stored operator's data, for each part of its work.
    stashes: dict[int, Array] = field(default_factory=dict)
    #: Exchanges of ghost values that are under way.
    pending: list[Ghosts] = field(default_factory=list)

    def wait(self) -> None:
        while self.pending:
            self.pending.pop(0).finish()

    def constant(self, value: Expr) -> Any:
        """Return the value of an expression in literals, constants and the origin: a number, or one for each sample."""
        if value.ufl_operands:
            return evaluate_scalar(value, self.constant)
        if isinstance(value, Origin):
            return float(self.origin[value.axis])
        if not isinstance(value, Component):
            return float(value_of(value))
        layout = layout_of(value.terminal.ufl_element())
        own, copy, _ = layout.components[value.flat_index]
        return self.constants[value.terminal][layout.start(own) + copy]


def _own_key(key: Any) -> Any:
    if not is_foreign(key):
        return key
    return as_expression(key) if type(key).__name__ == "SpatialCoordinate" else as_terminal(key)


def as_values(values: Values) -> dict[Any, Any]:
    """Return a dictionary whose keys are coefficients of ours, or names."""
    if values is not None and not isinstance(values, (dict, Mapping)):
        raise InputError(f"values: expected a dictionary from coefficients to values, not {type(values).__name__}")
    if isinstance(values, Batch):
        return Batch(values, values.count)
    return {key if type(key) is Coefficient else _own_key(key): value for key, value in (values or {}).items()}


def device_of(device: DeviceChoice, values: Values, *others: object) -> DeviceChoice:
    """Return the device that was asked for, else that of the Functions that are given, else None."""
    given = (value.device for value in (*others, *as_values(values).values()) if isinstance(value, Function))
    return next(given, None) if device is None else device


def lookup(values: Mapping[Any, Any], coefficient: Coefficient) -> Any:
    return values[coefficient] if coefficient in values else values.get(given_name(coefficient))


class _Name:
    """Finds a coefficient's name only if a message needs it."""

    def __init__(self, coefficient: Coefficient) -> None:
        self.coefficient = coefficient

    def __str__(self) -> str:
        return name_of(self.coefficient)


def on_moved_meshes(what: str, element: Any, value: Callable[..., Any], moved: Moved) -> Rows:
    """Interpolate a callable where the points of each sample are."""
    return Rows(
        np.array([interpolate_on_host(what, space_of(moved.mesh(n), element), value) for n in range(len(moved))])
    )


class Binder:
    def __init__(
        self, integrals: Sequence[IntegralData], mesh: Mesh, device: Device, dtype: str, origin: np.ndarray
    ) -> None:
        self.mesh = mesh
        self.device = device
        self.dtype = dtype
        self.origin = origin
        used = {w for integral in integrals for w in integral.coefficients()}
        used |= {
            leaf.terminal
            for integral in integrals
            for region in integral.regions
            for value in region.parameters
            for leaf in components_in(value)
        }
        self.coefficients = sorted(used, key=Coefficient.sort_key)
        self.spaces = {
            w: space_of(mesh, w.ufl_element()) for w in self.coefficients if not is_constant(w.ufl_element())
        }
        self._ghosts: dict[Coefficient, Any] = {}

    def _constant(self, what: Any, coefficient: Coefficient, value: object) -> np.ndarray:
        element = coefficient.ufl_element()
        if isinstance(value, float | int) and not element.value_shape():
            return np.array([value], float)
        layout = layout_of(element)
        if isinstance(value, Function):
            check_function(what, value, space_of(self.mesh, element), self.device)
            return real_array(what, value.to_host()).astype(float)
        if callable(value):
            vertices = self.mesh.vertex_coordinates()
            found = sample(what, element, value, vertices[:: len(vertices) // 99 + 1])
            if (found != found[:, :1]).any():
                raise InputError(f"{what}: it is a constant, but its function varies over the mesh")
            flat = found[:, 0] if found.size else np.zeros(len(found))
        else:
            array = real_array(what, value if is_on_host(value) else to_host(value))
            if array.shape == (layout.size,) and not is_uniform(element, array):
                return array.astype(float)
            flat = uniform_value(what, element, array)
        dofs = np.empty(layout.size)
        dofs[[layout.start(own) + copy for own, copy, _ in layout.components]] = flat
        return dofs

    def _take_rows(self, what: Any, w: Coefficient, rows: Any, inputs: Inputs) -> None:
        if rows.shape[0] > 1:
            inputs.sampled.add(w)
        if w in self.spaces:
            size = rows.shape[0] * self.spaces[w].size
            inputs.vectors[w] = device_vector(what, rows.reshape(-1), self.device, self.dtype, size)
        else:
            on_host = real_array(what, to_host(rows)).astype(float)
            inputs.constants[w] = on_host.T if w in inputs.sampled else on_host[0]

    def bind(
        self, values: Values, output: Array | None = None, copy: bool = False, ready: Mapping[Any, Any] | None = None
    ) -> Inputs:
        """Vectors are copied if `copy` is set, or if they are the `output` too. `ready` ones are used as they are."""
        values = with_points_checked(values, self.mesh)
        ready = ready or {}
        device = self.device
        inputs = Inputs(origin=self.origin, samples=count_of(values), moved=moved_in(values))
        if inputs.moved and len(inputs.moved) not in (1, inputs.samples):
            raise InputError("the points have an axis of samples; use assemble_samples or solve_samples")
        wanted = [w for w in self.coefficients if w not in ready]
        missing = [w for w in wanted if lookup(values, w) is None]
        if missing:
            raise InputError(
                "no value was given for " + ", ".join(f"{name_of(w)} in {w.ufl_element()}" for w in missing)
            )
        for w in wanted:
            what: Any = _Name(w)
            value = lookup(values, w)
            if callable(value) and w in self.spaces and inputs.moved:
                value = on_moved_meshes(what, w.ufl_element(), value, inputs.moved)
            if isinstance(value, Rows):
                self._take_rows(what, w, value.array, inputs)
            elif w in self.spaces:
                inputs.vectors[w] = dofs_of(what, self.spaces[w], value, device, self.dtype)
            else:
                inputs.constants[w] = self._constant(what, w, value)
        for w, dofs in inputs.vectors.items():
            if self.mesh.comm is not None:
                kept = {} if copy else self._ghosts
                if w not in kept:
                    kept[w] = Ghosts(self.spaces[w], device, self.dtype)
                inputs.pending.append(kept[w])
                inputs.vectors[w] = inputs.pending[-1].start(dofs)
            elif copy or (output is not None and device.same_memory(dofs, output)):
                inputs.vectors[w] = device.copy(dofs)
        inputs.vectors.update(ready)
        return inputs

    def are_same(self, first: Inputs, second: Inputs) -> bool:
        """Tell whether two runs would read the same numbers. All ranks must ask."""
        first.wait()
        second.wait()
        is_same = first.moved is second.moved and first.samples == second.samples and first.sampled == second.sampled
        is_same = is_same and all(np.array_equal(own, second.constants[w]) for w, own in first.constants.items())
        is_same = is_same and all(self.device.are_equal(own, second.vectors[w]) for w, own in first.vectors.items())
        return not self.mesh.sum_over_ranks(int(not is_same))
