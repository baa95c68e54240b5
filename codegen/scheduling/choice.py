"""The choices that a request leaves open: the way to write the terms, the rewrites, and the mapping."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from mcfc.codegen.fem.layout import layout_of
from mcfc.codegen.spec.request import Job, Request
from mcfc.codegen.spec.schedules import Body, Mapping, Schedule, Strategy
from mcfc.codegen.stages import counting, ir, sum_factorisation, unrolling
from mcfc.codegen.stages.building import build
from mcfc.codegen.stages.hoisting import hoist
from mcfc.codegen.stages.low_rank import low_rank, rank_of
from mcfc.codegen.stages.modes import in_modes
from mcfc.codegen.stages.stacking import stack
from mcfc.codegen.stages.tables import drop_identities, multiply_tables, reference_tensors
from mcfc.codegen.terms.analysis import Analysis, analyse

#: Multiply-adds up to which a body is unrolled by default: what a core's instruction cache holds, and what a GPU
#: thread can do in its registers. On request it may be as long as compilers take in reasonable time.
_UNROLLED = {Mapping.LANES: 1500, Mapping.THREADS: 700, Mapping.TEAMS: 700, Mapping.PLAIN: 0}
_UNROLLED_ON_REQUEST = 20_000
#: A GPU thread has registers for a longer body if it has so few dofs and results, and so few values at once.
_REALS_IN_REGISTERS, _LIVE_IN_REGISTERS = 64, 120
#: Up to this many functions, a tensor-product element is too small for sum factorisation to pay.
_SMALL_ELEMENT = 8
#: Past this many flops, unrolled code for a vector spills and loads each literal, and a flop costs this much more.
_SPILLING_FLOPS, _SPILLING_COST = 1000, 1.7
#: The cells in a plain batch, which fill a warp.
_PLAIN_BATCH = 32
_WIDEST_VECTOR = 16
_AVX512_BYTES = 64


class Candidate(NamedTuple):
    analysis: Analysis
    body: Body
    program: ir.Program
    flops: int

    @property
    def spills(self) -> bool:
        is_vector = len(self.analysis.request.output_arguments) == 1
        return self.body == Body.UNROLLED and is_vector and self.flops > _SPILLING_FLOPS

    @property
    def cost(self) -> float:
        return self.flops * _SPILLING_COST if self.spills else self.flops


def _candidate(analysis: Analysis, body: Body, program: ir.Program) -> Candidate:
    return Candidate(analysis, body, program, counting.flops(program))


def _unrolling_limit(analysis: Analysis, program: ir.Program) -> int:
    request = analysis.request
    wanted = request.schedule
    only_copies = request.job in (Job.STORE_FACTORS, Job.APPLY_MATRICES)
    has_teams = wanted.mapping == Mapping.TEAMS and wanted.width > 0
    if wanted.body not in (Body.OPEN, Body.UNROLLED) or only_copies or has_teams or not unrolling.is_small(program):
        return 0
    if wanted.body == Body.UNROLLED:
        return _UNROLLED_ON_REQUEST
    largest = max((max(block.shape) for block in analysis.blocks), default=1)
    if largest > _SMALL_ELEMENT and sum_factorisation.applies(program, analysis.points):
        return 0
    is_vector_on_gpu = wanted.mapping in (Mapping.THREADS, Mapping.TEAMS) and len(request.output_arguments) == 1
    if is_vector_on_gpu and counting.moved_reals(program) <= _REALS_IN_REGISTERS:
        return _UNROLLED[Mapping.LANES]
    return _UNROLLED[wanted.mapping]


def _with_and_without_modes(program: ir.Program, always: bool, split: bool = False) -> list[ir.Program]:
    program = reference_tensors(program, always)
    shorter = [in_modes(program), in_modes(program, split=True) if split else None]
    return [program, *filter(None, shorter)]


def _staged(program: ir.Program, mapping: Mapping) -> ir.Program:
    program = drop_identities(multiply_tables(hoist(program)))
    # A team would wait at one more barrier, with little for each thread to do. A GPU has no literals to gain from.
    if mapping != Mapping.LANES:
        return stack(program)
    return low_rank(stack(program, rank_of))


def _candidates(analysis: Analysis) -> Iterator[Candidate]:
    wanted = analysis.request.schedule
    built = build(analysis)
    limit = _unrolling_limit(analysis, built)
    unrolled = []
    for program in _with_and_without_modes(built, always=True) if limit else ():
        size = unrolling.unrolled_size(program)
        if size > limit:
            continue
        candidate = _candidate(analysis, Body.UNROLLED, unrolling.unroll(multiply_tables(program)))
        is_long = wanted.body == Body.OPEN and size > _UNROLLED[wanted.mapping]
        stages = [stage for stage in candidate.program.stages if isinstance(stage, ir.Pointwise)]
        if not is_long or max(map(counting.live_values, stages)) <= _LIVE_IN_REGISTERS:
            unrolled.append(candidate)
    yield from unrolled
    may_spill = wanted.mapping == Mapping.LANES and wanted.body == Body.OPEN
    if unrolled and not (may_spill and all(candidate.spills for candidate in unrolled)):
        return
    if wanted.body != Body.STAGED and sum_factorisation.applies(built, analysis.points):
        program = sum_factorisation.sum_factorise(built, analysis.points)
        yield _candidate(analysis, Body.SUM_FACTORISED, hoist(drop_identities(program)))
        return
    for program in _with_and_without_modes(built, always=False, split=wanted.mapping == Mapping.LANES):
        yield _candidate(analysis, Body.STAGED, _staged(program, wanted.mapping))


def candidates(request: Request) -> list[Candidate]:
    return [candidate for analysis in analyse(request) for candidate in _candidates(analysis)]


def cheapest(request: Request) -> Candidate:
    found = candidates(request)
    if request.schedule.body == Body.UNROLLED:
        found = [candidate for candidate in found if candidate.body == Body.UNROLLED] or found
    return min(found, key=lambda candidate: candidate.cost)


def _strategy(request: Request) -> Strategy:
    axes = len(request.output_arguments)
    if axes not in (1, 2) or (axes == 2 and request.coupling is None):
        return Strategy.TWO_PASS
    if request.schedule.strategy != Strategy.OPEN:
        return request.schedule.strategy
    if request.schedule.mapping in (Mapping.THREADS, Mapping.TEAMS):
        return Strategy.BLOCKS
    # All cells add to a Real dof, and only the second pass keeps the digits of so long a sum.
    fields = [field for v in request.integral.arguments for field in layout_of(v.ufl_element()).fields]
    if request.schedule.mapping != Mapping.LANES or any(field.basis.shared_by_all for field in fields):
        return Strategy.TWO_PASS
    return Strategy.PATCHES


def _lanes(request: Request, best: Candidate) -> int:
    """Where a table's entry serves only one sum, a core with short vectors spends more time on loading it than on the
    product. Two registers of cells halve that. AVX-512 takes the entry straight from memory, and needs no such help.
    """
    lanes = request.processor.vector_bytes // request.itemsize
    products = [stage for stage in best.program.stages if isinstance(stage, ir.Contract) and not stage.by_lines]
    dofs = [stage.targets[0][1].tensor for stage in best.program.stages if isinstance(stage, ir.Gather)]
    is_scalar = all(x.axes[0].size == 1 for stage in products for x in ir.tensors_of(ir.reads(stage)) if x in dofs)
    is_staged_vector = best.body == Body.STAGED and len(request.output_arguments) == 1
    if is_staged_vector and is_scalar and request.processor.vector_bytes < _AVX512_BYTES:
        lanes *= 2
    return min(_WIDEST_VECTOR, lanes)


def schedule_for(request: Request, best: Candidate) -> Schedule:
    """Make all choices but the shape of a GPU's blocks, which `mapping` makes."""
    body = best.body
    mapping = request.schedule.mapping
    if mapping == Mapping.TEAMS and body == Body.UNROLLED:
        mapping = Mapping.THREADS
    widths = {Mapping.LANES: _lanes(request, best), Mapping.PLAIN: _PLAIN_BATCH}
    return Schedule(mapping, request.schedule.width or widths.get(mapping, 0), _strategy(request), body)
