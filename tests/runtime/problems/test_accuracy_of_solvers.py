"""A solve that returns is accurate, however its rows and fields are scaled."""

import numpy as np
import pytest
from support import assert_close, box, functions, shuffled, units

from mcfc import *
from mcfc import runtime
from mcfc.runtime import DirichletBC, Solver, solve

P2, x, k = FiniteElement("P", triangle, 2), triangle.x, Constant(triangle)
u, v, w = functions(P2)
METHODS = ["auto", "cg", "gmres", "direct"]
electrodes = [DirichletBC(P2, 1.0, where=lambda x: x[0] == 0), DirichletBC(P2, 0.0, where=lambda x: x[0] == 1)]


def layers(*stiff):
    """A square whose stripes between some abscissas have the tag 1."""
    return box(triangle, 8).with_tags({1: lambda x: np.any([(a < x[0]) & (x[0] < b) for a, b in stiff], axis=0)})


def conduction(f):
    return k * inner(grad(f), grad(v)) * dx(1) + inner(grad(f), grad(v)) * dx(0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("problem", units.PROBLEMS, ids=lambda problem: problem.__name__)
def test_units_do_not_change_the_answer(problem, dtype):
    units.check_units_do_not_matter(problem, shuffled(box(triangle, 3)), range(12), dtype)


def test_units_do_not_change_the_answer_without_a_matrix(device):
    a = (inner(grad(u), grad(v)) + k * u * v) * dx
    for size in (1e-30, 1, 1e30):
        found = solve(size * a == v * dx, box(triangle, 3), {k: 2}, matrix_free=True, device=device)
        assert_close(found, np.full(49, 0.5 / size), 1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("contrast", [6e9, 1e20, 1e40])
def test_water_beside_copper_is_solved(method, contrast):
    found = solve(conduction(u) == 0, layers((0, 0.25)), {k: contrast}, electrodes, method=method)
    assert found.at([0.625, 0.5]) == pytest.approx(0.5, 1e-7)


@pytest.mark.parametrize("method", ["auto", "cg", "direct"])
@pytest.mark.parametrize("stiff", [[(0.5, 0.75)], [(0, 0.25), (0.5, 0.75)]], ids=["alone", "beside an electrode"])
def test_a_floating_conductor_finds_its_potential(method, stiff):
    expected = 0.25 / (1 - 0.25 * len(stiff))
    found = solve(conduction(u) == 0, layers(*stiff), {k: 1e9}, electrodes, method=method)
    assert found.at([0.6, 0.5]) == pytest.approx(expected, 1e-4)
    found = solve(conduction(w) == 0, layers(*stiff), {k: 1e9}, electrodes, method=method, unknown=w)
    assert found.at([0.6, 0.5]) == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "contrast"), [("float64", 1e15), ("float64", 1e25), ("float32", 1e7)])
def test_a_contrast_that_rounding_swallows_is_named(method, dtype, contrast):
    with pytest.raises(ConvergenceError, match="rows of one field differ in size"):
        solve(conduction(u) == 0, layers((0.5, 0.75)), {k: contrast}, electrodes, method=method, dtype=dtype)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0, 1])
