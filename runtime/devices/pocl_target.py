"""Making the PoCL that the wheel brings compile for processors that are newer than its LLVM 14.

PoCL picks its library of built-in functions by the processor's features, but compiles for the name that LLVM gives the
processor. One that LLVM does not know, such as Zen 5, is "generic", and no kernel builds. Zen 4 passes for Zen 3, which
has no AVX-512, so kernels hand wide vectors to the library in the wrong way, and crash.

This PoCL has no setting for the name, and its wheel has no later release. So the name is replaced in the driver's
record of the device, by that of the processor that the library was compiled for.
"""

from __future__ import annotations

import ctypes
import itertools
import os
import struct
from collections.abc import Collection
from pathlib import Path

from mcfc.errors import DeviceError

#: The processor of PoCL's library for each feature, the widest vectors first.
_LIBRARY_TARGETS = {"avx512f": "skylake-avx512", "avx2": "haswell", "avx": "sandybridge"}
_OLDEST_TARGET = "x86-64"
_UNKNOWN = "generic"
_ZEN_3 = "znver3"

#: The record has a pointer to the target triple, and right after it one to the name. They are words 79 and 80 in the
#: wheel, but are searched for, so that nothing is written to a record with another layout.
_TRIPLE_START = b"x86_64-"
_SEARCHED_WORDS = 128
_LONGEST_NAME = 32
_POINTER = struct.Struct("P")


def _features() -> list[str]:
    with Path("/proc/cpuinfo").open() as lines:
        return next((line.split() for line in lines if line.startswith("flags")), [])


def _better_target(name: str) -> str | None:
    """Return the processor to compile for in place of the one that LLVM names, or None if that one will do."""
    if name not in (_UNKNOWN, _ZEN_3):
        return None
    features = _features()
    if name == _ZEN_3 and "avx512f" not in features:
        return None
    return next((target for feature, target in _LIBRARY_TARGETS.items() if feature in features), _OLDEST_TARGET)


def _text_at(memory: int, address: int) -> bytes:
    """Read a short C string. A word that is no pointer gives an empty one, where ctypes would crash."""
    try:
        return os.pread(memory, _LONGEST_NAME, address).partition(b"\0")[0]
    except (OSError, OverflowError):
        return b""


def name_pointer(record: int, names: Collection[str]) -> ctypes.c_void_p:
    """Find the place in a device's record that points to its processor's name, which is one of `names`."""
    with Path("/proc/self/mem").open("rb", buffering=0) as memory:
        words = os.pread(memory.fileno(), _SEARCHED_WORDS * _POINTER.size, record)
        texts = [_text_at(memory.fileno(), address) for (address,) in _POINTER.iter_unpack(words)]
    for index, (before, text) in enumerate(itertools.pairwise(texts), start=1):
        if before.startswith(_TRIPLE_START) and text.decode("latin-1") in names:
            return ctypes.c_void_p.from_address(record + index * _POINTER.size)
    raise LookupError("the driver's record has no such name")


def _lasting_copy(text: str) -> int:
    """Copy a string to C's heap, since the driver outlives Python's objects."""
    duplicate = ctypes.CDLL(None).strdup
    duplicate.restype = ctypes.c_void_p
    return duplicate(text.encode())


def retarget(record: int, platform_version: str, device_version: str) -> str | None:
    """Give a device a target that works, if it needs one, and return it. `record` is the device's OpenCL handle."""
    name = device_version.rpartition("-linux-gnu-")[2]
    # A PoCL that was built for one machine, and not for distribution, has only the library for LLVM's name.
    if "DISTRO" not in platform_version or "x86_64" not in device_version:
        return None
    try:
        target = _better_target(name)
        if target:
            # The device's version keeps LLVM's name, so a second call finds the target in the record already.
            name_pointer(record, (name, target)).value = _lasting_copy(target)
    except (OSError, LookupError) as error:
        raise DeviceError(
            f"PoCL 3.0 does not know this processor, and cannot be told ({error}); "
            "install a later PoCL, such as conda-forge's pocl"
        ) from None
    return target
