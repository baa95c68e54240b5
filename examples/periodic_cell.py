"""The effective conductivity of a periodic material, from one unit cell.

A quarter turn takes this conductivity to its inverse, so by Keller's duality the effective one is 1.
"""

from mcfc import *
from mcfc import runtime

mesh = runtime.periodic(runtime.unit_square(32), (1, 0), (0, 1))
V = FiniteElement("Lagrange", triangle, 2)
u, v, w, x = TrialFunction(V), TestFunction(V), Coefficient(V), SpatialCoordinate(triangle)
conductivity = exp(2 * sin(2 * pi * x[0]) * sin(2 * pi * x[1]))
slope = as_vector([1, 0])

# The temperature is x[0] plus a periodic part, which is known but for a constant.
a, L = conductivity * dot(grad(u), grad(v)) * dx, -conductivity * dot(slope, grad(v)) * dx
fluctuation = runtime.solve(a == L, mesh, nullspace=[1])

print("mean conductivity:", runtime.assemble(conductivity * dx, mesh))
print(
    "effective conductivity:", runtime.assemble(conductivity * dot(slope + grad(w), slope) * dx, mesh, {w: fluctuation})
)
runtime.write("periodic_cell.vtu", u=fluctuation, conductivity=runtime.interpolate(V, mesh, conductivity))
