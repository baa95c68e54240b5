"""A rubber cube, held at one face and twisted by 60 degrees at the opposite one, by Newton's method."""

from pathlib import Path

import numpy as np

from mcfc import *
from mcfc import runtime


def twist(x):
    y, z, angle = x[1] - 0.5, x[2] - 0.5, pi / 3 * x[0]
    return [0, y * np.cos(angle) - z * np.sin(angle) - y, y * np.sin(angle) + z * np.cos(angle) - z]


problem = load_ufl_file(Path(__file__).with_name("hyperelasticity.ufl")).namespace
mesh, u = runtime.unit_cube(12), problem["u"]
values = {"mu": 4, "lmbda": 6, "B": (0, -0.5, 0), "T": (0.1, 0, 0)}
ends = runtime.DirichletBC(problem["V"], twist, where=lambda x: (x[0] == 0) | (x[0] == 1))

values[u] = runtime.solve(problem["F"] == 0, mesh, values, bcs=[ends], unknown=u)
runtime.write("hyperelastic_twist.vtu", u=values[u])
print("potential energy:", runtime.assemble(problem["M"], mesh, values))
