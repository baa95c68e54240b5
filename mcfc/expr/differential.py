"""Derivatives: in space, by a variable, and by a coefficient. They stay symbolic until a form is preprocessed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from mcfc.errors import FormError
from mcfc.expr.conditionals import require_value
from mcfc.expr.core import ANNOTATED, DERIVATIVE, ONE_SIDED, VARYING, Expr, Identifier, Index, Operator, Shape, Terminal
from mcfc.expr.form_arguments import Coefficient, FormArgument
from mcfc.expr.geometry import FacetNormal, SpatialCoordinate
from mcfc.expr.indexing import Indexed, ListTensor
from mcfc.expr.literals import ZERO, Operand, Zero, as_ufl, zero_like
from mcfc.expr.tensor_algebra import dot

#: From a component of the operand and a coordinate to that partial derivative.
Partial = Callable[[Shape, int], Expr]


class Derivative(Operator):
    __slots__ = ()


class SpatialDerivative(Derivative):
    """A row: the shape of the result, and one of its components in terms of partial derivatives."""

    __slots__ = ()
    name: ClassVar[str]
    result_shape: ClassVar[Callable[[Shape, int], Shape | None]]
    expects: ClassVar[str]
    component: ClassVar[Callable[[Shape, Partial, Shape, int], Expr]]

    def __new__(cls, given: Any) -> Any:
        f = require_value(cls.name, as_ufl(given))
        if f.domain is None:
            raise FormError(f"{cls.name}: {f} has no cell, so the number of coordinates is unknown")
        shape = cls.result_shape(f.ufl_shape, f.domain.cell.gdim)
        if shape is None:
            raise FormError(f"{cls.name}: {cls.expects}; found shape {f.ufl_shape} in {f.domain.cell.gdim}D")
        if isinstance(f, Zero):
            return zero_like((f,), shape, f.free)
        return cls._node((f,), shape, f.free, flags=f.flags | (ONE_SIDED if f.flags & VARYING else 0))


def _row(title: str, name: str, shape: Callable[..., Any], expects: str, component: Callable[..., Expr]) -> Any:
    members = {"name": name, "result_shape": staticmethod(shape), "component": staticmethod(component)}
    return type(title, (SpatialDerivative,), {"__slots__": (), "expects": expects, **members})


def _curl(index: Shape, partial: Partial, shape: Shape, dim: int) -> Expr:
    if not shape:
        return -partial((), 0) if index[0] else partial((), 1)
    m, n = ((index[0] + 1) % 3, (index[0] + 2) % 3) if index else (0, 1)
    return partial((n,), m) - partial((m,), n)


grad = Grad = _row("Grad", "grad", lambda s, d: (*s, d), "", lambda n, partial, s, d: partial(n[:-1], n[-1]))
nabla_grad = _row("NablaGrad", "nabla_grad", lambda s, d: (d, *s), "", lambda n, partial, s, d: partial(n[1:], n[0]))
div = _row(
    "Div",
    "div",
    lambda s, d: s[:-1] if s[-1:] == (d,) or (not s and d == 1) else None,
    "the last axis must have one component per coordinate",
    lambda n, partial, s, d: sum((partial((*n, k)[: len(s)], k) for k in range(d)), ZERO),
)
nabla_div = _row(
    "NablaDiv",
    "nabla_div",
    lambda s, d: s[1:] if s[:1] == (d,) else None,
    "the first axis must have one component per coordinate",
    lambda n, partial, s, d: sum((partial((k, *n), k) for k in range(d)), ZERO),
)
curl = _row(
    "Curl",
    "curl",
    lambda s, d: {((), 2): (2,), ((2,), 2): (), ((3,), 3): (3,)}.get((s, d)),
    "expected a scalar or a 2-vector in 2D, or a 3-vector in 3D",
    _curl,
)

curl.__doc__ = "The curl. In 2D that of a vector is a scalar, and that of a scalar a vector."
div.__doc__ = "The divergence over the last axis: div(A)[i] is the sum of A[i, j].dx(j)."
grad.__doc__ = "The gradient, with the direction as its last axis: grad(u)[i, j] is u[i].dx(j)."
nabla_grad.__doc__ = "The gradient, with the direction as its first axis: nabla_grad(u)[i, j] is u[j].dx(i)."
nabla_div.__doc__ = "The divergence over the first axis: nabla_div(A)[j] is the sum of A[i, j].dx(i)."


def Dx(f: Operand, *indices: int | Index) -> Expr:
    """Differentiate by the coordinates with these fixed or free indices."""
    f = as_ufl(f)
    for index in indices[0] if len(indices) == 1 and isinstance(indices[0], tuple) else indices:
        f = zero_like((f,), f.ufl_shape, f.free) if f.domain is None and isinstance(index, int) else grad(f)[..., index]
    return f


def Dn(f: Operand) -> Expr:
    """Return the derivative along the facet normal."""
    gradient = grad(f)
    return dot(gradient, FacetNormal(gradient.domain))


def exterior_derivative(f: Expr) -> Expr:
    """Return grad, curl, div or zero, as the Sobolev space of f's element says."""
    first = f
    while isinstance(first, ListTensor):
        first = first.ufl_operands[0]
    function = first
    component = 0
    if isinstance(first, Indexed) and not first.free:
        function = first.ufl_operands[0]
        for index, n in zip(first.ufl_operands[1].data, function.ufl_shape, strict=True):
            component = component * n + index
    if not isinstance(function, FormArgument):
        raise FormError(f"exterior_derivative takes an argument, a coefficient or a part of one, not {f}")
    element = function.ufl_element()
    spaces = {part.sobolev_space() for part in element.primitives(None if f is function else component)}
    rules = {"H1": grad, "HCurl": curl, "HDiv": div, "L2": lambda f: zero_like((f,), f.ufl_shape)}
    if len(spaces) != 1 or not spaces <= rules.keys():
        raise FormError(f"exterior_derivative: {element} is no single space of differential forms; split it first")
    return rules[spaces.pop()](f)


