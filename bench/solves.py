"""Whole solves with default settings, from a mesh in memory to the solution, beside DOLFINx with PETSc."""

from __future__ import annotations

import argparse
import math
import time
from typing import Any

from harness import in_new_process, load_mesh, mesh_file, peak_memory, peer
from ours import element_of
from problems import PROBLEMS, TOLERANCE, Problem, clamped, conductivity, walls

import mcfc
from mcfc import runtime

#: A mesh on which a first solve fills the caches of kernels.
_WARM_UP = 12_000
#: Past so many dofs, and for vectors, Jacobi's method is far behind multigrid, and is not run.
_LARGE = 500_000


def ours(problem: Problem, path: str, **options: Any) -> dict[str, Any]:
    mesh = load_mesh.__wrapped__(path)
    start = time.perf_counter()
    element = element_of(problem)
    w = mcfc.Coefficient(element)
    k = mcfc.Coefficient(mcfc.FiniteElement("DG", mesh.cell, 0))
    u = mcfc.TrialFunction(element)
    v = mcfc.TestFunction(element)
    F = problem.form(mcfc, mesh.cell, w if problem.nonlinear else u, v, k)
    bc = runtime.DirichletBC(element, 0, where=clamped)
    if problem.is_saddle_point:
        bc = runtime.DirichletBC(element, 0, where=walls, sub=0)
        (velocity, p), (test, q) = map(mcfc.split, (u, v))
        options["preconditioner"] = (mcfc.inner(mcfc.grad(velocity), mcfc.grad(test)) + p * q) * mcfc.dx
    equation = F == 0 if problem.nonlinear else mcfc.lhs(F) == mcfc.rhs(F)
    solver = runtime.Solver(equation, mesh, [bc], unknown=w, rtol=TOLERANCE, linear_rtol=TOLERANCE, **options)
    solution = solver.solve({k: conductivity})
    solver.device.synchronize()
    seconds = time.perf_counter() - start
    memory = peak_memory()
    return {
        "seconds": seconds,
        "memory": memory,
        "dofs": solution.space.size,
        "iterations": solver.linear_iterations,
        "report": solver.report(),
        "norm": math.sqrt(runtime.assemble(mcfc.inner(w, w) * mcfc.dx, mesh, {w: solution})),
    }


def _compare(problem: Problem, path: str, options: argparse.Namespace) -> str:
    rounds = [ours(problem, path, device=options.device) for _ in range(options.rounds + 1)]
    own = min(rounds, key=lambda row: row["seconds"])
    if options.verbose:
        print(own["report"], flush=True)
    theirs = {}
    for name in options.preconditioners:
        if name == "jacobi" and (problem.parts[0].copies > 1 or own["dofs"] > _LARGE):
            continue
        peer("dolfinx")("Solve", problem, mesh_file("unstructured", problem.cell, _WARM_UP), name)
        rounds = [peer("dolfinx")("Solve", problem, path, name)[0] for _ in range(options.rounds)]
        theirs[name] = min(rounds, key=lambda row: row["seconds"])
        if not math.isclose(theirs[name]["norm"], own["norm"], rel_tol=1e-5):
            raise SystemExit(f"{problem.name}: {name} gives the norm {theirs[name]['norm']}, but mcfc {own['norm']}")
    rows = own, *map(theirs.get, options.preconditioners)
    cells = [f"{row['seconds']:.2f} s, {row['iterations']}" if row else "" for row in rows]
    lead = min((row["seconds"] for row in theirs.values()), default=math.nan) / own["seconds"]
    return f"| {problem.name} | {own['dofs']:,} | {' | '.join(cells)} | {lead:.1f}× |"


def _measured_alone(problem: Problem, path: str) -> dict[str, Any]:
    ours(problem, mesh_file("unstructured", problem.cell, _WARM_UP), preconditioner="multigrid")
    idle = peak_memory()
    row = ours(problem, path)
    return row | {"memory": row["memory"] - idle}


def _growth(problem: Problem) -> str:
    paths = [mesh_file("unstructured", problem.cell, factor * problem.sizes[-1]) for factor in (100, 1000)]
    small, large = (
        min((in_new_process(_measured_alone, problem, path) for _ in range(2)), key=lambda row: row["seconds"])
        for path in paths
    )
    ratios = (f"{large[name] / small[name]:.2f}×" for name in ("dofs", "iterations", "seconds", "memory"))
    return f"| {problem.name} | {large['dofs']:,} | {' | '.join(ratios)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="run only the problems whose name holds one of these")
    parser.add_argument("--device")
    parser.add_argument(
        "--preconditioners", nargs="*", default=["gamg", "jacobi"], help="PETSc's; its wheel has no hypre"
    )
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--growth", action="store_true", help="compare each problem with one a tenth its size")
    parser.add_argument("--verbose", action="store_true", help="print each solver's report")
    options = parser.parse_args()
    problems = [x for x in PROBLEMS if any(pattern in x.name for pattern in options.patterns or [""])]
    if options.growth:
        print("| Problem | Dofs | Growth of dofs | Iterations | Time | Memory |\n" + "| --- " * 6 + "|")
        for problem in problems:
            print(_growth(problem), flush=True)
        return
    titles = ["Problem", "Dofs", "mcfc", *options.preconditioners, "Lead"]
    print(f"| {' | '.join(titles)} |\n" + "| --- " * len(titles) + "|")
    for problem in problems:
        for size in problem.sizes:
            print(_compare(problem, mesh_file("unstructured", problem.cell, 1000 * size), options), flush=True)


if __name__ == "__main__":
    main()
