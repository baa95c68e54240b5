"""Time and memory from nothing to a first result. Each of our figures comes from a new process."""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np
from cases import CASES
from harness import HERE, WORK, environment, in_new_process, mesh_file, peak_memory, peer
from ours import form_of

import mcfc
from mcfc import runtime
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.devices.roofline import best_time

POISSON, NEO_HOOKEAN = (next(case for case in CASES if case.name == name) for name in ("Poisson P2", "neo-Hookean P2"))
_CACHES = ("XDG_CACHE_HOME", "MCFC_CACHE_DIR", "POCL_CACHE_DIR", "CUPY_CACHE_DIR", "CUDA_CACHE_PATH")
CONFORMANCE = HERE.parent / "tests" / "conformance"


def first_matrix(path: str) -> tuple[float, float, float, float]:
    """Return the seconds, the peak memory, that of the interpreter with its device, and the bytes of the matrix."""
    runtime.assemble(mcfc.interval.x[0] * mcfc.dx, runtime.unit_interval(1))
    idle, start = peak_memory(), time.perf_counter()
    with np.load(path) as arrays:
        mesh = runtime.Mesh(arrays["points"], arrays["cells"], "tetrahedron")
    matrix = runtime.assemble(form_of(POISSON, "matrix")[0], mesh)
    matrix.device.synchronize()
    return (
        time.perf_counter() - start,
        peak_memory(),
        idle,
        matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes,
    )


def first_jacobian() -> float:
    mesh, start = runtime.unit_cube(2), time.perf_counter()
    form, w, _ = form_of(NEO_HOOKEAN, "matrix")
    runtime.to_host(runtime.assemble(form, mesh, {w: 0}))
    return time.perf_counter() - start


def first_conformance_result(key: str) -> float:
    case, mesh_name, name = key.split("/")
    file, mesh = (
        mcfc.load_ufl_file(CONFORMANCE / "cases" / f"{case}.ufl"),
        runtime.read_mesh(CONFORMANCE / "meshes" / f"{mesh_name}.msh"),
    )
    start = time.perf_counter()
    runtime.to_host(runtime.assemble(file.forms[name], mesh, file.namespace.get("values")))
    return time.perf_counter() - start


def with_empty_caches(repeats: int, function: Any, *arguments: Any) -> list[Any]:
    """The first run finds no cache, be it ours, loopy's or the driver's."""
    with tempfile.TemporaryDirectory() as folder:
        return [
            in_new_process(function, *arguments, **{name: f"{folder}/{name}" for name in _CACHES})
            for _ in range(repeats)
        ]


def large_mesh() -> None:
    for kind in ("structured", "unstructured"):
        small, large = (mesh_file(kind, "tetrahedron", count) for count in (100_000, 1_000_000))
        rounds = [
            (
                in_new_process(first_matrix, small),
                in_new_process(first_matrix, large),
                peer("dolfinx")("FirstMatrix", POISSON, large)[0],
            )
            for _ in range(3)
        ]
        tenth, (seconds, peak, idle, matrix), theirs = map(min, zip(*rounds, strict=True))
        cells = [len(np.load(path)["cells"]) for path in (small, large)]
        print(
            f"{kind}, {cells[1]} cells: first P2 matrix in {seconds:.2f} s, {seconds / theirs:.2f}× DOLFINx's "
            f"{theirs:.2f} s; "
            f"peak memory {peak / 1e6:.0f} MB, {peak / matrix:.2f}× the matrix; {cells[1] / cells[0]:.1f}× the "
            f"cells cost "
            f"{seconds / tenth[0]:.1f}× the time and {(peak - idle) / (tenth[1] - tenth[2]):.1f}× the memory "
            f"above the interpreter's"
        )


def compilation() -> None:
    path = mesh_file("structured", "tetrahedron", 100)
    rounds = [
        (*with_empty_caches(2, first_jacobian), *peer("dolfinx")("Compilation", NEO_HOOKEAN, path)[0]) for _ in range(3)
    ]
    cold, warm, default, optimised = map(min, zip(*rounds, strict=True))
    print(
        f"neo-Hookean P2 Jacobian: {cold:.2f} s cold and {warm:.2f} s warm; cold is {cold / default:.2f}× FFCx "
        f"with its "
        f"default flags ({default:.2f} s) and {cold / optimised:.2f}× with -O3 ({optimised:.2f} s)"
    )


