"""A rewrite for teams: a thread takes a whole line of a tensor, and keeps it in registers for as long as it can.

Stages that work along the same lines become one pointwise stage over those lines. Its tables are literals, and what
only it reads is never stored.
"""

from __future__ import annotations

from typing import NamedTuple

from mcfc.codegen.stages import counting, ir, lines
from mcfc.codegen.stages.ir import Assignment, Axis, Contract, Pointwise, Program, Stage
from mcfc.codegen.stages.unrolling import Unrolling

#: The flops of a thread in one stage. Several such stages still fit in an instruction cache.
_LONGEST_LINE = 2400
#: The results of a line of a dense contraction, and the terms of each. Either may all wait in registers.
_MOST_WAITING = 48

Axes = tuple[Axis, ...]


class _Phase(NamedTuple):
    """Stages whose threads each take one value of some axes. Without those, it is one stage that stays as it is."""

    across: Axes | None
    stages: list[Stage]


def _dense_line(stage: Contract) -> Axes | None:
    """Return the axes of a result that only its first tables have, if those can be literals."""
    firsts = [term.operands[0] for term in stage.terms]
    if not all(first.is_table and first.values.shape[:2] == (1, 1) for first in firsts):
        return None
    in_others = {axis for term in stage.terms for operand in term.operands[1:] for axis in operand.axes}
    along = tuple(axis for axis in stage.result.axes if axis not in in_others)
    terms = sum(ir.size_of(summed) * len({x.operands[0] for x in own}) for summed, own in stage.sums().items())
    return along if 1 < ir.size_of(along) <= _MOST_WAITING and terms <= _MOST_WAITING else None


def _across(stage: Stage, current: Axes | None, with_dense: bool) -> Axes | None:
    """Return the axes that tell a stage's lines apart. Points can go by any direction, and so keep the current one."""
    if isinstance(stage, Contract):
        along = lines.line_axes(stage) if stage.by_lines else _dense_line(stage) if with_dense else None
        if along is None:
            return None
        across = tuple(axis for axis in stage.result.axes if axis not in along and axis.size > 1)
    elif isinstance(stage, Pointwise) and len(stage.axes) > 1 and all(axis.is_grid for axis in stage.axes):
        is_direction = current is not None and len(current) + 1 == len(stage.axes) and set(current) < set(stage.axes)
        across = current if current is not None and is_direction else stage.axes[:-1]
    else:
        return None
    return across if across and counting.stage_flops(stage) <= _LONGEST_LINE * ir.size_of(across) else None


def _stays_on_its_line(stage: Stage, phase: _Phase) -> bool:
    """Tell whether a stage reads, of a phase's results, only what the same thread has computed."""
    known = {tensor for earlier in phase.stages for tensor in ir.tensors_of(ir.writes(earlier))}
    return all(
        entry == axis
        for load in ir.reads(stage)
        if load.array in known
        for entry, axis in zip(load.index, load.tensor.axes, strict=True)
        if axis in (phase.across or ())
    )


def _phases(program: Program, with_dense: bool) -> list[_Phase]:
    """Gathers come first, so that they wait for memory together. Then a phase takes all the stages that it can.

    The next one starts with the last stage that is ready. The first direction so comes last, where the way back starts.
    """
    needs = [set(ir.tensors_of(ir.reads(stage))) for stage in program.stages]
    missing = {tensor for stage in program.stages for tensor in ir.tensors_of(ir.writes(stage))}
    left = dict(enumerate(program.stages))
    phases: list[_Phase] = []
    while left:
        ready = [n for n in left if not needs[n] & missing and not isinstance(left[n], ir.Scatter)] or list(left)
        last = phases[-1] if phases else _Phase(None, [])
        across = {n: _across(left[n], last.across, with_dense) for n in ready}
        joining = [n for n in ready if last.across and across[n] == last.across and _stays_on_its_line(left[n], last)]
        gathers = [n for n in ready if isinstance(left[n], ir.Gather)]
        unchanged = [n for n in ready if across[n] is None]
        chosen = (joining or gathers or unchanged or ready[::-1])[0]
        if not joining:
            phases.append(_Phase(across[chosen], []))
        phases[-1].stages.append(left.pop(chosen))
        missing -= set(ir.tensors_of(ir.writes(program.stages[chosen])))
    return phases


def _fused(across: Axes, stages: list[Stage], kept: set[ir.Tensor]) -> Pointwise:
    work = Unrolling(across)
    for stage in stages:
        work.run(stage)
    assignments = [Assignment(*item) for item in work.entries.items() if item[0].array in kept]
    return Pointwise(across, tuple(assignments), work.names, all(isinstance(x, Contract) for x in stages))


def by_lines(program: Program, with_dense: bool) -> Program:
    """With `with_dense`, contractions with dense tables go by lines too, and not only those of a sum factorisation."""
    phases = _phases(program, with_dense)
    stages: list[Stage] = []
    for n, (across, own) in enumerate(phases):
        later = [load for phase in phases[n + 1 :] for stage in phase.stages for load in ir.reads(stage)]
        stages += own if across is None else [_fused(across, own, {*program.stored, *ir.tensors_of(later)})]
    return program.with_stages(stages)
