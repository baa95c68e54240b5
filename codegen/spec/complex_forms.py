"""Complex forms as real ones in paired elements, so that all later steps, and all devices, see real numbers only."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np

from mcfc.algorithms.complex_arithmetic import Pair, check_sesquilinear, split_scalar
from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import Component, lift
from mcfc.cells import Mesh
from mcfc.codegen.fem.pairs import origins, paired, places
from mcfc.elements.classes import FiniteElementBase, VectorElement
from mcfc.elements.spaces import FunctionSpace
from mcfc.errors import FormError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Argument, Coefficient, FormArgument, given_name, set_name
from mcfc.expr.indexing import tabulated
from mcfc.expr.literals import Zero
from mcfc.forms.form import Form, Integral
from mcfc.forms.measures import dx
from mcfc.forms.preprocessing import rules_and_integrands, without_variables

_coefficients: weakref.WeakKeyDictionary[Expr, Coefficient] = weakref.WeakKeyDictionary()


class View(Enum):
    """What a real form gives of a complex one."""

    #: The tensor, with each entry's two parts side by side. Only the last argument is paired; a functional gets one.
    TENSOR = auto()
    #: The real map that takes the parts of a vector to those of its product. All arguments are paired.
    MAP = auto()
    #: The same for the derivative of a residual that need not be holomorphic, and so is linear over the reals only.
    TANGENT = auto()
    #: A matrix whose diagonal has the parts of the complex one's.
    DIAGONAL = auto()
    #: The parts of a functional.
    REAL = auto()
    IMAG = auto()


def _paired_space(function: FormArgument) -> FunctionSpace:
    return FunctionSpace(function.ufl_function_space().domain, paired(function.ufl_element()))


def paired_coefficient(coefficient: Coefficient) -> Coefficient:
    """Return the same one each time."""
    if coefficient not in _coefficients:
        _coefficients[coefficient] = Coefficient.__new__(type(coefficient), _paired_space(coefficient))
    if name := given_name(coefficient):
        set_name(_coefficients[coefficient], name)
    return _coefficients[coefficient]


def _paired_argument(argument: Any) -> Argument:
    return Argument(_paired_space(argument), argument.number())


def _parts(leaf: Component, function: Expr) -> Pair:
    indices = (np.unravel_index(n, function.ufl_shape) for n in places(leaf.terminal.ufl_element())[leaf.flat_index])
    return Pair(*(Component(function, tuple(map(int, index)), leaf.derivatives, leaf.side) for index in indices))


def _split(scalar: Expr, of_argument: Callable[[Component, Pair], Pair] = lambda leaf, parts: parts) -> Pair:
    def leaf(node: Any) -> Pair:
        if not isinstance(node, Component) or not isinstance(node.terminal, FormArgument):
            return Pair(node)
        if isinstance(node.terminal, Coefficient):
            return _parts(node, paired_coefficient(node.terminal))
        return of_argument(node, _parts(node, _paired_argument(node.terminal)))

    return split_scalar(scalar, leaf)


def _real_arguments(arguments: tuple[Argument, ...], view: View, domain: Mesh) -> list[Argument]:
    if view != View.TENSOR:
        return list(map(_paired_argument, arguments))
    if not arguments:
        return [Argument(FunctionSpace(domain, VectorElement("Real", domain.cell, 0, dim=2)), 0)]
    return [*arguments[:-1], _paired_argument(arguments[-1])]


def _viewed(scalar: Expr, arguments: tuple[Argument, ...], view: View, domain: Mesh) -> Expr:
    """With v = v₀ + i v₁ in a form that conjugates v, the real part is Re L(v₀) + Im L(v₁)."""
    if view == View.DIAGONAL:
        real = _split(scalar, lambda leaf, parts: Pair(parts.real)).real
        return real + _split(scalar, lambda leaf, parts: Pair(parts.imag)).imag
    if view != View.TENSOR or len(arguments) == 1:
        return _split(scalar)[view == View.IMAG]
    if not arguments:
        (v,) = _real_arguments(arguments, view, domain)
        parts = _split(scalar)
        return parts.real * Component(v, (0,)) + parts.imag * Component(v, (1,))

    def of_argument(leaf: Component, parts: Pair) -> Pair:
        return Pair(parts.real, -parts.imag) if leaf.terminal is arguments[-1] else Pair(leaf)

    return _split(scalar, of_argument).real


def real_form(form: Form, view: View, domain: Mesh | None = None) -> Form:
    """Return a real form for a sesquilinear one. Its rules are those that the complex integrands get on a domain."""
    domain = domain or form.ufl_domain()
    if domain is None:
        raise FormError("the form names no cell; give one, as in dx(domain=triangle)")
    arguments = form.arguments()
    # On a mesh of several kinds of cell, the form keeps the kind that it was written for.
    written_for = domain if form.cell() in (None, domain.cell) else form.ufl_domain() or domain
    integrals = []
    for integral, rule, scalar in rules_and_integrands(form, domain):
        try:
            if view != View.TANGENT:
                check_sesquilinear(scalar)
            integrand = lift(_viewed(scalar, arguments, view, written_for))
        except FormError as error:
            raise FormError(f"{integral.location}: {error}") from None
        if not isinstance(integrand, Zero):
            measure = integral.measure(domain=written_for)
            integrals.append(Integral(integrand, measure.with_rule(rule), integral.location))
    return Form(integrals or [Integral(Zero((), (), written_for, _real_arguments(arguments, view, written_for)), dx)])


def real_expression(expr: Expr, element: FiniteElementBase) -> Expr:
    """Return a complex value for an element as one for the paired element."""
    if expr.ufl_shape not in (element.value_shape(), (element.value_size(),)) or expr.free:
        raise FormError(f"the element has shape {element.value_shape()}, but the expression has {expr.ufl_shape}")
    scalars = [without_variables(part) for part in Lowering()(expr).values()]
    parts = [part for scalar in scalars for part in _split(scalar)]
    flat = iter([lift(parts[n]) for n in origins(element)])
    return tabulated(paired(element).value_shape(), lambda _: next(flat))
