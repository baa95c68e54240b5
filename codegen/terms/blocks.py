"""The blocks of an element tensor, one for each choice of a `Part` per argument. Equal blocks are computed once."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mcfc.codegen.spec.arguments import Part
from mcfc.codegen.terms.factorisation import Terms
from mcfc.codegen.terms.leaves import Table
from mcfc.expr.core import Expr


class Placed(NamedTuple):
    """A table, and the side whose placement it follows."""

    table: Table
    side: str


#: One table for each argument.
Tables = tuple[Placed, ...]
_Signature = frozenset[tuple[Tables, Expr]]


class Use(NamedTuple):
    """A place where a block goes in the element tensor."""

    parts: tuple[Part, ...]
    transposed: bool = False
    sign: int = 1


@dataclass(frozen=True, eq=False)
class Block:
    terms: Mapping[Tables, Expr]
    uses: tuple[Use, ...]
    #: If set, the arguments share one index: the block is the diagonal of a matrix.
    diagonal: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        shape = tuple(placed.table.basis.size for placed in next(iter(self.terms)))
        return shape[:1] if self.diagonal else shape

    @property
    def symmetric(self) -> bool:
        return len(self.shape) == 2 and all(self.terms.get(key[::-1]) is factor for key, factor in self.terms.items())


def _signature(terms: Mapping[Tables, Expr], transposed: bool, sign: int) -> _Signature:
    return frozenset((tables[::-1] if transposed else tables, sign * factor) for tables, factor in terms.items())


def find_blocks(terms: Terms, diagonal: bool = False) -> list[Block]:
    """Group terms into blocks, and merge those that are equal, opposite or transposed."""
    grouped: dict[tuple[Part, ...], dict[Tables, Expr]] = {}
    for key, factor in terms.items():
        parts = tuple(leaf.part for leaf in key)
        if not diagonal or parts[0] == parts[1]:
            tables = tuple(Placed(leaf.table, leaf.part.side) for leaf in key)
            grouped.setdefault(parts[:1] if diagonal else parts, {})[tables] = factor
    distinct: dict[_Signature, dict[Tables, Expr]] = {}
    uses: dict[_Signature, list[Use]] = {}
    for parts, own in grouped.items():
        flips = (False, True) if len(parts) == 2 else (False,)
        for sign, transposed in itertools.product((1, -1), flips):
            twin = _signature(own, transposed, sign)
            if twin in distinct:
                uses[twin].append(Use(parts, transposed, sign))
                break
        else:
            in_order = sorted(own, key=lambda tables: [placed.table.sort_key() for placed in tables])
            distinct[_signature(own, False, 1)] = {tables: own[tables] for tables in in_order}
            uses[_signature(own, False, 1)] = [Use(parts)]
    return [Block(own, tuple(uses[key]), diagonal) for key, own in distinct.items()]
