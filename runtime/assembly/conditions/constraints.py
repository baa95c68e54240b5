"""Boundary conditions on a device."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from mcfc.errors import InputError
from mcfc.expr.core import ON_FACET, Expr
from mcfc.operators.foreign import as_expression, is_foreign
from mcfc.runtime.arrays import is_on_host, real_array
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC, listed
from mcfc.runtime.assembly.conditions.facet_values import facet_interpolator
from mcfc.runtime.assembly.conditions.submesh_values import on_submeshes
from mcfc.runtime.assembly.execution.interpolator import Interpolator, Patch
from mcfc.runtime.assembly.execution.values import Batch, Values, moved_in, on_moved_meshes
from mcfc.runtime.assembly.indexing.recent import Recent
from mcfc.runtime.assembly.indexing.sparsity import Pattern
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.linalg.vectors import Vectors
from mcfc.runtime.spaces.function import Function, dofs_of
from mcfc.runtime.spaces.ghosts import with_ghosts
from mcfc.runtime.spaces.interpolation import interpolate_on_host, is_uniform
from mcfc.runtime.spaces.space import Space, space_of

_WHAT = "the value of a DirichletBC"


class _Condition:
    def __init__(self, bc: DirichletBC, space: Space, device: Device, dtype: str) -> None:
        self.bc = bc
        self.space = space
        self.device = device
        self.dtype = dtype
        self.location = bc.locate(space.mesh)
        self.part = self.location.space
        self.cells = self.location.cells
        self.own = self.location.own_dofs
        self.dofs = self.location.dofs
        self._own = device.share(self.own)
        self._dofs = device.share(self.dofs)
        self._in_samples: Recent[tuple[Array, Array]] = Recent(2)
        #: What tells the last value from others, and its dofs on the device.
        self._sent: Hashable = None
        self._on_device: Array | None = None
        self._number: float | None = None
        #: The last expression that was the value, and what interpolates it.
        self._expression: object = None
        self._interpolator: Callable[[Values], Array] | None = None

    def _places(self, samples: int) -> tuple[Array, Array]:
        whole, part = (Vectors(self.device, space.size, self.dtype, samples) for space in (self.space, self.part))
        return whole.places(self.dofs), part.places(self.own)

    def _on_host(self, value: np.ndarray | Callable[..., object]) -> np.ndarray:
        return interpolate_on_host(_WHAT, self.part, value, self.cells)[self.own]

    def _from_host(self, value: np.ndarray | Callable[..., object]) -> Array | None:
        """Return the fixed dofs' values on the device. Values that have not changed are not sent again."""
        # Only its results tell whether a callable has changed.
        numbers = self._on_host(value) if callable(value) else value
        key = callable(value), numbers.shape, numbers.astype(float).tobytes()
        if key != self._sent:
            self._on_device = self.device.to_device(numbers if callable(value) else self._on_host(value), self.dtype)
            self._sent = key
            self._number = float(value) if not callable(value) and not value.shape else None
        return self._on_device

    def _is_uniform(self, value: object) -> bool:
        is_plain = not isinstance(value, Function) and is_on_host(value)
        return is_plain and is_uniform(self.part.element, real_array(_WHAT, value))

    def _needs_facets(self, expr: Expr) -> bool:
        is_on_parent = not any(field.basis.support for field in self.part.layout.fields)
        return bool(expr.flags & ON_FACET or (is_on_parent and on_submeshes(expr)))

    def _interpolator_of(self, expr: Expr) -> Callable[[Values], Array]:
        if self._needs_facets(expr):
            return facet_interpolator(self.location, expr, self.device, self.dtype)
        return Interpolator(self.part, expr, self.device, self.dtype, [Patch(self.cells)])

    def _interpolated(self, value: object, values: Values) -> Array:
        if self._interpolator is None or self._expression is not value:
            self._interpolator = self._interpolator_of(as_expression(value))
            self._expression = value
        return self._interpolator(values)

    def _of_each_sample(self, batch: Batch) -> Array:
        """Return the dofs of the sub-element, one sample after another."""
        value = self.bc.value
        moved = moved_in(batch)
        if isinstance(value, Expr) or is_foreign(value):
            if not self._needs_facets(as_expression(value)):
                return self._interpolated(value, batch)
            rows = [
                self.device.to_host(self._interpolated(value, batch.taken(np.array([n])))) for n in range(batch.count)
            ]
            return self.device.to_device(np.concatenate(rows))
        if callable(value) and moved and len(moved) > 1:
            return self.device.to_device(
                on_moved_meshes(_WHAT, self.part.element, value, moved).array.ravel(), self.dtype
            )
        whole, part = (self.device.zeros(space.size, self.dtype) for space in (self.space, self.part))
        self.impose(whole, dict(batch))
        self.device.move(part, self._own, whole, self._dofs)
        every = self.device.zeros(batch.count * self.part.size, self.dtype)
        self.device.add_to_each(every, part)
        return every

    def impose(self, x: Array, values: Values) -> None:
        value = self.bc.value
        device = self.device
        moved = moved_in(values)
        if isinstance(values, Batch) and values.count > 1:
            whole, part = self._in_samples.get(values.count, lambda: self._places(values.count))
            device.move(x, whole, self._of_each_sample(values), part)
        elif isinstance(value, Expr) or is_foreign(value):
            device.move(x, self._dofs, self._interpolated(value, values), self._own)
        elif callable(value) and moved:
            rows = on_moved_meshes(_WHAT, self.part.element, value, moved).array
            device.move(x, self._dofs, device.to_device(rows[0, self.own], self.dtype), None)
        elif isinstance(value, Function) and value.space.same_as(self.space):
            device.move(x, self._dofs, dofs_of(_WHAT, self.space, value, device, self.dtype), self._dofs)
        elif callable(value):
            device.move(x, self._dofs, self._from_host(value), None)
        elif isinstance(value, float | int) and self._number == value:
            device.move(x, self._dofs, self._on_device, None)
        elif self._is_uniform(value):
            device.move(x, self._dofs, self._from_host(real_array(_WHAT, value)), None)
        else:
            device.move(x, self._dofs, dofs_of(_WHAT, self.part, value, device, self.dtype), self._own)


