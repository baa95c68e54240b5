"""What ptxas reports for each kernel of the assembly benchmark, under its default GPU schedule. It needs no GPU."""

from __future__ import annotations

import sys
from concurrent.futures import ThreadPoolExecutor

from cases import CASES, Case
from harness import CORES
from ours import form_of

from mcfc.codegen import Kernel, Schedule
from mcfc.codegen.compiler import compile_request
from mcfc.codegen.kernel import Request
from mcfc.codegen.nvidia import Resources, resources
from mcfc.forms.preprocessing import preprocess

ARCHITECTURES = ("sm_80", "sm_90")


def kernels_of(case: Case, job: str) -> list[Kernel]:
    """Return the kernels of a matrix or a residual, or those of an action with either default storage."""
    jobs = ["tensor"] if job == "matrix" or case.nonlinear else ["action", "apply_factors"]
    return [
        compile_request(Request(integral, Schedule("teams"), "cuda", job=own))
        for own in jobs
        for integral in preprocess(form_of(case, job)[0])
    ]


def used_by(kernel: Kernel) -> list[Resources]:
    return [resources(kernel.source, name) or sys.exit("this needs nvcc on PATH, or CuPy") for name in ARCHITECTURES]


def main() -> int:
    print("| Case | Job | Schedule | Registers | Local bytes | Shared bytes | Spilled bytes |\n" + "| --- " * 7 + "|")
    spills = 0
    rows = [(case, job) for case in CASES for job, size in zip(("matrix", "action"), case.sizes, strict=True) if size]
    for case, job in rows:
        kernels = kernels_of(case, job)
        with ThreadPoolExecutor(CORES) as pool:
            most = [
                Resources(*map(max, zip(*own, strict=True))) for own in zip(*pool.map(used_by, kernels), strict=True)
            ]
        columns = [
            " / ".join(dict.fromkeys(str(getattr(used, name)) for used in most))
            for name in ("registers", "local", "shared", "spills")
        ]
        schedules = ", ".join(dict.fromkeys(f"{kernel.schedule.mapping}{kernel.schedule.width}" for kernel in kernels))
        print(f"| {case.name} | {job} | {schedules} | {' | '.join(columns)} |", flush=True)
        spills += sum(used.spills for used in most)
    return int(spills > 0)


if __name__ == "__main__":
    sys.exit(main())
