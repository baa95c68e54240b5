"""From values of which some have a leading axis of samples to a batch, and its pieces."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mcfc.algorithms.traversal import extract_type
from mcfc.codegen.fem.layout import layout_of
from mcfc.errors import InputError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient, given_name, is_constant, name_of
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.operators.foreign import as_expression
from mcfc.runtime.arrays import is_on_host, number_array, to_host
from mcfc.runtime.assembly.execution.values import Batch, Rows, Values, as_values, lookup, moved_in, with_points_checked
from mcfc.runtime.devices.device import Device
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.function import Function, check_function
from mcfc.runtime.spaces.interpolation import interpolate_on_host
from mcfc.runtime.spaces.space import space_of

#: The entries that the arrays of a piece may have together. A CPU gains from meeting the same 64 MiB again.
ENTRIES_ON_A_CPU, ENTRIES_ON_A_GPU = 2**23, 2**28


def coefficients_of(bcs: Iterable[Any]) -> list[Coefficient]:
    """List the coefficients in the values of some conditions."""
    values = [as_expression(bc.value) for bc in bcs]
    return [w for value in values if isinstance(value, Expr) for w in extract_type(value, Coefficient)]


def dofs_of_uniform(coefficient: Coefficient, rows: np.ndarray, mesh: Mesh) -> np.ndarray:
    """From a value for each sample, the same everywhere, to a row of dofs for each."""
    element = coefficient.ufl_element()
    name = name_of(coefficient)
    if not is_constant(element):
        space = space_of(mesh, element)
        parts = [
            np.array([interpolate_on_host(name, space, row) for row in own])
            for own in (rows.real, rows.imag)[: 1 + np.iscomplexobj(rows)]
        ]
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
    layout = layout_of(element)
    places = [layout.start(field) + copy for field, copy, _ in layout.components]
    dofs = np.empty((len(rows), layout.size), np.result_type(rows, float))
    dofs[:, places] = rows.reshape(len(rows), -1)
    if not np.allclose(dofs[:, places], rows.reshape(len(rows), -1), rtol=1e-10, atol=0, equal_nan=True):
        raise InputError(f"{name}: the element is symmetric, but the value is not")
    return dofs


def _rows(coefficient: Coefficient, value: Any, mesh: Mesh, device: Device) -> Any:
    """Return a row of dofs for each sample of a value, or None if it is a single one."""
    name = name_of(coefficient)
    element = coefficient.ufl_element()
    if isinstance(value, list | tuple) and value and all(isinstance(part, Function) for part in value):
        for part in value:
            check_function(name, part, space_of(mesh, element), part.device)
        return np.array([part.to_host() for part in value])
    if value is None or callable(value) or isinstance(value, Function):
        return None
    dofs = layout_of(element).size if is_constant(element) else space_of(mesh, element).size
    single = element.value_shape(), (dofs,)
    value = number_array(name, value) if is_on_host(value) else device.adopt(value)
    shape = tuple(value.shape)
    is_one_sample = dofs == 1 and shape == (1,) and not single[0]
    if (shape in single or not shape) and not is_one_sample:
        return None
    if shape[1:] not in single:
        raise InputError(
            f"{name}: expected a value of shape {single[0]} or {dofs} dofs, alone or for each sample, but found "
            f"shape {shape}"
        )
    if shape[1:] == single[0]:
        return dofs_of_uniform(coefficient, to_host(value), mesh)
    return value if is_on_host(value) or (device.holds(value) and device.is_plain(value)) else to_host(value)


def batch_of(values: Values, coefficients: Iterable[Coefficient], mesh: Mesh, device: Device) -> Batch:
    if isinstance(values, Batch):
        return values
    has_axis = any(
        np.ndim(value) == 3 for key, value in as_values(values).items() if isinstance(key, SpatialCoordinate)
    )
    values = with_points_checked(values, mesh)
    found = {w: _rows(w, lookup(values, w), mesh, device) for w in coefficients}
    varying = {w: rows for w, rows in found.items() if rows is not None}
    lengths = {name_of(w): rows.shape[0] for w, rows in varying.items()}
    if (moved := moved_in(values)) and (has_axis or len(moved) > 1):
        lengths["the points"] = len(moved)
    if len(set(lengths.values())) > 1:  # beside more samples, one number in a row is a shared constant's vector of dofs
        lengths = {
            name: n
            for name, n in lengths.items()
            if name not in [name_of(w) for w, x in varying.items() if x.shape == (1, 1)]
        }
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        listed = ", ".join(f"{count} of {name}" for name, count in lengths.items()) or "no value with such an axis"
        raise InputError(f"expected one number of samples, on the leading axis of some values, but found {listed}")
    count = max(lengths.values())
    names = {given_name(w) for w in varying}
    shared = {key: value for key, value in values.items() if not (isinstance(key, str) and key in names)}
    return Batch(shared | {w: Rows(rows) if rows.shape[0] == count else rows[0] for w, rows in varying.items()}, count)


def samples_in_a_piece(batch: Batch, entries_each: float, device: Device) -> int:
    """Return a size for pieces that fit, and that come out about equal."""
    room = min(ENTRIES_ON_A_GPU if device.is_gpu else ENTRIES_ON_A_CPU, getattr(device, "largest_array", math.inf) / 32)
    return math.ceil(batch.count / math.ceil(batch.count / max(1, room // max(entries_each, 1))))


def pieces(batch: Batch, size: int) -> Iterator[tuple[range, Batch]]:
    """Yield ranges of samples with their batch. The last is filled up with its last sample, so that all are alike."""
    if size == batch.count:
        yield range(size), batch
        return
    on_host = (
        batch.taken(np.arange(batch.count))
        if any(not is_on_host(x.array) for x in batch.values() if isinstance(x, Rows))
        else batch
    )
    for start in range(0, batch.count, size):
        yield (
            range(start, min(start + size, batch.count)),
            on_host.taken(np.minimum(start + np.arange(size), batch.count - 1)),
        )
