"""The derivative of a form by the points of its mesh."""

from __future__ import annotations

from mcfc.algorithms.scalars import lift
from mcfc.algorithms.shape import shape_derivative
from mcfc.cells import Mesh
from mcfc.errors import FormError
from mcfc.expr.core import Expr
from mcfc.expr.literals import Zero
from mcfc.forms.form import Form, Integral
from mcfc.forms.preprocessing import checked_integrands, without_variables


def by_points(integral: Integral, domain: Mesh, direction: Expr) -> Integral:
    """Return the derivative in the direction of a vector field, along which the mesh moves."""
    if direction.ufl_shape != (domain.cell.gdim,):
        raise FormError(f"derivative: a direction for x has shape {(domain.cell.gdim,)}, not {direction.ufl_shape}")
    checked_integrands(Form([integral]), is_complex=True)  # here a missing restriction would get a side
    result = lift(without_variables(shape_derivative(integral.expr, integral.measure.kind, domain, direction)))
    if isinstance(result, Zero):
        result = Zero((), (), domain, integral.expr.depends | direction.depends)
    return integral.reconstruct(result)
