import numpy as np
import pytest
from support import assert_close, bent, box, functions, shuffled

from mcfc import *
from mcfc import runtime
from mcfc.runtime import DirichletBC

mesh = shuffled(box(triangle, 4)).with_tags(facet_tags={1: lambda x: x[0] == 0, "right": lambda x: x[0] == 1})
P2, x = FiniteElement("P", triangle, 2), triangle.x
u, v, w = functions(P2)
a = inner(grad(u), grad(v)) * dx


def fixed_points(bc):
    return runtime.Function(bc.element, mesh, device="numpy").dof_coordinates()[bc.dofs(mesh)]


def test_tags_names_and_predicates_pick_dofs():
    assert len(fixed_points(DirichletBC(P2, 0))) == 32
    assert sorted(fixed_points(DirichletBC(P2, 0, tags=[1, "right"]))[:, 0]) == [0] * 9 + [1] * 9
    assert fixed_points(DirichletBC(P2, 0, where=lambda x: x[1] == 1))[:, 1].tolist() == [1] * 9
    assert fixed_points(DirichletBC(P2, 0, where=lambda x: x[0] + x[1] == 0)).tolist() == [[0, 0]]


def test_a_condition_on_one_component_of_a_subspace():
    W = FiniteElement("P", triangle, 1) * VectorElement(P2)
    f = runtime.interpolate(W, mesh, lambda x: [0, 1, 2], device="numpy")
    assert f.dofs[DirichletBC(W, 0, tags=1, sub=(1, 1)).dofs(mesh)].tolist() == [2] * 9
    assert sorted(f.dofs[DirichletBC(W, 0, tags=1, sub=1).dofs(mesh)]) == [1] * 9 + [2] * 9


def test_a_system_stays_symmetric_and_has_the_solution(device):
    def exact(x):
        return x[0] ** 2 + x[0] * x[1]

    A, b = map(
        runtime.to_host, runtime.assemble_system(a, -2 * v * dx, mesh, bcs=[DirichletBC(P2, exact)], device=device)
    )
    assert abs(A - A.T).max() < 1e-14
    assert_close(np.linalg.solve(A.toarray(), b), runtime.interpolate(P2, mesh, exact, device="numpy"))


def test_a_vector_with_values_needs_the_lifting():
    with pytest.raises(InputError, match="lifting="):
        runtime.assemble(v * dx, mesh, bcs=[DirichletBC(P2, 1.0)])


def test_values_change_with_no_new_kernel(device, monkeypatch):
    time, now = Constant(triangle), [1.0]
    bcs = [DirichletBC(P2, time * (1 + x[1]), 1), DirichletBC(P2, lambda x: now[0] * (1 + x[1]), "right")]
    solver = runtime.Solver(a == time * v * triangle.n[1] * ds, mesh, bcs, device=device, rtol=1e-13)
    solver.solve({time: 1.0})
    monkeypatch.setattr(solver.device, "build", None, raising=False)
    now[0] = 3.0
    assert solver.solve({time: 3.0}).at([0.3, 0.6]) == pytest.approx(4.8)


@pytest.mark.parametrize(
    ("family", "cell"), [("RT", triangle), ("N1curl", tetrahedron), ("RTCE", quadrilateral)], ids=str
)
def test_traces_of_vector_elements(family, cell):
    own, (p, q, f), n = shuffled(bent(box(cell))), functions(FiniteElement(family, cell, 2)), cell.n
    found = runtime.solve(
        inner(p, q) * dx == 0, own, bcs=[DirichletBC(f.ufl_element(), lambda x: x[::-1])], device="numpy"
    )
    gap = f - as_vector(list(cell.x)[::-1])
    normal, whole = (runtime.assemble(part**2 * ds(degree=6), own, {f: found}) for part in (dot(gap, n), gap))
    fixed, free = (normal, whole - normal) if family == "RT" else (whole - normal, normal)
    assert abs(fixed) < 1e-13 and free > 1e-3


def test_mistakes_are_named():
    with pytest.raises(InputError, match="impose the condition weakly"):
        DirichletBC(FiniteElement("DG", triangle, 1), 0).dofs(mesh)
    with pytest.raises(InputError, match="sub="):
        runtime.assemble(a, mesh, bcs=[DirichletBC(VectorElement(P2), 0)])
    with pytest.warns(MCFCWarning, match="no facet tag 'left'; its facet tags are 1, 'right'"):
        DirichletBC(P2, 0, "left").dofs(mesh)
    with pytest.warns(MCFCWarning, match="holds nowhere"):
        DirichletBC(P2, 0, where=lambda x: x[0] > 2).dofs(mesh)


@pytest.mark.parametrize(
    ("family", "cell", "degree"), [("P", triangle, 2), ("P", tetrahedron, 4), ("Q", hexahedron, 3), ("RT", triangle, 3)]
)
def test_a_value_sees_the_exact_coordinate_of_a_flat_side(family, cell, degree):
    unit, element = shuffled(box(cell, 3)), FiniteElement(family, cell, degree)
    moved, seen = runtime.Mesh(0.3 + 0.7 * unit.points, unit.cells, cell, node_order="basix"), []

    def value(x):
        seen.append(x)
        return np.zeros(element.value_shape())

    u, v, _ = functions(element)
    runtime.solve(inner(u, v) * dx == 0, moved, bcs=[DirichletBC(element, value)], device="numpy")
    runtime.interpolate(element, moved, value, device="numpy")
    coordinates = np.hstack(seen)
    for side in (moved.points.min(), moved.points.max()):
        assert set(coordinates[abs(coordinates - side) < 1e-9]) == {side}
