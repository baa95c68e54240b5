"""The cases in DOLFINx, with one MPI rank for each core."""

from __future__ import annotations

import functools
import tempfile
import time
from typing import Any

from mpi4py import MPI

# isort: split
import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from cases import Case, Part, coefficient, field, weak_form
from dolfinx import fem, la
from problems import TOLERANCE, Problem, clamped, conductivity, walls
from timing import least_time

COMM = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}


def slowest(seconds: float) -> float:
    return COMM.allreduce(seconds, MPI.MAX)


def tensor_product(degree: int) -> Any:
    """Return the element for which FFCx can sum-factorise."""
    return basix.ufl.wrap_element(
        basix.create_tp_element(
            basix.ElementFamily.P, basix.CellType.hexahedron, degree, basix.LagrangeVariant.gll_warped
        )
    )


@functools.lru_cache(maxsize=1)
def load(path: str, ghosts: bool = False) -> Any:
    with np.load(path) as arrays:
        points, cells = (arrays[name][: None if COMM.rank == 0 else 0] for name in ("points", "cells"))
    element = basix.ufl.element("P", "tetrahedron", 1, shape=(3,))
    if cells.shape[1] == 8:
        element = basix.ufl.blocked_element(tensor_product(1), shape=(3,))
        cells = cells[:, (element.basix_element.points @ [1, 2, 4]).astype(int)]
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
    return dolfinx.mesh.create_mesh(
        COMM,
        np.ascontiguousarray(cells, np.int64),
        ufl.Mesh(element),
        points,
        dolfinx.mesh.create_cell_partitioner(mode, 2),
    )


def element_of(part: Part) -> Any:
    return basix.ufl.element(part.family, "tetrahedron", part.degree, shape=(3,) if part.copies > 1 else None)


def space_of(case: Case, mesh: Any) -> Any:
    if case.cell == "hexahedron":
        return fem.functionspace(mesh, tensor_product(case.degree))
    elements = list(map(element_of, case.parts))
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements) if len(elements) > 1 else elements[0])


def function_of(case: Case, V: Any, n: int) -> Any:
    f = fem.Function(V, dtype=case.dtype)
    start = 0
    for k, part in enumerate(case.parts):
        rows = slice(start, start + part.components)
        start = rows.stop
        target = f.sub(k) if len(case.parts) > 1 else f
        target.interpolate(lambda x, rows=rows: np.array(field(case, x, n)[rows]))
    if case.physics == "interior penalty":
        geometry = V.mesh.geometry
        f.x.array[V.dofmap.list] *= 1 + geometry.x[geometry.dofmaps[0]].mean(axis=1)[:, :1]
    f.x.scatter_forward()
    return f


class Assembly:
    def __init__(self, case: Case, job: str, path: str) -> None:
        mesh = load(path, case.physics == "interior penalty")
        V = space_of(case, mesh)
        state, x, y = (function_of(case, V, n) for n in range(3))
        others = [
            fem.Function(fem.functionspace(mesh, element_of(part)), dtype=case.dtype) for part in case.coefficients
        ]
        for k, part in zip(others, case.coefficients, strict=True):
            k.interpolate(lambda x, part=part: np.array(coefficient(part, x)))
        self.u = u = state if case.nonlinear else x
        trial = u if case.nonlinear or job == "action" else ufl.TrialFunction(V)
        form = case.form(ufl, mesh, trial, ufl.TestFunction(V), *others)
        form = ufl.derivative(form, u) if case.nonlinear and job == "matrix" else form
        self.form = fem.form(
            form,
            dtype=case.dtype,
            jit_options=JIT,
            form_compiler_options={"sum_factorization": case.cell == "hexahedron"},
        )
        self.b = fem.Function(V, dtype=case.dtype).x
        self.A = fem.create_matrix(self.form) if job == "matrix" else None
        self.run()
        if self.A is not None:
            self.A.mult(self._with_columns(x), self.b)
        self.value = dolfinx.cpp.la.inner_product(y.x._cpp_object, self.b._cpp_object)

    def _with_columns(self, x: Any) -> Any:
        """Return a function's dofs with the ghosts that the matrix's columns need."""
        vector = la.vector(self.A.index_map(1), self.A.block_size[1], x.x.array.dtype)
        owned = vector.index_map.size_local * vector.block_size
        vector.array[:owned] = x.x.array[:owned]
        return vector

    def run(self) -> None:
        if self.A is not None:
            self.A.set_value(0.0)
            fem.assemble_matrix(self.A, self.form)
            self.A.scatter_reverse()
        else:
            self.u.x.scatter_forward()
            self.b.array[:] = 0
            fem.assemble_vector(self.b.array, self.form)
            self.b.scatter_reverse(la.InsertMode.add)

    def time(self) -> float:
        return least_time(self.run, slowest)


class FirstMatrix:
    """From mesh arrays to the first matrix. The value is the time."""

    def __init__(self, case: Case, path: str) -> None:
        load.cache_clear()
        start = slowest(0.0) + time.perf_counter()
        V = space_of(case, load(path))
        form = fem.form(weak_form(ufl, case, V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V), None), jit_options=JIT)
        fem.assemble_matrix(form).scatter_reverse()
        self.value = slowest(time.perf_counter() - start)


class Compilation:
    """FFCx's time for a Jacobian with an empty cache, with DOLFINx's default flags and with ours."""

    def __init__(self, case: Case, path: str) -> None:
        V, self.value = space_of(case, load(path)), []
        for options in ({}, JIT):
            with tempfile.TemporaryDirectory() as folder:
                u, start = fem.Function(V), time.perf_counter()
                fem.form(
                    ufl.derivative(weak_form(ufl, case, V.mesh, u, ufl.TestFunction(V), None), u),
                    jit_options=options | {"cache_dir": COMM.bcast(folder)},
                )
                self.value.append(slowest(time.perf_counter() - start))


