"""NAFEMS LE10: a quarter of a thick elliptic plate under pressure. At the hole's upper edge, σ_yy is −5.38 MPa."""

import basix
import numpy as np

from mcfc import *
from mcfc import runtime

YOUNG, POISSON, PRESSURE = 210e3, 0.3, 1.0  # MPa
HOLE, RIM, THICKNESS = np.array([2.0, 1.0]), np.array([3.25, 2.75]), 0.6  # m

# A unit cube of quadratic hexahedra is tagged, and then bent into the plate.
COUNTS = np.array([16, 24, 8])
nodes = basix.create_element(basix.ElementFamily.P, basix.CellType.hexahedron, 2).points
lattice = 2 * np.indices(COUNTS).reshape(3, -1, 1) + np.rint(2 * nodes.T[:, None]).astype(int)
points = np.indices(2 * COUNTS + 1).reshape(3, -1).T / (2 * COUNTS)
tags = {"rim": lambda x: x[0] == 1, "y = 0": lambda x: x[1] == 0, "x = 0": lambda x: x[1] == 1}
tags["top"] = lambda x: x[2] == 1
line = {"support": lambda x: (x[0] == 1) & (x[2] == 0.5)}
cells = np.ravel_multi_index(lattice, 2 * COUNTS + 1)
cube = runtime.Mesh(points, cells, hexahedron, facet_tags=tags, edge_tags=line)
outward, angle, height = (points[:, :1] + 3 * points[:, :1] ** 2) / 4, np.pi / 2 * points[:, 1], points[:, 2] - 0.5
in_plane = (HOLE + outward * (RIM - HOLE)) * np.column_stack([np.cos(angle), np.sin(angle)])
mesh = cube.with_points(np.column_stack([in_plane, THICKNESS * height]))

V = VectorElement("Lagrange", hexahedron, 2)
u, v, w = TrialFunction(V), TestFunction(V), Coefficient(V)


def stress(u):
    return YOUNG / (1 + POISSON) * (sym(grad(u)) + POISSON / (1 - 2 * POISSON) * div(u) * Identity(3))


bcs = [
    runtime.DirichletBC(V, 0, ["rim", "x = 0"], sub=0),
    runtime.DirichletBC(V, 0, ["rim", "y = 0"], sub=1),
    runtime.DirichletBC(V, 0, "support", sub=2),
]
displacement = runtime.solve(inner(stress(u), grad(v)) * dx == -PRESSURE * v[2] * ds("top"), mesh, bcs=bcs)
hoop = runtime.interpolate(FiniteElement("DQ", hexahedron, 2), mesh, stress(w)[1, 1], {w: displacement})
print("σ_yy in MPa:", hoop.at([HOLE[0], 0, THICKNESS / 2]))
runtime.write("thick_plate.vtu", displacement=displacement, sigma_yy=hoop)
