"""How lowered expressions depend on their arguments."""

from __future__ import annotations

from typing import Any

from mcfc.algorithms.traversal import fold
from mcfc.errors import FormError
from mcfc.expr.arithmetic import Division, Product, Sum, quotient
from mcfc.expr.complex_parts import ComplexOperator
from mcfc.expr.conditionals import Conditional
from mcfc.expr.core import Expr
from mcfc.expr.differential import Variable
from mcfc.expr.literals import ZERO, Zero

Parts = dict[frozenset[Any], Expr]


def describe_arguments(arguments: Any) -> str:
    roles = {0: "the test function", 1: "the trial function"}
    names = [f"{roles.get(a.number(), 'the argument')} {a}" for a in sorted(arguments, key=lambda a: a.number())]
    return " and ".join(names) or "no argument"


def _nonlinear(arguments: Any, how: str) -> FormError:
    return FormError(
        f"the form is not linear in {describe_arguments(arguments)}, which {how}; "
        "the unknown of a nonlinear problem is a Coefficient"
    )


def _split(node: Expr, *parts: Parts) -> Parts:
    if isinstance(node, Zero):
        return {}
    if not parts:
        return {node.depends: node}
    operands = node.ufl_operands
    if isinstance(node, Variable):
        return parts[0]
    if isinstance(node, ComplexOperator):
        return {key: type(node)(part) for key, part in parts[0].items()}
    if isinstance(node, Sum):
        return {key: Sum(parts[0].get(key, ZERO), parts[1].get(key, ZERO)) for key in parts[0] | parts[1]}
    if isinstance(node, Product):
        result: Parts = {}
        for left, a in parts[0].items():
            for right, b in parts[1].items():
                if left & right:
                    raise _nonlinear(left & right, "is multiplied by itself")
                result[left | right] = Sum(result.get(left | right, ZERO), Product(a, b))
        return result
    if isinstance(node, Division):
        if operands[1].depends:
            raise _nonlinear(operands[1].depends, "is in a denominator")
        return {key: quotient(part, operands[1]) for key, part in parts[0].items()}
    if isinstance(node, Conditional):
        return {
            key: Conditional(operands[0], parts[1].get(key, ZERO), parts[2].get(key, ZERO))
            for key in parts[1] | parts[2]
        }
    raise _nonlinear(node.depends, f"is inside {getattr(node, 'name', node.handler_name)}")


def split_by_arguments(scalar: Expr) -> Parts:
    """Write a lowered expression as a sum of parts, each linear in one set of arguments, or raise FormError."""
    return fold(scalar, _split, children=lambda node: node.ufl_operands if node.depends else ())
