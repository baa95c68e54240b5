"""Time matrices and actions beside the peers, interleaved, and compare the results."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import report
from applications import APPLICATIONS, COMPLEX
from cases import CASES, Case
from harness import WORK, load_mesh, mesh_file, peer
from ours import Ours

from mcfc.runtime.devices.roofline import Limits, measure_limits

PEERS = ("dolfinx", "ngsolve", "libceed", "skfem")


def can_do(name: str, case: Case, job: str) -> bool:
    if case not in CASES:
        return name == "dolfinx"
    if name == "libceed":
        return job == "action" and case.physics in ("mass", "Poisson", "variable Poisson")
    return name != "skfem" or (job == "matrix" and case.physics == "Poisson" and case.degree < 3)


def measure(case: Case, job: str, kind: str, path: str, options: argparse.Namespace) -> dict[str, Any]:
    mesh = load_mesh(path)
    ours = Ours(case, job, mesh, options.storage, device=options.device, schedule=options.schedule)
    names = [name for name in options.peers if can_do(name, case, job)]
    for name in names:
        if name == "libceed":
            np.savez(WORK / "libceed.npz", **ours.arrays())
        values = peer(name)("Assembly", case, job, str(WORK / "libceed.npz") if name == "libceed" else path)
        value = sum(values) if name == "libceed" else values[0]
        if not np.isclose(value, ours.value, 1e-9 if case.is_exact else 1e-7, 0):
            raise SystemExit(f"{case.name} {job}: mcfc gives {ours.value!r}, but {name} gives {value!r}")
    times = dict.fromkeys(["mcfc", *names], np.inf)
    for _ in range(options.rounds):
        times = {
            name: min(least, ours.time() if name == "mcfc" else max(peer(name)("time")))
            for name, least in times.items()
        }
    limits, cost = measure_limits.__wrapped__(ours.device, "float64"), ours.source.cost
    return {
        "case": case.name,
        "job": job,
        "mesh": kind,
        "cells": mesh.num_cells,
        "dofs": ours.dofs,
        "seconds": times,
        "roofline": limits.share(cost, times["mcfc"]),
        "cost": cost,
        "limits": limits,
        "device": ours.device.description,
        "schedule": ours.source.kernels[0].schedule.name,
        "job of kernel": ours.source.kernels[0].request.job,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="run only rows whose 'case job mesh' holds one of these")
    parser.add_argument("--device")
    parser.add_argument("--schedule")
    parser.add_argument("--storage")
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--meshes", nargs="*", default=("structured", "unstructured"))
    parser.add_argument(
        "--scale", type=float, default=1, help="a factor on the number of cells; a GPU needs 10 or more"
    )
    parser.add_argument("--tuning", action="store_true", help="leave out the forms that are kept from tuning")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "-o", "--output", type=Path, default=WORK, help="the folder for the table, the chart and the data"
    )
    options = parser.parse_args()
    rows = [
        (kind, case.cell, round(1000 * size * options.scale), case, job)
        for kind in options.meshes
        for case in (*CASES, *(APPLICATIONS + COMPLEX if kind == "unstructured" else ()))
        if not (options.tuning and getattr(case, "is_held_out", False))
        for job, size in zip(("matrix", "action"), case.sizes, strict=True)
        if size and any(pattern in f"{case.name} {job} {kind}" for pattern in options.patterns or [""])
    ]
    results = []
    for kind, cell, count, case, job in sorted(rows, key=lambda row: row[:3]):
        results.append(measure(case, job, kind, mesh_file(kind, cell, count), options))
        print(report.line(results[-1]), flush=True)
    # A shared machine has slow spells, so the limits are the best that the whole run has seen.
    limits = Limits(*np.max([row["limits"] for row in results], axis=0))
    for row in results:
        row.update(limits=limits, roofline=limits.share(row["cost"], row["seconds"]["mcfc"]))
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "assembly.json").write_text(json.dumps(results, indent=1))
    if "dolfinx" in options.peers:
        (options.output / "assembly.md").write_text(report.tables(results))
        report.chart(results, options.output / "speed.png")
        print(report.tables(results))


if __name__ == "__main__":
    main()
