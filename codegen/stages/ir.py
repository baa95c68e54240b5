"""The work on one entity as a list of stages over small arrays with named axes.

There are four kinds of stage: gather dofs, contract, evaluate point by point, and scatter. Each tensor is written by
one stage, and read by later ones. Everything is frozen: a rewrite is a function from one `Program` to the next.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcfc.algorithms.traversal import fold, walk
from mcfc.codegen.spec.arguments import Part, Source
from mcfc.codegen.terms.blocks import Placed
from mcfc.codegen.terms.points import Points
from mcfc.expr.arithmetic import Division, Product, quotient, total
from mcfc.expr.core import Expr, Terminal
from mcfc.expr.literals import ONE, number


class Axis(NamedTuple):
    """An index and its range. Within a stage, equal axes are the same index."""

    name: str
    size: int
    #: Whether it runs along one direction of a tensor-product cell.
    is_grid: bool = False


class Lookup(NamedTuple):
    """The index values[axis]."""

    values: tuple[int, ...]
    axis: Axis


Index = Axis | Lookup | int


def dof_axis(argument: int, size: int) -> Axis:
    """Return the axis over the basis functions of a result's first, second, ... argument."""
    return Axis("ij"[argument] if argument < 2 else f"i_{argument}", size)


def size_of(axes: Iterable[Axis]) -> int:
    return math.prod(axis.size for axis in axes)


@dataclass(frozen=True, eq=False)
class Tensor:
    """Numbers that each entity has for itself."""

    name: str
    axes: tuple[Axis, ...] = ()

    def whole(self) -> Load:
        return Load(self, self.axes)


@dataclass(frozen=True, eq=False)
class Constants:
    """A table. Its values start with an axis for each side's placement, of length 1 if that does not matter."""

    name: str
    axes: tuple[Axis, ...]
    values: np.ndarray = field(repr=False)

    def whole(self) -> Load:
        return Load(self, self.axes)


@dataclass(frozen=True, eq=False)
class Tabulation:
    """A table (points, functions) that is still known to be a basis at the points, perhaps times their weights."""

    points: Points = field(repr=False)
    placed: Placed
    is_weighted: bool = False

    @property
    def name(self) -> str:
        return self.placed.table.label()

    @functools.cached_property
    def values(self) -> np.ndarray:
        values = self.points.values(self.placed.table)
        if self.is_weighted:
            values = values * self.points.weights[:, None]
        return values[None] if self.placed.side == "-" else values[:, None]


class Load(Terminal):
    """An entry of an array, as a leaf of expressions."""

    __slots__ = ()

    def __new__(cls, array: Tensor | Constants | Tabulation, index: Sequence[Index]) -> Load:
        fixed = [entry for entry in index if isinstance(entry, int)]
        return cls._node(data=(array, tuple(index)), kind=f"{array.name} {fixed}")

    @property
    def array(self) -> Tensor | Constants | Tabulation:
        return self.data[0]

    @property
    def index(self) -> tuple[Index, ...]:
        return self.data[1]

    @property
    def tensor(self) -> Tensor:
        assert isinstance(self.array, Tensor)
        return self.array

    @property
    def values(self) -> np.ndarray:
        assert not isinstance(self.array, Tensor)
        return self.array.values

    @property
    def is_table(self) -> bool:
        return not isinstance(self.array, Tensor)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes that the entry depends on."""
        entries = (entry.axis if isinstance(entry, Lookup) else entry for entry in self.index)
        return tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, Axis)))

    def __str__(self) -> str:
        def text(entry: Index) -> str:
            if isinstance(entry, Lookup):
                return f"place[{entry.axis.name}]"
            return entry.name if isinstance(entry, Axis) else str(entry)

        return f"{self.array.name}[{', '.join(map(text, self.index))}]" if self.index else self.array.name


@dataclass(frozen=True)
class Gather:
    """For each part, target = the source's dof of function `axis` on the entity."""

    source: Source
    axis: Axis
    targets: tuple[tuple[Part, Load], ...]


class Term(NamedTuple):
    """A product. Tables come first, and the entity's own numbers last."""

    operands: tuple[Load, ...]
    sign: int = 1

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(dict.fromkeys(axis for operand in self.operands for axis in operand.axes))


@dataclass(frozen=True)
class Contract:
    """result = Σ terms, each summed over its axes that the result lacks."""

    result: Tensor
    terms: tuple[Term, ...]
    #: Whether the result stays the same when its last two axes change places.
    is_symmetric: bool = False
    #: Whether it applies one small matrix to each line of a tensor, which is best done with the entries as literals.
    by_lines: bool = False

    def sums(self) -> dict[tuple[Axis, ...], list[Term]]:
        """Group the terms by the axes that they are summed over."""
        groups: dict[tuple[Axis, ...], list[Term]] = {}
        for term in self.terms:
            groups.setdefault(tuple(axis for axis in term.axes if axis not in self.result.axes), []).append(term)
        return groups


