"""Expressions as lists of vertices and edges: for algorithms, for pickling and for Graphviz."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from mcfc.algorithms.printing import text
from mcfc.algorithms.traversal import Source, post_traversal
from mcfc.expr.core import CLASSES, Expr
from mcfc.expr.form_arguments import given_name, set_name


class Graph:
    """The distinct nodes of an expression or a form, operands first, and an edge (i, j) for each operand j of i."""

    def __init__(self, source: Source) -> None:
        self.vertices = list(post_traversal(source))
        self.position = {node: n for n, node in enumerate(self.vertices)}
        #: For each vertex, the positions of its operands, and of the vertices that use it.
        self.operands = [[self.position[operand] for operand in node.ufl_operands] for node in self.vertices]
        self.users: list[list[int]] = [[] for _ in self.vertices]
        self.edges = [(i, j) for i, operands in enumerate(self.operands) for j in operands]
        for i, j in self.edges:
            self.users[j].append(i)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.vertices, self.edges))


def build_graph(source: Source) -> tuple[list[Expr], list[tuple[int, int]]]:
    """Return the vertices and the edges of a `Graph`."""
    graph = Graph(source)
    return graph.vertices, graph.edges


def flatten(expr: Expr) -> list[tuple[Any, ...]]:
    graph = Graph(expr)
    return [
        (type(node).__name__, operands, node.data, None if operands else given_name(node))
        for node, operands in zip(graph.vertices, graph.operands, strict=True)
    ]


def rebuild(rows: list[tuple[Any, ...]]) -> Expr:
    nodes: list[Expr] = []
    for kind, operands, data, name in rows:
        cls: Any = CLASSES[kind]
        nodes.append(cls(*(nodes[n] for n in operands)) if operands else cls.restore(*data))
        if name is not None:
            set_name(nodes[-1], name)
    return nodes[-1]


def _quoted(label: str) -> str:
    escaped = label.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else " " for c in escaped) + '"'


def to_dot(forms: Mapping[str, Any]) -> str:
    """Return the DAGs of named forms in the DOT language."""
    lines = ["digraph forms {", "  ordering=out;"]
    for f, (name, form) in enumerate(forms.items()):
        graph = Graph(form)
        lines.append(f"  f{f} [label={_quoted(name)}, shape=doubleoctagon];")
        for n, node in enumerate(graph.vertices):
            label, shape = (type(node).__name__, "ellipse") if node.ufl_operands else (text(node), "box")
            lines.append(f"  f{f}_{n} [label={_quoted(label)}, shape={shape}];")
        lines += [f"  f{f}_{i} -> f{f}_{j};" for i, j in graph.edges]
        for integral in form.integrals():
            lines.append(
                f"  f{f} -> f{f}_{graph.position[integral.integrand()]} [label={_quoted(str(integral.measure))}];"
            )
    return "\n".join([*lines, "}", ""])
