"""Maxwell's eigenvalues in an L-shaped cavity with conducting walls. The first two are 1.4756 and 3.5340."""

import numpy as np

from mcfc import *
from mcfc import runtime

# The first mode is singular at the inner corner, so the cells shrink towards it.
square = runtime.unit_square(24)
points = 2 * square.points - 1
points *= abs(points).max(axis=1, keepdims=True) ** 2
cells = square.cells[(points[square.cells].mean(axis=1) < 0).any(axis=1)]
used, cells = np.unique(cells, return_inverse=True)
mesh = runtime.Mesh(points[used], cells, triangle)

V = FiniteElement("N1curl", triangle, 2)
u, v = TrialFunction(V), TestFunction(V)

# Every gradient has the eigenvalue 0, so we ask for those near a value that is further from 0 than from them.
walls = runtime.DirichletBC(V, 0)
values, modes = runtime.eigenpairs(curl(u) * curl(v) * dx, dot(u, v) * dx, mesh, bcs=walls, count=2, near=2.5)
for n, value in enumerate(values, 1):
    print(f"eigenvalue {n}:", value)
runtime.write("cavity_modes.vtu", first=modes[0], second=modes[1])
