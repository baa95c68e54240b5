"""Finite element functions with values."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mcfc.codegen.compiler import as_dtype
from mcfc.elements.classes import FiniteElementBase
from mcfc.elements.parts import parts_of
from mcfc.errors import InputError
from mcfc.expr.core import Expr
from mcfc.runtime.arrays import device_vector, kind_of, real_array
from mcfc.runtime.backends.device import Array, Device, DeviceChoice
from mcfc.runtime.backends.selection import devices, get_device
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.ghosts import with_ghosts
from mcfc.runtime.spaces.interpolation import interpolate_on_host, is_uniform
from mcfc.runtime.spaces.location import values_at
from mcfc.runtime.spaces.space import Space, space_of


class Function:
    """A function in an element's space on a mesh; by default zero. A device array given as `dofs` is not copied."""

    def __init__(
        self,
        element: Any,
        mesh: Mesh,
        dofs: Array | None = None,
        *,
        device: DeviceChoice = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        self.space = space_of(mesh, element)
        self.dtype = as_dtype(dtype)
        self.device = get_device(device, mesh.partition, self.dtype)
        self.device.require(self.dtype)
        self.dofs = self.device.zeros(self.space.size, self.dtype) if dofs is None else dofs

    @property
    def dofs(self) -> Any:
        """The vector of dofs, on the device."""
        return self._dofs

    @dofs.setter
    def dofs(self, value: Any) -> None:
        self._dofs = device_vector("dofs", value, self.device, self.dtype, self.space.size)

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @property
    def element(self) -> FiniteElementBase:
        return self.space.element

    def ufl_element(self) -> FiniteElementBase:
        return self.element

    def __repr__(self) -> str:
        return f"<Function of {self.space.size} dofs on {self.device}: {self.element}>"

    def _like(self, space: Space, dofs: Array) -> Function:
        return Function(space.element, self.mesh, dofs, device=self.device, dtype=self.dtype)

    def to_host(self) -> np.ndarray:
        return self.device.to_host(self.dofs)

    def copy(self) -> Function:
        return self._like(self.space, self.device.copy(self.dofs))

    def __copy__(self) -> Function:
        return self.copy()

    def __deepcopy__(self, _: object) -> Function:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_function, (self.element, self.mesh, self.to_host(), self.device.name)

    def assign(self, value: Any) -> None:
        """Overwrite the dofs, in place, with those of any value that assembly takes."""
        self.device.combine(self.dofs, 1, dofs_of("the value", self.space, value, self.device, self.dtype), 0)

    def sub(self, *index: int) -> Function:
        """Return a copy of one part of a mixed function, or of one component. More indices go further down."""
        space, dofs = self.space.sub(index)
        part = self.device.empty(space.size, self.dtype)
        self.device.move(part, None, self.dofs, self.device.share(dofs))
        return self._like(space, part)

    def split(self) -> tuple[Function, ...]:
        """Return copies of all parts."""
        return tuple(map(self.sub, range(len(parts_of(self.element))))) or (self.copy(),)

    def dof_coordinates(self) -> np.ndarray:
        """Return the point of each dof, as (dofs, gdim)."""
        return self.space.dof_coordinates()

    def at(self, points: ArrayLike) -> Any:
        """Return the values (n, *value shape) at points (n, gdim), or the value at one point."""
        return values_at(self.space, with_ghosts(self.space, self.to_host()), points)

    def __array__(self, dtype: DTypeLike | None = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.dofs if self.device.kind == "numpy" and not copy else self.to_host(), dtype)

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        return self.dofs.__cuda_array_interface__

    def _exported(self) -> Any:
        return self.to_host() if self.device.kind == "opencl" else self.dofs

    def __dlpack__(self, **options: Any) -> Any:
        """Export the dofs. No consumer takes OpenCL buffers, so those go as a copy on the host."""
        return self._exported().__dlpack__(**options)

    def __dlpack_device__(self) -> Any:
        return (np.zeros(0) if self.device.kind == "opencl" else self.dofs).__dlpack_device__()


def restore_function(element: FiniteElementBase, mesh: Mesh, dofs: np.ndarray, device: str) -> Function:
    """Unpickle a Function: on the device that it was on if this machine has that, else on the default one."""
    is_here = device == "numpy" or device in devices()
    return Function(element, mesh, dofs, device=device if is_here else None, dtype=dofs.dtype)


def check_function(what: str, function: Function, space: Space, device: Device) -> None:
    if function.mesh.connectivity is not space.mesh.connectivity:
        raise InputError(
            f"{what}: the Function is on another mesh, {function.mesh}; if that is an equal one, give its dofs"
        )
    if not function.space.same_as(space):
        raise InputError(f"{what}: the Function is in {function.element}, not in {space.element}; interpolate it first")
    if function.device is not device:
        raise InputError(f"{what}: the Function is on the device {function.device}, not on {device}")


def dofs_of(what: str, space: Space, value: Any, device: Device, dtype: str) -> Any:
    """Return on a device the dofs of a Function, an array of dofs, a constant or a callable."""
    if isinstance(value, Function):
        check_function(what, value, space, device)
        return device.converted(value.dofs, dtype)
    if isinstance(value, Expr):
        raise InputError(f"{what}: the value is an expression; make a Function of it with interpolate")
    if not callable(value):
        if kind_of(value) != "numpy":
            return device_vector(what, value, device, dtype, space.size)
        value = real_array(what, value)
        if not is_uniform(space.element, value):
            if value.shape != (space.size,):
                raise InputError(
                    f"{what}: expected a value of shape {space.element.value_shape()} or a vector of "
                    f"{space.size} dofs, found shape {value.shape}"
                )
            return device_vector(what, value, device, dtype, space.size)
    return device.to_device(interpolate_on_host(what, space, value), dtype)
