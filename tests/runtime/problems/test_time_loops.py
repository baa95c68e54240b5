"""Time loops as users write them, and weak terms that must never be taken for none."""

import numpy as np
import pytest
from support import assert_close, bent, box, functions

from mcfc import *
from mcfc import runtime
from mcfc.runtime import linalg
from mcfc.runtime.assembly.real import Assembly

V = FiniteElement("P", triangle, 1)
u, v, w = functions(V)
c, x = Constant(triangle), SpatialCoordinate(triangle)
MESH = bent(box(triangle, 6))
FORMS = u * v * dx, inner(grad(u), grad(v)) * dx
MASS, STIFFNESS = (runtime.assemble(form, MESH, device="numpy").toarray() for form in FORMS)
START = runtime.interpolate(V, MESH, sin(3 * x[0]), device="numpy").to_host()


def test_a_loop_over_matrices(device):
    M, K = (runtime.assemble(form, MESH, device=device) for form in FORMS)
    f, expected = runtime.Function(V, MESH, START.copy(), device=device), START
    for dt in [0.01] * 20 + [0.02] * 3:
        linalg.solve(M + dt * K, M @ f, out=f)
        expected = np.linalg.solve(MASS + dt * STIFFNESS, MASS @ expected)
    assert_close(f, expected, 1e-8)


def test_a_solver_assembles_its_matrix_only_when_that_changes(device, monkeypatch):
    matrices = []
    entries = Assembly.entries
    monkeypatch.setattr(
        Assembly, "entries", lambda own, *given: matrices.append(len(own.spaces)) or entries(own, *given)
    )
    k = Coefficient(V)
    solver = runtime.Solver((u * v + c * k * inner(grad(u), grad(v))) * dx == w * v * dx, MESH, device=device)
    f, conductivity = (runtime.interpolate(V, MESH, own, device=device) for own in (sin(3 * x[0]), 1.0))
    expected, factor = START, 1
    for step, dt in enumerate([0.01] * 20 + [0.02] * 3):
        if step == 15:
            conductivity *= 3
            factor = 3
        solver.solve({w: f, c: dt, k: conductivity}, f)
        expected = np.linalg.solve(MASS + factor * dt * STIFFNESS, MASS @ expected)
    assert_close(f, expected, 1e-8)
    assert matrices.count(2) == 3


def test_a_long_nonlinear_loop_stays_accurate():
    old = Coefficient(V)
    F = ((w - old) * v + c * (1 + 5 * w**2) * inner(grad(w), grad(v))) * dx
    solver, f = runtime.Solver(F == 0, MESH, unknown=w), runtime.Function(V, MESH, START)
    for dt in [0.002] * 30 + [0.5, 0.001]:
        before = f.to_host()
        solver.solve({old: before, c: dt}, f)
        first, last = (
            runtime.assemble(F, MESH, {w: own, old: before, c: dt}, device="numpy") for own in (before, f.to_host())
        )
        assert np.linalg.norm(last) <= 1e-9 * np.linalg.norm(first)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_arithmetic_and_assignment(device, dtype):
    f, g = (runtime.interpolate(V, MESH, own, device=device, dtype=dtype) for own in (x[0], x[1]))
    px, py = f.dof_coordinates().T
    assert_close(f + 2 * g - f / 4, 0.75 * px + 2 * py, 1e-6)
    f.assign(w * w + c, {w: f, c: 2})
    assert_close(f, px**2 + 2, 1e-6)
    runtime.interpolate(V, MESH, w - x[0], {w: g}, out=g)
    assert_close(g, py - px, 1e-6)
    mixed = runtime.Function(VectorElement(V) * V, MESH, device=device, dtype=dtype)
    mixed.assign(g, sub=1)
    mixed.assign(3, sub=(0, 1))
    assert_close(mixed.at(MESH.points[7]), [0, 3, MESH.points[7] @ [-1, 1]], 1e-6)


def test_a_users_array_is_shared_only_with_a_device_that_is_named():
    given = np.zeros(49)
    first = runtime.Function(V, MESH, given)
    first.assign(1)
    assert not given.any()
    assert np.shares_memory(runtime.Function(V, MESH, first.dofs).dofs, first.dofs)
    assert np.shares_memory(runtime.Function(V, MESH, given, device="cpu").dofs, given)


def test_factors_follow_a_matrix_that_loses_its_symmetry():
    solver = runtime.Solver(FORMS[0] + c * u.dx(0) * v * dx == w * v * dx, MESH, method="direct")
    skew = runtime.assemble(u.dx(0) * v * dx, MESH, device="numpy").toarray()
    for weight in (0, 0, 1e-7, 0.01, 0):
        assert_close(solver.solve({c: weight, w: START}), np.linalg.solve(MASS + weight * skew, MASS @ START), 1e-9)
        assert solver.iterations == 1 and "pivoting" not in solver.report()


@pytest.mark.parametrize("name", ["opencl", "cuda"])
def test_no_array_leaves_a_device_in_a_loop(name):
    equation = (u * v + 0.01 * (u.dx(0) * v + inner(grad(u), grad(v)))) * dx == w * v * dx
    solver = runtime.Solver(equation, MESH, device=name)
    state = solver.solve({w: START})
    before = solver.device.transfers
    for _ in range(40):
        solver.solve({w: state}, out=state)
    assert solver.device.transfers == before
