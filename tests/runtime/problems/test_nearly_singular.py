"""Modes that a weak term holds, and modes that nothing holds."""

import numpy as np
import pytest
from support import assert_close, box, functions

from mcfc import *
from mcfc import runtime

MESH = box(triangle, 3)
V = FiniteElement("P", triangle, 2)
u, v, w = functions(V)
c, level, x = Constant(triangle), Constant(triangle), SpatialCoordinate(triangle)
DIFFUSION = inner(grad(u), grad(v)) * dx
TOLERANCES = {"float32": 1e-2, "float64": 1e-4, "complex128": 1e-4}


def sweep(solve, dtype):
    """Over twenty decades of a term's weight, each solution is the level that the term asks for, or is refused."""
    random = np.random.default_rng(1)
    for weight in 10 ** (np.arange(-18, 2) + random.random(20)):
        values = {c: weight, level: random.uniform(1, 400)}
        try:
            found = runtime.to_host(solve(values))
        except ConvergenceError as error:
            assert np.finfo(dtype).dtype.name in str(error) and weight < 1e7 * np.finfo(dtype).eps, (weight, error)
        else:
            assert_close(found, np.full(found.shape, values[level]), TOLERANCES[dtype])


@pytest.mark.parametrize("measure", [dx, ds], ids=["mass", "Robin"])
@pytest.mark.parametrize(
    "options", [{}, {"method": "direct"}, {"method": "gmres"}, {"method": "minres"}, {"preconditioner": "multigrid"}]
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_weak_term_gives_the_answer_or_says_that_it_cannot(dtype, options, measure):
    equation = DIFFUSION + c * u * v * measure == c * level * v * measure
    sweep(runtime.Solver(equation, MESH, dtype=dtype, **options).solve, dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_so_it_does_in_a_batch(dtype):
    solver = runtime.Solver(DIFFUSION + c * u * v * ds == c * level * v * ds, MESH, dtype=dtype)
    sweep(lambda values: solver.solve_samples(values | {c: [1, values[c]]}), dtype)


def test_so_does_weak_damping():
    equation = DIFFUSION + 1j * c * inner(u, v) * ds == 1j * c * inner(level, v) * ds
    sweep(runtime.Solver(equation, MESH, dtype="complex128").solve, "complex128")


def test_so_do_weak_springs_under_a_body():
    z, y, _ = functions(VectorElement("P", triangle, 1))
    equation = inner(sym(grad(z)), grad(y)) * dx + c * dot(z, y) * ds == c * level * (y[0] + y[1]) * ds
    sweep(runtime.Solver(equation, MESH).solve, "float64")


@pytest.mark.parametrize("preconditioner", ["auto", "multigrid"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_newton_never_returns_its_guess(dtype, preconditioner):
    F = inner(grad(w), grad(v)) * dx + c * (w**4 - level**4) / level**3 * v * ds
    solver = runtime.Solver(F == 0, MESH, unknown=w, dtype=dtype, preconditioner=preconditioner)
    sweep(lambda values: solver.solve(values | {w: 0.75 * values[level]}), dtype)


@pytest.mark.parametrize("preconditioner", ["jacobi", "multigrid"])
def test_a_free_mode_in_single_precision(preconditioner):
    equation = DIFFUSION == (x[0] - 0.5) * v * dx
    found = runtime.solve(equation, box(triangle, 40), dtype="float32", preconditioner=preconditioner)
    assert found.at([1, 0.5]) - found.at([0, 0.5]) == pytest.approx(1 / 12, rel=1e-2)


@pytest.mark.parametrize("preconditioner", ["auto", "blocks", "form"])
def test_a_load_that_is_only_in_the_constraint_rows(preconditioner):
    W = FiniteElement("RT", triangle, 1) * FiniteElement("DG", triangle, 0)
    (z, p), (y, q), both = TrialFunctions(W), TestFunctions(W), Coefficient(W)
    if preconditioner == "form":
        preconditioner = (dot(z, y) + div(z) * div(y) + p * q) * dx
    found = runtime.solve((dot(z, y) - p * div(y) - q * div(z)) * dx == -q * dx, MESH, preconditioner=preconditioner)
    assert runtime.assemble(dot(split(both)[0], FacetNormal(triangle)) * ds, MESH, {both: found}) == pytest.approx(1)
