"""Stages as a plain loopy kernel: a perfect nest of loops for each, with reductions, and nothing tiled or mapped."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import loopy as lp
import numpy as np
import pymbolic.primitives as p
from pymbolic.typing import Expression

from mcfc.algorithms.traversal import fold
from mcfc.codegen.scheduling.addressing import Addressing, Position
from mcfc.codegen.scheduling.arguments import Arguments
from mcfc.codegen.scheduling.block_sums import write_block_sums
from mcfc.codegen.scheduling.builder import Builder
from mcfc.codegen.scheduling.one_cell import OfOneEntity
from mcfc.codegen.scheduling.scatter import ScatterWriter
from mcfc.codegen.scheduling.storage import Storage, strides_of
from mcfc.codegen.scheduling.tags import BATCH, LANE
from mcfc.codegen.scheduling.translation import Translator
from mcfc.codegen.spec.arguments import Input, Role
from mcfc.codegen.spec.request import Request, Results
from mcfc.codegen.spec.schedules import Strategy
from mcfc.codegen.stages import ir
from mcfc.expr.arithmetic import Sum, total
from mcfc.expr.core import Expr
from mcfc.expr.literals import is_literal, value_of


class Lowered(NamedTuple):
    kernel: lp.LoopKernel
    inputs: list[Input]


def title_of(stage: ir.Gather | ir.Contract | ir.Pointwise) -> str:
    """Return the comment that starts a stage in the source."""
    if isinstance(stage, ir.Gather):
        return f"gather the {stage.source.kind}"
    if isinstance(stage, ir.Contract):
        return f"contract into {stage.result.name}"
    return "at each point" if stage.axes else "once for the entity"


def write_gather(addressing: Addressing, stage: ir.Gather) -> None:
    with addressing.builder.loop("i", stage.axis.size) as i:
        for part, target in stage.targets:
            value = addressing.arguments.dof(stage.source, part, i)
            addressing.builder.emit(addressing.tensor(target, {stage.axis: i}), value)


def write_assignments(translator: Translator, addressing: Addressing, stage: ir.Pointwise, position: Position) -> None:
    pairs = [(addressing.tensor(target, position), value) for target, value in stage.assignments]
    # A value that goes to a variable needs no second one.
    translator.homes = {
        value: target for target, value in pairs if isinstance(target, p.Variable) and value.ufl_operands
    }
    translator.assign(pairs)


def _write_pointwise(addressing: Addressing, stage: ir.Pointwise) -> None:
    with addressing.builder.loops(stage.axes) as position:
        translator = Translator(addressing.builder, functools.partial(addressing.leaf, position=position), stage.names)
        write_assignments(translator, addressing, stage, position)


def _write_for_a_team(addressing: Addressing, stage: ir.Pointwise) -> None:
    """One loop runs over all axes. A result may take the place of an operand, which is then read just before."""
    builder = addressing.builder
    sizes = [axis.size for axis in stage.axes]
    with builder.loop("item", math.prod(sizes)) as item:
        position: dict[ir.Axis, Expression] = {}
        for axis, stride in zip(stage.axes, strides_of(sizes), strict=True):
            index = item // stride if stride * axis.size == math.prod(sizes) else item // stride % axis.size
            position[axis] = builder.let(axis.name, index, "int32") if isinstance(index, p.QuotientBase) else index
        translator = Translator(builder, functools.partial(addressing.leaf, position=position), stage.names)
        places = addressing.storage
        operands = {places[x.tensor].of_first(x): x for x in ir.reads(stage) if not x.is_table}
        overwritten = [operands.get(places[target.tensor].of_first(target)) for target, _ in stage.assignments]
        roots = [x for old, value in zip(overwritten, stage.values, strict=True) for x in (old, value) if x is not None]
        codes = translator.codes(roots, {load for load in overwritten if load is not None})
        for old, (target, _) in zip(overwritten, stage.assignments, strict=True):
            if old is not None:
                next(codes)
            builder.emit(addressing.tensor(target, position), next(codes))


def _write_contraction(addressing: Addressing, stage: ir.Contract) -> None:
    builder = addressing.builder
    with builder.loops(stage.result.axes) as free:
        sums: list[Expression] = []
        for axes, terms in stage.sums().items():
            summed = {axis: builder.index("k", axis.size) for axis in axes if axis.size > 1}
            position = free | dict.fromkeys(axes, 0) | summed
            summand = _inline(total(ir.summands(terms, lambda load: load)), addressing, position)
            sums.append(lp.Reduction("sum", tuple(k.name for k in summed.values()), summand) if summed else summand)
        builder.emit(addressing.tensor(stage.result.whole(), free), p.Sum(tuple(sums)) if len(sums) > 1 else sums[0])


def _inline(value: Expr, addressing: Addressing, position: Position) -> Expression:
    """Translate sums and products into one expression, with long sums as a single node."""
    real = np.dtype(addressing.builder.dtype).type

    def code(node: Expr, *operands: Expression) -> Expression:
        if isinstance(node, Sum):
            return p.Sum(tuple(term for x in operands for term in (x.children if isinstance(x, p.Sum) else [x])))
        if operands:
            return p.Product(operands)
        return real(value_of(node)) if is_literal(node) else addressing.leaf(node, position)

    return fold(value, code)


class Layout(NamedTuple):
    """How a kernel holds a batch."""

    cells: int
    storage: Storage
    #: The threads that an entity will have, and whether they will share its stages.
    team: int = 1
    is_shared: bool = False
    #: If blocks add up their results.
    results: Results | None = None
    #: Whether it is a function that is called for each entity, and no kernel.
    is_one_cell: bool = False


def plain_kernel(
    request: Request, program: ir.Program, strategy: Strategy, layout: Layout, target: lp.TargetBase
) -> Lowered:
    """Return the kernel that takes `steps` batches of entities, one entity after another."""
    builder = Builder(request.dtype, f"{request.name}_" * layout.is_one_cell)
    kind = OfOneEntity if layout.is_one_cell else Arguments
    arguments = kind(builder, request, layout.cells, layout.is_shared and request.device is not None)
    steps = arguments.declare("steps", Role.STEPS, "int32", (), "the batches of the launch")
    arguments.declare_functions(program)
    addressing = Addressing(arguments, layout.storage, p.Variable(BATCH))
    with builder.outer_loop(BATCH, 1 if layout.is_one_cell else steps.name), builder.outer_loop(LANE, layout.cells):
        for number, stage in enumerate(program.stages):
            if isinstance(stage, ir.Scatter) and layout.results:
                write_block_sums(addressing, number, layout.results, layout.team)
            elif isinstance(stage, ir.Scatter):
                ScatterWriter(addressing, stage, number, keeps_indices=False).write(strategy)
            else:
                builder.start_nest(title_of(stage), number)
            if isinstance(stage, ir.Gather):
                write_gather(addressing, stage)
            elif isinstance(stage, ir.Pointwise):
                (_write_for_a_team if layout.is_shared else _write_pointwise)(addressing, stage)
            elif isinstance(stage, ir.Contract):
                _write_contraction(addressing, stage)
    inputs = arguments.inputs()
    return Lowered(builder.kernel(request.name, inputs, target), inputs)
