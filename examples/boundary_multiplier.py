"""A temperature is imposed on one side through a multiplier, which lives on a submesh and is the heat flux."""

from mcfc import *
from mcfc import runtime

mesh = runtime.unit_square(24).with_tags(facet_tags={"heated": lambda x: x[1] == 0, "cold": lambda x: x[1] == 1})
side = runtime.submesh(mesh, ds("heated"))

W = MixedFunctionSpace(FunctionSpace(mesh, "Lagrange", 2), FunctionSpace(side, "Lagrange", 1))
(u, flux), (v, test) = TrialFunctions(W), TestFunctions(W)
temperature = 1 + cos(2 * pi * SpatialCoordinate(mesh)[0])

a = inner(grad(u), grad(v)) * dx - (flux * v + u * test) * ds("heated")
L = -temperature * test * ds("heated")
field, inflow = runtime.solve(a == L, mesh, bcs=[runtime.DirichletBC(W, 0, "cold", sub=0)]).split()

w = Coefficient(inflow.element)
print("heat that flows in:", runtime.assemble(w * dx, side, {w: inflow}))
print("its first harmonic:", runtime.assemble(2 * w * cos(2 * pi * SpatialCoordinate(side)[0]) * dx, side, {w: inflow}))
runtime.write("boundary_multiplier.vtu", u=field)
runtime.write("boundary_multiplier_flux.vtu", flux=inflow)
