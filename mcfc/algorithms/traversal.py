"""The one traversal of expression DAGs. It is iterative, so depth costs no stack."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, Protocol, TypeAlias, TypeVar

from mcfc.expr.core import Expr, Terminal

Children = Callable[[Any], Iterable[Any]]
_operands: Children = attrgetter("ufl_operands")


def walk(
    roots: Iterable[Any], children: Children = _operands, skip: Container[Any] = (), before: bool = False
) -> Iterator[Any]:
    """Yield each node once, after its children or `before` them. Nodes in `skip` are neither yielded nor entered."""
    seen = set()
    stack: list[tuple[Any, Iterator[Any]]] = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if node not in seen and node not in skip:
                seen.add(node)
                if before:
                    yield node
                stack.append((node, iter(children(node))))
                break
        else:
            node = stack.pop()[0]
            if stack and not before:
                yield node


def fold(
    root: Expr, rule: Callable[..., Any], cache: dict[Any, Any] | None = None, children: Children = _operands
) -> Any:
    """Return `rule(root, *results of its children)`, with the rule applied once per node."""
    results = {} if cache is None else cache
    if root not in results:
        for node in walk((root,), children, results):
            results[node] = rule(node, *[results[child] for child in children(node)])
    return results[root]


def substitute(root: Expr, leaf: Callable[[Any], Expr], cache: dict[Any, Any] | None = None) -> Expr:
    """Rebuild an expression with `leaf(terminal)` in place of each terminal."""
    return fold(root, lambda node, *operands: node.reconstruct(*operands) if operands else leaf(node), cache)


class HasIntegrand(Protocol):
    def integrand(self) -> Expr: ...


class HasIntegrals(Protocol):
    def integrals(self) -> Sequence[HasIntegrand]: ...


#: An expression, an integral or a form. The last two belong to a higher layer.
Source: TypeAlias = Expr | HasIntegrand | HasIntegrals
Node = TypeVar("Node", bound=Expr)


def expressions(source: Source) -> list[Expr]:
    """List the integrands of a form or an integral, or an expression itself."""
    if hasattr(source, "integrals"):
        return [integral.integrand() for integral in source.integrals()]
    return [source.integrand() if hasattr(source, "integrand") else source]


def pre_traversal(source: Source) -> Iterator[Expr]:
    """Yield each distinct node of an expression or a form, before its operands."""
    return walk(expressions(source), before=True)


def post_traversal(source: Source) -> Iterator[Expr]:
    """Yield each distinct node of an expression or a form, after its operands."""
    return walk(expressions(source))


def traverse_terminals(source: Source) -> Iterator[Expr]:
    """Yield each distinct terminal of an expression or a form."""
    return (node for node in post_traversal(source) if isinstance(node, Terminal))


def extract_type(source: Source, kind: type[Node] | tuple[type[Node], ...]) -> list[Node]:
    """List the distinct nodes of a class."""
    return [node for node in post_traversal(source) if isinstance(node, kind)]
