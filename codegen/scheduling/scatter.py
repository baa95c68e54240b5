"""What a kernel writes: element tensors, or sums in a global vector or CSR matrix."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pymbolic.primitives as p
from pymbolic.typing import Expression

from mcfc.codegen.scheduling.addressing import Addressing
from mcfc.codegen.scheduling.arguments import SUFFIX
from mcfc.codegen.spec.arguments import Part, Role, Source, SourceKind, Subject
from mcfc.codegen.spec.request import Job
from mcfc.codegen.spec.schedules import Strategy
from mcfc.codegen.stages.ir import Scatter, dof_axis

#: A loop over at most this many entries is unrolled.
_UNROLLED = 40


class _Field(NamedTuple):
    """One field of an argument on one side."""

    source: Source
    nodes: int
    parts: list[Part]


class ScatterWriter:
    """With `keeps_indices`, indices get variables in the outer loops. Without, each nest is a perfect one."""

    def __init__(self, addressing: Addressing, stage: Scatter, number: int, keeps_indices: bool) -> None:
        self.addressing = addressing
        self.arguments = addressing.arguments
        self.builder = addressing.builder
        self.request = self.arguments.request
        self.number = number
        self.keeps_indices = keeps_indices
        self.entries = {entry.parts: entry for entry in stage.entries}
        self.sources = [Source(SourceKind.ARGUMENT, n) for n in self.request.output_arguments]
        self.layouts = [source.layout(self.request.integral) for source in self.sources]

    def _nests(self) -> Iterator[tuple[_Field, ...]]:
        """Yield each choice of a field for all arguments."""
        fields = [
            [
                _Field(source, field.basis.size, [Part(side, f, copy) for copy in range(field.copies)])
                for side in self.request.integral.sides
                for f, field in enumerate(layout.fields)
            ]
            for source, layout in zip(self.sources, self.layouts, strict=True)
        ]
        return itertools.product(*fields)

    def _index(self, stem: str, value: Expression) -> Expression:
        return self.builder.let(stem, value, "int64") if self.keeps_indices else value

    def _value(self, parts: tuple[Part, ...], index: Sequence[Expression]) -> Expression:
        real = np.dtype(self.builder.dtype).type
        if parts not in self.entries:
            return real(0)
        entry = self.entries[parts]
        bases = [self.arguments.field(*pair).basis for pair in zip(self.sources, parts, strict=False)]
        position = {dof_axis(n, basis.size): i for n, (basis, i) in enumerate(zip(bases, index, strict=True))}
        factors: list[Expression] = [] if entry.sign > 0 else [real(-1)]
        factors.append(self.addressing.tensor(entry.value, position or {dof_axis(0, 1): 0}))
        if self.request.job != Job.DIAGONAL:  # where the row's sign and the column's cancel
            signs = (self.arguments.sign(b, part.side, i) for b, part, i in zip(bases, parts, index, strict=False))
            factors += [sign for sign in signs if sign is not None]
        return p.Product(tuple(factors)) if len(factors) > 1 else factors[0]

    def _add(self, output: p.Variable, at: Expression, value: Expression, strategy: Strategy) -> None:
        target = p.Subscript(output, (at,))
        self.builder.emit(target, p.Sum((target, value)), strategy == Strategy.ATOMICS)

    def _row_in_tensor(self, argument: int, part: Part, i: Expression) -> Expression:
        layout = self.layouts[argument]
        start = self.request.integral.sides.index(part.side) * layout.size + layout.start(part.field)
        return start + part.copy + layout.fields[part.field].copies * i

    def _store(self) -> None:
        arguments = self.arguments
        shape = tuple(len(self.request.integral.sides) * layout.size for layout in self.layouts)
        meaning = "the element tensors, from the launch's first batch on" if shape else "the integral over each entity"
        output = arguments.per_entity("output", Role.OUTPUT, self.builder.dtype, shape, meaning)
        for fields in self._nests():
            self.builder.start_nest("store the results", self.number)
            with self.builder.loops([dof_axis(n, field.nodes) for n, field in enumerate(fields)]) as position:
                index = list(position.values())
                for parts in itertools.product(*(field.parts for field in fields)):
                    rows = map(self._row_in_tensor, range(len(parts)), parts, index)
                    # A functional is the vector for a constant test function.
                    value = self._value(parts or (Part("", 0, 0),), index)
                    self.builder.emit(arguments.in_launch(output, *rows), value)

    def _add_to_vector(self, strategy: Strategy) -> None:
        output = self.arguments.sums()
        for (field,) in self._nests():
            parts = [part for part in field.parts if (part,) in self.entries]
            if not parts:
                continue
            self.builder.start_nest("add to the vector", self.number)
            with self.builder.loop("i", field.nodes, unroll=field.nodes * len(parts) <= _UNROLLED) as i:
                first = self._index("dof", self.arguments.position(field.source, field.parts[0], i))
                for part in parts:
                    self._add(output, first + part.copy, self._value((part,), [i]), strategy)

    def _offset(self, rows: Part, columns: Part, shape: tuple[int, int], i: Expression, j: Expression) -> Expression:
        assert self.request.coupling is not None
        offsets = self.arguments.per_entity(
            "offsets" + SUFFIX[rows.side] + SUFFIX[columns.side],
            Role.OFFSETS,
            self.request.coupling.offset_dtype,
            shape,
            "where each pair of nodes lies in its row",
            Subject(rows=rows, side=columns.side, field=columns.field),
        )
        return self._index("offset", self.arguments.entry(offsets, i, j))

    def _add_to_rows(self, tests: _Field, columns: Sequence[_Field], strategy: Strategy) -> None:
        builder = self.builder
        coupling = self.request.coupling
        assert coupling is not None
        output = self.arguments.sums()
        starts = self.arguments.row_starts()
        builder.start_nest("add to the matrix", self.number)
        with builder.loop("i", tests.nodes) as i:
            first = self._index("dof", self.arguments.position(tests.source, tests.parts[0], i))
            used = dict.fromkeys(test for trials in columns for test, _ in self._pairs(tests, trials))
            rows = {test: self._index("row", p.Subscript(starts, (first + test.copy,))) for test in used}
            for trials in columns:
                pairs = self._pairs(tests, trials)
                with builder.loop("j", trials.nodes, unroll=trials.nodes * len(pairs) <= _UNROLLED) as j:
                    offsets: dict[Part, Expression] = {}
                    for test, trial in pairs:
                        model = test._replace(copy=coupling.model(test.field, test.copy))
                        if model not in offsets:
                            offsets[model] = self._offset(model, trial, (tests.nodes, trials.nodes), i, j)
                        rank = coupling.copies(test.field, test.copy, trial.field).index(trial.copy)
                        value = self._value((test, trial), [i, j])
                        self._add(output, rows[test] + offsets[model] + rank, value, strategy)

    def _pairs(self, tests: _Field, trials: _Field) -> list[tuple[Part, Part]]:
        return [pair for pair in itertools.product(tests.parts, trials.parts) if pair in self.entries]

    def _add_to_matrix(self, strategy: Strategy) -> None:
        for tests, nests in itertools.groupby(self._nests(), lambda fields: fields[0]):
            columns = [trials for _, trials in nests if self._pairs(tests, trials)]
            if not self.keeps_indices:
                for trials in columns:
                    self._add_to_rows(tests, [trials], strategy)
            elif columns:  # a row is finished while it is in the cache
                self._add_to_rows(tests, columns, strategy)

    def write(self, strategy: Strategy) -> None:
        with self.builder.when(*self.arguments.conditions()):
            if strategy == Strategy.TWO_PASS:
                self._store()
            elif len(self.sources) == 1:
                self._add_to_vector(strategy)
            else:
                self._add_to_matrix(strategy)
