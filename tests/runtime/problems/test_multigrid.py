import numpy as np
import pytest
from support import assert_close, bent, box, functions, shared_mesh, shuffled

from mcfc import *
from mcfc import runtime
from mcfc.runtime import DirichletBC, Solver
from mcfc.runtime.linalg import policy
from mcfc.runtime.linalg import solver as linear
from mcfc.runtime.problems.multigrid import hierarchy


def left(x):
    return x[0] < 1e-9


def laplace(u, v):
    return inner(grad(u), grad(v)) * dx


def elastic(u, v):
    return (2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)) * dx


def load(v):
    x = v.domain.cell.x
    return (1 + x[0]) * (v[-1 % v.ufl_shape[0]] if v.ufl_shape else v) * dx


def checked(equation, mesh, bcs, most, values=None, preconditioner="multigrid", **options):
    """Solve, and compare with LU factors."""
    solver = Solver(equation, mesh, bcs, preconditioner=preconditioner, **options)
    expected = runtime.solve(equation, mesh, values, bcs, method="direct", unknown=options.get("unknown"))
    assert_close(solver.solve(values), expected, 1e-3 if "dtype" in options else 1e-7)
    assert solver.preconditioner == "multigrid" and solver.linear_iterations <= most
    return solver


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(policy, "LARGE", 100)


@pytest.mark.parametrize(
    ("element", "n"),
    [
        (FiniteElement("P", triangle, 1), 60),
        (FiniteElement("P", triangle, 4), 20),
        (FiniteElement("P", tetrahedron, 3), 5),
        (FiniteElement("Q", hexahedron, 4), 4),
        (FiniteElement("S", quadrilateral, 3), 20),
        (FiniteElement("CR", triangle, 1), 24),
        (FiniteElement("P", triangle, 1) + FiniteElement("B", triangle, 3), 24),
        (FiniteElement("P", interval, 2), 2000),
    ],
    ids=str,
)
def test_scalar_problems_take_few_iterations(element, n):
    u, v, _ = functions(element)
    checked(laplace(u, v) == load(v), shuffled(box(element.cell(), n)), [DirichletBC(element, 1, where=left)], 40)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_the_cycle_runs_on_each_device(device, matrix_free):
    V = VectorElement("P", triangle, 2)
    u, v, _ = functions(V)
    bcs = [DirichletBC(V, 0, where=left, sub=0), DirichletBC(V, 0.1, where=lambda x: x[1] < 1e-9, sub=1)]
    solver = checked(elastic(u, v) == load(v), box(triangle, 14), bcs, 30, device=device, matrix_free=matrix_free)
    assert solver.report().count("→") == 2 and set(solver.timings) == {"assembly", "set-up", "iterations"}


def test_iterations_do_not_grow_with_the_mesh():
    V = VectorElement("P", triangle, 2)
    u, v, _ = functions(V)
    counts = []
    for n in (30, 100):
        solver = Solver(elastic(u, v) == load(v), box(triangle, n), DirichletBC(V, 0, left), preconditioner="multigrid")
        solver.solve()
        counts.append(solver.iterations)
    assert counts[1] <= 1.3 * counts[0] <= 40


def test_curved_cells_and_single_precision():
    mesh = shared_mesh("curved_tetrahedra")
    u, v, _ = functions(FiniteElement("P", tetrahedron, 3))
    checked(laplace(u, v) == load(v), mesh, DirichletBC(u.ufl_element(), 0), 40, dtype="float32")


def test_a_coefficient_that_jumps_inside_cells_and_a_negative_matrix():
    u, v, _ = functions(FiniteElement("P", triangle, 2))
    x = triangle.x
    k = conditional(sin(9 * x[0]) * sin(7 * x[1]) > 0.3, 1e3, 1)
    a = -k * inner(grad(u), grad(v)) * dx(degree=4)
    checked(a == load(v), bent(box(triangle, 40)), DirichletBC(u.ufl_element(), 0), 70)


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_discontinuous_elements(degree):
    u, v, _ = functions(FiniteElement("DG", triangle, degree))
    n, penalty = triangle.n, 600 * (degree + 1)
    a = laplace(u, v) + penalty * jump(u) * jump(v) * dS + penalty * u * v * ds
    a -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
    solver = checked(a == load(v), box(triangle, 24), [], 45)
    assert all(len(x.assembly.integrals) == 2 for x in solver.drivers.single.advice._blocks.hierarchy(0).levels[1:])


