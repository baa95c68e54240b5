"""Test a device against the NumPy reference, and print a report for a bug tracker."""

from __future__ import annotations

import argparse
import functools
import math
import platform
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcfc.cells import Cell, triangle
from mcfc.errors import InputError
from mcfc.forms.form import Form
from mcfc.output import write_file
from mcfc.runtime.arrays import relative_error, to_host
from mcfc.runtime.assembly.assembler import Assembler
from mcfc.runtime.cli import samples
from mcfc.runtime.cli.timings import Benchmark
from mcfc.runtime.devices.device import Device
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.problems.solver import solve
from mcfc.runtime.studies.machine import versions
from mcfc.runtime.studies.measurements import TOLERANCES

_PACKAGES = "loopy fenics-basix numpy scipy pyopencl pocl-binary-distribution cupy-cuda12x cupy-cuda13x".split()
#: With --benchmark, the timings get what the tests leave of this, but at least half.
_SECONDS = 120


class _Setting(NamedTuple):
    device: Device
    dtype: str = "float64"
    schedule: str | None = None


class _Test(NamedTuple):
    name: str
    compute: Callable[[_Setting], object]
    setting: _Setting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device")
    parser.add_argument("--schedule", help="in place of the device's own, such as teams on a CPU")
    parser.add_argument("--benchmark", action="store_true", help="also time each schedule, and a solve")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="by default mcfc-report.md for --benchmark")
    parser.add_argument("patterns", nargs="*", help="run only the tests whose names hold one of these")


@functools.cache
def _mesh(cell: Cell) -> Mesh:
    """Return a mesh with enough cells for several batches."""
    if cell.tdim == 2:
        return samples.bent_box(cell, 13)
    return samples.bent_box(cell, 4 if cell.is_simplex() else 3)


def _assembled(form: Form, storage: str, setting: _Setting) -> object:
    """Return the form's tensor, or with a storage an operator's product or diagonal."""
    mesh = _mesh(form.cell())
    values = samples.values_for(form, mesh)
    assembler = Assembler(form, mesh, **setting._asdict())
    if not storage:
        return assembler.assemble(values)
    if storage == "diagonal":
        return assembler.operator(values, "recomputed").diagonal()
    operator = assembler.operator(values, storage)
    return operator @ np.sin(np.arange(operator.shape[1]))


def _solved(method: str, matrix_free: bool, setting: _Setting) -> object:
    equation, bcs = samples.poisson_problem(triangle)
    rtol = 1e-13 if setting.dtype == "float64" else None
    return solve(
        equation, _mesh(triangle), bcs=bcs, method=method, matrix_free=matrix_free, rtol=rtol, **setting._asdict()
    )


def _tests(setting: _Setting) -> Iterator[_Test]:
    schedules = ["threads", "teams8+atomics"]
    if not setting.device.is_gpu:
        schedules.append("lanes+atomics")
    for name, form in samples.forms():
        tensor = functools.partial(_assembled, form, "")
        yield _Test(name, tensor, setting)
        if name in ("Poisson on tetrahedron", "Poisson on hexahedron"):
            for storage in ("recomputed", "quadrature", "matrices", "diagonal"):
                yield _Test(f"{name}, operator: {storage}", functools.partial(_assembled, form, storage), setting)
        if name in ("Poisson on triangle", "Maxwell"):
            yield _Test(f"{name}, float32", tensor, setting._replace(dtype="float32"))
            for schedule in schedules:
                yield _Test(f"{name}, {schedule}", tensor, setting._replace(schedule=schedule))
    yield _Test("conjugate gradients", functools.partial(_solved, "cg", True), setting)
    yield _Test("GMRES with a matrix", functools.partial(_solved, "gmres", False), setting)


def _heading(setting: _Setting) -> Iterator[str]:
    yield f"- {platform.platform()}"
    yield f"- {', '.join(f'{name} {version}' for name, version in versions().items())}"
    yield f"- device: {setting.device!r}"
    if setting.schedule:
        yield f"- schedule: {setting.schedule}"
    if setting.dtype != "float64":
        yield f"- The device has no float64, so all tests are in {setting.dtype}."
    if setting.device is HOST:
        yield "\nThis device is the reference itself, so the report shows only that it runs."
    yield "\n| Test | Error | Seconds | Result |\n| --- | --- | --- | --- |"


def _outcome(test: _Test) -> tuple[float, str]:
    """Return a test's error, and the verdict."""
    setting = _Setting(HOST) if test.setting.device is HOST else test.setting
    try:
        error = relative_error(to_host(test.compute(setting)), to_host(test.compute(_Setting(HOST))))
    except Exception as failure:  # whatever a driver raises belongs in the report
        return math.inf, f"FAILED: {type(failure).__name__}: {' '.join(str(failure).split())[:300]}"
    return error, "ok" if error <= TOLERANCES[setting.dtype] else "FAILED"


def run(options: argparse.Namespace) -> int:
    began = time.perf_counter()
    # The best device of all is the one to report on, whether or not it has float64.
    device = get_device(options.device, dtype="float32")
    if options.benchmark and device is HOST:
        raise InputError("--benchmark times schedules, and the NumPy reference has none; choose another --device")
    setting = _Setting(device, "float64" if device.supports("float64") else "float32", options.schedule)
    report: list[str] = []

    def say(line: str) -> None:
        print(line, flush=True)
        report.append(line)

    for line in _heading(setting):
        say(line)
    verdicts = []
    for test in _tests(setting):
        if any(pattern in test.name for pattern in options.patterns or [""]):
            start = time.perf_counter()
            error, verdict = _outcome(test)
            verdicts.append(verdict)
            say(f"| {test.name} | {error:.0e} | {time.perf_counter() - start:.1f} | {verdict} |")
    passed = verdicts.count("ok")
    failed = len(verdicts) - passed
    say(f"\n{passed} passed, {failed} failed")
    output = options.output
    if options.benchmark:
        output = output or Path("mcfc-report.md")
        benchmark = Benchmark(device, setting.dtype, max(_SECONDS / 2, _SECONDS - (time.perf_counter() - began)))
        for line in benchmark.lines():
            say(line)
        failed += benchmark.failures
    if output:
        write_file(output, "\n".join(report) + "\n")
        print(f"\nwrote {output}")
    return int(failed > 0 or not verdicts)
