"""Periodic meshes that close by a turn, against the whole that they stand for."""

import pickle

import numpy as np
import pytest
from support import assembled, assert_close, box, functions, shuffled

from mcfc import *
from mcfc import runtime


def quarter_turn(x):
    return np.array([-x[1], x[0], *x[2:]])


def whole_of(quarter):
    """The union of the four images."""
    images = [quarter.points]
    for _ in range(3):
        images.append(quarter_turn(images[-1].T).T)
    points, numbers = np.unique(np.vstack(images) + 0.0, axis=0, return_inverse=True)
    cells = np.vstack([numbers.ravel()[quarter.cells + n * len(quarter.points)] for n in range(4)])
    return runtime.Mesh(points, cells, quarter.cell, node_order="basix")


def mirrored_triangles(n):
    """The cell at the axis has a point and its image among its vertices."""
    quads = box("quadrilateral", n)
    return runtime.Mesh(quads.points, quads.cells[:, [[0, 1, 2], [3, 2, 1]]].reshape(-1, 3), "triangle")


QUARTERS = {
    "triangles": lambda: box("triangle", 3),
    "mirrored": lambda: mirrored_triangles(3),
    "quadrilaterals": lambda: shuffled(box("quadrilateral", 3)),
    "hexahedra": lambda: shuffled(box("hexahedron", 2)),
}


@pytest.mark.parametrize("name", QUARTERS)
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_a_sector_with_its_axis_has_the_solution_of_the_whole(name, family):
    quarter = QUARTERS[name]()
    V = FiniteElement(family, quarter.cell, 3 if family == "Lagrange" else 1)
    u, v, _ = functions(V)
    x, n = SpatialCoordinate(quarter.cell), FacetNormal(quarter.cell)
    a = inner(grad(u), grad(v)) * dx + u * v * ds
    if family == "DG":
        a += (50 * dot(jump(u, n), jump(v, n)) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))) * dS
    problem = a == (1 + x[0] * x[1] * (x[0] ** 2 - x[1] ** 2)) * v * dx
    points = np.array([[0.05, 0.02, 0.4], [0.6, 0.1, 0.7], [0.1, 0.9, 0.2]])[:, : quarter.cell.gdim]
    sector = pickle.loads(pickle.dumps(runtime.periodic(quarter, quarter_turn)))
    found, expected = (runtime.solve(problem, mesh, device="numpy").at(points) for mesh in (sector, whole_of(quarter)))
    assert found == pytest.approx(expected, 1e-7)
    assembler = runtime.Assembler(a, sector, device="numpy" if name == "hexahedra" else None)
    assert_close(assembler.operator().diagonal(), assembler.assemble().diagonal())


@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_a_field_that_turns_with_the_mesh_has_no_jump(family, device):
    sector = runtime.periodic(box("triangle", 3), quarter_turn)
    w, n = Coefficient(FiniteElement(family, triangle, 2)), FacetNormal(triangle)
    whirl = {w: lambda x: np.array([2 * x[0] - x[1], x[0] + 2 * x[1]])}
    jumps = inner(jump(w), jump(w)) + inner(jump(grad(w)), jump(grad(w))) + inner(avg(n), avg(n))
    assert abs(assembled(jumps * dS, sector, whirl, device=device)) < 1e-20