class Assignment(NamedTuple):
    target: Load
    value: Expr


@dataclass(frozen=True)
class Pointwise:
    """For each value of the axes, the outermost first, make some assignments. With no axes that is once."""

    axes: tuple[Axis, ...]
    assignments: tuple[Assignment, ...]
    #: Names for the generated code.
    names: Mapping[Expr, str] = field(default_factory=dict, compare=False)
    #: Whether it only holds the sums of contractions, whose terms a compiler can take in any order.
    has_only_sums: bool = False

    @property
    def values(self) -> list[Expr]:
        return [assignment.value for assignment in self.assignments]


class Entry(NamedTuple):
    """The block of the result for one part of each argument. Its value is indexed by their `dof_axis`."""

    parts: tuple[Part, ...]
    value: Load
    sign: int = 1


@dataclass(frozen=True)
class Scatter:
    """Hand the entity's results to the output. Blocks that have no entry are zero."""

    entries: tuple[Entry, ...]


Stage = Gather | Contract | Pointwise | Scatter


@dataclass(frozen=True)
class Program:
    stages: tuple[Stage, ...]
    #: The tensors that an operator keeps from one kernel to another, in the order in which they are kept.
    stored: tuple[Tensor, ...] = ()

    def with_stages(self, stages: Iterable[Stage]) -> Program:
        return Program(tuple(stages), self.stored)


def loads_in(values: Iterable[Expr]) -> list[Load]:
    return [node for node in walk(values) if isinstance(node, Load)]


def reads(stage: Stage) -> list[Load]:
    if isinstance(stage, Contract):
        return [operand for term in stage.terms for operand in term.operands]
    if isinstance(stage, Pointwise):
        return loads_in(stage.values)
    return [entry.value for entry in stage.entries] if isinstance(stage, Scatter) else []


def writes(stage: Stage) -> list[Load]:
    if isinstance(stage, Contract):
        return [stage.result.whole()]
    if isinstance(stage, Pointwise):
        return [assignment.target for assignment in stage.assignments]
    return [target for _, target in stage.targets] if isinstance(stage, Gather) else []


def tensors_of(loads: Iterable[Load]) -> list[Tensor]:
    return list(dict.fromkeys(load.tensor for load in loads if not load.is_table))


def weighted_sum(weights: Iterable[float], value: Callable[[int], Expr]) -> Expr:
    """Return Σ weight × value, without asking for the values whose weight is zero."""
    return total(Product(number(float(weight)), value(n)) for n, weight in enumerate(weights) if weight)


def summands(terms: Iterable[Term], value: Callable[[Load], Expr]) -> list[Expr]:
    """Return what terms add up to at one index, with each first operand taken out: test × (Σ trial × factor)."""
    rests: dict[Load, list[Expr]] = {}
    for term in terms:
        first, *others = term.operands
        rests.setdefault(first, []).append(term.sign * functools.reduce(Product, map(value, others), ONE))
    return [Product(value(first), total(rest)) for first, rest in rests.items()]


class Substitution:
    """Rebuilds expressions with other leaves, and carries the names of their parts along, in `names`."""

    def __init__(self, leaf: Callable[[Expr], Expr], names: Mapping[Expr, str]) -> None:
        self._leaf = leaf
        self._old_names = names
        self._results: dict[Expr, Expr] = {}
        self.names: dict[Expr, str] = {}

    def fix(self, node: Expr, result: Expr) -> None:
        """Put `result` in place of a whole subexpression."""
        self._results[node] = result

    def _rule(self, node: Expr, *operands: Expr) -> Expr:
        if not operands:
            result = self._leaf(node)
        else:
            result = quotient(*operands) if isinstance(node, Division) else node.reconstruct(*operands)
        if node in self._old_names:
            self.names.setdefault(result, self._old_names[node])
        return result

    def __call__(self, root: Expr) -> Expr:
        return fold(root, self._rule, self._results)


def with_loads(stage: Stage, change: Callable[[Load], Load]) -> Stage:
    """Return a stage with each access changed, except that a contraction keeps its result."""
    if isinstance(stage, Gather):
        return dataclasses.replace(stage, targets=tuple((part, change(target)) for part, target in stage.targets))
    if isinstance(stage, Contract):
        terms = tuple(Term(tuple(map(change, term.operands)), term.sign) for term in stage.terms)
        return dataclasses.replace(stage, terms=terms)
    if isinstance(stage, Scatter):
        return Scatter(tuple(entry._replace(value=change(entry.value)) for entry in stage.entries))
    substitute = Substitution(lambda leaf: change(leaf) if isinstance(leaf, Load) else leaf, stage.names)
    assignments = tuple(Assignment(change(target), substitute(value)) for target, value in stage.assignments)
    return Pointwise(stage.axes, assignments, substitute.names)
