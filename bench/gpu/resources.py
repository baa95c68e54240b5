"""Build the runtime's default kernels of all conformance forms for GPUs, and report what they spill.

It needs nvcc or CuPy. For gfx90a it needs clang, and AMD's device libraries in the folder ROCM_DEVICE_LIB_PATH.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from mcfc import load_ufl_file, runtime
from mcfc.codegen.compiler import compile_request
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.nvidia import resources
from mcfc.codegen.spec.request import USUAL_PROCESSORS, Coupling, Processor, Request
from mcfc.codegen.spec.schedules import as_schedule
from mcfc.forms.preprocessing import preprocess

TESTS = Path(__file__).parents[2] / "tests"
CARDS = {"sm_80": Processor(), "sm_90": Processor(shared_memory=228 * 2**10)}


def kernels_of(key: str, target: str, processor: Processor) -> list[Kernel]:
    case, mesh, name = key.split("/")
    form = load_ufl_file(TESTS / "conformance" / "cases" / f"{case}.ufl").forms[name]
    blocks = runtime.read_mesh(TESTS / "conformance" / "meshes" / f"{mesh}.msh").blocks
    integrals = [integral for block in blocks for integral in preprocess(form, block.ufl_domain())]
    schedule = as_schedule("teams")
    return [compile_request(Request(x, schedule, target, coupling=Coupling(()), device=processor)) for x in integrals]


def scratch_on_amd(source: str) -> int | None:
    """Return the bytes that a thread keeps in memory on gfx90a, or None without the tools."""
    clang = shutil.which("clang-19") or shutil.which("clang")
    libraries = os.environ.get("ROCM_DEVICE_LIB_PATH")
    if not clang or not libraries:
        return None
    target = ["--offload-arch=gfx90a", "--cuda-device-only", "-nogpuinc", f"--rocm-device-lib-path={libraries}"]
    header = TESTS / "support" / "hip_on_clang.h"
    command = [clang, "-x", "hip", "-include", str(header), *target, "-O3", "-w", "-S", "-o", "-", "-"]
    done = subprocess.run(command, input=source, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr[:2000])
    return int(re.findall(r"; ScratchSize: (\d+)", done.stdout)[-1])


def spills_of(key: str) -> list[str]:
    lines = []
    for card, processor in CARDS.items():
        for kernel in kernels_of(key, "cuda", processor):
            used = resources(kernel.source, card) or sys.exit("this needs nvcc or CuPy")
            if used.spills:
                lines.append(f"{key}, {kernel.schedule}: {used.spills} bytes at {used.registers} registers on {card}")
    for kernel in kernels_of(key, "hip", USUAL_PROCESSORS["hip"]):
        if scratch := scratch_on_amd(kernel.source):
            lines.append(f"{key}, {kernel.schedule}: {scratch} bytes on gfx90a")
    return lines


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""], help="take the forms whose names hold one of these")
    patterns = parser.parse_args().patterns
    expected = json.loads((TESTS / "conformance" / "expected.json").read_text())
    keys = [key for key in expected if any(pattern in key for pattern in patterns)]
    spilling = 0
    with ProcessPoolExecutor() as pool:
        for lines in filter(None, pool.map(spills_of, keys)):
            print("\n".join(lines), flush=True)
            spilling += 1
    print(f"{spilling} of {len(keys)} forms spill.")
    return int(spilling > 0)


if __name__ == "__main__":
    sys.exit(main())
