"""Each row of the language's tables, by value at a point."""

import math

import numpy as np
import pytest
import scipy.special

from mcfc import *

x, POINT = tetrahedron.x, (0.3, 0.5, 0.7)
X = np.array(POINT)


def _tensors(x, make):
    a, b = make([x[0], x[1] * x[2], 1 + x[0] ** 2]), make([2 - x[1], x[2], x[0] * x[1]])
    A = make([[1 + x[0], x[1], x[2] ** 2], [x[0] * x[1], 2 + x[2], 3 * x[0]], [x[2], x[0] - x[1], 3 + x[1]]])
    return a, b, A, make([[x[(m + 2 * n) % 3] + m + 1 for n in range(3)] for m in range(3)])


a, b, A, B = _tensors(x, as_tensor)
a_, b_, A_, B_ = _tensors(X, np.array)
f, f_ = x[0] * x[1] + 0.25, 0.4
T, T_ = outer(A, B), np.multiply.outer(A_, B_)
#: The derivative of a[m] by x[n].
DA = np.array([[1, 0, 0], [0, X[2], X[1]], [2 * X[0], 0, 0]])
DF = np.array([X[1], X[0], 0])
EPSILON = np.array([[np.cross(m, n) for n in np.eye(3)] for m in np.eye(3)])
v, V = variable(f), variable(A)

ROWS = {
    "Identity(3)": np.eye(3),
    "PermutationSymbol(3)": EPSILON,
    "as_tensor(unit_vectors(2))": np.eye(2),
    "as_tensor(unit_matrices(2))": np.eye(4).reshape(4, 2, 2),
    "unit_vector(1, 3) + zero(3)": [0, 1, 0],
    "unit_matrix(0, 1, 2)": [[0, 1], [0, 0]],
    "x": X,
    "a[i] * b[i]": a_ @ b_,
    "A[i, i]": np.trace(A_),
    "T[i, j, k, l] * A[i, k] * B[j, l]": np.einsum("ijkl,ik,jl", T_, A_, B_),
    "A[1, :]": A_[1],
    "A[:, 2]": A_[:, 2],
    "A[1:, :2]": A_[1:, :2],
    "T[..., 1]": T_[..., 1],
    "T[0, ..., 2]": T_[0, ..., 2],
    "as_vector((f, 1, x[2]))": [f_, 1, X[2]],
    "as_vector(2 * a[i], i)": 2 * a_,
    "as_matrix(B[j, i], (i, j))": B_.T,
    "as_tensor(T[k, l, i, j], (i, j, k, l))": T_.transpose(2, 3, 0, 1),
    "as_vector(PermutationSymbol(3)[i, j, k] * a[j] * b[k], i)": np.cross(a_, b_),
    "A + B": A_ + B_,
    "A - 2 * B": A_ - 2 * B_,
    "A * B": A_ @ B_,
    "A * a": A_ @ a_,
    "dot(a, A)": a_ @ A_,
    "dot(T, A)": T_ @ A_,
    "inner(A, B)": (A_ * B_).sum(),
    "outer(a, b)": np.outer(a_, b_),
    "cross(a, b)": np.cross(a_, b_),
    "perp(a[:2])": [-a_[1], a_[0]],
    "transpose(A) + B.T": (A_ + B_).T,
    "sym(A)": (A_ + A_.T) / 2,
    "skew(A)": (A_ - A_.T) / 2,
    "dev(A)": A_ - np.trace(A_) / 3 * np.eye(3),
    "tr(A)": np.trace(A_),
    "det(A)": np.linalg.det(A_),
    "cofac(A)": np.linalg.det(A_) * np.linalg.inv(A_).T,
    "inv(A)": np.linalg.inv(A_),
    "inv(A[:2, :2])": np.linalg.inv(A_[:2, :2]),
    "diag_vector(A)": np.diag(A_),
    "diag(A)": np.diag(np.diag(A_)),
    "diag(a)": np.diag(a_),
    "A / f": A_ / f_,
    "f ** x[2] + pow(f, 3)": f_ ** X[2] + f_**3,
    "a**2": a_ @ a_,
    **{
        f"{name}(f)": getattr(math, name)(f_)
        for name in "sqrt exp cos sin tan acos asin atan cosh sinh tanh erf".split()
    },
    "ln(f)": math.log(f_),
    "abs(-f)": f_,
    "as_vector((sign(-f), sign(f), sign(x[1] - 0.5)))": [-1, 1, 0],
    "atan2(f, -1) + atan_2(1, f)": math.atan2(f_, -1) + math.atan2(1, f_),
    "as_vector((max_value(f, 1), Max(f, 0), min_value(f, 1), Min(f, 0)))": [1, f_, f_, 0],
    **{f"bessel_{kind}(2, f)": getattr(scipy.special, f"{kind.lower()}v")(2, f_) for kind in "JYIK"},
    "elem_mult(A, B)": A_ * B_,
    "elem_div(A, B)": A_ / B_,
    "elem_pow(B, A)": B_**A_,
    "elem_op(atan2, A, B)": np.arctan2(A_, B_),
    "a.dx(2)": DA[:, 2],
    "Dx(a[i], i)": np.trace(DA),
    "f.dx(0, 1)": 1,
    "grad(f)": DF,
    "grad(a)": DA,
    "nabla_grad(a)": DA.T,
    "div(a)": np.trace(DA),
    "div(outer(b, x))": 3 * b_ + [-X[1], X[2], 2 * X[0] * X[1]],
    "nabla_div(outer(x, b))": 3 * b_ + [-X[1], X[2], 2 * X[0] * X[1]],
    "curl(a)": np.einsum("ijk,kj", EPSILON, DA),
    "rot(a)": np.einsum("ijk,kj", EPSILON, DA),
    "diff(sin(v) * f, v)": math.cos(f_) * f_,
    "diff(det(V), V)": np.linalg.det(A_) * np.linalg.inv(A_).T,
    "diff(a, x)": DA,
    "grad(v**2)": 2 * f_ * DF,
    "conditional(lt(f, 1), a, b)": a_,
    "conditional(f > 1, a, b)": b_,
    **{
        f"as_vector([conditional({name}(x[1], c), 1, 0) for c in (0, 0.5, 1)])": truths
        for name, truths in {
            "eq": (0, 1, 0),
            "ne": (1, 0, 1),
            "le": (0, 1, 1),
            "ge": (1, 1, 0),
            "lt": (0, 0, 1),
            "gt": (1, 0, 0),
        }.items()
    },
    "as_vector([conditional(c, 1, 0) for c in (And(f > 0, f > 1), Or(f > 0, f > 1), Not(f > 1))])": [0, 1, 1],
}


