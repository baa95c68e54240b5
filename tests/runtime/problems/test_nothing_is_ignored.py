"""What a user gives takes effect, or is refused."""

import numpy as np
import pytest
from support import assert_close, box, functions

from mcfc import *
from mcfc import runtime

MESH = box(triangle, 6)
V = FiniteElement("P", triangle, 1)
u, v, w = functions(V)
c, f, x = Constant(triangle), Coefficient(V), SpatialCoordinate(triangle)
POISSON = c * inner(grad(u), grad(v)) * dx == exp(x[0]) * v * dx
BC = runtime.DirichletBC(V, 0)


def test_a_condition_that_holds_newtons_unknown_is_refused():
    bc = runtime.DirichletBC(V, 1 + w / 2)
    with pytest.raises(MCFCError, match="unknown"):
        runtime.solve(inner(grad(w), grad(v)) * dx == 0, MESH, {w: 0}, bcs=bc, unknown=w)


@pytest.mark.parametrize("count", [1, 2, 3, 49])
def test_a_batch_means_the_same_at_any_length(count):
    """The vector has 2 components, the field 49 dofs, and the mesh 49 points."""
    pair, random = VectorConstant(triangle), np.random.default_rng(count)
    values = {c: random.random(count), pair: random.random((count, 2)), f: random.random((count, 1)) * np.ones(49)}
    assembler = runtime.Assembler(c * pair[1] * f * dx, MESH)
    assert_close(assembler.assemble_samples(values), values[c] * values[pair][:, 1] * values[f][:, 0])
    assert_close(assembler.assemble_samples(values | {f: np.ones(49), pair: [1, 2]}), 2 * values[c])


def test_samples_of_a_boundary_value_and_of_the_points_together():
    solver = runtime.Solver(inner(grad(u), grad(v)) * dx == 0, MESH, runtime.DirichletBC(V, c * x[0]))
    rows = solver.solve_samples({c: [1, 5], x: [MESH.points, 2 * MESH.points]})
    assert_close(rows, np.outer([1, 10], MESH.points[:, 0]), 1e-8)


@pytest.mark.parametrize(
    "use",
    [
        lambda other: runtime.Assembler(f * dx, MESH).assemble_samples({f: [other, other]}),
        lambda other: runtime.Solver(u * v * dx == f * v * dx, MESH).solve_samples({f: [other]}),
        lambda other: runtime.solve(POISSON, MESH, {c: 1}, bcs=BC, out=other),
        lambda other: runtime.Function(V, MESH) + other,
        lambda other: runtime.assemble(u * v * dx, MESH) @ other,
        lambda other: runtime.linalg.solve(runtime.assemble(u * v * dx, MESH), other),
    ],
)
def test_functions_of_another_mesh_are_refused(use):
    renumbered = runtime.Mesh(MESH.points[::-1], len(MESH.points) - 1 - MESH.cells, "triangle")
    with pytest.raises(InputError, match="mesh"):
        use(runtime.interpolate(V, renumbered, x[0]))


def test_a_batch_takes_the_preconditioner_and_the_absolute_tolerance():
    def iterations(**options):
        solver = runtime.Solver(POISSON, box(triangle, 24), BC, method="cg", **options)
        solver.solve_samples({c: [1, 2]})
        return solver.iterations

    plain = iterations(preconditioner="jacobi")
    assert iterations(preconditioner="multigrid") < plain / 2
    assert iterations(preconditioner="jacobi", atol=1e-3) < plain / 2
    with pytest.raises(ConvergenceError):
        iterations(preconditioner="jacobi", max_iterations=3)


def test_a_boundary_value_follows_its_function():
    edge = runtime.interpolate(V, MESH, 1.0)
    solver = runtime.Solver(inner(grad(u), grad(v)) * dx == 0, MESH, runtime.DirichletBC(V, edge))
    for level in (1, 2, 3):
        edge.assign(level)
        assert_close(solver.solve(), np.full(49, level), 1e-8)
