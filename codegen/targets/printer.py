"""Expressions as C. Every operation keeps the order that it has in the expression."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any, NamedTuple

import loopy as lp
import numpy as np
import pymbolic.primitives as p
from loopy.codegen import CodeGenerationState
from loopy.symbolic import GroupHardwareAxisIndex, LocalHardwareAxisIndex, ResolvedFunction
from pymbolic.typing import Expression

from mcfc.codegen.scheduling.tags import GROUP_INDEX, LANE, THREAD_INDICES, name_of, names_in

_NUMBERS = (int, float, np.number)


class Binding(IntEnum):
    """How tightly an operator of C binds."""

    CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, UNARY, ATOM = range(7)


class Text(NamedTuple):
    text: str
    binding: Binding = Binding.ATOM


def literal(value: Any) -> str:
    if isinstance(value, int | np.integer):
        return str(int(value))
    if np.isinf(value):
        return "-MCFC_INFINITY" if value < 0 else "MCFC_INFINITY"
    return f"{str(value)}f" if isinstance(value, np.float32) else repr(float(value))


def _negated(expr: Expression) -> Expression | None:
    """Return x if an expression is written as −x, else None."""
    if isinstance(expr, _NUMBERS):
        return -expr if expr < 0 else None
    if not isinstance(expr, p.Product) or not isinstance(expr.children[0], _NUMBERS) or not expr.children[0] < 0:
        return None
    first, *factors = expr.children
    if first != -1:
        factors.insert(0, -first)
    return factors[0] if len(factors) == 1 else p.Product(tuple(factors))


def _may_be_negative(index: Expression) -> bool:
    if isinstance(index, p.Sum | p.Product):
        return any(map(_may_be_negative, index.children))
    return isinstance(index, _NUMBERS) and bool(index < 0)


def _as_upper_bound(comparison: p.Comparison) -> p.Comparison:
    """Turn the form in which loopy bounds an index, 5 − i ≥ 0, into i ≤ 5."""
    is_bound = comparison.operator == ">=" and isinstance(comparison.right, int) and comparison.right == 0
    if not is_bound or not isinstance(comparison.left, p.Sum):
        return comparison
    terms = [(term, _negated(term)) for term in comparison.left.children]
    indices = tuple(negated for _, negated in terms if negated is not None)
    bound = tuple(term for term, negated in terms if negated is None)
    return p.Comparison(p.Sum(indices), "<=", p.Sum(bound))


class Printer:
    """If `on_vectors`, the statement is in the loop over the lanes, and its reals are vectors."""

    def __init__(self, state: CodeGenerationState, on_vectors: bool = False) -> None:
        self.state = state
        self.kernel = state.kernel
        self.target = state.kernel.target
        self.vectors = self.target.vectors
        self.on_vectors = on_vectors
        self.helpers = self.target.helpers
        self.syntax = self.helpers.syntax
        #: The lane whose entry of an array is being printed.
        self._lane = 0

    def __call__(self, expr: Expression, *_: Any, **__: Any) -> str:
        return self._print(expr).text

    def assignment(self, instruction: lp.Assignment) -> str:
        target = instruction.assignee
        value = instruction.expression
        is_update = isinstance(value, p.Sum) and len(value.children) == 2 and value.children[0] == target
        if not is_update:
            is_real = self.kernel.get_var_descriptor(name_of(target)).dtype.numpy_dtype.kind == "f"
            needs_splat = self.on_vectors and is_real and not self.syntax.is_built_in and not self._varies(value)
            return f"{self(target)} = {self._widened(value) if needs_splat else self(value)}"
        if instruction.atomicity:
            self.state.seen_functions.add("mcfc_atomic_add")
            return f"mcfc_atomic_add(&{self(target)}, {self(value.children[1])})"
        return f"{self(target)} += {self(value.children[1])}"

    def at(self, expr: Expression, binding: Binding) -> str:
        text, own = self._print(expr)
        return text if own >= binding else f"({text})"

    def _widened(self, expr: Expression, binding: Binding = Binding.CHOICE) -> str:
        """Print a real, as a vector even if it is the same in all lanes."""
        if self.on_vectors and not self._varies(expr):
            return self.syntax.splat.format(self(expr))
        return self.at(expr, binding)

    def _varies(self, expr: Expression) -> bool:
        """Tell whether an expression is sure to be printed as a vector."""
        return any(name in self.vectors.with_axis or name in self.vectors.without_axis for name in names_in(expr))

    def _print(self, expr: Expression) -> Text:
        if isinstance(expr, _NUMBERS):
            return Text(literal(expr), Binding.UNARY if expr < 0 else Binding.ATOM)
        if isinstance(expr, GroupHardwareAxisIndex):
            return Text(GROUP_INDEX)
        if isinstance(expr, LocalHardwareAxisIndex):
            return Text(THREAD_INDICES[expr.axis])
        method = getattr(self, expr.mapper_method.removeprefix("map"), None)
        if method is None:
            raise NotImplementedError(f"{type(expr).__name__} has no counterpart in mcfc's C")
        return method(expr)

    def _variable(self, expr: p.Variable) -> Text:
        if expr.name == LANE and self.on_vectors:
            return Text(str(self._lane))
        if expr.name in self.state.var_subst_map:
            return self._print(self.state.var_subst_map[expr.name])
        return Text(expr.name)

    _tagged_variable = _variable

    def _offset(self, variable: Any, index: tuple[Expression, ...], divisor: int = 1) -> str:
        """Print the offset of an entry, with products multiplied out and numbers collected."""
        pending = [(entry, tag.stride // divisor) for entry, tag in zip(index, variable.dim_tags, strict=False)]
        terms = []
        if len(variable.shape) > 1 and variable.shape[0] is None:  # the offset of a batch can pass 2³¹
            batch, stride = pending.pop(0)
            is_wide = isinstance(batch, p.Variable) and batch.name in self.kernel.temporary_variables
            cast = "" if is_wide else "(index_t)"
            terms.append(f"{stride} * {cast}{self.at(batch, Binding.UNARY)}")
        pending.reverse()
        weights: dict[str, int] = {}
        fixed = 0
        while pending:
            term, weight = pending.pop()
            factors = [f for f in term.children if not isinstance(f, int)] if isinstance(term, p.Product) else ()
            if isinstance(term, p.Sum):
                pending += [(child, weight) for child in reversed(term.children)]
            elif len(factors) == 1:
                pending.append((factors[0], weight * math.prod(f for f in term.children if isinstance(f, int))))
            elif (text := self.at(term, Binding.UNARY)).lstrip("-").isdigit():
                fixed += weight * int(text)
            else:
                weights[text] = weights.get(text, 0) + weight
        terms += [text if weight == 1 else f"{weight} * {text}" for text, weight in weights.items() if weight]
        if fixed or not terms:
            terms.append(str(fixed))
        return " + ".join(terms)

    def _gathered(self, name: str, variable: Any, index: tuple[Expression, ...]) -> Text:
        """Print the entries of all lanes as one vector, or just one if they are the same."""
        entries = []
        for self._lane in range(self.vectors.lanes):  # noqa: B020
            entries.append(f"{name}[{self._offset(variable, index)}]")
            if entries[1:] == entries[:1]:
                break
        self._lane = 0
        if entries[0] == entries[1]:
            return Text(entries[0])
        return Text(self.syntax.gather.format(", ".join(entries)), Binding.UNARY)

    def _subscript(self, expr: p.Subscript) -> Text:
        name = expr.aggregate.name
        index = expr.index_tuple
        variable = self.kernel.get_var_descriptor(name)
        if name in self.vectors.with_axis:
            if self.on_vectors:
                return Text(f"{name}[{self._offset(variable, index[:-1], self.vectors.lanes)}]")
            space = "" if isinstance(variable, lp.TemporaryVariable) else self.helpers.dialect.global_
            return Text(f"(({space}real *){name})[{self._offset(variable, index)}]")
        if self.on_vectors and variable.dtype.numpy_dtype.kind == "f" and name not in self.vectors.without_axis:
            return self._gathered(name, variable, index)
        return Text(f"{name}[{self._offset(variable, index)}]") if index else Text(name)

    def _sum(self, expr: p.Sum) -> Text:
        terms = [term for term in expr.children if not (isinstance(term, int) and term == 0)] or [0]
        if len(terms) == 1:
            return self._print(terms[0])
        # Two terms commute exactly, so they may change places to save brackets or a leading minus.
        if len(terms) == 2 and not isinstance(terms[0], p.Sum):
            if isinstance(terms[1], p.Sum) or _negated(terms[0]) is not None:
                terms.reverse()
        text = self.at(terms[0], Binding.SUM)
        for term in terms[1:]:
            negated = _negated(term)
            text += (
                f" + {self.at(term, Binding.PRODUCT)}" if negated is None else f" - {self.at(negated, Binding.PRODUCT)}"
            )
        return Text(text, Binding.SUM)

    def _product(self, expr: p.Product) -> Text:
        first, *rest = [factor for factor in expr.children if not (isinstance(factor, int) and factor == 1)] or [1]
        if not rest:
            return self._print(first)
        if isinstance(first, _NUMBERS) and first == -1 and len(rest) == 1:
            return Text(f"-{self.at(rest[0], Binding.ATOM)}", Binding.UNARY)
        factors = [self.at(first, Binding.PRODUCT), *(self.at(factor, Binding.UNARY) for factor in rest)]
        return Text(" * ".join(factors), Binding.PRODUCT)

    def _quotient(self, expr: p.QuotientBase, symbol: str = "/") -> Text:
        numerator = self.at(expr.numerator, Binding.PRODUCT)
        return Text(f"{numerator} {symbol} {self.at(expr.denominator, Binding.UNARY)}", Binding.PRODUCT)

    def _floor_div(self, expr: p.QuotientBase, symbol: str = "/", helper: str = "mcfc_floor_div") -> Text:
        """C rounds towards 0, which serves unless the bound of a loop can be negative."""
        if symbol == "/" and expr.denominator == 1:
            return self._print(expr.numerator)
        if not _may_be_negative(expr.numerator):
            return self._quotient(expr, symbol)
        self.state.seen_functions.add(helper)
        return Text(f"{helper}({self(expr.numerator)}, {self(expr.denominator)})")

    def _remainder(self, expr: p.Remainder) -> Text:
        return self._floor_div(expr, "%", "mcfc_remainder")

    def _call(self, expr: p.Call) -> Text:
        name = expr.function.function.name if isinstance(expr.function, ResolvedFunction) else expr.function.name
        name = self.helpers.name(name, self.on_vectors)
        self.state.seen_functions.add(name)
        return Text(f"{name}({', '.join(map(self._widened, expr.parameters))})")

    def _comparison(self, expr: p.Comparison) -> Text:
        expr = _as_upper_bound(expr)
        left = self._widened(expr.left, Binding.SUM)
        return Text(f"{left} {expr.operator} {self.at(expr.right, Binding.SUM)}", Binding.COMPARISON)

    def _joined(self, expr: p.LogicalAnd | p.LogicalOr, symbol: str) -> Text:
        return Text(symbol.join(sorted(self.at(child, Binding.COMPARISON) for child in expr.children)), Binding.LOGIC)

    def _logical_and(self, expr: p.LogicalAnd) -> Text:
        return self._joined(expr, self.syntax.both if self.on_vectors else " && ")

    def _logical_or(self, expr: p.LogicalOr) -> Text:
        return self._joined(expr, self.syntax.either if self.on_vectors else " || ")

    def _logical_not(self, expr: p.LogicalNot) -> Text:
        symbol = self.syntax.negation if self.on_vectors else "!"
        return Text(f"{symbol}{self.at(expr.child, Binding.ATOM)}", Binding.UNARY)

    def _if(self, expr: p.If) -> Text:
        condition = self.at(expr.condition, Binding.LOGIC)
        then = self._widened(expr.then, Binding.LOGIC)
        otherwise = self._widened(expr.else_, Binding.LOGIC)
        if self.on_vectors:
            return Text(self.syntax.select.format(condition, then, otherwise))
        return Text(f"{condition} ? {then} : {otherwise}", Binding.CHOICE)

    def _min(self, expr: p.Min, helper: str = "mcfc_lower") -> Text:
        first, *rest = expr.children
        if not rest:
            return self._print(first)
        self.state.seen_functions.add(helper)
        return Text(f"{helper}({self(first)}, {self(type(expr)(tuple(rest)))})")

    def _max(self, expr: p.Max) -> Text:
        return self._min(expr, "mcfc_higher")
