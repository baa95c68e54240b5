"""Sets of basis functions on a reference cell: from Basix, or built from those."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import basix
import numpy as np

from mcfc import limits
from mcfc.cells import Cell, Support
from mcfc.codegen.fem.quadrature import (
    embedding,
    entities_of,
    follows_user_order,
    make_rule,
    place,
    scaled_normal,
    vertices_of,
)
from mcfc.codegen.locks import unique
from mcfc.elements.classes import EnrichedElement, FiniteElement, FiniteElementBase, RestrictedElement
from mcfc.elements.families import FAMILIES
from mcfc.elements.special import BasixElement, SubmeshElement
from mcfc.errors import FormError, UnsupportedError
from mcfc.forms.preprocessing import rule_of

#: Points, and the matrix (dofs, components, points) that takes values there to dofs.
Dual = tuple[np.ndarray, np.ndarray]
_LAGRANGE = ("Lagrange", "Discontinuous Lagrange")

#: Nearer than this to the apex of a pyramid, Basix divides rounding noise by the distance.
_APEX = 1e-9


class Line(NamedTuple):
    """The 1D basis of a tensor product, and for each of its functions the 1D function along each direction."""

    basis: Basis
    indices: np.ndarray


class Basis:
    """Basis functions with one mapping. `basis_of` makes one object for each element."""

    #: For each dimension and each entity of it, the functions that belong to it.
    entity_dofs: list[list[list[int]]]
    mapping = "identity"
    #: Whether all cells share the functions, as for a Real element.
    shared_by_all = False
    #: Whether the functions have values on facets only.
    is_on_facets = False
    #: Whether it takes points in the frame of the user's order of vertices, where others take that of the sorted cell.
    is_in_user_order = False
    #: The submesh that has the functions, and the basis there.
    support: Support | None = None
    inner: Basis

    def __init__(self, element: FiniteElementBase) -> None:
        self.element = element
        self.cell = element.cell()
        self.value_size = element.value_size()

    def __reduce__(self) -> tuple[object, ...]:
        return basis_of, (self.element,)

    def __repr__(self) -> str:
        return repr(self.element)

    @functools.cached_property
    def size(self) -> int:
        return sum(len(dofs) for entities in self.entity_dofs for dofs in entities)

    @property
    def is_discontinuous(self) -> bool:
        """Whether each cell has its functions to itself."""
        return len(self.entity_dofs[-1][0]) == self.size and not self.shared_by_all

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        """Return values (points, functions, components), differentiated along some axes."""
        raise NotImplementedError

    def dual(self) -> Dual:
        raise NotImplementedError

    @functools.cached_property
    def nodes(self) -> np.ndarray | None:
        """The point of each dof, if all dofs are values at points."""
        points, matrix = self.dual()
        if self.value_size > 1 or not (np.isclose(matrix, 1).sum(axis=2) == 1).all():
            return None
        if not np.isclose(abs(matrix).sum(), self.size):  # there is more than that 1 in each row
            return None
        return points[matrix[:, 0].argmax(axis=1)]

    def closure(self, dimension: int) -> np.ndarray:
        """Return for each entity of a dimension which functions belong to it or to its boundary."""
        entities = entities_of(self.cell.name, dimension)
        mask = np.zeros((len(entities), self.size), bool)
        for n, entity in enumerate(entities):
            for lower in range(dimension + 1):
                for vertices, dofs in zip(entities_of(self.cell.name, lower), self.entity_dofs[lower], strict=True):
                    mask[n, dofs] = set(vertices) <= set(entity)
        return mask

    def line(self) -> Line | None:
        """Return the factor of a tensor product, or None for any other basis."""
        return self._line

    @functools.cached_property
    def _line(self) -> Line | None:
        if not self.cell.is_cube() or self.element.family() not in _LAGRANGE or self.support:
            return None
        assert isinstance(self.element, FiniteElement) and self.nodes is not None
        factor = basis_of(
            FiniteElement(self.element.family(), "interval", self.element.degree(), variant=self.element.variant)
        )
        assert factor.nodes is not None
        return Line(factor, abs(self.nodes[:, :, None] - factor.nodes[:, 0]).argmin(axis=2))

    def _on(self, dimension: int, count: int) -> list[list[list[int]]]:
        """Return `entity_dofs` for `count` functions on each entity of one dimension."""
        return [
            [
                list(range(e * count, (e + 1) * count)) if d == dimension else []
                for e in range(len(entities_of(self.cell.name, d)))
            ]
            for d in range(self.cell.tdim + 1)
        ]


class _FromBasix(Basis):
    def __init__(self, element: FiniteElement) -> None:
        super().__init__(element)
        self.basix = element.recipe.build() if isinstance(element, BasixElement) else self._of_family(element)
        self.entity_dofs = self.basix.entity_dofs
        self.mapping = element.mapping()
        self._has_derivatives = not element.is_macro or self._derivatives_are_right()

    def _derivatives_are_right(self) -> bool:
        """Basix 0.11 gives nonsense for those of macro elements on some cells, so compare with differences."""
        tdim = self.cell.tdim
        points = np.random.default_rng(0).dirichlet(np.ones(self.cell.num_vertices()), 20) @ vertices_of(self.cell.name)
        step = 1e-7
        table = self.basix.tabulate(1, points)
        differences = [(self.basix.tabulate(0, points + step * axis)[0] - table[0]) / step for axis in np.eye(tdim)]
        return np.allclose(differences, table[1:], atol=1e-3)

    def _of_family(self, element: FiniteElement) -> Any:
        family = FAMILIES[element.family()]
        degree = element.degree()
        tdim = self.cell.tdim
        estimate = math.comb(degree + tdim, tdim) if self.cell.is_simplex() else (degree + 1) ** tdim
        if estimate * self.value_size > limits.ELEMENT_DOFS:
            raise UnsupportedError(f"{element} is past the limit of {limits.ELEMENT_DOFS} basis functions")
        lagrange = basix.LagrangeVariant.unset
        dpc = basix.DPCVariant.unset
        if family.basix == "P":
            is_equispaced = element.variant or self.cell.name == "pyramid"  # Basix has no other points there
            lagrange = basix.LagrangeVariant["equispaced" if is_equispaced else "gll_warped"]
        elif family.basix in ("RT", "BDM", "N1E", "N2E", "serendipity"):
            lagrange = basix.LagrangeVariant.legendre
        if family.basix in ("serendipity", "DPC") or (family.basix in ("BDM", "N2E") and not self.cell.is_simplex()):
            dpc = basix.DPCVariant.legendre
        try:
            return basix.create_element(
                basix.ElementFamily[family.basix],
                basix.CellType[self.cell.name],
                degree,
                lagrange,
                dpc,
                family.space == "L2",
            )
        except (RuntimeError, ValueError) as error:
            raise UnsupportedError(f"Basix cannot build {element}: {error}") from None

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        if derivatives and not self._has_derivatives:
            raise UnsupportedError(f"Basix computes wrong derivatives for {self.element}")
        orders = [derivatives.count(axis) for axis in range(self.cell.tdim)]
        values = self.basix.tabulate(len(derivatives), np.ascontiguousarray(points, float))[basix.index(*orders)]
        if derivatives and self.cell.name == "pyramid" and (at_apex := points[:, 2] > 1 - _APEX).any():
            values[at_apex] = self._limit_at_apex(derivatives)
        return values

    def _limit_at_apex(self, derivatives: tuple[int, ...]) -> np.ndarray:
        """A pyramid's functions are rational, and their slopes at the apex depend on the way there. Take its axis.

        Along that they are polynomials in the depth, which a few points give exactly.
        """
        count = self.basix.embedded_superdegree + 2
        depths = (1 + np.cos(np.pi * np.arange(count) / count)) / 2
        values = self.tabulate(np.stack([depths / 2, depths / 2, 1 - depths], axis=1), derivatives)
        weights = [np.prod(np.delete(depths, n) / (np.delete(depths, n) - depths[n])) for n in range(count)]
        return np.tensordot(weights, values, 1)

    def dual(self) -> Dual:
        return self.basix.points, self.basix.interpolation_matrix.reshape(self.size, self.value_size, -1)


class _Real(Basis):
    shared_by_all = True

    def __init__(self, element: FiniteElement) -> None:
        super().__init__(element)
        self.entity_dofs = self._on(self.cell.tdim, 1)

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        return np.full((len(points), 1, 1), 0.0 if derivatives else 1.0)

    def dual(self) -> Dual:
        return vertices_of(self.cell.name).mean(axis=0)[None], np.ones((1, 1, 1))


class _AtQuadraturePoints(Basis):
    def __init__(self, element: FiniteElement) -> None:
        super().__init__(element)
        self.points, _ = make_rule(self.cell.name, rule_of(element))
        self.is_in_user_order = follows_user_order(self.cell, "cell", rule_of(element))
        if len(self.points) > 3 * limits.ELEMENT_DOFS:
            raise UnsupportedError(f"{element} is past the limit of {3 * limits.ELEMENT_DOFS} points")
        self.entity_dofs = self._on(self.cell.tdim, len(self.points))

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        same = np.ones((len(points), self.size), bool)
        for axis in range(self.cell.tdim):
            same &= abs(points[:, None, axis] - self.points[:, axis]) < 1e-12
        if derivatives or not same.any(axis=1).all():
            raise FormError(f"{self.element} has values at its own points only, and no derivatives")
        return same[:, :, None].astype(float)

    def dual(self) -> Dual:
        return self.points, np.eye(self.size)[:, None, :]


class _OnFacets(Basis):
    """A copy of `inner` on each facet, which is zero on the others."""

    is_on_facets = True

    def __init__(self, element: FiniteElementBase, inner: Basis) -> None:
        super().__init__(element)
        self.inner = inner
        self.facets = entities_of(self.cell.name, self.cell.tdim - 1)
        self.entity_dofs = self._on(self.cell.tdim - 1, inner.size)

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        """A derivative is that of the function that is constant along the facet's normal in the reference cell."""
        name = self.cell.name
        values = np.zeros((len(points), self.size, self.value_size))
        inside = np.array([abs((points - embedding(name, f)[0]) @ scaled_normal(name, f)) < 1e-12 for f in self.facets])
        if len(derivatives) > 1 or not inside.any(axis=0).all():
            raise FormError(f"{self.element} has values on facets only")
        # A point on two facets belongs to the one that holds most of the others.
        chosen = (inside * inside.sum(axis=1, keepdims=True)).argmax(axis=0)
        for f in np.unique(chosen):
            origin, axes = embedding(name, self.facets[f])
            inverse = np.linalg.pinv(axes)
            local = (points[chosen == f] - origin) @ inverse
            block = np.ix_(chosen == f, self.entity_dofs[-2][f])
            if derivatives:
                slopes = inverse[derivatives[0]]
                values[block] = sum(slope * self.inner.tabulate(local, (r,)) for r, slope in enumerate(slopes))
            else:
                values[block] = self.inner.tabulate(local)
        return values

    def dual(self) -> Dual:
        local, matrix = self.inner.dual()
        whole = np.einsum("fg,icp->ficgp", np.eye(len(self.facets)), matrix).reshape(self.size, self.value_size, -1)
        return np.vstack([place(self.cell.name, facet, local) for facet in self.facets]), whole


