"""Interpolation, with a kernel where the value is an expression."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from mcfc.algorithms.degree import is_affine
from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.preprocessing import IntegralData, check_size, settle
from mcfc.algorithms.scalars import Component
from mcfc.codegen.compiler import as_dtype
from mcfc.elements.classes import VectorElement, components
from mcfc.errors import FormError, InputError
from mcfc.expr.arithmetic import Product, total
from mcfc.expr.core import ON_FACET, RESTRICTED, Expr
from mcfc.expr.form_arguments import Argument, Coefficient
from mcfc.expr.literals import Zero
from mcfc.forms.measures import Rule
from mcfc.forms.operators import as_expression, is_foreign
from mcfc.runtime.assembly.destinations import in_vector
from mcfc.runtime.assembly.jobs import Setup, Work
from mcfc.runtime.assembly.values import as_values, device_of
from mcfc.runtime.backends.host import Device
from mcfc.runtime.backends.selection import get_device
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.spaces.function import Function, dofs_of
from mcfc.runtime.spaces.space import Space, space_of


def _scalars(space: Space, expr: Any) -> list[Expr]:
    expr = as_expression(expr)
    shape, size = space.element.value_shape(), space.element.value_size()
    if expr.ufl_shape not in (shape, (size,)) or expr.free:
        raise FormError(
            f"interpolate: the element has shape {shape}, but the expression has shape {expr.ufl_shape}"
            + " and free indices" * bool(expr.free)
        )
    if expr.depends or expr.flags & (ON_FACET | RESTRICTED):
        raise FormError("interpolate: the expression must be free of arguments, facet quantities and restrictions")
    require_mesh(space.mesh, expr.domain.cell if expr.domain else None, "the expression")
    return [settle(part, "cell", is_affine(space.mesh.ufl_domain())) for part in Lowering()(expr).values()]


class _Field:
    """The interpolation into one field of a space."""

    def __init__(self, whole: Space, number: int, scalars: list[Expr], device: Device, dtype: str, cells: Any) -> None:
        mesh, field = whole.mesh, whole.layout.fields[number]
        element = VectorElement(field.basis.element.on(mesh.cell), dim=field.copies)
        self.space, dual = space_of(mesh, element), Argument(element, 0)
        integrand = total(
            Product(scalars[whole.layout.components.index((number, copy, c))], Component(dual, index))
            for index, (_, copy, c) in zip(components(dual.ufl_shape), self.space.layout.components, strict=True)
        )
        check_size(integrand)
        integrals = (
            []
            if isinstance(integrand, Zero)
            else [IntegralData("cell", integrand, Rule(0), mesh.ufl_domain(), (dual,))]
        )
        self.setup, ghosted = Setup(integrals, [self.space], mesh, device, dtype), self.space.ghosted

        def only(work: Work) -> Work | None:
            entities = work.entities[slice(None) if cells is None else np.isin(work.entities.ids, cells)]
            return dataclasses.replace(work, entities=entities) if len(entities) else None

        self.job = self.setup.job("interpolate", self.setup.default_schedule, in_vector(ghosted), only=only)
        nodes = [ghosted.numberings[0].nodes[work.entities.ids].ravel() for work, _ in self.job.terms]
        uses = np.bincount(np.concatenate([np.zeros(0, np.int32), *nodes]), minlength=ghosted.counts[0])
        self.weights = device.share(np.repeat(1 / np.maximum(uses, 1), field.copies).astype(dtype))
        self.sums = device.empty(ghosted.size, dtype)
        self.dofs = device.share(np.arange(self.space.size, dtype=np.int32) + whole.starts[number])


class Interpolator:
    """Interpolates an expression, again and again. Where cells disagree on a dof, it gets their mean."""

    def __init__(self, space: Space, expr: Any, device: Device, dtype: str, cells: Any = None) -> None:
        self.space, self.device, self.dtype, scalars = space, device, dtype, _scalars(space, expr)
        self._fields = [_Field(space, n, scalars, device, dtype, cells) for n in range(len(space.layout.fields))]

    def __call__(self, values: Any) -> Any:
        device, result = self.device, self.device.empty(self.space.size, self.dtype)
        for field in self._fields:
            device.fill(field.sums, 0)
            field.job.run(field.sums, field.setup.binder.bind(values))
            device.multiply(field.sums, field.weights, field.sums)
            device.move(result, field.dofs, field.sums, None)
        return result


def interpolate(
    element: Any, mesh: Mesh, value: Any, values: Any = None, *, device: Any = None, dtype: Any = None
) -> Function:
    """Return a Function for a constant, a callable, dofs, another Function, or an expression with its `values`.

    The device and the precision are by default those of the Functions that are given.
    """
    space, values = space_of(mesh, element), as_values(values)
    given = next((v for v in (value, *values.values()) if isinstance(v, Function)), None)
    device = get_device(device_of(device, values, value), mesh)
    dtype = as_dtype(dtype or (given.dtype if given else "float64"))
    if isinstance(value, Function) and not value.space.same_as(space):
        if value.mesh.derived is not mesh.derived:
            raise InputError("interpolate: the Function is on another mesh; give a callable that uses its at method")
        source = Coefficient(value.element)
        value, values = source, {source: value}
    if isinstance(value, Expr) or is_foreign(value):
        dofs = Interpolator(space, value, device, dtype)(values)
    else:
        dofs = dofs_of("interpolate", space, value, device, dtype)
        dofs = dofs if callable(value) or np.isscalar(value) else device.copy(dofs)
    return Function(space.element, mesh, dofs, device=device, dtype=dtype)
