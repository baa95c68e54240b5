"""Test a device against the NumPy reference, and print a report for a bug tracker."""

from __future__ import annotations

import argparse
import contextlib
import importlib.metadata
import math
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import mcfc as m
from mcfc import runtime
from mcfc.runtime.arrays import relative_error, to_host
from mcfc.runtime.backends.device import Device
from mcfc.runtime.backends.selection import get_device

TOLERANCES = {"float64": 1e-10, "float32": 2e-4}
_PACKAGES = (
    "loopy",
    "fenics-basix",
    "numpy",
    "scipy",
    "pyopencl",
    "pocl-binary-distribution",
    "cupy-cuda12x",
    "cupy-cuda13x",
)
#: From a device to a result there.
Test = Callable[[Any], Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device")
    parser.add_argument("patterns", nargs="*", help="run only the tests whose names hold one of these")


def _mesh(cell: m.Cell) -> runtime.Mesh:
    """Return a bent box with shuffled points, and with enough cells for several batches."""
    box = runtime.unit_square(13, cell) if cell.tdim == 2 else runtime.unit_cube(4 if cell.is_simplex() else 3, cell)
    order = np.random.default_rng(0).permutation(len(box.points))
    return runtime.Mesh(
        (box.points + 0.05 * np.sin(4 * np.roll(box.points, 1, axis=1)))[order], np.argsort(order)[box.cells], cell
    )


def _functions(element: Any) -> tuple[Any, Any, Any]:
    return m.TrialFunction(element), m.TestFunction(element), m.Coefficient(element)


def _forms() -> Iterator[tuple[str, Any]]:
    inner, grad, dx, tetrahedron = m.inner, m.grad, m.dx, m.tetrahedron
    for cell, degree in ((m.triangle, 1), (tetrahedron, 3), (m.quadrilateral, 2), (m.hexahedron, 3)):
        u, v, w = _functions(m.FiniteElement("Lagrange", cell, degree))
        yield f"Poisson on {cell}", (1 + w) * inner(grad(u), grad(v)) * dx(degree=2 * degree)
    u, v, w = _functions(m.VectorElement("Lagrange", tetrahedron, 2))
    F = m.Identity(3) + grad(w)
    residual = m.derivative((inner(F, F) + m.ln(m.det(F)) ** 2) * dx(degree=4), w, v)
    yield from (("hyperelastic residual", residual), ("hyperelastic Jacobian", m.derivative(residual, w, u)))
    u, v, w = _functions(m.FiniteElement("N1curl", tetrahedron, 2))
    yield "Maxwell", (inner(m.curl(u), m.curl(v)) + inner(u, v)) * dx
    u, v, w = _functions(m.FiniteElement("RTCF", m.quadrilateral, 2) * m.FiniteElement("DG", m.quadrilateral, 1))
    yield "mixed Poisson", (inner(m.split(u)[0], m.split(v)[0]) + m.div(m.split(u)[0]) * v[2]) * dx
    u, v, w = _functions(m.FiniteElement("DG", m.triangle, 2))
    yield "facets", m.dot(m.avg(grad(u)), m.jump(v, m.triangle.n)) / m.triangle.facet_area * m.dS + w * u * v * m.ds
    yield (
        "functions",
        (m.conditional(m.gt(w, 0.1), m.sqrt(w), m.erf(w)) + m.bessel_J(1, 40 * w) + m.atan2(w, 2)) * dx(degree=3),
    )


def _tests(device: Device) -> Iterator[tuple[str, str, Test]]:
    for name, form in _forms():
        mesh, random = _mesh(form.cell()), np.random.default_rng(0)
        values = {
            w: 0.1 + 0.005 * random.standard_normal(runtime.Function(w.ufl_element(), mesh, device="numpy").space.size)
            for w in form.coefficients()
        }

        def test(storage: str = "", form: Any = form, mesh: Any = mesh, values: Any = values, **options: Any) -> Test:
            def result(device: Any) -> Any:
                assembler = runtime.Assembler(form, mesh, device=device, **({} if device == "numpy" else options))
                if not storage:
                    return assembler.assemble(values)
                operator = assembler.operator(values, "recomputed" if storage == "diagonal" else storage)
                return operator.diagonal() if storage == "diagonal" else operator @ np.sin(np.arange(operator.shape[1]))

            return result

        yield name, "float64", test()
        if name in ("Poisson on tetrahedron", "Poisson on hexahedron"):
            for storage in ("recomputed", "quadrature", "matrices", "diagonal"):
                yield f"{name}, operator: {storage}", "float64", test(storage)
        if name in ("Poisson on triangle", "Maxwell"):
            yield f"{name}, float32", "float32", test(dtype="float32")
            for schedule in ("threads", "teams8+atomics", *["lanes+atomics"] * (not device.is_gpu)):
                yield f"{name}, {schedule}", "float64", test(schedule=schedule)
    (u, v, _), mesh = _functions(m.FiniteElement("Lagrange", m.triangle, 2)), _mesh(m.triangle)
    equation, bc = m.inner(m.grad(u), m.grad(v)) * m.dx == v * m.dx, runtime.DirichletBC(u.ufl_element(), 1.0)
    yield (
        "conjugate gradients",
        "float64",
        lambda device: runtime.solve(equation, mesh, bcs=[bc], device=device, method="cg", rtol=1e-13),
    )


def run(options: argparse.Namespace) -> int:
    device, failed, count = get_device(options.device), 0, 0
    versions = []
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    print(
        f"- mcfc {m.__version__}, Python {platform.python_version()}, {platform.platform()}\n"
        f"- {', '.join(versions)}\n- device: {device!r}\n"
    )
    if device.kind == "numpy":
        print("This device is the reference itself, so the report shows only that it runs.\n")
    print("| Test | Error | Seconds | Result |\n| --- | --- | --- | --- |")
    for name, dtype, test in _tests(device):
        if options.patterns and not any(pattern in name for pattern in options.patterns):
            continue
        start, error = time.perf_counter(), math.inf
        try:
            error = relative_error(to_host(test(device)), to_host(test("numpy")))
            verdict = "ok" if error <= TOLERANCES[dtype] else "FAILED"
        except Exception as failure:  # whatever a driver raises belongs in the report
            verdict = f"FAILED: {type(failure).__name__}: {' '.join(str(failure).split())[:300]}"
        failed, count = failed + (verdict != "ok"), count + 1
        print(f"| {name} | {error:.0e} | {time.perf_counter() - start:.1f} | {verdict} |", flush=True)
    print(f"\n{count - failed} passed, {failed} failed")
    return int(failed > 0 or not count)
