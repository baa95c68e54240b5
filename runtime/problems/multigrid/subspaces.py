"""The spaces of the levels, and a form's integrals on them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from mcfc.algorithms.degree import has_opposite_normals, is_affine
from mcfc.algorithms.scalars import Component
from mcfc.algorithms.traversal import substitute
from mcfc.codegen.fem.basis import Basis, basis_of
from mcfc.codegen.fem.layout import layout_of
from mcfc.codegen.terms.factorisation import Merger
from mcfc.elements.classes import FiniteElement, FiniteElementBase, components
from mcfc.elements.spaces import FunctionSpace
from mcfc.expr.arithmetic import negated
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Argument, is_single_valued
from mcfc.expr.geometry import FacetNormal
from mcfc.expr.literals import ZERO, Zero
from mcfc.forms.preprocessing import IntegralData, settle

#: Entries of an interpolation table below this are rounding noise.
_NOISE = 1e-11


@functools.cache
def interpolation_table(fine: Basis, coarse: Basis) -> np.ndarray | None:
    """Return the (fine, coarse) dofs of the coarse functions, or None if the fine space does not hold them."""
    has_values_everywhere = fine.element.family() not in ("Quadrature", "HDiv Trace")
    if fine.mapping != "identity" or fine.value_size > 1 or fine.shared_by_all or not has_values_everywhere:
        return None
    points, dual = fine.dual()
    table = dual[:, 0] @ coarse.tabulate(points)[..., 0]
    table[abs(table) < _NOISE] = 0
    anywhere = np.random.default_rng(0).random((coarse.size, fine.cell.tdim)) / fine.cell.tdim
    holds = np.allclose(fine.tabulate(anywhere)[..., 0] @ table, coarse.tabulate(anywhere)[..., 0], atol=1e-9)
    return table if holds else None


def _lagrange(basis: Basis, degree: int) -> Basis:
    return basis_of(FiniteElement("Lagrange", basis.cell, degree))


def coarser_bases(basis: Basis) -> list[Basis] | None:
    """List a basis and those below it, down to the one for algebraic multigrid. None says that it has no such chain.

    A discontinuous basis first becomes continuous. Then the degree falls to 2 and to 1; from 3, straight to 1.
    """
    if basis.support:
        return None
    degree = basis.element.degree()
    is_discontinuous = basis.element.family() == "Discontinuous Lagrange"
    if basis is _lagrange(basis, 1) or (is_discontinuous and degree == 0):
        return [basis]
    degrees = {1, *([degree] if is_discontinuous else []), *([2] if degree > 3 else [])}
    chain = [basis]
    for coarse in (_lagrange(basis, own) for own in sorted(degrees, reverse=True)):
        if interpolation_table(chain[-1], coarse) is not None:
            chain.append(coarse)
    return chain if len(chain) > 1 else None


def is_stiff(integrals: Sequence[IntegralData]) -> bool:
    """Tell whether a form has derivatives or jumps of its arguments. If not, Jacobi's method suits it on any mesh."""
    leaves = [leaf for integral in integrals for leaf in integral.components() if leaf.depends]
    return any(leaf.derivatives or leaf.side == "-" for leaf in leaves)


def _on_subspace(integral: IntegralData, field: int, element: FiniteElementBase) -> IntegralData | None:
    whole = layout_of(integral.arguments[0].ufl_element())
    written_for = integral.arguments[0].ufl_function_space().domain
    space = FunctionSpace(written_for, element.on(written_for.cell))
    arguments = {old: Argument(space, old.number()) for old in integral.arguments}
    places = ((copy, component) for _, copy, component in layout_of(element).components)
    indices = dict(zip(places, components(element.value_shape()), strict=True))

    def leaf(node: Expr) -> Expr:
        if not isinstance(node, Component):
            return node
        # With both sides written alike, the jumps of continuous functions can be seen to vanish.
        if isinstance(node.terminal, FacetNormal) and node.side == "-" and has_opposite_normals(integral.domain):
            return node if node.derivatives else negated(node.on("+"))
        if node.terminal not in arguments:
            return node
        own, copy, component = whole.components[node.flat_index]
        if own != field:
            return ZERO
        moved = Component(arguments[node.terminal], indices[copy, component], node.derivatives, node.side)
        is_shared = node.side and not node.derivatives and is_single_valued(element, moved.flat_index)
        is_shared = is_shared and not whole.fields[field].basis.support  # a submesh may end at the facet
        return moved.on("+") if is_shared else moved

    integrand = settle(substitute(integral.integrand, leaf), integral.kind, is_affine(integral.domain))
    if isinstance(integrand, Zero) or (integral.kind == "interior_facet" and not Merger()({(): integrand})):
        return None
    return dataclasses.replace(integral, integrand=integrand, arguments=tuple(arguments.values()))


def on_subspace(integrals: Sequence[IntegralData], field: int, element: FiniteElementBase) -> list[IntegralData]:
    """Return one field's block of a bilinear form, for as many copies of the same or a coarser basis.

    The rules stay, so a coarse matrix is exactly Pᵀ A P, whatever the coefficients do inside a cell.
    """
    return list(filter(None, (_on_subspace(integral, field, element) for integral in integrals)))


def without_derivatives(integrals: Sequence[IntegralData]) -> list[IntegralData]:
    """Return the terms in which no argument is differentiated: those of mass, reaction and Robin conditions.

    Penalties on jumps are left out, as they do nothing to a smooth function.
    """

    def leaf(node: Expr) -> Expr:
        return ZERO if isinstance(node, Component) and node.depends and node.derivatives else node

    parts = [(x, substitute(x.integrand, leaf)) for x in integrals if len(x.sides) == 1]
    return [dataclasses.replace(x, integrand=own) for x, own in parts if not isinstance(own, Zero)]
