"""Forms of FEniCSx's UFL, as ours. Where no degree is given, they keep the one that FFCx would use."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from mcfc import limits
from mcfc.errors import FormError, UnsupportedError
from mcfc.expr.form_arguments import Argument
from mcfc.expr.literals import Zero
from mcfc.fenicsx.elements import translate_domain, translate_space
from mcfc.fenicsx.expressions import Translator, lowered, translate_terminal
from mcfc.forms.form import Form, Integral
from mcfc.forms.measures import SYMBOLS, Measure, dx
from mcfc.forms.preprocessing import dimension_of


def _group(integral: Any) -> Any:
    return integral.integral_type(), integral.subdomain_id(), str(integral.metadata())


def _estimate(integral: Any) -> int:
    return int(
        np.max(ufl.algorithms.estimate_total_polynomial_degree(integral.integrand()))
        + np.max(compute_integrand_scaling_factor(integral)[1])
    )


def translate_form(form: Any) -> Form:
    if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        raise FormError(f"expected a form, not UFL's {type(form).__name__}")
    if len({a.number() for a in form.arguments()}) < len(form.arguments()):
        raise UnsupportedError("a whole form of a MixedFunctionSpace is not supported; use ufl.extract_blocks")
    arguments = [Argument(translate_space(a.ufl_function_space()), a.number()) for a in form.arguments()]
    domains = set(ufl.domain.extract_domains(form) if isinstance(form, ufl.Form) else ())
    domains |= {a.ufl_function_space().ufl_domain() for a in form.arguments()}
    if len(domains) != 1:
        raise UnsupportedError(f"a form needs one mesh, but this one has {len(domains)}")
    domain = translate_domain(domains.pop())
    translate = Translator()
    integrals = []
    given = lowered(form).integrals() if isinstance(form, ufl.Form) else ()
    for terminal in (*form.coefficients(), *form.constants()) if given else ():
        translate_terminal(terminal)  # now, so that ours come in the same order
    for integral in given:
        kind = integral.integral_type()
        metadata = dict(integral.metadata())
        if kind not in SYMBOLS:
            raise UnsupportedError(f"{kind} integrals are not supported")
        integrand = translate(integral.integrand())
        if any(element.has_custom_quadrature for element in ufl.algorithms.extract_elements(integral)):
            metadata = {}
        elif metadata.get("quadrature_degree", -1) < 0:
            degree = max(_estimate(other) for other in given if _group(other) == _group(integral))
            if degree <= limits.ESTIMATED_DEGREE[dimension_of(kind, domain)]:
                metadata["quadrature_degree"] = degree
        integrals.append(Integral(integrand, Measure(kind, domain, integral.subdomain_id(), metadata)))
    result = Form(integrals)
    return Form([Integral(Zero((), (), domain, arguments), dx)]) if result.empty() else result
