"""Base classes for algorithms with one handler per kind of node."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from mcfc.algorithms.traversal import fold
from mcfc.errors import FormError
from mcfc.expr.core import Expr


class MultiFunction:
    """Calls the method named after a node's class (`sum`, `list_tensor`), or after its closest base class."""

    def handler(self, node: Expr) -> Callable[..., Any]:
        for base in type(node).__mro__[:-1]:
            method = getattr(self, vars(base)["handler_name"], None)
            if callable(method):
                return method
        raise FormError(
            f"{type(self).__name__} has no handler for {type(node).__name__}; "
            f"define {node.handler_name}, or operator, terminal or expr"
        )

    def __call__(self, node: Expr, *arguments: Any) -> Any:
        return self.handler(node)(node, *arguments)


class Transformer(MultiFunction):
    """Applies its handlers to a whole expression.

    A handler `(self, node, *operands)` gets the results for the node's operands. A handler `(self, node)` is called
    before them, and may `visit` them itself.
    """

    def visit(self, expr: Expr) -> Any:
        bottom_up: dict[type, bool] = {}

        def children(node: Expr) -> tuple[Expr, ...]:
            if type(node) not in bottom_up:
                parameters = list(inspect.signature(self.handler(node)).parameters.values())
                bottom_up[type(node)] = len(parameters) > 1 or parameters[0].kind is inspect.Parameter.VAR_POSITIONAL
            return node.ufl_operands if bottom_up[type(node)] else ()

        return fold(expr, lambda node, *operands: self.handler(node)(node, *operands), children=children)

    def reuse(self, node: Expr) -> Expr:
        return node

    def reuse_if_possible(self, node: Expr, *operands: Expr) -> Expr:
        return node.reconstruct(*operands)


class ReuseTransformer(Transformer):
    """A Transformer that leaves alone every node for which a subclass has no handler."""

    expr = Transformer.reuse_if_possible


def apply_transformer(source: Any, transformer: Transformer) -> Any:
    """Transform an expression, or each integrand of a form."""
    return source.map(transformer.visit) if hasattr(source, "integrals") else transformer.visit(source)
