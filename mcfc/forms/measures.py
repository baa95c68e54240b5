"""Measures, and the quadrature rules that they ask for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Complex, Integral
from typing import Any

import numpy as np

from mcfc import syntax
from mcfc.cells import Cell, CellLike, Mesh, as_domain
from mcfc.elements.special import checked_rule
from mcfc.errors import FormError, UnsupportedError
from mcfc.expr.core import Expr
from mcfc.expr.literals import as_ufl

SYMBOLS = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP", "ridge": "dr"}
_KINDS = {"point": "vertex"} | {name: kind for kind, symbol in SYMBOLS.items() for name in (kind, symbol)}
_SCHEMES = {
    "default": "default",
    "auto": "default",
    "canonical": "gauss",
    "gauss": "gauss",
    "gauss_jacobi": "gauss",
    "gauss-jacobi": "gauss",
    "gauss-legendre": "gauss",
    "gl": "gauss",
    "gll": "gll",
    "gauss-lobatto-legendre": "gll",
    "xiao_gimbutas": "xiao_gimbutas",
    "xiao-gimbutas": "xiao_gimbutas",
    "macro": "macro",
    "vertex": "vertex",
    "custom": "custom",
}

Tag = int | str


@dataclass(frozen=True)
class Rule:
    """A quadrature rule. A degree of None is to be estimated. Points and weights are those of a custom rule."""

    degree: int | None = None
    scheme: str = "default"
    points: tuple[tuple[float, ...], ...] = ()
    weights: tuple[float, ...] = ()
    #: In a cell with two kinds of facet, the kind that this rule is for.
    facet: str = ""


def scheme_named(name: object) -> str:
    if str(name or "default").lower() not in _SCHEMES:
        raise UnsupportedError(
            f"unknown quadrature scheme {name!r}; the schemes are default, gauss, GLL, Xiao-Gimbutas, macro, vertex "
            "and custom"
        )
    return _SCHEMES[str(name or "default").lower()]


def _rule(metadata: Mapping[str, Any]) -> Rule:
    degree = metadata.get("quadrature_degree", metadata.get("quadrature_order"))
    if degree in ("auto", -1):
        degree = None
    if degree is not None and (not isinstance(degree, Integral) or int(degree) < 0):
        raise FormError(f"a quadrature degree is an integer from 0, not {degree!r}")
    scheme = scheme_named(metadata.get("quadrature_rule", metadata.get("quadrature_scheme")))
    if scheme != "custom" and "quadrature_points" not in metadata and "quadrature_weights" not in metadata:
        if scheme == "vertex":
            degree = 1
        return Rule(None if degree is None else int(degree), scheme)
    return Rule(0, "custom", *checked_rule(metadata.get("quadrature_points"), metadata.get("quadrature_weights")))


def _tags(subdomain_id: Any) -> tuple[Tag, ...] | None:
    if subdomain_id is None or (isinstance(subdomain_id, str) and subdomain_id == "everywhere"):
        return None
    tags = list(subdomain_id) if isinstance(subdomain_id, tuple | list | range | np.ndarray) else [subdomain_id]
    if not all(isinstance(tag, Integral | str) and not isinstance(tag, bool) for tag in tags):
        raise FormError(f"a tag is an integer or a name, not {subdomain_id!r}")
    return tuple(dict.fromkeys(str(tag) if isinstance(tag, str) else int(tag) for tag in tags))


class Measure:
    """What an integral runs over, and by which rule. Calling a measure gives a changed copy."""

    __array_ufunc__ = None

    def __init__(
        self,
        integral_type: str,
        domain: CellLike | None = None,
        subdomain_id: Any = None,
        metadata: Mapping[str, Any] | None = None,
        subdomain_data: Any = None,
    ) -> None:
        if integral_type not in _KINDS:
            raise UnsupportedError(f"unknown integral type {integral_type!r}; the types are dx, ds, dS, dr and dP")
        if subdomain_data is not None:
            raise UnsupportedError("subdomain_data is not supported; tags come from the mesh that is assembled on")
        if isinstance(domain, int | tuple):  # Measure("cell", 1), as in early UFL
            metadata = subdomain_id or metadata
            subdomain_id = domain
            domain = None
        if not isinstance(metadata, Mapping | None):
            raise FormError(f"metadata is a dictionary, not {metadata!r}; for several tags write dx((1, 2))")
        self.kind = _KINDS[integral_type]
        self.domain: Mesh | None = None if domain is None else as_domain(domain)
        #: The tags whose union is integrated over, or None for everything.
        self.tags = _tags(subdomain_id)
        self._metadata = dict(metadata or {})
        self.rule = _rule(self._metadata)
        self._submesh = domain if getattr(domain, "cut_from", None) else None
        if self._submesh is not None and (self.kind != "cell" or self.tags is not None):
            raise UnsupportedError(
                "only dx without tags takes a submesh as its domain; for a form on the submesh alone, leave that out"
            )

    def __call__(
        self,
        subdomain_id: Any = None,
        metadata: Any = None,
        domain: CellLike | None = None,
        subdomain_data: Any = None,
        degree: int | None = None,
        scheme: str | None = None,
        rule: str | None = None,
    ) -> Measure:
        if hasattr(subdomain_id, "ufl_domain") or isinstance(subdomain_id, Cell):
            domain = subdomain_id
            subdomain_id = None
        if isinstance(subdomain_id, Mapping):
            metadata = subdomain_id
            subdomain_id = None
        metadata = self._metadata if metadata is None else metadata
        changes = {"quadrature_degree": degree, "quadrature_rule": scheme or rule}
        if isinstance(metadata, Mapping):
            metadata = {**metadata, **{key: value for key, value in changes.items() if value is not None}}
        tags = self.tags if subdomain_id is None else subdomain_id
        domain = (self._submesh or self.domain) if domain is None else domain
        return Measure(self.kind, domain, tags, metadata, subdomain_data)

    def with_rule(self, rule: Rule) -> Measure:
        other = self()
        other.rule = rule
        other._metadata = {"quadrature_degree": rule.degree, "quadrature_rule": rule.scheme}
        if rule.points:
            other._metadata |= {"quadrature_points": rule.points, "quadrature_weights": rule.weights}
        return other

    def integral_type(self) -> str:
        return self.kind

    def subdomain_id(self) -> Any:
        if self.tags is None:
            return "everywhere"
        return self.tags[0] if len(self.tags) == 1 else self.tags

    def metadata(self) -> dict[str, Any]:
        return dict(self._metadata)

    def key(self) -> tuple[Any, ...]:
        return self.kind, self.tags, self.rule, self.domain

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Measure) and self.key() == other.key()

    def __hash__(self) -> int:
        return hash(self.key())

    def __repr__(self) -> str:
        options = [] if self.tags is None else [repr(self.subdomain_id())]
        if self.rule.scheme != "default":
            options.append(f"scheme={self.rule.scheme!r}")
        if self.rule.degree is not None and self.rule.scheme not in ("vertex", "custom"):
            options.append(f"degree={self.rule.degree}")
        return SYMBOLS[self.kind] + (f"({', '.join(options)})" if options else "")

    def __add__(self, other: object) -> MeasureSum:
        return MeasureSum([self]) + other

    def __rmul__(self, integrand: Any) -> Any:
        if not isinstance(integrand, Expr | Complex):
            raise FormError(f"an integrand is a scalar expression, not {type(integrand).__name__} {integrand}")
        integrand = as_ufl(integrand)
        return sum(syntax.integrate(integrand, measure) for measure in self._for(integrand))

    def _for(self, integrand: Expr) -> list[Measure]:
        """Over a submesh, an integrand of the parent takes the parent's measures that made the submesh."""
        submesh: Any = self._submesh
        if submesh is None:
            return [self]
        parent, support = submesh.cut_from.parent, submesh.cut_from.support
        if support.of_facets and integrand.cell() == submesh.cell:
            return [self(domain=submesh.ufl_domain())]
        return [Measure(kind, parent.ufl_domain(), tags, self._metadata) for kind, tags in support.regions]

    def __mul__(self, other: object) -> Any:
        raise FormError(f"the measure comes last: write f*{self}")


class MeasureSum:
    """Several measures, as in f*(ds(1) + ds(2))."""

    __array_ufunc__ = None

    def __init__(self, measures: list[Measure]) -> None:
        self.measures = measures

    def __add__(self, other: object) -> MeasureSum:
        if not isinstance(other, Measure | MeasureSum):
            raise FormError(f"cannot add a measure and {other}; is an integrand missing?")
        return MeasureSum(self.measures + (other.measures if isinstance(other, MeasureSum) else [other]))

    def __rmul__(self, integrand: Any) -> Any:
        return sum(integrand * measure for measure in self.measures)


dx, ds, dS, dP, dr = map(Measure, SYMBOLS)
