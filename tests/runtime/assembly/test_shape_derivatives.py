"""The derivative by the points is the limit of differences between moved meshes."""

import numpy as np
import pytest
from support import assembled, assert_close, bent, box, random_values, reference, shared_mesh, shuffled

from mcfc import *
from mcfc import runtime


def function(family, cell, degree):
    return Coefficient(FiniteElement(family, cell, degree))


def with_maps(cell):
    p, q, e = function("P", cell, 2), function("RT", cell, 1), function("N1curl", cell, 1)
    x, n = SpatialCoordinate(cell), FacetNormal(cell)
    inside = sin(x[0]) * inner(grad(p), q + e) + div(q) ** 2 + inner(grad(e), grad(grad(p))) + Jacobian(cell)[1, 0]
    across = dot(q, n)("+") * jump(grad(p), n) + dot(e("-"), x)
    return (
        inside * dx(degree=2)
        + dot(e, n) ** 2 * x[1] * ds(degree=2)
        + across * dS(degree=2)
        + p * x[0] * (dP + dr(degree=2))
    )


def with_tensors(cell):
    return inner(function("Regge", cell, 0), function("HHJ", cell, 0) * cell.x[0] + Identity(cell.d)) * dx


def with_sizes(cell):
    sizes = CellVolume(cell) + CellDiameter(cell) ** 2 + Circumradius(cell) + MinCellEdgeLength(cell)
    return sizes * dx + FacetArea(cell) * MaxFacetEdgeLength(cell) * (ds + dS)


def with_surface_normal(cell):
    return (CellNormal(cell)[0] * cell.x[0]) ** 2 * dx(degree=2)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("tetrahedron", with_maps),
        ("quadrilateral", with_maps),
        ("curved_triangles", with_maps),
        ("sphere", with_maps),
        ("sphere", with_surface_normal),
        ("triangle", with_tensors),
        ("tetrahedron", with_sizes),
    ],
)
def test_derivative_agrees_with_differences(name, make):
    mesh = shared_mesh(name) if name in ("sphere", "curved_triangles") else shuffled(bent(box(name)))
    # Equal edges would put the least of them at a kink.
    mesh = mesh.with_points(mesh.points + 1e-3 * np.random.default_rng(0).random(mesh.points.shape))
    form, step = make(mesh.cell), 1e-6
    values = random_values(form, mesh)

    def motion(x):
        return np.cos(x + 2 * np.roll(x, 1, axis=0))

    ends = [reference(form, mesh.with_points(mesh.points + h * motion(mesh.points.T).T), values) for h in (step, -step)]
    slope = derivative(form, SpatialCoordinate(mesh))
    direction = runtime.interpolate(slope.arguments()[0].ufl_element(), mesh, motion).to_host()
    assert reference(slope, mesh, values) @ direction == pytest.approx((ends[0] - ends[1]) / (2 * step), 1e-6)


def test_kernels_give_the_gradient_of_a_perimeter_and_its_hessian(compiled):
    mesh, x = box("triangle", 1), SpatialCoordinate(triangle)
    slope = derivative(1 * ds(domain=triangle), x)
    assert_close(assembled(slope, mesh, device=compiled), (2 * mesh.points - 1).ravel())
    area = assembled(derivative(derivative(1 * dx(domain=triangle), x), x), mesh, device=compiled)
    assert mesh.points.ravel() @ area @ mesh.points.ravel() == pytest.approx(2)


def test_sizes_of_curved_cells_are_refused():
    with pytest.raises(UnsupportedError, match="straight simplices"):
        reference(derivative(triangle.volume * dx, triangle.x), shared_mesh("curved_triangles"))
