import pickle

import meshio
import numpy as np
import pytest
import scipy.linalg
from support import DATA, assembled, assert_close, box, functions, reference, shuffled

from mcfc import *
from mcfc import runtime


def torus(cell, n):
    mesh = shuffled(box(cell, n))
    return runtime.periodic(mesh, *np.eye(mesh.cell.gdim))


@pytest.mark.parametrize(("cell", "family"), [("interval", "P"), ("quadrilateral", "P"), ("triangle", "N1curl")])
def test_the_spectrum_is_that_of_a_torus(cell, family):
    mesh = torus(cell, 5)
    u, v, _ = functions(FiniteElement(family, cell, 3))
    d = grad if family == "P" else curl
    K, M = (reference(form, mesh).toarray() for form in (inner(d(u), d(v)) * dx, inner(u, v) * dx))
    eigenvalues = scipy.linalg.eigvalsh(K, M)
    assert eigenvalues[eigenvalues > 1e-6][: 2 * mesh.cell.tdim] == pytest.approx(4 * np.pi**2, 1e-4)


def test_the_seam_is_inside(compiled):
    mesh, (u, v, _), x = torus("tetrahedron", 3), functions(FiniteElement("DG", tetrahedron, 1)), tetrahedron.x
    assert reference(1 * ds(domain=tetrahedron), mesh) == 0
    assert reference(jump(x[0]) ** 2 * dS, mesh) == pytest.approx(1)
    a = inner(avg(grad(u)), jump(v, tetrahedron.n)) * dS + x[0] * u * v * dx
    assert_close(assembled(a, mesh, device=compiled), reference(a, mesh))


@pytest.mark.parametrize("options", [{}, {"matrix_free": True}, {"preconditioner": "multigrid"}], ids=str)
def test_a_channel_with_walls(options, tmp_path):
    mesh = pickle.loads(pickle.dumps(runtime.periodic(box("triangle", 12), lambda x: x - [[1], [0]])))
    (u, v, _), x = functions(V := FiniteElement("P", triangle, 3)), triangle.x
    exact = sin(2 * pi * x[0] + 1) * x[1] * (1 - x[1])
    equation = inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dx
    runtime.write(tmp_path / "u.vtu", u=runtime.solve(equation, mesh, bcs=[runtime.DirichletBC(V, 0)], **options))
    file = meshio.read(tmp_path / "u.vtu")
    (px, py, _), found = file.points.T, file.point_data["u"]
    assert_close(found, np.sin(2 * np.pi * px + 1) * py * (1 - py), 2e-4)


@pytest.mark.parametrize("name", ["periodic_22", "periodic_41", "periodic_41_binary"])
def test_gmsh_s_pairs_close_the_mesh_when_asked(name):
    path, outline = DATA / "meshes" / f"{name}.msh", 1 * ds(domain=triangle)
    assert reference(outline, runtime.read_mesh(path)) == pytest.approx(4)
    mesh = runtime.read_mesh(path, periodic=True)
    assert (reference(outline, mesh), mesh.num_cells) == (0, 2 * mesh.num_vertices)


def test_sides_that_cannot_be_joined_are_refused():
    square = box("triangle", 4)
    skewed = square.with_points(square.points ** (1 + square.points[:, :1] * [0, 0.3]))
    for mesh, shift, message in (
        (box("triangle", 2), (1, 0), "three cells"),
        (skewed, (1, 0), "meshed alike"),
        (square, (2, 0), "no vertex"),
        (square, (1, 0, 0), "2 numbers"),
    ):
        with pytest.raises(MCFCError, match=message):
            runtime.periodic(mesh, shift)
    with pytest.raises(FileError, match="pairs no nodes"):
        runtime.read_mesh(DATA / "meshes" / "layer.msh", periodic=True)
