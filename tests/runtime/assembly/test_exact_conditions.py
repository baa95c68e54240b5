"""A condition fixes exactly the dofs that are meant, with the values that are meant."""

import numpy as np
import pytest
from support import assert_close, bent, box, functions, reference, shared_mesh, shuffled

from mcfc import *
from mcfc import runtime
from mcfc.runtime import DirichletBC


def with_node_set(folder, mesh, chosen):
    """Write a mesh of degree 1 as an Abaqus file with a node set, and read it."""
    name = {"triangle": "CPS3", "tetrahedron": "C3D4"}[mesh.cell.name]
    lines = ["*Node", *(",".join(map(str, [n + 1, *x])) for n, x in enumerate(mesh.points)), f"*Element, type={name}"]
    lines += [",".join(map(str, [n + 1, *row])) for n, row in enumerate(mesh.cells + 1)]
    lines += ["*Nset, nset=set", *map(str, 1 + np.flatnonzero(chosen(mesh.points.T)))]
    (folder / "a.inp").write_text("\n".join(lines))
    return runtime.read_mesh(folder / "a.inp")


def near(a, b):
    return abs(a - b) < 1e-12


SETS = {
    "the rim": lambda x: near(abs(x - 0.5).max(axis=0), 0.5),
    "two sides": lambda x: near(x[0], 1) | near(x[1], 0),
    "a side and a point": lambda x: near(x[0], 0) | near(x, 1).all(axis=0),
    "an edge": lambda x: near(x[:2], 0).all(axis=0),
    "an interface": lambda x: near(x[0], 0.5),
    "a region": lambda x: x[0] < 0.5 + 1e-12,
    "everything": lambda x: x[0] < 2,
}


@pytest.mark.parametrize("cell", [triangle, tetrahedron], ids=str)
@pytest.mark.parametrize("name", SETS)
def test_a_node_set_fixes_what_lies_between_its_nodes_and_no_chord(tmp_path, cell, name):
    mesh, P3 = with_node_set(tmp_path, shuffled(box(cell, 4)), SETS[name]), FiniteElement("P", cell, 3)
    points = runtime.Function(P3, mesh, device="numpy").dof_coordinates()
    assert DirichletBC(P3, 0, "set").dofs(mesh).tolist() == np.flatnonzero(SETS[name](points.T)).tolist()


def test_a_node_set_around_an_inclusion_has_no_chord(tmp_path):
    mesh = with_node_set(tmp_path, box(triangle, 8), lambda x: near(abs(x - 0.5).max(axis=0), 0.25))
    assert reference(1 * dS("set", domain=triangle), mesh) == pytest.approx(2)


def test_a_node_set_with_a_lone_middle_node_is_refused(tmp_path):
    nodes = "*Node\n1,0,0\n2,2,0\n3,0,2\n4,1,0\n5,1,1\n6,0,1\n*Element, type=CPS6\n1,1,2,3,4,5,6\n"
    (tmp_path / "a.inp").write_text(nodes + "*Nset, nset=ends\n1,2\n*Nset, nset=side\n1,2,4\n*Nset, nset=middle\n4\n")
    mesh, P2 = runtime.read_mesh(tmp_path / "a.inp"), FiniteElement("P", triangle, 2)
    assert [len(DirichletBC(P2, 0, tag).dofs(mesh)) for tag in ("ends", "side")] == [2, 3]
    with pytest.raises(InputError, match="'middle' holds the middle of an edge"):
        DirichletBC(P2, 0, "middle").dofs(mesh)


@pytest.mark.parametrize("element", [("DG", 0), ("DG", 1), ("Bubble", 3), ("Real", 0), ("Quadrature", 2)], ids=str)
@pytest.mark.parametrize("options", [{}, {"where": lambda x: x[0] < 1e-9}, {"tags": 1}], ids=["all", "where", "tags"])
def test_an_element_without_dofs_on_facets_is_refused(element, options):
    mesh = box(triangle).with_tags(facet_tags={1: lambda x: x[0] == 0})
    with pytest.raises(InputError, match="weakly"):
        DirichletBC(FiniteElement(element[0], triangle, element[1]), 1.0, **options).dofs(mesh)


def test_what_a_condition_cannot_reach_is_named():
    with pytest.raises(InputError, match="no dofs on the vertices"):
        DirichletBC(FiniteElement("CR", triangle, 1), 0, where=lambda x: x.sum(axis=0) == 0).dofs(box(triangle))
    with pytest.warns(MCFCWarning, match="stays free"):
        DirichletBC(FiniteElement("P", triangle, 1) * FiniteElement("DG", triangle, 0), (1, 2)).dofs(box(triangle))


def imposed(element, mesh, value, device, **options):
    u, v, _ = functions(element)
    return runtime.solve(inner(u, v) * dx == 0, mesh, bcs=[DirichletBC(element, value, **options)], device=device)


@pytest.mark.parametrize(
    ("cell", "family", "degree"), [(triangle, "RT", 1), (tetrahedron, "BDM", 1), (quadrilateral, "RT", 2)]
)
def test_a_normal_flux_is_given_through_the_normal(device, cell, family, degree):
    mesh, element, n = shuffled(bent(box(cell, 2))), FiniteElement(family, cell, degree), cell.n
    w = Coefficient(element)
    found = imposed(element, mesh, 3 * n / FacetArea(cell), device)
    assert reference((dot(w, n) - 3 / FacetArea(cell)) ** 2 * ds, mesh, {w: found.to_host()}) < 1e-22


def test_the_normal_follows_curved_facets_and_is_averaged_at_corners():
    element = VectorElement("P", triangle, 2)
    found = imposed(element, box(triangle), triangle.n, "opencl")
    assert_close(found.at([[1, 0.25], [0.5, 0], [1, 1]]), np.array([[1, 0], [0, -1], [0.5, 0.5]]))
    mesh, element = shared_mesh("curved_triangles"), VectorElement("HDiv Trace", triangle, 4)
    bc, w = DirichletBC(element, triangle.n), Coefficient(element)
    b = runtime.assemble(
        dot(w, TestFunction(element)) * ds, mesh, {w: 0}, bcs=[bc], lifting=0 * inner(*functions(element)[:2]) * ds
    )
    assert reference(inner(w - triangle.n, w - triangle.n) * ds, mesh, {w: runtime.to_host(b)}) < 1e-7


def test_the_normal_of_an_interior_facet_is_refused():
    mesh = box(triangle).with_tags(facet_tags={1: lambda x: x[0] == 0.5})
    with pytest.raises(InputError, match="interior facets"):
        imposed(FiniteElement("RT", triangle, 1), mesh, triangle.n, "numpy", tags=1)


@pytest.mark.parametrize("cell", [tetrahedron, quadrilateral], ids=str)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_points_on_a_flat_side_lie_exactly_on_it(device, cell, dtype):
    mesh = box(cell).with_points(0.1 + 0.7 * box(cell).points)
    a, b, x = mesh.points.min(), mesh.points.max(), cell.x
    root, options = sqrt((x[0] - a) * (b - x[0])), {"device": device, "dtype": dtype}
    for element, value in ((FiniteElement("P", cell, 4), root), (FiniteElement("RT", cell, 2), root * x)):
        assert np.isfinite(runtime.interpolate(element, mesh, value, **options).to_host()).all()
    on_side = conditional(eq(x[0], b), 1, 0) * ds(degree=5) + 0 * root * ds
    assert runtime.assemble(on_side, mesh, **options) == pytest.approx(0.7 ** (cell.tdim - 1), 1e-5)
    assert np.isfinite(runtime.assemble(root * ds(degree=5), mesh, **options))
