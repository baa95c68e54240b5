"""Elements of basix.ufl, as ours. Each becomes one that spans the same functions."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np

from mcfc import limits
from mcfc.cells import Cell, Mesh
from mcfc.elements.classes import FiniteElement, FiniteElementBase, FunctionSpace, MixedElement, TensorElement
from mcfc.errors import FormError, UnsupportedError

# For each family of Basix, our names of its continuous and its discontinuous form.
_FAMILIES = {
    "P": ("P", "DG"),
    "RT": ("RT", "DRT"),
    "BDM": ("BDM", ""),
    "N1E": ("N1curl", ""),
    "N2E": ("N2curl", ""),
    "CR": ("CR", ""),
    "bubble": ("Bubble", ""),
    "Regge": ("Regge", ""),
    "HHJ": ("HHJ", ""),
    "serendipity": ("S", ""),
    "DPC": ("DPC", "DPC"),
}


def _quadrature(element: Any, cell: Cell) -> FiniteElement:
    points = element.custom_quadrature()[0]
    for degree in (element.degree, *range(limits.ESTIMATED_DEGREE[cell.tdim])):
        if degree <= limits.QUADRATURE_DEGREE[cell.tdim]:
            own = basix.make_quadrature(element.cell_type, degree)[0]
            if own.shape == points.shape and np.allclose(own, points, atol=1e-6):
                return FiniteElement("Quadrature", cell, degree)
    raise UnsupportedError("quadrature elements with points other than those of a default rule are not supported")


def _enriched(element: Any, cell: Cell) -> FiniteElementBase:
    """Basix keeps no record of a sum. Recognise Lagrange plus bubbles by the functions and their continuity."""
    theirs = element.basix_element
    high = element.embedded_superdegree
    low = len(theirs.entity_dofs[1][0]) // theirs.value_size + 1 if cell.tdim > 1 else 1
    refusal = UnsupportedError("custom Basix elements are not supported, other than Lagrange enriched with bubbles")
    if theirs.map_type != basix.MapType.identity or len(theirs.value_shape) > 1 or not 0 < low < high:
        raise refusal
    try:
        parts = [
            basix.create_element(basix.ElementFamily.P, theirs.cell_type, low, basix.LagrangeVariant.gll_warped),
            basix.create_element(basix.ElementFamily.bubble, theirs.cell_type, high),
        ]
    except RuntimeError:
        raise refusal from None
    points = basix.create_lattice(theirs.cell_type, high + 1, basix.LatticeType.equispaced, True)
    span = np.hstack([part.tabulate(0, points)[0, :, :, 0] for part in parts])
    values = theirs.tabulate(0, points.astype(theirs.dtype))[0]
    values = values.reshape(len(points), -1)
    if (
        theirs.dim != span.shape[1] * theirs.value_size
        or not theirs.entity_dofs[0][0]
        or not np.allclose(span @ np.linalg.lstsq(span, values, rcond=None)[0], values, atol=1e-5)
    ):
        raise refusal
    scalar = FiniteElement("P", cell, low) + FiniteElement("Bubble", cell, high)
    return TensorElement(scalar, shape=tuple(theirs.value_shape)) if theirs.value_shape else scalar


def translate_element(element: Any, cell: Cell) -> FiniteElementBase:
    if not hasattr(element, "cell_type"):
        raise UnsupportedError(f"expected an element from basix.ufl, not {type(element).__name__}")
    if element.cell_type.name != cell.name:
        raise UnsupportedError(
            f"an element on a {element.cell_type.name} in a mesh of {cell.name} cells is not supported"
        )
    if element.is_mixed:
        return MixedElement([translate_element(part, cell) for part in element.sub_elements])
    if element.sub_elements:
        return TensorElement(
            translate_element(element.sub_elements[0], cell),
            shape=tuple(element.reference_value_shape),
            symmetry=element.is_symmetric or None,
        )
    if element.is_quadrature:
        return _quadrature(element, cell)
    if "Real" in type(element).__name__:
        return FiniteElement("Real", cell, 0)
    theirs = element.basix_element
    if theirs.family.name == "custom":
        return _enriched(element, cell)
    family = _FAMILIES.get(theirs.family.name, ("", ""))[theirs.discontinuous]
    if not family:
        raise UnsupportedError(
            f"{'discontinuous ' * theirs.discontinuous}{theirs.family.name} elements are not supported"
        )
    equispaced = theirs.lagrange_variant.name == "equispaced" and theirs.degree > 2 and theirs.family.name == "P"
    return FiniteElement(family, cell, theirs.degree, variant="equispaced" if equispaced else None)


def _cell(name: str, gdim: int | None = None) -> Cell:
    try:
        return Cell(name, gdim)
    except FormError:
        raise UnsupportedError(f"{name} cells are not supported") from None


def translate_domain(domain: Any) -> Mesh:
    element = domain.ufl_coordinate_element()
    if element.is_mixed:
        raise UnsupportedError("forms on several meshes are not supported")
    return Mesh.of_degree(_cell(element.cell_type.name, element.reference_value_shape[0]), element.degree)


def translate_space(space: Any) -> FunctionSpace:
    """Translate a function space, or an element."""
    if hasattr(space, "cell_type"):
        cell = _cell(space.cell_type.name)
        return FunctionSpace(cell, translate_element(space, cell))
    if not hasattr(space, "ufl_element"):
        raise FormError(f"expected an element or a function space, not {type(space).__name__}")
    domain = translate_domain(space.ufl_domain())
    return FunctionSpace(domain, translate_element(space.ufl_element(), domain.cell))
