"""Runs the GPU schedules on Oclgrind's device: conformance forms by their keys, operators, solvers and samples."""

import json
import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).parents[1])

import numpy as np  # noqa: E402
from conformance.check import check  # noqa: E402

from mcfc import FiniteElement, dx, grad, hexahedron, inner, runtime, triangle  # noqa: E402
from mcfc.runtime.assembly.indexing import sparsity  # noqa: E402
from mcfc.runtime.devices.registry import get_device  # noqa: E402
from mcfc.runtime.linalg import aggregation  # noqa: E402
from support import CONFORMANCE, assert_close, bent, box, functions, random_values, reference  # noqa: E402

(device,) = [name for name in runtime.devices() if "Oclgrind" in get_device(name).description]
for key, expected in json.loads((CONFORMANCE / "expected.json").read_text()).items():
    if any(pattern in key for pattern in sys.argv[1:]):
        for schedule in ("teams", "teams4", "threads32+atomics"):
            assert check(CONFORMANCE, key, expected, device, schedule) is None, key

mesh, (u, v, w) = bent(box(hexahedron, 2)), functions(FiniteElement("Q", hexahedron, 2))
form = w * inner(grad(u), grad(v)) * dx(degree=4)
values = random_values(form, mesh)
matrix = reference(form, mesh, values)
x = np.sin(np.arange(matrix.shape[0]))
for schedule, storage in (("teams", "recomputed"), ("teams+atomics", "quadrature"), ("teams", "matrices")):
    assert_close(
        runtime.Assembler(form, mesh, device=device, schedule=schedule).operator(values, storage) @ x, matrix @ x
    )

mesh, (u, v, _) = box(triangle, 3), functions(FiniteElement("P", triangle, 2))
equation = (inner(grad(u), grad(v)) + 500 * u * v) * dx == 500 * v * dx
for method in ("cg", "gmres"):
    solution = runtime.solve(equation, mesh, device=device, method=method, matrix_free=False, rtol=1e-4)
    assert_close(solution, np.ones(49), 1e-2)

# Two levels from the form and one of aggregates, with a pattern that kernels have built.
sparsity._SMALL = 0
aggregation._COARSEST = 8
solution = runtime.solve(equation, box(triangle, 3), device=device, preconditioner="multigrid", rtol=1e-4)
assert_close(solution, np.ones(49), 1e-2)

# Batches of samples, whose solvers meet at barriers in every step.
mesh, (u, v, w) = box(triangle, 3), functions(FiniteElement("P", triangle, 1))
sizes = np.array([[1.0], [2.0]])
values = {w: sizes * np.ones(16)}
assert_close(runtime.to_host(runtime.Assembler(w * dx, mesh, device=device).assemble_samples(values)), sizes[:, 0])
for a in (w * u * v * dx, (w * u + 0.01 * u.dx(0)) * v * dx):
    solver = runtime.Solver(
        a == w * w * v * dx, mesh, [runtime.DirichletBC(u.ufl_element(), w)], device=device, rtol=1e-6
    )
    assert_close(solver.solve_samples(values), values[w], 1e-4)