def _configure(pc: Any, name: str, A: Any, V: Any) -> None:
    """Multigrid gets the rigid body modes of a displacement in V."""
    from petsc4py import PETSc

    pc.setType(name)
    if name == "gamg" and V is not None and V.dofmap.bs == 3:
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
        coordinates = PETSc.Vec().createWithArray(points.ravel(), bsize=3, comm=COMM)
        A.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))


def _zero_on(V: Any, where: Any) -> Any:
    facets = dolfinx.mesh.locate_entities_boundary(V.mesh, 2, where)
    return fem.dirichletbc(np.zeros(V.value_shape), fem.locate_dofs_topological(V, 2, facets), V)


class Solve:
    """From a mesh to the solution, with one of PETSc's preconditioners."""

    def __init__(self, problem: Problem, path: str, preconditioner: str) -> None:
        from petsc4py import PETSc

        self.problem = problem
        self.preconditioner = preconditioner
        self.mesh = load.__wrapped__(path)
        start = slowest(0.0) + time.perf_counter()
        self.solver = PETSc.KSP().create(COMM)
        self.solver.setTolerances(TOLERANCE, max_it=20000)
        self.iterations = 0
        parts = self._saddle_point() if problem.is_saddle_point else self._newton()
        seconds = slowest(time.perf_counter() - start)
        square = fem.assemble_scalar(fem.form(sum(ufl.inner(part, part) for part in parts) * ufl.dx))
        self.value = {"seconds": seconds, "iterations": self.iterations, "norm": np.sqrt(COMM.allreduce(square))}
        self.solver.destroy()

    def _newton(self) -> list[Any]:
        """With conjugate gradients. A linear problem takes one step, and no second residual."""
        from dolfinx.fem import petsc
        from petsc4py import PETSc

        V = space_of(self.problem, self.mesh)
        u, step, b = (fem.Function(V) for _ in range(3))
        k = None
        if self.problem.name.startswith("diffusion"):
            k = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
            k.interpolate(conductivity)
        bc = _zero_on(V, clamped)
        residual = self.problem.form(ufl, self.mesh, u, ufl.TestFunction(V), k)
        F, J = (fem.form(form, jit_options=JIT) for form in (residual, ufl.derivative(residual, u)))
        A = petsc.create_matrix(J)
        A.setOption(PETSc.Mat.Option.SPD, True)
        A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.solver.setType("cg")
        self.solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        _configure(self.solver.getPC(), self.preconditioner, A, V)
        norms: list[float] = []
        while self.problem.nonlinear or not norms:
            b.x.array[:] = 0
            fem.assemble_vector(b.x.array, F)
            b.x.scatter_reverse(la.InsertMode.add)
            bc.set(b.x.array)
            norms.append(la.norm(b.x))
            if not norms[-1] > TOLERANCE * norms[0]:
                break
            A.zeroEntries()
            petsc.assemble_matrix(A, J, bcs=[bc])
            A.assemble()
            self.solver.setOperators(A)
            self.solver.solve(b.x.petsc_vec, step.x.petsc_vec)
            self.iterations += self.solver.getIterationNumber()
            u.x.array[:] -= step.x.array
            u.x.scatter_forward()
        A.destroy()
        return [u]

    def _saddle_point(self) -> list[Any]:
        """MINRES on nested blocks, with multigrid for the velocity and Jacobi on the pressure's mass matrix."""
        from dolfinx.fem import petsc
        from petsc4py import PETSc

        spaces = [fem.functionspace(self.mesh, element_of(part)) for part in self.problem.parts]
        mixed = ufl.MixedFunctionSpace(*spaces)
        trials, tests = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        a, L = ufl.system(self.problem.form(ufl, self.mesh, trials, tests, None))
        bc = _zero_on(spaces[0], walls)
        A = petsc.assemble_matrix(fem.form(ufl.extract_blocks(a), jit_options=JIT), bcs=[bc], kind="nest")
        A.assemble()
        mass = petsc.assemble_matrix(fem.form(trials[1] * tests[1] * ufl.dx, jit_options=JIT))
        mass.assemble()
        viscous = A.getNestSubMatrix(0, 0)
        viscous.setOption(PETSc.Mat.Option.SPD, True)
        P = PETSc.Mat().createNest([[viscous, None], [None, mass]], comm=COMM)
        loads, parts = ([fem.Function(V) for V in spaces] for _ in range(2))
        fem.assemble_vector(loads[0].x.array, fem.form(ufl.extract_blocks(L)[0], jit_options=JIT))
        loads[0].x.scatter_reverse(la.InsertMode.add)
        bc.set(loads[0].x.array)
        self.solver.setOperators(A, P)
        self.solver.setType("minres")
        pc = self.solver.getPC()
        pc.setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
        pc.setFieldSplitIS(*zip("up", P.getNestISs()[0], strict=True))
        for_velocity, for_pressure = pc.getFieldSplitSubKSP()
        for_velocity.setType("preonly")
        for_pressure.setType("preonly")
        _configure(for_velocity.getPC(), self.preconditioner, viscous, None)
        for_pressure.getPC().setType("jacobi")
        b, x = (PETSc.Vec().createNest([f.x.petsc_vec for f in own], comm=COMM) for own in (loads, parts))
        self.solver.solve(b, x)
        self.iterations = self.solver.getIterationNumber()
        for part in parts:
            part.x.scatter_forward()
        return parts
