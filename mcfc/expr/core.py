"""The expression node.

Nodes are interned: two that are built alike are one object. Equality is therefore identity, which costs nothing
on a DAG of any depth. All that a constructor needs to know about an operand is cached on it, so that building
an expression is linear in its size.
"""

from __future__ import annotations

import itertools
import math
import operator
import os
import re
import weakref
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from mcfc import limits, syntax
from mcfc.cells import Cell, Mesh
from mcfc.errors import FormError, UnsupportedError

Shape = tuple[int, ...]

# What lies somewhere below a node, as bits of `Expr.flags`.
ON_FACET, RESTRICTED, ONE_SIDED, VARYING, DERIVATIVE, ANNOTATED = (1 << n for n in range(6))

#: The first counts belong to the predefined indices i, j, k, l, p, q, r and s.
_counter = itertools.count(8)


@dataclass(frozen=True, order=True)
class Identifier:
    """A count, for ordering, and a random token, so that objects unpickled from another process stay distinct."""

    count: int = field(default_factory=lambda: next(_counter))
    token: bytes = field(default_factory=lambda: os.urandom(8), repr=False)


class Index(Identifier):
    """A free index. Repeating it in a product or a subscript sums over it."""

    def __str__(self) -> str:
        return "ijklpqrs"[self.count] if self.count < 8 else f"i_{self.count}"


Free = tuple[tuple[Index, int], ...]


class _Entry(weakref.ref[Any]):
    """A node in the table of all nodes. A WeakValueDictionary would take a third of the time to build one."""

    __slots__ = ("key",)
    key: tuple[Any, ...]


_nodes: dict[tuple[Any, ...], _Entry] = {}


def _forget(entry: _Entry, nodes: dict[tuple[Any, ...], _Entry] = _nodes) -> None:
    if nodes.get(entry.key) is entry:
        del nodes[entry.key]


_set = object.__setattr__
CLASSES: dict[str, type[Expr]] = {}


class Expr:
    """A tensor-valued expression with a shape and a set of free indices."""

    __slots__ = ("__weakref__", "data", "depends", "domain", "flags", "free", "order", "ufl_operands", "ufl_shape")
    __array_ufunc__ = None
    handler_name: ClassVar[str] = "expr"
    _seed: ClassVar[int] = 0

    ufl_operands: tuple[Expr, ...]
    ufl_shape: Shape
    #: What a terminal holds.
    data: tuple[Any, ...]
    #: The free indices with their ranges, sorted.
    free: Free
    domain: Mesh | None
    #: The Arguments below this node.
    depends: frozenset[Any]
    flags: int
    #: A hash of the structure alone. It sorts operands the same way in every process.
    order: int

    def __init_subclass__(cls) -> None:
        cls.handler_name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()
        cls._seed = zlib.crc32(cls.__name__.encode())
        CLASSES[cls.__name__] = cls

    @classmethod
    def _node(
        cls,
        operands: tuple[Expr, ...] = (),
        shape: Shape = (),
        free: Free = (),
        *,
        data: tuple[Any, ...] = (),
        domain: Mesh | None = None,
        flags: int | None = None,
        depends: frozenset[Any] = frozenset(),
        kind: str = "",
    ) -> Self:
        """Return the one node of this class with these operands and data. `kind` is what `order` sees of the data."""
        key = (cls, operands, data)
        entry = _nodes.get(key)
        if entry is not None and (node := entry()) is not None:
            return node
        if (shape or free) and math.prod(shape) * math.prod(n for _, n in free) > limits.COMPONENTS:
            raise UnsupportedError(
                f"an expression of shape {shape} with index ranges {[n for _, n in free]} "
                f"is past the limit of {limits.COMPONENTS} components"
            )
        inherited = 0
        order = [cls._seed, zlib.crc32(kind.encode()) if kind else 0]
        for operand in operands:
            inherited |= operand.flags
            order.append(operand.order)
            if operand.depends:
                depends = depends | operand.depends if depends else operand.depends
            if operand.domain is not domain:
                domain = common_domain(domain, operand.domain)
        node = object.__new__(cls)
        _set(node, "ufl_operands", operands)
        _set(node, "ufl_shape", shape)
        _set(node, "data", data)
        _set(node, "free", free)
        _set(node, "domain", domain)
        _set(node, "depends", depends)
        _set(node, "flags", inherited if flags is None else flags)
        _set(node, "order", hash(tuple(order)))
        entry = _Entry(node, _forget)
        entry.key = key
        first = _nodes.setdefault(key, entry)
        if first is not entry:  # another thread has just made this node, or an earlier one is dying
            if (other := first()) is not None:
                return other
            _nodes[key] = entry
        return node

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("expressions are immutable")

    def __reduce__(self) -> tuple[Any, ...]:
        return syntax.reduce(self)

    def reconstruct(self, *operands: Expr) -> Expr:
        """Apply this node's operator to other operands."""
        return self if all(map(operator.is_, operands, self.ufl_operands)) else type(self)(*operands)

    def operands(self) -> tuple[Expr, ...]:
        return self.ufl_operands

    def shape(self) -> Shape:
        return self.ufl_shape

    def rank(self) -> int:
        return len(self.ufl_shape)

    def free_indices(self) -> tuple[Index, ...]:
        return tuple(index for index, _ in self.free)

    def index_dimensions(self) -> dict[Index, int]:
        return dict(self.free)

    @property
    def ufl_free_indices(self) -> tuple[int, ...]:
        return tuple(index.count for index, _ in self.free)

    @property
    def ufl_index_dimensions(self) -> Shape:
        return tuple(n for _, n in self.free)

    def ufl_domain(self) -> Mesh | None:
        return self.domain

    def cell(self) -> Cell | None:
        return self.domain.cell if self.domain else None

    def geometric_dimension(self) -> int:
        if self.domain is None:
            raise FormError(f"{self} has no cell, so its geometric dimension is unknown")
        return self.domain.cell.gdim

    def __str__(self) -> str:
        return syntax.text(self)

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        return f"${syntax.latex(self)}$"

    def __add__(self, other: object) -> Expr:
        return syntax.arithmetic("+", self, other)

    def __radd__(self, other: object) -> Expr:
        return syntax.arithmetic("+", other, self)

    def __sub__(self, other: object) -> Expr:
        return syntax.arithmetic("-", self, other)

    def __rsub__(self, other: object) -> Expr:
        return syntax.arithmetic("-", other, self)

    def __mul__(self, other: object) -> Expr:
        return syntax.arithmetic("*", self, other)

    def __rmul__(self, other: object) -> Expr:
        return syntax.arithmetic("*", other, self)

    def __truediv__(self, other: object) -> Expr:
        return syntax.arithmetic("/", self, other)

    def __rtruediv__(self, other: object) -> Expr:
        return syntax.arithmetic("/", other, self)

    def __pow__(self, other: object) -> Expr:
        return syntax.arithmetic("**", self, other)

    def __rpow__(self, other: object) -> Expr:
        return syntax.arithmetic("**", other, self)

    def __neg__(self) -> Expr:
        return -1 * self

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return syntax.absolute(self)

    def __lt__(self, other: object) -> Expr:
        return syntax.comparisons["<"](self, other)

    def __le__(self, other: object) -> Expr:
        return syntax.comparisons["<="](self, other)

    def __gt__(self, other: object) -> Expr:
        return syntax.comparisons[">"](self, other)

    def __ge__(self, other: object) -> Expr:
        return syntax.comparisons[">="](self, other)

    def __getitem__(self, key: object) -> Expr:
        return syntax.subscript(self, key)

    def __xor__(self, indices: object) -> Expr:
        return syntax.as_tensor(self, indices)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not self.ufl_shape:
            raise TypeError("a scalar expression has no length")
        return self.ufl_shape[0]

    def __iter__(self) -> Iterator[Expr]:
        return iter([self[n] for n in range(len(self))])

    def __float__(self) -> float:
        return float(self(()))

    def __call__(self, where: object, mapping: object = None, component: Shape = ()) -> Any:
        """Restrict to the side '+' or '-', or evaluate at a point with `mapping` from terminals to values."""
        if isinstance(where, str):
            return syntax.restrict(self, where)
        return syntax.evaluate(self[component] if component else self, where, mapping)

    @property
    def T(self) -> Expr:
        return syntax.transpose(self)

    # NumPy's `real` and `imag` ask for these two. Without them, they would take any expression to be real.
    @property
    def real(self) -> Expr:
        return syntax.real(self)

    @property
    def imag(self) -> Expr:
        return syntax.imag(self)

    def dx(self, *indices: object) -> Expr:
        """Differentiate by one coordinate after another."""
        return syntax.partial_derivative(self, *indices)


