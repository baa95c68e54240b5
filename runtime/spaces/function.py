"""Finite element functions with values."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mcfc.codegen.compiler import as_dtype, as_number_type, is_complex
from mcfc.codegen.fem.pairs import paired, places
from mcfc.elements.classes import FiniteElementBase
from mcfc.elements.parts import parts_of
from mcfc.errors import InputError
from mcfc.expr.core import Expr
from mcfc.operators.foreign import as_expression
from mcfc.runtime.arrays import device_vector, is_on_host, real_array, require_fit, to_host
from mcfc.runtime.devices.device import Array, Device, DeviceChoice, in_parts
from mcfc.runtime.devices.registry import get_device, probe
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.linalg.vectors import Vectors
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.ghosts import with_ghosts
from mcfc.runtime.spaces.interpolation import interpolate_on_host, is_uniform
from mcfc.runtime.spaces.location import values_at
from mcfc.runtime.spaces.pairs import paired_on_host
from mcfc.runtime.spaces.space import ElementLike, Space, space_of


class Function:
    """A function in an element's space on a mesh; by default zero.

    An array of the device that is given as `dofs` is not copied. Nor is a NumPy array, if "cpu" is named as `device`.
    """

    @naming_lack_of_memory
    def __init__(
        self,
        element: ElementLike,
        mesh: Mesh,
        dofs: Array | None = None,
        *,
        device: DeviceChoice = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        self.space = space_of(mesh, element).alone
        self.dtype = as_number_type(dtype)
        self.device = get_device(device, mesh.partition, as_dtype(dtype))
        self.device.require(as_dtype(dtype))
        # Without a named device, a program must do the same with a GPU as without one.
        self._shares_any_array = device is not None
        self.dofs = self.device.zeros(self.space.size, self.dtype) if dofs is None else dofs

    @property
    def dofs(self) -> Any:
        """The vector of dofs, on the device."""
        return self._dofs

    @dofs.setter
    def dofs(self, value: Any) -> None:
        dofs = device_vector("dofs", value, self.device, self.dtype, self.space.size)
        self._dofs = dofs if self._shares_any_array or self.device.has_made(dofs) else self.device.copy(dofs)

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

    @property
    def parts(self) -> Function:
        """The real Function in the paired element. It shares the dofs of a complex one."""
        real = as_dtype(self.dtype)
        if is_complex(self.dtype):
            return Function(paired(self.element), self.mesh, in_parts(self.dofs), device=self.device, dtype=real)
        result = Function(paired(self.element), self.mesh, device=self.device, dtype=real)
        self.device.move(result.dofs, self._places_of_part(0), self.dofs, None)
        return result

    def _places_of_part(self, part: int) -> Array:
        return self.device.share(np.arange(part, 2 * self.space.size, 2, dtype=np.int32))

    def _part(self, part: int) -> Function:
        result = Function(self.element, self.mesh, device=self.device, dtype=as_dtype(self.dtype))
        self.device.move(result.dofs, None, self.parts.dofs, self._places_of_part(part))
        return result

    @property
    def real(self) -> Function:
        """A copy of the real part."""
        return self._part(0)

    @property
    def imag(self) -> Function:
        return self._part(1)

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

    def dofs_in(self, what: str, space: Space | None, device: Device) -> Array:
        """Return the dofs, after making sure that they serve in a space, if one is given, and on a device."""
        check_function(what, self, space or self.space, device)
        return self.dofs

    def assign(
        self, value: object, values: Mapping[Any, Any] | None = None, *, sub: int | tuple[int, ...] | None = None
    ) -> None:
        """Overwrite the dofs, in place, with any value that assembly takes, or with an expression in some `values`.

        `sub` is the index of a part or a component, or a tuple of them. The rest then stays as it is.
        """
        value = as_expression(value)
        if sub is not None:
            self._assign_part(value, values, sub)
        elif isinstance(value, Expr):
            write_expression(value, values, self)
        elif is_complex(self.dtype):
            self.parts.assign(paired_value("the value", self.element, value))
        else:
            self.device.combine(self.dofs, 1, dofs_of("the value", self.space, value, self.device, self.dtype), 0)

    def _assign_part(self, value: object, values: Mapping[Any, Any] | None, index: Any) -> None:
        space, dofs = self.space.sub(index)
        part = Function(space.element, self.mesh, device=self.device, dtype=self.dtype)
        part.assign(value, values)
        places = np.add.outer(2 * dofs, np.arange(2, dtype=np.int32)) if is_complex(self.dtype) else dofs
        self.device.move(in_parts(self.dofs), self.device.share(places), in_parts(part.dofs), None)

    def _combined(self, a: complex, other: object = None, b: complex = 0) -> Function:
        """Return a self + b other, where the other is a Function or a number."""
        numbers: list[Any] = [a] if isinstance(other, Function | None) else [a, other]
        dtypes = [own.dtype for own in (self, other) if isinstance(own, Function)]
        dtype = np.result_type(*dtypes, *["complex64"] * any(map(np.iscomplexobj, numbers)))
        result = Function(self.element, self.mesh, device=self.device, dtype=dtype)
        vectors = Vectors(self.device, self.space.size, dtype)
        if other is not None:
            result.assign(other)
        own = self.device.converted(self.dofs, dtype)
        vectors.combine(in_parts(result.dofs), complex(a) if np.iscomplexobj(a) else float(a.real), in_parts(own), b)
        return result

    #: So that NumPy's numbers leave a product to us. With an array, the result is an array.
    __array_priority__ = 1

    def __add__(self, other: Any) -> Any:
        return self._combined(1, other, 1) if isinstance(other, Function | Number) else np.add(np.asarray(self), other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self._combined(1, other, -1) if isinstance(other, Function | Number) else np.asarray(self) - other

    def __rsub__(self, other: Any) -> Any:
        return self._combined(-1, other, 1) if isinstance(other, Number) else other - np.asarray(self)

    def __mul__(self, factor: Any) -> Any:
        if isinstance(factor, Function):
            raise InputError("the product of two Functions is in another space; interpolate it as an expression")
        return self._combined(factor) if isinstance(factor, Number) else np.asarray(self) * factor  # type: ignore[arg-type]

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)

    def __neg__(self) -> Function:
        return self._combined(-1)

    def __iadd__(self, other: Any) -> Function:
        self.assign(self + other)
        return self

    def __isub__(self, other: Any) -> Function:
        self.assign(self - other)
        return self

    def __imul__(self, factor: Any) -> Function:
        self.assign(self * factor)
        return self

    def sub(self, *index: int) -> Function:
        """Return a copy of one part of a mixed function, or of one component. More indices go further down."""
        space, dofs = self.space.sub(index)
        if is_complex(self.dtype):
            return self._like(space, self.parts.sub(*index).dofs.view(self.dtype))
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
        if is_complex(self.dtype):
            parts = self.parts.at(points)
            leading = parts.shape[: parts.ndim - len(paired(self.element).value_shape())]
            values = parts.reshape(*leading, -1)[..., places(self.element)] @ np.array([1, 1j])
            return values.reshape((*leading, *self.element.value_shape()))[()]
        return values_at(self.space, with_ghosts(self.space, self.to_host()), points)

    def __array__(self, dtype: DTypeLike | None = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.dofs if self.device.is_on_host and not copy else self.to_host(), dtype)

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        return self.dofs.__cuda_array_interface__

    def _exported(self) -> Any:
        return self.dofs if self.device.exports_arrays else self.to_host()

    def __dlpack__(self, **options: Any) -> Any:
        """Export the dofs. No consumer takes OpenCL buffers, so those go as a copy on the host."""
        return self._exported().__dlpack__(**options)

    def __dlpack_device__(self) -> Any:
        return (self.dofs if self.device.exports_arrays else np.zeros(0)).__dlpack_device__()


@functools.singledispatch
def write_expression(expr: object, values: Mapping[Any, Any] | None, out: Function) -> None:
    """Interpolate into a Function. That needs kernels, so the rule for expressions is registered with them."""
    raise InputError(f"expected an expression, not {type(expr).__name__}")


def restore_function(element: FiniteElementBase, mesh: Mesh, dofs: np.ndarray, device: str) -> Function:
    """Unpickle a Function: on the device that it was on if this machine has that, else on the default one."""
    is_here = any(own.name == device for own in probe(device.partition(":")[0]).usable)
    return Function(element, mesh, dofs, device=device if is_here else None, dtype=dofs.dtype)


def check_function(what: str, function: Function, space: Space, device: Device) -> None:
    if function.mesh.partition is not space.alone.mesh.partition:
        raise InputError(
            f"{what}: the Function is on another mesh, {function.mesh}; if that is an equal one, give its dofs"
        )
    if not function.space.same_as(space):
        raise InputError(f"{what}: the Function is in {function.element}, not in {space.element}; interpolate it first")
    if function.device is not device and not function.device.mixes_with(device):
        raise InputError(f"{what}: the Function is on the device {function.device}, not on {device}")


def paired_value(what: str, element: FiniteElementBase, value: Any) -> Any:
    """Return any real or complex value that assembly takes as one for the paired element."""
    if isinstance(value, Function):
        return value.parts
    if isinstance(value, Expr):
        raise InputError(f"{what}: the value is an expression; make a Function of it with interpolate")
    if not callable(value) and not is_on_host(value):
        is_ready = hasattr(value, "view") and value.dtype.kind == "c" and value.flags.c_contiguous
        return in_parts(value) if is_ready else paired_on_host(what, element, to_host(value))
    return paired_on_host(what, element, value)


def dofs_of(what: str, space: Space, value: Any, device: Device, dtype: str) -> Any:
    """Return on a device the dofs of a Function, an array of dofs, a constant or a callable."""
    if isinstance(value, Function):
        check_function(what, value, space, device)
        require_fit(what, value.dtype, dtype)
        return (
            device.converted(value.dofs, dtype) if value.device is device else device.to_device(value.to_host(), dtype)
        )
    if isinstance(value, Expr):
        raise InputError(f"{what}: the value is an expression; make a Function of it with interpolate")
    if not callable(value):
        if not is_on_host(value):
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
