"""Elements that no family and degree name: those of Basix, those at given points, and those on a submesh."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcfc.cells import Cell, CellLike, Support, as_cell
from mcfc.elements.classes import (
    EnrichedElement,
    FiniteElement,
    FiniteElementBase,
    MixedElement,
    RestrictedElement,
    TensorElement,
)
from mcfc.errors import FormError, UnsupportedError

#: For each of Basix's maps, our name and the rank of the value that it gives. The other two keep the shape.
_MAPPINGS = {
    "identity": ("identity", None),
    "L2Piola": ("L2 Piola", None),
    "covariantPiola": ("covariant Piola", 1),
    "contravariantPiola": ("contravariant Piola", 1),
    "doubleCovariantPiola": ("double covariant Piola", 2),
    "doubleContravariantPiola": ("double contravariant Piola", 2),
}


class Recipe(NamedTuple):
    """How to make a Basix element again, in double precision. Basix's own objects cannot be pickled."""

    function: str
    arguments: tuple[Any, ...]

    @classmethod
    def of(cls, element: Any) -> Recipe:
        if element.family.name != "custom":
            variants = element.lagrange_variant, element.dpc_variant
            kind = element.family, element.cell_type, element.degree
            return cls("create_element", (*kind, *variants, element.discontinuous, list(element.dof_ordering)))
        arguments = (
            element.cell_type,
            tuple(element.value_shape),
            np.array(element.wcoeffs, float),
            [[np.array(points, float) for points in entities] for entities in element.x],
            [[np.array(weights, float) for weights in entities] for entities in element.M],
            element.interpolation_nderivs,
            element.map_type,
            element.sobolev_space,
            element.discontinuous,
            element.embedded_subdegree,
            element.embedded_superdegree,
            element.polyset_type,
        )
        return cls("create_custom_element", arguments)

    def build(self) -> Any:
        import basix

        return getattr(basix, self.function)(*self.arguments)


def _digest(data: Any) -> str:
    """Return enough of a hash to tell numbers, arrays and nested lists of them apart."""

    def text(item: Any) -> str:
        if isinstance(item, np.ndarray):
            return repr(item.tolist())
        return f"[{','.join(map(text, item))}]" if isinstance(item, list | tuple) else repr(item)

    return hashlib.sha256(text(data).encode()).hexdigest()[:20]


class _OwnElement(FiniteElement):
    """A primitive element that the table of families does not describe."""

    variant = None
    _mapping: str
    _space: str

    def mapping(self) -> str:
        return self._mapping

    def sobolev_space(self) -> str:
        return self._space

    def _require_same_kind(self, cell: Cell) -> None:
        if cell.name != self._cell.name:
            raise UnsupportedError(f"{self} is for a {self._cell.name} alone, not for a {cell.name}")


class BasixElement(_OwnElement):
    """Any element from `basix.create_element` or `basix.create_custom_element`."""

    recipe: Recipe

    def __init__(self, element: Any, geometric_dimension: int | None = None) -> None:
        if not hasattr(element, "wcoeffs"):
            raise FormError(f"BasixElement: expected an element from basix.create_element, not {element!r:.80}")
        cell = Cell(element.cell_type.name, geometric_dimension)
        mapping, rank = _MAPPINGS[element.map_type.name]
        if element.interpolation_nderivs:
            raise UnsupportedError(f"{element.family.name} elements whose dofs are derivatives are not supported")
        if mapping == "L2 Piola" and cell.gdim > cell.tdim:
            raise UnsupportedError("the L2 Piola map is not supported on a surface or a curve")
        recipe = Recipe.of(element)
        degree = element.embedded_superdegree
        space = element.sobolev_space.name
        self._define(
            f"BasixElement({element.family.name} {_digest(recipe)}, {cell}, {degree})",
            "Basix",
            cell,
            degree,
            tuple(element.value_shape) if rank is None else (cell.gdim,) * rank,
            recipe=recipe,
            is_macro=element.polyset_type.name == "macroedge",
            _mapping=mapping,
            _space="H1" if space in ("H2", "H3", "HInf") else space,
        )

    def on(self, cell: Cell) -> FiniteElement:
        self._require_same_kind(cell)
        return self if cell == self._cell else BasixElement(self.recipe.build(), cell.gdim)


