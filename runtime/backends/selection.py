"""Finding devices, and choosing one."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mcfc.errors import DeviceError, warn
from mcfc.runtime.backends import cuda, opencl
from mcfc.runtime.backends.device import Device, DeviceChoice
from mcfc.runtime.backends.host import HOST

KINDS = ("cuda", "opencl", "numpy")


class Found(NamedTuple):
    """The devices of one kind, with those that cannot work; or why there are none."""

    listed: Sequence[Device]
    absence: str = ""

    @property
    def usable(self) -> list[Device]:
        return [device for device in self.listed if not device.lack]

    def able(self, dtype: str) -> list[Device]:
        """List the usable devices that have a precision."""
        return [device for device in self.listed if device.supports(dtype) and not device.lack]

    @property
    def reason(self) -> str:
        """Why none is usable."""
        return self.absence or next((device.lack for device in self.listed if not self.usable), "")


@functools.cache
def probe(kind: str) -> Found:
    if kind == "numpy":
        return Found([HOST])
    try:
        return Found(cuda.find_devices() if kind == "cuda" else opencl.find_devices())
    except DeviceError as error:
        return Found([], str(error))


def devices() -> list[str]:
    """List the names of the usable devices, the best first."""
    found = [device for kind in KINDS for device in probe(kind).usable]
    return [device.name for device in sorted(found, key=lambda device: not device.is_gpu)]


class Placement(Protocol):
    """Which of a machine's MPI ranks this is."""

    rank_on_node: int
    ranks_on_node: int


def _shared(device: Device, placement: Placement | None) -> Device:
    """Leave the other ranks of a machine their share of its cores."""
    ranks = placement.ranks_on_node if placement else 1
    device.threads = max(1, min(device.threads, (os.cpu_count() or 1) // ranks))
    return device


def _best_kind(dtype: str) -> str:
    able = [device for kind in KINDS for device in probe(kind).able(dtype)]
    best = min(able, key=lambda device: not device.is_gpu)
    if best is HOST:
        warn(f"using NumPy, which is slow: {probe('opencl').reason or f'no other device has {dtype}'}")
    return best.kind


def get_device(device: DeviceChoice = None, placement: Placement | None = None, dtype: str = "float64") -> Device:
    """Return a device by name; for None that of MCFC_DEVICE, else the best one that can compute in `dtype`.

    The ranks of a distributed mesh that share a machine take the devices of a kind in turn.
    """
    if isinstance(device, Device):
        return device
    name = device
    if device is None:
        name = os.environ.get("MCFC_DEVICE", "").strip() or _best_kind(dtype)
    match = re.fullmatch(r"(cuda|opencl|numpy)(?::(\d+))?", name) if isinstance(name, str) else None
    if not match:
        origin = " in MCFC_DEVICE" if device is None else ""
        raise DeviceError(f"unknown device {name!r}{origin}; here are {', '.join(devices())}")
    kind, number = match.groups()
    found = probe(kind)
    able = found.able(dtype) or found.usable
    if not able:
        raise DeviceError(f"the device {name!r} is not available: {found.reason}")
    if number is None:
        best = [device for device in able if device.is_gpu] or able
        return _shared(best[placement.rank_on_node % len(best) if placement else 0], placement)
    if int(number) >= len(found.listed):
        raise DeviceError(f"there is no device {name!r}; here are {', '.join(devices())}")
    chosen = found.listed[int(number)]
    if chosen.lack:
        raise DeviceError(f"the device {name!r} is not available: {chosen.lack}")
    return _shared(chosen, placement)
