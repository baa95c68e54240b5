"""Forms of FEniCSx's UFL, as ours. Where no degree is given, they keep the one that FFCx would use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from mcfc import limits
from mcfc.elements.spaces import MixedFunctionSpace
from mcfc.errors import FormError, UnsupportedError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Argument, Arguments
from mcfc.expr.literals import Zero
from mcfc.fenicsx.elements import translate_domain, translate_space
from mcfc.fenicsx.expressions import Translator, lowered, translate_terminal
from mcfc.forms.form import Form, Integral
from mcfc.forms.measures import SYMBOLS, Measure, dx
from mcfc.forms.preprocessing import dimension_of
from mcfc.forms.shape import by_points


def _group(integral: Any) -> Any:
    return integral.integral_type(), integral.subdomain_id(), str(integral.metadata())


def _estimate(integral: Any) -> int:
    return int(
        np.max(ufl.algorithms.estimate_total_polynomial_degree(integral.integrand()))
        + np.max(compute_integrand_scaling_factor(integral)[1])
    )


def domains_of(form: Any) -> list[Any]:
    """List the meshes that a form integrates over."""
    if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        raise FormError(f"expected a form, not UFL's {type(form).__name__}")
    integrals = form.integrals() if isinstance(form, ufl.Form) else ()
    return list(dict.fromkeys(integral.ufl_domain() for integral in integrals))


def part_over(form: Any, domain: Any) -> Any:
    """Return the form of the integrals over one mesh, or None."""
    domains = domains_of(form)
    if domain not in domains:
        return None
    return form if len(domains) == 1 else ufl.Form([own for own in form.integrals() if own.ufl_domain() == domain])


def has_complex_literal(form: Any) -> bool:
    return isinstance(form, ufl.Form) and bool(ufl.algorithms.extract_type(form, ufl.classes.ComplexValue))


def _arguments(form: Any, host: Any) -> dict[Any, Expr]:
    """The arguments that the parts of a MixedFunctionSpace have become the parts of one."""
    found: dict[Any, Expr] = {}
    for number in {argument.number() for argument in form.arguments()}:
        parts = sorted((a for a in form.arguments() if a.number() == number), key=lambda a: a.part() or 0)
        spaces = [translate_space(argument.ufl_function_space(), host) for argument in parts]
        if len(parts) == 1:
            found[parts[0]] = Argument(spaces[0], number)
        elif [argument.part() for argument in parts] == list(range(len(parts))):
            found.update(zip(parts, Arguments(MixedFunctionSpace(*spaces), number), strict=True))
        else:
            raise FormError("the form lacks a part of its MixedFunctionSpace, whose size is so unknown")
    return found


def translate_form(form: Any, arguments: Mapping[Any, Expr] | None = None) -> Form:
    """`arguments` may say what stands for UFL's."""
    hosts = domains_of(form) or [argument.ufl_function_space().ufl_domain() for argument in form.arguments()[:1]]
    if len(hosts) != 1:
        raise UnsupportedError(f"a form needs its integrals over one mesh, but this one has {len(hosts)}")
    (host,) = hosts
    domain = translate_domain(host)
    arguments = arguments or _arguments(form, host)
    translate = Translator(host, arguments)
    integrals = []
    given = lowered(form).integrals() if isinstance(form, ufl.Form) else ()
    for terminal in (*form.coefficients(), *form.constants()) if given else ():
        translate_terminal(terminal, host)  # now, so that ours come in the same order
    for integral in given:
        kind = integral.integral_type()
        metadata = dict(integral.metadata())
        if kind not in SYMBOLS:
            raise UnsupportedError(f"{kind} integrals are not supported")
        inner = integral.integrand()
        directions = []
        while isinstance(inner, ufl.classes.CoordinateDerivative):
            inner, _, direction, _ = inner.ufl_operands
            directions.append(translate(lowered(direction.ufl_operands[0])))
        integrand = translate(inner)
        if any(element.has_custom_quadrature for element in ufl.algorithms.extract_elements(integral)):
            metadata = {}
        elif metadata.get("quadrature_degree", -1) < 0:
            degree = max(_estimate(other) for other in given if _group(other) == _group(integral))
            if degree <= limits.ESTIMATED_DEGREE[dimension_of(kind, domain)]:
                metadata["quadrature_degree"] = degree
        own = Integral(integrand, Measure(kind, domain, integral.subdomain_id(), metadata))
        for direction in reversed(directions):
            own = by_points(own, domain, direction)
        integrals.append(own)
    result = Form(integrals)
    depends = frozenset().union(*(own.depends for own in arguments.values()))
    return Form([Integral(Zero((), (), domain, depends), dx)]) if result.empty() else result
