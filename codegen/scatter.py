"""What a kernel writes: element tensors, or sums in a global vector or CSR matrix."""

from __future__ import annotations

import itertools
import math
from typing import Any

import pymbolic.primitives as p

from mcfc.codegen.blocks import Result, Use
from mcfc.codegen.frame import SUFFIX, Frame
from mcfc.codegen.layout import Layout
from mcfc.codegen.program import BATCH, Symbol
from mcfc.codegen.tables import Part, Source
from mcfc.expr.core import Expr
from mcfc.expr.literals import ZERO

Placed = dict[tuple[Part, ...], tuple[Result, Use]]
#: A loop over at most this many entries is unrolled.
_UNROLLED = 40


def _value(frame: Frame, layouts: list[Layout], found: tuple[Result, Use], *index: Any) -> Expr:
    result, use = found
    value = result.entry(use, *index)
    if result.block.diagonal:  # the row's sign and the column's cancel
        return value
    for layout, part, i in zip(layouts, use.parts, index, strict=False):
        value = value * frame.sign(layout.fields[part.field].basis, part.side, i)
    return value


def _fields(frame: Frame, layout: Layout) -> list[tuple[int, list[Part]]]:
    """List each field on each side: its number of nodes, and its parts."""
    return [
        (field.basis.size, [Part(side, f, c) for c in range(field.copies)])
        for side in frame.integral.sides
        for f, field in enumerate(layout.fields)
    ]


def _store(frame: Frame, layouts: list[Layout], placed: Placed) -> None:
    builder, sides = frame.builder, frame.integral.sides
    shape = tuple(len(sides) * layout.size for layout in layouts)
    meaning = "the element tensors, from the launch's first batch on" if shape else "the integral over each entity"
    output = builder.input("output", "output", (), builder.dtype, (None, *shape, builder.cells), meaning)
    batch = BATCH - builder.input("first", "first", (), "int32", (), "")
    if not layouts:
        with builder.loop("once", 1, parallel=True):
            value = sum((result.entry(use, 0) for result, use in placed.values()), ZERO)
            builder.assign([(Symbol(p.Subscript(output, (batch, builder.lane))), value)])
        return
    for fields in itertools.product(*(_fields(frame, layout) for layout in layouts)):
        with builder.nest("entry", [n for n, _ in fields[::-1]]) as reverse:
            index = reverse[::-1]
            for parts in itertools.product(*(parts for _, parts in fields)):
                position = [
                    sides.index(part.side) * layout.size
                    + layout.start(part.field)
                    + part.copy
                    + layout.fields[part.field].copies * i
                    for layout, part, i in zip(layouts, parts, index, strict=True)
                ]
                value = _value(frame, layouts, placed[parts], *index) if parts in placed else ZERO
                builder.assign([(Symbol(p.Subscript(output, (batch, *position, builder.lane))), value)])


def _add_to_vector(frame: Frame, source: Source, placed: Placed, atomic: bool) -> None:
    builder, layout = frame.builder, frame.layout(source)
    output = builder.input("output", "output", (), builder.dtype, (None,), "the vector that is added to")
    for n, parts in _fields(frame, layout):
        parts = [part for part in parts if (part,) in placed]
        if parts:
            with builder.loop("i", n, parallel=True, unroll=n * len(parts) <= _UNROLLED) as i:
                at = builder.integer("dof", frame.position(source, parts[0]._replace(copy=0), i), "int64")
                for part in parts:
                    target = Symbol(p.Subscript(output, (at + part.copy,)))
                    builder.add(target, _value(frame, [layout], placed[part,], i), atomic)


def _add_to_matrix(frame: Frame, layouts: list[Layout], placed: Placed, atomic: bool) -> None:
    builder, coupling = frame.builder, frame.request.coupling
    assert coupling is not None
    output = builder.input("output", "output", (), builder.dtype, (None,), "the values of the CSR matrix")
    starts = builder.input("row_starts", "row_starts", (), "int32", (None,), "where each row of the matrix starts")
    for n, tests in _fields(frame, layouts[0]):
        tests = [test for test in tests if any(parts[0] == test for parts in placed)]
        if not tests:
            continue
        with builder.loop("i", n, parallel=True) as i:
            first = builder.integer("dof", frame.position(Source("argument"), tests[0]._replace(copy=0), i), "int64")
            rows = {test: builder.integer("row", p.Subscript(starts, (first + test.copy,)), "int64") for test in tests}
            for m, trials in _fields(frame, layouts[1]):
                pairs = [pair for pair in itertools.product(tests, trials) if pair in placed]
                if not pairs:
                    continue
                with builder.loop("j", m, unroll=m * len(pairs) <= _UNROLLED) as j:
                    offsets: dict[Part, Any] = {}
                    for test, trial in pairs:
                        model = test._replace(copy=coupling.model(test.field, test.copy))
                        if model not in offsets:
                            offsets[model] = builder.integer(
                                "offset",
                                frame.per_entity(
                                    "offsets" + SUFFIX[test.side] + SUFFIX[trial.side],
                                    "offsets",
                                    (model, trial[:2]),
                                    coupling.offset_dtype,
                                    (n, m),
                                    "where each pair of nodes lies in its row",
                                    i,
                                    j,
                                ),
                                "int64",
                            )
                        rank = coupling.copies(test.field, test.copy, trial.field).index(trial.copy)
                        target = Symbol(p.Subscript(output, (rows[test] + offsets[model] + rank,)))
                        builder.add(target, _value(frame, layouts, placed[test, trial], i, j), atomic)


def scatter(frame: Frame, axes: list[int], results: list[Result], strategy: str) -> None:
    """Write the current entity's results. `axes` are the positions of the arguments that the output has."""
    placed = {use.parts: (result, use) for result in results for use in result.block.uses}
    layouts = [frame.layout(Source("argument", axis)) for axis in axes]
    if strategy == "two-pass":
        _store(frame, layouts, placed)
    elif len(axes) == 1:
        _add_to_vector(frame, Source("argument", axes[0]), placed, strategy == "atomics")
    else:
        _add_to_matrix(frame, layouts, placed, strategy == "atomics")


def written_entries(frame: Frame, axes: list[int], results: list[Result]) -> int:
    layouts = [frame.layout(Source("argument", axis)) for axis in axes]
    return sum(
        math.prod(layout.fields[part.field].basis.size for layout, part in zip(layouts, use.parts, strict=False))
        for result in results
        for use in result.block.uses
    )
