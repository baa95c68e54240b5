"""The schedule for CPUs: a cell in each vector lane, contractions in register tiles, and short lines as literals.

This kernel is written from the stages, not transformed from the plain one, because loopy's reductions and its vector
tags give far slower code. It means what it says all the same: the loop over `lane` is an ordinary loop, which the
printer turns into vector arithmetic only after it has checked that it may.
"""

from __future__ import annotations

import contextlib
import functools
import itertools

import loopy as lp
import numpy as np
import pymbolic.primitives as p
from pymbolic.typing import Expression

from mcfc.codegen.scheduling import plain
from mcfc.codegen.scheduling.addressing import Addressing, Position
from mcfc.codegen.scheduling.arguments import Arguments
from mcfc.codegen.scheduling.builder import Builder
from mcfc.codegen.scheduling.prefetching import write_prefetches
from mcfc.codegen.scheduling.register_tiles import ACCUMULATORS, Tiling, choose_tiling
from mcfc.codegen.scheduling.scatter import ScatterWriter
from mcfc.codegen.scheduling.storage import plan_storage, slots_of
from mcfc.codegen.scheduling.tags import LANE
from mcfc.codegen.scheduling.translation import Symbol, Translator
from mcfc.codegen.spec.arguments import Role, SourceKind
from mcfc.codegen.spec.request import Request
from mcfc.codegen.spec.schedules import Strategy
from mcfc.codegen.stages import ir, lines
from mcfc.codegen.stages.hoisting import fixed_parts
from mcfc.codegen.stages.ir import Axis, Load
from mcfc.expr.arithmetic import Sum
from mcfc.expr.core import Expr

#: Bytes of arrays for a batch. PoCL keeps them on the stack of its threads.
_STACK_BYTES = 2**19


