"""A rewrite for small elements: no loops, and tables as literals, so that their zeros and ones cost nothing."""

from __future__ import annotations

import functools

import numpy as np

from mcfc.algorithms.traversal import fold
from mcfc.codegen.stages import ir, lines
from mcfc.codegen.stages.ir import Assignment, Axis, Contract, Load, Pointwise, Program, Stage
from mcfc.codegen.stages.tables import table_product
from mcfc.expr.arithmetic import total
from mcfc.expr.core import Expr
from mcfc.expr.literals import number

#: Past these, even an estimate of the size takes too long.
_MOST_POINTS, _MOST_ENTRIES = 100, 1000

Position = dict[Axis, int]


def is_small(program: Program) -> bool:
    """Tell whether a program, as it was built, is one whose unrolled size is worth estimating."""
    tables = [x.array for stage in program.stages for x in ir.reads(stage) if isinstance(x.array, ir.Tabulation)]
    results = [stage.result for stage in program.stages if isinstance(stage, Contract)]
    has_few_points = all(table.points.count <= _MOST_POINTS and len(table.points.placements) == 1 for table in tables)
    return has_few_points and all(ir.size_of(result.axes[1:]) <= _MOST_ENTRIES for result in results)


def _products(stage: Contract) -> float:
    nonzero: dict[Load, np.ndarray] = {}
    for term in stage.terms:
        *tables, tensor = term.operands
        nonzero[tensor] = nonzero.get(tensor, 0) + table_product(tables, ir.Term(tuple(tables)).axes)
    count = stage.result.axes[0].size * sum(map(np.count_nonzero, nonzero.values()))
    return count / 2 if stage.is_symmetric else count


def unrolled_size(program: Program) -> float:
    """Estimate the multiply-adds that unrolling adds to the source."""
    size = 0.0
    for stage in program.stages:
        if isinstance(stage, Contract):
            size += _products(stage)
        elif isinstance(stage, Pointwise) and stage.axes:
            varies: dict[Expr, bool] = {}
            for value in stage.values:
                fold(value, lambda node, *below: any(below) or (isinstance(node, Load) and bool(node.axes)), varies)
            operations = sum(bool(node.ufl_operands) for node, flag in varies.items() if flag)
            size += operations * ir.size_of(stage.axes) / 2
    return size


def _positions(axes: tuple[Axis, ...]) -> list[Position]:
    return [dict(zip(axes, index, strict=True)) for index in np.ndindex(*(axis.size for axis in axes))]


def _at(load: Load, position: Position) -> Load:
    def entry(index: ir.Index) -> ir.Index:
        if isinstance(index, ir.Lookup) and index.axis in position:
            return index.values[position[index.axis]]
        return position.get(index, index) if isinstance(index, Axis) else index

    return Load(load.array, list(map(entry, load.index)))


class Unrolling:
    """Runs stages on expressions, for each value of all their axes but those that are `kept`."""

    def __init__(self, kept: tuple[Axis, ...] = ()) -> None:
        self.kept = kept
        self.entries: dict[Load, Expr] = {}
        self.names: dict[Expr, str] = {}

    def _positions(self, axes: tuple[Axis, ...]) -> list[Position]:
        return _positions(tuple(axis for axis in axes if axis not in self.kept))

    def _value(self, load: Load, position: Position) -> Expr:
        entry = _at(load, position)
        if load.is_table and not entry.axes and load.values.shape[:2] == (1, 1):
            return number(float(load.values[0, 0][entry.index]))  # type: ignore[index]
        return self.entries.get(entry, entry)

    def _pointwise(self, stage: Pointwise) -> None:
        for position in self._positions(stage.axes):

            def leaf(node: Expr, position: Position = position) -> Expr:
                return self._value(node, position) if isinstance(node, Load) else node

            substitute = ir.Substitution(leaf, stage.names)
            for target, value in stage.assignments:
                self.entries[_at(target, position)] = substitute(value)
            self.names = substitute.names | self.names

    def _by_lines(self, stage: Contract) -> None:
        along = lines.line_axes(stage)
        for line in self._positions(tuple(axis for axis in stage.result.axes if axis not in along)):
            for position, value in lines.line_values(stage, lambda load, at, line=line: self._value(load, line | at)):  # type: ignore[misc]
                self.entries[_at(stage.result.whole(), line | position)] = value

    def _contract(self, stage: Contract) -> None:
        result = stage.result.whole()
        sums = [(_positions(axes), terms) for axes, terms in stage.sums().items()]
        has_mirrors = stage.is_symmetric and not set(self.kept) & set(stage.result.axes[-2:])
        for position in self._positions(stage.result.axes):
            target = _at(result, position)
            if has_mirrors and position[stage.result.axes[-2]] > position[stage.result.axes[-1]]:
                *blocks, row, column = target.index
                self.entries[target] = self.entries[Load(result.array, (*blocks, column, row))]
                continue
            parts = []
            for inner_positions, terms in sums:
                for inner in inner_positions:
                    parts += ir.summands(terms, functools.partial(self._value, position=position | inner))
            self.entries[target] = total(parts)

    def run(self, stage: Stage) -> None:
        if isinstance(stage, Pointwise):
            self._pointwise(stage)
        elif isinstance(stage, Contract) and stage.by_lines:
            self._by_lines(stage)
        elif isinstance(stage, Contract):
            self._contract(stage)


def unroll(program: Program) -> Program:
    """Return the gathers, one stage without axes, and the scatter."""
    work = Unrolling()
    for stage in program.stages:
        work.run(stage)
    gathers = [stage for stage in program.stages if isinstance(stage, ir.Gather)]
    scatters = [stage for stage in program.stages if isinstance(stage, ir.Scatter)]
    kept = {*program.stored, *(tensor for stage in scatters for tensor in ir.tensors_of(ir.reads(stage)))}
    assignments = tuple(Assignment(*item) for item in work.entries.items() if item[0].array in kept)
    stages: list[Stage] = [*gathers, Pointwise((), assignments, work.names), *scatters]
    return program.with_stages(stages)