def test_newton_keeps_its_aggregates_until_the_matrix_has_changed(monkeypatch):
    calls = []
    build = hierarchy.aggregate_below
    monkeypatch.setattr(hierarchy, "aggregate_below", lambda *given: calls.append(1) or build(*given))
    _, v, w = functions(FiniteElement("P", triangle, 2))
    k = Constant(triangle)
    F = k * ((1 + w**2 / 4) * inner(grad(w), grad(v)) - v) * dx
    solver = checked(F == 0, box(triangle, 24), DirichletBC(w.ufl_element(), 0, left), 90, {k: 1}, unknown=w)
    assert solver.iterations > 2 and len(calls) == 1
    first = solver.linear_iterations
    solver.solve({k: 1e6})
    assert len(calls) == 2 and solver.linear_iterations <= first + 3


def test_a_solve_moves_no_vector_and_repeats_bit_for_bit(compiled):
    u, v, _ = functions(FiniteElement("P", triangle, 2))
    solvers = [
        Solver(laplace(u, v) == load(v), box(triangle, 20), DirichletBC(u.ufl_element(), 0), **options)
        for options in [{"preconditioner": "multigrid", "device": compiled}] * 2
    ]
    first, second = (solver.solve() for solver in solvers)
    before = first.device.transfers
    again = solvers[0].solve()
    assert first.device.transfers == before
    assert np.array_equal(first.to_host(), second.to_host()) and np.array_equal(first.to_host(), again.to_host())


W = VectorElement("P", triangle, 2) * FiniteElement("P", triangle, 1)
(z, p), (y, q) = TrialFunctions(W), TestFunctions(W)
stokes = laplace(z, y) - (p * div(y) + q * div(z)) * dx
by_blocks = laplace(z, y) + p * q * dx


@pytest.mark.parametrize(
    ("a", "preconditioner", "method"),
    [
        (stokes, by_blocks, "minres"),
        (stokes, laplace(z, y) - p * q * dx, "minres"),
        (stokes + z[0].dx(1) * y[0] * dx, by_blocks, "gmres"),
    ],
    ids=range(3),
)
def test_a_saddle_point_with_a_form_as_its_preconditioner(a, preconditioner, method):
    bcs = DirichletBC(W, 0, where=lambda x: (x[1] == 0) | (x[1] == 1), sub=0)
    assert checked(a == load(y), box(triangle, 16), bcs, 170, preconditioner=preconditioner).method == method


def test_the_pressure_of_a_closed_cavity_is_found_up_to_a_constant(device):
    mesh, x = box(triangle, 8), triangle.x
    L = dot(grad(x[0] + 2 * x[1]), y) * dx
    found = runtime.solve(stokes == L, mesh, bcs=DirichletBC(W, 0, sub=0), preconditioner=by_blocks, device=device)
    assert_close(found.sub(1), mesh.points @ [1, 2] - 1.5, 1e-7)
    with pytest.raises(ConvergenceError, match="incompatible"):
        inflow = DirichletBC(W, as_vector([x[0], 0]), sub=0)
        runtime.solve(stokes == L, mesh, bcs=inflow, preconditioner=by_blocks, device=device)


