"""The operations that JAX and PyTorch see. Their derivatives are again such operations, so any order exists.

Nearly all are derivatives of one scalar function S: by some variables in given directions, and perhaps by one more,
which is left open and gives the result its shape. A vector is the derivative of its product with weights, by those.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mcfc.codegen.locks import ForkSafeLock
from mcfc.errors import InputError, UnsupportedError
from mcfc.runtime.arrays import to_host

Shape = tuple[int, ...]
#: Makes a framework run an operation on some of its arrays.
Apply = Callable[..., Any]
#: JAX calls back from threads of its own, and a solver serves one at a time.
_LOCK = ForkSafeLock()


class Scalar(Protocol):
    """A function of some inputs. It may have one more variable, the weights, in which it is linear."""

    #: Of each variable, for one sample.

    @property
    def shapes(self) -> Sequence[Shape]: ...

    #: The number of inputs.
    arity: int

    def derivative(
        self, count: int, inputs: Sequence[Any], directions: Sequence[tuple[int, Any]], open_: int | None
    ) -> Any:
        """Return a row for each sample. Each array has as many rows, or a single one."""


class Operation:
    """A function of arrays. Any leading axes are of samples, and are broadcast."""

    #: Of each operand and of the result, for one sample.
    operands: Sequence[Shape]
    shape: Shape

    def rows(self, count: int, arrays: Sequence[Any]) -> Any:
        raise NotImplementedError

    def tangent(self, apply: Apply, operands: Sequence[Any], result: Any, n: int, change: Any) -> Any:
        """Return the change of the result for one of the n-th operand, or None if there is none."""
        raise NotImplementedError

    def cotangents(
        self, apply: Apply, operands: Sequence[Any], result: Any, wanted: Sequence[int], weights: Any
    ) -> list[Any]:
        """Return the derivatives of Σ weights × result by some operands."""
        raise NotImplementedError

    def total_tangent(self, apply: Apply, operands: Sequence[Any], result: Any, changes: dict[int, Any]) -> Any:
        return _total([self.tangent(apply, operands, result, n, change) for n, change in changes.items()])

    def leading_shape(self, shapes: Sequence[Shape]) -> Shape:
        return np.broadcast_shapes(
            *(tuple(found)[: len(found) - len(own)] for found, own in zip(shapes, self.operands, strict=True))
        )

    def __call__(self, *arrays: Any) -> Any:
        leading = self.leading_shape([array.shape for array in arrays])
        count = int(np.prod(leading))

        def in_rows(array: Any, shape: Shape) -> Any:
            if array.size not in (int(np.prod(shape)), count * int(np.prod(shape))):
                array = np.broadcast_to(to_host(array), (*leading, *shape))
            return array.reshape((-1, *shape))

        with _LOCK:
            return self.rows(count, list(map(in_rows, arrays, self.operands))).reshape((*leading, *self.shape))


def _total(terms: Sequence[Any]) -> Any:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


@dataclass(frozen=True)
class Derivative(Operation):
    """Its operands are the inputs, and then a direction for each of the variables `by`."""

    scalar: Scalar
    by: tuple[int, ...] = ()
    open: int | None = None

    @property
    def operands(self) -> list[Shape]:  # type: ignore[override]
        return [self.scalar.shapes[n] for n in (*range(self.scalar.arity), *self.by)]

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return () if self.open is None else self.scalar.shapes[self.open]

    def rows(self, count: int, arrays: Sequence[Any]) -> Any:
        arity = self.scalar.arity
        directions = sorted(zip(self.by, arrays[arity:], strict=True), key=lambda pair: pair[0])
        return self.scalar.derivative(count, arrays[:arity], directions, self.open)

    def tangent(self, apply: Apply, operands: Sequence[Any], result: Any, n: int, change: Any) -> Any:
        if n >= self.scalar.arity:
            return apply(self, *operands[:n], change, *operands[n + 1 :])
        return apply(Derivative(self.scalar, (*self.by, n), self.open), *operands, change)

    def cotangents(
        self, apply: Apply, operands: Sequence[Any], result: Any, wanted: Sequence[int], weights: Any
    ) -> list[Any]:
        arity = self.scalar.arity
        directions = list(zip(self.by, operands[arity:], strict=True))
        directions += [] if self.open is None else [(self.open, weights)]

        def cotangent(n: int) -> Any:
            kept = [pair for k, pair in enumerate(directions, arity) if k != n]
            opened = n if n < arity else self.by[n - arity]
            found = apply(
                Derivative(self.scalar, tuple(k for k, _ in kept), opened), *operands[:arity], *(x for _, x in kept)
            )
            return found * weights[(..., *[None] * len(self.scalar.shapes[opened]))] if self.open is None else found

        return list(map(cotangent, wanted))


class Equation(Scalar, Protocol):
    """S = y·G(u, m), for equations G = 0. Its last input is u, and its weights are y. K is the derivative of G by u."""

    def root(self, count: int, inputs: Sequence[Any]) -> Any:
        """Return u. The last input is the guess."""

    def solve(self, count: int, inputs: Sequence[Any], load: Any, is_transposed: bool) -> Any:
        """Return K⁻¹ load, or K⁻ᵀ load."""


@dataclass(frozen=True)
class Solve(Operation):
    """x = K⁻¹ b, or K⁻ᵀ b. Its operands are the inputs and b."""

    equation: Equation
    is_transposed: bool = False

    @property
    def operands(self) -> Sequence[Shape]:  # type: ignore[override]
        return self.equation.shapes

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.equation.shapes[-1]

    @property
    def _sides(self) -> tuple[int, int]:
        """The variable of S that x stands for, and the one that b is a derivative by."""
        state, weights = self.equation.arity - 1, self.equation.arity
        return (weights, state) if self.is_transposed else (state, weights)

    def rows(self, count: int, arrays: Sequence[Any]) -> Any:
        return self.equation.solve(count, arrays[:-1], arrays[-1], self.is_transposed)

    def total_tangent(self, apply: Apply, operands: Sequence[Any], result: Any, changes: dict[int, Any]) -> Any:
        *inputs, _ = operands
        own, other = self._sides
        terms = [
            change if n == len(inputs) else -apply(Derivative(self.equation, (own, n), other), *inputs, result, change)
            for n, change in changes.items()
        ]
        return apply(self, *inputs, _total(terms))

    def cotangents(
        self, apply: Apply, operands: Sequence[Any], result: Any, wanted: Sequence[int], weights: Any
    ) -> list[Any]:
        *inputs, _ = operands
        z = apply(Solve(self.equation, not self.is_transposed), *inputs, weights)
        return [
            z if n == len(inputs) else -apply(Derivative(self.equation, self._sides, n), *inputs, result, z)
            for n in wanted
        ]


@dataclass(frozen=True)
class Root(Operation):
    """u(m). Its last operand is the guess, on which it does not depend."""

    equation: Equation

    @property
    def operands(self) -> Sequence[Shape]:  # type: ignore[override]
        return self.equation.shapes[:-1]

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.equation.shapes[-1]

    def rows(self, count: int, arrays: Sequence[Any]) -> Any:
        return self.equation.root(count, arrays)

    def total_tangent(self, apply: Apply, operands: Sequence[Any], result: Any, changes: dict[int, Any]) -> Any:
        inputs = [*operands[:-1], result]
        weights = len(inputs)
        terms = [
            apply(Derivative(self.equation, (n,), weights), *inputs, x) for n, x in changes.items() if n < weights - 1
        ]
        return -apply(Solve(self.equation), *inputs, _total(terms)) if terms else None

    def cotangents(
        self, apply: Apply, operands: Sequence[Any], result: Any, wanted: Sequence[int], weights: Any
    ) -> list[Any]:
        inputs = [*operands[:-1], result]
        y = apply(Solve(self.equation, True), *inputs, weights)
        by = (len(inputs),)
        return [-apply(Derivative(self.equation, by, n), *inputs, y) if n < len(inputs) - 1 else None for n in wanted]


@dataclass(frozen=True)
class OnlyOnce(Operation):
    """A Solve whose matrix must not be differentiated. Its last operand but one is there to notice if it is."""

    solve: Solve

    @property
    def operands(self) -> list[Shape]:  # type: ignore[override]
        return [*self.solve.operands, self.shape]

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.solve.shape

    def rows(self, count: int, arrays: Sequence[Any]) -> Any:
        return self.solve.rows(count, [*arrays[:-2], arrays[-1]])

    def _require_load(self, n: int) -> None:
        if n != len(self.operands) - 1:
            raise UnsupportedError("a solve through a pointwise Law has first derivatives only")

    def tangent(self, apply: Apply, operands: Sequence[Any], result: Any, n: int, change: Any) -> Any:
        self._require_load(n)
        return apply(self, *operands[:-1], change)

    def cotangents(
        self, apply: Apply, operands: Sequence[Any], result: Any, wanted: Sequence[int], weights: Any
    ) -> list[Any]:
        self._require_load(min(wanted))
        return [apply(OnlyOnce(Solve(self.solve.equation, not self.solve.is_transposed)), *operands[:-1], weights)]


@dataclass(frozen=True)
class Implicit(Operation):
    """A root u that has been found otherwise, with the derivative −K⁻¹ dG. Its operands are the inputs, and then G."""

    equation: Equation

    @property
    def operands(self) -> Sequence[Shape]:  # type: ignore[override]
        return self.equation.shapes

    @property
    def shape(self) -> Shape:  # type: ignore[override]
        return self.equation.shapes[-1]

    def rows(self, count: int, arrays: Sequence[Any]) -> Any:
        return np.array(np.broadcast_to(to_host(arrays[-2]), (count, *self.shape)))

    def tangent(self, apply: Apply, operands: Sequence[Any], result: Any, n: int, change: Any) -> Any:
        return -apply(OnlyOnce(Solve(self.equation)), *operands, change)

    def cotangents(
        self, apply: Apply, operands: Sequence[Any], result: Any, wanted: Sequence[int], weights: Any
    ) -> list[Any]:
        return [-apply(OnlyOnce(Solve(self.equation, True)), *operands, weights)]


def check_shapes(names: Sequence[str], expected: Sequence[Shape], found: Sequence[Shape]) -> None:
    for name, own, shape in zip(names, expected, map(tuple, found), strict=True):
        if shape != own:
            raise InputError(f"{name}: expected shape {own}, found {shape}; for samples, use vmap")
