"""Whole solves, from a mesh to the solution, beside DOLFINx with PETSc."""

from __future__ import annotations

import argparse
import time
from typing import Any

import numpy as np
from cases import CASES, SOLVER_TOLERANCE, Case, clamped, loaded_form
from harness import load_mesh, mesh_file, peer
from ours import element_of

import mcfc
from mcfc import runtime

#: The case, and its cells.
PROBLEMS = {"Poisson P2": 750_000, "neo-Hookean P2": 16_500}
SHAPES = ("CSR", "matrix-free")


def ours(case: Case, path: str, **options: Any) -> dict[str, Any]:
    mesh, element = load_mesh.__wrapped__(path), element_of(case)
    start, w = time.perf_counter(), mcfc.Coefficient(element)
    F = loaded_form(
        mcfc, case, mesh.cell, w if case.nonlinear else mcfc.TrialFunction(element), mcfc.TestFunction(element)
    )
    solver = runtime.Solver(
        F == 0 if case.nonlinear else mcfc.lhs(F) == mcfc.rhs(F),
        mesh,
        [runtime.DirichletBC(element, 0, where=clamped)],
        unknown=w,
        method="cg",
        rtol=SOLVER_TOLERANCE,
        linear_rtol=SOLVER_TOLERANCE,
        **options,
    )
    solution = solver.solve()
    solver.device.synchronize()
    return {
        "seconds": time.perf_counter() - start,
        "matrix-free": bool(solver.matrix_free),
        "dofs": solution.space.size,
        "steps": solver.iterations if case.nonlinear else 1,
        "iterations": solver.linear_iterations,
        "norm": np.linalg.norm(solution.to_host()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device")
    parser.add_argument("--rounds", type=int, default=2, help="the first one also fills the caches of kernels")
    options = parser.parse_args()
    print("| Problem | Solver | Steps | Iterations | Seconds | Over mcfc's default |\n" + "| --- " * 6 + "|")
    for case in (case for case in CASES if case.name in PROBLEMS):
        path, best = mesh_file("structured", case.cell, PROBLEMS[case.name]), dict[str, dict[str, Any]]()
        for _ in range(options.rounds):
            default = ours(case, path, device=options.device)
            free = default["matrix-free"]
            found = {
                f"mcfc, Jacobi, {SHAPES[free]} (default)": default,
                f"mcfc, Jacobi, {SHAPES[not free]}": ours(case, path, device=options.device, matrix_free=not free),
                "PETSc, Jacobi": peer("dolfinx")("Solve", case, path, "jacobi")[0],
                "PETSc, GAMG": peer("dolfinx")("Solve", case, path, "gamg")[0],
            }
            best = {name: min(row, best.get(name, row), key=lambda row: row["seconds"]) for name, row in found.items()}
        first = next(iter(best.values()))
        for name, row in best.items():
            if not np.isclose(row["norm"], first["norm"], 1e-5, 0):
                raise SystemExit(f"{case.name}: {name} gives the norm {row['norm']}, but mcfc {first['norm']}")
            print(
                f"| {case.name}, {first['dofs']:,} dofs | {name} | {row['steps']} | {row['iterations']} | "
                f"{row['seconds']:.1f} | "
                f"{row['seconds'] / first['seconds']:.2f}× |",
                flush=True,
            )


if __name__ == "__main__":
    main()
