"""A batch of samples equals the loop over them."""

import numpy as np
import pytest
from support import assert_close, bent, box, functions, mixed_box, shuffled

from mcfc import *
from mcfc import runtime
from mcfc.runtime.assembly import samples

MESH = shuffled(bent(box("triangle", 4))).with_tags(np.arange(32) % 2 + 1, {1: lambda x: x[0] < 0.1})
V = FiniteElement("P", triangle, 2)
u, v, w = functions(V)
c, b, x = Constant(triangle), VectorConstant(triangle), SpatialCoordinate(triangle)
RANDOM = np.random.default_rng(0)
VALUES = {w: 1 + RANDOM.random((5, 81)), c: 1 + RANDOM.random(5), b: RANDOM.random((5, 2))}
A = w * inner(grad(u), grad(v)) * dx + c * u * v * dx(1) + 2 * u * v * dx(2) + x[0] * u * v * ds
L = dot(b, grad(v)) * dx + v * ds
BCS = [runtime.DirichletBC(V, c * x[1], 1)]


def each(values):
    return [{key: rows[n] for key, rows in values.items()} for n in range(5)]


def assert_equals_loop(form, values=VALUES, mesh=MESH, tolerance=1e-12, **options):
    assembler = runtime.Assembler(form, mesh, **options)
    batch = runtime.to_host(assembler.assemble_samples(values))
    others = {name: value for name, value in options.items() if name != "schedule"} | {"device": "numpy"}
    for found, own in zip(batch, each(values), strict=True):
        assert_close(found, runtime.assemble(form, mesh, own, **others), tolerance)


def test_tensors_of_every_arity(device):
    assert_equals_loop(sin(w) * c * dx + x[0] * ds, device=device)
    assert_equals_loop(L, device=device, bcs=BCS, lifting=A)
    assert_equals_loop(A, device=device, bcs=BCS)


@pytest.mark.parametrize("options", [{"schedule": "teams"}, {"dtype": "float32", "tolerance": 1e-5}], ids=str)
def test_other_schedules_and_types(options):
    assert_equals_loop(
        exp(x[0] - c) * w * jump(v) * dS + action(A, w), mesh=MESH.with_points(MESH.points + 3), **options
    )


def test_complex_samples_and_several_kinds_of_cell():
    assert_equals_loop(1j * c * inner(u, v) * dx, {c: 1j + VALUES[c]}, dtype="complex128")
    assert_equals_loop(1j * c * inner(u, v) * dx, {c: VALUES[c]}, mixed_box(2, 3), dtype="complex128")
    assert_equals_loop(c * u * v * dx, mesh=mixed_box(2, 3))


def test_a_large_batch_goes_in_pieces(monkeypatch):
    monkeypatch.setattr(samples, "ENTRIES_ON_A_CPU", 2500)
    assert_equals_loop(A, bcs=BCS)


def test_matrices_multiply_their_own_vectors():
    matrices, vectors = runtime.Assembler(A, MESH).assemble_samples(VALUES), VALUES[w]
    assert_close(
        matrices @ vectors, np.array([own @ row for own, row in zip(matrices.to_host(), vectors, strict=True)])
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({c: [1, 2, 3]}, "5 of w, 3 of c"),
        ({w: 1, c: 1}, "no value with such an axis"),
        ({w: np.ones((5, 80))}, "81 dofs"),
    ],
)
def test_axes_that_do_not_fit_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        runtime.Assembler(A, MESH).assemble_samples(VALUES | values)


@pytest.mark.parametrize("a", [A, A + dot(b, grad(u)) * v * dx], ids=["symmetric", "not symmetric"])
def test_solutions(a, compiled):
    solver = runtime.Solver(a == L, MESH, BCS, device=compiled, rtol=1e-12)
    expected = [solver.solve(own).to_host() for own in each(VALUES)]
    assert_close(solver.solve_samples(VALUES), np.array(expected), 1e-10)


def test_a_sample_that_fails_is_named_and_spoils_no_other():
    solver = runtime.Solver(w * inner(grad(u), grad(v)) * dx == c * v * dx, MESH, BCS)
    values = {w: VALUES[w] * [[1], [np.nan], [1e-200], [0], [1]], c: [1, 1, 1, 1, 0]}
    with pytest.raises(ConvergenceError, match="2 of 5 samples failed: 1, 3") as failure:
        solver.solve_samples(values)
    assert np.isnan(failure.value.solutions[[1, 3]]).all()
    for n in (0, 2, 4):
        assert_close(failure.value.solutions[n], solver.solve(each(values)[n]), 1e-8)