class Terminal(Expr):
    """A leaf of the DAG."""

    __slots__ = ()

    @classmethod
    def restore(cls, *data: object) -> Expr:
        """Return the terminal that has this `data`."""
        return cls(*data)


class Operator(Expr):
    """An inner node. Its class and its operands say all there is to it."""

    __slots__ = ()


def common_domain(a: Mesh | None, b: Mesh | None) -> Mesh | None:
    """Return the domain of an expression with parts on `a` and on `b`."""
    if a is None or b is None:
        return a or b
    if a.cell != b.cell:
        raise FormError(f"cannot combine expressions on different cells: {a.cell} and {b.cell}")
    return a if a.degree >= b.degree else b


def merge_free(what: str, *operands: Expr) -> Free:
    """Return the union of the operands' free indices."""
    ranges: dict[Index, int] = {}
    for operand in operands:
        for index, n in operand.free:
            if ranges.setdefault(index, n) != n:
                raise FormError(f"{what}: the index {index} ranges over both {ranges[index]} and {n} values")
    return tuple(sorted(ranges.items()))


def describe_free(expr: Expr) -> str:
    return "(" + ", ".join(f"{index} < {n}" for index, n in expr.free) + ")"


def require_alike(what: str, a: Expr, b: Expr) -> None:
    """Raise unless two expressions have the same shape and free indices."""
    if a.ufl_shape != b.ufl_shape:
        raise FormError(f"{what}: shapes {a.ufl_shape} and {b.ufl_shape} differ")
    if a.free != b.free:
        raise FormError(f"{what}: free indices {describe_free(a)} and {describe_free(b)} differ")


def require_scalar(what: str, expr: Expr, hint: str = "") -> None:
    """Raise unless an expression is a scalar without free indices."""
    if expr.ufl_shape:
        raise FormError(f"{what}: expected a scalar, found shape {expr.ufl_shape}{hint}")
    if expr.free:
        raise FormError(f"{what}: expected no free indices, found {describe_free(expr)}")
