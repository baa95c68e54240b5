"""Expressions of FEniCSx's UFL, as ours.

UFL first carries out derivatives and lowers tensor algebra. Each node that is left becomes an array of our scalars,
with an axis for each dimension of its shape and then one for each free index.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from mcfc.algorithms.traversal import walk
from mcfc.errors import UnsupportedError
from mcfc.expr import complex_parts, conditionals, functions, geometry, jacobians, literals
from mcfc.expr.core import Expr
from mcfc.expr.differential import grad
from mcfc.expr.form_arguments import Argument, Coefficient, Constant, set_name
from mcfc.expr.indexing import tabulated
from mcfc.expr.literals import ONE, ZERO, as_ufl, value_of
from mcfc.fenicsx.elements import support_in, translate_domain, translate_space

_POINTWISE: dict[str, Any] = {
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": operator.truediv,
    "Power": operator.pow,
    "Abs": abs,
    "Conditional": conditionals.conditional,
    "AndCondition": conditionals.And,
    "OrCondition": conditionals.Or,
    "NotCondition": conditionals.Not,
    "MaxValue": functions.max_value,
    "MinValue": functions.min_value,
    "Conj": complex_parts.conj,
    "Real": complex_parts.real,
    "Imag": complex_parts.imag,
    "PositiveRestricted": lambda x: x("+") if x.domain else x,
    "NegativeRestricted": lambda x: x("-") if x.domain else x,
    **{name: getattr(conditionals, name.lower()) for name in "EQ NE LE GE LT GT".split()},
    **{
        name: getattr(functions, name.lower())
        for name in "Sqrt Exp Ln Cos Sin Tan Cosh Sinh Tanh Acos Asin Atan Atan2 Erf".split()
    },
    **{
        f"Bessel{kind}": lambda n, x, kind=kind: getattr(functions, f"bessel_{kind}")(value_of(n), x) for kind in "JYIK"
    },
}
#: What the quantities of a mesh of facets are to the mesh that has those facets.
_OF_FACET_MESH = {"SpatialCoordinate": "SpatialCoordinate", "CellVolume": "FacetArea"}


def translate_terminal(terminal: Any, host: Any = None) -> Any:
    """Return our coefficient for one of UFL's, or for a constant: the same one each time, for one `host` mesh."""
    if not isinstance(terminal, ufl.Coefficient | ufl.Constant):
        return terminal
    is_constant = isinstance(terminal, ufl.Constant)
    own_domain = terminal.ufl_domain() if is_constant else terminal.ufl_function_space().ufl_domain()
    domain = own_domain if host is None else host
    known = vars(terminal).setdefault("_in_mcfc", {})
    if domain.ufl_id() not in known:
        if is_constant:
            own: Any = Constant(translate_domain(domain), tuple(terminal.ufl_shape))
        else:
            own = Coefficient(translate_space(terminal.ufl_function_space(), host))
        if getattr(terminal, "name", "f") != "f":  # DOLFINx's default
            set_name(own, terminal.name)
        known[domain.ufl_id()] = own
    return known[domain.ufl_id()]


def _geometric(node: Any, host: Any) -> Expr:
    kind = node._ufl_class_.__name__
    domain = ufl.domain.extract_unique_domain(node)
    if host is not None and host != domain:
        if support_in(host, domain).of_facets and kind not in _OF_FACET_MESH:
            raise UnsupportedError(f"UFL's {kind} of a mesh of facets is not supported in an integral over its parent")
        kind = _OF_FACET_MESH[kind] if support_in(host, domain).of_facets else kind
        domain = host
    if kind == "CellOrientation":  # a surface is oriented by the order of its vertices
        return ONE
    make = getattr(geometry, kind, None) or getattr(jacobians, kind, None)
    if make is None:
        raise UnsupportedError(f"UFL's {kind} is not supported")
    return make(translate_domain(domain))


