"""Arrays from users and for them, on any device."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.errors import InputError
from mcfc.runtime.devices.device import Device
from mcfc.runtime.devices.registry import KINDS, home_of, probe


def is_on_host(array: object) -> bool:
    return home_of(array) is None


def is_near(array: object, device: Device) -> bool:
    """Tell whether an array lies on another device that mixes with this one."""
    if device.holds(array) or not hasattr(array, "dtype"):
        return False
    others = probe(home_of(array) or "cpu").listed
    return any(other.mixes_with(device) and other.holds(array) for other in others)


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
    if type(value) is np.ndarray and device.is_on_host and value.dtype == dtype and value.shape == (size,):
        return device.converted(value, dtype)
    if is_on_host(value):
        value = number_array(what, value)
    elif not device.holds(value):
        value = to_host(value) if is_near(value, device) else device.adopt(value)
        if not is_on_host(value) and not device.holds(value):
            raise InputError(
                f"{what}: the array is on another device ({home_of(value)}) than {device}; copy it with to_host"
            )
    if value.shape != (size,):
        raise InputError(f"{what}: expected a vector of {size} dofs, found shape {value.shape}")
    require_fit(what, value.dtype, dtype)
    return device.converted(value, dtype) if device.holds(value) else device.to_device(value, dtype)


def require_output(out: Any, device: Device, dtype: str, size: int) -> None:
    fits = device.holds(out) and out.shape == (size,) and out.dtype == dtype and device.is_plain(out)
    if not fits or not getattr(out.flags, "writeable", True):
        found = (
            f"{home_of(out) or 'numpy'} array of {out.dtype} {out.shape}"
            if hasattr(out, "dtype")
            else type(out).__name__
        )
        raise InputError(f"out: expected a contiguous vector of {size} {dtype} on {device}, found a {found}")


def to_host(result: object) -> Any:
    """Return a copy of a result as a float, a NumPy array or a SciPy CSR array. Of a Function, return its dofs."""
    if hasattr(result, "to_host"):
        return result.to_host()
    if isinstance(result, int | float | complex | np.generic):
        return complex(result) if np.iscomplexobj(result) else complex(result).real
    if hasattr(result, "tocsr") and not hasattr(result, "get"):
        return result
    home = home_of(result)
    return KINDS[home].read(result) if home else np.array(number_array("to_host", result))


def overwrite(target: Any, source: Any) -> None:
    """Copy between arrays of two devices that mix."""
    holder = next(device for device in probe(home_of(target) or "cpu").listed if device.holds(target))
    holder.upload(target, to_host(source))


def relative_error(found: Any, expected: Any) -> float:
    """Return the largest difference of two results on the host, over the largest entry. With a NaN it is infinite."""
    difference, entries = (np.abs(x.data if hasattr(x, "tocsr") else x) for x in (found - expected, expected))
    error = float(difference.max(initial=0) / (entries.max(initial=0) or 1))
    return np.inf if np.isnan(error) else error