def _seconds_of(python: Path | str, code: str, *arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | {name: f"{folder}/{name}" for name in _CACHES}
        # Both sides keep their bytecode, which pip compiles when it installs a package, but not for an editable one.
        variables |= {"PYTHONPYCACHEPREFIX": str(WORK / "bytecode"), "PYTHONDONTWRITEBYTECODE": ""}
        start = time.perf_counter()
        subprocess.run([python, HERE / code, *arguments], env=variables, check=True, capture_output=True)
        return time.perf_counter() - start


def cold_start() -> None:
    """Time whole processes, from the interpreter's start to the first matrix."""
    for name in ("Poisson P1", "Poisson P2", "interior penalty P2"):
        sides = (sys.executable, "mcfc"), (environment("3.12") / "python", "dolfinx")
        rounds = [[_seconds_of(python, "first_matrix.py", code, name) for python, code in sides] for _ in range(5)]
        ours, theirs = np.min(rounds, axis=0)
        print(f"{name}, a new process with empty caches: {ours:.2f} s, {ours / theirs:.2f}× DOLFINx's {theirs:.2f} s")


def tiny_mesh() -> None:
    (form, w, _), mesh = form_of(NEO_HOOKEAN, "matrix"), runtime.unit_cube(1)
    assembler, values = runtime.Assembler(form, mesh), {w: runtime.Function(w.ufl_element(), mesh)}
    matrix = assembler.assemble(values)
    seconds = min(best_time(lambda: assembler.assemble(values, matrix), assembler.device) for _ in range(200))
    print(f"that Jacobian again, on 6 cells: {1e3 * seconds:.3f} ms")


def launch() -> None:
    """Time a kernel that has next to nothing to do, with the wait for it."""
    devices = [get_device(name) for name in ("cpu", "opencl")]
    arrays = [device.zeros(8, "float64") for device in devices]
    calls = [lambda d=d, x=x: (d.combine(x, 1, x, 0), d.synchronize()) for d, x in zip(devices, arrays, strict=True)]
    native, pocl = np.min([[timeit.timeit(call, number=200) / 200 for call in calls] for _ in range(10)], axis=0)
    print(f"a launch and its wait: {1e6 * native:.1f} µs on cpu, {native / pocl:.2f}× OpenCL's {1e6 * pocl:.0f} µs")


def differentiate_and_sign(deep: bool) -> float:
    w, start = mcfc.Coefficient(mcfc.FiniteElement("P", "triangle", 1)), time.perf_counter()
    e: Any = w
    for n in range(10_000):
        e = mcfc.sin(e) * e if deep else e + mcfc.sin((n + 1) * w)
    mcfc.algorithms.expand_derivatives(mcfc.derivative(e * mcfc.dx, w)).signature()
    return time.perf_counter() - start


def deep_expressions() -> None:
    chain, total = (min(in_new_process(differentiate_and_sign, deep) for _ in range(3)) for deep in (True, False))
    print(f"built, differentiated and signed: a chain 10,000 deep in {chain:.2f} s, 10,000 terms in {total:.2f} s")


def conformance() -> None:
    keys = json.loads(Path(CONFORMANCE, "expected.json").read_text())
    times = {key: with_empty_caches(1, first_conformance_result, key)[0] for key in keys}
    slowest = max(times, key=times.__getitem__)
    print(
        f"conformance forms with cold caches: median {statistics.median(times.values()):.2f} s, at most "
        f"{times[slowest]:.2f} s ({slowest})"
    )


def main() -> None:
    parts = {
        part.__name__: part
        for part in (large_mesh, cold_start, compilation, tiny_mesh, launch, deep_expressions, conformance)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--device", default="")
    options = parser.parse_args()
    os.environ["MCFC_DEVICE"] = options.device
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
