"""Sets of basis functions on a reference cell: from Basix, or built from those."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import basix
import numpy as np

from mcfc import limits
from mcfc.cells import Cell
from mcfc.codegen.fem.quadrature import (
    embedding,
    entities_of,
    entity_cell,
    make_rule,
    place,
    scaled_normal,
    vertices_of,
)
from mcfc.elements.classes import EnrichedElement, FiniteElement, FiniteElementBase, RestrictedElement
from mcfc.elements.families import FAMILIES
from mcfc.errors import FormError, UnsupportedError
from mcfc.forms.measures import Rule, scheme_named

#: Points, and the matrix (dofs, components, points) that takes values there to dofs.
Dual = tuple[np.ndarray, np.ndarray]
_LAGRANGE = ("Lagrange", "Discontinuous Lagrange")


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
        if self.cell.is_simplex() or self.element.family() not in _LAGRANGE:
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
        family = FAMILIES[element.family()]
        degree = element.degree()
        tdim = self.cell.tdim
        estimate = math.comb(degree + tdim, tdim) if self.cell.is_simplex() else (degree + 1) ** tdim
        if estimate * self.value_size > limits.ELEMENT_DOFS:
            raise UnsupportedError(f"{element} is past the limit of {limits.ELEMENT_DOFS} basis functions")
        lagrange = basix.LagrangeVariant.unset
        dpc = basix.DPCVariant.unset
        if family.basix == "P":
            lagrange = basix.LagrangeVariant["equispaced" if element.variant else "gll_warped"]
        elif family.basix in ("RT", "BDM", "N1E", "N2E", "serendipity"):
            lagrange = basix.LagrangeVariant.legendre
        if family.basix in ("serendipity", "DPC") or (family.basix in ("BDM", "N2E") and not self.cell.is_simplex()):
            dpc = basix.DPCVariant.legendre
        try:
            self.basix = basix.create_element(
                basix.ElementFamily[family.basix],
                basix.CellType[self.cell.name],
                degree,
                lagrange,
                dpc,
                family.space == "L2",
            )
        except (RuntimeError, ValueError) as error:
            raise UnsupportedError(f"Basix cannot build {element}: {error}") from None
        self.entity_dofs = self.basix.entity_dofs
        self.mapping = family.mapping

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        orders = [derivatives.count(axis) for axis in range(self.cell.tdim)]
        return self.basix.tabulate(len(derivatives), np.ascontiguousarray(points, float))[basix.index(*orders)]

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
        self.points, _ = make_rule(self.cell.name, Rule(element.degree(), scheme_named(element.quadrature_scheme())))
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


class _Trace(Basis):
    """Polynomials on each facet, with nodes inside it."""

    def __init__(self, element: FiniteElement) -> None:
        super().__init__(element)
        self.facets = entities_of(self.cell.name, self.cell.tdim - 1)
        #: None where a facet is a point, which has one function.
        self.on_facet = None
        if self.cell.tdim > 1:
            facet = basix.CellType[entity_cell(self.cell.name, self.cell.tdim - 1)]
            variant = basix.LagrangeVariant.gl_centroid
            self.on_facet = basix.create_element(
                basix.ElementFamily.P, facet, element.degree(), variant, discontinuous=True
            )
        self.entity_dofs = self._on(self.cell.tdim - 1, self.on_facet.dim if self.on_facet else 1)

    def tabulate(self, points: np.ndarray, derivatives: tuple[int, ...] = ()) -> np.ndarray:
        name = self.cell.name
        values = np.zeros((len(points), self.size, 1))
        inside = np.array([abs((points - embedding(name, f)[0]) @ scaled_normal(name, f)) < 1e-12 for f in self.facets])
        if derivatives or not inside.any(axis=0).all():
            raise FormError(f"{self.element} has values on facets only, and no derivatives")
        # A point on two facets belongs to the one that holds most of the others.
        chosen = (inside * inside.sum(axis=1, keepdims=True)).argmax(axis=0)
        for f in np.unique(chosen):
            origin, axes = embedding(name, self.facets[f])
            local = np.ascontiguousarray((points[chosen == f] - origin) @ np.linalg.pinv(axes))
            block = np.ix_(chosen == f, self.entity_dofs[-2][f])
            values[block] = self.on_facet.tabulate(0, local)[0] if self.on_facet else 1.0
        return values

    def dual(self) -> Dual:
        local = self.on_facet.points if self.on_facet else np.zeros((1, 0))
        return np.vstack([place(self.cell.name, facet, local) for facet in self.facets]), np.eye(self.size)[:, None, :]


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


@functools.cache
def _basis_of(element: FiniteElementBase) -> Basis:
    if isinstance(element, EnrichedElement):
        return _Enriched(element)
    if isinstance(element, RestrictedElement):
        return _Restricted(element)
    assert isinstance(element, FiniteElement)
    family = element.family()
    tdim = element.cell().tdim
    limit = (limits.QUADRATURE_DEGREE if family == "Quadrature" else limits.ELEMENT_DEGREE)[tdim]
    if element.degree() > limit:
        raise UnsupportedError(f"{element} is past the limit of degree {limit} in {tdim}D")
    own = {"Real": _Real, "Quadrature": _AtQuadraturePoints, "HDiv Trace": _Trace}
    if family not in own and not FAMILIES[family].basix:
        raise UnsupportedError(f"{family} elements are not supported")
    return own.get(family, _FromBasix)(element)
