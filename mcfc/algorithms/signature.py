"""A digest of expressions that is the same in every process, whatever else was built before."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

from mcfc.algorithms.scalars import Component
from mcfc.algorithms.traversal import walk
from mcfc.expr.core import Expr, Identifier
from mcfc.expr.form_arguments import Coefficient


def signature(roots: Sequence[Expr], coefficients: Sequence[Expr], context: Any = ()) -> str:
    """Hash expressions and `context`. A coefficient counts by its position, an index or label by its first use."""
    identifiers = {coefficient.data[1]: n for n, coefficient in enumerate(coefficients)}

    def describe(value: object) -> Any:
        if isinstance(value, Identifier):
            return f"#{identifiers.setdefault(value, len(identifiers))}"
        if isinstance(value, Expr):
            return "Coefficient" if isinstance(value, Coefficient) else type(value).__name__, describe(value.data)
        if isinstance(value, frozenset):
            return sorted(repr(describe(item)) for item in value)
        return [describe(item) for item in value] if isinstance(value, tuple) else value

    position: dict[Expr, int] = {}
    rows: list[Any] = []
    terminals: dict[Expr, str] = {}
    for node in walk(roots):
        position[node] = len(rows)
        if node.ufl_operands:
            rows.append((node.handler_name, *[position[operand] for operand in node.ufl_operands]))
        elif isinstance(node, Component):
            if node.terminal not in terminals:
                terminals[node.terminal] = repr(describe(node.terminal))
            rows.append((terminals[node.terminal], *node.data[1:]))
        else:
            rows.append(describe(node))
    return hashlib.sha256(repr((rows, [position[root] for root in roots], context)).encode()).hexdigest()
