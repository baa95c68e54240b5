"""The shape of a GPU's blocks, chosen with the tiles of each thread under one budget of registers and shared memory."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from mcfc.codegen.scheduling.storage import Home, Storage, plan_storage, reals_in
from mcfc.codegen.spec.request import Request
from mcfc.codegen.spec.schedules import MOST_THREADS
from mcfc.codegen.stages import counting, ir

#: Sums that a thread keeps in registers. With 8 in float64, and their operands, it stays well within 128 registers.
_LONGEST_TILE = 8
#: Resident threads that hide the latency of memory well enough, and the fewest that any kernel should have.
_ENOUGH_THREADS, FEWEST_THREADS = 768, 256
#: The blocks that a multiprocessor can hold, and the shared memory that the driver takes from it for each.
_MOST_RESIDENT_BLOCKS, _RESERVED_BYTES = 32, 1024
#: How a block's time divides between issuing its warps' instructions and holding its place on the multiprocessor.
_ISSUING, _HOLDING = 0.7, 0.3
#: Among shapes within 1% of each other, the block closest to this size wins.
_USUAL_BLOCK = 128
#: The most cells in a block.
_MOST_CELLS = 128
#: A read or a write of global memory, in multiply-adds.
_MEMORY_COST = 8
#: Global memory comes in sectors of this many bytes.
_SECTOR = 32


class _Registers(NamedTuple):
    """What ptxas usually takes for a thread, and what it is allowed."""

    usual: int
    allowed: int


#: By the most reals that a thread needs at once. These are ptxas's steps for 24, 16, 12 and 8 warps. Left to itself, it
#: spills a little to reach its next step; with these allowances, no kernel that was tried spills.
_REGISTERS = {30: _Registers(80, 128), 50: _Registers(128, 168), math.inf: _Registers(168, 256)}


class Tile(NamedTuple):
    """The axis along which a thread computes several entries of a contraction, and how many."""

    axis: str
    size: int


class TeamPlan(NamedTuple):
    cells: int
    team: int
    storage: Storage
    #: By the number of the stage.
    tiles: dict[int, Tile]
    #: The numbers of the stages that are neither a gather nor a scatter.
    computing: frozenset[int]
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
    """Items that threads can take, and the cost of each."""

    items: int
    cost: float


def _tiled(stage: ir.Contract, size: int) -> _Work:
    """The entries of a tile share the loads, and the inner sums, of all operands but the first."""
    cost = 0.0
    for summed, terms in stage.sums().items():
        firsts = len({term.operands[0] for term in terms})
        cost += ir.size_of(summed) * (firsts * size + sum(len(term.operands) - 1 for term in terms))
    return _Work(ir.size_of(stage.result.axes) // size, cost + size)


def _best_tile(stage: ir.Contract, team: int) -> Tile:
    in_others = {axis for term in stage.terms for x in term.operands[1:] for axis in x.axes}
    axes = [axis for axis in stage.result.axes if axis not in in_others]
    tiles = [Tile(x.name, n) for x in axes for n in range(2, _LONGEST_TILE + 1) if x.size % n == 0]

    def time(tile: Tile) -> float:
        work = _tiled(stage, tile.size)
        return math.ceil(work.items / team) * work.cost

    return min([Tile("", 1), *tiles], key=time)


def _work(stage: ir.Stage, flops: int, team: int) -> list[_Work]:
    if isinstance(stage, ir.Contract):
        return [_tiled(stage, _best_tile(stage, team).size)]
    if isinstance(stage, ir.Pointwise):
        items = ir.size_of(stage.axes)
        return [_Work(items, flops / 2 / items + len(stage.assignments))]
    if isinstance(stage, ir.Gather):
        return [_Work(stage.axis.size, _MEMORY_COST * len(stage.targets))]
    return [_Work(ir.size_of(entry.value.axes), _MEMORY_COST) for entry in stage.entries]


def _live_values(stage: ir.Contract, team: int) -> int:
    """Count the sums of a tile, and the operands of one step of them."""
    firsts = {term.operands[0] for term in stage.terms}
    others = {operand for term in stage.terms for operand in term.operands[1:]}
    return _best_tile(stage, team).size * (1 + len(firsts)) + len(others)


def _shapes(request: Request, team: int) -> Iterator[_Shape]:
    """Blocks are whole warps, unless a width that was asked for rules that out."""
    warp = request.processor.warp
    counts = [request.cells] if request.cells else [_MOST_CELLS >> n for n in range(_MOST_CELLS.bit_length())]
    for cells in counts:
        step = warp // math.gcd(warp, cells)
        widths = [team] if team else range(max(step, 2), MOST_THREADS // cells + 1, step)
        yield from (_Shape(cells, width) for width in widths if cells * width <= MOST_THREADS or request.cells)


class _Planner:
    def __init__(self, request: Request, program: ir.Program) -> None:
        self.processor = request.processor
        self.itemsize = request.itemsize
        self.program = program
        self.flops = [counting.stage_flops(stage) for stage in program.stages]
        self.live = {n: counting.live_values(x) for n, x in enumerate(program.stages) if isinstance(x, ir.Pointwise)}
        self.storage = functools.cache(self._storage)
        self.work = functools.cache(self._work)
        self.registers = functools.cache(self._registers)

    def _storage(self, cells: int) -> Storage:
        return plan_storage(self.program, self.processor.block_memory // self.itemsize // cells, points_first=False)

    def _work(self, team: int) -> list[_Work]:
        stages = zip(self.program.stages, self.flops, strict=True)
        return [work for stage, flops in stages for work in _work(stage, flops, team)]

    def _registers(self, team: int) -> _Registers:
        live = 0
        for n, stage in enumerate(self.program.stages):
            if isinstance(stage, ir.Contract):
                live = max(live, _live_values(stage, team))
            elif isinstance(stage, ir.Pointwise):
                # A thread that takes several points keeps what they have in common.
                common = sum(not load.axes for load in ir.reads(stage)) if ir.size_of(stage.axes) > team else 0
                live = max(live, self.live[n] + common)
        return next(registers for most, registers in _REGISTERS.items() if live <= most)

    def shared_bytes(self, cells: int) -> int:
        return cells * self.itemsize * reals_in(self.storage(cells), Home.FAST)

    def _in_whole_warps(self, threads: int) -> int:
        return math.ceil(threads / self.processor.warp) * self.processor.warp

    def usual_blocks(self, shape: _Shape) -> int:
        return self._blocks(shape, self.registers(shape.team).usual)

    def sure_blocks(self, shape: _Shape) -> int:
        return self._blocks(shape, self.registers(shape.team).allowed)

    def _blocks(self, shape: _Shape, registers: int) -> int:
        """Return the blocks that a multiprocessor holds at once."""
        processor = self.processor
        threads = min(processor.threads, processor.registers // registers)
        by_memory = processor.shared_memory // (self.shared_bytes(shape.cells) + _RESERVED_BYTES)
        return max(1, min(threads // self._in_whole_warps(shape.threads), by_memory, _MOST_RESIDENT_BLOCKS))

    def _time_per_cell(self, shape: _Shape) -> float:
        cells, team = shape
        # A warp costs the same however many of its lanes are active. One that waits at a barrier only takes up room.
        issued = sum(self._in_whole_warps(work.items * cells) * work.cost for work in self.work(team))
        held = sum(math.ceil(work.items / team) * shape.threads * work.cost for work in self.work(team))
        # What does not fit in shared memory is written once to global memory, and read about three times.
        spilled = 4 * _MEMORY_COST * cells * reals_in(self.storage(cells), Home.SCRATCH)
        latency = max(1, _ENOUGH_THREADS / (shape.threads * self.usual_blocks(shape))) ** 2
        # With few cells, a row of a dof map is shorter than a sector, and a block's part of it is not aligned.
        scattered = 1 + 0.1 * max(0, _SECTOR / (4 * cells) - 1)
        idle_lanes = self._in_whole_warps(shape.threads) / shape.threads
        return (_ISSUING * issued + _HOLDING * held + spilled) * latency * scattered * idle_lanes / cells

    def rank(self, shape: _Shape) -> tuple[bool, bool, float, int]:
        """The best shape has the lowest."""
        is_starved = shape.threads * self.sure_blocks(shape) < FEWEST_THREADS
        needs_workspace = reals_in(self.storage(shape.cells), Home.SCRATCH) > 0
        time = round(math.log(self._time_per_cell(shape) + 1), 2)
        return is_starved, needs_workspace, time, abs(shape.threads - _USUAL_BLOCK)


def plan_teams(request: Request, program: ir.Program, team: int) -> TeamPlan:
    """Choose what is open of the team's width (if that is 0) and the cells in a block. Tables get the memory left."""
    processor = request.processor
    planner = _Planner(request, program)
    shape = min(_shapes(request, team), key=planner.rank)
    stages = list(enumerate(program.stages))
    computing = frozenset(n for n, stage in stages if isinstance(stage, ir.Contract | ir.Pointwise))
    tiles = {n: _best_tile(stage, shape.team) for n, stage in stages if isinstance(stage, ir.Contract)}
    blocks = planner.sure_blocks(shape)
    room = min(processor.block_memory, processor.shared_memory // planner.usual_blocks(shape) - _RESERVED_BYTES)
    table_bytes = max(0, room - planner.shared_bytes(shape.cells))
    return TeamPlan(shape.cells, shape.team, planner.storage(shape.cells), tiles, computing, table_bytes, blocks)