class _Writer:
    def __init__(self, request: Request, program: ir.Program, lanes: int) -> None:
        self.builder = Builder(request.dtype)
        self.arguments = Arguments(self.builder, request, lanes)
        self.steps = self.arguments.declare("steps", Role.STEPS, "int32", (), "the batches that each work-group takes")
        self.arguments.declare_functions(program)
        self.arguments.batch = p.Variable("group") * self.steps + p.Variable("step")
        # Lanes that are wider than a register take several each.
        registers = max(1, lanes * request.itemsize // request.processor.vector_bytes)
        contractions = [stage for stage in program.stages if isinstance(stage, ir.Contract) and not stage.by_lines]
        self.tilings = {stage.result: choose_tiling(stage, max(3, ACCUMULATORS // registers)) for stage in contractions}
        padded = {tensor: tuple(tiling.padded.values()) for tensor, tiling in self.tilings.items()}
        storage = plan_storage(program, _STACK_BYTES // request.itemsize // lanes, padded=padded, in_place=True)
        scattered = [load for stage in program.stages if isinstance(stage, ir.Scatter) for load in ir.reads(stage)]
        arrays = {slot for slot in slots_of(storage) if slot.size > 1} | {storage[x.tensor].slot for x in scattered}
        self.addressing = Addressing(self.arguments, storage, p.Variable("group"), arrays)
        self.loads = [load for stage in program.stages for load in ir.reads(stage)]
        #: Dofs that are only ever named one by one, and so lie in variables.
        self.single_dofs: dict[Load, p.Variable] = {}

    def leaf(self, leaf: Expr, position: Position) -> Expression:
        return self.single_dofs[leaf] if leaf in self.single_dofs else self.addressing.leaf(leaf, position)

    def gather(self, stage: ir.Gather) -> None:
        dofs = stage.targets[0][1].tensor
        uses = {load for load in self.loads if load.array is dofs}
        if any(load.axes for load in uses) or len(dofs.axes) > 2 or dofs.axes[-1].is_grid:
            plain.write_gather(self.addressing, stage)
            return
        for i, (part, target) in itertools.product(range(stage.axis.size), stage.targets):
            load = Load(dofs, (target.index[0], i))
            if load in uses:
                stem = f"{'xyz'[part.copy]}{i}" if stage.source.kind == SourceKind.COORDINATES else dofs.name
                self.single_dofs[load] = self.builder.let(stem, self.arguments.dof(stage.source, part, i))

    def pointwise(self, stage: ir.Pointwise) -> None:
        position: dict[Axis, Expression] = {}
        translator = Translator(self.builder, functools.partial(self.leaf, position=position), stage.names)

        def is_open(leaf: Expr) -> bool:
            return isinstance(leaf, Load) and not all(axis in position for axis in leaf.axes)

        with contextlib.ExitStack() as stack:
            for axis in stage.axes:
                if position and axis is stage.axes[-1]:
                    translator.bind(part for part in fixed_parts(stage.values, is_open) if part.ufl_operands)
                position[axis] = stack.enter_context(self.builder.loop(axis.name, axis.size))
            if any(axis.is_grid for axis in stage.axes):  # the results may take the place of these
                places = self.addressing.storage
                written = {places[target.tensor].slot for target, _ in stage.assignments}
                loads = [load for load in ir.reads(stage) if not load.is_table]
                translator.bind(load for load in loads if places[load.tensor].slot in written)
            plain.write_assignments(translator, self.addressing, stage, position)

    def by_lines(self, stage: ir.Contract) -> None:
        along = lines.line_axes(stage)
        with self.builder.loops([axis for axis in stage.result.axes if axis not in along]) as line:
            loaded: list[Expr] = []

            def value(load: Load, position: dict[Axis, int]) -> Expr:
                entry = Symbol(self.addressing.tensor(load, line | position))
                if not set(load.axes) <= set(stage.result.axes):
                    loaded.append(entry)
                return entry

            results = lines.line_values(stage, value)
            translator = Translator(self.builder)
            # The result may take the place of a line, so all lines are read first. An addend is read where it is used.
            translator.bind(loaded)
            # Mirrored entries share their even and odd parts, so they are written together.
            order = sorted(range(len(results)), key=lambda n: min(n, len(results) - 1 - n))
            targets = [self.addressing.tensor(stage.result.whole(), line | position) for position, _ in results]
            translator.assign((targets[n], results[n][1]) for n in order)

    def _tile_loops(self, stage: ir.Contract, tiling: Tiling, stack: contextlib.ExitStack) -> dict[Axis, Expression]:
        """Open the loops over the tiles, and return where the current one starts."""
        axes = list(stage.result.axes)
        if stage.is_symmetric:
            axes[-2:] = axes[-1], axes[-2]
        starts: dict[Axis, Expression] = {}
        for axis in axes:
            constraint = ""
            if stage.is_symmetric and axis is axes[-1]:  # only the tiles that reach the diagonal or lie above it
                constraint = f"{tiling.tile[axis]} * {{}} <= {starts[axes[-2]]}"
            loop = self.builder.loop(f"{axis.name}_tile", tiling.count(axis), constraint=constraint)
            starts[axis] = tiling.tile[axis] * stack.enter_context(loop)
        return starts

    def _accumulate(
        self, terms: list[ir.Term], tiling: Tiling, sums: list[tuple[Position, p.Variable]], inner: Position
    ) -> None:
        def value(load: Load, position: Position) -> Expr:
            if load.is_table:
                return Symbol(self.addressing.table(load, position, tiling.padded))
            return Symbol(self.addressing.tensor(load, position))

        parts = [ir.summands(terms, functools.partial(value, position={**position, **inner})) for position, _ in sums]
        for own in zip(*parts, strict=True):
            pairs = [(variable, Sum(Symbol(variable), part)) for (_, variable), part in zip(sums, own, strict=True)]
            Translator(self.builder).assign(pairs)

    def in_tiles(self, stage: ir.Contract) -> None:
        builder = self.builder
        tiling = self.tilings[stage.result]
        # The operands along the tile's longest side pass through one register, while the others stay in theirs.
        axes = sorted(stage.result.axes, key=lambda axis: -tiling.tile[axis])
        zero = np.dtype(builder.dtype).type(0)
        with contextlib.ExitStack() as stack:
            starts = self._tile_loops(stage, tiling, stack)
            sums: list[tuple[Position, p.Variable]] = [
                ({axis: starts[axis] + n for axis, n in zip(axes, offsets, strict=True)}, builder.let("sum", zero))
                for offsets in itertools.product(*(range(tiling.tile[axis]) for axis in axes))
            ]
            for summed, terms in stage.sums().items():
                with contextlib.ExitStack() as loops:
                    inner = {axis: loops.enter_context(builder.loop("k", axis.size)) for axis in summed}
                    self._accumulate(terms, tiling, sums, inner)
            for position, variable in sums:
                builder.emit(self.addressing.tensor(stage.result.whole(), position), variable)
            if not stage.is_symmetric:
                return
            *blocks, rows, columns = stage.result.axes
            if tiling.count(rows) > 1:
                mirror = Load(stage.result, (*blocks, columns, rows))
                with builder.when(p.Comparison(starts[rows] + tiling.tile[rows], "<=", starts[columns])):
                    for position, variable in sums:
                        builder.emit(self.addressing.tensor(mirror, position), variable)

    def stage(self, stage: ir.Gather | ir.Contract | ir.Pointwise, number: int) -> None:
        self.builder.start_nest(plain.title_of(stage), number)
        if isinstance(stage, ir.Gather):
            self.gather(stage)
        elif isinstance(stage, ir.Pointwise):
            self.pointwise(stage)
        elif stage.by_lines:
            self.by_lines(stage)
        else:
            self.in_tiles(stage)


def lanes_kernel(
    request: Request, program: ir.Program, strategy: Strategy, lanes: int, target: lp.TargetBase
) -> plain.Lowered:
    """Return the kernel in which each work-group is one core, and takes `steps` batches."""
    writer = _Writer(request, program, lanes)
    builder = writer.builder
    arguments = writer.arguments
    with builder.outer_loop("group", 2**31 - 1), builder.outer_loop("step", writer.steps.name):
        builder.start_nest("find the batch", -1)
        arguments.batch_in_mesh = builder.let("current", arguments.first + arguments.batch, "int64")
        if request.device is not None:  # a kernel for export takes no hints
            write_prefetches(arguments, program, strategy)
        with builder.outer_loop(LANE, lanes):
            for number, stage in enumerate(program.stages):
                if not isinstance(stage, ir.Scatter):
                    writer.stage(stage, number)
        if program.stages and isinstance(program.stages[-1], ir.Scatter):
            # Entities of one batch may share dofs, so they are written one by one.
            arguments.lane = p.Variable(builder.name("entity"))
            with builder.outer_loop(arguments.lane.name, lanes):
                scatter = ScatterWriter(writer.addressing, program.stages[-1], len(program.stages) - 1, True)
                scatter.write(strategy)
    inputs = arguments.inputs()
    return plain.Lowered(lp.tag_inames(builder.kernel(request.name, inputs, target), {"group": "g.0"}), inputs)
