"""Prisms, pyramids, and meshes that mix kinds of cell."""

import itertools
import pickle

import numpy as np
import pytest
from support import DATA, assembled, assert_close, box, functions, mixed_box, random_values, reference, shuffled

from mcfc import *
from mcfc import runtime


def error(mesh, degree, **options):
    """Solve a problem whose solution is smooth, with a flux on one side, and return the error in L2."""
    mesh = mesh.with_tags(facet_tags={1: lambda x: x[0] == 1})
    V = FiniteElement("P", mesh.cell, degree, variant="equispaced")
    (u, v, w), x, n = functions(V), SpatialCoordinate(mesh), FacetNormal(mesh)
    exact = sin(x[0] + 2 * x[1]) * exp(x[mesh.cell.gdim - 1])
    load = -div(grad(exact)) * v * dx(degree=2 * degree) + dot(grad(exact), n) * v * ds(1, degree=2 * degree)
    bcs = [runtime.DirichletBC(V, exact, 0)]
    found = runtime.solve(inner(grad(u), grad(v)) * dx == load, mesh, bcs=bcs, device="numpy", **options)
    return reference((w - exact) ** 2 * dx(degree=2 * degree + 2), mesh, {w: found}) ** 0.5


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "make",
    [lambda n: shuffled(box("prism", n)), lambda n: mixed_box(3, n), lambda n: mixed_box(2, 2 * n)],
    ids=["prisms", "four kinds", "triangles and quadrilaterals"],
)
def test_errors_fall_with_the_order_of_the_element(make, degree):
    assert np.log2(error(make(3), degree) / error(make(6), degree)) == pytest.approx(degree + 1, abs=0.25)


def test_multigrid_serves_several_kinds():
    assert error(mixed_box(3, 3), 2, preconditioner="multigrid") == pytest.approx(error(mixed_box(3, 3), 2), 1e-5)


def test_kernels_agree_with_the_reference():
    mesh, (u, v, w) = mixed_box(3, 3), functions(FiniteElement("P", tetrahedron, 2))
    a = (1 + w) * inner(grad(u), grad(v)) * dx(degree=2) + u * v * ds(degree=2)
    values, z = random_values(a, mesh), np.sin(np.arange(runtime.Function(w.ufl_element(), mesh).space.size))
    expected = reference(a, mesh, values)
    assert_close(assembled(a, mesh, values), expected)
    assert_close(
        runtime.Assembler(inner(u, v) * dx, mesh, device="cuda").operator() @ z, reference(u * v * dx, mesh) @ z
    )


def test_continuous_functions_do_not_jump_between_prisms():
    mesh, w = shuffled(box("prism")), Coefficient(FiniteElement("P", prism, 3))
    values = random_values(w * dx, mesh)
    assert assembled(jump(w) ** 2 * dS, mesh, values) == pytest.approx(0, abs=1e-24)
    assert assembled(1 * dS(domain=prism), mesh) == pytest.approx(3 + 2 * 2**0.5)


@pytest.mark.parametrize("name", ["layer", "layer_quadratic", "layer_serendipity"])
def test_a_boundary_layer_from_gmsh(name):
    mesh = pickle.loads(pickle.dumps(runtime.read_mesh(DATA / "meshes" / f"{name}.msh")))
    assert {block.cell.name for block in mesh.blocks} == {"tetrahedron", "hexahedron", "prism", "pyramid"}
    z = SpatialCoordinate(tetrahedron)[2]
    forms = [z * dx, z * dx("layer"), (1 + z) * ds("wall"), z * ds("front"), z * ds, z * dP]
    corners = np.unique(mesh.vertex_coordinates(), axis=0)
    assert [reference(form, mesh) for form in forms] == pytest.approx([1 / 2, 1 / 32, 1, 1 / 2, 3, corners[:, 2].sum()])
    points = np.vstack([corners, np.random.default_rng(0).random((40, 3))])
    f = runtime.interpolate(FiniteElement("P", prism, 2), mesh, lambda x: x[0] * x[2] + x[1] ** 2)
    assert_close(f.at(points), points[:, 0] * points[:, 2] + points[:, 1] ** 2, 1e-9)


def test_abaqus_wedges_beside_a_brick(tmp_path):
    points = "\n".join(
        f"{n},{x},{y},{z}" for n, (z, y, x) in enumerate(itertools.product((0, 1), (0, 1), (0, 1, 2)), 1)
    )
    (tmp_path / "a.inp").write_text(
        f"*Node\n{points}\n*Element,type=C3D8R\n1,1,2,5,4,7,8,11,10\n"
        "*Element,type=C3D6,elset=W\n2,2,3,6,8,9,12\n3,2,6,5,8,12,11\n"
        "*Surface,name=top\nW,S2\n*Surface,name=end\n2,S4\n*Nset,nset=floor,generate\n1,6\n"
    )
    mesh, x = runtime.read_mesh(tmp_path / "a.inp"), SpatialCoordinate(hexahedron)
    forms = [x[0] * dx("W"), x[2] * ds("top"), x[0] * ds("end"), x[0] * ds("floor")]
    assert [reference(form, mesh) for form in forms] == pytest.approx([1.5, 1, 2, 2])


@pytest.mark.parametrize("degree", [1, 2])
def test_vtk_reads_the_output_with_positive_volumes(degree, tmp_path):
    vtk = pytest.importorskip("vtk")
    mesh = runtime.read_mesh(DATA / "meshes" / "layer.msh")
    runtime.write(tmp_path / "u.vtu", u=runtime.interpolate(FiniteElement("P", prism, degree), mesh, lambda x: x[2]))
    reader, total = vtk.vtkXMLUnstructuredGridReader(), vtk.vtkIntegrateAttributes()
    reader.SetFileName(str(tmp_path / "u.vtu"))
    total.SetInputConnection(reader.GetOutputPort())
    total.Update()
    assert total.GetOutput().GetPointData().GetArray("u").GetValue(0) == pytest.approx(0.5)
    assert reference(SpatialCoordinate(prism)[2] * dx, runtime.read_mesh(tmp_path / "u.vtu")) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (1 * dS(domain=hexahedron), "dS is not supported"),
        (TestFunction(FiniteElement("RT", tetrahedron, 1))[0] * dx, "not on|not supported"),
        (TestFunction(FiniteElement("P", tetrahedron, 3)) * dx, "equispaced"),
        (Circumradius(tetrahedron) * dx, "no Circumradius"),
    ],
    ids=range(4),
)
def test_what_several_kinds_cannot_do_is_refused(form, message):
    with pytest.raises(MCFCError, match=message):
        reference(form, mixed_box(3, 3))
