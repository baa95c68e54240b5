"""What NVIDIA's compiler makes of a kernel. It needs no GPU."""

from __future__ import annotations

import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from mcfc.errors import DeviceError


class Resources(NamedTuple):
    """A thread's registers, and bytes: spilled, local to a thread, and shared by a block."""

    registers: int
    spills: int
    local: int
    shared: int


def _with_nvcc(source: str, architecture: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cu").write_text(source)
        command = ["nvcc", "-cubin", f"-arch={architecture}", "--ptxas-options=-v", "kernel.cu"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise DeviceError(f"nvcc cannot build the kernel: {done.stderr[:2000]}")
    return done.stdout + done.stderr


def _with_nvrtc(source: str, architecture: str) -> str | None:
    try:
        from cupy_backends.cuda.libs import nvrtc

        program = nvrtc.createProgram(source, "kernel.cu", [], [])
    except (ImportError, OSError, RuntimeError):
        return None
    try:
        nvrtc.compileProgram(program, [f"-arch={architecture}", "--ptxas-options=-v"])
        return nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        raise DeviceError(f"NVRTC cannot build the kernel: {nvrtc.getProgramLog(program)[:2000]}") from None
    finally:
        nvrtc.destroyProgram(program)


def resources(source: str, architecture: str = "sm_90") -> Resources | None:
    """Compile CUDA source to a cubin, and return what ptxas reports; or None if there is no compiler."""
    report = _with_nvrtc(source, architecture) or (shutil.which("nvcc") and _with_nvcc(source, architecture))
    if not report:
        return None
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame", r"(\d+) bytes smem"
    return Resources(*(max(map(int, re.findall(pattern, report)), default=0) for pattern in patterns))