class Constraints:
    """The conditions on one space. Where they overlap, the last one holds."""

    def __init__(self, bcs: Sequence[DirichletBC], space: Space, device: Device, dtype: str) -> None:
        self.space = space
        self.device = device
        self.conditions = [_Condition(bc, space, device, dtype) for bc in bcs]
        self.dofs = np.unique(np.concatenate([np.zeros(0, np.int32), *(c.dofs for c in self.conditions)]))
        self._dofs = device.share(self.dofs) if bcs else None

    def __bool__(self) -> bool:
        return bool(self.conditions)

    def free(self) -> np.ndarray:
        """Tell for each of this rank's dofs whether no condition fixes it."""
        free = np.ones(self.space.size, bool)
        free[self.dofs] = False
        return free

    def mask(self) -> np.ndarray:
        """Tell for each dof, ghosts included, whether it is fixed."""
        fixed = np.zeros(self.space.size)
        fixed[self.dofs] = 1
        return with_ghosts(self.space, fixed) > 0

    def fields(self) -> list[int]:
        """List the fields that have fixed dofs on any rank."""
        counts = np.diff(np.searchsorted(self.dofs, [*self.space.starts, self.space.size]))
        return np.flatnonzero(self.space.mesh.sum_over_ranks(counts)).tolist()

    def fill(self, x: Array, value: float) -> Array:
        if self:
            self.device.fill_at(x, self._dofs, value)
        return x

    def copy(self, y: Array, x: Array, samples: int = 1) -> None:
        if self:
            dofs = (
                self._dofs
                if samples == 1
                else Vectors(self.device, self.space.size, y.dtype, samples).places(self.dofs)
            )
            self.device.move(y, dofs, x, dofs)

    def impose(self, x: Array, values: Values) -> Array:
        """Give the fixed dofs of a vector their values."""
        for condition in self.conditions:
            condition.impose(x, values)
        return x


def constraints_on(bcs: Any, spaces: Sequence[Space], device: Device, dtype: str) -> tuple[Constraints, ...]:
    """Sort conditions by the spaces of a form's arguments. Equal spaces get one object."""
    bcs = listed(bcs)
    for bc in bcs:
        if not any(space_of(space.mesh, bc.element).same_as(space) for space in spaces):
            found = " and ".join(str(space.element) for space in spaces) or "none"
            raise InputError(
                f"a DirichletBC is for {bc.element}, but the form's arguments are in {found}; "
                "for a part of a mixed element, give the whole element and sub="
            )
    result: list[Constraints] = []
    for space in spaces:
        own = [bc for bc in bcs if space_of(space.mesh, bc.element).same_as(space)]
        result.append(result[0] if result and space.same_as(spaces[0]) else Constraints(own, space, device, dtype))
    return tuple(result)


class Elimination:
    """Zeroes the rows and columns of fixed dofs in a matrix, with ones on the diagonal of a square one."""

    def __init__(self, pattern: Pattern, rows: Constraints, columns: Constraints, is_square: bool) -> None:
        fixed = rows.mask()
        self.device = pattern.device
        hit = np.repeat(fixed, np.diff(pattern.row_starts)) | columns.mask()[pattern.columns()]
        self._size = pattern.size
        ones = pattern.diagonal[1][fixed[pattern.diagonal[0]]] if is_square else np.zeros(0, np.int32)
        self._entries = np.flatnonzero(hit), ones
        self._places: dict[int, list[Array]] = {}

    def apply(self, data: Array, samples: int) -> None:
        if samples not in self._places:
            self._places[samples] = list(
                map(Vectors(self.device, self._size, data.dtype, samples).places, self._entries)
            )
        for value, places in enumerate(self._places[samples]):
            self.device.fill_at(data, places, value)
