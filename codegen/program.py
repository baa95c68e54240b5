"""A kernel as a list of statements over one batch of entities, and the builder that writes it.

A body is written once, for one entity. The builder gives every variable an axis over the batch, and spreads the
loops that are marked parallel over a team. `targets` then turns the program into a loopy kernel.
"""

from __future__ import annotations

import contextlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymbolic.primitives as p

from mcfc import limits
from mcfc.algorithms.traversal import fold, walk
from mcfc.codegen.kernel import Input
from mcfc.errors import UnsupportedError
from mcfc.expr.arithmetic import Division, Power, Product, Sum
from mcfc.expr.conditionals import Comparison, Condition, Conditional, Connective
from mcfc.expr.core import Expr, Terminal
from mcfc.expr.literals import ScalarValue, Zero

GROUP, LANE, MEMBER, BATCH = map(p.Variable, ("group", "lane", "member", "batch"))
_INLINE_DEPTH = 24


class Symbol(Terminal):
    """A variable or an array element, as a leaf of expressions."""

    __slots__ = ()

    def __new__(cls, code: Any) -> Symbol:
        if isinstance(code, p.Subscript):
            return cls._node(
                data=(code,), kind=f"{code.aggregate.name} {[i for i in code.index if isinstance(i, int)]}"
            )
        return cls._node(data=(code,), kind=code.name)

    @property
    def code(self) -> Any:
        return self.data[0]


@dataclass(frozen=True)
class Loop:
    name: str
    count: Any
    unroll: bool = False


@dataclass(frozen=True)
class Statement:
    """An assignment, or without a target a barrier."""

    target: Any
    value: Any
    loops: tuple[Loop, ...]
    conditions: tuple[Any, ...] = ()
    atomic: bool = False


@dataclass(frozen=True)
class Temporary:
    dtype: str
    shape: tuple[int, ...] = ()
    space: str = "private"


@dataclass(frozen=True)
class Array:
    """An array with a value for each entity. Indexing gives the current entity's element."""

    name: str
    size: int
    builder: Builder
    before: tuple[Any, ...] = ()
    per_lane: bool = True

    def __getitem__(self, index: Any) -> Symbol:
        after = (self.builder.lane,) if self.per_lane else ()
        return Symbol(p.Subscript(p.Variable(self.name), (*self.before, index, *after)))


