"""Evaluation of expressions with NumPy."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import Component
from mcfc.algorithms.traversal import walk
from mcfc.errors import InputError
from mcfc.expr.arithmetic import Division, Power, Product, Sum
from mcfc.expr.conditionals import Condition, Conditional
from mcfc.expr.core import Expr, describe_free
from mcfc.expr.differential import Label, Variable
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.expr.literals import ImaginaryUnit, ScalarValue, Zero

_FUNCTIONS: dict[type, Callable[..., Any]] = {
    Sum: np.add, Product: np.multiply, Division: np.divide, Power: np.power, Conditional: np.where,
    Variable: lambda value, label: value,
}  # fmt: skip


def evaluate_scalar(root: Expr, leaf: Callable[[Any], Any]) -> Any:
    """Evaluate a lowered expression. `leaf` gives numbers or arrays for all terminals but the literals."""
    nodes = list(walk([root]))
    uses = Counter(operand for node in nodes for operand in node.ufl_operands)
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):  # a branch that is not taken may hold anything
        for node in nodes:
            if node.ufl_operands:
                function = _FUNCTIONS.get(type(node)) or type(node).evaluate
                values[node] = function(*[values[operand] for operand in node.ufl_operands])
                for operand in node.ufl_operands:
                    uses[operand] -= 1
                    if not uses[operand]:
                        del values[operand]
            elif isinstance(node, ScalarValue | Zero):
                values[node] = float(node.value)
            elif isinstance(node, ImaginaryUnit):
                values[node] = 1j
            else:
                values[node] = None if isinstance(node, Label) else leaf(node)
    return values[root]


def evaluate(expr: Expr, point: Any, mapping: Mapping[Expr, Any] | None = None) -> Any:
    """Evaluate at a point. `mapping` gives terminals a value, or a function `f(x)` or `f(x, derivatives)`."""
    if expr.free:
        raise InputError(f"cannot evaluate an expression with the free indices {describe_free(expr)}")
    x = () if point is None else tuple(np.atleast_1d(np.asarray(point, float)).tolist())
    given = dict(mapping or {})

    def leaf(node: Component) -> complex:
        terminal = node.terminal
        if isinstance(terminal, SpatialCoordinate) and terminal not in given and not node.derivatives:
            if len(x) != len(terminal):
                raise InputError(f"expected a point with {len(terminal)} coordinates, not {point!r}")
            return x[node.index[0]]
        if terminal not in given:
            raise InputError(f"no value was given for {terminal}")
        value = given[terminal]
        if callable(value):
            parameters = list(inspect.signature(value).parameters.values())
            if node.derivatives and len(parameters) < 2:
                raise InputError(f"the expression differentiates {terminal}; give a function f(x, derivatives)")
            required = len(parameters) > 1 and parameters[1].default is inspect.Parameter.empty
            value = value(x, node.derivatives) if node.derivatives or required else value(x)
        elif node.derivatives:
            return 0.0
        if np.shape(value) != terminal.ufl_shape:
            raise InputError(f"{terminal} has shape {terminal.ufl_shape}, but its value has shape {np.shape(value)}")
        return _number(np.asarray(value)[node.index])

    values = [evaluate_scalar(part, leaf) for part in Lowering()(expr).values()]
    if not expr.ufl_shape:
        return bool(values[0]) if isinstance(expr, Condition) else _number(values[0])
    return _nested(np.reshape(values, expr.ufl_shape))


def _number(value: Any) -> complex:
    return complex(value) if np.iscomplexobj(value) else float(value)


def _nested(array: np.ndarray) -> Any:
    return tuple(map(_nested, array)) if array.ndim else _number(array)
