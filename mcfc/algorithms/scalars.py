"""The leaves of scalar expressions, into which integrands are lowered."""

from __future__ import annotations

from typing import Any

from mcfc.algorithms.traversal import substitute
from mcfc.expr.core import Expr, Shape, Terminal
from mcfc.expr.differential import grad
from mcfc.expr.form_arguments import FormArgument, is_constant


class Component(Terminal):
    """One component of a function or geometric quantity, differentiated by some coordinates, on one side."""

    __slots__ = ()

    def __new__(cls, terminal: Expr, index: Shape = (), derivatives: Shape = (), side: str = "") -> Component:
        return cls._node(
            data=(terminal, index, derivatives, side),
            domain=terminal.domain,
            depends=terminal.depends,
            kind=f"{terminal.order} {index} {derivatives} {side}",
        )

    @property
    def terminal(self) -> Any:
        return self.data[0]

    @property
    def index(self) -> Shape:
        return self.data[1]

    @property
    def derivatives(self) -> Shape:
        return self.data[2]

    @property
    def side(self) -> str:
        return self.data[3]

    @property
    def flat_index(self) -> int:
        flat = 0
        for index, n in zip(self.index, self.terminal.ufl_shape, strict=True):
            flat = flat * n + index
        return flat

    def is_constant(self) -> bool:
        return isinstance(self.terminal, FormArgument) and is_constant(self.terminal.ufl_element(), self.flat_index)

    def on(self, side: str) -> Component:
        return Component(self.terminal, self.index, self.derivatives, side)

    def sort_key(self) -> Any:
        return self.terminal.sort_key() if isinstance(self.terminal, FormArgument) else 0

    def as_expression(self) -> Expr:
        expr = self.terminal
        for _ in self.derivatives:
            expr = grad(expr)
        expr = expr[self.index + self.derivatives]
        return expr(self.side) if self.side else expr


class Parameter(Terminal):
    """A number that depends on the region of the mesh. It lets integrals over many tags share one kernel."""

    __slots__ = ()

    def __new__(cls, position: int) -> Parameter:
        return cls._node(data=(position,), kind=str(position))

    @property
    def position(self) -> int:
        return self.data[0]


def lift(scalar: Expr) -> Expr:
    """Turn a lowered expression back into one of the language."""
    return substitute(scalar, lambda leaf: leaf.as_expression() if isinstance(leaf, Component) else leaf)
