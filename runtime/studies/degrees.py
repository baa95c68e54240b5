"""A form with elements of another degree."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mcfc.elements.classes import FiniteElement, FiniteElementBase, MixedElement, TensorElement
from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.form_arguments import Argument, Coefficient, given_name, is_constant
from mcfc.forms.form import Form
from mcfc.operators.algebra import replace
from mcfc.runtime.assembly.execution.values import lookup


def _raised(element: FiniteElementBase, by: int) -> FiniteElementBase:
    if isinstance(element, TensorElement):
        return TensorElement(_raised(element.base, by), shape=element.block_shape, symmetry=element.symmetry())
    if isinstance(element, MixedElement):
        return MixedElement([_raised(part, by) for part in element.sub_elements()])
    if type(element) is not FiniteElement:
        raise UnsupportedError(f"the degree of {element} cannot be changed; give a form for each degree")
    if is_constant(element):
        return element
    return FiniteElement(element.family(), element.cell(), element.degree() + by, variant=element.variant)


def _leading(form: Form) -> list[Any]:
    """Return the arguments, or for a functional the coefficients that are fields."""
    return list(form.arguments()) or [w for w in form.coefficients() if not is_constant(w.ufl_element())]


def degree_of(form: Form) -> int:
    return max((own.ufl_element().degree() for own in _leading(form)), default=0)


def with_degree(form: Form, values: Mapping[Any, Any], degree: int) -> tuple[Form, dict[Any, Any]]:
    """Change the arguments, and the coefficients in their spaces, alike. Return the values for the new form too."""
    elements = {own.ufl_element() for own in _leading(form)}
    if not elements:
        raise InputError("the form has no element whose degree could change")
    raised = {element: _raised(element, degree - degree_of(form)) for element in elements}
    new: dict[Any, Any] = {v: Argument(raised[v.ufl_element()], v.number()) for v in form.arguments()}
    new |= {
        w: Coefficient(raised[w.ufl_element()], given_name(w)) for w in form.coefficients() if w.ufl_element() in raised
    }
    carried = {new.get(w, w): lookup(values, w) for w in form.coefficients() if lookup(values, w) is not None}
    return replace(form, new), carried
