"""Merging of integrands that differ only in numbers and constants, so that many tags cost one kernel."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

from mcfc.algorithms.scalars import Component, Parameter
from mcfc.algorithms.traversal import walk
from mcfc.expr.arithmetic import Division, Power, quotient
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Constant
from mcfc.expr.functions import BesselFunction
from mcfc.expr.literals import ScalarValue
from mcfc.forms.measures import Tag


@dataclass(frozen=True, eq=False)
class Region:
    """The entities that have one of `tags` (None for all), and there the literal or constant of each `Parameter`."""

    tags: tuple[Tag, ...] | None
    parameters: tuple[Expr, ...] = ()


Tags = tuple[Tag, ...] | None
#: An operand in a skeleton: a terminal, the number of an earlier row, or None for a gap.
_Reference = Expr | int | None
#: The operands that have to stay literals: an exponent, and the order of a Bessel function.
_FIXED_OPERANDS = {Power: 1, BesselFunction: 0}


class _Row(NamedTuple):
    operator: type[Expr]
    operands: tuple[_Reference, ...]


class Skeleton(NamedTuple):
    """An expression with a gap for each use of a number or a constant."""

    rows: tuple[_Row, ...]
    root: _Reference

    def filled(self, fillers: list[Expr]) -> Expr:
        gaps = iter(fillers)
        nodes: list[Expr] = []

        def resolve(reference: _Reference) -> Expr:
            if reference is None:
                return next(gaps)
            return nodes[reference] if isinstance(reference, int) else reference

        for operator, operands in self.rows:
            build: Callable[..., Expr] = quotient if operator is Division else operator
            nodes.append(build(*map(resolve, operands)))
        return resolve(self.root)

    def without_terminals(self) -> tuple[Hashable, list[Expr]]:
        """Return the structure, in which a terminal is only a place in a list, and that list."""
        places: dict[Expr, int] = {}

        def anonymous(reference: _Reference) -> Hashable:
            return (places.setdefault(reference, len(places)),) if isinstance(reference, Expr) else reference

        rows = tuple((operator, *map(anonymous, operands)) for operator, operands in self.rows)
        return (rows, anonymous(self.root)), list(places)


def _is_gap(node: Expr) -> bool:
    return isinstance(node, ScalarValue) or (isinstance(node, Component) and isinstance(node.terminal, Constant))


def skeleton_of(scalar: Expr, is_gap: Callable[[Expr], bool] = _is_gap) -> tuple[Skeleton, list[Expr]]:
    """Return an expression's skeleton, and what fills its gaps."""
    row_numbers: dict[Expr, int] = {}
    rows: list[_Row] = []
    fillers: list[Expr] = []

    def refer(operand: Expr, is_fixed: bool = False) -> _Reference:
        if is_gap(operand) and not is_fixed:
            fillers.append(operand)
            return None
        return row_numbers[operand] if operand.ufl_operands else operand

    for node in walk([scalar]):
        if node.ufl_operands:
            fixed = [n for kind, n in _FIXED_OPERANDS.items() if isinstance(node, kind)]
            row_numbers[node] = len(rows)
            rows.append(_Row(type(node), tuple(refer(x, n in fixed) for n, x in enumerate(node.ufl_operands))))
    return Skeleton(tuple(rows), refer(scalar)), fillers


def share_kernels(members: list[tuple[Tags, Expr]]) -> list[tuple[Expr, tuple[Region, ...]]]:
    """From (tags, integrand) pairs to as few integrands as possible, each with its regions."""
    if len(members) == 1:
        ((tags, scalar),) = members
        return [(scalar, (Region(tags),))]
    alike: dict[Skeleton, list[tuple[Tags, list[Expr]]]] = {}
    for tags, scalar in members:
        skeleton, fillers = skeleton_of(scalar)
        alike.setdefault(skeleton, []).append((tags, fillers))
    result = []
    for skeleton, group in alike.items():
        # A column holds what the members put into one gap. Those that differ become parameters, equal ones the same.
        parameters: dict[tuple[Expr, ...], int] = {}
        shared = [
            column[0] if len(set(column)) == 1 else Parameter(parameters.setdefault(column, len(parameters)))
            for column in zip(*(fillers for _, fillers in group), strict=True)
        ]
        regions = tuple(Region(tags, tuple(column[n] for column in parameters)) for n, (tags, _) in enumerate(group))
        result.append((skeleton.filled(shared), regions))
    return result
