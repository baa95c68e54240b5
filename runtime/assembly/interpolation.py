"""Interpolation of any kind of value."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from mcfc.algorithms.traversal import extract_type, traverse_terminals
from mcfc.codegen.compiler import as_dtype, as_number_type, is_complex
from mcfc.codegen.fem.pairs import paired
from mcfc.codegen.spec.complex_forms import real_expression
from mcfc.elements.classes import FiniteElementBase
from mcfc.elements.spaces import FunctionSpace
from mcfc.errors import InputError
from mcfc.expr.core import ON_FACET, Expr
from mcfc.expr.form_arguments import Coefficient
from mcfc.expr.geometry import GeometricQuantity
from mcfc.operators.foreign import as_expression, is_foreign
from mcfc.runtime.assembly.conditions.facet_values import facet_interpolator, whole_of
from mcfc.runtime.assembly.conditions.pairs import paired_values
from mcfc.runtime.assembly.execution.interpolator import Interpolator
from mcfc.runtime.assembly.execution.values import Values, as_values, device_of, lookup
from mcfc.runtime.assembly.indexing.recent import Recent
from mcfc.runtime.devices.device import Array, Device, DeviceChoice
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.function import Function, check_function, dofs_of, paired_value, write_expression
from mcfc.runtime.spaces.space import ElementLike, Space, space_of

#: The interpolations that a mesh keeps ready: enough for those of a time step.
_KEPT = 16


@functools.lru_cache(_KEPT)
def _stand_in(element: FiniteElementBase) -> Coefficient:
    return Coefficient(element)


def _interpolator(space: Space, expr: Expr, device: Device, dtype: str) -> Callable[[Values], Array]:
    """Each thread has its own, since one has a workspace."""
    key = expr, space.element, space.mesh.tagging, device, dtype, threading.get_ident()
    kept = space.mesh.derived.setdefault("interpolators", Recent(_KEPT))
    if expr.flags & ON_FACET and any(
        isinstance(x, GeometricQuantity) and x.flags & ON_FACET for x in traverse_terminals(expr)
    ):
        return kept.get(key, lambda: facet_interpolator(whole_of(space), expr, device, dtype))
    return kept.get(key, lambda: Interpolator(space, expr, device, dtype))


def _is_of_parent(mesh: Mesh, value: object, values: Values) -> bool:
    """Tell whether a value for a submesh is a Function on its parent, or an expression there."""
    if mesh.cut_from is None:
        return False
    parent = mesh.cut_from.parent
    if isinstance(value, Expr) and value.domain is not None and value.domain.cell == parent.cell != mesh.cell:
        return True
    read = (
        [lookup(as_values(values), w) for w in extract_type(value, Coefficient)] if isinstance(value, Expr) else [value]
    )
    return any(isinstance(own, Function) and own.mesh.partition is parent.partition for own in read)


@naming_lack_of_memory
def interpolate(
    element: ElementLike,
    mesh: Mesh,
    value: object,
    values: Values = None,
    *,
    device: DeviceChoice = None,
    dtype: DTypeLike | None = None,
    out: Function | None = None,
) -> Function:
    """Return a Function for a constant, a callable, dofs, another Function, or an expression with its `values`.

    The device and the precision are by default those of the Functions that are given. With `out`, that Function
    is overwritten and returned, and it may be among the values.
    """
    space = space_of(mesh, element)
    if out is not None:
        if not isinstance(out, Function):
            raise InputError(f"out: expected a Function, not {type(out).__name__}")
        check_function("out", out, space, out.device if device is None else get_device(device, mesh.partition))
        out.assign(interpolate(element, mesh, value, values, device=out.device, dtype=out.dtype))
        return out
    if mesh.cut_from is not None and _is_of_parent(mesh, value, values):
        on_parent = FunctionSpace(mesh, space.element), mesh.cut_from.parent
        return interpolate(*on_parent, value, values, device=device, dtype=dtype)
    values = as_values(values)
    functions = [v for v in (value, *values.values()) if isinstance(v, Function)]
    given = max(functions, key=lambda function: is_complex(function.dtype), default=None)
    dtype = as_number_type(dtype or (given.dtype if given else "float64"))
    device = get_device(device_of(device, values, value), mesh.partition, as_dtype(dtype))
    if isinstance(value, Function) and not value.space.same_as(space):
        if value.mesh.partition is not mesh.partition:
            raise InputError("interpolate: the Function is on another mesh; give a callable that uses its at method")
        source = _stand_in(value.element)
        values = {source: value}
        value = source
    is_expression = isinstance(value, Expr) or is_foreign(value)
    if is_complex(dtype):
        if is_expression:
            values = paired_values(values, [value])
            value = real_expression(as_expression(value), space.element)
        else:
            value = paired_value("interpolate", space.element, value)
        parts = interpolate(paired(space.element), mesh, value, values, device=device, dtype=as_dtype(dtype))
        dofs = parts.dofs.view(dtype)
    elif is_expression:
        dofs = _interpolator(space, as_expression(value), device, dtype)(values)
    else:
        dofs = dofs_of("interpolate", space, value, device, dtype)
        dofs = dofs if callable(value) or np.isscalar(value) else device.copy(dofs)
    return Function(space.element, mesh, dofs, device=device, dtype=dtype)


@write_expression.register(Expr)
def _write_expression(expr: Expr, values: Values, out: Function) -> None:
    interpolate(out.element, out.mesh, expr, values, out=out)
