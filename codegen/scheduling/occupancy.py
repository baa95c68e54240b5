"""The shape of a GPU's blocks, chosen with the tiles of each thread under one budget of shared memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from mcfc.codegen.scheduling.storage import Home, Storage, plan_storage, reals_in
from mcfc.codegen.spec.request import Processor, Request
from mcfc.codegen.spec.schedules import MOST_THREADS
from mcfc.codegen.stages import counting, ir

#: Sums that a thread keeps in registers. With 8 in float64, and their operands, it stays well within 128 registers.
_LONGEST_TILE = 8
#: Resident threads that hide the latency of memory well enough. More are worth less than busy lanes.
_ENOUGH_THREADS = 768
#: What a multiprocessor can hold at most, and the shared memory that the driver takes from it for each block.
_MOST_RESIDENT_THREADS, _MOST_RESIDENT_BLOCKS, _RESERVED_BYTES = 2048, 32, 1024
#: A read or a write of global memory, in multiply-adds.
_MEMORY_COST = 8
#: Global memory comes in sectors of this many bytes.
_SECTOR = 32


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
    #: The shared memory that tables may take without costing a resident block that counts.
    table_bytes: int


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


def resident_blocks(processor: Processor, threads: int, shared_bytes: int) -> int:
    by_memory = processor.shared_memory // (shared_bytes + _RESERVED_BYTES)
    return max(1, min(by_memory, _MOST_RESIDENT_THREADS // threads, _MOST_RESIDENT_BLOCKS))


def _shapes(request: Request, team: int) -> Iterator[tuple[int, int]]:
    """Yield cells and team widths. Blocks are whole warps, unless a width that was asked for rules that out."""
    warp = request.processor.warp
    counts = [request.cells] if request.cells else [2**n for n in range(7, -1, -1)]
    for cells in counts:
        step = warp // math.gcd(warp, cells)
        widths = [team] if team else range(max(step, 2), MOST_THREADS // cells + 1, step)
        yield from ((cells, width) for width in widths if cells * width <= MOST_THREADS or request.cells)


def plan_teams(request: Request, program: ir.Program, team: int) -> TeamPlan:
    """Choose what is open of the team's width (if that is 0) and the cells in a block."""
    processor = request.processor
    flops = [counting.stage_flops(stage) for stage in program.stages]
    storages: dict[int, Storage] = {}
    works: dict[int, list[_Work]] = {}

    def time_per_cell(shape: tuple[int, int]) -> float:
        cells, width = shape
        if cells not in storages:
            budget = processor.block_memory // request.itemsize // cells
            storages[cells] = plan_storage(program, budget, points_first=False)
        if width not in works:
            works[width] = [w for pair in zip(program.stages, flops, strict=True) for w in _work(*pair, width)]
        # A warp costs the same however many of its lanes are active. One that waits at a barrier only takes up room.
        issued = sum(math.ceil(w.items * cells / processor.warp) * processor.warp * w.cost for w in works[width])
        held = sum(math.ceil(w.items / width) * width * cells * w.cost for w in works[width])
        spilled = 4 * _MEMORY_COST * cells * reals_in(storages[cells], Home.SCRATCH)
        shared_bytes = cells * request.itemsize * reals_in(storages[cells], Home.FAST)
        resident = cells * width * resident_blocks(processor, cells * width, shared_bytes)
        latency = max(1, _ENOUGH_THREADS / resident) ** 2
        # With few cells, a row of a dof map is shorter than a sector, and a block's part of it is not aligned.
        scattered = 1 + 0.1 * max(0, _SECTOR / (4 * cells) - 1)
        idle_lanes = math.ceil(cells * width / processor.warp) * processor.warp / (cells * width)
        return (0.7 * issued + 0.3 * held + spilled) * latency * scattered * idle_lanes / cells

    cells, width = min(
        _shapes(request, team),
        key=lambda shape: (round(math.log(time_per_cell(shape) + 1), 2), abs(shape[0] * shape[1] - 128)),
    )
    stages = enumerate(program.stages)
    tiles = {n: _best_tile(stage, width) for n, stage in stages if isinstance(stage, ir.Contract)}
    shared_bytes = cells * request.itemsize * reals_in(storages[cells], Home.FAST)
    blocks = min(resident_blocks(processor, cells * width, shared_bytes), math.ceil(_ENOUGH_THREADS / (cells * width)))
    room = min(processor.block_memory, processor.shared_memory // blocks - _RESERVED_BYTES)
    return TeamPlan(cells, width, storages[cells], tiles, max(0, room - shared_bytes))
