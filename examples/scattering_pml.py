"""A plane wave meets a sound-soft cylinder. A perfectly matched layer lets the scattered wave leave the mesh."""

import numpy as np

from mcfc import *
from mcfc import runtime

# A ring from the cylinder at r = 1 to r = 4, of which the last unit is the layer.
radii, angles = np.meshgrid(np.linspace(1, 4, 25), np.linspace(0, 2 * pi, 192, endpoint=False))
points = np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1).reshape(-1, 2)
cells = runtime.unit_square((24, 192)).cells % len(points)
mesh = runtime.Mesh(points, cells, triangle, facet_tags={"cylinder": lambda x: np.hypot(*x) < 1.01})

V = FiniteElement("Lagrange", triangle, 2)
u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(triangle)
wavenumber, radius = 4, sqrt(dot(x, x))

# The layer is the same equation along the complex radius r + 2i (r − 3)³.
depth = max_value(radius - 3, 0)
along, around = 1 + 6j * depth**2, 1 + 2j * depth**3 / radius
radial = outer(x, x) / radius**2
A = around / along * radial + along / around * (Identity(2) - radial)
a = (inner(A * grad(u), grad(v)) - wavenumber**2 * along * around * inner(u, v)) * dx(degree=6)

incident = exp(1j * wavenumber * x[0])
bcs = [runtime.DirichletBC(V, 0), runtime.DirichletBC(V, -incident, "cylinder")]
scattered = runtime.solve(a == 0, mesh, bcs=bcs, dtype="complex128")

print("amplitude of the echo at (-2, 0):", abs(scattered.at([-2, 0])))
runtime.write("scattering_pml.vtu", u=scattered)
