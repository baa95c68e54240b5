"""Saddle points, H(curl), H(div), transport and waves, against SciPy's SuperLU on the reference's matrices."""

import pytest
from scipy.sparse.linalg import spsolve
from support import assert_close, bent, box, functions

from mcfc import *
from mcfc import runtime


def stokes(cell, wind=0):
    W = VectorElement("P", cell, 2) * FiniteElement("P", cell, 1)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = (inner(grad(u), grad(v)) + wind * dot(u.dx(0), v) - p * div(v) - q * div(u)) * dx
    return a, cell.x[0] * v[1] * dx, [runtime.DirichletBC(W, 0, lambda x: x[0] < 0.9, sub=0)]


def oseen(cell):
    return stokes(cell, 20)


def darcy(cell):
    W = FiniteElement("RT", cell, 1) * FiniteElement("DG", cell, 0)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    return (exp(cell.x[0]) * dot(u, v) + p * div(v) + q * div(u)) * dx, cell.x[1] * q * dx, []


def rubber(cell):
    W = VectorElement("P", cell, 2) * FiniteElement("P", cell, 1)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = (inner(sym(grad(u)), grad(v)) + p * div(v) + q * div(u) - 1e-4 * p * q) * dx
    return a, v[1] * dx, [runtime.DirichletBC(W, 0, lambda x: x[0] < 0.1, sub=0)]


def curls(cell, factor=1, degree=1):
    V = FiniteElement("N1curl", cell, degree)
    u, v, _ = functions(V)
    a = (inner(curl(u), curl(v)) + factor * inner(u, v)) * dx
    return a, inner(cell.x[1], v[0]) * dx, [runtime.DirichletBC(V, 0)]


def eddy_currents(cell):
    return curls(cell, 30j)


def quadratic_curls(cell):
    return curls(cell, degree=2)


def divergences(cell):
    u, v, _ = functions(FiniteElement("RT", cell, 1))
    return (div(u) * div(v) + dot(u, v)) * dx, cell.x[1] * v[0] * dx, []


def waves(cell):
    u, v, _ = functions(FiniteElement("P", cell, 1))
    return (inner(grad(u), grad(v)) - 60 * inner(u, v)) * dx - 8j * inner(u, v) * ds, inner(cell.x[0], v) * dx, []


def transport(cell):
    V = FiniteElement("P", cell, 1)
    u, v, _ = functions(V)
    test = v + 0.03 * v.dx(0)
    a = (1e-4 * inner(grad(u), grad(v)) + u.dx(0) * test) * dx
    return a, cell.x[1] * test * dx, [runtime.DirichletBC(V, 0, lambda x: x[0] < 0.1)]


def checked(problem, cell, n, tolerance=1e-7, **options):
    a, L, bcs = problem(cell)
    mesh = bent(box(cell, n))
    dtype = "complex128" if problem in (eddy_currents, waves) else "float64"
    A, b = runtime.assemble_system(a, L, mesh, bcs=bcs, device="numpy", dtype=dtype)
    solver = runtime.Solver(a == L, mesh, bcs, **{"dtype": dtype} | options)
    assert_close(solver.solve(), spsolve(A.to_host().tocsc(), b), tolerance)
    return solver


@pytest.mark.parametrize(
    ("problem", "cell", "n", "preconditioner", "most"),
    [
        (stokes, triangle, 12, "blocks", 130),
        (oseen, triangle, 12, "blocks", 150),
        (darcy, triangle, 20, "blocks", 100),
        (darcy, tetrahedron, 4, "blocks", 100),
        (rubber, triangle, 12, "blocks", 150),
        (curls, tetrahedron, 5, "multigrid", 50),
        (quadratic_curls, triangle, 12, "multigrid", 70),
        (eddy_currents, tetrahedron, 5, "multigrid", 70),
        (divergences, tetrahedron, 6, "multigrid", 35),
        (waves, triangle, 32, "multigrid", 70),
    ],
)
def test_iterations_hardly_grow_with_the_mesh(problem, cell, n, preconditioner, most):
    coarse, fine = (checked(problem, cell, size, preconditioner=preconditioner) for size in (n, 2 * n))
    assert (fine.preconditioner, fine.method != "direct") == (preconditioner, True), fine.report()
    assert fine.iterations <= min(most, 1.4 * coarse.iterations + 5)


@pytest.mark.parametrize(
    ("problem", "preconditioner"), [(stokes, "blocks"), (eddy_currents, "multigrid"), (transport, "ilu")]
)
@pytest.mark.parametrize("name", ["opencl", "cuda"])
def test_they_run_on_other_devices(problem, preconditioner, name):
    assert checked(problem, triangle, 6, device=name, preconditioner=preconditioner).method != "direct"


@pytest.mark.parametrize("problem", [stokes, darcy, curls, transport])
def test_single_precision(problem):
    checked(problem, triangle, 6, 2e-3, dtype="float32")


@pytest.mark.parametrize("problem", [stokes, oseen, darcy, eddy_currents, transport])
@pytest.mark.parametrize("factors", ["auto", "superlu", "mumps"])
def test_each_library_of_factors(problem, factors):
    if factors == "mumps":
        pytest.importorskip("mpi4py.MPI"), pytest.importorskip("petsc4py")
    checked(problem, triangle, 8, 1e-9, method="direct", factors=factors)


def test_a_preconditioner_of_petsc():
    pytest.importorskip("mpi4py.MPI")
    preconditioner = pytest.importorskip("petsc4py.PETSc").PC().create()
    preconditioner.setType("ilu")
    assert 1 < checked(transport, triangle, 16, preconditioner=preconditioner).iterations < 30


def test_a_stall_is_seen_early_and_reported():
    V = VectorElement("P", triangle, 2)
    u, v, _ = functions(V)
    a = (inner(sym(grad(u)), grad(v)) + 1e6 * div(u) * div(v)) * dx
    solver = runtime.Solver(a == v[1] * dx, box(triangle, 50), runtime.DirichletBC(V, 0, lambda x: x[0] == 0))
    solver.solve()
    given_up = solver.drivers.last.linear.trials[0]
    assert solver.method == "direct" and given_up.iterations < 100
    assert "converging too slowly" in solver.report()
