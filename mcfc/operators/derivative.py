"""The Gateaux derivative of a form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar, cast

from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import Component
from mcfc.elements.classes import FiniteElementBase, MixedElement, VectorElement, components
from mcfc.elements.parts import parts_of
from mcfc.elements.spaces import FunctionSpace
from mcfc.errors import FormError, UnsupportedError
from mcfc.expr import differential
from mcfc.expr.core import Expr, Shape, common_domain
from mcfc.expr.differential import CoefficientDerivative
from mcfc.expr.form_arguments import Argument, Coefficient
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.expr.indexing import tabulated
from mcfc.expr.literals import ZERO, Operand, as_ufl
from mcfc.forms.form import Form
from mcfc.forms.shape import by_points
from mcfc.operators.foreign import as_expression

Differentiable = TypeVar("Differentiable", Form, Expr)


def _targets(expr: Expr) -> list[Component]:
    """List the components of coefficients that an expression is made of."""
    if isinstance(expr, SpatialCoordinate):
        raise UnsupportedError("derivative: a shape derivative is that of a form, and by x alone")
    parts: list[Any] = list(Lowering()(expr).values()) if isinstance(expr, Expr) and not expr.free else [None]
    if not all(isinstance(p, Component) and isinstance(p.terminal, Coefficient) and not p.derivatives for p in parts):
        raise FormError(f"derivative: can differentiate by coefficients and their components, not by {expr}")
    return parts


def _element_of(targets: list[Component]) -> FiniteElementBase:
    """Return the element, or the sub-element, that has just these components."""
    element = targets[0].terminal.ufl_element()
    wanted = [target.flat_index for target in targets]
    pending = [(element, 0)] if all(target.terminal is targets[0].terminal for target in targets) else []
    while pending:
        element, start = pending.pop()
        if wanted == list(range(start, start + element.value_size())):
            return element
        for part in parts_of(element):
            pending.append((part, start))
            start += part.value_size()
    if len(targets) == 1:
        raise FormError(f"derivative: {targets[0]} has no element of its own; give the direction as a third argument")
    return MixedElement([_element_of([target]) for target in targets])


def _flat(expr: Expr) -> list[Expr]:
    return [expr[index] for index in components(expr.ufl_shape)]


def _listed(given: object) -> list[Any]:
    return list(given) if isinstance(given, tuple | list) else [given]


def _by_points(form: Form, x: Expr, direction: Any) -> Form:
    domain = common_domain(form.ufl_domain(), x.domain)
    assert domain is not None
    numbers = {argument.number() for argument in form.arguments()}
    if direction is None:
        element = VectorElement("Lagrange", domain.cell, domain.degree, variant="equispaced")
        direction = Argument(FunctionSpace(domain, element), max(numbers, default=-1) + 1)
    direction = as_ufl(direction)
    if taken := numbers & {argument.number() for argument in direction.depends}:
        raise FormError(f"derivative: the form already has an argument number {min(taken)}; leave the direction out")
    return Form(by_points(integral, domain, direction) for integral in form.integrals())


def derivative(
    form: Differentiable,
    coefficient: Operand,
    argument: Operand | None = None,
    coefficient_derivatives: Mapping[Coefficient, Operand] | None = None,
) -> Differentiable:
    """Differentiate by a coefficient, a tuple of them, a component or the mesh's points x, in the direction `argument`.

    The default direction is a new argument. `coefficient_derivatives` maps other coefficients to their derivatives
    by `coefficient`.
    """
    form, coefficient, argument = map(as_expression, (form, coefficient, argument))
    if not isinstance(form, Form | Expr):
        raise FormError(f"derivative: expected a form or an expression, not {type(form).__name__}")
    if isinstance(coefficient, SpatialCoordinate) and isinstance(form, Form) and not coefficient_derivatives:
        return _by_points(form, coefficient, argument)
    groups = [_targets(part) for part in _listed(coefficient)]
    targets = [target for group in groups for target in group]
    if not targets:
        raise FormError("derivative: no coefficient was given")
    existing = form.arguments() if isinstance(form, Form) else form.depends
    if argument is None:
        element = _element_of(targets) if len(groups) == 1 else MixedElement([_element_of(group) for group in groups])
        number = max((a.number() + 1 for a in existing), default=0)
        argument = Argument(FunctionSpace(targets[0].domain, element), number)
    elif isinstance(coefficient, Expr) and isinstance(argument, Expr) and argument.ufl_shape != coefficient.ufl_shape:
        raise FormError(
            f"derivative: {coefficient} has shape {coefficient.ufl_shape}, the direction {argument.ufl_shape}"
        )
    direction = [part for given in _listed(argument) for part in _flat(as_ufl(given))]
    if len(direction) != len(targets):
        raise FormError(f"derivative: {len(targets)} components are varied, but the direction has {len(direction)}")
    taken = {a.number() for a in existing} & {a.number() for part in direction for a in part.depends}
    if taken:
        raise FormError(f"derivative: the form already has an argument number {min(taken)}; leave the direction out")
    varied: dict[Expr, dict[Shape, Expr]] = {}
    for target, part in zip(targets, direction, strict=True):
        entries = varied.setdefault(target.terminal, {})
        entries[target.index] = entries.get(target.index, ZERO) + part
    for dependent, slope in _slopes(coefficient_derivatives or {}, groups, coefficient).items():
        varied[dependent] = {
            index: sum((s * d for s, d in zip(row, direction, strict=True)), ZERO)
            for index, row in zip(components(dependent.ufl_shape), slope, strict=True)
        }
    pairs = [x for w, entries in varied.items() for x in (w, _padded(w.ufl_shape, entries))]
    if isinstance(form, Form):
        return form.map(lambda integrand: CoefficientDerivative(integrand, *pairs))
    return CoefficientDerivative(form, *pairs)


def _padded(shape: Shape, entries: dict[Shape, Expr]) -> Expr:
    return tabulated(shape, lambda index: entries.get(index, ZERO))


def _slopes(given: Mapping[Any, Any], groups: list[list[Component]], by: Any) -> dict[Expr, list[list[Expr]]]:
    """Return for each dependent coefficient the matrix of its components' derivatives by the varied components."""
    slopes: dict[Expr, list[list[Expr]]] = {}
    for dependent, value in given.items():
        if not isinstance(dependent, Coefficient):
            raise FormError(f"coefficient_derivatives: a key is a Coefficient, not {dependent}")
        blocks = [as_ufl(block) for block in (_listed(value) if len(groups) > 1 else [value])]
        expected = [dependent.ufl_shape + part.ufl_shape for part in _listed(by)]
        if [block.ufl_shape for block in blocks] != expected:
            raise FormError(
                f"coefficient_derivatives: the derivative of {dependent} must have shape "
                f"{' and '.join(map(str, expected))}, not {blocks[0].ufl_shape}"
            )
        flat = [_flat(block) for block in blocks]
        slopes[dependent] = [
            [x for f, g in zip(flat, groups, strict=True) for x in f[n * len(g) : (n + 1) * len(g)]]
            for n in range(len(components(dependent.ufl_shape)))
        ]
    return slopes


def diff(f: Differentiable, v: Operand) -> Differentiable:
    """Differentiate an expression or a form by a variable, a coefficient or x. The axes of `v` come last."""
    own: Any = as_expression(f)
    v = as_ufl(as_expression(v))
    if not isinstance(own, Form):
        return cast(Differentiable, differential.diff(own, v))
    if v.ufl_shape:
        raise FormError(f"diff: a form is a scalar, so it takes a scalar variable, not one of shape {v.ufl_shape}")
    return cast(Differentiable, own.map(lambda integrand: differential.diff(integrand, v)))
