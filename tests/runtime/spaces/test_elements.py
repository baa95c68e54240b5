"""Results do not depend on how a mesh is numbered, for any family."""

import numpy as np
import pytest
from conformance.check import frame, invariants
from support import assembled, assert_close, bent, box, functions, random_values, reference, shared_mesh, shuffled

import mcfc
from mcfc import *
from mcfc import runtime
from mcfc.codegen.fem.quadrature import symmetries

FAMILIES = {
    interval: [("P", 4), ("DG", 2), ("Bubble", 3)],
    triangle: [
        ("P", 4),
        ("RT", 3),
        ("BDM", 2),
        ("N1curl", 3),
        ("N2curl", 2),
        ("DRT", 2),
        ("CR", 1),
        ("Regge", 1),
        ("HHJ", 1),
    ],
    quadrilateral: [("Q", 4), ("DQ", 1), ("RTCF", 3), ("RTCE", 3), ("S", 4), ("DPC", 2), ("BDMCF", 2), ("BDMCE", 2)],
    tetrahedron: [
        ("P", 4),
        ("RT", 2),
        ("BDM", 2),
        ("N1curl", 3),
        ("N2curl", 2),
        ("CR", 1),
        ("Bubble", 4),
        ("Regge", 1),
        ("HHJ", 1),
    ],
    hexahedron: [("Q", 4), ("NCF", 2), ("NCE", 2), ("S", 3), ("DPC", 1)],
}
ELEMENTS = [FiniteElement(family, cell, degree) for cell, rows in FAMILIES.items() for family, degree in rows]
P1, RT = FiniteElement("P", triangle, 1), FiniteElement("RT", triangle, 2)
COMBINED = [
    VectorElement(RT, dim=2),
    TensorElement(P1, symmetry=True) * (RT * FiniteElement("Real", triangle, 0)),
    VectorElement(P1 + FiniteElement("Bubble", triangle, 3)),
    FiniteElement("P", triangle, 3)["facet"],
]


def small(cell):
    return bent(runtime.unit_cube((2, 1, 1), cell) if cell.tdim == 3 else box(cell))


@pytest.mark.parametrize("element", ELEMENTS + COMBINED, ids=str)
def test_invariants_survive_renumbering(element):
    cell, (u, v, _) = element.cell(), functions(element)
    rule = {"degree": 2 * element.degree() + 2}
    form = cell.x[0] * inner(u, v) * dx(**rule) + inner(jump(u), jump(v)) * dS(**rule) + inner(u, v) * ds(**rule)
    found = []
    for mesh in (small(cell), shuffled(small(cell), 1), shuffled(small(cell), 2)):
        frames = [frame(a, vars(mcfc) | {"cell": cell}, lambda form, mesh=mesh: reference(form, mesh)) for a in (v, u)]
        found.append(invariants(reference(form, mesh), frames))
    assert found[1] == pytest.approx(found[0], rel=1e-9) == found[2]


@pytest.mark.parametrize("element", [e for e in ELEMENTS if e.family() != "Bubble"] + COMBINED[:1], ids=str)
def test_interpolation_reproduces_linear_functions(element):
    cell, shape = element.cell(), element.value_shape()
    mesh, weights = shuffled(box(cell)), np.random.default_rng(0).random((*shape, cell.gdim))
    if element.family() in ("Regge", "Hellan-Herrmann-Johnson"):
        weights = weights + weights.swapaxes(0, 1)
    points = np.random.default_rng(1).random((9, cell.gdim))
    for value in (lambda x: weights @ x, dot(as_tensor(weights), cell.x)):
        assert_close(
            runtime.interpolate(element, mesh, value, device="numpy").at(points),
            np.moveaxis(weights @ points.T, -1, 0),
            1e-11,
        )


@pytest.mark.parametrize(
    "element", [FiniteElement("NCE", hexahedron, 1), FiniteElement("BDM", triangle, 2), COMBINED[1]], ids=str
)
def test_interpolation_kernels_agree_with_the_reference(compiled, element):
    mesh, w = shuffled(small(element.cell())), Coefficient(FiniteElement("P", element.cell(), 2))
    value = as_vector([sin(w) + w.dx(0) * (n > 3) for n in range(element.value_size())])
    found, expected = (
        runtime.interpolate(element, mesh, value, {w: lambda x: x[0] * x[1]}, device=d) for d in (compiled, "numpy")
    )
    assert_close(found, expected)


