"""A Poisson problem in DOLFINx. This script and its twin differ in the lines that assemble the matrix."""

from mpi4py import MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve

from mcfc.runtime.dolfinx import assemble

domain = mesh.create_unit_cube(MPI.COMM_SELF, 6, 6, 6)
V = fem.functionspace(domain, ("Lagrange", 2))
u, v, kappa = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
kappa.interpolate(lambda x: 1 + x[0])
a, L = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)

A = assemble(a, bcs=[bc])
b = fem.assemble_vector(fem.form(L)).array
bc.set(b)
print("largest value:", spsolve(A, b).max())
