"""From a request to the blocks that its kernel has to compute."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from mcfc import limits
from mcfc.algorithms.degree import is_affine
from mcfc.codegen.fem.basis import basis_of
from mcfc.codegen.fem.layout import layout_of
from mcfc.codegen.spec.arguments import Part, Source, SourceKind
from mcfc.codegen.spec.request import Job, Request
from mcfc.codegen.terms import products
from mcfc.codegen.terms.blocks import Block, find_blocks
from mcfc.codegen.terms.leaves import Interpolant, Stashed, Table
from mcfc.codegen.terms.points import Points
from mcfc.codegen.terms.pullback import Pullback
from mcfc.elements.classes import FiniteElement
from mcfc.errors import UnsupportedError
from mcfc.expr.core import Expr


@dataclass(frozen=True, eq=False)
class Analysis:
    request: Request
    points: Points
    blocks: list[Block]
    #: Names for some subexpressions of the factors, such as detJ.
    names: Mapping[Expr, str]
    #: For an operator that stores its factors, the place of each.
    stash: Mapping[Expr, Stashed] = field(default_factory=dict)


def _check_size(request: Request) -> None:
    integral = request.integral
    sizes = [layout_of(integral.element_of(integral.arguments[n])).size for n in request.output_arguments]
    entries = math.prod(len(integral.sides) * size for size in sizes)
    if entries > limits.ELEMENT_TENSOR:
        raise UnsupportedError(
            f"an element tensor of {entries} entries is past the limit of "
            f"{limits.ELEMENT_TENSOR}; use a matrix-free operator"
        )


def _as_written(request: Request, points: Points) -> Analysis:
    """Analyse the form's own tensor, or its action with the operand taken for one more coefficient."""
    integral = request.integral
    operand = request.operand if request.job == Job.ACTION else None
    pullback = Pullback(integral, points, request.dtype, operand, dual=request.job == Job.INTERPOLATE)
    terms = pullback.terms()
    if not integral.arguments:  # a functional is the vector for a constant test function
        constant = Table(basis_of(FiniteElement("DG", integral.domain.cell, 0)))
        one = Interpolant(Source(SourceKind.ARGUMENT), Part("", 0, 0), constant)
        terms = {(one,): terms[()]} if terms else {}
    stash = products.stash_of(points, terms) if request.job == Job.STORE_FACTORS else {}
    return Analysis(request, points, find_blocks(terms, request.job == Job.DIAGONAL), pullback.names, stash)


def _from_bilinear_terms(request: Request, points: Points) -> list[Analysis]:
    """Analyse a product whose factors hold all of the geometry, so that they can be stored or computed just once."""
    pullback = Pullback(request.integral, points, request.dtype)
    choices = [pullback.terms()]
    stash = products.stash_of(points, choices[0]) if request.job == Job.APPLY_FACTORS else {}
    if points.cell.is_simplex() and len(points.placements) == 1:
        merged = products.with_merged_tables(choices[0])
        if len(merged) < len(choices[0]):
            choices.append(merged)
    applied = [products.applied(terms, stash, request.operand) for terms in choices]
    return [Analysis(request, points, find_blocks(terms), pullback.names, stash) for terms in applied]


def analyse(request: Request) -> list[Analysis]:
    """Return the ways in which the request's result can be written as terms. They differ only in cost."""
    _check_size(request)
    integral = request.integral
    dual_of = None
    if request.job == Job.INTERPOLATE:
        dual_of = layout_of(integral.element_of(integral.arguments[0])).fields[0].basis
    points = Points(integral, dual_of)
    if request.job == Job.APPLY_FACTORS:
        return _from_bilinear_terms(request, points)
    if request.job == Job.ACTION and integral.kind == "cell" and is_affine(integral.domain):
        return [_as_written(request, points), *_from_bilinear_terms(request, points)]
    return [_as_written(request, points)]