def _terminal(node: Any, host: Any) -> Expr:
    kind = node._ufl_class_.__name__
    if isinstance(node, ufl.Argument):
        return Argument(translate_space(node.ufl_function_space(), host), node.number())
    if isinstance(node, ufl.Coefficient | ufl.Constant):
        return translate_terminal(node, host)
    if isinstance(node, ufl.classes.GeometricQuantity):
        return _geometric(node, host)
    if kind in ("Identity", "PermutationSymbol"):
        return getattr(literals, kind)(node.ufl_shape[0])
    if kind in ("IntValue", "FloatValue", "ComplexValue"):
        return as_ufl(node.value())
    raise UnsupportedError(f"UFL's {kind} is not supported")


def _array(shape: tuple[int, ...], entry: Any) -> np.ndarray:
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = entry(index)
    return array


class Translator:
    """For integrals over a `host` mesh. `arguments` has our expressions for some of UFL's arguments."""

    def __init__(self, host: Any = None, arguments: Mapping[Any, Expr] | None = None) -> None:
        self._host = host
        self._arguments = arguments or {}
        # By identity, since comparing UFL's expressions is slow. The node is kept so that its id stays its own.
        self._arrays: dict[int, tuple[Any, np.ndarray]] = {}
        self._whole: dict[int, Expr] = {}

    def _entry(self, node: Any, index: tuple[int, ...], free: dict[int, int]) -> Any:
        return self._arrays[id(node)][1][(*index, *(free[count] for count in node.ufl_free_indices))]

    def _component(self, node: Any, index: tuple[int, ...], free: dict[int, int]) -> Any:
        kind = node._ufl_class_.__name__
        operands = node.ufl_operands
        if kind == "Indexed":
            return self._entry(
                operands[0], tuple(free[i.count()] if isinstance(i, ufl.Index) else int(i) for i in operands[1]), free
            )
        if kind == "ComponentTensor":
            return self._entry(operands[0], (), free | {i.count(): n for i, n in zip(operands[1], index, strict=True)})
        if kind == "IndexSum":
            return sum(
                (self._entry(operands[0], index, free | {node.index().count(): n}) for n in range(node.dimension())),
                ZERO,
            )
        if kind == "ListTensor":
            return self._entry(operands[index[0]], index[1:], free)
        if kind == "Variable":
            return self._entry(operands[0], index, free)
        if kind in _POINTWISE:
            return _POINTWISE[kind](*(self._entry(x, index[: len(x.ufl_shape)], free) for x in operands))
        if kind == "Argument" and node in self._arguments:
            self._whole[id(node)] = self._arguments[node]
        elif id(node) not in self._whole and kind != "Zero":
            self._whole[id(node)] = grad(self.tensor(operands[0])) if kind == "Grad" else _terminal(node, self._host)
        return ZERO if kind == "Zero" else self._whole[id(node)][index]

    def tensor(self, node: Any) -> Expr:
        return (
            self._whole[id(node)]
            if id(node) in self._whole
            else tabulated(node.ufl_shape, self._arrays[id(node)][1].__getitem__)
        )

    def __call__(self, root: Any) -> Expr:
        nodes = {id(root): root}

        def children(key: int) -> list[int]:
            operands = [
                x for x in nodes[key].ufl_operands if not isinstance(x, ufl.classes.MultiIndex | ufl.classes.Label)
            ]
            nodes.update((id(x), x) for x in operands)
            return list(map(id, operands))

        for node in map(nodes.__getitem__, walk([id(root)], children, self._arrays)):

            def entry(index: tuple[int, ...], node: Any = node) -> Any:
                rank = len(node.ufl_shape)
                return self._component(node, index[:rank], dict(zip(node.ufl_free_indices, index[rank:], strict=True)))

            self._arrays[id(node)] = node, _array((*node.ufl_shape, *node.ufl_index_dimensions), entry)
        return self.tensor(root)


def lowered(source: Any) -> Any:
    return apply_derivatives(apply_algebra_lowering(source))


def translate_expression(expr: Any) -> Expr:
    return Translator()(lowered(expr))
