"""From a program and a schedule to a kernel that is mapped to a device."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import loopy as lp

from mcfc.codegen.scheduling import block_sums, gpu
from mcfc.codegen.scheduling.lanes import lanes_kernel
from mcfc.codegen.scheduling.occupancy import FEWEST_THREADS, plan_teams
from mcfc.codegen.scheduling.plain import Layout, Lowered, plain_kernel
from mcfc.codegen.scheduling.sharing import results_shared
from mcfc.codegen.scheduling.storage import Home, Storage, plan_storage, reals_in
from mcfc.codegen.spec.request import Request, Results
from mcfc.codegen.spec.schedules import MOST_THREADS, Body, Mapping, Schedule, Strategy
from mcfc.codegen.stages import ir
from mcfc.codegen.stages.fusing import by_lines
from mcfc.codegen.stages.ir import Program

#: Bytes of arrays for one thread. On a GPU they lie in its local memory, and on a CPU on a stack with all others'.
_THREAD_BYTES = 2**14
#: The threads in a block, where each has a cell and nothing speaks for another number.
_BLOCK = 128
#: The blocks that should fit in a multiprocessor's shared memory, so that some compute while others wait.
_RESIDENT_BLOCKS = 3
#: What a thread with a small matrix takes without spilling.
_REGISTERS_WITH_HELPERS = 168
#: Makes the loopy target, from its `lanes` and its resident `blocks`.
Targets = Callable[..., lp.TargetBase]


class Scheduled(NamedTuple):
    lowered: Lowered
    schedule: Schedule
    cells: int
    block: tuple[int, int]
    results: Results | None = None


def _private(request: Request, program: Program) -> Storage:
    return plan_storage(program, _THREAD_BYTES // request.itemsize)


def _scatter(program: Program) -> ir.Scatter | None:
    last = program.stages[-1] if program.stages else None
    return last if isinstance(last, ir.Scatter) and last.entries else None


def _without_blocks(schedule: Schedule) -> Schedule:
    return schedule.replace(strategy=Strategy.TWO_PASS) if schedule.strategy == Strategy.BLOCKS else schedule


def plain(request: Request, program: Program, schedule: Schedule, cells: int, targets: Targets) -> Lowered:
    layout = Layout(cells, _private(request, program))
    return plain_kernel(request, program, _without_blocks(schedule).strategy, layout, targets())


def _resident_blocks(request: Request, cells: int, reals: int) -> int:
    """Return how many blocks fit in shared memory if each entity has some reals there."""
    processor = request.processor
    needed = request.itemsize * (cells * reals + block_sums.extra_reals(MOST_THREADS))
    return processor.shared_memory // (needed + processor.reserved_memory) if needed <= processor.block_memory else 0


def _with_results_shared(request: Request, program: Program, wanted: int) -> tuple[Program, Layout] | None:
    """More entities in a block share more, and so write less. Registers that are left over go to helpers."""
    scatter = _scatter(program)
    if scatter is None:
        return None
    program, packing = block_sums.packed(program)
    storage = results_shared(program, _private(request, program))
    counts = [wanted] if wanted else [MOST_THREADS, _BLOCK, _BLOCK // 2, _BLOCK // 4]
    resident = {cells: _resident_blocks(request, cells, reals_in(storage, Home.SHARED)) for cells in counts}
    roomy = [cells for cells in counts if resident[cells] >= _RESIDENT_BLOCKS and cells >= _BLOCK // 2]
    cells = next(iter(roomy or filter(resident.__getitem__, counts)), 0)
    if not cells:
        return None
    threads = request.processor.registers // _REGISTERS_WITH_HELPERS // resident[cells]
    team = max(1, min(threads, MOST_THREADS) // cells)
    results = block_sums.locate_results(request, scatter, storage, packing, cells)
    return program, Layout(cells, storage, team, results=results)


def _on_threads(request: Request, program: Program, schedule: Schedule, targets: Targets) -> Scheduled:
    wanted = request.cells or schedule.width
    shared = _with_results_shared(request, program, wanted) if schedule.strategy == Strategy.BLOCKS else None
    program, layout = shared or (program, Layout(wanted or _BLOCK, _private(request, program)))
    schedule = (schedule if shared else _without_blocks(schedule)).replace(width=schedule.width or layout.cells)
    # A thread has all of a cell's arrays, so it is allowed as many registers as it can have.
    threads = request.processor.registers // _REGISTERS_WITH_HELPERS if layout.team > 1 else FEWEST_THREADS
    target = targets(blocks=threads // max(layout.cells * layout.team, request.processor.warp))
    kernel, inputs = plain_kernel(request, program, schedule.strategy, layout, target)
    kernel = gpu.threads(kernel, unroll=schedule.body == Body.UNROLLED)
    kernel = gpu.with_helpers(kernel, layout.team) if layout.team > 1 else kernel
    return Scheduled(Lowered(kernel, inputs), schedule, layout.cells, (layout.cells, layout.team), layout.results)


def _on_teams(request: Request, program: Program, schedule: Schedule, targets: Targets) -> Scheduled:
    variants = [False, True] if schedule.body == Body.STAGED else [False]
    plan = plan_teams(request, [by_lines(program, with_dense) for with_dense in variants], schedule.width)
    scatter = _scatter(plan.program)
    results = None
    if schedule.strategy == Strategy.BLOCKS and scatter and block_sums.are_shared(plan.program, plan.storage):
        results = block_sums.locate_results(request, scatter, plan.storage, {}, plan.cells)
    schedule = (schedule if results else _without_blocks(schedule)).replace(width=plan.team)
    layout = Layout(plan.cells, plan.storage, plan.team, True, results)
    kernel, inputs = plain_kernel(request, plan.program, schedule.strategy, layout, targets(blocks=plan.blocks))
    return Scheduled(Lowered(gpu.teams(kernel, plan), inputs), schedule, plan.cells, (plan.cells, plan.team), results)


def mapped(request: Request, program: Program, schedule: Schedule, targets: Targets) -> Scheduled:
    """Where the results of a block do not fit in shared memory, two passes take the place of its sums."""
    if schedule.mapping == Mapping.TEAMS:
        return _on_teams(request, program, schedule, targets)
    if schedule.mapping == Mapping.THREADS:
        return _on_threads(request, program, schedule, targets)
    cells = request.cells or schedule.width
    if schedule.mapping == Mapping.LANES:
        lowered = lanes_kernel(request, program, schedule.strategy, cells, targets(lanes=cells))
        return Scheduled(lowered, schedule, cells, (1, 1))
    return Scheduled(plain(request, program, schedule, cells, targets), schedule, cells, (1, 1))
