"""The flops and the memory traffic of a program, for one entity. A multiply-add counts as two, a function as one."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from mcfc.algorithms.traversal import fold, walk
from mcfc.codegen.stages import ir, lines
from mcfc.codegen.stages.ir import Axis, Contract, Load, Pointwise, Program, Stage, size_of
from mcfc.expr.arithmetic import Product
from mcfc.expr.core import Expr

#: The operands and the inner sums of one step of a contraction.
_IN_A_STEP = 14


def is_negation(node: Expr) -> bool:
    """A change of sign is free: it turns an addition into a subtraction."""
    return isinstance(node, Product) and node.ufl_operands[0] == -1


def _is_operation(node: Expr) -> bool:
    return bool(node.ufl_operands) and not is_negation(node)


def operations(values: Iterable[Expr]) -> int:
    return sum(map(_is_operation, walk(values)))


def _pointwise(stage: Pointwise) -> int:
    """Each operation is done in the outermost loop that has all its axes."""

    def depth(node: Expr, *below: int) -> int:
        own = [stage.axes.index(axis) + 1 for axis in node.axes] if isinstance(node, Load) else []
        return max([0, *own, *below])

    depths: dict[Expr, int] = {}
    for value in stage.values:
        fold(value, depth, depths)
    return sum(size_of(stage.axes[:own]) for node, own in depths.items() if _is_operation(node))


def _by_lines(stage: Contract) -> int:
    def value(load: Load, position: dict[Axis, int]) -> Expr:
        return Load(
            load.array, [position.get(entry, entry) if isinstance(entry, Axis) else entry for entry in load.index]
        )

    count = size_of(stage.result.axes) // size_of(lines.line_axes(stage))
    return count * operations(result for _, result in lines.line_values(stage, value))


def _contraction(stage: Contract) -> int:
    """Count first × (Σ others), where the inner sum serves all values of the axes that only the first operand has."""
    free = stage.result.axes
    entries = size_of(free)
    if stage.is_symmetric:
        entries = entries // free[-1].size * (free[-1].size + 1) // 2
    flops = 0
    for summed, terms in stage.sums().items():
        per_index = 0
        for first in dict.fromkeys(term.operands[0] for term in terms):
            rests = [term.operands[1:] for term in terms if term.operands[0] is first]
            inner_axes = {axis for rest in rests for operand in rest for axis in operand.axes if axis in free}
            inner = max(0, sum(map(len, rests)) - 1)
            per_index += inner * size_of(inner_axes) + (2 if any(rests) else 1) * entries
        flops += per_index * size_of(summed)
    return flops


def stage_flops(stage: Stage) -> int:
    if isinstance(stage, Contract):
        return _by_lines(stage) if stage.by_lines else _contraction(stage)
    return _pointwise(stage) if isinstance(stage, Pointwise) else 0


def flops(program: Program) -> int:
    return sum(map(stage_flops, program.stages))


def scattered_entries(program: Program) -> int:
    scatters = [stage for stage in program.stages if isinstance(stage, ir.Scatter)]
    return sum(size_of(entry.value.axes) for stage in scatters for entry in stage.entries)


def moved_reals(program: Program) -> int:
    """Count the dofs that are read, the entries that are written, and the stored data."""
    gathers = [stage for stage in program.stages if isinstance(stage, ir.Gather)]
    dofs = {(stage.source, part): stage.axis.size for stage in gathers for part, _ in stage.targets}
    return sum(dofs.values()) + scattered_entries(program) + sum(size_of(tensor.axes) for tensor in program.stored)


def live_values(stage: Pointwise) -> int:
    """Count the most values that are needed at once, when they are computed in the order of the source."""
    if stage.has_only_sums:  # either the operands or the results wait, beside those of a step
        return min(len(ir.reads(stage)), len(stage.assignments)) + _IN_A_STEP
    nodes = [node for node in walk(stage.values) if node.ufl_operands or isinstance(node, Load)]
    last_uses = {operand: n for n, node in enumerate(nodes) for operand in node.ufl_operands}
    changes = [0] * len(nodes)
    for n, node in enumerate(nodes):
        if node in last_uses:
            changes[n] += 1
            changes[last_uses[node]] -= 1
    return max(itertools.accumulate(changes), default=0)
