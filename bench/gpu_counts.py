"""Count how the default GPU kernels would use a GPU. It needs none, but g++, and nvcc or CuPy.

For gfx90a it needs clang, and AMD's device libraries in the folder ROCM_DEVICE_LIB_PATH.
"""

from __future__ import annotations

import argparse
import collections
import functools
import json
import statistics
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from cases import CASES, Case
from gpu import residency
from gpu.device import CountingDevice, Traced
from gpu.tracing import Counts
from harness import CORES, HERE, load_mesh, mesh_file
from ours import form_of

from mcfc import load_ufl_file, runtime
from mcfc.codegen import Kernel, compile_form
from mcfc.codegen.compiler import compile_request
from mcfc.codegen.nvidia import resources
from mcfc.codegen.spec.arguments import Role
from mcfc.codegen.spec.request import Processor
from mcfc.runtime.spaces.space import space_of

_CONFORMANCE = HERE.parent / "tests" / "conformance"
#: Enough cells for the traced blocks to be full, and to lie inside the mesh.
_CELLS = {"tetrahedron": 3000, "hexahedron": 1500}
#: What is read or written once, in order: stored data, maps, and the entries of a matrix.
_STREAMED_ROLES = (Role.STASH, Role.STASH_OUT, Role.NODES, Role.SIGNS, Role.QUANTITY, Role.OFFSETS)
_STREAMED = {"collect_in_blocks": ("targets", "sources"), "product_in_blocks": ("columns", "values")}
_GFX90A = Processor(warp=64, block_memory=2**15, shared_memory=2**16)
#: The targets: resident threads on sm_80 for each kernel and in the median, and sectors over those needed.
_FEWEST_THREADS, _MEDIAN_THREADS, _MOST_SECTORS = 256, 512, 1.25


class Row(NamedTuple):
    """The worst figures among the kernels of one job."""

    name: str
    schedules: str
    registers: int
    shared: int
    spills: int
    threads: list[int]
    waves: residency.Waves | None = None
    sectors: float | None = None
    tensor_sectors: float | None = None
    conflicts: float | None = None
    active: float | None = None


def _compiled(name: str, kernels: list[Kernel]) -> Row:
    used = {}
    threads = []
    for architecture in residency.SHARED_BYTES:
        used[architecture] = [resources(k.source, architecture) or sys.exit("this needs nvcc or CuPy") for k in kernels]
        pairs = zip(used[architecture], kernels, strict=True)
        threads.append(min(residency.resident_threads(own, np.prod(k.block), architecture) for own, k in pairs))
    most = np.max(used["sm_80"], axis=0)
    spills = max(own.spills for found in used.values() for own in found)
    shapes = ", ".join(dict.fromkeys(f"{k.block[0]} × {k.block[1]}" for k in kernels))
    return Row(name, shapes, most[0], most[3], spills, threads)


def _waves(kernels: list[Kernel]) -> residency.Waves | None:
    command = residency.amd_compiler()
    if command is None:
        return None
    requests = [k.request.replace(target="opencl", device=_GFX90A, cells=0) for k in kernels]
    found = np.array([residency.waves(command, compile_request(request).source) for request in requests])
    return residency.Waves(found[:, 0].min(), *found[:, 1:].max(axis=0))


def _with_traffic(row: Row, kernels: list[Kernel], traced: list[Traced]) -> Row:
    streamed = dict(_STREAMED)
    for kernel in kernels:
        streamed[kernel.name] = tuple(given.name for given in kernel.inputs if given.role in _STREAMED_ROLES)
    if "product_in_blocks" in [launch.name for launch in traced]:  # then the second pass wrote a matrix
        streamed["collect_in_blocks"] += ("y",)
    arrays: dict[tuple[str, str], Counts] = collections.defaultdict(Counts)
    for name, counts in traced:
        for array, own in counts.items():
            arrays[name, array] = arrays[name, array].plus(own)
    totals = [functools.reduce(Counts.plus, counts.values()) for name, counts in traced if name not in _STREAMED]
    return row._replace(
        sectors=max(own.sectors for (name, array), own in arrays.items() if array in streamed.get(name, ())),
        tensor_sectors=max(arrays[kernel.name, "output"].sectors for kernel in kernels),
        conflicts=max(total.conflicts for total in totals),
        active=min(total.active for total in totals),
    )


