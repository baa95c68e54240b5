"""The five steps from a request to a kernel: terms, stages, a plain kernel, a schedule, and source."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import loopy as lp
import numpy as np

from mcfc.codegen.description import header
from mcfc.codegen.scheduling import choice, gpu, mapping
from mcfc.codegen.scheduling.plain import Layout, plain_kernel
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

#: The arguments with indices or geometry for each entity.
_MAPS = (Role.NODES, Role.SIGNS, Role.QUANTITY, Role.REGIONS, Role.OFFSETS)


class Generated(NamedTuple):
    code: Code
    unit: lp.TranslationUnit


def _targets(request: Request) -> mapping.Targets:
    return functools.partial(Target, request.target, request.dtype)


def _bytes(request: Request, program: Program, inputs: Sequence[Input], cells: int) -> int:
    maps = sum(given.per_batch * np.dtype(given.dtype).itemsize for given in inputs if given.role in _MAPS)
    return maps // cells + request.itemsize * counting.moved_reals(program)


def _as_unit(kernel: lp.LoopKernel) -> lp.TranslationUnit:
    return lp.make_program(kernel).with_entrypoints(kernel.name)


def generate(request: Request) -> Generated:
    best = choice.cheapest(request)
    scheduled = mapping.mapped(request, best.program, choice.schedule_for(request, best), _targets(request))
    lowered, schedule, cells, block, results = scheduled
    lowered = with_tables_placed(lowered, request)
    kernel, inputs = with_samples(lowered) if request.has_samples else lowered
    flops = best.flops
    if schedule.strategy != Strategy.TWO_PASS:
        flops += counting.scattered_entries(best.program)
    traffic = _bytes(request, best.program, inputs, cells)
    code = Code("", schedule, cells, block, tuple(inputs), flops, traffic, results=results)
    printable = gpu.sequential(kernel) if schedule.mapping == Mapping.PLAIN else kernel
    source = header(request, code) + source_of(in_order(printable), block)
    return Generated(dataclasses.replace(code, source=source), _as_unit(kernel))


def fewest_flops(request: Request) -> int:
    """Return the least that any schedule needs for an entity, without the sums in a global result."""
    mappings = Mapping.LANES, Mapping.TEAMS
    schedules = [Schedule(own, body=body) for own in mappings for body in (Body.OPEN, Body.UNROLLED, Body.STAGED)]
    return min(own.flops for schedule in schedules for own in choice.candidates(request.replace(schedule=schedule)))


def one_cell_function(request: Request) -> Code:
    """Return a function for one entity, without the types and helpers that come before it. Its tables bear its name."""
    best = choice.cheapest(request.replace(schedule=Schedule(Mapping.THREADS)))
    layout = Layout(1, plan_storage(best.program, 2**31), is_one_cell=True)
    target = Target(request.target, request.dtype, is_function=True)
    kernel, inputs = plain_kernel(request, best.program, Strategy.TWO_PASS, layout, target)
    source = source_of(in_order(gpu.sequential(kernel)), (1, 1))
    return Code(
        source, Schedule(Mapping.PLAIN, 1, Strategy.TWO_PASS, best.body), 1, (1, 1), tuple(inputs), best.flops, 0
    )


def regenerate(request: Request, original: Generated, unit: object) -> Code:
    """Return the code of a kernel that a user has transformed."""
    printed = transformed.reprint(original.unit, original.code, unit)
    code = dataclasses.replace(original.code, block=printed.block, batches_per_group=printed.batches_per_group)
    return dataclasses.replace(code, source=header(request, code) + printed.source)


def step_texts(request: Request) -> dict[str, str]:
    """Return what each step makes of a request, as text."""
    best = choice.cheapest(request)
    code, unit = generate(request)
    plain = mapping.plain(request, best.program, code.schedule, code.cells, _targets(request)).kernel
    return {
        "terms": printing.terms_text(best.analysis),
        "stages": printing.stages_text(best.program),
        "plain": plain.stringify(with_dependencies=False),
        "scheduled": unit.default_entrypoint.stringify(with_dependencies=False),
        "source": code.source,
    }
