"""Hints that let a CPU core load the dofs of later batches while it computes.

Most nodes are numbered in the order of their first use, so the hardware sees them coming. Vertices and the cells of
piecewise constants keep the user's order, which in a mesh generator's file is close to random.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import pymbolic.primitives as p
from pymbolic.typing import Expression

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.layout import keeps_user_order
from mcfc.codegen.scheduling.arguments import SUFFIX, Arguments
from mcfc.codegen.spec.arguments import Part, Role, Source, SourceKind, Subject
from mcfc.codegen.spec.schedules import Strategy
from mcfc.codegen.stages import ir

_CACHE_LINE = 64
#: The vertices that share a cell with a vertex, itself among them, in a usual mesh of simplices, by dimension.
_NEIGHBOURS = {1: 3, 2: 7, 3: 15}
#: Once it has seen so many lines of a matrix's rows, the hardware goes on by itself.
_MOST_LINES = 16


def _row_lines(arguments: Arguments, part: Part) -> int:
    """Estimate the cache lines that the rows of a node take."""
    request = arguments.request
    assert request.coupling is not None
    cell = arguments.integral.domain.cell
    neighbours = _NEIGHBOURS[cell.tdim] if cell.is_simplex() else 3**cell.tdim
    blocks = sum(block.test_field == part.field for block in request.coupling.blocks)
    return min(_MOST_LINES, 1 + math.ceil(neighbours * blocks * request.itemsize / _CACHE_LINE))


def _entries(arguments: Arguments, source: Source, part: Part, node: Expression) -> Iterator[Expression]:
    """Yield an entry in each cache line that a node will need."""
    first = arguments.position_of_node(source, part._replace(copy=0), node)
    if len(arguments.request.output_arguments) == 2 and source.kind == SourceKind.ARGUMENT:
        row = arguments.builder.let("row", p.Subscript(arguments.row_starts(), (first,)), "int64")
        step = _CACHE_LINE // arguments.request.itemsize
        yield from (p.Subscript(arguments.sums(), (row + step * n,)) for n in range(_row_lines(arguments, part)))
        return
    vector = arguments.sums() if source.kind == SourceKind.ARGUMENT else arguments.vector(source)
    for copy in sorted({0, arguments.field(source, part).copies - 1}):
        yield p.Subscript(vector, (first + copy,))


def _accessed(arguments: Arguments, program: ir.Program, strategy: Strategy) -> Iterator[tuple[Source, Part]]:
    for stage in program.stages:
        if isinstance(stage, ir.Gather):
            yield from ((stage.source, part) for part, _ in stage.targets)
        elif isinstance(stage, ir.Scatter) and strategy != Strategy.TWO_PASS:
            source = Source(SourceKind.ARGUMENT, arguments.request.output_arguments[0])
            yield from ((source, entry.parts[0]) for entry in stage.entries)


def write_prefetches(arguments: Arguments, program: ir.Program, strategy: Strategy) -> None:
    builder = arguments.builder
    users: dict[tuple[Basis, str], dict[tuple[Source, int], Part]] = {}
    for source, part in _accessed(arguments, program, strategy):
        basis = arguments.field(source, part).basis
        if keeps_user_order(basis):
            users.setdefault((basis, part.side), {}).setdefault((source, part.field), part)
    for (basis, side), fields in users.items():
        meaning = f"nodes of {basis} that later batches need and recent ones did not; any valid ones will do"
        subject = Subject(basis=basis, side=side)
        upcoming = arguments.per_entity("upcoming" + SUFFIX[side], Role.UPCOMING, "int32", (), meaning, subject)
        builder.start_nest("prefetch", -1)
        with builder.loop("ahead", arguments.cells) as slot:
            node = builder.let("node", p.Subscript(upcoming, (arguments.batch_in_mesh, slot)), "int64")
            hint = builder.declare("hint")
            for (source, _), part in fields.items():
                for entry in _entries(arguments, source, part, node):
                    builder.emit(hint, p.Call(p.Variable("mcfc_prefetch"), (entry,)))
