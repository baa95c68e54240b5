"""The five steps from a request to a kernel: terms, stages, a plain kernel, a schedule, and source."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import loopy as lp
import numpy as np

from mcfc.codegen.description import header
from mcfc.codegen.scheduling import choice, gpu
from mcfc.codegen.scheduling.lanes import lanes_kernel
from mcfc.codegen.scheduling.occupancy import FEWEST_THREADS, plan_teams
from mcfc.codegen.scheduling.plain import Lowered, plain_kernel
from mcfc.codegen.scheduling.samples import with_samples
from mcfc.codegen.scheduling.storage import plan_storage
from mcfc.codegen.scheduling.tables import with_tables_placed
from mcfc.codegen.spec.arguments import Input, Role
from mcfc.codegen.spec.request import Code, Request
from mcfc.codegen.spec.schedules import Body, Mapping, Schedule, Strategy
from mcfc.codegen.stages import counting, printing
from mcfc.codegen.stages.ir import Program
from mcfc.codegen.targets import transformed
from mcfc.codegen.targets.source import in_order, source_of
from mcfc.codegen.targets.target import Target

#: Bytes of arrays for one thread. On a GPU they lie in its local memory, and on a CPU on a stack with all others'.
_THREAD_BYTES = 2**14
#: The arguments with indices or geometry for each entity.
_MAPS = (Role.NODES, Role.SIGNS, Role.QUANTITY, Role.REGIONS, Role.OFFSETS)


class Scheduled(NamedTuple):
    lowered: Lowered
    schedule: Schedule
    cells: int
    block: tuple[int, int]


class Generated(NamedTuple):
    code: Code
    unit: lp.TranslationUnit


def _plain(request: Request, program: Program, schedule: Schedule, cells: int, blocks: int = 0) -> Lowered:
    storage = plan_storage(program, _THREAD_BYTES // request.itemsize)
    target = Target(request.target, request.dtype, blocks=blocks)
    return plain_kernel(request, program, schedule.strategy, cells, storage, target)


def _scheduled(request: Request, program: Program, schedule: Schedule) -> Scheduled:
    cells = request.cells or schedule.width
    if schedule.mapping == Mapping.LANES:
        target = Target(request.target, request.dtype, lanes=cells)
        return Scheduled(lanes_kernel(request, program, schedule.strategy, cells, target), schedule, cells, (1, 1))
    if schedule.mapping == Mapping.TEAMS:
        plan = plan_teams(request, program, schedule.width)
        target = Target(request.target, request.dtype, blocks=plan.blocks)
        kernel, inputs = plain_kernel(request, program, schedule.strategy, plan.cells, plan.storage, target)
        lowered = Lowered(gpu.teams(kernel, plan), inputs)
        return Scheduled(lowered, schedule.replace(width=plan.team), plan.cells, (plan.cells, plan.team))
    if schedule.mapping == Mapping.THREADS:
        # A thread has all of a cell's arrays, so it is allowed as many registers as it can have.
        kernel, inputs = _plain(
            request, program, schedule, cells, blocks=FEWEST_THREADS // max(cells, request.processor.warp)
        )
        lowered = Lowered(gpu.threads(kernel, unroll=schedule.body == Body.UNROLLED), inputs)
        return Scheduled(lowered, schedule, cells, (cells, 1))
    return Scheduled(_plain(request, program, schedule, cells), schedule, cells, (1, 1))


def _bytes(request: Request, program: Program, inputs: Sequence[Input], cells: int) -> int:
    maps = sum(given.per_batch * np.dtype(given.dtype).itemsize for given in inputs if given.role in _MAPS)
    return maps // cells + request.itemsize * counting.moved_reals(program)


def _as_unit(kernel: lp.LoopKernel) -> lp.TranslationUnit:
    return lp.make_program(kernel).with_entrypoints(kernel.name)


def generate(request: Request) -> Generated:
    best = choice.cheapest(request)
    lowered, schedule, cells, block = _scheduled(request, best.program, choice.schedule_for(request, best))
    lowered = with_tables_placed(lowered, request)
    kernel, inputs = with_samples(lowered) if request.has_samples else lowered
    flops = best.flops
    if schedule.strategy != Strategy.TWO_PASS:
        flops += counting.scattered_entries(best.program)
    code = Code("", schedule, cells, block, tuple(inputs), flops, _bytes(request, best.program, inputs, cells))
    printable = gpu.sequential(kernel) if schedule.mapping == Mapping.PLAIN else kernel
    source = header(request, code) + source_of(in_order(printable), block)
    return Generated(dataclasses.replace(code, source=source), _as_unit(kernel))


def regenerate(request: Request, original: Generated, unit: object) -> Code:
    """Return the code of a kernel that a user has transformed."""
    printed = transformed.reprint(original.unit, original.code, unit)
    code = dataclasses.replace(original.code, block=printed.block, batches_per_group=printed.batches_per_group)
    return dataclasses.replace(code, source=header(request, code) + printed.source)


def step_texts(request: Request) -> dict[str, str]:
    """Return what each step makes of a request, as text."""
    best = choice.cheapest(request)
    code, unit = generate(request)
    plain = _plain(request, best.program, code.schedule, code.cells).kernel
    return {
        "terms": printing.terms_text(best.analysis),
        "stages": printing.stages_text(best.program),
        "plain": plain.stringify(with_dependencies=False),
        "scheduled": unit.default_entrypoint.stringify(with_dependencies=False),
        "source": code.source,
    }
