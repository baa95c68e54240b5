"""Creeping flow in a square cavity whose lid slides to the right."""

from pathlib import Path

from mcfc import *
from mcfc import runtime

problem = load_ufl_file(Path(__file__).with_name("stokes.ufl")).namespace
W, mesh = problem["W"], runtime.unit_square(32)
bcs = [
    runtime.DirichletBC(W, lambda x: [(x[1] == 1) * 4 * x[0] * (1 - x[0]), 0], sub=0),
    runtime.DirichletBC(W, 0, where=lambda x: (x[0] == 0.5) & (x[1] == 0), sub=1),  # the pressure at one point
]
u, pressure = runtime.solve(problem["a"] == problem["L"], mesh, {"f": (0, 0)}, bcs=bcs).split()
runtime.write("stokes_cavity.vtu", u=u, p=pressure)
print("horizontal velocity at the centre:", u.at([0.5, 0.5])[0])
