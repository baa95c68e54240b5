"""Elements of basix.ufl, as ours. Each becomes one that spans the same functions."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np

from mcfc import limits
from mcfc.cells import Cell, Mesh, Support
from mcfc.elements.classes import FiniteElement, FiniteElementBase, MixedElement, TensorElement
from mcfc.elements.spaces import FunctionSpace
from mcfc.elements.special import BasixElement, QuadratureElement, seen_from_parent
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


def _is_symmetric(points: np.ndarray) -> bool:
    """Tell whether points in a simplex stay the same set in any order of its vertices."""
    barycentric = np.hstack([points, 1 - points.sum(axis=1, keepdims=True)])
    images = (np.roll(barycentric, 1, axis=1), barycentric[:, [1, 0, *range(2, barycentric.shape[1])]])
    return all(abs(image[:, None] - barycentric).max(axis=2).min(axis=1).max() < 1e-6 for image in images)


def _quadrature(element: Any, cell: Cell) -> FiniteElement:
    """Our named rules lie in a sorted simplex, which only a symmetric one can stand."""
    points, weights = element.custom_quadrature()
    if not cell.is_simplex() or _is_symmetric(points):
        for degree in (element.degree, *range(limits.ESTIMATED_DEGREE[cell.tdim])):
            if degree <= limits.QUADRATURE_DEGREE[cell.tdim]:
                own, own_weights = basix.make_quadrature(element.cell_type, degree)
                if own.shape == points.shape and np.allclose([*own.T, own_weights], [*points.T, weights], atol=1e-6):
                    return FiniteElement("Quadrature", cell, degree)
    return QuadratureElement(cell, points, weights)


def _enriched(element: Any, cell: Cell) -> FiniteElementBase | None:
    """Basix keeps no record of a sum. Recognise Lagrange plus bubbles by the functions and their continuity."""
    theirs = element.basix_element
    high = element.embedded_superdegree
    low = len(theirs.entity_dofs[1][0]) // theirs.value_size + 1 if cell.tdim > 1 else 1
    if theirs.map_type != basix.MapType.identity or len(theirs.value_shape) > 1 or not 0 < low < high:
        return None
    try:
        parts = [
            basix.create_element(basix.ElementFamily.P, theirs.cell_type, low, basix.LagrangeVariant.gll_warped),
            basix.create_element(basix.ElementFamily.bubble, theirs.cell_type, high),
        ]
    except RuntimeError:
        return None
    points = basix.create_lattice(theirs.cell_type, high + 1, basix.LatticeType.equispaced, True)
    span = np.hstack([part.tabulate(0, points)[0, :, :, 0] for part in parts])
    values = theirs.tabulate(0, points.astype(theirs.dtype))[0]
    values = values.reshape(len(points), -1)
    if (
        theirs.dim != span.shape[1] * theirs.value_size
        or not theirs.entity_dofs[0][0]
        or not np.allclose(span @ np.linalg.lstsq(span, values, rcond=None)[0], values, atol=1e-5)
    ):
        return None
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
        return _enriched(element, cell) or BasixElement(theirs, cell.gdim)
    family = _FAMILIES.get(theirs.family.name, ("", ""))[theirs.discontinuous]
    if not family:
        return BasixElement(theirs, cell.gdim)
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
        raise UnsupportedError("UFL's MeshSequence is not supported; use a MixedFunctionSpace")
    return Mesh.of_degree(_cell(element.cell_type.name, element.reference_value_shape[0]), element.degree)


def label_of(domain: Any) -> str:
    """Return the tag of the entities that the cells of another mesh are."""
    return f"mesh {domain.ufl_id()}"


def support_in(host: Any, other: Any) -> Support:
    """Return what another mesh is to the one that is integrated over."""
    tags = (label_of(other),)
    codimension = translate_domain(host).cell.tdim - translate_domain(other).cell.tdim
    if codimension not in (0, 1):
        raise UnsupportedError(
            "the functions of a form must be on meshes of the measure's own dimension, or of its facets; found "
            f"{translate_domain(other).cell.name} cells in an integral over {translate_domain(host).cell.name} cells"
        )
    return Support((("exterior_facet", tags), ("interior_facet", tags)) if codimension else (("cell", tags),))


def translate_space(space: Any, host: Any = None) -> FunctionSpace:
    """Translate a function space, or an element, for integrals over its own mesh or over a `host`."""
    if hasattr(space, "cell_type"):
        cell = _cell(space.cell_type.name)
        return FunctionSpace(cell, translate_element(space, cell))
    if not hasattr(space, "ufl_element"):
        raise FormError(f"expected an element or a function space, not {type(space).__name__}")
    domain = translate_domain(space.ufl_domain())
    element = translate_element(space.ufl_element(), domain.cell)
    if host is None or host == space.ufl_domain():
        return FunctionSpace(domain, element)
    domain = translate_domain(host)
    return FunctionSpace(domain, seen_from_parent(element, support_in(host, space.ufl_domain()), domain.cell))