class _AtVertex(Basis):
    """The one function on a facet that is a point."""

    def __init__(self) -> None:
        self.entity_dofs = [[[0]]]

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        return np.ones((len(points), 1, 1))

    def dual(self) -> Dual:
        return np.zeros((1, 0)), np.ones((1, 1, 1))


def _trace(element: FiniteElement) -> Basis:
    """Return polynomials on each facet, with nodes inside it."""
    cell = element.cell()
    if cell.tdim == 1:
        return _OnFacets(element, _AtVertex())
    facet = basix.CellType[cell.facet_cellname()]
    variant = basix.LagrangeVariant.gl_centroid
    inner = basix.create_element(basix.ElementFamily.P, facet, element.degree(), variant, discontinuous=True)
    return _OnFacets(element, basis_of(BasixElement(inner)))


class _OnSubmeshOfFacets(_OnFacets):
    def __init__(self, element: SubmeshElement) -> None:
        super().__init__(element, basis_of(element.inner))
        self.support = element.support

    def closure(self, dimension: int) -> np.ndarray:
        entities = entities_of(self.cell.name, dimension)
        mask = np.zeros((len(entities), len(self.facets), self.inner.size), bool)
        for lower, row in enumerate(self.inner.entity_dofs):
            for corners, dofs in zip(entities_of(self.inner.cell.name, lower), row, strict=True):
                for f, facet in enumerate(self.facets):
                    holds = [{facet[n] for n in corners} <= set(entity) for entity in entities]
                    mask[:, f, dofs] = np.array(holds)[:, None]
        return mask.reshape(len(entities), -1)


