"""Problems as DOLFINx's users write them. Each runs with DOLFINx's functions and with ours, on any number of ranks."""

import warnings

import numpy as np
from mpi4py import MPI

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as theirs
from petsc4py import PETSc
from ufl import div, dot, dS, ds, dx, grad, inner, sym

from mcfc.errors import MCFCWarning
from mcfc.runtime import dolfinx as ours
from mcfc.runtime.dolfinx import assemble_matrix  # noqa: F401, so that compiled forms keep their UFL

warnings.simplefilter("error", MCFCWarning)
COMM = MPI.COMM_WORLD
QUICK = {"jit_options": {"cffi_extra_compile_args": ["-O0"]}}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "ksp_error_if_not_converged": True}
SQUARE, CUBE = mesh.create_unit_square(COMM, 7, 6), mesh.create_unit_cube(COMM, 3, 2, 2)


def clamped(V, value, domain):
    facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: np.isclose(x[0], 0))
    dofs = fem.locate_dofs_topological(V, domain.topology.dim - 1, facets)
    return fem.dirichletbc(value, dofs) if isinstance(value, fem.Function) else fem.dirichletbc(value, dofs, V)


def poisson(api):
    V = fem.functionspace(SQUARE, ("Lagrange", 3))
    u, v, x, load = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(SQUARE), fem.Constant(SQUARE, 1.0)
    top = mesh.locate_entities_boundary(SQUARE, 1, lambda x: np.isclose(x[1], 1))
    on_top = ds(subdomain_data=mesh.meshtags(SQUARE, 1, np.sort(top), 4))(4)
    a = inner(grad(u), grad(v)) * dx + u * v * on_top + 0.01 * ufl.jump(u.dx(0)) * ufl.jump(v.dx(0)) * dS
    problem = api.LinearProblem(
        a,
        load * x[0] * v * dx + v * on_top,
        bcs=[clamped(V, 2.0, SQUARE)],
        petsc_options_prefix="p_",
        petsc_options=LU,
        **QUICK,
    )
    first = problem.solve().x.array.copy()
    load.value = 3
    return [first, problem.solve().x.array, np.array([problem.A.getInfo()["nz_used"], problem.a.rank])]


def elasticity(api):
    V = fem.functionspace(CUBE, ("Lagrange", 2, (3,)))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [clamped(V, np.array([0, 0.1, 0]), CUBE)]
    a = fem.form(inner(2 * sym(grad(u)) + div(u) * ufl.Identity(3), grad(v)) * dx, **QUICK)
    mass = fem.form(dot(u, v) * dx, **QUICK)
    results = []
    for kind in (None, None, "baij"):
        A = api.assemble_matrix(a, bcs=bcs, diag=2.0, kind=kind)
        A.assemble()
        api.assemble_matrix(A, mass, bcs=bcs).assemble()
        b = api.assemble_vector(fem.form(v[2] * dx, **QUICK))
        api.apply_lifting(b, [a], bcs=[bcs])
        b.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
        api.set_bc(b, bcs)
        results += [b.array.copy(), (A * b).array.copy()]
    return results


def cahn_hilliard(api):
    P1 = basix.ufl.element("Lagrange", SQUARE.basix_cell(), 1)
    W = fem.functionspace(SQUARE, basix.ufl.mixed_element([P1, P1]))
    w, old, (q, v) = fem.Function(W), fem.Function(W), ufl.TestFunctions(W)
    w.sub(0).interpolate(lambda x: 0.63 + 0.05 * np.sin(7 * x[0] + 3 * x[1]))
    (c, mu), c0 = ufl.split(w), ufl.split(old)[0]
    c = ufl.variable(c)
    F = (c - c0) * q * dx + 2e-6 * dot(grad(mu), grad(q)) * dx
    F += (mu - ufl.diff(100 * c**2 * (1 - c) ** 2, c)) * v * dx - 0.01 * dot(grad(c), grad(v)) * dx
    options = LU | {"snes_rtol": 1e-12, "snes_linesearch_type": "none", "snes_error_if_not_converged": True}
    problem = api.NonlinearProblem(F, w, petsc_options_prefix="c_", petsc_options=options, **QUICK)
    for _ in range(2):
        old.x.array[:] = w.x.array
        problem.solve()
    return [w.x.array, np.array([problem.solver.getIterationNumber()])]


def stokes(api):
    V, Q = fem.functionspace(SQUARE, ("Lagrange", 2, (2,))), fem.functionspace(SQUARE, ("Lagrange", 1))
    u, p, v, q = ufl.TrialFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: np.stack([x[1] * (1 - x[1]), 0 * x[0]]))
    a = [[inner(grad(u), grad(v)) * dx, p * div(v) * dx], [div(u) * q * dx, None]]
    given = {"bcs": [clamped(V, inflow, SQUARE)], "petsc_options_prefix": "s_", **QUICK}
    L, P = [v[1] * dx, ufl.ZeroBaseForm((q,))], [[a[0][0], None], [None, p * q * dx]]
    split = {"ksp_type": "minres", "ksp_rtol": 1e-13, "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    found = [*api.LinearProblem(a, L, kind="mpi", petsc_options=LU, **given).solve()]
    found += api.LinearProblem(a, L, P=P, kind="nest", petsc_options=split, **given).solve()
    w, r = fem.Function(V), fem.Function(Q)
    F = [(inner(grad(w), grad(v)) + dot(grad(w) * w, v) + r * div(v)) * dx, div(w) * q * dx]
    found += api.NonlinearProblem(F, [w, r], kind="mpi", petsc_options=LU | {"snes_rtol": 1e-12}, **given).solve()
    return [own.x.array for own in found]


def maxwell(api):
    V = fem.functionspace(CUBE, ("N1curl", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(ufl.curl(u), ufl.curl(v)) + dot(u, v)) * dx
    given = {"bcs": [clamped(V, fem.Function(V), CUBE)], "petsc_options_prefix": "m_", "petsc_options": LU}
    return [api.LinearProblem(a, v[1] * dx, **given, **QUICK).solve().x.array]


def multiplier(api):
    facets = mesh.locate_entities_boundary(SQUARE, 1, lambda x: np.isclose(x[0], 0))
    edge, entity_map = mesh.create_submesh(SQUARE, 1, facets)[:2]
    V, M = fem.functionspace(SQUARE, ("Lagrange", 2)), fem.functionspace(edge, ("Lagrange", 1))
    u, v, m, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(M), ufl.TestFunction(M)
    left = ds(domain=SQUARE, subdomain_data=mesh.meshtags(SQUARE, 1, np.sort(facets), 1))(1)
    a, L = [[inner(grad(u), grad(v)) * dx, m * v * left], [u * n * left, None]], [v * dx, n * left]
    given = {"petsc_options_prefix": "l_", "petsc_options": LU, "entity_maps": [entity_map], "kind": "mpi"}
    return [own.x.array for own in api.LinearProblem(a, L, **given, **QUICK).solve()]


for script in (poisson, elasticity, cahn_hilliard, stokes, maxwell, multiplier):
    for found, expected in zip(script(ours), script(theirs), strict=True):
        size = COMM.allreduce(abs(expected).max(initial=0), MPI.MAX)
        assert abs(found - expected).max(initial=0) <= 1e-8 * size, script.__name__
    print(script.__name__, "agrees", flush=True)
