"""Index notation: subscripts, implicit sums, and tensors made from components."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any

from mcfc.elements.classes import checked_shape
from mcfc.errors import FormError
from mcfc.expr.conditionals import require_value
from mcfc.expr.core import Expr, Index, Operator, Shape, Terminal, describe_free, require_alike
from mcfc.expr.literals import Identity, Operand, PermutationSymbol, Zero, as_ufl, number, zero_like

i, j, k, l, p, q, r, s = (Index(count, b"") for count in range(8))  # noqa: E741


def indices(n: int) -> tuple[Index, ...]:
    """Return `n` new free indices."""
    return tuple(Index() for _ in range(n))


class FixedIndex(int):
    """An index with a value."""


class MultiIndex(Terminal):
    """A tuple of fixed and free indices, as the operand of an indexing node."""

    __slots__ = ()

    def __new__(cls, *entries: Any) -> MultiIndex:
        if len(entries) == 1 and isinstance(entries[0], tuple):
            entries = entries[0]
        entries = tuple(e if isinstance(e, Index) else FixedIndex(e) for e in entries)
        return cls._node(data=entries, kind=" ".join("*" if isinstance(e, Index) else str(e) for e in entries))

    def indices(self) -> tuple[Any, ...]:
        return self.data

    def sort_key(self) -> Any:
        return [entry for entry in self.data if isinstance(entry, Index)]

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, key: Any) -> Any:
        return self.data[key]


class Indexed(Operator):
    """One component of a tensor. Unlike `[]`, it does not sum over repeated indices."""

    __slots__ = ()

    def __new__(cls, tensor: Expr, multi: MultiIndex) -> Any:
        entries = multi.data
        ranges = dict(tensor.free)
        if len(entries) != len(tensor.ufl_shape):
            raise FormError(f"{len(entries)} indices for an expression of shape {tensor.ufl_shape}")
        for entry, n in zip(entries, tensor.ufl_shape, strict=True):
            if not isinstance(entry, Index):
                if not 0 <= entry < n:
                    raise FormError(f"index {entry} is out of range for shape {tensor.ufl_shape}")
            elif ranges.setdefault(entry, n) != n:
                raise FormError(f"the index {entry} ranges over both {ranges[entry]} and {n} values")
        free = tuple(sorted(ranges.items()))
        if not entries:
            return tensor
        if isinstance(tensor, Zero):
            return zero_like((tensor,), (), free)
        if isinstance(tensor, ListTensor) and not isinstance(entries[0], Index):
            entry = Indexed(tensor.ufl_operands[entries[0]], MultiIndex(entries[1:]))
            return zero_like((tensor,), (), free) if isinstance(entry, Zero) else entry
        if isinstance(tensor, ComponentTensor) and tensor.ufl_operands[1] is multi:
            return tensor.ufl_operands[0]
        if isinstance(tensor, Identity | PermutationSymbol) and not free:
            return tensor.entry(entries)
        return cls._node((tensor, multi), (), free)


class IndexSum(Operator):
    __slots__ = ()

    def __new__(cls, summand: Expr, multi: MultiIndex) -> Any:
        free = tuple(pair for pair in summand.free if pair[0] not in multi.data)
        if len(multi.data) != 1 or len(free) == len(summand.free):
            raise FormError(f"IndexSum: {multi} is not one of the free indices {describe_free(summand)}")
        if isinstance(summand, Zero):
            return zero_like((summand,), summand.ufl_shape, free)
        return cls._node((summand, multi), summand.ufl_shape, free)


class ComponentTensor(Operator):
    """The tensor whose axes are free indices of a scalar."""

    __slots__ = ()

    def __new__(cls, scalar: Expr, multi: MultiIndex) -> Any:
        ranges = dict(scalar.free)
        if scalar.ufl_shape:
            raise FormError(f"as_tensor: with indices it takes a scalar, found shape {scalar.ufl_shape}")
        if len(set(multi.data)) != len(multi.data) or not all(index in ranges for index in multi.data):
            raise FormError(
                f"as_tensor: ({multi}) must be distinct, and among the free indices {describe_free(scalar)}"
            )
        shape = tuple(ranges.pop(index) for index in multi.data)
        if isinstance(scalar, Zero):
            return zero_like((scalar,), shape, tuple(ranges.items()))
        if isinstance(scalar, Indexed) and scalar.ufl_operands[1] is multi:
            if scalar.ufl_operands[0].free == tuple(ranges.items()):
                return scalar.ufl_operands[0]
        return cls._node((scalar, multi), shape, tuple(ranges.items()))


class ListTensor(Operator):
    """The tensor whose first axis runs over the operands."""

    __slots__ = ()

    def __new__(cls, *rows: Expr) -> Any:
        if not rows:
            raise FormError("as_tensor: a tensor needs at least one component")
        model = next((row for row in rows if row.free), rows[0])
        # A literal zero fits any free indices.
        rows = tuple(zero_like((row,), row.ufl_shape, model.free) if isinstance(row, Zero) else row for row in rows)
        for row in rows:
            require_alike("as_tensor", model, require_value("as_tensor", row))
        shape = (len(rows), *model.ufl_shape)
        if all(isinstance(row, Zero) for row in rows):
            return zero_like(rows, shape, model.free)
        return cls._node(rows, shape, model.free)


def sum_over(expr: Expr, repeated: Iterable[Index]) -> Expr:
    for index in repeated:
        expr = IndexSum(expr, MultiIndex(index))
    return expr


def tabulated(shape: Shape, entry: Callable[[Shape], Expr], prefix: Shape = ()) -> Expr:
    """Build the tensor of a shape from a function of the index tuple."""
    if len(prefix) == len(shape):
        return entry(prefix)
    return ListTensor(*(tabulated(shape, entry, (*prefix, n)) for n in range(shape[len(prefix)])))


def subscript(tensor: Expr, key: Any) -> Expr:
    """Implement `tensor[key]`. Axes that the key does not reach are kept whole."""
    if isinstance(key, MultiIndex):
        key = key.data
    key = list(key) if isinstance(key, tuple) else [key]
    shape = tensor.ufl_shape
    at = next((n for n, entry in enumerate(key) if entry is Ellipsis), len(key))
    del key[at : at + 1]  # the ellipsis, whose place the whole axes take below
    if len(key) > len(shape):
        raise FormError(f"{len(key)} indices for an expression of shape {shape}")
    key[at:at] = [slice(None)] * (len(shape) - len(key))
    slices = {}
    seen = set(dict(tensor.free))
    repeated = []
    for axis, entry in enumerate(key):
        if isinstance(entry, slice):
            slices[axis] = range(shape[axis])[entry]
        elif isinstance(entry, Index):
            if entry in repeated:
                raise FormError(f"the index {entry} appears more than twice")
            if entry in seen:
                repeated.append(entry)
            seen.add(entry)
        elif not isinstance(entry, Integral):
            raise FormError(f"an index is an integer, an Index, a slice or ..., not {entry!r}")
    if [len(values) for values in slices.values()] == list(shape) and all(v.step == 1 for v in slices.values()):
        return tensor

    def component(position: Shape) -> Expr:
        chosen = {axis: values[n] for (axis, values), n in zip(slices.items(), position, strict=True)}
        return Indexed(tensor, MultiIndex(*(chosen.get(axis, entry) for axis, entry in enumerate(key))))

    return sum_over(tabulated(tuple(map(len, slices.values())), component), repeated)


def as_tensor(expressions: Operand, indices: Index | Sequence[Index] | None = None) -> Expr:
    """Make a tensor from nested sequences of components, or from a scalar and some of its free indices."""
    if indices is not None:
        free: tuple[Any, ...] = tuple(indices) if isinstance(indices, tuple | list) else (indices,)
        if not all(isinstance(index, Index) for index in free):
            raise FormError(f"as_tensor: expected free indices, not {free!r}")
        return ComponentTensor(as_ufl(expressions), MultiIndex(free)) if free else as_ufl(expressions)
    if isinstance(expressions, list | tuple):
        return ListTensor(*map(as_ufl, expressions))
    return as_ufl(expressions)


def _of_rank(what: str, rank: int, tensor: Expr) -> Expr:
    if len(tensor.ufl_shape) != rank:
        raise FormError(f"{what}: expected rank {rank}, found shape {tensor.ufl_shape}; as_tensor takes any rank")
    return tensor


def as_vector(expressions: Operand, index: Index | Sequence[Index] | None = None) -> Expr:
    """Make a tensor of rank 1, as `as_tensor` does. A list of vectors gives a matrix."""
    tensor = as_tensor(expressions, index)
    return tensor if index is None and tensor.ufl_shape else _of_rank("as_vector", 1, tensor)


def as_matrix(expressions: Operand, indices: Index | Sequence[Index] | None = None) -> Expr:
    """Make a tensor of rank 2, as `as_tensor` does."""
    return _of_rank("as_matrix", 2, as_tensor(expressions, indices))


def _unit(position: Shape, dim: int) -> Expr:
    shape = checked_shape((dim,) * len(position), "a unit tensor")
    if not all(0 <= n < dim for n in position):
        raise FormError(f"index {position} is out of range for shape {shape}")
    return tabulated(shape, lambda index: number(int(index == position)))


def unit_vector(i: int, d: int) -> Expr:
    """Return the vector of a dimension that is 1 at i, and 0 elsewhere."""
    return _unit((i,), d)


def unit_matrix(i: int, j: int, d: int) -> Expr:
    """Return the matrix of a dimension that is 1 at (i, j), and 0 elsewhere."""
    return _unit((i, j), d)


def unit_vectors(d: int) -> tuple[Expr, ...]:
    """Return all unit vectors of a dimension."""
    return tuple(unit_vector(n, d) for n in range(d))


def unit_matrices(d: int) -> tuple[Expr, ...]:
    """Return all unit matrices of a dimension, row by row."""
    return tuple(unit_matrix(m, n, d) for m in range(d) for n in range(d))
