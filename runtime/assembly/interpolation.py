"""Interpolation of any kind of value."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcfc.codegen.compiler import as_dtype
from mcfc.errors import InputError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient
from mcfc.operators.foreign import is_foreign
from mcfc.runtime.assembly.execution.interpolator import Interpolator
from mcfc.runtime.assembly.execution.values import Values, as_values, device_of
from mcfc.runtime.backends.device import DeviceChoice
from mcfc.runtime.backends.selection import get_device
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.function import Function, dofs_of
from mcfc.runtime.spaces.space import space_of


def interpolate(
    element: Any,
    mesh: Mesh,
    value: Any,
    values: Values = None,
    *,
    device: DeviceChoice = None,
    dtype: DTypeLike | None = None,
) -> Function:
    """Return a Function for a constant, a callable, dofs, another Function, or an expression with its `values`.

    The device and the precision are by default those of the Functions that are given.
    """
    space = space_of(mesh, element)
    values = as_values(values)
    given = next((v for v in (value, *values.values()) if isinstance(v, Function)), None)
    dtype = as_dtype(dtype or (given.dtype if given else "float64"))
    device = get_device(device_of(device, values, value), mesh.partition, dtype)
    if isinstance(value, Function) and not value.space.same_as(space):
        if value.mesh.connectivity is not mesh.connectivity:
            raise InputError("interpolate: the Function is on another mesh; give a callable that uses its at method")
        source = Coefficient(value.element)
        values = {source: value}
        value = source
    if isinstance(value, Expr) or is_foreign(value):
        dofs = Interpolator(space, value, device, dtype)(values)
    else:
        dofs = dofs_of("interpolate", space, value, device, dtype)
        dofs = dofs if callable(value) or np.isscalar(value) else device.copy(dofs)
    return Function(space.element, mesh, dofs, device=device, dtype=dtype)
