"""Integrals with known values, on every back end."""

import math

import mpmath
import numpy as np
import pytest
from support import assembled, assert_close, bent, box, functions, reference, shared_mesh, shuffled

from mcfc import *
from mcfc import runtime

line, t = runtime.unit_interval(4), interval.x[0]
u, v, w = functions(FiniteElement("P", interval, 1))


def pointwise(expressions, argument, points, device, dtype="float64"):
    """Return (points, expressions) values of expressions of a piecewise constant."""
    element = VectorElement("DG", interval, 0, dim=len(expressions))
    values, mesh = {argument: np.array(points, float)}, runtime.unit_interval(len(points))
    found = runtime.interpolate(element, mesh, as_vector(expressions), values, device=device, dtype=dtype)
    return found.to_host().reshape(len(points), -1)


z = Coefficient(FiniteElement("DG", interval, 0))


def test_greens_theorem_for_every_scalar_function(device):
    x, mesh = triangle.x, shuffled(bent(box(triangle)))
    y = 0.3 + 0.2 * x[0] + 0.1 * x[0] * x[1]
    field = as_vector(
        [
            *(f(y) for f in (sqrt, exp, ln, cos, sin, tan, acos, asin, atan, cosh, sinh, tanh, erf)),
            *(f(n, y) for f in (bessel_J, bessel_Y, bessel_I, bessel_K) for n in (0, 2)),
            abs(-y),
            y * sign(y),
            atan2(y, x[1] - 3),
            y**2.5,
            2**y,
            y**y,
            1 / y,
            max_value(y, 0),
            min_value(y, 1),
        ]
    )
    q = TestFunction(VectorElement("Real", triangle, 0, dim=len(field)))
    inside = assembled(dot(field.dx(0), q) * dx(degree=20), mesh, device=device)
    outside = assembled(dot(field, q) * triangle.n[0] * ds(degree=20), mesh, device=device)
    assert abs(inside).min() > 1e-3
    np.testing.assert_allclose(inside, outside, rtol=1e-10)


@pytest.mark.parametrize("kind", "JYIK")
def test_bessel_functions_are_accurate_over_their_range(device, kind):
    orders, points = (
        (0, 1, 2, 7, 30, -3),
        [1e-8, 1e-3, 0.3, 1, 1.99, 2.01, 5, 8.3, 12, 17, 24.9, 25.1, 31, 60, 150, 650],
    )
    points += [1e4, 1e7] if kind in "JY" else []
    points += [0, -0.7, -40] if kind in "JI" else []
    found = pointwise([globals()[f"bessel_{kind}"](n, z) for n in orders], z, points, device)
    exact = np.array(
        [[float(mpmath.re(getattr(mpmath, f"bessel{kind.lower()}")(n, x))) for n in orders] for x in points]
    )
    # Near a zero of J or Y the error counts against the envelope.
    envelope = [[(kind in "JY" and abs(x) > abs(n)) / math.sqrt(abs(x) + 1) for n in orders] for x in points]
    assert (abs(found - exact) <= 2e-13 * np.maximum(abs(exact), envelope)).all()


def test_a_branch_that_is_not_taken_leaks_no_nan(device):
    guarded = conditional(z > 0, ln(z) * sqrt(z), 3 * z)
    expressions = [guarded, diff(guarded, z), diff(diff(guarded, z), z), diff(sqrt(max_value(z, 0)), z)]
    assert pointwise(expressions, z, [0, -1], device).tolist() == [[0, 3, 0, 0], [-3, 3, 0, 0]]


def test_derivatives_at_the_edge_of_a_range(device):
    expressions = [diff(max_value(sqrt(z), 1), z), diff(tanh(z), z), diff(diff(tanh(z), z), z)]
    found = pointwise(expressions, z, [0, 800], device)
    assert found[0].tolist() == [0, 1, 0] and found[1, 1:].tolist() == [0, 0]
    assert not assembled(derivative(max_value(sqrt(w), 1) * dx(degree=2), w), line, {w: 0}, device=device).any()


def test_a_zero_form_keeps_its_arguments(device):
    assert assembled(0 * v * dx, line, device=device).tolist() == [0] * 5
    absent = Coefficient(FiniteElement("P", interval, 2))
    matrix = assembled(derivative(w * v * dx, absent), line, device=device)
    assert matrix.shape == (5, 9) and not matrix.toarray().any()


def test_integers_behave_as_reals(device):
    assert assembled(sign(t - 1 / 4) / 2 * dx, line, device=device) == pytest.approx(0.25)
    assert assembled(conditional(t < 0.5, 1, 0) / conditional(t < 2, 2, 3) * dx, line, device=device) == pytest.approx(
        0.25
    )
    assert pointwise([z**3, z**3.0, z**-3, z**101, z * sqrt(2)], z, [-2], device).tolist() == [
        [-8, -8, -0.125, -(2.0**101), -(8**0.5)]
    ]


def test_geometric_quantities(device):
    mesh, cell = runtime.Mesh([[0, 0], [3, 0], [0, 4]], [[1, 0, 2]], triangle), triangle
    quantities = [
        cell.volume,
        cell.circumradius,
        cell.cellsurfacearea,
        CellDiameter(cell),
        MinCellEdgeLength(cell),
        MaxCellEdgeLength(cell),
    ]
    q = TestFunction(VectorElement("Real", cell, 0, dim=6))
    assert_close(
        assembled(dot(as_vector(quantities), q) * dx, mesh, device=device) / 6, np.array([6, 2.5, 12, 5, 3, 5])
    )
    assert assembled(
        (cell.facetarea + dot(cell.x, cell.n) + Dn(cell.x[0] ** 2)) * ds, mesh, device=device
    ) == pytest.approx(50 + 12 + 12)


