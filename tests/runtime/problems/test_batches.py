"""Batches of every kind of problem, against single solves with SciPy's SuperLU on the reference's matrices."""

import sys

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import assert_close, bent, box, cupy_on_host, functions

from mcfc import *
from mcfc import runtime
from mcfc.runtime.linalg.factors.direct import native_device
from mcfc.runtime.linalg.factors.lanes import InLanes

MESH = bent(box(triangle, 3))
V = FiniteElement("P", triangle, 2)
u, v, w = functions(V)
k, c, x = Coefficient(FiniteElement("DG", triangle, 0)), Constant(triangle), SpatialCoordinate(triangle)
RANDOM = np.random.default_rng(0)
K = np.exp(RANDOM.standard_normal((5, MESH.num_cells)))
BC = runtime.DirichletBC(V, x[0])
CONDUCTION = (k * (1 + w**2) * inner(grad(w), grad(v)) - c * v) * dx


def directly(a, L, mesh, values, bcs, dtype="float64"):
    A, b = runtime.assemble_system(a, L, mesh, values, bcs=bcs, device="numpy", dtype=dtype)
    return spsolve(A.to_host().tocsc(), b)


def residual_norm(dofs, values, mesh=MESH):
    residual = runtime.assemble(CONDUCTION, mesh, values | {w: dofs}, device="numpy")
    assert_close(dofs[BC.dofs(mesh)], runtime.interpolate(V, mesh, x[0]).to_host()[BC.dofs(mesh)], 1e-6)
    return abs(np.delete(residual, BC.dofs(mesh))).max()


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-3)])
def test_nonlinear_samples_each_go_their_own_way(device, dtype, tolerance):
    loads = np.array([0.0, 1, 30, 300, -100])
    solver = runtime.Solver(CONDUCTION == 0, MESH, BC, unknown=w, device=device, dtype=dtype)
    rows = solver.solve_samples({k: K, c: loads, w: RANDOM.random((5, solver.space.size))})
    for row, own, load in zip(rows, K, loads, strict=True):
        assert residual_norm(row, {k: own, c: load}) < tolerance * (1 + abs(load))


def test_a_sample_without_a_root_fails_alone():
    solver = runtime.Solver((w**2 - c) * v * dx == 0, MESH, unknown=w)
    with pytest.raises(ConvergenceError) as caught:
        solver.solve_samples({c: [4.0, -1, 9], w: 1.3})
    assert list(caught.value.failures) == [1] and np.isnan(caught.value.solutions[1]).all()
    assert_close(caught.value.solutions[[0, 2]], np.outer([2, 3], np.ones(solver.space.size)), 1e-9)


def test_mixed_samples(device):
    W = VectorElement("P", triangle, 2) * FiniteElement("P", triangle, 1)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a, L = (k * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx, x[0] * v[1] * dx
    bcs = [runtime.DirichletBC(W, 0, lambda x: x[0] < 0.8, sub=0)]
    rows = runtime.Solver(a == L, MESH, bcs, device=device).solve_samples({k: K})
    assert_close(rows, [directly(a, L, MESH, {k: own}, bcs) for own in K], 1e-8)


def test_complex_samples(device):
    a, L = (inner(grad(u), grad(v)) - c * k * inner(u, v)) * dx, inner(x[1], v) * dx
    shifts = 30 + 1j * np.arange(5)
    rows = runtime.Solver(a == L, MESH, BC, device=device, dtype=complex).solve_samples({k: K, c: shifts})
    expected = [directly(a, L, MESH, {k: own, c: shift}, [BC], complex) for own, shift in zip(K, shifts, strict=True)]
    assert_close(rows, expected, 1e-8)


def test_some_samples_have_a_null_space():
    a, L = (k * inner(grad(u), grad(v)) + c * u * v) * dx, v.dx(0) * dx
    rows = runtime.Solver(a == L, MESH).solve_samples({k: K[:2], c: [0.0, 1]})
    expected = directly(a, L, MESH, {k: K[0], c: 1e-7}, [])
    assert_close(rows[0] - rows[0].mean(), expected - expected.mean(), 1e-6)
    assert_close(rows[1], directly(a, L, MESH, {k: K[1], c: 1}, []), 1e-8)


def test_samples_of_points(device):
    points = MESH.points + 0.03 * RANDOM.standard_normal((3, *MESH.points.shape))
    solver = runtime.Solver(CONDUCTION == 0, MESH, BC, unknown=w, device=device)
    for row, own in zip(solver.solve_samples({k: K[0], c: 5.0, x: points}), points, strict=True):
        assert residual_norm(row, {k: K[0], c: 5.0}, MESH.with_points(own)) < 1e-8


@pytest.mark.skipif(sys.modules["cupy"] is not cupy_on_host, reason="counts on the stand-in for CuPy")
@pytest.mark.parametrize("equation", [CONDUCTION == 0, k * inner(grad(u), grad(v)) * dx == c * v * dx])
def test_launches_do_not_grow_with_the_samples(equation):
    counts = []
    for copies in (1, 8):
        solver = runtime.Solver(equation, MESH, BC, unknown=w, device="cuda")
        cupy_on_host.machine.launches.clear()
        rows = solver.solve_samples({k: np.tile(K, (copies, 1)), c: 1.0}, on_device=True)
        counts.append(len(cupy_on_host.machine.launches))
        assert isinstance(rows, cupy_on_host.ndarray)
    assert counts[1] <= 1.1 * counts[0]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("wind", [0, 5])
def test_factors_in_vector_lanes(monkeypatch, dtype, wind):
    """19 samples leave the last vector part empty. One has no viscosity, and so loses its pivots."""
    monkeypatch.setattr(native_device(), "threads", 2)
    W = VectorElement("P", triangle, 2) * FiniteElement("P", triangle, 1)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = (k * inner(grad(u), grad(v)) + wind * k * dot(u.dx(0), v) - p * div(v) - q * div(u)) * dx
    fields = np.exp(np.random.default_rng(0).standard_normal((19, MESH.num_cells)))
    fields[11] = 0
    bcs = [runtime.DirichletBC(W, 0, lambda x: x[0] < 0.8, sub=0)]
    solver = runtime.Solver(a == x[0] * v[1] * dx, MESH, bcs, dtype=dtype, method="direct")
    sound = np.delete(fields, 11, axis=0)
    expected = [directly(a, x[0] * v[1] * dx, MESH, {k: own}, bcs) for own in sound]
    assert_close(solver.solve_samples({k: sound}), expected, 1e-8 if dtype == "float64" else 1e-3)
    factors = solver.drivers.last.linear.preconditioner()
    assert isinstance(factors._supernodal, InLanes) and "pivoting" not in solver.report()
    if dtype == "float64":
        b, y = np.random.default_rng(1).random((2, 18 * solver.space.size))
        assert y @ (factors @ b) == pytest.approx(b @ (factors.T @ y), rel=1e-5)
    with pytest.raises(ConvergenceError) as caught:
        solver.solve_samples({k: fields})
    assert list(caught.value.failures) == [11]
    assert_close(np.delete(caught.value.solutions, 11, axis=0), expected, 1e-3)


def test_a_tangled_sample_of_points_is_named():
    points = np.tile(MESH.points, (300, 1, 1))
    points[257, 5] += 0.6
    with pytest.raises(MeshError, match="sample 257"):
        runtime.Assembler(v * dx, MESH).assemble_samples({x: points})