class _OnSubmeshOfCells(Basis):
    def __init__(self, element: SubmeshElement) -> None:
        super().__init__(element)
        self.support = element.support
        self.inner = basis_of(element.inner)
        self.entity_dofs = self.inner.entity_dofs
        self.mapping = self.inner.mapping
        self.is_in_user_order = self.inner.is_in_user_order

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        return self.inner.tabulate(points, derivatives)

    def dual(self) -> Dual:
        return self.inner.dual()

    def line(self) -> Line | None:
        return self.inner.line()


class _Restricted(Basis):
    def __init__(self, element: RestrictedElement) -> None:
        super().__init__(element)
        self.whole = basis_of(element.sub_element())
        self.mapping = self.whole.mapping
        kept = [
            [dofs if d in element.dimensions else [] for dofs in row] for d, row in enumerate(self.whole.entity_dofs)
        ]
        self.kept = sorted(dof for row in kept for dofs in row for dof in dofs)
        if not self.kept:
            raise FormError(f"{element} has no basis functions left")
        self.entity_dofs = [[[self.kept.index(dof) for dof in dofs] for dofs in row] for row in kept]

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        return self.whole.tabulate(points, derivatives)[:, self.kept]

    def dual(self) -> Dual:
        points, matrix = self.whole.dual()
        used = abs(matrix[self.kept]).max(axis=(0, 1)) > 1e-13
        return points[used], matrix[self.kept][:, :, used]