@pytest.mark.parametrize("storage", ["recomputed", "matrices"])
def test_operators_follow_the_signs_of_dofs(compiled, storage):
    mesh, (u, v, _) = shuffled(bent(box(quadrilateral, 3))), functions(FiniteElement("RTCF", quadrilateral, 1))
    form = (inner(u, v) + u[0] * div(v)) * dx(degree=2)
    operator, matrix = runtime.Assembler(form, mesh, device=compiled).operator(storage=storage), reference(form, mesh)
    x = np.sin(np.arange(operator.shape[1]))
    assert_close(operator @ x, matrix @ x)
    assert_close(operator.diagonal(), matrix.diagonal())


def test_functions_that_vanish_at_all_points_have_derivatives_there(compiled):
    mesh, x = shuffled(bent(box(quadrilateral))), quadrilateral.x
    for element, measure in (
        (FiniteElement("Q", quadrilateral, 2)["facet"], dx(degree=1)),
        (FiniteElement("Bubble", quadrilateral, 2), ds(degree=2)),
    ):
        _, v, w = functions(element)
        form = (x[0] + w.dx(0)) * (v.dx(0) + v.dx(1, 1)) * measure
        values = random_values(form, mesh)
        assert_close(assembled(form, mesh, values, device=compiled), reference(form, mesh, values))


def test_hexahedra_are_continuous_in_all_48_numberings(device):
    two, f = bent(runtime.unit_cube((2, 1, 1), hexahedron)), Coefficient(FiniteElement("Q", hexahedron, 4))
    assert len(symmetries("hexahedron")) == 48
    for order in symmetries("hexahedron"):
        mesh = runtime.Mesh(two.points, [two.cells[0], two.cells[1, list(order)]], hexahedron, node_order="basix")
        assert assembled(jump(f) ** 2 * dS(degree=4), mesh, random_values(f * dx, mesh, scale=1), device=device) < 1e-26


@pytest.mark.parametrize(("family", "part"), [("NCE", cross), ("NCF", dot)])
def test_hexahedral_traces_are_continuous_in_all_48_numberings(family, part):
    two, f = bent(runtime.unit_cube((2, 1, 1), hexahedron)), Coefficient(FiniteElement(family, hexahedron, 3))
    for order in symmetries("hexahedron"):
        mesh = runtime.Mesh(two.points, [two.cells[0], two.cells[1, list(order)]], hexahedron, node_order="basix")
        values = random_values(f[0] * dx, mesh, scale=1)
        assert reference(part(jump(f), hexahedron.n("+")) ** 2 * dS(degree=4), mesh, values) < 1e-22


@pytest.mark.parametrize("degree", [1, 2])
def test_divergences_vanish_on_a_closed_surface_of_any_orientation(device, degree):
    mesh = shuffled(shared_mesh("sphere"), degree)
    v = TestFunction(FiniteElement("RT", mesh.cell, degree))
    assert abs(assembled(div(v) * dx, mesh, device=device)).max() < 1e-13
    assert abs(reference(div(v) * mesh.cell.x[0] * dx, mesh)).max() > 1e-2


def test_traces_live_on_facets(device):
    mesh, (u, v, w) = shuffled(box(tetrahedron, 1)), functions(FiniteElement("HDiv Trace", tetrahedron, 2))
    f = runtime.interpolate(w.ufl_element(), mesh, lambda x: x[0] * x[1], device=device)
    x = tetrahedron.x
    assert_close(
        assembled(w * v * ds + w * v * dS, mesh, {w: f}, device=device), reference(x[0] * x[1] * v * (ds + dS), mesh)
    )
    with pytest.raises(FormError, match="facets only"):
        reference(u * v * dx, mesh)


def test_quadrature_elements_hold_values_at_points(device):
    mesh, x, w = shuffled(box(triangle)), triangle.x, Coefficient(FiniteElement("Quadrature", triangle, 3))
    f = runtime.interpolate(w.ufl_element(), mesh, x[0] ** 2 * x[1], device=device)
    assert assembled(w * dx, mesh, {w: f}, device=device) == pytest.approx(1 / 6)
