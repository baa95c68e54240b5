"""From the loads of stages to entries of a kernel's arrays."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pymbolic.primitives as p
from pymbolic.typing import Expression

from mcfc.codegen.scheduling.arguments import Arguments
from mcfc.codegen.scheduling.storage import Home, Place, Slot, Storage, strides_of
from mcfc.codegen.scheduling.translation import Target
from mcfc.codegen.spec.arguments import Role, Subject
from mcfc.codegen.spec.request import Job
from mcfc.codegen.stages.ir import Axis, Index, Load, Lookup
from mcfc.codegen.terms.leaves import Known
from mcfc.expr.core import Expr

#: The value of each axis: a loop's index, an expression in one, or a number.
Position = Mapping[Axis, Expression]


class Addressing:
    """`with_lane_axis` has the slots that need an entry for each entity of the batch. `group` indexes workspaces."""

    def __init__(
        self, arguments: Arguments, storage: Storage, group: Expression, with_lane_axis: Collection[Slot] = ()
    ) -> None:
        self.arguments = arguments
        self.builder = arguments.builder
        self.storage = storage
        self.group = group
        self.with_lane_axis = with_lane_axis
        self._variables: dict[Slot, p.Variable] = {}
        self._shared: p.Variable | None = None
        self._tables: dict[tuple[object, tuple[int, ...]], p.Variable] = {}

    def _offset(self, index: Sequence[Index], strides: Sequence[int], position: Position) -> Expression:
        """Return Σ stride × index. Lookups by one axis are added up into one table."""
        offset: Expression = 0
        lookups: dict[Axis, np.ndarray] = {}
        for entry, stride in zip(index, strides, strict=True):
            if isinstance(entry, Lookup):
                lookups[entry.axis] = lookups.get(entry.axis, 0) + stride * np.array(entry.values)
            else:
                offset += stride * (position[entry] if isinstance(entry, Axis) else entry)
        for axis, values in lookups.items():
            at = position[axis]
            offset += (
                int(values[at]) if isinstance(at, int) else p.Subscript(self.builder.table("place", values), (at,))
            )
        return offset

    def _flat(self, load: Load, place: Place, position: Position) -> Expression:
        strides = strides_of(place.slot.shape) if place.strides is None else place.strides
        return place.start + self._offset(load.index, strides, position)

    def _in_global_memory(self, slot: Slot, offset: Expression) -> p.Subscript:
        arguments = self.arguments
        dtype = self.builder.dtype
        if slot.home == Home.STASH:
            is_written = arguments.request.job in (Job.STORE_FACTORS, Job.STORE_MATRICES)
            role = Role.STASH_OUT if is_written else Role.STASH
            stash = arguments.per_entity("stash", role, dtype, (slot.size,), "the operator's stored data")
            return arguments.entry(stash, offset)
        if slot not in self._variables:
            subject = Subject(name=f"{slot.name} {len(self._variables)}")
            meaning = "workspace, one for each group"
            self._variables[slot] = arguments.per_entity(slot.name, Role.SCRATCH, dtype, (slot.size,), meaning, subject)
        return p.Subscript(self._variables[slot], (self.group, offset, arguments.lane))

    def shared(self, size: int) -> p.Variable:
        """Return the array in shared memory, which gets at least a size."""
        self._shared = self._shared or self.builder.declare("tensors", (size,))
        self.builder.share(self._shared, size)
        return self._shared

    def tensor(self, load: Load, position: Position) -> Target:
        place = self.storage[load.tensor]
        slot = place.slot
        if slot.home == Home.SHARED:
            cells = self.arguments.cells
            at = cells * self._flat(load, place, position) + self.arguments.lane
            return p.Subscript(self.shared(cells * slot.size), (at,))
        if slot.home != Home.FAST:
            return self._in_global_memory(slot, self._flat(load, place, position))
        if place.strides is None:
            index = [self._offset([entry], [1], position) for entry in load.index]
        else:
            index = [self._flat(load, place, position)]
        shape = [size for size in slot.shape if size > 1]
        index = [entry for entry, size in zip(index, slot.shape, strict=True) if size > 1]
        if slot in self.with_lane_axis:
            shape.append(self.arguments.cells)
            index.append(self.arguments.lane)
        if slot not in self._variables:
            self._variables[slot] = self.builder.declare(slot.name, tuple(shape))
        return p.Subscript(self._variables[slot], tuple(index)) if index else self._variables[slot]

    def table(self, load: Load, position: Position, padded: Mapping[Axis, int] | None = None) -> p.Subscript:
        """With `padded`, the table gets zeros up to those lengths of its axes."""
        values = load.values
        lengths: dict[Index, int] = {axis: length for axis, length in (padded or {}).items()}
        shape = tuple(lengths.get(entry, size) for entry, size in zip(load.index, values.shape[2:], strict=True))
        sides = [side for side, n in zip(self.arguments.integral.sides, values.shape, strict=False) if n > 1]
        if (load.array, shape) not in self._tables:
            widths = [(0, 0), (0, 0), *((0, new - old) for new, old in zip(shape, values.shape[2:], strict=True))]
            kept = [n for n in values.shape[:2] if n > 1]
            table = np.pad(values, widths).reshape(*kept, *shape)
            if self.arguments.mixes_placements:  # the entries that a warp reads at once then share a sector
                table = np.moveaxis(table, range(len(kept)), range(-len(kept), 0))
            self._tables[load.array, shape] = self.builder.table(f"{load.array.name}_table", table)
        placements = tuple(map(self.arguments.placement, sides))
        own = tuple(self._offset([entry], [1], position) for entry in load.index)
        index = own + placements if self.arguments.mixes_placements else placements + own
        return p.Subscript(self._tables[load.array, shape], index)

    def leaf(self, leaf: Expr, position: Position) -> Target:
        if isinstance(leaf, Known):
            return self.arguments.known(leaf)
        assert isinstance(leaf, Load)
        return self.table(leaf, position) if leaf.is_table else self.tensor(leaf, position)
