"""A spot of dye spreads while it is carried half way round a square. No array leaves the device in the time loop."""

import numpy as np

from mcfc import *
from mcfc import runtime

V, x = FiniteElement("Lagrange", triangle, 2), triangle.x
u, v, before = TrialFunction(V), TestFunction(V), Coefficient(V)
diffusivity, steps, end = 2e-4, 400, pi
wind, middle = perp(x - as_vector((0.5, 0.5))), (u + before) / 2  # Crank-Nicolson
F = ((u - before) * steps / end + dot(wind, grad(middle))) * v * dx + diffusivity * dot(grad(middle), grad(v)) * dx

mesh = runtime.unit_square(48)
dye = runtime.interpolate(V, mesh, lambda x: np.exp(-((x[0] - 0.75) ** 2 + (x[1] - 0.5) ** 2) / 0.005))
solver = runtime.Solver(lhs(F) == rhs(F), mesh, [runtime.DirichletBC(V, 0)])
start = dye.copy()

solver.solve({before: dye}, out=dye)  # the first step compiles, and sends the mesh to the device
transfers = solver.device.transfers
for _ in range(steps - 1):
    solver.solve({before: dye}, out=dye, reuse_matrix=True)
print("transfers in the time loop:", solver.device.transfers - transfers)

runtime.write("advection_diffusion.vtu", start=start, end=dye)
print("height of the peak:", dye.at([0.25, 0.5]))  # exactly 0.005 / (0.005 + 4 × diffusivity × end)
