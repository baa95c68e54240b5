"""Merging of integrands that differ only in numbers and constants, so that many tags cost one kernel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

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


def _is_slot(node: Expr) -> bool:
    return isinstance(node, ScalarValue) or (isinstance(node, Component) and isinstance(node.terminal, Constant))


def _skeleton(scalar: Expr) -> tuple[tuple[Any, ...], list[Expr]]:
    """Return an expression as rows with a gap for each use of a number or constant, and what fills the gaps."""
    position: dict[Expr, int] = {}
    rows: list[Any] = []
    fillers: list[Expr] = []

    def refer(operand: Expr, fixed: bool = False) -> Any:
        if _is_slot(operand) and not fixed:
            fillers.append(operand)
            return None
        return position[operand] if operand.ufl_operands else (operand,)

    for node in walk([scalar]):
        if node.ufl_operands:
            position[node] = len(rows)
            fixed = 1 if isinstance(node, Power) else 0 if isinstance(node, BesselFunction) else -1
            rows.append((type(node), *[refer(operand, n == fixed) for n, operand in enumerate(node.ufl_operands)]))
    rows.append((None, refer(scalar)))
    return tuple(rows), fillers


def _fill(rows: tuple[Any, ...], fillers: list[Expr]) -> Expr:
    gaps, nodes = iter(fillers), list[Expr]()
    for cls, *references in rows:
        operands = [next(gaps) if r is None else r[0] if isinstance(r, tuple) else nodes[r] for r in references]
        nodes.append(operands[0] if cls is None else (quotient if cls is Division else cls)(*operands))
    return nodes[-1]


def share_kernels(members: list[tuple[Any, Expr]]) -> list[tuple[Expr, tuple[Region, ...]]]:
    """From (tags, integrand) pairs to as few integrands as possible, each with its regions."""
    if len(members) == 1:
        return [(members[0][1], (Region(members[0][0]),))]
    alike: dict[tuple[Any, ...], list[tuple[Any, list[Expr]]]] = {}
    for tags, scalar in members:
        rows, fillers = _skeleton(scalar)
        alike.setdefault(rows, []).append((tags, fillers))
    result = []
    for rows, group in alike.items():
        varying: dict[tuple[Expr, ...], int] = {}
        shared = [
            column[0] if len(set(column)) == 1 else Parameter(varying.setdefault(column, len(varying)))
            for column in zip(*(fillers for _, fillers in group), strict=True)
        ]
        regions = tuple(Region(tags, tuple(column[n] for column in varying)) for n, (tags, _) in enumerate(group))
        result.append((_fill(rows, shared), regions))
    return result