def checked_rule(points: Any, weights: Any) -> tuple[tuple[tuple[float, ...], ...], tuple[float, ...]]:
    """Return the points and the weights of a quadrature rule as tuples."""
    try:
        weights = np.asarray(weights, float)
        points = np.asarray(points, float)
        points = points[:, None] if points.ndim == 1 else points
        valid = weights.ndim == 1 and points.ndim == 2 and len(points) == len(weights) > 0
    except (TypeError, ValueError):
        valid = False
    if not valid or not (np.isfinite(points).all() and np.isfinite(weights).all()):
        raise FormError("a custom rule needs finite quadrature_points of shape (n, dimension) and n quadrature_weights")
    return tuple(map(tuple, points.tolist())), tuple(weights.tolist())


class QuadratureElement(_OwnElement):
    """A value at each point of a rule, which then is that of every integral with this element."""

    points: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]

    def __init__(self, cell: CellLike, points: Any, weights: Any) -> None:
        cell = as_cell(cell)
        points, weights = checked_rule(points, weights)
        if len(points[0]) != cell.tdim:
            raise FormError(f"QuadratureElement: a {cell.name} needs {cell.tdim} coordinates, not {len(points[0])}")
        self._define(
            f"QuadratureElement({cell}, {len(points)} points {_digest((points, weights))})",
            "Quadrature",
            cell,
            0,
            (),
            points=points,
            weights=weights,
            _scheme="custom",
            _mapping="identity",
            _space="L2",
        )

    def on(self, cell: Cell) -> FiniteElement:
        self._require_same_kind(cell)
        return QuadratureElement(cell, self.points, self.weights)


class SubmeshElement(_OwnElement):
    """An element of a submesh, as the cells of the parent see it. `inner` has one basis."""

    inner: FiniteElementBase
    support: Support

    def __init__(self, inner: FiniteElementBase, support: Support, cell: Cell) -> None:
        parts = inner.primitives()
        spaces = {part.sobolev_space() for part in parts}
        if support.of_facets and (parts[0].mapping() != "identity" or inner.quadrature_scheme() == "custom"):
            raise UnsupportedError(f"{inner} is not supported on a submesh of facets")
        self._define(
            f"SubmeshElement({inner}, {support}, {cell})",
            inner.family(),
            cell,
            inner.degree(),
            inner.value_shape(),
            inner=inner,
            support=support,
            is_macro=any(part.is_macro for part in parts),
            _scheme=inner.quadrature_scheme(),
            _mapping=parts[0].mapping(),
            _space="trace" if support.of_facets else spaces.pop() if len(spaces) == 1 else "L2",
        )

    def on(self, cell: Cell) -> FiniteElement:
        self._require_same_kind(cell)
        own = self.inner.cell()
        return SubmeshElement(self.inner.on(Cell(own.name, cell.gdim)), self.support, cell)


def _with_leaves(
    element: FiniteElementBase, leaf: Callable[[FiniteElementBase], FiniteElementBase]
) -> FiniteElementBase:
    """Return an element of the same structure, with another in place of each that has one basis."""
    if isinstance(element, TensorElement):
        return TensorElement(_with_leaves(element.base, leaf), shape=element.block_shape, symmetry=element.symmetry())
    if isinstance(element, MixedElement):
        return MixedElement([_with_leaves(part, leaf) for part in element.sub_elements()])
    if isinstance(element, EnrichedElement) and element.summands()[0].sub_elements():
        first = element.summands()[0]
        parts = zip(*(summand.sub_elements() for summand in element.summands()), strict=True)
        sums = [_with_leaves(EnrichedElement(own), leaf) for own in parts]
        if isinstance(first, TensorElement):
            return TensorElement(sums[0], shape=first.block_shape, symmetry=first.symmetry())
        return MixedElement(sums)
    if isinstance(element, RestrictedElement) and element.sub_elements():
        restricted = _with_leaves(element.sub_element(), lambda part: part[element.restriction_domain()])
        return _with_leaves(restricted, leaf)
    return leaf(element)


def seen_from_parent(element: FiniteElementBase, support: Support, cell: Cell) -> FiniteElementBase:
    """Return an element of a submesh as one on the parent's cells. A Real one has its value everywhere."""

    def leaf(part: FiniteElementBase) -> FiniteElementBase:
        return FiniteElement("Real", cell, 0) if part.family() == "Real" else SubmeshElement(part, support, cell)

    return _with_leaves(element, leaf)


def supports_of(element: FiniteElementBase, component: int | None = None) -> set[Support | None]:
    """Return the submeshes that an element's parts are on, with None for the whole mesh."""
    return {part.support if isinstance(part, SubmeshElement) else None for part in element.primitives(component)}


def on_own_submesh(element: FiniteElementBase) -> FiniteElementBase:
    """Undo `seen_from_parent`, for an element whose parts are all on one submesh."""
    return _with_leaves(element, lambda part: part.inner if isinstance(part, SubmeshElement) else part)