class Label(Terminal):
    """The identity of a variable, or of one of its components."""

    __slots__ = ()

    def __new__(cls, identifier: Identifier, component: Shape = ()) -> Label:
        return cls._node(data=(identifier, component), flags=ANNOTATED, kind=str(component))

    def sort_key(self) -> Any:
        return self.data

    def of(self, component: Shape) -> Label:
        return Label(self.data[0], self.data[1] + component)


class Variable(Operator):
    __slots__ = ()

    def __new__(cls, expr: Expr, label: Expr) -> Variable:
        if expr.free:
            raise FormError("variable: the expression has free indices; make a tensor of it with as_tensor")
        return cls._node((require_value("variable", expr), label), expr.ufl_shape)

    def expression(self) -> Expr:
        return self.ufl_operands[0]

    def label(self) -> Expr:
        return self.ufl_operands[1]


def variable(e: Operand) -> Variable:
    """Mark an expression as something to differentiate by, with `diff`."""
    return Variable(as_ufl(e), Label(Identifier()))


class VariableDerivative(Derivative):
    __slots__ = ()

    def __new__(cls, f: Expr, v: Expr) -> Any:
        if not isinstance(v, Variable | Coefficient):
            raise FormError(f"diff: can differentiate by a variable(...), a coefficient or x, not by {v}")
        if isinstance(f, Zero):
            return zero_like((f, v), f.ufl_shape + v.ufl_shape, f.free)
        return cls._node((f, v), f.ufl_shape + v.ufl_shape, f.free, flags=_derived_flags(f))


def _derived_flags(f: Expr) -> int:
    # Differentiation may remove the one-sided part, so that check waits for the expanded expression.
    return (f.flags & ~(ONE_SIDED | VARYING)) | DERIVATIVE


def diff(f: Operand, v: Operand) -> Expr:
    """Differentiate by a variable, a coefficient or x. The axes of `v` come last."""
    f = require_value("diff", as_ufl(f))
    v = as_ufl(v)
    if isinstance(v, SpatialCoordinate):
        return grad(f) if f.domain else zero_like((f, v), f.ufl_shape + v.ufl_shape, f.free)
    return VariableDerivative(f, v)


class CoefficientDerivative(Derivative):
    """A Gateaux derivative. The operands are the expression, and then each coefficient followed by its direction."""

    __slots__ = ()

    def __new__(cls, f: Expr, *pairs: Expr) -> Any:
        if isinstance(f, Zero):
            return zero_like((f, *pairs), f.ufl_shape, f.free)
        return cls._node((f, *pairs), f.ufl_shape, f.free, flags=_derived_flags(f))
