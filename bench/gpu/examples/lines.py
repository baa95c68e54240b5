"""Estimate lines.cu on the Q3 and Q4 jobs. This also shows how to try a kernel that was written by hand."""

import json
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import report  # noqa: E402
from device import Device  # noqa: E402
from jobs import Job, form_and_mesh, read_jobs  # noqa: E402

from mcfc import runtime  # noqa: E402

#: For each job, its degree and a block that leaves few lanes idle.
SHAPES = {
    "poisson-Q3-action": (3, {"CELLS": 5, "THREADS": 128, "BLOCKS": 4}),
    "poisson-Q4-action": (4, {"CELLS": 3, "THREADS": 128, "BLOCKS": 4}),
}


def lagrange(nodes: np.ndarray, points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the Lagrange polynomials of some nodes, with a row for each point."""
    polynomials = [np.polynomial.Polynomial.fit(nodes, row, len(nodes) - 1) for row in np.eye(len(nodes))]
    return np.array([polynomial.deriv(derivative)(points) for polynomial in polynomials]).T


def source_with(macros: dict[str, int], tables: dict[str, np.ndarray]) -> str:
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    for name, table in tables.items():
        sizes = "".join(f"[{size}]" for size in table.shape)
        lines.append(f"__constant__ double {name}{sizes} = {{{', '.join(map(str, table.ravel()))}}};")
    return "\n".join([*lines, (HERE / "lines.cu").read_text()])


def lexical(indices: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(indices[:, np.lexsort(nodes.round(9).T)], np.int32)


def estimate(job: Job, degree: int, shape: dict[str, int], stored: dict) -> dict:
    form, mesh = form_and_mesh(job)
    reference = runtime.Assembler(form, mesh, device="numpy")
    space = reference.spaces[0]
    nodes = space.layout.fields[0].basis.nodes
    points, weights = np.polynomial.legendre.leggauss(degree + 2)
    points = (points + 1) / 2
    weights = weights / 2
    tables = {"B": lagrange(np.unique(nodes[:, 0].round(14)), points), "D": lagrange(points, points, 1)}
    device = Device()
    module = device.compile(
        source_with({"P": degree + 1, "Q": degree + 2} | shape, tables | {"Z": points, "W": weights})
    )
    dofs = lexical(space.numberings[0].nodes, nodes)
    corners = lexical(mesh.connectivity.nodes, mesh.connectivity.basis.nodes)
    operand = np.random.default_rng(0).standard_normal(space.size)
    result = np.full(space.size, np.nan)
    arguments = (np.int32(job.cells), dofs, corners, mesh.points.copy(), np.r_[points, weights], operand, result)
    with device.recording() as recording:
        device.launch(module.kernel("zero"), (32,), (256,), (np.int32(space.size), result))
        device.launch(module.kernel("lines"), (-(-job.cells // shape["CELLS"]),), (shape["THREADS"],), arguments)
    expected = reference.operator({}) @ operand
    figures = report.job_figures(recording, space.size, stored["flops"], stored["bytes"])
    error = abs(result - expected).max() / abs(expected).max()
    return figures | {"error": error, "speed_up": stored["cycles"] / recording.cycles}


if __name__ == "__main__":
    baseline = json.loads((HERE.parent / "jobs.baseline.json").read_text())
    print(report.HEADER)
    for job in read_jobs(HERE.parent / "jobs.toml"):
        if job.name in SHAPES:
            report.print_job(job.name, estimate(job, *SHAPES[job.name], baseline[job.name]))
