import pytest
from support import functions

from mcfc import *
from mcfc.codegen import compile_form

u, v, w = functions(FiniteElement("P", triangle, 1))
d = Coefficient(FiniteElement("DG", triangle, 1))
x, n = triangle.x, triangle.n


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + w", r"shapes \(2,\) and \(\) differ"),
        ("inner(x, grad(x))", r"\(2,\) and \(2, 2\) differ; did you mean dot"),
        ("x * x", "use dot, inner or outer"),
        ("cross(x, x)", r"must both be \(3,\)"),
        ("det(x)", "square"),
        ("x[i] + x[j]", "free indices"),
        ("x[2]", "out of range"),
        ("x[0, 0]", "2 indices"),
        ("x[i] * as_vector((1, 2, 3))[i]", "ranges over both"),
        ("sin(x)", "elem_op"),
        ("w / x", "denominator"),
        ("w / 0", "division by zero"),
        ("x * dx", "expected a scalar"),
        ("x[i] * dx", "free indices"),
        ("n[0] * dx", "facets only"),
        ("triangle.facet_area * dx", "facets only"),
        ("d('+') * dx", "needs dS"),
        ("d * dS", "restrict"),
        ("grad(w)[0] * dS", "restrict"),
        ("n[0] * dS", "restrict"),
        ("d('+')('-')", "restricted already"),
        ("conditional(w == 1, 1, 0)", r"eq\(a, b\)"),
        ("max(w, 1)", "no truth value"),
        ("(w > 1) * w", "not a number"),
        ("w * tetrahedron.x[0]", "different cells"),
        ("w * dx + w", "measure"),
        ("diff(w, 2 * w)", "variable"),
        ("derivative(w * dx, 2 * w)", "coefficients and their components"),
        ("adjoint(v * dx)", "2 arguments"),
        ("dx(degree=-2)", "quadrature degree"),
    ],
)
def test_refused_where_it_is_written(text, message):
    with pytest.raises(FormError, match=message):
        eval(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v * v * dx", "not linear in the test function"),
        ("sin(u) * v * dx", "not linear in the trial function"),
        ("w / v * dx", "denominator"),
        ("conditional(u > 0, u, 0) * v * dx", "not linear"),
        ("u * v * dx + v * dx", "mixed arities"),
        ("(u + 1) * v * dx", "mixed arities"),
        ("derivative(d * w * dS, w)", "restrict"),
        ("d * v * dP", "several values"),
    ],
)
def test_refused_before_code_generation(text, message):
    with pytest.raises(FormError, match=message):
        compile_form(eval(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("TestFunction(FiniteElement('Argyris', triangle, 5)) * dx", "Argyris"),
        ("bessel_J(0.5, w) * dx", "orders are integers"),
        ("derivative(CellSurfaceArea(triangle) * dx, x)", "shape derivative of CellSurfaceArea"),
        ("v * dx(scheme='GLL')", "GLL"),
    ],
)
def test_unsupported_things_are_refused_by_name(text, message):
    with pytest.raises(UnsupportedError, match=message):
        compile_form(eval(text))


def test_an_exploding_degree_warns_and_says_how_to_set_one():
    from mcfc.forms.preprocessing import preprocess

    with pytest.warns(MCFCWarning, match=r"dx\(degree="):
        preprocess(exp(w**9) ** 9 * v * dx)
