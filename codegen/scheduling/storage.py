"""Where each tensor of a program lies, if a thread or a vector lane has an entity to itself."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from mcfc.codegen.stages import ir
from mcfc.codegen.stages.ir import Contract, Pointwise, Program, Stage, Tensor


class Home(Enum):
    #: Registers, or the stack.
    FAST = auto()
    #: A block's shared memory, with the entities of the batch side by side.
    SHARED = auto()
    #: A workspace in global memory, for what does not fit there.
    SCRATCH = auto()
    #: The data that an operator keeps.
    STASH = auto()


@dataclass(eq=False)
class Slot:
    """An array of the kernel. Tensors that are never needed at the same time may share one."""

    name: str
    shape: tuple[int, ...]
    home: Home = Home.FAST

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Place(NamedTuple):
    slot: Slot
    #: For a slot of one dimension, the stride of each of the tensor's axes; else None, and the axes are the slot's.
    strides: tuple[int, ...] | None = None
    start: int = 0

    def of_first(self, load: ir.Load) -> tuple[Slot, int]:
        """Return where a load lies in a flat slot, if all its axes are 0."""
        steps = zip(self.strides or (), load.index, strict=True)
        return self.slot, self.start + sum(stride * entry for stride, entry in steps if isinstance(entry, int))


Storage = Mapping[Tensor, Place]


def strides_of(sizes: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(sizes[n + 1 :]) for n in range(len(sizes)))


def _is_grid(tensor: Tensor) -> bool:
    return any(axis.is_grid for axis in tensor.axes)


def stash_places(program: Program, points_first: bool) -> dict[Tensor, Place]:
    """A thread that has a cell to itself reads point after point. Threads that share one each take a point."""
    stash = Slot("stash", (sum(ir.size_of(tensor.axes) for tensor in program.stored),), Home.STASH)
    places = {}
    start = 0
    for tensor in program.stored:
        sizes = [axis.size for axis in tensor.axes]
        strides = strides_of(sizes)
        if points_first and tensor.axes[0].name == "slot":
            strides = (1, *(sizes[0] * stride for stride in strides[1:]))
        places[tensor] = Place(stash, strides, start)
        start += math.prod(sizes)
    return places


class _Planner:
    def __init__(self, program: Program, padded: Mapping[Tensor, tuple[int, ...]], in_place: bool) -> None:
        self.padded = padded
        self.in_place = in_place
        self.places: dict[Tensor, Place] = {}
        self.free: list[Slot] = []
        tensors = [tensor for stage in program.stages for tensor in ir.tensors_of(ir.writes(stage))]
        grids = [[axis.size for axis in tensor.axes if axis.is_grid] for tensor in tensors]
        self.directions = min(filter(None, map(len, grids)), default=0)
        # An odd stride keeps lines from meeting in one cache set or memory bank.
        self.common_width = (
            max((max(sizes) for sizes in grids if sizes and len(sizes) == self.directions), default=0) | 1
        )

    def _is_box(self, tensor: Tensor) -> bool:
        return _is_grid(tensor) and sum(axis.is_grid for axis in tensor.axes) == self.directions

    def _grid_sizes(self, tensor: Tensor) -> list[int]:
        sizes = [axis.size for axis in tensor.axes]
        if not self._is_box(tensor):
            return sizes
        if self.in_place:  # all boxes have the same strides
            return [self.common_width if axis.is_grid else axis.size for axis in tensor.axes]
        return [*sizes[:-1], sizes[-1] | 1]

    def place(self, tensor: Tensor, spent: list[Slot]) -> None:
        """`spent` has the slots that the tensor's own stage may overwrite."""
        if not _is_grid(tensor):
            sizes = self.padded.get(tensor, [axis.size for axis in tensor.axes])
            self.places[tensor] = Place(Slot(tensor.name, tuple(sizes)))
            return
        sizes = self._grid_sizes(tensor)
        size = math.prod(sizes)
        pool = spent if spent and self._is_box(tensor) else self.free
        slot = min(pool, key=lambda slot: abs(slot.size - size), default=Slot(tensor.name, (size,)))
        if slot in pool:
            pool.remove(slot)
        slot.shape = (max(slot.size, size),)
        self.places[tensor] = Place(slot, strides_of(sizes))

    def can_overwrite(self, stage: Stage, tensor: Tensor) -> bool:
        """A line, or all inputs at a point, are read before the results there are written."""
        reads_first = isinstance(stage, Pointwise) or (isinstance(stage, Contract) and stage.by_lines)
        return self.in_place and reads_first and self._is_box(tensor)


def plan_storage(
    program: Program, budget: int, *, padded: Mapping[Tensor, tuple[int, ...]] | None = None, in_place: bool = False
) -> Storage:
    """Place all tensors, with at most `budget` reals in fast memory. Those of a sum factorisation share slots.

    padded: larger shapes for some tensors.
    in_place: whether a stage may write to the slot of a tensor that it is the last to read.
    """
    planner = _Planner(program, padded or {}, in_place)
    last_reads = {tensor: n for n, stage in enumerate(program.stages) for tensor in ir.tensors_of(ir.reads(stage))}
    for n, stage in enumerate(program.stages):
        dying = [
            t for t in ir.tensors_of(ir.reads(stage)) if last_reads[t] == n and _is_grid(t) and t in planner.places
        ]
        spent = [planner.places[tensor].slot for tensor in dying if planner.can_overwrite(stage, tensor)]
        later = [planner.places[tensor].slot for tensor in dying if not planner.can_overwrite(stage, tensor)]
        for tensor in ir.tensors_of(ir.writes(stage)):
            if tensor not in program.stored:
                planner.place(tensor, spent)
        planner.free += spent + later
    for slot in sorted(slots_of(planner.places), key=lambda slot: slot.size):
        budget -= slot.size
        if budget < 0 and slot.size > 1:
            slot.home = Home.SCRATCH
    return planner.places | stash_places(program, points_first=True)


def slots_of(storage: Storage) -> list[Slot]:
    return list(dict.fromkeys(place.slot for place in storage.values()))


def reals_in(storage: Storage, home: Home) -> int:
    return sum(slot.size for slot in slots_of(storage) if slot.home == home)
