"""The algebra of linear maps, and solving with them, against dense NumPy."""

import numpy as np
import pytest
import scipy.sparse
from support import assert_close, box, functions, python

from mcfc import *
from mcfc import runtime
from mcfc.runtime import linalg

N = 60
RANDOM = np.random.default_rng(0)
B = RANDOM.standard_normal(N)
LAPLACE = 2.1 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
SKEW = np.eye(N, k=1) - np.eye(N, k=-1)
DENSE = {
    "definite": LAPLACE,
    "indefinite": LAPLACE - 1.03 * np.eye(N),
    "unsymmetric": LAPLACE + 0.6 * SKEW,
    "hermitian": LAPLACE + 0.2j * SKEW,
    "complex symmetric": LAPLACE + np.diag(1j * RANDOM.random(N)),
    "complex": LAPLACE + (0.3 + 0.2j) * SKEW,
}


def dense_of(linear_map):
    return np.column_stack([runtime.to_host(linear_map @ column) for column in np.eye(linear_map.shape[1])])


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_the_algebra_of_matrices(device, dtype):
    unit = 1 + 2j if dtype == "complex128" else 1
    a, b, c = (
        unit * scipy.sparse.random_array((7, n), density=0.4, random_state=k).toarray() for k, n in enumerate((7, 7, 4))
    )
    A, B, C = (linalg.Matrix.from_scipy(own, device=device, dtype=dtype) for own in (a, b, c))
    pairs = [
        (A + 0.5 * B, a + 0.5 * b),
        (sum([A, -B, A / 4]), 1.25 * a - b),
        (C.T @ A @ C, c.T @ a @ c),
        (linalg.block([[A, C], [C.T, None]]), np.block([[a, c], [c.T, np.zeros((4, 4))]])),
    ]
    for found, expected in pairs:
        assert isinstance(found, linalg.Matrix) and found.dtype == dtype
        assert_close(found.toarray(), expected, 10 * np.finfo(dtype).eps)


def test_the_algebra_of_operators(device):
    u, v, _ = functions(FiniteElement("P", triangle, 1))
    forms = u.dx(0) * v * dx, u * v * dx
    k, m = (runtime.assemble(form, box(triangle), device="numpy").toarray() for form in forms)
    K = runtime.Assembler(forms[0], box(triangle), device=device).operator()
    M = runtime.assemble(forms[1], K.test.mesh, device=device)
    assert_close(dense_of((M - 2 * K).T @ M), (m - 2 * k).T @ m)
    assert_close((M - 2 * K).diagonal(), np.diag(m - 2 * k))
    assert_close(dense_of(linalg.block([[K, None], [M, K.T]])), np.block([[k, 0 * k], [m, k.T]]))
    assert_close(linalg.solve(M + 0.01 * K, np.ones(9)), np.linalg.solve(m + 0.01 * k, np.ones(9)), 1e-9)


def test_maps_that_do_not_fit_are_refused():
    A, C = (linalg.Matrix.from_scipy(np.ones((3, n))) for n in (3, 2))
    for mistake, message in [
        (lambda: A + C, "sizes or their spaces differ"),
        (lambda: C @ A, "sizes or their spaces differ"),
        (lambda: linalg.solve(C, np.ones(3)), "one space for both"),
        (lambda: linalg.solve(np.eye(3), np.ones(3)), "from_scipy"),
        (lambda: linalg.solve(A, np.ones(2)), "right-hand side"),
        (lambda: linalg.block([[A, C.T]]), "sizes must agree"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()


@pytest.mark.parametrize("kind", DENSE)
@pytest.mark.parametrize("options", [{}, {"method": "gmres", "restart": 70}, {"method": "direct"}], ids=str)
def test_solving_with_a_matrix_of_the_users(device, kind, options):
    matrix = linalg.Matrix.from_scipy(DENSE[kind], device=device)
    assert_close(linalg.solve(matrix, B, **options), np.linalg.solve(DENSE[kind], B), 1e-8)


@pytest.mark.parametrize("kind", DENSE)
@pytest.mark.parametrize("library", ["auto", "superlu"])
def test_factors_and_their_transpose(kind, library):
    factors = linalg.Factors(linalg.Matrix.from_scipy(DENSE[kind]), library=library)
    assert_close(factors @ B, np.linalg.solve(DENSE[kind], B), 1e-9)
    assert_close(factors.T @ B, np.linalg.solve(DENSE[kind].T, B), 1e-9)


def test_any_method_nests_in_any_other(device):
    A, S = (linalg.Matrix.from_scipy(DENSE[kind], device=device) for kind in ("unsymmetric", "definite"))
    inner = linalg.CG(S, linalg.Chebyshev(S, linalg.Jacobi(S), degree=2), max_iterations=3)
    assert_close(linalg.GMRES(A, inner) @ B, np.linalg.solve(DENSE["unsymmetric"], B), 1e-8)
    schur = S + A.T @ linalg.MINRES(S, rtol=1e-13) @ A
    expected = LAPLACE + DENSE["unsymmetric"].T @ np.linalg.solve(LAPLACE, DENSE["unsymmetric"])
    assert_close(linalg.solve(schur, B, preconditioner=linalg.Factors(S)), np.linalg.solve(expected, B), 1e-8)


def test_incomplete_factors_of_a_tridiagonal_matrix_precondition_it(compiled):
    A = linalg.Matrix.from_scipy(DENSE["unsymmetric"], device=compiled)
    found = linalg.solve(A, B, method="gmres", preconditioner=linalg.IncompleteFactors(A), max_iterations=30)
    assert_close(found, np.linalg.solve(DENSE["unsymmetric"], B), 1e-8)


def test_a_matrix_that_is_changed_in_place_is_noticed():
    A = linalg.Matrix.from_scipy(LAPLACE)
    for step in range(1, 40):
        if step % 13 == 0:
            A.data[0] += 1
        assert_close(linalg.solve(A, B), np.linalg.solve(A.toarray(), B), 1e-8)


def test_a_failure_leaves_the_output():
    out = np.ones(N)
    with pytest.raises(ConvergenceError):
        linalg.solve(linalg.Matrix.from_scipy(LAPLACE), B, out=out, method="cg", max_iterations=2)
    assert (out == 1).all()


def test_factors_that_cannot_fit_are_refused_with_the_remedy():
    code = """
import resource, pytest
from mcfc import runtime
V = VectorElement("P", tetrahedron, 1)
u, v = TrialFunction(V), TestFunction(V)
equation = (inner(sym(grad(u)), grad(v)) + dot(u, v)) * dx == v[0] * dx
runtime.solve(equation, runtime.unit_cube(2), method="direct")
solver = runtime.Solver(equation, runtime.unit_cube(30), method="direct")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 700 * 2**20, -1))
with pytest.raises(UnsupportedError, match="would need .* GiB.*use an iterative method"):
    solver.solve()
"""
    python(code)
