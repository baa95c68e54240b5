"""Integrals across the seams of a periodic mesh, where the cell on the '-' side may lie turned or mirrored.

Its directions are turned into those of the '+' side, as if the mesh went on. That holds for derivatives, normals and
Piola-mapped fields. The components of a Lagrange vector are plain numbers, and stay.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools

from mcfc.algorithms.scalars import Component
from mcfc.algorithms.traversal import substitute
from mcfc.codegen.fem.layout import layout_of
from mcfc.elements.classes import components
from mcfc.expr.arithmetic import Product, total
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import FormArgument
from mcfc.expr.geometry import FacetNormal, Jacobian, SeamTurn
from mcfc.expr.literals import ONE
from mcfc.forms.preprocessing import IntegralData

Index = tuple[int, ...]


def _directions(leaf: Component) -> tuple[Index, dict[Index, Index]]:
    """Return the directions in space that a leaf's value refers to, and the index of the value for any others."""
    terminal = leaf.terminal
    gdim = terminal.cell().gdim
    if isinstance(terminal, FacetNormal | Jacobian):
        return leaf.index[:1], {(axis,): (axis, *leaf.index[1:]) for axis in range(gdim)}
    if isinstance(terminal, FormArgument):
        layout = layout_of(terminal.ufl_element())
        field, copy, component = layout.components[leaf.flat_index]
        mapping = layout.fields[field].basis.mapping
        if "variant" in mapping:
            axes = list(components((gdim,) * (2 if mapping.startswith("double") else 1)))
            indices = list(components(terminal.ufl_shape))
            return axes[component], {
                own: indices[layout.components.index((field, copy, n))] for n, own in enumerate(axes)
            }
    return (), {(): leaf.index}


def _turned(leaf: Expr) -> Expr:
    if not isinstance(leaf, Component) or leaf.side != "-" or isinstance(leaf.terminal, SeamTurn):
        return leaf
    turn = SeamTurn(leaf.domain)
    own, indices = _directions(leaf)
    terms = []
    for (axes, index), derivatives in itertools.product(
        indices.items(), components((turn.ufl_shape[0],) * len(leaf.derivatives))
    ):
        pairs = zip((*own, *leaf.derivatives), (*axes, *derivatives), strict=True)
        factor = functools.reduce(Product, (Component(turn, pair, (), "-") for pair in pairs), ONE)
        terms.append(Product(factor, Component(leaf.terminal, index, tuple(sorted(derivatives)), "-")))
    return total(terms)


def across_seams(integral: IntegralData) -> IntegralData:
    """On a surface the cells at a facet differ in their planes anyway, so nothing is turned there."""
    cell = integral.domain.cell
    if not integral.domain.is_periodic or integral.kind != "interior_facet" or cell.gdim > cell.tdim:
        return integral
    return dataclasses.replace(integral, integrand=substitute(integral.integrand, _turned))
