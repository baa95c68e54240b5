import logging

import numpy as np
import pytest
from support import assert_close, box, functions, shuffled

from mcfc import *
from mcfc import runtime
from mcfc.runtime import DirichletBC, Solver, solve

mesh, P2, x = shuffled(box(triangle, 8)), FiniteElement("P", triangle, 2), triangle.x
u, v, w = functions(P2)
exact = 1 + x[0] ** 2 + x[0] * x[1]
laplace, wind = inner(grad(u), grad(v)) * dx, 10 * u.dx(0) * v * dx
bcs = [DirichletBC(P2, lambda x: 1 + x[0] ** 2 + x[0] * x[1])]
expected = runtime.interpolate(P2, mesh, exact, device="numpy")


def problem(a):
    return a == replace(a, {u: exact})


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cg"},
        {"method": "gmres"},
        {"method": "direct"},
        {"method": "cg", "matrix_free": True},
        {"method": "gmres", "matrix_free": "matrices"},
        {"method": "cg", "preconditioner": "none"},
        {"preconditioner": "amg"},
    ],
    ids=str,
)
def test_each_method_finds_the_solution(device, options):
    if "amg" in options.values():
        pytest.importorskip("pyamg")
    assert_close(solve(problem(laplace), mesh, bcs=bcs, device=device, **options), expected, 1e-8)


@pytest.mark.parametrize(
    ("a", "method"),
    [(laplace, "cg"), (-laplace, "cg"), (laplace + wind, "gmres"), (laplace - 300 * u * v * dx, "direct")],
    ids=range(4),
)
def test_the_default_picks_what_works(a, method):
    solver = Solver(problem(a), mesh, bcs)
    assert_close(solver.solve(), expected, 1e-7)
    assert solver.method == method


def test_a_large_system_goes_without_a_matrix_where_that_is_faster():
    def solver(degree, size, **options):
        p, q, _ = functions(FiniteElement("P", hexahedron, degree))
        return Solver((1e-6 * inner(grad(p), grad(q)) + p * q) * dx == q * dx, box(hexahedron, size), **options)

    large = solver(4, 15)
    assert large.matrix_free and solver(4, 12, method="cg").matrix_free
    assert abs(large.solve().to_host() - 1).max() < 1e-6
    others = solver(4, 12), solver(4, 15, preconditioner="amg"), solver(1, 48, method="cg")
    assert not any(other.matrix_free for other in others)


def test_single_precision(device):
    assert_close(solve(problem(laplace), mesh, bcs=bcs, device=device, dtype="float32"), expected, 1e-4)


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_iterations_move_no_vector(compiled, method):
    k = runtime.interpolate(P2, mesh, 1.0, device=compiled)
    solver, result = Solver(w * u * v * dx + laplace == v * dx, mesh, bcs, method=method, device=compiled), k.copy()
    solver.solve({w: k}, result)
    k.assign(2.0)
    before = solver.device.transfers
    solver.solve({w: k}, result)
    assert solver.device.transfers == before and solver.iterations > 10


def test_failure_raises_with_the_history_and_leaves_the_output():
    out = runtime.interpolate(P2, mesh, 7.0)
    with pytest.raises(ConvergenceError, match="Residual history") as caught:
        solve(problem(laplace), mesh, bcs=bcs, max_iterations=3, out=out)
    assert len(caught.value.history) == 4 and (out.to_host() == 7).all()


@pytest.mark.parametrize("method", ["auto", "cg", "gmres", "direct"])
def test_a_system_without_a_solution_never_gives_one(method):
    with pytest.raises(ConvergenceError):
        solve(laplace == v * dx, mesh, method=method)


def test_nan_in_the_data_is_an_error():
    for equation in (w * u * v * dx == v * dx, u * v * dx == w * v * dx):
        with pytest.raises(ConvergenceError, match="not finite"):
            solve(equation, mesh, {w: np.nan})


def test_a_singular_system_warns():
    with pytest.warns(MCFCWarning, match="singular"):
        solve(laplace == (x[0] - 0.5) * v * dx, mesh, method="direct")


def test_a_real_element_fixes_the_mean():
    W = P2 * FiniteElement("Real", triangle, 0)
    (p, c), (q, d) = TrialFunctions(W), TestFunctions(W)
    found = solve((inner(grad(p), grad(q)) + c * q + p * d) * dx == triangle.n[0] * q * ds, mesh)
    assert found.at([0.8, 0.1]) == pytest.approx([0.3, 0], abs=1e-9)


F = ((1 + w**2) * inner(grad(w), grad(v)) + div((1 + exact**2) * grad(exact)) * v) * dx


@pytest.mark.parametrize("matrix_free", [False, True])
def test_newton_converges_quadratically(device, matrix_free):
    solver = Solver(F == 0, mesh, bcs, unknown=w, device=device, matrix_free=matrix_free)
    assert_close(solver.solve({w: 1.0}), expected, 1e-8)
    assert solver.iterations <= 7 and solver.history[-2] < 10 * solver.history[-3] ** 2


def test_the_line_search_saves_a_diverging_iteration():
    assert_close(solve(atan(w - 1) * v * dx(degree=4) == 0, mesh, {w: 9.0}, unknown=w), np.ones(289), 1e-8)
    assert_close(solve(ln(w) * v * dx(degree=4) == 0, mesh, {w: 9.0}, unknown=w), np.ones(289), 1e-8)


def test_newton_fails_loudly_without_a_root():
    with pytest.raises(ConvergenceError, match="Newton.*Residual history"):
        solve((1 + w**2) * v * dx == 0, mesh, {w: 0.7}, unknown=w)


def test_progress_is_logged_without_a_terminal(caplog):
    with caplog.at_level(logging.INFO, "mcfc"):
        solve(F == 0, mesh, {w: 1.0}, bcs, unknown=w)
    assert "Newton step 2" in caplog.text


def test_progress_is_a_bar_on_a_terminal(capsys, monkeypatch):
    from mcfc.runtime.progress import Progress

    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with Progress("tuning", 4, delay=0) as progress:
        progress.step()
    assert "tuning:   0%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        (F == 0, {}, "unknown="),
        (laplace, {}, "expected an equation"),
        (problem(laplace), {"method": "lu"}, "one of auto, cg"),
        (problem(laplace), {"method": "direct", "matrix_free": True}, "need a matrix"),
        (problem(laplace), {"rtol": -1}, "tolerances"),
        (laplace == TestFunction(FiniteElement("P", triangle, 1)) * dx, {}, "one space"),
    ],
    ids=range(6),
)
def test_mistakes_are_named(equation, options, message):
    with pytest.raises(MCFCError, match=message):
        solve(equation, mesh, **options)
