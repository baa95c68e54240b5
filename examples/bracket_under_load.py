"""A steel bracket, clamped to a wall and pulled down at its hole: from a gmsh file to a file for ParaView."""

from pathlib import Path

from mcfc import *
from mcfc import runtime

here = Path(__file__).parent
mesh = runtime.read_mesh(here / "bracket.msh")
problem = load_ufl_file(here / "elasticity.ufl").namespace
V, values = problem["V"], problem["values"]

u = runtime.solve(problem["a"] == problem["L"], mesh, values, bcs=[runtime.DirichletBC(V, 0, tags=["clamped"])])

w = Coefficient(V)
shear = dev(problem["stress"](w))
von_mises = runtime.interpolate(FiniteElement("DG", tetrahedron, 1), mesh, sqrt(1.5 * shear**2), values | {w: u})
runtime.write("bracket_under_load.vtu", u=u, von_mises=von_mises)
print("work of the load in J:", runtime.assemble(action(problem["L"], w), mesh, values | {w: u}))
