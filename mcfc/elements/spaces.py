"""Elements on symbolic meshes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mcfc.cells import Mesh, as_domain
from mcfc.elements.classes import FiniteElement, FiniteElementBase, MixedElement
from mcfc.elements.special import seen_from_parent
from mcfc.errors import FormError


@dataclass(frozen=True, init=False)
class FunctionSpace:
    """An element on a symbolic mesh. It goes wherever an element does. One on a submesh is for forms on its parent."""

    domain: Mesh
    element: FiniteElementBase

    def __init__(self, domain: Any, element: Any, degree: int | None = None) -> None:
        cut_from = getattr(domain, "cut_from", None)
        domain = as_domain(domain)
        if isinstance(element, str):
            element = FiniteElement(element, domain.cell, degree)
        if not isinstance(element, FiniteElementBase):
            raise FormError(f"FunctionSpace: expected an element, not {element!r}")
        if element.cell().name != domain.cell.name:
            raise FormError(f"FunctionSpace: the mesh has {domain.cell} cells, the element {element.cell()}")
        if element.cell() != domain.cell:
            element = element.on(domain.cell)
        if cut_from is not None:
            domain = cut_from.parent.ufl_domain()
            element = seen_from_parent(element, cut_from.support, domain.cell)
        vars(self).update(domain=domain, element=element)

    def ufl_domain(self) -> Mesh:
        return self.domain

    def ufl_element(self) -> FiniteElementBase:
        return self.element


def as_space(space: Any) -> FunctionSpace:
    """Return the symbolic space of an element, or of anything that has an element and a domain."""
    if isinstance(space, FiniteElementBase):
        return FunctionSpace(space.cell(), space)
    if hasattr(space, "ufl_element") and hasattr(space, "ufl_domain"):
        return FunctionSpace(space.ufl_domain(), space.ufl_element())
    raise FormError(f"expected an element or a FunctionSpace, not {space!r}")


def MixedFunctionSpace(*spaces: Any) -> FunctionSpace:
    """Return the product of spaces or elements, on a mesh and its submeshes. The dofs of each follow the last's."""
    parts = list(map(as_space, spaces))
    element = MixedElement([part.element for part in parts])
    return FunctionSpace(max((part.domain for part in parts), key=lambda domain: domain.degree), element)
