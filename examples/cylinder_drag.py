"""Steady flow past a cylinder: case 2D-1 of Schäfer and Turek, whose drag coefficient is 5.5795 and lift 0.010619."""

import numpy as np
from scipy.spatial import Delaunay

from mcfc import *
from mcfc import runtime

RADIUS, CENTRE, MEAN_SPEED, VISCOSITY = 0.05, 0.2, 0.2, 1e-3

# Rings of points around the cylinder, each coarser than the last, and a grid beyond them.
rings, radius, count = [], RADIUS, 400
while radius < 0.14:
    rings.append(radius * np.exp(2j * np.pi * np.arange(count) / count))
    radius, count = radius * (1 + 2 * np.pi / count), max(64, int(0.85 * count))
rings = np.concatenate(rings)
grid = np.stack(np.meshgrid(np.linspace(0, 2.2, 111), np.linspace(0, 0.41, 27)), axis=-1).reshape(-1, 2)
points = np.vstack([grid[np.hypot(*(grid - CENTRE).T) > radius], CENTRE + np.column_stack([rings.real, rings.imag])])
cells = Delaunay(points).simplices
mesh = runtime.Mesh(points, cells[np.hypot(*(points[cells].mean(axis=1) - CENTRE).T) > RADIUS], triangle)

W = VectorElement("Lagrange", triangle, 2) * FiniteElement("Lagrange", triangle, 1)
w, x = Coefficient(W), SpatialCoordinate(triangle)
(u, p), (v, q) = split(w), TestFunctions(W)
F = (VISCOSITY * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx

inflow = as_vector([6 * MEAN_SPEED * x[1] * (0.41 - x[1]) / 0.41**2, 0])
cylinder = runtime.DirichletBC(W, 0, where=lambda x: np.hypot(*(x - CENTRE)) < 1.01 * RADIUS, sub=0)
walls = runtime.DirichletBC(W, 0, where=lambda x: abs(x[1] - 0.205) > 0.2049, sub=0)
inlet = runtime.DirichletBC(W, inflow, where=lambda x: x[0] == 0, sub=0)
flow = runtime.solve(F == 0, mesh, bcs=[cylinder, walls, inlet], unknown=w)

# The residual at the fixed dofs is the force that holds them.
reactions = runtime.to_host(runtime.assemble(F, mesh, {w: flow}))[cylinder.dofs(mesh)].reshape(-1, 2)
drag, lift = -reactions.sum(axis=0) / (MEAN_SPEED**2 * RADIUS)
print("drag coefficient:", drag)
print("lift coefficient:", lift)
runtime.write("cylinder_drag.vtu", velocity=flow.sub(0), pressure=flow.sub(1))
