"""Expressions as C. Every operation keeps the order that it has in the expression."""

from __future__ import annotations

import math
from typing import Any

import loopy as lp
import numpy as np
import pymbolic.primitives as p
from loopy.symbolic import GroupHardwareAxisIndex, LocalHardwareAxisIndex, ResolvedFunction

from mcfc.codegen.dialects import DIALECTS

_CHOICE, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _UNARY, _ATOM = range(7)
Code = tuple[str, int]


def literal(value: Any) -> str:
    if isinstance(value, int | np.integer):
        return str(int(value))
    if np.isinf(value):
        return f"{'-' * int(value < 0)}MCFC_INFINITY"
    return f"{str(value)}f" if isinstance(value, np.float32) else repr(float(value))


def _negated(expr: Any) -> Any:
    """Return x if an expression is written as −x, else None."""
    if isinstance(expr, int | float | np.number):
        return -expr if expr < 0 else None
    if isinstance(expr, p.Product) and isinstance(expr.children[0], int | np.number) and expr.children[0] < 0:
        factors = expr.children[1:] if expr.children[0] == -1 else (-expr.children[0], *expr.children[1:])
        return factors[0] if len(factors) == 1 else p.Product(factors)
    return None


class Printer:
    """If `vector`, reals are vectors over "lane"."""

    def __init__(self, state: Any, vector: bool = False) -> None:
        self.state, self.kernel, self.target, self.vector = state, state.kernel, state.kernel.target, vector
        self._lane = 0

    def __call__(self, expr: Any, *_: Any, **__: Any) -> str:
        return self._print(expr)[0]

    def assignment(self, instruction: Any) -> str:
        target, value = instruction.assignee, instruction.expression
        if isinstance(value, p.Sum) and len(value.children) == 2 and value.children[0] == target:
            if instruction.atomicity:
                self.state.seen_functions.add("mcfc_atomic_add")
                return f"mcfc_atomic_add(&{self(target)}, {self(value.children[1])})"
            return f"{self(target)} += {self(value.children[1])}"
        return f"{self(target)} = {self(value)}"

    def _at(self, expr: Any, binding: int) -> str:
        text, own = self._print(expr)
        return text if own >= binding else f"({text})"

    def _widened(self, expr: Any, binding: int = _CHOICE) -> str:
        """Print a real, as a vector even if it is the same in all lanes."""
        return f"(realv)({self(expr)})" if self.vector else self._at(expr, binding)

    def _print(self, expr: Any) -> Code:
        if isinstance(expr, int | float | np.number):
            return literal(expr), _UNARY if expr < 0 else _ATOM
        if isinstance(expr, GroupHardwareAxisIndex | LocalHardwareAxisIndex):
            dialect = DIALECTS[self.target.language]
            return (
                f"(int){dialect.group if isinstance(expr, GroupHardwareAxisIndex) else dialect.thread[expr.axis]}",
                _UNARY,
            )
        return getattr(self, expr.mapper_method.removeprefix("map"))(expr)

    def _variable(self, expr: Any) -> Code:
        if expr.name == "lane" and self.vector:
            return str(self._lane), _ATOM
        if expr.name in self.state.var_subst_map:
            return self._print(self.state.var_subst_map[expr.name])
        return expr.name, _ATOM

    _tagged_variable = _variable

    def _flat(self, variable: Any, index: tuple[Any, ...], divisor: int = 1) -> str:
        """Print the offset of an element, with products multiplied out and numbers collected."""
        weights: dict[str, int] = {}
        pending = [(i, tag.stride // divisor) for i, tag in zip(index, variable.dim_tags, strict=False)][::-1]
        while pending:
            term, weight = pending.pop()
            factors = [f for f in term.children if not isinstance(f, int)] if isinstance(term, p.Product) else ()
            if isinstance(term, p.Sum):
                pending += [(child, weight) for child in term.children[::-1]]
            elif len(factors) == 1:
                pending.append((factors[0], weight * math.prod(f for f in term.children if isinstance(f, int))))
            else:
                text = self._at(term, _UNARY)
                text, weight = ("", weight * int(text)) if text.lstrip("-").isdigit() else (text, weight)
                weights[text] = weights.get(text, 0) + weight
        fixed = weights.pop("", 0)
        terms = [text if weight == 1 else f"{weight} * {text}" for text, weight in weights.items() if weight]
        return " + ".join(terms + [str(fixed)] * bool(fixed or not terms))

    def _subscript(self, expr: Any) -> Code:
        name, index = expr.aggregate.name, expr.index_tuple
        variable = self.kernel.get_var_descriptor(name)
        if self.target.is_vector(variable):
            if self.vector:
                return f"{name}[{self._flat(variable, index[:-1], self.target.lanes)}]", _ATOM
            space = "" if isinstance(variable, lp.TemporaryVariable) else "__global "
            return f"(({space}real *){name})[{self._flat(variable, index)}]", _ATOM
        if not self.vector or variable.dtype.numpy_dtype.kind != "f":
            return f"{name}[{self._flat(variable, index)}]", _ATOM
        lanes = [f"{name}[{self._flat(variable, index)}]"]
        for lane in range(1, self.target.lanes):
            self._lane = lane
            lanes.append(f"{name}[{self._flat(variable, index)}]")
            if lanes[0] == lanes[1]:
                break
        self._lane = 0
        return (lanes[0], _ATOM) if lanes[0] == lanes[1] else (f"(realv)({', '.join(lanes)})", _UNARY)

    def _sum(self, expr: Any) -> Code:
        first, *rest = [term for term in expr.children if not (isinstance(term, int) and term == 0)] or [0]
        if (
            len(rest) == 1
            and not isinstance(first, p.Sum)
            and (isinstance(rest[0], p.Sum) or _negated(first) is not None)
        ):
            first, rest = rest[0], [first]
        text = self._at(first, _SUM)
        for term in rest:
            negated = _negated(term)
            text += f" + {self._at(term, _PRODUCT)}" if negated is None else f" - {self._at(negated, _PRODUCT)}"
        return (text, _SUM) if rest else self._print(first)

    def _product(self, expr: Any) -> Code:
        first, *rest = [factor for factor in expr.children if not (isinstance(factor, int) and factor == 1)] or [1]
        if not rest:
            return self._print(first)
        if isinstance(first, int | np.number) and first == -1 and len(rest) == 1:
            return f"-{self._at(rest[0], _ATOM)}", _UNARY
        return " * ".join([self._at(first, _PRODUCT), *(self._at(factor, _UNARY) for factor in rest)]), _PRODUCT

    def _quotient(self, expr: Any, symbol: str = "/") -> Code:
        return f"{self._at(expr.numerator, _PRODUCT)} {symbol} {self._at(expr.denominator, _UNARY)}", _PRODUCT

    # Indices are never negative, so C's division serves.
    _floor_div = _quotient

    def _remainder(self, expr: Any) -> Code:
        return self._quotient(expr, "%")

    def _call(self, expr: Any) -> Code:
        name = expr.function.function.name if isinstance(expr.function, ResolvedFunction) else expr.function.name
        self.state.seen_functions.add(name)
        return f"{name}({', '.join(map(self._widened, expr.parameters))})", _ATOM

    def _comparison(self, expr: Any) -> Code:
        return f"{self._widened(expr.left, _SUM)} {expr.operator} {self._at(expr.right, _SUM)}", _COMPARISON

    def _logical_and(self, expr: Any, symbol: str = " && ") -> Code:
        return symbol.join(sorted(self._at(child, _COMPARISON) for child in expr.children)), _LOGIC

    def _logical_or(self, expr: Any) -> Code:
        return self._logical_and(expr, " || ")

    def _logical_not(self, expr: Any) -> Code:
        return f"!{self._at(expr.child, _ATOM)}", _UNARY

    def _if(self, expr: Any) -> Code:
        then, otherwise = (self._widened(branch, _LOGIC) for branch in (expr.then, expr.else_))
        return f"{self._at(expr.condition, _LOGIC)} ? {then} : {otherwise}", _CHOICE

    def _min(self, expr: Any, name: str = "min") -> Code:
        first, *rest = expr.children
        return (f"{name}({self(first)}, {self(type(expr)(tuple(rest)))})", _ATOM) if rest else self._print(first)

    def _max(self, expr: Any) -> Code:
        return self._min(expr, "max")