class Builder:
    """`mapping` is a schedule's. A batch has `cells` entities, each with `team` threads and `budget` fast reals."""

    def __init__(self, dtype: str, mapping: str, cells: int, team: int, budget: int) -> None:
        self.dtype, self.mapping, self.cells, self.team, self.budget = dtype, mapping, cells, team, budget
        self.statements: list[Statement] = []
        self.temporaries: dict[str, Temporary] = {}
        self.inputs: dict[str, Input] = {}
        self.tables: dict[str, np.ndarray] = {}
        self.names: dict[Expr, str] = {}
        #: Per entity: floating-point operations, the reals that its arrays hold, and the dofs that it reads.
        self.flops = self.storage = self.gathered = 0
        #: The index of the current entity in its batch.
        self.lane: Any = LANE
        self._loops: tuple[Loop, ...] = ()
        self._conditions: tuple[Any, ...] = ()
        self.trips, self._operations = 1, 0
        self._bound: dict[Expr, Any] = {}
        self._taken = Counter(["group", "lane", "member", "batch", "step", "real", "mask"])
        self._scalar = np.dtype(dtype).type

    def name(self, stem: str) -> str:
        """Return an unused identifier."""
        stem = name = re.sub(r"\W", "_", stem, flags=re.ASCII)
        while self._taken[name]:
            name = f"{stem}_{self._taken[stem]}"
            self._taken[stem] += 1
        self._taken[name] += 1
        return name

    def input(self, stem: str, role: str, key: tuple[Any, ...], dtype: str, shape: Any, meaning: str) -> p.Variable:
        """Return the kernel argument with a role and key, declaring it on first use."""
        for known in self.inputs.values():
            if (known.role, known.key) == (role, key):
                return p.Variable(known.name)
        name = self.name(stem)
        self.inputs[name] = Input(name, role, key, dtype, shape, meaning)
        return p.Variable(name)

    def array(self, stem: str, size: int) -> Array:
        """Allocate an array that the threads of a team share. Past the budget it lies in global memory."""
        self.storage += size
        if size > self.budget:
            scratch = self.input(
                stem,
                "scratch",
                (len(self.inputs),),
                self.dtype,
                (None, size, self.cells),
                "workspace, one for each group",
            )
            return Array(scratch.name, size, self, (GROUP,))
        self.budget -= size
        name, per_lane = self.name(stem), self.mapping != "threads"
        space = "local" if self.mapping == "teams" else "private"
        self.temporaries[name] = Temporary(self.dtype, (size, self.cells) if per_lane else (size,), space)
        return Array(name, size, self, (), per_lane)

    def table(self, stem: str, values: np.ndarray) -> Callable[..., Any]:
        """Declare a constant array, and return the function that indexes it."""
        values = np.ascontiguousarray(values, np.int32 if values.dtype.kind in "iu" else self.dtype)
        same = (n for n, t in self.tables.items() if t.dtype == values.dtype and np.array_equal(t, values))
        name = next(same, None) or self.name(stem)
        self.tables[name] = values
        wrap: Any = (lambda code: code) if values.dtype.kind == "i" else Symbol
        return lambda *index: wrap(p.Subscript(p.Variable(name), index))

    @contextlib.contextmanager
    def _scope(self, loop: Loop | None, condition: Any = None, trips: int = 1) -> Iterator[None]:
        saved = self._loops, self._conditions, self.trips, self._bound
        self._loops += (loop,) if loop else ()
        self._conditions += () if condition is None else (condition,)
        self.trips, self._bound = self.trips * trips, dict(self._bound)
        yield
        self._loops, self._conditions, self.trips, self._bound = saved

    def when(self, condition: Any) -> contextlib.AbstractContextManager[None]:
        return self._scope(None, condition)

    def enter(self, name: str, count: Any) -> contextlib.AbstractContextManager[None]:
        """Open a loop that does not multiply the work per entity."""
        return self._scope(Loop(name, count))

    @contextlib.contextmanager
    def loop(self, stem: str, count: int, parallel: bool = False, unroll: bool = False) -> Iterator[Any]:
        """Open a loop and yield its index. A team shares the iterations of a `parallel` one, and then waits."""
        shared = parallel and self.team > 1
        unroll = unroll and not shared
        rounds = math.ceil(count / self.team) if shared else count
        loop = Loop(self.name(stem), rounds, unroll) if rounds > 1 else None
        index: Any = p.Variable(loop.name) if loop else 0
        if shared:
            index = index * self.team + MEMBER
        with self._scope(loop, p.Comparison(index, "<", count) if shared and count % self.team else None, count):
            yield index
        if shared and not self._conditions:
            self.statements.append(Statement(None, None, self._loops))

    @contextlib.contextmanager
    def nest(self, stem: str, counts: list[int]) -> Iterator[tuple[Any, ...]]:
        """Open parallel loops over a box, the first axis fastest, and yield their indices."""
        with contextlib.ExitStack() as stack:
            if self.team == 1:
                yield tuple([stack.enter_context(self.loop(stem, count)) for count in counts[::-1]][::-1])
                return
            flat = self.integer(stem, stack.enter_context(self.loop(stem, math.prod(counts), parallel=True)))
            yield tuple(flat // math.prod(counts[:k]) % count if count > 1 else 0 for k, count in enumerate(counts))

    def _emit(self, target: Any, value: Any, atomic: bool = False) -> None:
        self.statements.append(Statement(target, value, self._loops, self._conditions, atomic))

    def integer(self, stem: str, value: Any, dtype: str = "int32") -> Any:
        """Compute an index once."""
        if isinstance(value, int | p.Variable):
            return value
        variable = self._declare(stem, dtype)
        self._emit(variable, value)
        return variable

    def set_batch(self, value: Any) -> None:
        self.temporaries[BATCH.name] = Temporary("int64")
        self._emit(BATCH, value)

    def _declare(self, stem: str, dtype: str) -> p.Variable:
        name = self.name(stem)
        self.temporaries[name] = Temporary(dtype)
        return p.Variable(name)

    def let(self, stem: str, value: Expr) -> Symbol:
        """Return a new variable that holds a value."""
        variable = Symbol(self._declare(stem, self.dtype))
        self.assign([(variable, value)])
        return variable

    def add(self, target: Symbol, value: Expr, atomic: bool = False) -> None:
        self.flops += self.trips
        for _, code in self._translate([(None, value)]):
            self._emit(target.code, p.Sum((target.code, code)), atomic)

    def assign(self, pairs: Iterable[tuple[Symbol, Expr]]) -> None:
        """Assign values in turn. They share subexpressions, so none may read an earlier one's target."""
        for target, code in self._translate(list(pairs)):
            self._emit(target.code, code)

    def hoist(self, roots: Iterable[Expr], varies: Callable[[Expr], bool]) -> None:
        """Compute now the largest parts of `roots` in which no leaf `varies`."""
        roots, moving = list(roots), dict[Expr, bool]()
        for root in roots:
            fold(root, lambda node, *below: any(below) or (not below and varies(node)), moving)
        used = [operand for node, flag in moving.items() if flag for operand in node.ufl_operands]
        fixed = [node for node in dict.fromkeys(used + roots) if not moving[node] and node.ufl_operands]
        for _ in self._translate([(None, node) for node in fixed], keep=set(fixed)):
            pass

    def _translate(self, pairs: list[tuple[Any, Expr]], keep: Any = ()) -> Iterator[tuple[Any, Any]]:
        """Yield code for each value, after giving a variable to whatever is used twice."""
        roots = [value for _, value in pairs]
        nodes = list(walk(roots, skip=self._bound))
        self._operations += len(nodes)
        if self._operations > 4 * limits.KERNEL_OPERATIONS:
            raise UnsupportedError(f"the kernel is past the limit of {4 * limits.KERNEL_OPERATIONS} operations")
        uses = Counter(roots)
        for node in reversed(nodes):
            for operand in node.ufl_operands:  # a change of sign is free, so each use repeats it
                uses[operand] += uses[node] if _is_negation(node) else 1
        inline: dict[Expr, tuple[Any, int]] = {}
        for target, root in pairs:
            for node in walk([root], lambda n: () if n in self._bound else n.ufl_operands, inline):
                if node in self._bound:
                    inline[node] = self._bound[node], 0
                    continue
                parts = [inline[operand] for operand in node.ufl_operands]
                code, depth = self._code(node, [c for c, _ in parts]), max((d + 1 for _, d in parts), default=0)
                shared = uses[node] > 1 and not _is_negation(node)
                if parts and (shared or depth > _INLINE_DEPTH or node in keep):
                    variable = self._declare(
                        self.names.get(node, "t"), "bool" if isinstance(node, Condition) else self.dtype
                    )
                    self._emit(variable, code)
                    code, depth, self._bound[node] = variable, 0, variable
                inline[node] = code, depth
            yield target, inline[root][0]

    def _code(self, node: Any, operands: list[Any]) -> Any:
        if isinstance(node, Symbol):
            return node.code
        if isinstance(node, ScalarValue | Zero):
            with np.errstate(over="ignore"):
                return self._scalar(node.value)
        self.flops += 0 if _is_negation(node) else self.trips
        if isinstance(node, Sum | Product):
            return (p.Sum if isinstance(node, Sum) else p.Product)(tuple(operands))
        if isinstance(node, Division):
            return p.Quotient(*operands)
        if isinstance(node, Conditional):
            return p.If(*operands)
        if isinstance(node, Comparison):
            return p.Comparison(operands[0], node.symbol, operands[1])
        if isinstance(node, Connective):
            return (
                p.LogicalNot(*operands)
                if node.symbol == "!"
                else (p.LogicalAnd if node.symbol == "&&" else p.LogicalOr)(tuple(operands))
            )
        return p.Call(p.Variable("pow" if isinstance(node, Power) else node.c_name), tuple(operands))


def _is_negation(node: Expr) -> bool:
    return isinstance(node, Product) and isinstance(node.ufl_operands[0], ScalarValue) and node.ufl_operands[0] == -1
