"""Where the tensors of a team lie: side by side in one array of shared memory, each for as long as it is needed."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from mcfc.codegen.scheduling.storage import Home, Place, Slot, Storage, stash_places, strides_of
from mcfc.codegen.stages import ir
from mcfc.codegen.stages.ir import Axis, Load, Pointwise, Program, Stage, Tensor


class _Span(NamedTuple):
    start: int
    stop: int

    def meets(self, other: _Span) -> bool:
        return self.start < other.stop and other.start < self.stop


def _sizes(tensor: Tensor) -> list[int]:
    """An odd length keeps neighbouring lines of a grid from meeting in one bank."""
    sizes = [axis.size for axis in tensor.axes]
    return [*sizes[:-1], sizes[-1] | 1] if tensor.axes and tensor.axes[-1].is_grid else sizes


def _users(stage: Pointwise, loads: Iterable[Load], tensor: Tensor) -> np.ndarray | None:
    """Return for each place of a tensor the item of a stage that uses it, or −1. If several do, return None."""
    sizes = _sizes(tensor)
    items = np.arange(ir.size_of(stage.axes))
    indices = np.indices([axis.size for axis in stage.axes]).reshape(len(stage.axes), len(items))
    positions: dict[object, Any] = dict(zip(stage.axes, indices, strict=True))
    users = np.full(math.prod(sizes), -1)
    for load in loads:
        if load.array is not tensor:
            continue
        if set(load.axes) != set(stage.axes) or not all(isinstance(entry, Axis | int) for entry in load.index):
            return None
        steps = zip(strides_of(sizes), load.index, strict=True)
        places: Any = sum((stride * positions.get(entry, entry) for stride, entry in steps), np.zeros_like(items))
        if ((users[places] >= 0) & (users[places] != items)).any():
            return None
        users[places] = items
    return users


class _Arena:
    """A result may take the place of an operand that is spent, if each place stays with one thread."""

    def __init__(self, box: int = 0) -> None:
        #: A tensor of nearly this size takes all of it, so that the gap which it leaves fits the next one.
        self.box = box
        self.spans: dict[Tensor, _Span] = {}
        self.live: list[Tensor] = []

    @property
    def size(self) -> int:
        return max((span.stop for span in self.spans.values()), default=0)

    def _may_overwrite(self, span: _Span, new: np.ndarray | None, tensor: Tensor, old: np.ndarray | None) -> bool:
        if new is None or old is None:
            return False
        other = self.spans[tensor]
        common = np.arange(max(span.start, other.start), min(span.stop, other.stop))
        common = common[(common < span.start + len(new)) & (common < other.start + len(old))]
        writers, readers = new[common - span.start], old[common - other.start]
        return bool(((writers == readers) | (writers < 0) | (readers < 0)).all())

    def place(self, tensor: Tensor, users: np.ndarray | None, spent: dict[Tensor, np.ndarray | None]) -> None:
        size = math.prod(_sizes(tensor))
        size = max(size, self.box) if 3 * size > self.box else size
        in_place = [self.spans[x].start for x in spent if self.spans[x].stop - self.spans[x].start >= size]
        for start in [*sorted(in_place), *sorted({0, *(end for other in self.live for end in self.spans[other])})]:
            span = _Span(start, start + size)
            in_the_way = (other for other in self.live if self.spans[other].meets(span))
            if all(self._may_overwrite(span, users, other, spent.get(other)) for other in in_the_way):
                break
        self.spans[tensor] = span
        self.live.append(tensor)


def _filled(arena: _Arena, program: Program, tensors: Collection[Tensor]) -> _Arena:
    reads = [ir.reads(stage) for stage in program.stages]
    last_reads = {tensor: n for n, loads in enumerate(reads) for tensor in ir.tensors_of(loads)}
    for n, stage in enumerate(program.stages):
        spent = [tensor for tensor in arena.live if last_reads.get(tensor) == n]
        readers = {x: _users(stage, reads[n], x) for x in spent} if isinstance(stage, Pointwise) else {}
        for tensor in sorted(ir.tensors_of(ir.writes(stage)), key=lambda own: -ir.size_of(own.axes)):
            if tensor in tensors:
                writers = _users(stage, ir.writes(stage), tensor) if isinstance(stage, Pointwise) else None
                arena.place(tensor, writers, readers)
        arena.live = [tensor for tensor in arena.live if last_reads.get(tensor, n) > n]
    return arena


def _arena(program: Program, tensors: Collection[Tensor]) -> _Arena:
    grids = [math.prod(_sizes(tensor)) for tensor in tensors if any(axis.is_grid for axis in tensor.axes)]
    arenas = [_filled(_Arena(box), program, tensors) for box in sorted({0, max(grids, default=0)})]
    return min(arenas, key=lambda arena: arena.size)


def _places(arena: _Arena, name: str, home: Home) -> dict[Tensor, Place]:
    slot = Slot(name, (arena.size,), home)
    return {tensor: Place(slot, strides_of(_sizes(tensor)), span.start) for tensor, span in arena.spans.items()}


class Sharing:
    """The storage of a program under any budget. The largest tensors go to a workspace until the others fit."""

    def __init__(self, program: Program) -> None:
        self.program = program
        written = ir.tensors_of(load for stage in program.stages for load in ir.writes(stage))
        own = [tensor for tensor in written if tensor not in program.stored]
        self._tensors = sorted(own, key=lambda tensor: -ir.size_of(tensor.axes))
        self._arenas: list[_Arena] = []
        self._storages: dict[int, Storage] = {}

    def storage(self, budget: int) -> Storage:
        """`budget` is the reals of shared memory for one entity."""
        while not self._arenas or self._arenas[-1].size > max(budget, 0):
            self._arenas.append(_arena(self.program, set(self._tensors[len(self._arenas) :])))
        moved = next(n for n, arena in enumerate(self._arenas) if arena.size <= max(budget, 0))
        if moved not in self._storages:
            self._storages[moved] = (
                _places(self._arenas[moved], "tensors", Home.SHARED)
                | _places(_arena(self.program, set(self._tensors[:moved])), "workspace", Home.SCRATCH)
                | stash_places(self.program, points_first=False)
            )
        return self._storages[moved]


def results_shared(program: Program, private: Storage) -> Storage:
    """Return the storage for threads that have an entity each, but leave their results for the block to add up."""
    arena = _Arena()
    for tensor in results_of(program):
        arena.place(tensor, None, {})
    return {**private, **_places(arena, "tensors", Home.SHARED)}


def results_of(program: Program) -> list[Tensor]:
    return ir.tensors_of(load for stage in program.stages if isinstance(stage, ir.Scatter) for load in ir.reads(stage))


def stages_that_wait(program: Program, storage: Storage) -> frozenset[int]:
    """Return the stages before which a team needs a barrier: they meet what others have touched since the last one."""

    def spans(loads: list[Load]) -> list[tuple[Slot, _Span]]:
        places = [(storage[tensor], math.prod(_sizes(tensor))) for tensor in ir.tensors_of(loads)]
        return [(x.slot, _Span(x.start, x.start + size)) for x, size in places if x.slot.home != Home.STASH]

    def meet(first: list[tuple[Slot, _Span]], second: list[tuple[Slot, _Span]]) -> bool:
        return any(slot is other_slot and span.meets(other) for slot, span in first for other_slot, other in second)

    waiting = set()
    read: list[tuple[Slot, _Span]] = []
    written: list[tuple[Slot, _Span]] = []
    stage: Stage
    for n, stage in enumerate(program.stages):
        reads, writes = spans(ir.reads(stage)), spans(ir.writes(stage))
        if meet(reads, written) or meet(writes, read + written):
            waiting.add(n)
            read, written = [], []
        read += reads
        written += writes
    return frozenset(waiting)
