"""Finding devices, and choosing one."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Sequence
from typing import Any

from mcfc.errors import DeviceError, warn
from mcfc.runtime.backends import cuda, opencl
from mcfc.runtime.backends.host import Device

HOST = Device()
KINDS = ("cuda", "opencl", "numpy")


@functools.cache
def probe(kind: str) -> tuple[Sequence[Device], str]:
    """Return the devices of a kind; or none, and why."""
    try:
        return [HOST] if kind == "numpy" else (cuda if kind == "cuda" else opencl).find_devices(), ""
    except DeviceError as error:
        return [], str(error)


def devices() -> list[str]:
    """List the names of the usable devices, the best first."""
    found = [device for kind in KINDS for device in probe(kind)[0]]
    return [device.name for device in sorted(found, key=lambda device: not device.is_gpu)]


def _shared(device: Device, mesh: Any) -> Device:
    """Leave the other ranks of a machine their share of its cores."""
    device.threads = max(1, min(device.threads, (os.cpu_count() or 1) // getattr(mesh, "ranks_on_node", 1)))
    return device


def get_device(device: Any = None, mesh: Any = None) -> Device:
    """Return a device by name; for None that of MCFC_DEVICE, else the best one.

    The ranks of a distributed mesh that share a machine take the devices of a kind in turn.
    """
    if isinstance(device, Device):
        return device
    name = os.environ.get("MCFC_DEVICE", "").strip() if device is None else device
    if device is None and not name:
        name = devices()[0].partition(":")[0]
        if name == "numpy":
            warn(f"using NumPy, which is slow: {probe('opencl')[1]}")
    match = re.fullmatch(r"(cuda|opencl|numpy)(?::(\d+))?", name) if isinstance(name, str) else None
    if not match:
        raise DeviceError(
            f"unknown device {name!r}{' in MCFC_DEVICE' * (device is None)}; here are {', '.join(devices())}"
        )
    found, reason = probe(match[1])
    if not found:
        raise DeviceError(f"the device {name!r} is not available: {reason}")
    if match[2] is None:
        best = [device for device in found if device.is_gpu] or found
        return _shared(best[getattr(mesh, "rank_on_node", 0) % len(best)], mesh)
    if int(match[2]) >= len(found):
        raise DeviceError(f"there is no device {name!r}; here are {', '.join(devices())}")
    return _shared(found[int(match[2])], mesh)
