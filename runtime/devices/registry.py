"""The kinds of device: finding them, and choosing one."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcfc.codegen.locks import ForkSafeLock
from mcfc.errors import DeviceError, warn
from mcfc.runtime.devices import cpu, cuda, hip, opencl
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Device, DeviceChoice
from mcfc.runtime.devices.host import HOST


class Kind(NamedTuple):
    """What the rest of the runtime knows of a kind of device before it has one."""

    #: Lists the devices, or raises a DeviceError that says why there are none.
    find: Callable[[], Sequence[Device]]
    #: Tells whether any library's array lies in this kind's memory, and copies such an array to the host.
    owns: Callable[[Any], bool] = lambda array: False
    read: Callable[[Any], np.ndarray] = np.array
    #: Tells cheaply whether looking for a GPU of this kind is worth loading its drivers.
    may_have_gpu: Callable[[], bool] = lambda: True


#: Among GPUs, and among the others, the first is the default.
KINDS = {
    "cuda": Kind(cuda.find_devices, cuda.owns, cuda.read_array),
    "hip": Kind(hip.find_devices, hip.owns, hip.read_array),
    "cpu": Kind(cpu.find_devices, may_have_gpu=lambda: False),
    "opencl": Kind(opencl.find_devices, opencl.owns, opencl.read_array, opencl.may_have_gpu),
    "numpy": Kind(lambda: [HOST], may_have_gpu=lambda: False),
}
_probing = ForkSafeLock()


def home_of(array: object) -> str | None:
    """Return the kind of device that an array lies on, or None for the host."""
    if isinstance(array, np.ndarray | float | int):
        return None
    return next((name for name, kind in KINDS.items() if kind.owns(array)), None)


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
def _found(kind: str) -> Found:
    try:
        return Found(KINDS[kind].find())
    except DeviceError as error:
        return Found([], str(error))


def probe(kind: str) -> Found:
    with _probing:
        return _found(kind)


def devices() -> list[str]:
    """List the names of the usable devices, the best first."""
    found = [device for kind in KINDS for device in probe(kind).usable]
    return [device.name for device in sorted(found, key=lambda device: not device.is_gpu)]


class Placement(Protocol):
    """Which of a machine's MPI ranks this is."""

    @property
    def rank_on_node(self) -> int: ...

    @property
    def ranks_on_node(self) -> int: ...


def _shared(device: Device, placement: Placement | None) -> Device:
    """Leave the other ranks of a machine their share of its cores."""
    ranks = placement.ranks_on_node if placement else 1
    device.threads = max(1, min(device.threads, (os.cpu_count() or 1) // ranks))
    return device


def _best_kind(dtype: str) -> str:
    for name, kind in KINDS.items():
        if kind.may_have_gpu() and any(device.is_gpu for device in probe(name).able(dtype)):
            return name
    best = next(device for name in KINDS for device in probe(name).able(dtype))
    if best.kind != "cpu":
        reasons = [probe(name).reason for name in ("cpu", best.kind if best.is_compiled else "opencl")]
        reasons.append(f"no other device has {dtype}" * (not best.is_compiled and bool(probe("opencl").usable)))
        warn(f"using {best}, which is slower: " + "; and ".join(filter(None, reasons)))
    return best.kind


def device_speaking(languages: Collection[str], device: Device) -> Device:
    """Return a device for kernels in one of some languages: the given one, or else one that mixes with it."""
    if not isinstance(device, CompiledDevice) or device.language in languages:
        return device
    others = (other for name in KINDS for other in probe(name).usable if isinstance(other, CompiledDevice))
    return next((other for other in others if other.language in languages and other.mixes_with(device)), device)


def get_device(device: DeviceChoice = None, placement: Placement | None = None, dtype: str = "float64") -> Device:
    """Return a device by name; for None that of MCFC_DEVICE, else the best one that can compute in `dtype`.

    The ranks of a distributed mesh that share a machine take the devices of a kind in turn.
    """
    if not isinstance(device, str | None) and hasattr(device, "kind"):
        return device
    name = device
    if device is None:
        name = os.environ.get("MCFC_DEVICE", "").strip() or _best_kind(dtype)
    match = re.fullmatch(rf"({'|'.join(KINDS)})(?::(\d+))?", name) if isinstance(name, str) else None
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