class _Enriched(Basis):
    def __init__(self, element: EnrichedElement) -> None:
        super().__init__(element)
        self.parts = [basis_of(part) for part in element.summands()]
        self.mapping = self.parts[0].mapping
        if any(part.mapping != self.mapping or part.shared_by_all for part in self.parts):
            raise UnsupportedError(f"{element}: the summands must be mapped alike, and none can be Real")
        starts = np.cumsum([0] + [part.size for part in self.parts]).tolist()
        self.entity_dofs = [
            [
                [start + dof for part, start in zip(self.parts, starts, strict=False) for dof in part.entity_dofs[d][e]]
                for e in range(len(row))
            ]
            for d, row in enumerate(self.parts[0].entity_dofs)
        ]

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        return np.concatenate([part.tabulate(points, derivatives) for part in self.parts], axis=1)

    def dual(self) -> Dual:
        duals = [part.dual() for part in self.parts]
        points = np.vstack([own for own, _ in duals])
        matrix = np.zeros((self.size, self.value_size, len(points)))
        row = 0
        column = 0
        for own, block in duals:
            matrix[row : row + len(block), :, column : column + len(own)] = block
            row += len(block)
            column += len(own)
        # One summand's dofs need not vanish on another's functions, so they are combined until they do.
        gram = np.einsum("icp,pjc->ij", matrix, self.tabulate(points))
        if np.linalg.cond(gram) > 1e12:
            raise FormError(f"cannot interpolate into {self.element}: its summands, or their dofs, are not independent")
        return points, np.tensordot(np.linalg.inv(gram), matrix, 1)


def basis_of(element: FiniteElementBase) -> Basis:
    """Return the basis of a primitive element, or of sums and restrictions of those."""
    element = element.on(Cell(element.cell().name))
    if isinstance(element, FiniteElement) and element.degree() < 3 and element.variant:  # all have the same nodes
        element = FiniteElement(element.family(), element.cell(), element.degree(), element.quadrature_scheme())
    return _basis_of(element)


@unique
def _basis_of(element: FiniteElementBase) -> Basis:
    if isinstance(element, EnrichedElement):
        return _Enriched(element)
    if isinstance(element, RestrictedElement):
        return _Restricted(element)
    if isinstance(element, SubmeshElement):
        return _OnSubmeshOfFacets(element) if element.support.of_facets else _OnSubmeshOfCells(element)
    assert isinstance(element, FiniteElement)
    family = element.family()
    tdim = element.cell().tdim
    limit = (limits.QUADRATURE_DEGREE if family == "Quadrature" else limits.ELEMENT_DEGREE)[tdim]
    if element.degree() > limit:
        raise UnsupportedError(f"{element} is past the limit of degree {limit} in {tdim}D")
    own: dict[str, Callable[[FiniteElement], Basis]] = {
        "Real": _Real,
        "Quadrature": _AtQuadraturePoints,
        "HDiv Trace": _trace,
        "Basix": _FromBasix,
    }
    if family not in own and not FAMILIES[family].basix:
        raise UnsupportedError(f"{family} elements are not supported")
    return own.get(family, _FromBasix)(element)