def test_the_plus_side_has_the_larger_tag_or_comes_first(device):
    d, n = Coefficient(FiniteElement("DG", interval, 0)), interval.n
    q = TestFunction(VectorElement("Real", interval, 0, dim=5))
    form = dot(as_vector([d("+"), d("-"), avg(d), jump(d), jump(d, n)[0]]), q) * dS
    mesh = runtime.Mesh([0, 1, 2], [[1, 2], [0, 1]], interval)
    assert assembled(form, mesh, {d: [1, 4]}, device=device).tolist() == [1, 4, 2.5, -3, 3]
    assert assembled(form, mesh.with_tags([1, 2]), {d: [1, 4]}, device=device).tolist() == [4, 1, 2.5, 3, 3]


def test_tags_by_number_and_name(device):
    mesh = box(triangle).with_tags(
        {1: lambda x: x[0] < 0.5, "top": lambda x: x[1] > 0.5}, {5: lambda x: x[0] <= 0.5}, {"corner": [8]}
    )
    one = 1 + 0 * triangle.x[0]
    areas = {
        dx: 1,
        dx(1): 0.5,
        dx((1, "top")): 0.75,
        dx(0): 0.25,
        ds(5): 2,
        dS(5): 1.5 + 2**0.5,
        dP("corner"): 1,
        dP: 9,
    }
    for measure, area in areas.items():
        assert assembled(one * measure, mesh, device=device) == pytest.approx(area)
    assert assembled(one * dx + 2 * one * dx(1), mesh, device=device) == pytest.approx(2)


def test_a_missing_tag_warns_and_gives_zeros(device):
    with pytest.warns(MCFCWarning, match="no cell tag 7; its cell tags are 1, 2"):
        assert not assembled(u * v * dx(7), line.with_tags([1, 1, 2, 2]), device=device).toarray().any()


def test_a_mesh_without_cells_gives_zeros(device):
    empty = runtime.Mesh(np.zeros((0, 1)), np.zeros((0, 2), int), interval)
    assert assembled(t * dx + t * ds, empty, device=device) == 0
    assert assembled(v * dx, empty, device=device).shape == (0,) and assembled(
        u * v * dx, empty, device=device
    ).shape == (0, 0)


def test_thousands_of_tags_cost_one_kernel_and_one_launch():
    count = 2000
    mesh = runtime.unit_interval(count).with_tags(np.arange(count) + 1)
    form = sum((n + 1.5) * TestFunction(z.ufl_element()) * dx(n + 1) for n in range(count))
    assembler = runtime.Assembler(form, mesh, device="cuda")
    assert_close(assembler.assemble(), (np.arange(count) + 1.5) / count)
    assert len(assembler.kernels) == 1 and [len(term.batches.launches) for _, term in assembler.layout._task.terms] == [
        1
    ]


def test_the_vertex_scheme_lumps(device):
    lumped = assembled(u * v * dx(scheme="vertex"), line, device=device)
    np.testing.assert_allclose(lumped.toarray(), np.diag([1, 2, 2, 2, 1]) / 8, atol=1e-16)


def test_a_custom_rule_follows_the_users_vertex_order(device):
    mesh = runtime.Mesh([[0, 0], [2, 0], [0, 1]], [[2, 0, 1]], triangle)
    for point, expected in (((0.1, 0.7), 1.4), ((0.7, 0.1), 0.2)):
        rule = {"quadrature_rule": "custom", "quadrature_points": [point], "quadrature_weights": [0.5]}
        assert assembled(triangle.x[0] * dx(metadata=rule), mesh, device=device) == pytest.approx(expected)


def test_high_derivatives_on_curved_cells(device):
    mesh = shared_mesh("curved_triangles")
    f, x = Coefficient(FiniteElement("P", triangle, 3)), triangle.x
    third = assembled(grad(grad(grad(f))) ** 2 * dx(degree=2), mesh, {f: lambda x: 1 + x[0] - 2 * x[1]}, device=device)
    assert (
        third
        < 1e-14
        < assembled(grad(grad(grad(f))) ** 2 * dx(degree=2), mesh, {f: lambda x: x[0] ** 2}, device=device)
    )
    assert_close(
        assembled(x[0] * f.dx(0, 1) * dx(degree=4), mesh, {f: lambda x: x[0] * x[1]}, device=device),
        reference(x[0] * dx, mesh),
        1e-2,
    )


def test_cubic_geometry(device):
    """The image of a triangle under (x, y) -> (x, y (1 + x²)) has the area 1/2 + 1/12."""
    from mcfc.runtime.meshes.node_orders import lattice

    for order in ("basix", "gmsh", "vtk"):
        x, y = lattice("triangle", 3, order).T
        mesh = runtime.Mesh(np.stack([x, y * (1 + x**2)], axis=1), [range(10)], triangle, node_order=order)
        assert assembled(dot(triangle.x, triangle.n) / 2 * ds(degree=8), mesh, device=device) == pytest.approx(7 / 12)
