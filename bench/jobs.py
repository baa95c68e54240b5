"""Whole jobs with default settings, from a mesh in memory to the answer, beside the best of DOLFINx's options."""

from __future__ import annotations

import argparse
import dataclasses
import math
import statistics
import time
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from harness import CORES, in_new_process, peak_memory, peer
from job_list import HARD, LOOPS, ONE_RANK_ONLY, Job

import mcfc
from mcfc import runtime

SETS = {"loops": LOOPS, "hard": HARD}
#: An option of DOLFINx's gets all its rounds only if its first was within this factor of the best.
_CLOSE = 1.5


def _element(parts: Sequence[Any], cell: Any) -> Any:
    elements = [mcfc.FiniteElement(part.family, cell, part.degree) for part in parts]
    elements = [mcfc.VectorElement(x) if part.copies > 1 else x for x, part in zip(elements, parts, strict=True)]
    return mcfc.MixedElement(elements) if len(elements) > 1 else elements[0]


def ours(job: Job, points: np.ndarray, cells: np.ndarray, **options: Any) -> dict[str, Any]:
    mesh = runtime.Mesh(points, cells, "triangle" if points.shape[1] == 2 else "tetrahedron")
    samples = job.samples(points, cells) if job.sampled else None
    start = time.perf_counter()
    symbols = {name: mcfc.Coefficient(_element(parts, mesh.cell)) for name, parts in job.fields.items()}
    fields = SimpleNamespace(x=mcfc.SpatialCoordinate(mesh.cell), **symbols)
    values = {w: runtime.Function(w.ufl_element(), mesh, device=options.get("device")) for w in symbols.values()}
    solvers = []
    for equation in job.equations:
        w = symbols[equation.unknown]
        V = w.ufl_element()
        F = equation.residual(mcfc, w if equation.is_nonlinear else mcfc.TrialFunction(V), mcfc.TestFunction(V), fields)
        bcs = [runtime.DirichletBC(V, own.value or 0, where=own.where, sub=own.sub) for own in equation.conditions]
        problem = F == 0 if equation.is_nonlinear else mcfc.lhs(F) == mcfc.rhs(F)
        solvers.append((runtime.Solver(problem, mesh, bcs, unknown=w, **options), values[w]))
    if samples is not None:
        solver, out = solvers[0]
        out.assign(solver.solve_samples(values | {symbols.get(job.sampled, fields.x): samples})[-1])
    for _ in range(job.steps if samples is None else 0):
        for solver, out in solvers:
            solver.solve(values, out)
        for old, new in job.shifts.items():
            values[symbols[old]].assign(values[symbols[new]])
    solver.device.synchronize()
    seconds = time.perf_counter() - start
    last = mesh.with_points(samples[-1]) if samples is not None and job.sampled == "points" else mesh
    return {
        "seconds": seconds,
        "memory": peak_memory(),
        "dofs": values[fields.u].space.size,
        "iterations": solver.linear_iterations,
        "recipe": solver.method if solver.method == "direct" else f"{solver.method}, {solver.preconditioner}",
        "report": "\n".join(own.report() for own, _ in solvers),
        "norm": math.sqrt(runtime.assemble(mcfc.inner(fields.u, fields.u) * mcfc.dx, last, values)),
    }


def theirs(job: Job, norm: float, rounds: int) -> tuple[float, str]:
    """Return DOLFINx's best time, and what gave it."""
    times: dict[tuple[tuple[str, ...], int], float] = {}

    def run(names: tuple[str, ...], ranks: int, own: Job) -> dict[str, float]:
        return peer("dolfinx_jobs", ranks)("Run", own, *own.mesh(own.side), names)[0]

    for ranks in [CORES] if job.sampled else sorted({1, CORES}):
        run(job.solvers[-1], ranks, dataclasses.replace(job, side=12, steps=1))  # compiles the forms
        for names in job.solvers:
            if ranks == 1 or job.sampled or not set(names) & set(ONE_RANK_ONLY):
                found = run(names, ranks, job)
                if not math.isclose(found["norm"], norm, rel_tol=1e-5):
                    raise SystemExit(f"{job.name}: {names} gives the norm {found['norm']}, but mcfc {norm}")
                times[names, ranks] = found["seconds"]
    for key in [key for key in times if times[key] < _CLOSE * min(times.values())] * (rounds - 1):
        times[key] = min(times[key], run(*key, job)["seconds"])
    names, ranks = min(times, key=times.__getitem__)
    return times[names, ranks], f"{' + '.join(dict.fromkeys(names))}, {ranks} rank{'s' * (ranks > 1)}"


