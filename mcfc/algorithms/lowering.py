"""Lowering of tensor algebra, index notation and derivatives to scalar operations on `Component`s."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from mcfc.algorithms.differentiation import differentiator
from mcfc.algorithms.scalars import Component, lift
from mcfc.algorithms.traversal import fold, substitute
from mcfc.elements.classes import components
from mcfc.expr.arithmetic import Division, Product, Sum, quotient, total
from mcfc.expr.complex_parts import ComplexOperator
from mcfc.expr.conditionals import Conditional
from mcfc.expr.core import DERIVATIVE, Expr, Index, Shape
from mcfc.expr.differential import CoefficientDerivative, Label, SpatialDerivative, Variable, VariableDerivative
from mcfc.expr.form_arguments import FormArgument
from mcfc.expr.functions import MathFunction
from mcfc.expr.geometry import GeometricQuantity, SpatialCoordinate
from mcfc.expr.indexing import ComponentTensor, Indexed, IndexSum, ListTensor, MultiIndex, tabulated
from mcfc.expr.literals import ONE, ZERO, Identity, PermutationSymbol, Zero
from mcfc.expr.restrictions import Restricted
from mcfc.expr.tensor_algebra import Components, CompoundTensorOperator

#: A lowered node: its components, for each tuple of values of its free indices.
Lowered = dict[Shape, Components]
Binding = dict[Index, int]
_SCALAR_OPERATIONS = (Sum, Product, MathFunction)


class Lowering:
    """Lowers expressions, and shares the work between them."""

    def __init__(self) -> None:
        self._lowered: dict[Expr, Lowered] = {}
        self._restricted: dict[str, dict[Expr, Expr]] = {"+": {}, "-": {}}
        self._partials = [differentiator(functools.partial(_spatial_seed, k)) for k in range(3)]

    def __call__(self, expr: Expr) -> Components:
        """Return the scalar components of an expression without free indices."""
        return fold(expr, self._lower, self._lowered)[()]

    def partial(self, scalar: Expr, axis: int) -> Expr:
        return self._partials[axis](scalar)

    def restrict(self, scalar: Expr, side: str) -> Expr:
        def leaf(node: Expr) -> Expr:
            return node.on(side) if isinstance(node, Component) and not node.side else node

        return substitute(scalar, leaf, self._restricted[side]) if side else scalar

    def _lower(self, node: Expr, *operands: Lowered) -> Lowered:
        if not node.ufl_shape and not node.free and isinstance(node, _SCALAR_OPERATIONS):  # by far the commonest
            scalar = type(node)(*[operand[()][()] for operand in operands])
            return {(): Components((), lambda _: scalar)}
        if isinstance(node, MultiIndex | Label):
            return {}
        if not node.free:
            return {(): Components(node.ufl_shape, self._entry(node, {}))}
        free = node.free_indices()
        return {
            values: Components(node.ufl_shape, self._entry(node, dict(zip(free, values, strict=True))))
            for values in components(node.ufl_index_dimensions)
        }

    def _at(self, node: Expr, binding: Binding) -> Components:
        return self._lowered[node][tuple(binding[index] for index, _ in node.free) if node.free else ()]

    def _entry(self, node: Any, binding: Binding) -> Callable[[Shape], Expr]:
        """Return the function from an index tuple to that component."""
        operands = node.ufl_operands
        if not operands:
            if isinstance(node, FormArgument | GeometricQuantity):
                return lambda n: Component(node, n)
            if isinstance(node, Identity | PermutationSymbol):
                return node.entry
            return lambda n: ZERO if isinstance(node, Zero) else node
        if isinstance(operands[-1], MultiIndex):
            return self._index_notation(node, binding)
        if isinstance(node, Variable):
            return lambda n: Variable(self._at(operands[0], binding)[n], operands[1].of(n))
        parts = [self._at(operand, binding) for operand in operands]
        first = parts[0]
        if isinstance(node, Sum | Product | Division | Conditional):
            build = quotient if isinstance(node, Division) else type(node)
            return lambda n: build(*[part[n if part.shape else ()] for part in parts])
        if isinstance(node, ListTensor):
            return lambda n: parts[n[0]][n[1:]]
        if isinstance(node, CompoundTensorOperator):
            return lambda n: type(node).component(n, *parts)
        if isinstance(node, ComplexOperator):
            return lambda n: type(node)(first[n])
        if isinstance(node, Restricted):
            return lambda n: self.restrict(first[n], node.sign)
        if isinstance(node, SpatialDerivative):
            gdim = node.geometric_dimension()
            return lambda n: type(node).component(n, lambda c, k: self._partials[k](first[c]), first.shape, gdim)
        if isinstance(node, VariableDerivative):
            by = {n: differentiator(functools.partial(_variable_seed, v)) for n, v in parts[1].items()}
            return lambda n: by[n[len(first.shape) :]](first[n[: len(first.shape)]])
        if isinstance(node, CoefficientDerivative):
            directions = dict(zip(operands[1::2], parts[2::2], strict=True))
            gateaux = differentiator(functools.partial(self._gateaux_seed, directions))
            return lambda n: gateaux(first[n])
        return lambda n: type(node)(*[part[()] for part in parts])

    def _index_notation(self, node: Expr, binding: Binding) -> Callable[[Shape], Expr]:
        operand = node.ufl_operands[0]
        entries = node.ufl_operands[1].data
        if isinstance(node, Indexed):
            index = tuple(binding[e] if isinstance(e, Index) else int(e) for e in entries)
            return lambda n: self._at(operand, binding)[index]
        if isinstance(node, ComponentTensor):
            return lambda n: self._at(operand, binding | dict(zip(entries, n, strict=True)))[()]
        assert isinstance(node, IndexSum)
        terms = [self._at(operand, binding | {entries[0]: k}) for k in range(dict(operand.free)[entries[0]])]
        return lambda n: total(term[n] for term in terms)

    def _gateaux_seed(self, directions: dict[Expr, Components], leaf: Expr) -> Expr | None:
        if not isinstance(leaf, Component) or leaf.terminal not in directions:
            return None
        direction = directions[leaf.terminal][leaf.index]
        for k in leaf.derivatives:
            direction = self._partials[k](direction)
        return self.restrict(direction, leaf.side)


def _spatial_seed(k: int, leaf: Expr) -> Expr | None:
    if not isinstance(leaf, Component) or leaf.is_constant():
        return None
    terminal = leaf.terminal
    cell = leaf.terminal.cell()
    if isinstance(terminal, GeometricQuantity) and not terminal.varies:
        return None
    derivatives = (*leaf.derivatives, k)
    if cell.tdim == cell.gdim:  # on a curved surface, tangential derivatives do not commute
        if isinstance(terminal, SpatialCoordinate):
            return ONE if leaf.index == (k,) else ZERO
        derivatives = tuple(sorted(derivatives))
    return Component(terminal, leaf.index, derivatives, leaf.side)


def _variable_seed(variable: Expr, node: Expr) -> Expr | None:
    if isinstance(variable, Variable):
        return ONE if isinstance(node, Variable) and node.label() is variable.label() else None
    return ONE if isinstance(node, Component) and node.on("") is variable else None


def expand_derivatives(source: Any) -> Any:
    """Return an expression or a form in which `derivative` and `diff` have been carried out."""
    if hasattr(source, "integrals"):
        return source.map(expand_derivatives)
    lowering = Lowering()

    def expandable(node: Expr) -> bool:
        return isinstance(node, CoefficientDerivative | VariableDerivative) and not node.free

    def rule(node: Expr, *operands: Expr) -> Expr:
        if not expandable(node):
            return node.reconstruct(*operands)
        parts = lowering(node)
        result = tabulated(node.ufl_shape, lambda n: lift(parts[n]))
        return Zero(node.ufl_shape, (), node.domain, node.depends) if isinstance(result, Zero) else result

    return fold(source, rule, children=lambda n: n.ufl_operands if n.flags & DERIVATIVE and not expandable(n) else ())
