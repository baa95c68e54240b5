"""Time a value and its gradient by one material number in each cell, beside FEAX and torch-fem.

A cube of P1 tetrahedra is held at x = 0, and has the value 1 in every component at x = 1. The value is Σ u².
"""

from __future__ import annotations

import argparse
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from harness import WORK, load_mesh, mesh_file, peer
from peers.timing import least_time

import mcfc
from mcfc import runtime
from mcfc.runtime.jax import differentiable

#: The solvers of each peer. Without multigrid, FEAX's conjugate gradients take 4 to 6 times as long.
SOLVERS = {"feax": ("amg",), "torchfem": ("jacobi", "amg", "direct")}
POISSON_RATIO = 0.3
TOLERANCE = 1e-8


def ours(physics: str, mesh: Any) -> Any:
    is_scalar = physics == "Poisson"
    V = (mcfc.FiniteElement if is_scalar else mcfc.VectorElement)("Lagrange", mesh.cell, 1)
    u, v, k = mcfc.TrialFunction(V), mcfc.TestFunction(V), mcfc.Coefficient(mcfc.FiniteElement("DG", mesh.cell, 0))
    flux = mcfc.grad(u)
    if not is_scalar:
        expansion = POISSON_RATIO / (1 - 2 * POISSON_RATIO) * mcfc.div(u) * mcfc.Identity(3)
        flux = (mcfc.sym(flux) + expansion) / (1 + POISSON_RATIO)
    bcs = [runtime.DirichletBC(V, np.full(V.value_shape(), end), lambda x, end=end: x[0] == end) for end in (0.0, 1.0)]
    state = differentiable(k * mcfc.inner(flux, mcfc.grad(v)) * mcfc.dx == 0, mesh, [k], bcs=bcs, rtol=TOLERANCE)
    return jax.jit(jax.value_and_grad(lambda material: (state(material) ** 2).sum()))


def evaluate(function: Any, materials: Iterator[np.ndarray]) -> Any:
    return jax.block_until_ready(function(next(materials)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    mesh = load_mesh(mesh_file("structured", "tetrahedron", options.cells))
    material = 1 + np.random.default_rng(0).random(mesh.num_cells)
    # The peers want positive volumes.
    cells = mesh.cells.copy()
    is_mirrored = np.linalg.det(mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]) < 0
    cells[is_mirrored] = cells[is_mirrored][:, [1, 0, 2, 3]]
    np.savez(WORK / "gradients.npz", points=mesh.points, cells=cells, material=material)
    print("| Problem | Cells | mcfc | FEAX | torch-fem | Lead |\n| --- | --- | --- | --- | --- | --- |")
    for physics in ("Poisson", "elasticity"):
        # mcfc would keep the matrix of a material that stays, so each call gets another, as in an optimisation.
        materials = itertools.cycle([material, *1 + np.random.default_rng(1).random((4, mesh.num_cells))])
        run = functools.partial(evaluate, ours(physics, mesh), materials)
        value, gradient = map(np.asarray, run())
        own_times = []
        best = []
        for name, solvers in SOLVERS.items():
            times = {}
            for solver in solvers:
                problem = physics, solver, str(WORK / "gradients.npz"), POISSON_RATIO, TOLERANCE
                ((their_value, their_gradient),) = peer(name)("Gradient", *problem)
                difference = abs(their_gradient - gradient).max() / abs(gradient).max()
                if not (np.isclose(their_value, value, 1e-6) and difference < 1e-4):
                    raise SystemExit(f"{physics}: {name} with {solver} gives {their_value}, and mcfc {value}")
                times[solver] = min(peer(name)("time")[0] for _ in range(options.rounds))
                own_times.append(least_time(run))
            best.append(min((seconds, solver) for solver, seconds in times.items()))
        columns = " | ".join(f"{seconds:.2f} s ({solver})" for seconds, solver in best)
        lead = min(best)[0] / min(own_times)
        print(f"| {physics} | {mesh.num_cells:,} | {min(own_times):.3f} s | {columns} | {lead:.1f}× |", flush=True)


if __name__ == "__main__":
    main()
