"""The forms and meshes with which `mcfc check` tries a device."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import mcfc as ufl
from mcfc import dx, grad, hexahedron, inner, quadrilateral, tetrahedron, triangle
from mcfc.cells import Cell
from mcfc.elements.classes import FiniteElement, FiniteElementBase
from mcfc.expr.core import Expr
from mcfc.forms.form import Equation, Form
from mcfc.operators.foreign import as_form
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC
from mcfc.runtime.boxes import unit_cube, unit_square
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.space import space_of


def bent_box(cell: Cell, n: int) -> Mesh:
    """Return a box with n cells along a side, and with its points moved and shuffled."""
    box = unit_square(n, cell) if cell.tdim == 2 else unit_cube(n, cell)
    points = box.points + 0.05 * np.sin(4 * np.roll(box.points, 1, axis=1))
    order = np.random.default_rng(0).permutation(len(points))
    return Mesh(points[order], np.argsort(order)[box.cells], cell)


def values_for(form: Form, mesh: Mesh, noise: float = 0.005) -> dict[Expr, np.ndarray]:
    random = np.random.default_rng(0)
    sizes = {w: space_of(mesh, w.ufl_element()).size for w in form.coefficients()}
    return {w: 0.1 + noise * random.standard_normal(size) for w, size in sizes.items()}


def _functions(element: FiniteElementBase) -> tuple[Expr, Expr, Expr]:
    return ufl.TrialFunction(element), ufl.TestFunction(element), ufl.Coefficient(element)


def poisson(cell: Cell, degree: int) -> Form:
    u, v, w = _functions(FiniteElement("Lagrange", cell, degree))
    return as_form((1 + w) * inner(grad(u), grad(v)) * dx(degree=2 * degree))


def hyperelastic_residual() -> Form:
    _, v, w = _functions(ufl.VectorElement("Lagrange", tetrahedron, 2))
    F = ufl.Identity(3) + grad(w)
    return ufl.derivative((inner(F, F) + ufl.ln(ufl.det(F)) ** 2) * dx(degree=4), w, v)


def forms() -> Iterator[tuple[str, Form]]:
    for cell, degree in ((triangle, 1), (tetrahedron, 3), (quadrilateral, 2), (hexahedron, 3)):
        yield f"Poisson on {cell}", poisson(cell, degree)

    residual = hyperelastic_residual()
    yield "hyperelastic residual", residual
    yield "hyperelastic Jacobian", ufl.derivative(residual, residual.coefficients()[0])

    u, v, _ = _functions(FiniteElement("N1curl", tetrahedron, 2))
    yield "Maxwell", as_form((inner(ufl.curl(u), ufl.curl(v)) + inner(u, v)) * dx)

    u, v, _ = _functions(FiniteElement("RTCF", quadrilateral, 2) * FiniteElement("DG", quadrilateral, 1))
    flux = ufl.split(u)[0]
    yield "mixed Poisson", (inner(flux, ufl.split(v)[0]) + ufl.div(flux) * v[2]) * dx

    u, v, w = _functions(FiniteElement("DG", triangle, 2))
    across = ufl.dot(ufl.avg(grad(u)), ufl.jump(v, triangle.n)) / triangle.facet_area
    yield "facets", across * ufl.dS + w * u * v * ufl.ds

    either = ufl.conditional(ufl.gt(w, 0.1), ufl.sqrt(w), ufl.erf(w))
    yield "functions", (either + ufl.bessel_J(1, 40 * w) + ufl.atan2(w, 2)) * dx(degree=3)


class Problem(NamedTuple):
    equation: Equation
    bcs: list[DirichletBC]


def poisson_problem(cell: Cell) -> Problem:
    element = FiniteElement("Lagrange", cell, 2)
    u, v, _ = _functions(element)
    return Problem(Equation(inner(grad(u), grad(v)) * dx, v * dx), [DirichletBC(element, 1.0)])