@pytest.mark.parametrize("rollers", [False, True])
def test_a_floating_body_stretches_under_balanced_loads_and_is_refused_others(rollers):
    V = VectorElement("P", triangle, 2)
    u, v, w = functions(V)
    mesh = box(triangle, 16)
    bcs = [DirichletBC(V, 0, where=left, sub=0)] * rollers
    solver = Solver(elastic(u, v) == dot(triangle.n, v) * ds, mesh, bcs, preconditioner="multigrid")
    error = sym(grad(w)) - Identity(2) / 4
    assert runtime.assemble(inner(error, error) * dx, mesh, {w: solver.solve()}) < 1e-16
    assert solver.iterations < 40 and len(solver.drivers.single.linear.modes.modes) == (1 if rollers else 3)
    with pytest.raises(ConvergenceError, match="incompatible"):
        runtime.solve(elastic(u, v) == v[1] * dx, mesh, bcs=bcs, preconditioner="multigrid")


@pytest.mark.parametrize("preconditioner", ["jacobi", "multigrid"])
def test_pure_neumann_problems(preconditioner):
    u, v, w = functions(FiniteElement("P", triangle, 2))
    mesh, flux = box(triangle, 20), triangle.n[0] * v * ds
    expected = runtime.solve(laplace(u, v) == flux, mesh, preconditioner="jacobi")
    for nullspace in (None, [1]):
        found = runtime.solve(laplace(u, v) == flux, mesh, preconditioner=preconditioner, nullspace=nullspace)
        assert_close(found, expected, 1e-7)
    for equation in (laplace(u, v) == v * dx, laplace(w, v) - v * dx == 0):
        with pytest.raises(ConvergenceError, match="incompatible"):
            runtime.solve(equation, mesh, unknown=w, preconditioner=preconditioner)
    with pytest.raises(InputError, match="does not take it to 0"):
        runtime.solve(laplace(u, v) == flux, mesh, nullspace=[triangle.x[0]])


def test_the_default_takes_multigrid_only_where_it_pays(small_is_large):
    def chosen(a, element):
        u, v, _ = functions(element)
        solver = Solver(a(u, v) == load(v), box(triangle, 12))
        solver.solve()
        return solver.preconditioner

    P2 = FiniteElement("P", triangle, 2)
    assert chosen(lambda u, v: laplace(u, v) + u * v * dx, P2) == "multigrid"
    assert chosen(lambda u, v: 1e-5 * laplace(u, v) + u * v * dx, P2) == "jacobi"
    assert chosen(lambda u, v: laplace(u, v) + (u.dx(0) + u) * v * dx, P2) == "multigrid"
    assert chosen(lambda u, v: laplace(u, v) + (100 * u.dx(0) + u) * v * dx, P2) != "multigrid"
    assert chosen(lambda u, v: (div(u) * div(v) + dot(u, v)) * dx, FiniteElement("RT", triangle, 1)) == "multigrid"


@pytest.mark.parametrize("shift", [0, 200])
def test_the_default_goes_on_without_multigrid_when_that_fails(small_is_large, monkeypatch, shift):
    monkeypatch.setattr(linear, "_PATIENCE", 500 if shift else 2)
    u, v, _ = functions(FiniteElement("P", triangle, 2))
    arguments = laplace(u, v) - shift * u * v * dx == load(v), box(triangle, 30), None, DirichletBC(u.ufl_element(), 0)
    solver = Solver(*arguments[:2], arguments[3])
    found = solver.solve()
    assert "multigrid, as the problem is large and elliptic" in solver.report() and solver.method == "direct"
    assert_close(found, runtime.solve(*arguments, preconditioner="jacobi"), 1e-7)


def test_what_multigrid_cannot_do_is_named():
    mesh = box(triangle, 4)
    with pytest.raises(InputError, match="no block for the part.*give as preconditioner= a form"):
        runtime.solve(stokes == load(y), mesh, bcs=DirichletBC(W, 0, left, sub=0), preconditioner="multigrid")
    with pytest.raises(FormError, match="preconditioner: expected a bilinear form"):
        runtime.solve(stokes == load(y), mesh, preconditioner=q * dx)
    u, v, _ = functions(FiniteElement("Regge", triangle, 1))
    with pytest.warns(MCFCWarning, match="no coarser space"):
        checked(inner(u, v) * dx + 0.01 * laplace(u, v) == tr(v) * dx, mesh, [], 200)
