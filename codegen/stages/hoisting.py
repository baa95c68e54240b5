"""A rewrite: compute once for an entity what does not vary over its points."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from mcfc.algorithms.traversal import fold
from mcfc.codegen.stages.ir import Assignment, Load, Pointwise, Program, Stage, Substitution, Tensor
from mcfc.expr.conditionals import Condition
from mcfc.expr.core import Expr
from mcfc.expr.literals import is_literal


def fixed_parts(roots: Iterable[Expr], varies: Callable[[Expr], bool]) -> list[Expr]:
    """Return the largest subexpressions in which no leaf varies."""
    roots = list(roots)
    moving: dict[Expr, bool] = {}
    for root in roots:
        fold(root, lambda node, *below: any(below) if below else varies(node), moving)
    used = [operand for node, moves in moving.items() if moves for operand in node.ufl_operands]
    return [node for node in dict.fromkeys(used + roots) if not moving[node] and not is_literal(node)]


def _numbers_in(part: Expr) -> list[Expr]:
    """A tensor cannot hold a truth value, so the two sides of a comparison are kept in its place."""
    if not isinstance(part, Condition):
        return [] if is_literal(part) else [part]
    return [number for operand in part.ufl_operands for number in _numbers_in(operand)]


def _hoisted(stage: Pointwise, earlier: Pointwise) -> list[Stage]:
    parts = fixed_parts(stage.values, lambda leaf: isinstance(leaf, Load) and bool(leaf.axes))
    numbers = dict.fromkeys(number for part in parts for number in _numbers_in(part))
    hoisted = [Assignment(Tensor(stage.names.get(number, "c")).whole(), number) for number in numbers]
    substitute = Substitution(lambda leaf: leaf, stage.names)
    for target, value in hoisted:
        substitute.fix(value, target)
    assignments = tuple(Assignment(target, substitute(value)) for target, value in stage.assignments)
    once = Pointwise((), (*earlier.assignments, *hoisted), {**earlier.names, **stage.names})
    rest = Pointwise(stage.axes, assignments, substitute.names)
    return [once, rest] if once.assignments else [rest]


def hoist(program: Program) -> Program:
    """What is hoisted joins a stage without axes that comes just before, so that the two share their geometry."""
    stages: list[Stage] = []
    for stage in program.stages:
        if not isinstance(stage, Pointwise) or not stage.axes:
            stages.append(stage)
            continue
        earlier = Pointwise((), ())
        if stages and isinstance(stages[-1], Pointwise) and not stages[-1].axes:
            earlier = stages[-1]
            stages.pop()
        stages += _hoisted(stage, earlier)
    return program.with_stages(stages)
