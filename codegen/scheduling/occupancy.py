"""The shape of a GPU's blocks, chosen with the tiles of each thread under one budget of registers and shared memory.

Times are cycles of a multiprocessor. Their model is a small one of the estimate in `bench/gpu`: the arithmetic, the
shared memory and the latency of a block each take their own time, and those overlap, but not fully.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mcfc.codegen.scheduling.block_sums import extra_reals
from mcfc.codegen.scheduling.sharing import Sharing, stages_that_wait
from mcfc.codegen.scheduling.storage import Home, Storage, reals_in
from mcfc.codegen.spec.request import Request
from mcfc.codegen.spec.schedules import MOST_THREADS
from mcfc.codegen.stages import counting, ir

#: Sums that a thread keeps in registers. With 8 in float64, and their operands, it stays well within 128 registers.
_LONGEST_TILE = 8
#: The fewest resident threads that a kernel should have.
FEWEST_THREADS = 256
#: The blocks that a multiprocessor can hold.
_MOST_RESIDENT_BLOCKS = 32
#: The rounds in which a team may take the items of the stage that it is made to fit.
_MOST_ROUNDS = 5
#: The most cells in a block.
_MOST_CELLS = 128
#: The instructions for a flop of straight-line code, in which not every product has a sum to join.
_INSTRUCTIONS = 0.65
#: What a warp waits for: an instruction of its own, a barrier with the first load after it, and the dofs of a cell.
_INSTRUCTION_LATENCY, _STAGE_LATENCY, _MEMORY_LATENCY = 10, 130, 1600
#: Shared memory takes this much longer where the cells of a block do not divide its banks evenly.
_CONFLICTS = 1.3
#: The times add up in this norm.
_OVERLAP = 2.5
#: For a real that passes through a workspace in global memory, and for one of a lone cell in the second pass.
_WORKSPACE_CYCLES, _SECOND_PASS_CYCLES = 3, 3.3
#: The accesses that gathering a dof, or adding up an entry, is worth.
_MOVING = 4
#: A thread needs registers for the reals that it holds at once, and these for indices. It gets them in steps.
_INDEX_REGISTERS, _REGISTER_STEP, _FEWEST_REGISTERS, _MOST_REGISTERS = 16, 8, 64, 256
#: The compiler would rather spill than miss a bound. Below the first of these it often takes more than our count, to
#: have more loads in flight, and so is allowed the second.
_TIGHT_REGISTERS, _ALLOWED_REGISTERS = 120, 168


class Tile(NamedTuple):
    """The axis along which a thread computes several entries of a contraction, and how many."""

    axis: str
    size: int


class TeamPlan(NamedTuple):
    program: ir.Program
    cells: int
    team: int
    storage: Storage
    #: By the number of the stage.
    tiles: dict[int, Tile]
    #: The numbers of the stages that are neither a gather nor a scatter.
    computing: frozenset[int]
    #: Those before which the team waits at a barrier.
    waiting: frozenset[int]
    #: The shared memory that tables may take without costing a resident block that counts.
    table_bytes: int
    #: The blocks that are to be resident at once, which tells the compiler how many registers it may use.
    blocks: int


class _Shape(NamedTuple):
    cells: int
    team: int

    @property
    def threads(self) -> int:
        return self.cells * self.team


class _Work(NamedTuple):
    """Items that threads can take, with the arithmetic instructions and the accesses to memory of each."""

    items: int
    arithmetic: float
    accesses: float

    @property
    def instructions(self) -> float:
        return self.arithmetic + self.accesses


def _tiled(stage: ir.Contract, size: int) -> _Work:
    """The entries of a tile share the loads, and the inner sums, of all operands but the first."""
    arithmetic, accesses = 0, float(size)
    for summed, terms in stage.sums().items():
        firsts = size * len({term.operands[0] for term in terms})
        arithmetic += ir.size_of(summed) * (firsts + sum(max(len(term.operands) - 2, 0) for term in terms))
        accesses += ir.size_of(summed) * (firsts / 2 + len({x for term in terms for x in term.operands[1:]}))
    return _Work(ir.size_of(stage.result.axes) // size, arithmetic, accesses)


def _best_tile(stage: ir.Contract, team: int) -> Tile:
    in_others = {axis for term in stage.terms for x in term.operands[1:] for axis in x.axes}
    axes = [axis for axis in stage.result.axes if axis not in in_others]
    tiles = [Tile(x.name, n) for x in axes for n in range(2, _LONGEST_TILE + 1) if x.size % n == 0]

    def time(tile: Tile) -> float:
        work = _tiled(stage, tile.size)
        return math.ceil(work.items / team) * work.instructions

    return min([Tile("", 1), *tiles], key=time)


def _fixed_work(stage: ir.Stage) -> list[_Work]:
    """Return the work of a stage that has no tiles to choose."""
    if isinstance(stage, ir.Pointwise):
        items = ir.size_of(stage.axes)
        arithmetic = _INSTRUCTIONS * counting.operations(stage.values)
        return [_Work(items, arithmetic, len(ir.reads(stage)) + len(stage.assignments))]
    if isinstance(stage, ir.Gather):
        return [_Work(stage.axis.size, 0, _MOVING * len(stage.targets))]
    if isinstance(stage, ir.Scatter):
        return [_Work(sum(ir.size_of(entry.value.axes) for entry in stage.entries), 1, _MOVING)]
    return []


def _live_values(stage: ir.Contract, team: int) -> int:
    """Count the sums of a tile, and the operands of one step of them."""
    firsts = {term.operands[0] for term in stage.terms}
    others = {operand for term in stage.terms for operand in term.operands[1:]}
    return _best_tile(stage, team).size * (1 + len(firsts)) + len(others)


def _shapes(request: Request, team: int, items: set[int]) -> Iterator[_Shape]:
    """A team takes the items of some stage in a few even rounds. Its block has cells enough to fill whole warps."""
    warp = request.processor.warp
    even = {math.ceil(count / rounds) for count in items for rounds in range(1, _MOST_ROUNDS + 1)}
    widest = MOST_THREADS // (request.cells or 1)
    for width in [team] if team else sorted({max(2, min(own, widest)) for own in (*even, widest)}):
        counts = {min(threads // width, _MOST_CELLS) for threads in range(warp, MOST_THREADS + 1, warp)}
        counts |= {cells for n in range(_MOST_CELLS.bit_length()) if (cells := 2**n) * width <= MOST_THREADS}
        yield from (_Shape(cells, width) for cells in ([request.cells] if request.cells else sorted(counts - {0})))


class _Planner:
    def __init__(self, request: Request, program: ir.Program) -> None:
        self.processor = request.processor
        self.itemsize = request.itemsize
        self.slowdown = self.processor.float64_slowdown if request.dtype == "float64" else 1
        self.program = program
        self.entries = counting.scattered_entries(program)
        self.contractions = [stage for stage in program.stages if isinstance(stage, ir.Contract)]
        self.fixed_work = [work for stage in program.stages for work in _fixed_work(stage)]
        #: For each pointwise stage: its items, the reals that it needs at once, and those that all items share.
        self.live = [
            (ir.size_of(stage.axes), counting.live_values(stage), sum(not load.axes for load in ir.reads(stage)))
            for stage in program.stages
            if isinstance(stage, ir.Pointwise)
        ]
        self.sharing = Sharing(program)
        self.storage = functools.cache(self._storage)
        self.work = functools.cache(self._work)
        self.registers = functools.cache(self._registers)

    def _storage(self, cells: int) -> Storage:
        reals = self.processor.block_memory // self.itemsize - extra_reals(MOST_THREADS)
        return self.sharing.storage(reals // cells)

    def _work(self, team: int) -> list[_Work]:
        return self.fixed_work + [_tiled(stage, _best_tile(stage, team).size) for stage in self.contractions]

    def _registers(self, team: int) -> int:
        """A thread that takes several items keeps what they have in common."""
        counts = [_live_values(stage, team) for stage in self.contractions]
        counts += [live + common * (items > team) for items, live, common in self.live]
        needed = max(counts, default=0) * self.itemsize // 4 + _INDEX_REGISTERS
        return min(max(needed + -needed % _REGISTER_STEP, _FEWEST_REGISTERS), _MOST_REGISTERS)

    def shared_bytes(self, shape: _Shape) -> int:
        tensors = shape.cells * reals_in(self.storage(shape.cells), Home.SHARED)
        return self.itemsize * (tensors + extra_reals(shape.threads))

    def _warps(self, threads: int) -> int:
        return math.ceil(threads / self.processor.warp)

    def blocks(self, shape: _Shape, least_registers: int = 0) -> int:
        """Return the blocks that a multiprocessor holds at once. Each of its four parts has whole warps."""
        processor = self.processor
        part = processor.registers // 4 // max(self.registers(shape.team), least_registers)
        threads = min(processor.threads, 4 * (part - part % processor.warp))
        by_memory = processor.shared_memory // (self.shared_bytes(shape) + processor.reserved_memory)
        return max(1, min(threads // processor.warp // self._warps(shape.threads), by_memory, _MOST_RESIDENT_BLOCKS))

    def time_per_cell(self, shape: _Shape) -> float:
        """A warp costs the same however many of its lanes are active."""
        cells, team = shape
        arithmetic = accesses = 0.0
        latency: float = _MEMORY_LATENCY
        for work in self.work(team):
            rounds, rest = divmod(work.items, team)
            warps = rounds * self._warps(shape.threads) + self._warps(rest * cells)
            arithmetic += warps * work.arithmetic * self.slowdown / 2
            accesses += warps * work.accesses * self.itemsize / 4 * (_CONFLICTS if cells % 8 else 1)
            latency += _STAGE_LATENCY + _INSTRUCTION_LATENCY * math.ceil(work.items / team) * work.instructions
        workspace = _WORKSPACE_CYCLES * cells * reals_in(self.storage(cells), Home.SCRATCH)
        times = arithmetic, accesses, latency / self.blocks(shape)
        first_pass = sum(time**_OVERLAP for time in times) ** (1 / _OVERLAP) + workspace
        # What a block shares with others is its surface.
        return first_pass / cells + _SECOND_PASS_CYCLES * self.entries / cells ** (1 / 3)


def plan_teams(request: Request, programs: Sequence[ir.Program], team: int) -> TeamPlan:
    """Choose a program, the cells in a block, and the team's width if that is 0. Tables get the memory left."""
    processor = request.processor
    choices = []
    for own in (_Planner(request, program) for program in programs):
        choices += [(own, shape) for shape in _shapes(request, team, {work.items for work in own.work(1)})]
    planner, shape = min(choices, key=lambda choice: choice[0].time_per_cell(choice[1]))
    program = planner.program
    stages = list(enumerate(program.stages))
    storage = planner.storage(shape.cells)
    room = min(processor.block_memory, processor.shared_memory // planner.blocks(shape) - processor.reserved_memory)
    return TeamPlan(
        program,
        *shape,
        storage,
        tiles={n: _best_tile(stage, shape.team) for n, stage in stages if isinstance(stage, ir.Contract)},
        computing=frozenset(n for n, stage in stages if isinstance(stage, ir.Contract | ir.Pointwise)),
        waiting=stages_that_wait(program, storage),
        table_bytes=max(0, room - planner.shared_bytes(shape)),
        blocks=planner.blocks(shape, _ALLOWED_REGISTERS * (planner.registers(shape.team) < _TIGHT_REGISTERS)),
    )
