"""Runs under mpiexec: each result on a distributed mesh must be that of the whole mesh."""

import importlib.util
import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).parents[1])

import meshio  # noqa: E402
import numpy as np  # noqa: E402
import scipy.sparse  # noqa: E402
from mpi4py import MPI  # noqa: E402

from mcfc import *  # noqa: E402
from mcfc import runtime  # noqa: E402
from support import assert_close, bent, box, functions, shuffled, units  # noqa: E402

comm, (device, folder) = MPI.COMM_WORLD, sys.argv[1:]
# Ranks that share a core wait for a whole time slice at each message, so they get the shorter solves only.
has_own_core = comm.size <= 2


def field(element, shift=0):
    def value(x):
        return np.array([np.sin(n + shift + 3 * x[0] + x[1] ** 2) for n in range(element.value_size())]).squeeze()

    return value


def tensors(a, mesh, device):
    """Return numbers that do not depend on the numbering: from a functional, a vector, a matrix and an operator."""
    element, (k,) = a.arguments()[0].ufl_element(), a.coefficients()
    x, y = (runtime.interpolate(element, mesh, field(element, n), device=device) for n in (1, 2))
    values, f, g = {k: field(k.ufl_element())}, Coefficient(element), Coefficient(element)
    assembler = runtime.Assembler(a, mesh, device=device)
    matrix, operator = assembler.assemble(values), assembler.operator(values)
    vector = runtime.assemble(action(a, f), mesh, values | {f: x}, device=device)
    results = [vector, matrix @ x, operator @ x, operator.T @ x, matrix.diagonal(), operator.diagonal()]
    sums = [x.device.dot(r, r) for r in results] + [x.device.dot(y.dofs, r) for r in results[:4]] + [x.space.size]
    functional = runtime.assemble(action(action(a, f), g), mesh, values | {f: x, g: y}, device=device)
    return [functional, *mesh.sum_over_ranks(np.array([*sums, (runtime.to_host(matrix).data ** 2).sum()]))]


def forms(cell):
    k, n = Coefficient(FiniteElement("P", cell, 1)), cell.n
    u, v, _ = functions(FiniteElement("P", cell, 2))
    yield k * inner(grad(u), grad(v)) * dx(degree=3) + u.dx(0) * v * ds(1) + u * v * dP + u("+").dx(0) * v * dS
    u, v, _ = functions(FiniteElement("DG", cell, 1))
    yield u * v * dx(2) + k * n[0]("+") * u("+") * jump(v) * dS
    u, v, _ = functions(FiniteElement("N1curl", cell, 2))
    yield (inner(curl(u), curl(v)) + k * inner(u, v)) * dx(degree=4)
    u, v, _ = functions(VectorElement("P", cell, 2) * FiniteElement("P", cell, 1))
    yield (k * inner(grad(u), grad(v)) + u[0].dx(0) * v[cell.tdim]) * dx(degree=3)


def solutions(mesh):
    (u, v, w), x = functions(FiniteElement("P", triangle, 2)), triangle.x
    bcs, a = [runtime.DirichletBC(w.ufl_element(), field(w.ufl_element()), 1)], inner(grad(u), grad(v)) * dx
    for options in ({"method": "cg"}, {"method": "gmres"}, {"method": "direct"}, {"matrix_free": True}):
        yield runtime.solve(a == x[0] * v * dx, mesh, bcs=bcs, device=device, rtol=1e-12, **options)
    yield runtime.solve((1 + w**2) * inner(grad(w), grad(v)) * dx == 0, mesh, bcs=bcs, unknown=w, device=device)
    waves = a - (9 + 1j) * inner(u, v) * dx == inner(1j, v) * dx
    yield runtime.solve(waves, mesh, bcs=bcs, device=device, dtype="complex128").imag
    W = VectorElement("P", triangle, 2) * FiniteElement("P", triangle, 1)
    (z, p), (y, q) = TrialFunctions(W), TestFunctions(W)
    stokes = (inner(grad(z), grad(y)) - p * div(y) - q * div(z)) * dx == x[0] * y[1] * dx
    for preconditioner in ("auto", (inner(grad(z), grad(y)) + p * q) * dx)[: 1 + has_own_core]:
        bcs = [runtime.DirichletBC(W, 0, 1, sub=0)]
        yield runtime.solve(stokes, mesh, bcs=bcs, device=device, preconditioner=preconditioner)


