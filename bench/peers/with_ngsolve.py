"""The cases in NGSolve, with its task manager. Of its ways to do a job, the fastest right one counts."""

from __future__ import annotations

import functools
import os
from typing import Any

import netgen.meshing
import ngsolve as ng
import numpy as np
from cases import LAMBDA, MU, PENALTY, VISCOSITY, Case, field, kappa
from timing import least_time

ng.SetNumThreads(len(os.sched_getaffinity(0)))
ng.SetHeapSize(10**8)
X = (ng.x, ng.y, ng.z)


@functools.lru_cache(maxsize=1)
def load(path: str) -> Any:
    mesh = netgen.meshing.Mesh(dim=3)
    with np.load(path) as arrays:
        cells = arrays["cells"]
        mesh.AddPoints(arrays["points"])
    cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6]] if cells.shape[1] == 8 else cells
    mesh.AddElements(dim=3, index=mesh.AddRegion("all", dim=3), data=np.ascontiguousarray(cells, np.int32), base=0)
    return ng.Mesh(mesh)


def space_of(case: Case, mesh: Any) -> Any:
    if case.physics == "curl-curl":
        return ng.HCurl(mesh, order=2, type1=True)
    if case.physics == "interior penalty":
        return ng.L2(mesh, order=2, dgjumps=True)
    space = (ng.H1 if case.components == 1 else ng.VectorH1)(mesh, order=case.degree)
    return space * ng.H1(mesh, order=1) if case.components == 4 else space


def function_of(case: Case, space: Any, n: int) -> Any:
    f, parts = ng.GridFunction(space), field(case, X, n)
    if case.physics == "interior penalty":
        centre = ng.GridFunction(ng.L2(space.mesh, order=0))
        centre.Set(ng.x, bonus_intorder=2)
        parts = [parts[0] * (1 + centre)]
    # The default projection is inexact on distorted Q2 hexahedra, and dual interpolation is slow at higher degrees.
    exactly = {} if case.cell != "hexahedron" else {"dual": True} if case.degree == 2 else {"bonus_intorder": 2}
    for target, own in zip(f.components, (parts[:3], parts[3:]), strict=True) if case.components == 4 else [(f, parts)]:
        target.Set(ng.CF(tuple(own)) if len(own) > 1 else own[0], **exactly)
    return f


def integrand(case: Case, u: Any, v: Any, state: Any) -> Any:
    """With a `state`, return the Jacobian, linearised by hand."""
    grad, inner, I = ng.Grad, ng.InnerProduct, ng.Id(3)
    if case.physics == "mass":
        return u * v
    if case.physics == "variable Poisson":
        return kappa(X) * grad(u) * grad(v)
    if case.physics == "elasticity":
        return 2 * MU * inner(ng.Sym(grad(u)), ng.Sym(grad(v))) + LAMBDA * ng.Trace(grad(u)) * ng.Trace(grad(v))
    if case.physics == "curl-curl":
        return ng.curl(u) * ng.curl(v) + u * v
    if case.physics == "neo-Hookean":
        F = I + grad(state or u)
        G, log = (part if state is None else ng.CacheCF(part) for part in (ng.Inv(F).trans, ng.log(ng.Det(F))))
        stress = (
            MU * F + (LAMBDA * log - MU) * G
            if state is None
            else (MU * grad(u) + LAMBDA * inner(G, grad(u)) * G + (MU - LAMBDA * log) * G * grad(u).trans * G)
        )
        return inner(stress, grad(v)).Compile()
    if case.physics == "Navier-Stokes":
        (w, p), (z, q) = u, v
        convection = grad(w) * w if state is None else grad(w) * state.components[0] + grad(state.components[0]) * w
        return (VISCOSITY * inner(grad(w), grad(z)) + convection * z - p * ng.div(z) - q * ng.div(w)).Compile()
    return grad(u) * grad(v)


def weak_form(case: Case, space: Any, state: Any) -> Any:
    (u, v), shape = space.TnT(), ng.HEX if case.cell == "hexahedron" else ng.TET
    form = integrand(case, u, v, state) * ng.dx(intrules={shape: ng.IntegrationRule(shape, case.quadrature_degree)})
    if case.physics == "interior penalty":
        n = ng.specialcf.normal(3)
        jumps, fluxes = [w - w.Other() for w in (u, v)], [0.5 * n * (ng.grad(w) + ng.grad(w.Other())) for w in (u, v)]
        form += (PENALTY * jumps[0] * jumps[1] - fluxes[0] * jumps[1] - fluxes[1] * jumps[0]).Compile() * ng.dx(
            skeleton=True
        )
        form += (PENALTY * u * v - n * ng.grad(u) * v - n * ng.grad(v) * u).Compile() * ng.ds(skeleton=True)
    return form


class Assembly:
    def __init__(self, case: Case, job: str, path: str) -> None:
        with ng.TaskManager():
            mesh = load(path) if case.physics != "interior penalty" else self._with_boundary(path)
            space = space_of(case, mesh)
            state, x, y = (function_of(case, space, n) for n in range(3))
            form, result = weak_form(case, space, state if job == "matrix" else None), x.vec.CreateVector()
            if job == "matrix":
                a = ng.BilinearForm(form).Assemble()
                self.run, result.data = a.Assemble, a.mat * x.vec
                self.value = ng.InnerProduct(y.vec, result)
                return
            a = ng.BilinearForm(form, nonassemble=True)
            self.run = lambda: a.Apply((state if case.nonlinear else x).vec, result)
            self.run()
            self.value = ng.InnerProduct(y.vec, result)
            # NGSolve can store quadrature data on tetrahedra only.
            if not case.nonlinear and case.cell == "tetrahedron" and case.physics != "interior penalty":
                stored = ng.BilinearForm(form, matrix_free_bdb=True).Assemble()

                def product() -> None:
                    result.data = stored.mat * x.vec

                times = [least_time(run) for run in (self.run, product)]
                if times[1] < times[0] and np.isclose(ng.InnerProduct(y.vec, result), self.value, 1e-8):
                    self.run = product

    @staticmethod
    def _with_boundary(path: str) -> Any:
        load.cache_clear()
        mesh = load.__wrapped__(path).ngmesh
        with np.load(path) as arrays:
            facets = np.sort(arrays["cells"][:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3))
        facets, uses = np.unique(facets, axis=0, return_counts=True)
        mesh.AddElements(dim=2, index=mesh.AddRegion("outside", dim=2), data=facets[uses == 1].astype(np.int32), base=0)
        return ng.Mesh(mesh)

    def time(self) -> float:
        with ng.TaskManager():
            return least_time(self.run)
