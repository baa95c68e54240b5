"""The whole jobs in DOLFINx, as a careful user writes them: a matrix that stays is assembled and factorised once."""

from __future__ import annotations

import time
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

# isort: split
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from job_list import PETSC, Condition, Equation, Job
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
JIT = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}
#: mcfc's default, for linear solves and for Newton's method.
TOLERANCE = 1e-10


def _condition(V: Any, condition: Condition) -> Any:
    mesh = V.mesh
    facets = dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, condition.where)
    part = V if condition.sub is None else V.sub(condition.sub).collapse()[0]
    value = fem.Function(part)
    if condition.value:
        value.interpolate(condition.value)
    if condition.sub is None:
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, mesh.topology.dim - 1, facets))
    dofs = fem.locate_dofs_topological((V.sub(condition.sub), part), mesh.topology.dim - 1, facets)
    return fem.dirichletbc(value, dofs, V.sub(condition.sub))


class _Solver:
    def __init__(self, equation: Equation, fields: SimpleNamespace, name: str) -> None:
        self.u = getattr(fields, equation.unknown)
        V = self.u.function_space
        self.is_nonlinear = equation.is_nonlinear
        F = equation.residual(ufl, self.u if self.is_nonlinear else ufl.TrialFunction(V), ufl.TestFunction(V), fields)
        forms = (ufl.derivative(F, self.u), F) if self.is_nonlinear else ufl.system(F)
        self.a, self.L = (fem.form(form, jit_options=JIT) for form in forms)
        self.bcs = [_condition(V, condition) for condition in equation.conditions]
        self.is_lifted = any(condition.value for condition in equation.conditions)
        self.A = petsc.create_matrix(self.a)
        self.b, self.step = fem.Function(V), fem.Function(V)
        self.ksp = PETSc.KSP().create(V.mesh.comm)
        self.ksp.setOptionsPrefix(f"{name.replace(' ', '')}_")
        options = PETSc.Options(self.ksp.getOptionsPrefix())
        # An inexact Newton method needs only a few digits of each step.
        own = {"ksp_rtol": 1e-4 if self.is_nonlinear else TOLERANCE, "ksp_error_if_not_converged": True}
        for key, value in (PETSC[name] | own).items():
            options[key] = value
        self.ksp.setFromOptions()
        self.ksp.setInitialGuessNonzero(not self.is_nonlinear and PETSC[name]["ksp_type"] != "preonly")
        self.has_matrix = False

    def _assemble_matrix(self) -> None:
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, bcs=self.bcs)
        self.A.assemble()
        self.ksp.setOperators(self.A)
        self.has_matrix = True

    def _assemble_vector(self) -> Any:
        b = self.b.x
        b.array[:] = 0
        fem.assemble_vector(b.array, self.L)
        if self.is_lifted:
            fem.apply_lifting(b.array, [self.a], [self.bcs])
        b.scatter_reverse(la.InsertMode.add)
        for bc in self.bcs:
            bc.set(b.array)
        b.petsc_vec.stateIncrease()
        return b.petsc_vec

    def solve(self) -> None:
        if not self.is_nonlinear:
            if not self.has_matrix:
                self._assemble_matrix()
            self.ksp.solve(self._assemble_vector(), self.u.x.petsc_vec)
            self.u.x.scatter_forward()
            return
        first = self._assemble_vector().norm()
        for _ in range(30):
            self._assemble_matrix()
            self.ksp.solve(self.b.x.petsc_vec, self.step.x.petsc_vec)
            self.u.x.array[:] -= self.step.x.array
            self.u.x.scatter_forward()
            if self._assemble_vector().norm() <= TOLERANCE * first or la.norm(self.step.x) <= 1e-12 * la.norm(self.u.x):
                return
        raise RuntimeError("Newton has not converged")


class Run:
    """The ranks share a mesh, or else the samples."""

    def __init__(self, job: Job, points: np.ndarray, cells: np.ndarray, solvers: tuple[str, ...]) -> None:
        comm = MPI.COMM_SELF if job.sampled else WORLD
        cell = "triangle" if points.shape[1] == 2 else "tetrahedron"
        geometry = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=points.shape[1:]))
        own = slice(None if comm.rank == 0 else 0)
        mesh = dolfinx.mesh.create_mesh(comm, cells[own].astype(np.int64), geometry, points[own])
        samples = job.samples(points, cells)[::-1][WORLD.rank :: WORLD.size][::-1] if job.sampled else [None]
        WORLD.barrier()
        start = time.perf_counter()

        def space(parts: tuple[Any, ...]) -> Any:
            elements = [
                basix.ufl.element(x.family, cell, x.degree, shape=(x.copies,) if x.copies > 1 else None) for x in parts
            ]
            return fem.functionspace(mesh, elements[0] if len(elements) == 1 else basix.ufl.mixed_element(elements))

        spaces = {parts: space(parts) for parts in dict.fromkeys(job.fields.values())}
        functions = {name: fem.Function(spaces[parts]) for name, parts in job.fields.items()}
        fields = SimpleNamespace(x=ufl.SpatialCoordinate(mesh), **functions)
        steps = [_Solver(equation, fields, name) for equation, name in zip(job.equations, solvers, strict=True)]
        for sample in samples:
            if job.sampled == "points":
                mesh.geometry.x[:, : points.shape[1]] = sample[mesh.geometry.input_global_indices]
            elif job.sampled:
                field = functions[job.sampled]
                field.x.array[field.function_space.dofmap.list[:, 0]] = sample[mesh.topology.original_cell_index]
            for solver in steps if job.sampled else ():
                solver.has_matrix = False
                solver.u.x.array[:] = 0
            for _ in range(job.steps):
                for solver in steps:
                    solver.solve()
                for old, new in job.shifts.items():
                    functions[old].x.array[:] = functions[new].x.array
        seconds = WORLD.allreduce(time.perf_counter() - start, MPI.MAX)
        square = comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(fields.u, fields.u) * ufl.dx)))
        self.value = {"seconds": seconds, "norm": WORLD.bcast(float(np.sqrt(square)))}
        for solver in steps:
            solver.ksp.destroy()
            solver.A.destroy()
