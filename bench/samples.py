"""Time batches of samples beside a DOLFINx loop and beside our own, and follow their memory."""

from __future__ import annotations

from typing import Any

import numpy as np
from harness import in_new_process, peak_memory
from job_list import BATCHES
from jobs import compare

import mcfc
from mcfc import runtime
from mcfc.runtime.devices.roofline import best_time

SAMPLES = 256


def problem(mesh: Any, degree: int, count: int) -> tuple[Any, Any, Any, list[Any], np.ndarray]:
    """Return a, L, the conductivity, the conditions and samples of the conductivity."""
    V = mcfc.FiniteElement("Lagrange", mesh.cell, degree)
    u, v, k = mcfc.TrialFunction(V), mcfc.TestFunction(V), mcfc.Coefficient(mcfc.FiniteElement("DG", mesh.cell, 0))
    rows = np.exp(0.5 * np.random.default_rng(0).standard_normal((count, mesh.num_cells)))
    a = k * mcfc.inner(mcfc.grad(u), mcfc.grad(v)) * mcfc.dx
    return a, k * v * mcfc.dx, k, [runtime.DirichletBC(V, 0)], rows


def times(mesh: Any, degree: int) -> list[tuple[float, float]]:
    """Return the seconds of the batch and of the loop, for a vector, a matrix and a solve."""
    a, L, k, bcs, rows = problem(mesh, degree, SAMPLES)
    vector, matrix = (runtime.Assembler(form, mesh) for form in (L, a))
    solver = runtime.Solver(a == L, mesh, bcs)
    pairs = [(own.assemble_samples, own.assemble) for own in (vector, matrix)] + [(solver.solve_samples, solver.solve)]
    found = []
    for batch, single in pairs:
        if not np.isclose(abs(runtime.to_host(batch({k: rows}))[-1] - runtime.to_host(single({k: rows[-1]}))).max(), 0):
            raise SystemExit("the batch differs from the loop")
        runs = (lambda batch=batch: batch({k: rows}), lambda single=single: [single({k: row}) for row in rows])
        first, second = (best_time(run, solver.device, 0.3) for run in runs)
        found.append((first, second))
    return found


def memory(count: int) -> int:
    mesh = runtime.unit_square(32)
    a, L, k, bcs, rows = problem(mesh, 1, count)
    solver = runtime.Solver(a == L, mesh, bcs)
    solver.solve_samples({k: rows[:2]})
    before = peak_memory()
    solver.solve_samples({k: rows})
    return peak_memory() - before


def main() -> None:
    compare(BATCHES, rounds=1)
    print("| Problem | Cells | Vector | Matrix | Solve |\n| --- | --- | --- | --- | --- |")
    for mesh, degree in ((runtime.unit_square(32), 1), (runtime.unit_square(32), 2), (runtime.unit_cube(7), 1)):
        columns = " | ".join(f"{1e3 * batch:.1f} ms, {loop / batch:.1f}×" for batch, loop in times(mesh, degree))
        print(f"| P{degree} on {mesh.cell} cells | {mesh.num_cells:,} | {columns} |", flush=True)
    for count in (SAMPLES, 4 * SAMPLES):
        print(f"solving {count} samples takes {in_new_process(memory, count) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
