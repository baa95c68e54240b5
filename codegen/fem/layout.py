"""An element as a list of fields: copies of one basis.

Dofs come field by field. Within a field they come node by node (a node is one function of the basis), and the
copies of a node are adjacent. That holds on a cell and on a mesh alike.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

from mcfc.cells import Cell, Mesh
from mcfc.codegen.fem.basis import Basis, basis_of
from mcfc.elements.classes import (
    EnrichedElement,
    FiniteElement,
    FiniteElementBase,
    MixedElement,
    RestrictedElement,
    TensorElement,
    VectorElement,
)
from mcfc.errors import UnsupportedError


@dataclass(frozen=True)
class Field:
    basis: Basis
    copies: int

    @property
    def size(self) -> int:
        return self.basis.size * self.copies


@dataclass(frozen=True)
class Layout:
    fields: tuple[Field, ...]
    #: For each flattened component of the value: its field, its copy, and the component of the mapped basis.
    components: tuple[tuple[int, int, int], ...]

    @property
    def size(self) -> int:
        return sum(field.size for field in self.fields)

    def start(self, field: int) -> int:
        return sum(earlier.size for earlier in self.fields[:field])


def _structure(layout: Layout) -> object:
    return layout.components, [field.copies for field in layout.fields]


@functools.lru_cache(maxsize=1024)
def layout_of(element: FiniteElementBase) -> Layout:
    if isinstance(element, TensorElement):
        base = layout_of(element.base)
        stored = element.num_sub_elements()
        return Layout(
            tuple(Field(field.basis, field.copies * stored) for field in base.fields),
            tuple((f, n * base.fields[f].copies + copy, c) for n in element.copies for f, copy, c in base.components),
        )
    if isinstance(element, MixedElement):
        whole = Layout((), ())
        for part in map(layout_of, element.sub_elements()):
            shifted = tuple((f + len(whole.fields), copy, c) for f, copy, c in part.components)
            whole = Layout(whole.fields + part.fields, whole.components + shifted)
        return whole
    if isinstance(element, RestrictedElement):
        whole = layout_of(element.sub_element())
        domain = element.restriction_domain()
        return Layout(tuple(Field(basis_of(f.basis.element[domain]), f.copies) for f in whole.fields), whole.components)
    if isinstance(element, EnrichedElement):
        parts = [layout_of(part) for part in element.summands()]
        if any(_structure(part) != _structure(parts[0]) for part in parts):
            raise UnsupportedError(f"{element}: the summands must be mapped alike, and be built from parts alike")
        sums = [
            Field(basis_of(EnrichedElement([field.basis.element for field in fields])), fields[0].copies)
            for fields in zip(*(part.fields for part in parts), strict=True)
        ]
        return Layout(tuple(sums), parts[0].components)
    return Layout((Field(basis_of(element), 1),), tuple((0, 0, c) for c in range(element.value_size())))


def coordinate_element(domain: Mesh) -> VectorElement:
    family = "DG" if domain.is_periodic else "Lagrange"
    return VectorElement(FiniteElement(family, domain.cell, domain.degree, variant="equispaced"))


def coordinate_basis(domain: Mesh) -> Basis:
    return layout_of(coordinate_element(domain)).fields[0].basis


def needs_signs(basis: Basis, cell: Cell) -> bool:
    """Tell whether a function on a cell can be the negative of the global one. Sorted simplices seldom need that."""
    if not any(dofs for entities in basis.entity_dofs[1:-1] for dofs in entities):
        return False
    if cell.is_simplex():
        return cell.gdim > cell.tdim and basis.mapping == "contravariant Piola"
    return basis.nodes is None


def keeps_user_order(basis: Basis) -> bool:
    """Tell whether a basis has one function for each vertex, or just one. Users expect those in their own order."""
    at_vertices = all(len(dofs) == 1 for dofs in basis.entity_dofs[0]) and basis.size == basis.cell.num_vertices()
    in_cells = basis.size == len(basis.entity_dofs[-1][0]) == 1
    return (at_vertices or in_cells) and not basis.shared_by_all and not basis.support
