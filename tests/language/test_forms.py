"""Form operators, by the tensors that they assemble to."""

import numpy as np
import pytest
from support import assert_close, bent, box, functions, random_values, reference

from mcfc import *
from mcfc import runtime

mesh, x = bent(box(triangle)), triangle.x
P = FiniteElement("P", triangle, 1)
V = VectorElement("P", triangle, 2)
u, v, f = functions(P)
g, w = Coefficient(P), Coefficient(V)
a, L = (f * u.dx(0) * v + u * v) * dx + u * v * ds, g * v * dx
M = (f**2 * inner(grad(w), grad(w)) + sin(w[1] * f)) * dx(degree=4)
values = random_values(M + g * dx, mesh)


def tensor(form, **changes):
    return reference(form, mesh, values | {globals()[name]: value for name, value in changes.items()})


def test_lhs_and_rhs_split_by_arity():
    for F in (a - L, (f * u.dx(0) + u - g) * v * dx + u * v * ds):
        for left, right in ((lhs(F), rhs(F)), system(F)):
            assert_close(tensor(left), tensor(a))
            assert_close(tensor(right), tensor(L))
    assert not tensor(rhs(a)).any() and len(tensor(rhs(a))) == 9


def test_adjoint_transposes():
    b = div(TrialFunction(V)) * v * dx
    assert_close(tensor(adjoint(b)), tensor(b).T.tocsr())
    assert_close(tensor(adjoint(a)), tensor(a).T.tocsr())


def test_action_replaces_the_last_argument():
    assert_close(tensor(action(a, g)), tensor(a) @ values[g])
    assert_close(tensor(a * g), tensor(a) @ values[g])
    assert_close(tensor(action(L, f)), tensor(L) @ values[f])
    assert_close(tensor(energy_norm(a, g)), values[g] @ tensor(a) @ values[g])


def test_replace_takes_expressions_and_acts_after_derivatives():
    assert_close(tensor(replace(a, {f: 2 * g})), tensor(a, f=2 * values[g]))
    assert_close(tensor(replace(derivative(M, f), {f: g})), tensor(derivative(M, f), f=values[g]))


def slope(form, name, step=1e-6):
    own = values[globals()[name]]
    steps = step * np.eye(len(own))
    return np.array([tensor(form, **{name: own + h}) - tensor(form, **{name: own - h}) for h in steps]).T / (2 * step)


def test_derivatives_by_coefficients_tuples_and_components():
    by_w, by_f = slope(M, "w"), slope(M, "f")
    assert_close(tensor(derivative(M, w, TestFunction(V))), by_w, 1e-8)
    assert_close(tensor(derivative(M, f, v)), by_f, 1e-8)
    assert_close(tensor(derivative(M, (w, f))), np.hstack([by_w, by_f]), 1e-8)
    assert_close(tensor(derivative(M, (w, f), TestFunction(V * P))), np.hstack([by_w, by_f]), 1e-8)
    assert_close(tensor(derivative(M, w[1])), by_w[1::2], 1e-8)
    assert_close(tensor(derivative(M, f, g)), by_f @ values[g], 1e-8)
    assert_close(tensor(derivative(derivative(M, w), f)).toarray(), slope(derivative(M, w), "f"), 1e-8)


def test_coefficient_derivatives_give_the_chain_rule():
    found = derivative(f * g**2 * dx, f, v, coefficient_derivatives={g: 3 * f})
    assert_close(tensor(found), tensor((g**2 + 6 * f**2 * g) * v * dx))


def test_forms_add_and_scale():
    assert_close(tensor(2 * a - a / 4 + (-a)), 0.75 * tensor(a))
    assert_close(tensor(sum([L, L])), 2 * tensor(L))


def test_blocks_of_a_mixed_form():
    (z, p), (y, q) = TrialFunctions(V * P), TestFunctions(V * P)
    form = (inner(grad(z), grad(y)) - p * div(y) + 2 * q * div(z)) * dx
    whole, parts = tensor(form).toarray(), (slice(50), slice(50, None))
    for m, n in np.ndindex(2, 2):
        np.testing.assert_allclose(tensor(extract_block(form, m, n)).toarray(), whole[parts[m], parts[n]], atol=1e-14)


def test_arguments_and_coefficients_come_in_order():
    assert a.arguments() == (v, u) and [argument.number() for argument in a.arguments()] == [0, 1]
    assert M.coefficients() == (f, w)
    first, second = Argument(P), Argument(V)
    assert (second[0] * first * dx).arguments() == (first, second)


def test_an_equation_holds_both_sides():
    equation = a == L
    assert equation.lhs is a and equation.rhs is L and not equation and (a == a)


@pytest.mark.parametrize(
    "measure",
    [dx(degree=1), dx(metadata={"quadrature_degree": 1}), dx(0, {"quadrature_order": 1}), Measure("dx")(degree=1)],
)
def test_spellings_of_a_degree(measure):
    assert reference(interval.x[0] ** 2 * measure, box(interval, 1)) == pytest.approx(0.25)


def test_symbolic_meshes_and_spaces():
    domain = Mesh(VectorElement("Lagrange", triangle, 1))
    form = SpatialCoordinate(domain)[0] * TestFunction(FunctionSpace(domain, P)) * dx(domain)
    assert_close(tensor(form), tensor(x[0] * v * dx))
    assert triangle.d == triangle.geometric_dimension() == x.geometric_dimension() == 2


def test_replacing_a_part_reaches_its_components_gradients_and_derived_forms():
    V, mesh = VectorElement("P", triangle, 1), runtime.unit_square(2)
    w, g = Coefficient(V * FiniteElement("P", triangle, 1)), Coefficient(V)
    u, p = split(w)
    energy = inner(u, u) * p * dx
    forms = [energy, (u[0] ** 2 + u[1] ** 2) * p * dx, derivative(energy, p, 1.0), w[i] * w[i] * dx, grad(w)[0, 0] * dx]
    values = {w: lambda x: [7 * x[0], 2, 2], g: [3, 4]}
    found = [runtime.assemble(replace(form, {u: g}), mesh, values, device="numpy") for form in forms]
    assert found == pytest.approx([50, 50, 25, 29, 0])
    swapped = replace(w[0] * w[1] ** 2 * dx, {w[0]: w[1], w[1]: w[0]})
    assert runtime.assemble(swapped, mesh, {w: [3, 2, 0]}, device="numpy") == pytest.approx(18)
    with pytest.raises(FormError, match="two different replacements"):
        replace(energy, {u: g, w[0]: p})


def test_diff_takes_a_form():
    c = Constant(triangle)
    k = variable(c)
    for form in (diff(k**3 * dx, k), diff(c**3 * dx, c), diff(diff(k**4 / 4 * dx, k), k)):
        assert runtime.assemble(form, runtime.unit_square(2), {c: 2}, device="numpy") == pytest.approx(12)
    with pytest.raises(FormError, match="scalar variable"):
        diff(c * dx, variable(as_vector([c, c])))
