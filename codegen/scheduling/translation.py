"""Our expressions as loopy's, with a variable for whatever is used twice."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pymbolic.primitives as p
from pymbolic.typing import Expression

from mcfc import limits
from mcfc.algorithms.traversal import walk
from mcfc.codegen.scheduling.builder import Builder
from mcfc.codegen.stages.counting import is_negation
from mcfc.errors import UnsupportedError
from mcfc.expr.arithmetic import Division, Power, Product, Sum
from mcfc.expr.conditionals import And, Comparison, Condition, Conditional, Not, Or
from mcfc.expr.core import Expr, Terminal
from mcfc.expr.functions import MathFunction
from mcfc.expr.literals import is_literal, value_of

Target: TypeAlias = p.Variable | p.Subscript
#: A deeper expression is cut in two, as loopy and the devices' compilers recurse over it.
_INLINE_DEPTH = 24


class Symbol(Terminal):
    """One of loopy's variables or array entries, as a leaf of our expressions."""

    __slots__ = ()

    def __new__(cls, code: Target) -> Symbol:
        if isinstance(code, p.Subscript):
            fixed = [entry for entry in code.index_tuple if isinstance(entry, int)]
            return cls._node(data=(code,), kind=f"{code.aggregate.name} {fixed}")
        return cls._node(data=(code,), kind=code.name)

    @property
    def code(self) -> Target:
        return self.data[0]


def _operation(node: Expr, operands: list[Expression]) -> Expression:
    if isinstance(node, Sum):
        return p.Sum(tuple(operands))
    if isinstance(node, Product):
        return p.Product(tuple(operands))
    if isinstance(node, Division):
        return p.Quotient(*operands)
    if isinstance(node, Conditional):
        return p.If(*operands)
    if isinstance(node, Comparison):
        return p.Comparison(operands[0], node.symbol, operands[1])
    if isinstance(node, Not):
        return p.LogicalNot(*operands)
    if isinstance(node, And):
        return p.LogicalAnd(tuple(operands))
    if isinstance(node, Or):
        return p.LogicalOr(tuple(operands))
    assert isinstance(node, Power | MathFunction)
    return p.Call(p.Variable("pow" if isinstance(node, Power) else node.c_name), tuple(operands))


class Translator:
    """Writes values into a builder. What has a variable keeps it, so one translator serves a loop and those inside.

    leaf: gives the code of a terminal other than a literal or a `Symbol`.
    names: for the variables of some subexpressions.
    """

    def __init__(
        self,
        builder: Builder,
        leaf: Callable[[Expr], Expression] | None = None,
        names: Mapping[Expr, str] | None = None,
    ) -> None:
        self.builder = builder
        self.leaf = leaf
        self.names = names or {}
        #: Variables that are to get the values of some subexpressions.
        self.homes: dict[Expr, Target] = {}
        self._bound: dict[Expr, Expression] = {}
        self._real = np.dtype(builder.dtype).type

    def _terminal(self, node: Expr) -> Expression:
        if isinstance(node, Symbol):
            return node.code
        if is_literal(node):
            with np.errstate(over="ignore"):  # loopy would take a Python float for a float32 if it fits one
                return self._real(value_of(node))
        assert self.leaf is not None
        return self.leaf(node)

    def _store(self, node: Expr, code: Expression) -> Expression:
        if node in self.homes:
            self.builder.emit(self.homes[node], code)
            self._bound[node] = self.homes[node]
        else:
            stem = self.names.get(node, "t" if node.ufl_operands else "v")
            self._bound[node] = self.builder.let(stem, code, "bool" if isinstance(node, Condition) else None)
        return self._bound[node]

    def _uses(self, roots: list[Expr]) -> Counter[Expr]:
        nodes = list(walk(roots, skip=self._bound))
        if len(nodes) > 4 * limits.KERNEL_OPERATIONS:
            raise UnsupportedError(f"the kernel is past the limit of {4 * limits.KERNEL_OPERATIONS} operations")
        uses = Counter(roots)
        for node in reversed(nodes):
            for operand in node.ufl_operands:  # a change of sign is free, so each use repeats it
                uses[operand] += uses[node] if is_negation(node) else 1
        return uses

    def codes(self, roots: Iterable[Expr], kept: Collection[Expr] = ()) -> Iterator[Expression]:
        """Yield the code of each value, just after writing the variables that it needs. `kept` values get one too."""
        roots = list(roots)
        uses = self._uses(roots)
        inline: dict[Expr, Expression] = {}
        depths: dict[Expr, int] = {}
        for root in roots:
            for node in walk([root], lambda own: () if own in self._bound else own.ufl_operands, inline):
                depth = 0
                if node in self._bound:
                    code = self._bound[node]
                elif node.ufl_operands:
                    code = _operation(node, [inline[operand] for operand in node.ufl_operands])
                    depth = 1 + max(depths[operand] for operand in node.ufl_operands)
                else:
                    code = self._terminal(node)
                is_shared = depth > 0 and uses[node] > 1 and not is_negation(node)
                is_wanted = node in kept or node in self.homes
                if node not in self._bound and (is_shared or is_wanted or depth > _INLINE_DEPTH):
                    code = self._store(node, code)
                    depth = 0
                inline[node] = code
                depths[node] = depth
            yield inline[root]

    def code(self, root: Expr) -> Expression:
        return next(self.codes([root]))

    def bind(self, values: Iterable[Expr]) -> None:
        """Give values variables now."""
        values = list(values)
        for _ in self.codes(values, set(values)):
            pass

    def assign(self, pairs: Iterable[tuple[Target, Expr]]) -> None:
        """Assign values in turn. They share subexpressions, so none may read an earlier one's target."""
        pairs = list(pairs)
        for (target, _), code in zip(pairs, self.codes(value for _, value in pairs), strict=True):
            if code is not target:
                self.builder.emit(target, code)
