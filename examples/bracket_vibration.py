"""The lowest vibration modes of the clamped bracket: SciPy's LOBPCG, with matrix-free operators and multigrid."""

from pathlib import Path

import numpy as np
from scipy.sparse.linalg import lobpcg

from mcfc import *
from mcfc import runtime

here = Path(__file__).parent
mesh = runtime.read_mesh(here / "bracket.msh")
problem = load_ufl_file(here / "elasticity.ufl").namespace
V, values = problem["V"], problem["values"]
clamp = runtime.DirichletBC(V, 0, tags=["clamped"])
mass = 7850 * dot(TrialFunction(V), TestFunction(V)) * dx

K, M = (runtime.Assembler(form, mesh, bcs=[clamp]).operator(values) for form in (problem["a"], mass))
inverse = runtime.Solver(problem["a"] == 0, mesh, [clamp], preconditioner="multigrid").approximate_inverse(values)

# Guesses that are 0 at the fixed dofs stay so. The fourth speeds up the third.
guesses = np.random.default_rng(0).random((K.shape[0], 4))
guesses[clamp.dofs(mesh)] = 0
operators = {"A": K.as_scipy_operator(), "B": M.as_scipy_operator(), "M": inverse.as_scipy_operator()}
squares, modes = lobpcg(X=guesses, largest=False, tol=100, maxiter=100, **operators)

for n in range(3):
    print(f"frequency {n + 1} in Hz:", np.sqrt(squares[n]) / (2 * np.pi))
runtime.write("bracket_vibration.vtu", u=runtime.Function(V, mesh, dofs=modes[:, 0].copy()))
