"""Manufactured solutions converge in L² at the theoretical rate."""

import numpy as np
import pytest
from support import box, functions, shuffled

from mcfc import *
from mcfc import runtime
from mcfc.runtime import DirichletBC
from mcfc.runtime.meshes.node_orders import lattice

x, n = triangle.x, triangle.n
exact = sin(2 * x[0] + 1) * exp(x[1])
dq = dx(degree=8)


def rates(equation, bcs, errors, make=lambda size: shuffled(box(triangle, size)), sizes=(8, 16)):
    w, found = Coefficient(equation.lhs.arguments()[0].ufl_element()), []
    for mesh in map(make, sizes):
        solution = runtime.solve(equation, mesh, bcs=bcs, rtol=1e-12, method="direct")
        found.append([runtime.assemble(e**2 * dq, mesh, {w: solution.to_host()}, device="numpy") for e in errors(w)])
    return np.log2(np.divide(*found)) / 2


def poisson(degree):
    u, v, w = functions(FiniteElement("P", triangle, degree))
    equation = inner(grad(u), grad(v)) * dx == -div(grad(exact)) * v * dq
    return equation, [DirichletBC(w.ufl_element(), exact)], lambda w: [w - exact]


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_lagrange(degree):
    assert rates(*poisson(degree)) == pytest.approx([degree + 1], abs=0.1)


def test_interior_penalty():
    (u, v, _), h = functions(FiniteElement("DG", triangle, 2)), triangle.facet_area
    F = (
        inner(grad(u), grad(v)) * dx
        + div(grad(exact)) * v * dq
        + (20 / h * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))) * dS
        + ((40 / h * v - Dn(v)) * (u - exact) - Dn(u) * v) * ds(degree=6)
    )
    assert rates(lhs(F) == rhs(F), [], lambda w: [w - exact]) == pytest.approx([3], abs=0.1)


def test_mixed_poisson():
    W = FiniteElement("RT", triangle, 2) * FiniteElement("DG", triangle, 1)
    (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
    a = (dot(sigma, tau) + u * div(tau) + div(sigma) * v) * dx
    L = div(grad(exact)) * v * dq + exact * dot(tau, n) * ds(degree=6)
    bc = DirichletBC(W, grad(exact), where=lambda x: x[0] == 0, sub=0)
    assert rates(a == L, [bc], lambda w: [split(w)[0] - grad(exact), w[2] - exact]) == pytest.approx([2, 2], abs=0.1)


def test_stokes():
    W = VectorElement("P", triangle, 2) * FiniteElement("P", triangle, 1)
    (u, p), (v, q), flow, pressure = TrialFunctions(W), TestFunctions(W), curl(exact), 20 * cos(2 * x[0] * x[1])
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = dot(grad(pressure) - div(grad(flow)), v) * dq + dot(Dn(flow) - pressure * n, v) * ds(degree=6)
    bc = DirichletBC(W, flow, where=lambda x: x[1] == 0, sub=0)
    assert rates(a == L, [bc], lambda w: [split(w)[0] - flow, w[2] - pressure], sizes=(16, 32)) == pytest.approx(
        [3, 2], abs=0.15
    )


def test_maxwell():
    (u, v, w), y = functions(FiniteElement("N1curl", tetrahedron, 2)), tetrahedron.x
    field = as_vector([sin(y[1] + y[2]), exp(y[0] * y[2]), cos(y[0] + y[1] + y[2])])
    equation = (inner(curl(u), curl(v)) + inner(u, v)) * dx == inner(curl(curl(field)) + field, v) * dx(degree=5)
    found = rates(
        equation,
        [DirichletBC(w.ufl_element(), field)],
        lambda w: [w - field, curl(w - field)],
        lambda size: shuffled(box(tetrahedron, size)),
        (3, 6),
    )
    assert found == pytest.approx([2, 2], abs=0.1)


def quarter_ring(size):
    square, nodes = box(triangle, size), lattice("triangle", 2, "basix")
    corners = square.points[square.cells]
    grid = np.rint(2 * size * (corners[:, :1] + nodes @ (corners[:, 1:] - corners[:, :1]))).reshape(-1, 2)
    grid, cells = np.unique(grid, axis=0, return_inverse=True)
    radius, angle = 1 + grid[:, 0] / (2 * size), pi * grid[:, 1] / (4 * size)
    return runtime.Mesh((radius * [np.cos(angle), np.sin(angle)]).T, cells.reshape(-1, 6), triangle)


def test_a_curved_domain():
    """The solution vanishes on the true arcs, so straight cells would give the rate 2."""
    (u, v, w), ring = functions(FiniteElement("P", triangle, 2)), (x**2 - 1) * (4 - x**2) * x[0] * x[1]
    equation = inner(grad(u), grad(v)) * dx == -div(grad(ring)) * v * dq
    assert rates(equation, [DirichletBC(w.ufl_element(), 0)], lambda w: [w - ring], quarter_ring) == pytest.approx(
        [3], abs=0.1
    )