def test_a_penalty_leaves_the_inside_solved(method, value):
    mesh = box(triangle, 8).with_tags(facet_tags={1: lambda x: x[0] == 0, 2: lambda x: x[0] == 1})
    F = inner(grad(u), grad(v)) * dx - 2 * v * dx + k * (u - value) * v * ds((1, 2))
    solver = Solver(lhs(F) == rhs(F), mesh, method=method)
    for penalty in (1e8, 1e12, 1e20, 1e30):
        assert solver.solve({k: penalty}).at([0.5, 0.5]) == pytest.approx(value + 0.25, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_single_precision_on_a_tiny_mesh(device, method):
    p, q, _ = functions(FiniteElement("P", tetrahedron, 1))
    cube = runtime.unit_cube(4)
    for size in (1e-9, 1e-7, 1e9):
        mesh = cube.with_points(size * cube.points)
        found = solve(p * q * dx == 3 * q * dx, mesh, device=device, dtype="float32", method=method)
        assert_close(found, np.full(125, 3), 1e-4)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_newton_solves_a_small_field_beside_a_large_one(method):
    P = FiniteElement("P", interval, 1)
    z, N = Coefficient(P * P), Constant(interval)
    (n, p), (m, q) = split(z), TestFunctions(P * P)
    solver = Solver(((n - N) * m + (p**3 + p - 10) * q) * dx == 0, box(interval, 4), unknown=z, method=method)
    for size in (1e-22, 1, 1e13, 1e22):
        for guess in (0, size, 1e8 * size):
            assert solver.solve({z: (guess, 0), N: size}).at(0.3) == pytest.approx([size, 2], rel=1e-8, abs=0)


def test_fields_whose_solution_is_zero_converge():
    W = VectorElement(P2) * FiniteElement("P", triangle, 1)
    (z, p), (y, q), state = TrialFunctions(W), TestFunctions(W), Coefficient(W)
    at_rest = (inner(grad(z), grad(y)) - p * div(y) - q * div(z) + y[1]) * dx
    walls = [DirichletBC(W, 0, where=lambda x: (x[0] == 0) | (x[0] == 1) | (x[1] == 0), sub=0)]
    for equation in (lhs(at_rest) == rhs(at_rest), action(lhs(at_rest), state) == rhs(at_rest)):
        for method in ("auto", "gmres"):
            found = solve(equation, box(triangle, 3), bcs=walls, unknown=state, method=method)
            assert found.at([0.3, 0.4]) == pytest.approx([0, 0, 0.6], abs=1e-8)
    assert abs(solve((w + w**3) * v * dx == 0, box(triangle), {w: 1}, unknown=w).to_host()).max() < 1e-12
    start = runtime.interpolate(VectorElement(P2), box(triangle), (1, 1))
    z, y, _ = functions(VectorElement(P2))
    assert solve(inner(z, y) * dx == 2 * y[0] * dx, start.mesh, out=start).at([0.3, 0.4]) == pytest.approx([2, 0])


@pytest.mark.parametrize("method", METHODS)
def test_the_tolerances_hold_for_the_true_residual(method):
    mesh, a, L = box(triangle, 8), inner(grad(u), grad(v)) * dx, x[0] * v * dx
    A, b = map(runtime.to_host, runtime.assemble_system(a, L, mesh, bcs=electrodes))
    for options in ({"rtol": 1e-4}, {"rtol": 1e-12}, {"rtol": 0, "atol": 1e-6}):
        residual = np.linalg.norm(b - A @ solve(a == L, mesh, bcs=electrodes, method=method, **options).to_host())
        assert residual <= options.get("atol", options["rtol"] * np.linalg.norm(b))
    with pytest.raises(ConvergenceError, match="rounding in float32"):
        solve(a == L, mesh, bcs=electrodes, method=method, rtol=1e-12, dtype="float32")


def test_a_jacobian_that_is_not_finite_is_named():
    z, y = functions(VectorElement(P2))[2], TestFunction(VectorElement(P2))
    F = inner(z + sqrt(inner(z, z)) * z - as_vector([6, 0]), y) * dx
    with pytest.raises(ConvergenceError, match="Jacobian is not finite at the initial guess"):
        solve(F == 0, box(triangle), {z: 0}, unknown=z)
    assert solve(F == 0, box(triangle), {z: (1, 1)}, unknown=z).at([0.3, 0.3]) == pytest.approx([2, 0], abs=1e-9)


def test_a_field_that_is_only_rounding_noise_does_not_stop_newton_but_one_without_a_root_does():
    z, (p, q) = Coefficient(P2 * P2), TestFunctions(P2 * P2)
    large = (z[0] ** 3 - 8e30) * p
    noisy = large + (exp(z[1] + 0.3 + x[0]) - exp(0.3) * exp(x[0])) * q
    found = solve(noisy * dx(degree=4) == 0, box(triangle), {z: (1e10, 0)}, unknown=z)
    assert found.at([0.3, 0.4]) == pytest.approx([2e10, 0], rel=1e-9, abs=1e-14)
    with pytest.raises(ConvergenceError):
        solve((large + (1 + z[1] ** 2) * q) * dx == 0, box(triangle), {z: (1e10, 0.7)}, unknown=z)
