"""Eigenvalues, linear constraints, bounds and point sources, against exact solutions."""

import numpy as np
import pytest
from support import assert_close, bent, box, functions

from mcfc import *
from mcfc import runtime

P1, P2 = (FiniteElement("P", triangle, degree) for degree in (1, 2))
u, v, w = functions(P2)
x = SpatialCoordinate(triangle)
STIFFNESS, MASS = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
SIDES = {1: lambda x: x[0] == 0, 2: lambda x: x[0] == 1, 3: lambda x: x[1] == 0, 4: lambda x: x[1] == 1}


def square(n):
    return box(triangle, n).with_tags(facet_tags=SIDES)


@pytest.mark.parametrize(("n", "tolerance"), [(6, 1e-2), (16, 3e-4)])
def test_eigenvalues_of_a_membrane(device, n, tolerance):
    mesh = square(n)
    values, modes = runtime.eigenpairs(STIFFNESS, MASS, mesh, bcs=runtime.DirichletBC(P2, 0), count=4, device=device)
    assert values / np.pi**2 == pytest.approx([2, 5, 5, 8], rel=1.5 * tolerance)
    assert runtime.assemble(w * w * dx, mesh, {w: modes[1]}, device=device) == pytest.approx(1)
    assert abs(modes[0].at([0.5, 0.5])) == pytest.approx(2, rel=tolerance)


def test_eigenvalues_of_a_free_body_and_near_a_value():
    values, _ = runtime.eigenpairs(STIFFNESS, MASS, square(12), count=3)
    assert values / np.pi**2 == pytest.approx([0, 1, 1], abs=1e-4)
    values, _ = runtime.eigenpairs(STIFFNESS, MASS, square(12), count=2, near=4.1 * np.pi**2, dtype="float32")
    assert values / np.pi**2 == pytest.approx([4, 4], rel=1e-3)


def test_bloch_waves():
    k = np.array([1.0, 0.4])
    ties = [runtime.tie(P2, shift, np.exp(1j * k @ shift)) for shift in np.eye(2)]
    values, _ = runtime.eigenpairs(STIFFNESS, MASS, square(10), bcs=ties, count=2, dtype="complex128")
    assert values == pytest.approx([k @ k, (2 * np.pi - 1) ** 2 + 0.16], rel=1e-3)


def test_a_complex_tie_in_a_solve(device):
    wave = exp(1j * x[0])
    equation = STIFFNESS + MASS == inner(2 * wave, v) * dx
    found = runtime.solve(equation, square(8), bcs=runtime.tie(P2, [1, 0], np.exp(1j)), dtype=complex, device=device)
    assert_close(found, np.exp(1j * found.dof_coordinates()[:, 0]), 1e-4)


@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_a_turned_block_slips_on_its_supports(device, is_nonlinear):
    V = VectorElement("P", triangle, 2)
    u, v, w = functions(V)
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    straight = square(3)
    mesh = straight.with_points(straight.points @ turn.T)
    strain = sym(grad(w if is_nonlinear else u))
    F = inner(strain, grad(v)) * dx - 0.1 * dot(FacetNormal(triangle), v) * ds(2)
    supports = [runtime.slip(V, tag) for tag in (1, 3)]
    found = runtime.solve(F == 0 if is_nonlinear else lhs(F) == rhs(F), mesh, bcs=supports, unknown=w, device=device)
    assert_close(found.at(mesh.points), np.outer(0.1 * straight.points[:, 0], turn[:, 0]), 1e-8)


def test_an_electrode_has_one_potential_and_carries_the_current():
    bcs = [runtime.DirichletBC(P2, 1.0, 1), runtime.rigid_plate(P2, 2)]
    solver = runtime.Solver(w * STIFFNESS.integrals()[0].integrand() * dx == 6 * x[1] * v * ds(2), square(4), bcs)
    rows = solver.solve_samples({w: np.array([1.0, 3.0])[:, None] * np.ones(81)})
    positions = solver.space.dof_coordinates()[:, 0]
    assert_close(rows, [1 + 3 * positions, 1 + positions], 1e-8)


def test_constraints_that_contradict_the_conditions_are_named():
    bcs = [runtime.DirichletBC(P2, x[0], (1, 2)), runtime.tie(P2, [1, 0])]
    with pytest.raises(InputError, match="constraint"):
        runtime.solve(STIFFNESS == 0, square(2), bcs=bcs)
    with pytest.raises(InputError, match="meshed alike"):
        runtime.solve(STIFFNESS == 0, square(2), bcs=runtime.tie(P2, [3, 0]))


def test_conditions_on_interior_facets_and_on_regions():
    mesh = square(4).with_tags(cell_tags={7: lambda x: x[0] >= 0.75}, facet_tags={5: lambda x: x[0] == 0.25})
    bcs = [runtime.DirichletBC(P2, 1.0, 5), runtime.DirichletBC(P2, 3.0, cells=7)]
    found = runtime.solve(STIFFNESS == 0, mesh, bcs=bcs)
    assert_close(found, np.interp(found.dof_coordinates()[:, 0], [0.25, 0.75], [1, 3]), 1e-8)


def test_a_string_rests_on_an_obstacle(device):
    V = FiniteElement("P", interval, 1)
    u, v, _ = functions(V)
    equation = u.dx(0) * v.dx(0) * dx == -2 * v * dx
    found = runtime.solve(
        equation, box(interval, 40), bcs=runtime.DirichletBC(V, 0), bounds=(-0.09, None), device=device
    )
    gap = np.maximum(abs(found.dof_coordinates()[:, 0] - 0.5) - 0.2, 0)
    assert_close(found, gap**2 - 0.09, 1e-8)


def test_both_bounds_of_a_nonlinear_problem():
    _, v, w = functions(P1)
    F = (w + w**3 - 30 * (x[0] - 0.5)) * v * dx(scheme="vertex", degree=1)
    found = runtime.solve(F == 0, square(10), unknown=w, bounds=(-1, 1 + x[1]))
    points = found.dof_coordinates()
    free = [np.roots([1, 0, 1, -30 * (own - 0.5)]) for own in points[:, 0]]
    expected = np.clip([own[abs(own.imag) < 1e-9].real[0] for own in free], -1, 1 + points[:, 1])
    assert_close(found, expected, 1e-8)


def test_a_point_source_gives_greens_function(device):
    V = FiniteElement("P", interval, 1)
    u, v, _ = functions(V)
    mesh, bc = box(interval, 10), runtime.DirichletBC(V, 0)
    load = runtime.evaluation(V, mesh, [[0.33]], device=device).T @ [2.0]
    found = runtime.linalg.solve(runtime.assemble(u.dx(0) * v.dx(0) * dx, mesh, bcs=[bc], device=device), load)
    at = runtime.Function(V, mesh).dof_coordinates()[:, 0]
    assert_close(found, 2 * np.minimum(at * 0.67, 0.33 * (1 - at)), 1e-9)


@pytest.mark.parametrize("element", [VectorElement("P", triangle, 2), FiniteElement("N2curl", triangle, 2)], ids=str)
def test_transfer_between_meshes_whose_boundaries_differ(device, element):
    field, target = as_vector([x[0] * x[1], 1 - x[0] ** 2]), VectorElement("P", triangle, 1)
    source, other = square(4), bent(square(5))
    moved = runtime.transfer(element, source, target, other, device=device)
    found = moved @ runtime.interpolate(element, source, field, device=device)
    assert_close(found, runtime.interpolate(target, other, field), 1e-11)
    with pytest.raises(InputError, match="outside the mesh"):
        runtime.transfer(element, source, target, other.with_points(other.points + 1))
