"""Algorithms on expressions and forms, and the tools for writing others."""

from mcfc.algorithms import evaluation, graph, printing  # noqa: F401
from mcfc.algorithms.degree import estimate_total_polynomial_degree
from mcfc.algorithms.graph import Graph, build_graph, to_dot
from mcfc.algorithms.lowering import expand_derivatives
from mcfc.algorithms.transformer import MultiFunction, ReuseTransformer, Transformer, apply_transformer
from mcfc.algorithms.traversal import extract_type, post_traversal, pre_traversal, traverse_terminals

__all__ = [
    "Graph", "MultiFunction", "ReuseTransformer", "Transformer", "apply_transformer", "build_graph",
    "estimate_total_polynomial_degree", "expand_derivatives", "extract_type", "post_traversal", "pre_traversal",
    "to_dot", "traverse_terminals",
]  # fmt: skip