def with_multigrid(mesh):
    """Yield solutions with their iterations: of a clamped and of a floating body, and with discontinuous elements."""
    u, v, _ = functions(VectorElement("P", triangle, 2))
    a = (inner(sym(grad(u)), grad(v)) + div(u) * div(v)) * dx
    clamp = runtime.DirichletBC(u.ufl_element(), 0, lambda x: x[0] == 0)
    p, q, _ = functions(FiniteElement("DG", triangle, 1))
    penalised = inner(grad(p), grad(q)) * dx + 500 * (jump(p) * jump(q) * dS + p * q * ds)
    problems = (a == v[1] * dx, clamp), (a == dot(triangle.n, v) * ds, []), (penalised == q * dx, [])
    for equation, bcs in problems if has_own_core else problems[:1]:
        solver = runtime.Solver(equation, mesh, bcs, device=device, preconditioner="multigrid")
        yield solver.solve(), solver.iterations


def tagged(mesh):
    return mesh.with_tags(np.arange(mesh.num_cells) % 3 // 2 + 1, {1: lambda x: x[0] < 0.1})


square, points = tagged(shuffled(bent(box(triangle, 7)))), np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
# Cells at random, and none for the last rank.
scattered = np.random.default_rng(0).integers(0, max(comm.size - 1, 1), square.num_cells)
parts = [runtime.distribute(square if comm.rank == 0 else None, comm, owners=owners) for owners in (None, scattered)]
assert comm.size == 1 or comm.allreduce(int(parts[1].num_cells == 0)) == 1
for a in forms(triangle):
    expected = tensors(a, square, "numpy")
    for part in parts:
        np.testing.assert_allclose(tensors(a, part, device), expected, rtol=1e-12)
for whole, *pieces in zip(*map(solutions, (square, *parts)), strict=True):
    for piece in pieces:
        assert_close(piece.at(points), whole.at(points), 1e-8)

for (whole, count), (piece, own) in zip(
    *(with_multigrid(runtime.unit_square(24, comm=c)) for c in (None, comm)), strict=True
):
    assert_close(piece.at(points), whole.at(points), 1e-7)
    assert abs(own - count) <= 3 and count < 40

for cell in (tetrahedron, hexahedron):
    boxes = [
        runtime.unit_cube((5, 4, 2), cell, comm=own).with_tags({2: lambda x: x[0] > 0.3}, {1: lambda x: x[0] == 0})
        for own in (comm, None)
    ]
    for a in list(forms(cell))[:2]:
        np.testing.assert_allclose(*(tensors(a, mesh, "numpy") for mesh in boxes), rtol=1e-12)

runtime.write(
    Path(folder, "u.vtu"),
    u=runtime.interpolate(FiniteElement("P", triangle, 2), parts[1], lambda x: x[0] ** 2, device=device),
)
read = meshio.read(Path(folder, "u.vtu"))
assert len(read.cells[0]) == square.num_cells
assert_close(read.point_data["u"], read.points[:, 0] ** 2)

a = list(forms(triangle))[-1]
matrix = runtime.assemble(a, parts[0], {a.coefficients()[0]: 1}, device=device)
x = np.sin(np.array(matrix.row_range))
product = scipy.sparse.vstack(comm.allgather(runtime.to_host(matrix))) @ np.hstack(comm.allgather(x))
assert_close(matrix @ x, product[matrix.row_range])
if importlib.util.find_spec("petsc4py"):
    petsc = matrix.to_petsc()
    right, left = petsc.createVecs()
    right.array[:] = x
    petsc.mult(right, left)
    assert_close(left.array, product[matrix.row_range])
for problem in units.PROBLEMS:
    units.check_units_do_not_matter(problem, runtime.unit_square(3, comm=comm), range(2), device=device)
print("agreed")
