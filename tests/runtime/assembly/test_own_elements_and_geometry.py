"""Jacobians, ridges, Basix's elements and custom rules, against values from the mathematics."""

import contextlib
import json

import basix
import numpy as np
import pytest
from support import assembled, assert_close, bent, box, functions, random_values, reference, shuffled

from mcfc import *
from mcfc import runtime
from mcfc.runtime.cli.main import main


def test_the_jacobian_follows_the_user_s_vertices(device):
    mesh = shuffled(bent(box("tetrahedron")))
    corners = mesh.points[mesh.cells]
    J = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    parts = Jacobian(mesh), JacobianInverse(mesh) * JacobianDeterminant(mesh), CellEdgeVectors(mesh)[:3, :]
    element = TensorElement("DG", tetrahedron, 0, shape=(3, 3, 3))
    found = runtime.interpolate(element, mesh, as_tensor(parts), device=device).to_host().reshape(-1, 3, 3, 3)
    edges = corners[:, [2, 1, 1]] - corners[:, [3, 3, 2]]
    assert_close(found, np.stack([J, np.linalg.inv(J) * np.linalg.det(J)[:, None, None], edges], axis=1))


@pytest.mark.parametrize(("cell", "device"), [("tetrahedron", "opencl"), ("hexahedron", "cuda"), ("prism", "numpy")])
def test_ridges_are_edges(cell, device):
    mesh = shuffled(box(cell)).with_tags(edge_tags={1: lambda x: (x[0] == 1) & (x[1] == 0.5)})
    x = SpatialCoordinate(mesh)
    length = RidgeJacobianDeterminant(mesh)
    assert assembled((x[0] * x[2] ** 2 + length) * dr(1), mesh, device=device) == pytest.approx(1 / 3 + 1 / 2)


def test_ridges_in_2d_are_vertices():
    assert assembled(triangle.x[0] * dr, box("triangle")) == pytest.approx(4.5)
    with pytest.raises(FormError, match="no ridges"):
        reference(1 * dr(domain=interval), box("interval"))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_macro_element_is_linear_on_the_refined_mesh(cell):
    """Basix's derivatives are right on a triangle alone. Any others must be refused, and never used."""
    iso = BasixElement(basix.create_element(basix.ElementFamily.iso, basix.CellType[cell], 1))

    def spectrum(element, n, operator):
        u, v, _ = functions(element)
        return np.linalg.eigvalsh(reference(inner(operator(u), operator(v)) * dx, shuffled(box(cell, n))).toarray())

    assert_close(spectrum(iso, 2, as_ufl), spectrum(FiniteElement("P", cell, 1), 4, as_ufl))
    with contextlib.suppress(*[UnsupportedError] * (cell != "triangle")):
        assert_close(spectrum(iso, 2, grad), spectrum(FiniteElement("P", cell, 1), 4, grad))


def test_an_expression_compiles_for_points_of_the_cell(tmp_path):
    (tmp_path / "e.ufl").write_text(
        "w = Coefficient(FiniteElement('P', triangle, 2))\nexpressions = [(grad(w), [[0.2, 0.3], [0.5, 0.5]])]"
    )
    assert main(["compile", str(tmp_path / "e.ufl"), "-o", str(tmp_path)]) == 0
    (kernel,) = json.loads((tmp_path / "e.json").read_text())["kernels"]
    assert kernel["form_arguments"][0]["dofs"] == 4


def test_a_quadrature_element_has_its_points_in_the_user_s_cells(device):
    points, weights = np.array([[0.1, 0.2], [0.6, 0.3]]), [0.2, 0.3]
    mesh, element, x = shuffled(bent(box("triangle"))), QuadratureElement(triangle, points, weights), triangle.x
    corners = mesh.points[mesh.cells]
    places = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
    expected = (abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) @ places.prod(axis=2)) @ weights
    w = Coefficient(element)
    for value in (x[0], lambda x: x[0]):
        values = {w: runtime.interpolate(element, mesh, value, device=device)}
        assert assembled(w * x[1] * dx, mesh, values, device=device) == pytest.approx(expected)


@pytest.mark.parametrize("scheme", ["Xiao-Gimbutas", "Gauss-Legendre", "macro"])
def test_named_rules_are_exact_to_their_degree(scheme):
    assert reference(triangle.x[0] ** 5 * dx(scheme=scheme, degree=5), box("triangle")) == pytest.approx(1 / 6)


def test_an_element_that_depends_on_the_order_of_vertices_is_refused():
    only_x = basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 1, discontinuous=True)
    points = [[np.zeros((0, 2))] * 3] * 2 + [[np.array([[0.2, 0.2], [0.6, 0.2]])]]
    weights = [[np.zeros((0, 1, 0, 1))] * 3] * 2 + [[np.eye(2).reshape(2, 1, 2, 1)]]
    options = only_x.map_type, only_x.sobolev_space, True, 0, 1, only_x.polyset_type
    element = basix.create_custom_element(only_x.cell_type, (), np.eye(3)[[0, 2]], points, weights, 0, *options)
    form = Coefficient(BasixElement(element)) * dx
    with pytest.raises(UnsupportedError, match="order of a cell's vertices"):
        reference(form, box("triangle"), random_values(form, box("triangle")))


def test_the_default_rule_sees_a_curved_edge():
    points = [[0, 0], [1, 0], [0.5, -2], [0.75, -1], [0.25, -1], [0.5, 0.5]]
    mesh = runtime.Mesh(points, [range(6)], "triangle", node_order="basix", facet_tags={1: [[0, 1]]})
    assert runtime.assemble(1 * ds(1, domain=triangle), mesh) == pytest.approx(5**0.5 / 2 + np.arcsinh(2) / 4, 0.01)


@pytest.mark.parametrize("degree", [1, 2])
def test_slopes_at_the_apex_of_a_pyramid(degree, device):
    mesh = runtime.Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0.4, 0.3, 2]], [range(5)], pyramid)
    w = Coefficient(FiniteElement("P", pyramid, degree))
    values = {w: lambda x: (x[0] + 2 * x[2]) ** degree}
    slope = runtime.interpolate(VectorElement("P", pyramid, 1), mesh, grad(w), values, device=device)
    assert slope.at([0.4, 0.3, 2]) == pytest.approx(degree * 4.4 ** (degree - 1) * np.array([1, 0, 2]), abs=1e-9)
