"""The best source for the target cos(πx) cos(2πy). The state is that over 1 + α (1 + 5π²)²."""

from pathlib import Path

import numpy as np

from mcfc import *
from mcfc import runtime

problem = load_ufl_file(Path(__file__).with_name("optimisation.ufl")).namespace
values = {"target": lambda x: np.cos(pi * x[0]) * np.cos(2 * pi * x[1]), "alpha": 1e-4}
found = runtime.solve(problem["F"] == 0, runtime.unit_square(32), values, unknown=problem["w"])
state, control, _ = found.split()
runtime.write("optimal_control.vtu", u=state, p=control)
print("state at the origin:", state.at([0, 0]))