def _alone(job: Job, side: int, options: dict[str, Any]) -> dict[str, Any]:
    ours(job, *job.mesh(4), **options)
    idle = peak_memory()
    row = ours(job, *job.mesh(side), **options)
    return row | {"memory": row["memory"] - idle}


def _growth(jobs: Sequence[Job], is_alone: bool) -> None:
    """Iterate at both sizes, although factors may be quicker at the smaller."""
    print("| Problem | Dofs | Growth of dofs | Iterations | Memory | Time | MUMPS |\n" + "| --- " * 7 + "|")
    for job in jobs:
        preconditioner = {"Darcy": "blocks", "Stokes": "blocks", "eddy currents": "multigrid"}.get(job.name)
        if preconditioner:
            large = dataclasses.replace(job, side=round(job.side * 10 ** (1 / 3)), solvers=(("MUMPS LDL",),))
            rows = [in_new_process(_alone, job, own.side, {"preconditioner": preconditioner}) for own in (job, large)]
            growth = [f"{rows[1][name] / rows[0][name]:.2f}×" for name in ("dofs", "iterations", "memory")]
            default = ours(large, *job.mesh(large.side))
            seconds = math.nan if is_alone else theirs(large, default["norm"], 1)[0]
            times = f"{default['seconds']:.1f} s | {seconds:.1f} s"
            print(f"| {job.name} | {rows[1]['dofs']:,} | {' | '.join(growth)} | {times} |", flush=True)


def compare(
    jobs: Sequence[Job], rounds: int = 2, is_alone: bool = False, is_verbose: bool = False, **options: Any
) -> None:
    """Print a table. The options are the solvers'."""
    print("| Job | Dofs | mcfc | By | DOLFINx | By | Lead |\n" + "| --- " * 7 + "|")
    leads = []
    for job in jobs:
        arrays = job.mesh(job.side)
        ours(job, *arrays, **options)
        own = min((ours(job, *arrays, **options) for _ in range(rounds)), key=lambda row: row["seconds"])
        seconds, by = (math.nan, "") if is_alone else theirs(job, own["norm"], rounds)
        leads.append(seconds / own["seconds"])
        cells = job.name, f"{own['dofs']:,}", f"{own['seconds']:.3g} s", own["recipe"], f"{seconds:.3g} s", by
        print(f"| {' | '.join(cells)} | {leads[-1]:.1f}× |" + f"\n{own['report']}" * is_verbose, flush=True)
    if not is_alone:
        print(f"| **geometric mean** | | | | | | **{statistics.geometric_mean(leads):.1f}×** |\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help=f"run only the jobs whose name or set ({', '.join(SETS)}) has one")
    parser.add_argument("--device")
    parser.add_argument("--factors", default="auto")
    parser.add_argument("--rounds", type=int, default=2, help="the timed runs of each side, after one that compiles")
    parser.add_argument("--alone", action="store_true", help="leave out DOLFINx")
    parser.add_argument("--growth", action="store_true", help="compare hard problems with ones ten times their size")
    parser.add_argument("--verbose", action="store_true", help="print each solver's report")
    options = parser.parse_args()
    if options.growth:
        _growth([x for x in HARD if any(pattern in x.name for pattern in options.patterns or [""])], options.alone)
        return
    for title, jobs in SETS.items():
        if chosen := [x for x in jobs if any(pattern in f"{x.name} {title}" for pattern in options.patterns or [""])]:
            compare(
                chosen, options.rounds, options.alone, options.verbose, device=options.device, factors=options.factors
            )


if __name__ == "__main__":
    main()