def _benchmark_row(case: Case, job: str) -> Row:
    """The job is a matrix with its product, a residual, or an action with a storage."""
    form, state, others = form_of(case, job)
    mesh = load_mesh(mesh_file("unstructured", case.cell, _CELLS[case.cell]))
    values = {w: np.zeros(space_of(mesh, w.ufl_element()).size) for w in (state, *others) if w in form.coefficients()}
    device = CountingDevice()
    assembler = runtime.Assembler(form, mesh, device=device)
    device.traced = []
    if job in ("matrix", "residual"):
        result = assembler.assemble(values)
        kernels = assembler.kernels
    else:
        result = assembler.operator(values, job)
        kernels = result.kernels
        device.traced.clear()
    if job != "residual":
        result @ np.zeros(result.shape[1])
    row = _compiled(f"{case.name}, {job}", kernels)._replace(waves=_waves(kernels))
    return _with_traffic(row, kernels, device.traced)


def _benchmark_jobs() -> Iterator[tuple[Case, str]]:
    for case in CASES:
        if case.sizes[0]:
            yield case, "matrix"
        for job in ["residual"] if case.nonlinear else ["recomputed", "quadrature"]:
            yield case, job


def _conformance_row(key: str) -> Row | None:
    case, mesh, name = key.split("/")
    form = load_ufl_file(_CONFORMANCE / "cases" / f"{case}.ufl").forms[name]
    degree = runtime.read_mesh(_CONFORMANCE / "meshes" / f"{mesh}.msh").degree
    kernels = compile_form(form, "cuda", geometry_degree=degree)
    return _compiled(key, kernels) if kernels else None


def _line(row: Row) -> str:
    threads = " / ".join(map(str, row.threads))
    columns = [row.name, row.schedules, row.registers, row.shared, row.spills, threads]
    columns += [row.waves.resident, row.waves.scratch] if row.waves else ["", ""]
    if row.sectors is not None:
        columns += [f"{row.sectors:.2f}", f"{row.tensor_sectors:.2f}", f"{row.conflicts:.2f}", f"{row.active:.0%}"]
    return "| " + " | ".join(map(str, columns)) + " |"


def _misses(row: Row) -> bool:
    has_scratch = row.waves is not None and row.waves.scratch > 0
    return row.spills > 0 or has_scratch or row.threads[0] < _FEWEST_THREADS or (row.sectors or 1) > _MOST_SECTORS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="count only the rows whose names hold one of these")
    parser.add_argument("--conformance", action="store_true", help="the conformance forms, through ptxas alone")
    options = parser.parse_args()

    def is_wanted(name: str) -> bool:
        return any(pattern in name for pattern in options.patterns or [""])

    names = "Kernels, Cells × team, Registers, Shared bytes, Spilled bytes, Threads sm_80 / sm_90, Waves, Scratch"
    print(f"| {names}, Streamed, Tensors, Banks, Active lanes |".replace(", ", " | ") + "\n" + "| --- " * 12 + "|")
    rows = []
    with ProcessPoolExecutor(CORES) as pool:
        if options.conformance:
            keys = filter(is_wanted, json.loads((_CONFORMANCE / "expected.json").read_text()))
            results = pool.map(_conformance_row, keys)
        else:
            for cell, count in _CELLS.items():
                mesh_file("unstructured", cell, count)
            jobs = [(case, job) for case, job in _benchmark_jobs() if is_wanted(f"{case.name}, {job}")]
            results = pool.map(_benchmark_row, *zip(*jobs, strict=True))
        for row in filter(None, results):
            rows.append(row)
            print(_line(row), flush=True)
    threads = [row.threads[0] for row in rows]
    missed = [row.name for row in rows if _misses(row)]
    print(f"\nResident threads on sm_80: at least {min(threads)}, and {statistics.median(threads):.0f} in the median.")
    print(f"Rows that miss a target: {'; '.join(missed) or 'none'}.")
    return int(bool(missed) or statistics.median(threads) < _MEDIAN_THREADS)


if __name__ == "__main__":
    sys.exit(main())