@pytest.mark.parametrize("text", ROWS)
def test_operator_has_its_value(text):
    found = np.array(eval(text)(POINT))
    assert found.shape == np.shape(ROWS[text])
    np.testing.assert_allclose(found, ROWS[text], rtol=1e-13, atol=1e-15)


def test_curl_in_the_plane():
    y = triangle.x
    assert curl(y[0] ** 2 * y[1])((2, 3)) == (4, -12)
    assert curl(as_vector((y[1] ** 2, y[0] * y[1])))((2, 3)) == -3


@pytest.mark.parametrize(("degree", "operator"), [(0, grad), (1, curl), (2, div)])
def test_exterior_derivative_follows_the_form_degree(degree, operator):
    w = Coefficient(FiniteElement("P- Lambda", tetrahedron, 2, form_degree=degree))
    mapping = {w: lambda x, derivatives: DA[:, derivatives[0]] if degree else DF[derivatives[0]]}
    assert exterior_derivative(w)(POINT, mapping) == operator(w)(POINT, mapping)


def test_exterior_derivative_of_a_top_form_is_zero():
    assert exterior_derivative(Coefficient(FiniteElement("P Lambda", triangle, 1, form_degree=2))) == 0


def test_evaluation_takes_values_and_functions_for_terminals():
    c, w = Constant(tetrahedron), Coefficient(FiniteElement("P", tetrahedron, 1))
    assert (c * w)(POINT, {c: 2, w: lambda x: x[1]}) == 1
    with pytest.raises(InputError, match="no value"):
        (c * w)(POINT, {c: 2})


def test_safe_simplifications():
    assert 1 * f is f + 0 is f / 1 is f**1 is f
    assert as_tensor(A[i, j], (i, j)) is A
    assert as_vector((f, 2))[0] is f
    assert x[0] * f is f * x[0]
    assert (0 * A).ufl_shape == (3, 3) and 0 * A == 0
    assert as_ufl(1) / 2 + sqrt(4) == 2.5


def test_no_rewriting_changes_rounding():
    assert ((x[0] + 1e20) - 1e20)(POINT) == 0
    assert (1e-200 * (1e-200 * (1e300 * x[1])))(POINT) == pytest.approx(0.5e-100, rel=1e-15, abs=0)


def test_expressions_are_immutable():
    with pytest.raises(AttributeError):
        f.ufl_shape = (2,)
