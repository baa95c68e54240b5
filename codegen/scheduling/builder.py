"""A loopy kernel, written statement by statement. Its dependencies follow from the flow of data."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import islpy as isl
import loopy as lp
import numpy as np
import pymbolic.primitives as p
from loopy.kernel.data import Iname
from loopy.types import to_loopy_type
from pymbolic.typing import Expression

from mcfc.codegen.scheduling.tags import (
    BATCH,
    GROUP_INDEX,
    LANE,
    MEMBER,
    THREAD_INDICES,
    InNest,
    Unrolled,
    name_of,
    names_in,
)
from mcfc.codegen.spec.arguments import Input
from mcfc.codegen.stages.ir import Axis

_LOOPS = (BATCH, LANE, MEMBER, "group", "step")
_RESERVED = (
    *_LOOPS,
    GROUP_INDEX,
    *THREAD_INDICES,
    "real",
    "realv",
    "mask",
    "tables",
    "shared",
    "sample",
    "stored_realv",
)


@dataclass(frozen=True)
class _Statement:
    target: p.Variable | p.Subscript
    value: Expression
    loops: frozenset[str]
    conditions: frozenset[Expression]
    is_atomic: bool


@dataclass
class _Nest:
    title: str
    stage: int
    outer_loops: frozenset[str]
    #: The nest's affine domain, as the constraints on each of its loops.
    constraints: dict[str, str] = field(default_factory=dict)
    axes: list[tuple[str, str]] = field(default_factory=list)
    statements: list[_Statement] = field(default_factory=list)
    #: A helper that all threads of a block run together, in place of statements.
    call: lp.CInstruction | None = None


class _DataFlow:
    """Tells what a reader or a writer of some variables has to wait for."""

    def __init__(self) -> None:
        self._writers: dict[str, list[str]] = {}
        self._readers: dict[str, list[str]] = {}

    def add(self, label: str, reads: set[str], writes: set[str]) -> set[str]:
        earlier = {other for name in reads for other in self._writers.get(name, ())}
        earlier |= {other for name in writes for other in self._readers.get(name, ())}
        for name in reads - writes:
            self._readers.setdefault(name, []).append(label)
        for name in writes:
            if name in reads:  # an update follows all that came before, and so stands for it
                self._writers[name] = []
                self._readers[name] = []
            self._writers.setdefault(name, []).append(label)
        return earlier


def loopy_argument(given: Input, is_atomic: bool = False) -> lp.ValueArg | lp.ArrayArg:
    dtype = np.dtype(given.dtype)
    if not given.shape:
        return lp.ValueArg(given.name, dtype)
    return lp.GlobalArg(
        given.name, dtype, shape=given.shape, order="C", is_input=True, is_output=given.written, for_atomic=is_atomic
    )


class Builder:
    def __init__(self, dtype: str, table_prefix: str = "") -> None:
        self._table_prefix = table_prefix
        self.dtype = dtype
        self.temporaries: dict[str, lp.TemporaryVariable] = {}
        self._nests: list[_Nest] = []
        #: The loops around all nests, with their bounds.
        self._outer: dict[str, str] = {}
        self._unrolled: set[str] = set()
        self._loops: frozenset[str] = frozenset()
        self._conditions: frozenset[Expression] = frozenset()
        self._taken = Counter(_RESERVED)

    def name(self, stem: str) -> str:
        """Return an unused identifier."""
        stem = re.sub(r"\W", "_", stem, flags=re.ASCII)
        name = stem
        while self._taken[name]:
            name = f"{stem}_{self._taken[stem]}"
            self._taken[stem] += 1
        self._taken[name] += 1
        return name

    def declare(self, stem: str, shape: tuple[int, ...] = (), dtype: str | None = None) -> p.Variable:
        name = self.name(stem)
        space = lp.AddressSpace.PRIVATE
        self.temporaries[name] = lp.TemporaryVariable(name, np.dtype(dtype or self.dtype), shape, space, order="C")
        return p.Variable(name)

    def share(self, array: p.Variable, size: int) -> None:
        """Put an array in shared memory, with at least a size."""
        known = self.temporaries[array.name]
        if known.address_space != lp.AddressSpace.LOCAL or known.shape[0] < size:
            shape = (max(size, known.shape[0]),)
            self.temporaries[array.name] = lp.TemporaryVariable(array.name, known.dtype, shape, lp.AddressSpace.LOCAL)

    def table(self, stem: str, values: np.ndarray) -> p.Variable:
        """Declare an array of constants, unless there is an equal one."""
        values = np.ascontiguousarray(values, np.int32 if values.dtype.kind in "iu" else self.dtype)
        for name, known in self.temporaries.items():
            if known.initializer is not None and known.dtype.numpy_dtype == values.dtype:
                if np.array_equal(known.initializer, values):
                    return p.Variable(name)
        name = self.name(self._table_prefix + stem)
        self.temporaries[name] = lp.TemporaryVariable(
            name, values.dtype, values.shape, lp.AddressSpace.GLOBAL, initializer=values, read_only=True, order="C"
        )
        return p.Variable(name)

    @contextlib.contextmanager
    def _within(self, loops: Sequence[str] = (), conditions: Sequence[Expression] = ()) -> Iterator[None]:
        saved = self._loops, self._conditions
        self._loops = self._loops.union(loops)
        self._conditions = self._conditions.union(conditions)
        yield
        self._loops, self._conditions = saved

    def outer_loop(self, name: str, count: int | str) -> contextlib.AbstractContextManager[None]:
        """Open a loop around nests. Its count may be the name of an argument."""
        parameters = f"[{count}] -> " if isinstance(count, str) else ""
        self._outer[name] = f"{parameters}{{ [{name}]: 0 <= {name} < {count} }}"
        return self._within([name])

    def when(self, *conditions: Expression) -> contextlib.AbstractContextManager[None]:
        return self._within(conditions=conditions)

    def start_nest(self, title: str, stage: int) -> None:
        """Begin a nest of loops with one domain. Its title becomes a comment."""
        self._nests.append(_Nest(self.name(title), stage, self._loops))

    def index(self, stem: str, count: int, constraint: str = "") -> p.Variable:
        """Add a loop to the nest's domain without opening it, as for a reduction. A constraint has {} for its name."""
        name = self.name(stem)
        bounds = f"0 <= {name} < {count}"
        self._nests[-1].constraints[name] = f"{bounds} and {constraint.format(name)}" if constraint else bounds
        return p.Variable(name)

    @contextlib.contextmanager
    def loop(self, stem: str, count: int, *, unroll: bool = False, constraint: str = "") -> Iterator[Expression]:
        """Open a loop and yield its index. For a count of 1 there is no loop."""
        if count == 1:
            yield 0
            return
        index = self.index(stem, count, constraint)
        self._nests[-1].axes.append((stem, index.name))
        if unroll:
            self._unrolled.add(index.name)
        with self._within([index.name]):
            yield index

    @contextlib.contextmanager
    def loops(self, axes: Sequence[Axis]) -> Iterator[dict[Axis, Expression]]:
        """Open a loop for each axis, the outermost first, and yield their indices."""
        with contextlib.ExitStack() as stack:
            yield {axis: stack.enter_context(self.loop(axis.name, axis.size)) for axis in axes}

    def emit(self, target: p.Variable | p.Subscript, value: Expression, is_atomic: bool = False) -> None:
        self._nests[-1].statements.append(_Statement(target, value, self._loops, self._conditions, is_atomic))

    def call(self, text: str, reads: Iterable[p.Variable], writes: Sequence[p.Variable]) -> None:
        """Make the call of a helper the whole of the current nest."""
        names = frozenset(variable.name for variable in reads)
        self._nests[-1].call = lp.CInstruction([], text, names, tuple(writes), within_inames=self._loops)

    def let(self, stem: str, value: Expression, dtype: str | None = None) -> p.Variable:
        variable = self.declare(stem, dtype=dtype)
        self.emit(variable, value)
        return variable

    def _instructions(self) -> list[lp.InstructionBase]:
        """Each nest starts with an instruction that does nothing, but waits for the nests that it depends on."""
        instructions: list[lp.InstructionBase] = []
        between_nests = _DataFlow()
        members: dict[str, list[str]] = {}
        final: dict[str, Any] = {"depends_on_is_final": True, "within_inames_is_final": True}
        for number, nest in enumerate(self._nests):
            tags = frozenset([InNest(number, nest.stage, tuple(nest.axes))])
            within_nest = _DataFlow()
            all_reads: set[str] = set()
            own: list[lp.InstructionBase] = []
            for statement in nest.statements:
                label = f"s{number}_{len(own)}"
                written = name_of(statement.target)
                index = statement.target.index_tuple if isinstance(statement.target, p.Subscript) else ()
                reads = names_in(statement.value, index, *statement.conditions)
                all_reads |= reads
                earlier = within_nest.add(label, reads, {written}) | {nest.title}
                own.append(
                    lp.Assignment(
                        statement.target,
                        statement.value,
                        id=label,
                        depends_on=frozenset(earlier),
                        within_inames=statement.loops,
                        predicates=statement.conditions,
                        atomicity=(lp.AtomicUpdate(written),) if statement.is_atomic else (),
                        tags=tags,
                        **final,
                    )
                )
            if nest.call:
                all_reads |= nest.call.read_variables
                own.append(nest.call.copy(id=f"s{number}_0", depends_on=frozenset([nest.title]), tags=tags, **final))
            members[nest.title] = [instruction.id for instruction in own]
            writes = {name_of(statement.target) for statement in nest.statements}
            titles = between_nests.add(nest.title, all_reads | writes, writes)
            waits = frozenset(label for title in titles for label in members[title])
            start = lp.NoOpInstruction(
                id=nest.title, depends_on=waits, within_inames=nest.outer_loops, tags=tags, **final
            )
            instructions += [start, *own]
        return instructions

    def kernel(self, name: str, inputs: Sequence[Input], target: lp.TargetBase) -> lp.LoopKernel:
        domains = list(self._outer.values())
        loops = list(self._outer)
        for nest in self._nests:
            if nest.constraints:
                domains.append(f"{{ [{', '.join(nest.constraints)}]: {' and '.join(nest.constraints.values())} }}")
                loops += nest.constraints
        instructions = self._instructions()
        atomic = {name_of(s.target) for nest in self._nests for s in nest.statements if s.is_atomic}
        written = {given.name for given in inputs if given.written}
        writers = [x.id for x in instructions if isinstance(x, lp.Assignment) and name_of(x.assignee) in written]
        writers += [x.id for x in instructions if isinstance(x, lp.CInstruction)]
        return lp.LoopKernel(
            list(map(isl.BasicSet, domains)),
            instructions,
            [loopy_argument(given, given.name in atomic) for given in inputs],
            assumptions=isl.BasicSet("{ : }"),
            temporary_variables=self.temporaries,
            substitutions={},
            inames={loop: Iname(loop, frozenset([Unrolled()] if loop in self._unrolled else [])) for loop in loops},
            name=name,
            target=target,
            tags=frozenset(),
            index_dtype=to_loopy_type(np.int32),
            # loopy cannot see that the batches and the dof maps keep the groups' writes apart.
            silenced_warnings=[f"write_race({label})" for label in writers],
            options=lp.Options(
                enforce_variable_access_ordered="no_check",
                enforce_array_accesses_within_bounds="no_check",
                disable_global_barriers=True,
                check_dep_resolution=False,
            ),
        )
