"""Interpolation of expressions, with kernels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from mcfc.codegen.spec.interpolation import interpolation, scalars_of
from mcfc.codegen.spec.request import Job
from mcfc.codegen.spec.schedules import Strategy
from mcfc.elements.classes import VectorElement
from mcfc.errors import FormError
from mcfc.expr.core import Expr
from mcfc.expr.literals import Zero
from mcfc.operators.foreign import as_expression
from mcfc.runtime.assembly.execution.setup import Setup
from mcfc.runtime.assembly.execution.tasks import Task, Work
from mcfc.runtime.assembly.execution.values import Values, count_of
from mcfc.runtime.assembly.indexing.destinations import Destinations, in_vector, on_facets, within_submesh
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.linalg.vectors import Vectors
from mcfc.runtime.meshes.mesh import require_mesh
from mcfc.runtime.spaces.space import Space, space_of


def _scalars(space: Space, expr: Expr) -> list[Expr]:
    expr = as_expression(expr)
    shape = space.element.value_shape()
    size = space.element.value_size()
    if expr.ufl_shape not in (shape, (size,)) or expr.free:
        raise FormError(
            f"interpolate: the element has shape {shape}, but the expression has shape {expr.ufl_shape}"
            + " and free indices" * bool(expr.free)
        )
    require_mesh(space.mesh, expr.domain.cell if expr.domain else None, "the expression")
    return scalars_of(expr, space.mesh.ufl_domain())


class Patch(NamedTuple):
    """Some cells, by their internal index, on which to interpolate; or None for all."""

    cells: np.ndarray | None = None
    #: If given, for each cell of the mesh the local facet whose dofs alone count.
    facets: np.ndarray | None = None
    #: The dofs, ghosts included, of coefficients that have values of their own here.
    vectors: Mapping[Any, Any] = MappingProxyType({})


class _Field:
    """The interpolation into one field of a space."""

    def __init__(
        self, whole: Space, number: int, scalars: list[Expr], device: Device, dtype: str, patches: Sequence[Patch]
    ) -> None:
        mesh = whole.mesh
        field = whole.layout.fields[number]
        element = VectorElement(field.basis.element.on(mesh.cell), dim=field.copies)
        self.space = space_of(mesh, element)
        self.patches = patches
        self._is_on_facets = bool(field.basis.support) and field.basis.is_on_facets
        own = [scalars[whole.layout.components.index((number, copy, c))] for _, copy, c in self.space.layout.components]
        integrals = [interpolation(own, element, block.ufl_domain()) for block in mesh.blocks]
        self.setup = Setup(
            [x for x in integrals if not isinstance(x.integrand, Zero)], [self.space], mesh, device, dtype
        )
        self.tasks = [self._task(patch) for patch in patches]
        size = self.space.ghosted.size
        uses = np.zeros(size + 1, np.int64)
        for patch, task in zip(patches, self.tasks, strict=True):
            for work, _ in task.terms:
                uses += np.bincount(self._destinations(patch).of(work.entities).ravel() + 1, minlength=size + 1)
        self.weights = device.share((1 / np.maximum(uses[1:], 1)).astype(dtype))
        self.sums = device.empty(size, dtype)
        self._dofs = np.arange(self.space.size, dtype=np.int32) + whole.starts[number]
        self.dofs = device.share(self._dofs)

    def _destinations(self, patch: Patch) -> Destinations:
        space = self.space.ghosted
        destinations = in_vector(space) if patch.facets is None else on_facets(space, patch.facets)
        return within_submesh(space, destinations) if self._is_on_facets else destinations

    def _task(self, patch: Patch) -> Task:
        def only(work: Work) -> Work | None:
            return (
                work
                if patch.cells is None
                else work.narrowed(np.isin(work.entities.first_cell + work.entities.ids, patch.cells))
            )

        schedule = self.setup.default_schedule
        if patch.facets is not None or self._is_on_facets:
            schedule = schedule.replace(strategy=Strategy.TWO_PASS)
        return self.setup.task(Job.INTERPOLATE, schedule, self._destinations(patch), only=only)

    def run(self, result: Array, values: Values) -> None:
        device = self.setup.device
        count = count_of(values)
        sums, weights, dofs = self.sums, self.weights, self.dofs
        if count > 1:
            sums, weights = (device.zeros(count * sums.size, sums.dtype) for _ in range(2))
            device.add_to_each(weights, self.weights)
            dofs = Vectors(device, result.size // count, sums.dtype, count).places(self._dofs)
        device.fill(sums, 0)
        for patch, task in zip(self.patches, self.tasks, strict=True):
            task.run(sums, self.setup.binder.bind(values, ready=patch.vectors))
        device.multiply(sums, weights, sums)
        device.move(result, dofs, sums, None)


class Interpolator:
    """Interpolates an expression, again and again. Where cells disagree on a dof, it gets their mean."""

    def __init__(
        self, space: Space, expr: Expr, device: Device, dtype: str, patches: Sequence[Patch] = (Patch(),)
    ) -> None:
        self.space = space
        self.device = device
        self.dtype = dtype
        scalars = _scalars(space, expr)
        self._fields = [_Field(space, n, scalars, device, dtype, patches) for n in range(len(space.layout.fields))]

    def __call__(self, values: Values) -> Any:
        result = self.device.empty(count_of(values) * self.space.size, self.dtype)
        for field in self._fields:
            field.run(result, values)
        return result
