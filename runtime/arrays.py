"""Arrays from users and for them, on any device."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.errors import InputError
from mcfc.runtime.backends import cuda, opencl
from mcfc.runtime.backends.device import Device

_DLPACK_CUDA = 2


def kind_of(array: object) -> str:
    """Tell where an array lives: "opencl", "cuda" or "numpy"."""
    if type(array).__module__.startswith("pyopencl"):
        return "opencl"
    on_cuda = hasattr(array, "__dlpack_device__") and array.__dlpack_device__()[0] == _DLPACK_CUDA
    return "cuda" if on_cuda or hasattr(array, "__cuda_array_interface__") else "numpy"


def number_array(what: str, value: Any) -> np.ndarray:
    """Return real or complex numbers on the host as an array, without a copy if they are one."""
    try:
        exported = hasattr(value, "__dlpack__") and not hasattr(value, "__array__")
        array = np.from_dlpack(value) if exported else np.asarray(value)
    except ValueError:
        raise InputError(f"{what}: the rows of the value differ in length") from None
    if array.dtype.kind == "O" and all(hasattr(entry, "__float__") for entry in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "cfiub":
        raise InputError(f"{what}: expected numbers, a Function or a callable, not {type(value).__name__}")
    if np.ma.is_masked(value):
        raise InputError(f"{what}: the value has masked entries")
    return array


def require_fit(what: str, found: Any, dtype: Any) -> None:
    """Refuse to drop an imaginary part."""
    if np.dtype(found).kind == "c" and np.dtype(dtype).kind != "c":
        raise InputError(f'{what}: the value is complex, but the type is real; give dtype="complex128"')


def real_array(what: str, value: Any, dtype: Any = float) -> np.ndarray:
    """The same for numbers that fit a kind of type."""
    array = number_array(what, value)
    require_fit(what, array.dtype, dtype)
    return array


def device_vector(what: str, value: Any, device: Device, dtype: str, size: int) -> Any:
    """Return an array as a plain vector on a device. One that is that already is not copied."""
    if not (device.holds(value) and device.kind != "numpy"):
        kind = kind_of(value)
        if kind == "cuda" and isinstance(device, cuda.CudaDevice):
            value = device.adopt(value)
        if kind == "numpy":
            value = number_array(what, value)
        elif not device.holds(value):
            raise InputError(f"{what}: the array is on another device ({kind}) than {device}; copy it with to_host")
    if value.shape != (size,):
        raise InputError(f"{what}: expected a vector of {size} dofs, found shape {value.shape}")
    require_fit(what, value.dtype, dtype)
    return device.converted(value, dtype) if device.holds(value) else device.to_device(value, dtype)


def require_output(out: Any, device: Device, dtype: str, size: int) -> None:
    fits = device.holds(out) and out.shape == (size,) and out.dtype == dtype and device.is_plain(out)
    if not fits or not getattr(out.flags, "writeable", True):
        found = f"{kind_of(out)} array of {out.dtype} {out.shape}" if hasattr(out, "dtype") else type(out).__name__
        raise InputError(f"out: expected a contiguous vector of {size} {dtype} on {device}, found a {found}")


def to_host(result: object) -> Any:
    """Return a copy of a result as a float, a NumPy array or a SciPy CSR array. Of a Function, return its dofs."""
    if hasattr(result, "to_host"):
        return result.to_host()
    if isinstance(result, int | float | complex | np.generic):
        return complex(result) if np.iscomplexobj(result) else complex(result).real
    if hasattr(result, "tocsr") and not hasattr(result, "get"):
        return result
    kind = kind_of(result)
    if kind == "opencl":
        return opencl.read_array(result)
    if kind == "cuda":
        return cuda.read_array(result)
    return np.array(number_array("to_host", result))


def relative_error(found: Any, expected: Any) -> float:
    """Return the largest difference of two results on the host, over the largest entry. With a NaN it is infinite."""
    difference, entries = (np.abs(x.data if hasattr(x, "tocsr") else x) for x in (found - expected, expected))
    error = float(difference.max(initial=0) / (entries.max(initial=0) or 1))
    return np.inf if np.isnan(error) else error
