"""How many threads of a kernel a multiprocessor can hold, from what the vendors' compilers report."""

from __future__ import annotations

import math
import os
import re
import shutil
import subprocess
from typing import NamedTuple

from mcfc.codegen.nvidia import Resources

#: The shared memory of a multiprocessor. The driver takes 1 KiB of it for each block.
SHARED_BYTES = {"sm_80": 164 * 2**10, "sm_90": 228 * 2**10}
_RESERVED = 2**10
#: Shared memory is given out in units of 128 bytes, and registers to a warp in units of 256, from one of four files.
_SHARED_UNIT, _REGISTER_UNIT, _FILES, _FILE_REGISTERS = 128, 256, 4, 2**14
_WARP, _MOST_WARPS, _MOST_BLOCKS = 32, 64, 32


def _rounded_up(count: int, unit: int) -> int:
    return math.ceil(count / unit) * unit


def resident_threads(used: Resources, threads: int, architecture: str) -> int:
    warps = math.ceil(threads / _WARP)
    by_registers = _FILES * (_FILE_REGISTERS // _rounded_up(_WARP * used.registers, _REGISTER_UNIT))
    by_memory = SHARED_BYTES[architecture] // _rounded_up(used.shared + _RESERVED, _SHARED_UNIT)
    return threads * min(min(by_registers, _MOST_WARPS) // warps, by_memory, _MOST_BLOCKS)


class Waves(NamedTuple):
    """Of the 8 waves that a SIMD unit can hold; a thread's vector registers; and its bytes of scratch memory."""

    resident: int
    registers: int
    scratch: int


def amd_compiler() -> list[str] | None:
    """Return the command for gfx90a, if there is a clang and ROCM_DEVICE_LIB_PATH names AMD's device libraries."""
    clang = shutil.which("clang-19") or shutil.which("clang")
    libraries = os.environ.get("ROCM_DEVICE_LIB_PATH")
    if not clang or not libraries:
        return None
    target = ["-target", "amdgcn-amd-amdhsa", "-mcpu=gfx90a", f"--rocm-device-lib-path={libraries}"]
    return [clang, "-x", "cl", "-cl-std=CL1.2", *target, "-O3", "-w", "-S", "-o", "-", "-"]


def waves(command: list[str], source: str) -> Waves:
    assembly = subprocess.run(command, input=source, capture_output=True, text=True, check=True).stdout
    names = "Occupancy", "TotalNumVgprs", "ScratchSize"
    return Waves(*(int(re.findall(rf"; {name}: (\d+)", assembly)[-1]) for name in names))
