"""The blocks of an element tensor, one for each choice of a `Part` per argument. Equal blocks are computed once."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from mcfc.codegen.factorisation import Terms
from mcfc.codegen.tables import Part, Table
from mcfc.expr.core import Expr

#: For each argument a table, and the side whose placement it follows.
Tables = tuple[tuple[Table, str], ...]


@dataclass(frozen=True)
class Use:
    """A place where a block goes in the element tensor."""

    parts: tuple[Part, ...]
    transposed: bool = False
    sign: int = 1


@dataclass(eq=False)
class Block:
    terms: dict[Tables, Expr]
    #: If set, the arguments share one index: the block is the diagonal of a matrix.
    diagonal: bool = False
    uses: list[Use] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = tuple(table.basis.size for table, _ in next(iter(self.terms)))
        return shape[:1] if self.diagonal else shape

    @property
    def symmetric(self) -> bool:
        return len(self.shape) == 2 and all(self.terms.get(key[::-1]) is factor for key, factor in self.terms.items())


@dataclass(frozen=True)
class Result:
    """Where a body left a block: entry (i, j) is array[start + i × strides[0] + j × strides[1]]."""

    block: Block
    array: Any
    start: int
    strides: tuple[int, ...]
    #: For a vector in another order, the function from an index to the one in the array.
    where: Any = None

    def entry(self, use: Use, *index: Any) -> Expr:
        index = (self.where(index[0]),) if self.where else index
        strides = self.strides[::-1] if use.transposed else self.strides
        return use.sign * self.array[sum((i * stride for i, stride in zip(index, strides, strict=True)), self.start)]


def dense_strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    strides, step = [], 1
    for n in reversed(shape):
        strides.append(step)
        step *= n
    return tuple(reversed(strides))


def find_blocks(terms: Terms, diagonal: bool = False) -> list[Block]:
    """Group terms into blocks, and merge those that are equal, opposite or transposed."""
    grouped: dict[tuple[Part, ...], dict[Tables, Expr]] = {}
    for key, factor in terms.items():
        parts = tuple(leaf.part for leaf in key)
        if not diagonal or parts[0] == parts[1]:
            grouped.setdefault(parts, {})[tuple((leaf.table, leaf.part.side) for leaf in key)] = factor
    blocks: dict[frozenset[Any], Block] = {}
    for parts, own in grouped.items():
        own = dict(sorted(own.items(), key=lambda item: [table[1:] for table, _ in item[0]]))
        flips = (False, True) if len(parts) == 2 and not diagonal else (False,)
        for transposed, sign in ((t, s) for s in (1, -1) for t in flips):
            twin = frozenset((tables[::-1] if transposed else tables, sign * factor) for tables, factor in own.items())
            if twin in blocks:
                blocks[twin].uses.append(Use(parts[:1] if diagonal else parts, transposed, sign))
                break
        else:
            blocks[frozenset(own.items())] = Block(own, diagonal, [Use(parts[:1] if diagonal else parts)])
    return list(blocks.values())
