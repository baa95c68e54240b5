"""Integrals, forms and equations."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from mcfc import syntax
from mcfc.algorithms.printing import latex, latex_name
from mcfc.algorithms.signature import signature
from mcfc.algorithms.traversal import extract_type, walk
from mcfc.cells import Cell, Mesh
from mcfc.errors import FormError, user_location
from mcfc.expr.arithmetic import Sum
from mcfc.expr.conditionals import require_value
from mcfc.expr.core import ON_FACET, ONE_SIDED, RESTRICTED, VARYING, Expr, common_domain, require_scalar
from mcfc.expr.form_arguments import Argument, Coefficient, Constant
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.expr.literals import Zero, as_ufl, zero_like
from mcfc.forms.measures import Measure


def _source_of(flag: int, expr: Expr) -> Expr:
    """Return a smallest subexpression that has a flag."""
    return next(walk([expr], lambda node: [operand for operand in node.ufl_operands if operand.flags & flag]))


def missing_restriction(expr: Expr) -> FormError:
    return FormError(f"{expr} has two values on an interior facet; in dS restrict it with ('+'), ('-'), avg or jump")


@dataclass(frozen=True)
class Integral:
    """A scalar expression times a measure."""

    expr: Expr
    measure: Measure
    #: The file and line where the user wrote it.
    location: str = field(default_factory=user_location, compare=False)

    def __post_init__(self) -> None:
        expr = require_value("an integrand", self.expr)
        kind = self.measure.kind
        require_scalar("an integrand", expr, "; use inner or dot")
        common_domain(expr.domain, self.measure.domain)
        if expr.flags & ON_FACET and not kind.endswith("facet"):
            raise FormError(
                f"{_source_of(ON_FACET, expr)} exists on facets only: it needs ds or dS, not {self.measure}"
            )
        if expr.flags & RESTRICTED and kind != "interior_facet":
            raise FormError(f"{_source_of(RESTRICTED, expr)} is restricted to a side: it needs dS, not {self.measure}")
        if expr.flags & ONE_SIDED and kind == "interior_facet":
            raise missing_restriction(_source_of(ONE_SIDED, expr))

    def integrand(self) -> Expr:
        return self.expr

    def integral_type(self) -> str:
        return self.measure.kind

    def subdomain_id(self) -> Any:
        return self.measure.subdomain_id()

    def metadata(self) -> dict[str, Any]:
        return self.measure.metadata()

    def ufl_domain(self) -> Mesh | None:
        return common_domain(self.expr.domain, self.measure.domain)

    def reconstruct(self, integrand: Expr) -> Integral:
        return Integral(integrand, self.measure, self.location)

    def __str__(self) -> str:
        return f"({self.expr})*{self.measure}" if isinstance(self.expr, Sum) else f"{self.expr}*{self.measure}"


class Form:
    """A sum of integrals."""

    __array_ufunc__ = None

    def __init__(self, integrals: Iterable[Integral]) -> None:
        self._integrals = tuple(integrals)
        self._domain: Mesh | None = None
        for domain in dict.fromkeys(integral.ufl_domain() for integral in self._integrals):
            self._domain = common_domain(self._domain, domain)

    def __reduce__(self) -> tuple[Any, ...]:
        return Form, (self._integrals,)

    def integrals(self) -> tuple[Integral, ...]:
        return self._integrals

    def integrals_by_type(self, integral_type: str) -> tuple[Integral, ...]:
        return tuple(integral for integral in self._integrals if integral.integral_type() == integral_type)

    def empty(self) -> bool:
        """Tell whether every integrand is zero."""
        return all(isinstance(integral.expr, Zero) for integral in self._integrals)

    def ufl_domain(self) -> Mesh | None:
        return self._domain

    def cell(self) -> Cell | None:
        return self._domain.cell if self._domain else None

    ufl_cell = cell

    def arguments(self) -> tuple[Argument, ...]:
        """Return the arguments by rising number. Zero integrands count only if there are no others."""
        counted = [i.expr for i in self._integrals if not isinstance(i.expr, Zero)] or [i.expr for i in self._integrals]
        arguments = sorted(frozenset().union(*(expr.depends for expr in counted)), key=lambda a: (a.number(), a.order))
        for a, b in zip(arguments, arguments[1:], strict=False):
            if a.number() == b.number():
                raise FormError(
                    f"the form has two arguments with the number {a.number()}, in {a.ufl_element()} and "
                    f"{b.ufl_element()}; for a system use one mixed element and split"
                )
        return tuple(arguments)

    @functools.cached_property
    def _coefficients(self) -> tuple[Coefficient, ...]:
        return tuple(sorted(extract_type(self, Coefficient), key=Coefficient.sort_key))

    def coefficients(self) -> tuple[Coefficient, ...]:
        """Return the coefficients, constants among them, in the order in which they were made."""
        return self._coefficients

    def constants(self) -> tuple[Coefficient, ...]:
        return tuple(coefficient for coefficient in self._coefficients if isinstance(coefficient, Constant))

    def signature(self) -> str:
        """Return a digest that equal forms share, in every process."""
        measures = [integral.measure.key() for integral in self._integrals]
        return signature([integral.expr for integral in self._integrals], self._coefficients, measures)

    def map(self, function: Callable[[Expr], Expr]) -> Form:
        """Apply a function to each integrand."""
        return Form(integral.reconstruct(function(integral.expr)) for integral in self._integrals)

    def equals(self, other: object) -> bool:
        return isinstance(other, Form) and self._integrals == other._integrals

    def __eq__(self, other: object) -> Any:
        return Equation(self, other)

    def __ne__(self, other: object) -> bool:
        return not self.equals(other)

    def __hash__(self) -> int:
        return hash(self._integrals)

    def __add__(self, other: object) -> Form:
        if isinstance(other, Form):
            result = Form(())
            result._integrals = self._integrals + other._integrals
            result._domain = common_domain(self._domain, other._domain)
            return result
        if isinstance(other, Real | Zero) and other == 0:
            return self
        raise FormError(f"cannot add a form and {other}; is a measure such as *dx missing?")

    __radd__ = __add__

    def __neg__(self) -> Form:
        return -1 * self

    def __pos__(self) -> Form:
        return self

    def __sub__(self, other: Any) -> Form:
        return self + -other

    def __rsub__(self, other: object) -> Form:
        return -self + other

    def __rmul__(self, factor: Any) -> Form:
        factor = _uniform(factor)
        return self.map(lambda e: zero_like((e, factor)) if isinstance(e, Zero) else factor * e)

    def __mul__(self, other: object) -> Form:
        """Scale by a number or a constant, or take the action on a function."""
        if isinstance(other, Expr) and other.flags & VARYING:
            return syntax.action(self, other)
        return self.__rmul__(other)

    def __truediv__(self, divisor: Any) -> Form:
        divisor = _uniform(divisor)
        return self.map(lambda e: e / divisor)

    def __call__(self, *functions: Any, coefficients: Any = None) -> Form:
        """Put functions in place of all arguments, by rising number, or in place of `coefficients`."""
        if functions and len(functions) != len(self.arguments()):
            raise FormError(f"the form has {len(self.arguments())} arguments, but was called with {len(functions)}")
        return syntax.replace(self, dict(zip(self.arguments(), functions, strict=False)) | dict(coefficients or {}))

    def __str__(self) -> str:
        return " + ".join(map(str, self._integrals)) or "0"

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        def typeset(integral: Integral) -> str:
            tags = integral.measure.tags
            symbol = str(integral.measure)[1]
            region = "" if tags is None else "_{" + ",".join(latex_tag(tag) for tag in tags) + "}"
            body = rf"\left({latex(integral.expr)}\right)" if isinstance(integral.expr, Sum) else latex(integral.expr)
            return rf"\int{region} {body} \, \mathrm{{d}}{symbol}"

        def latex_tag(tag: Any) -> str:
            return latex_name(tag) if isinstance(tag, str) else str(tag)

        return f"${' + '.join(map(typeset, self._integrals)) or 0}$"


def _uniform(factor: Any) -> Expr:
    if isinstance(factor, Form | Measure):
        raise FormError("a form cannot be multiplied by a form or a measure")
    factor = as_ufl(factor)
    require_scalar("the factor of a form", factor)
    if factor.flags or factor.depends or extract_type(factor, SpatialCoordinate):
        raise FormError(f"a form can be scaled only by numbers and constants; move {factor} into the integrand")
    return factor


@dataclass(frozen=True, eq=False)
class Equation:
    """What `a == L` and `F == 0` give."""

    lhs: Any
    rhs: Any

    def __bool__(self) -> bool:
        return self.lhs.equals(self.rhs)
