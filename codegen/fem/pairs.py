"""Complex functions as real ones with twice the copies. A vector of either has the same bytes."""

from __future__ import annotations

import functools

import numpy as np

from mcfc.codegen.fem.layout import layout_of
from mcfc.elements.classes import (
    EnrichedElement,
    FiniteElementBase,
    MixedElement,
    RestrictedElement,
    TensorElement,
    VectorElement,
)

#: Each complex type, with that of its parts.
REAL_TYPES = {"complex128": "float64", "complex64": "float32"}
COMPLEX_TYPES = {real: whole for whole, real in REAL_TYPES.items()}


def paired(element: FiniteElementBase) -> FiniteElementBase:
    """Return the element in which each dof is followed by its imaginary part. Sub-elements keep their indices."""
    if isinstance(element, TensorElement):
        return TensorElement(paired(element.base), shape=element.block_shape, symmetry=element.symmetry())
    if isinstance(element, MixedElement):
        return MixedElement(list(map(paired, element.sub_elements())))
    if isinstance(element, EnrichedElement):
        return EnrichedElement(list(map(paired, element.summands())))
    if isinstance(element, RestrictedElement):
        return paired(element.sub_element())[element.restriction_domain()]
    return VectorElement(element, dim=2)


@functools.lru_cache(maxsize=256)
def origins(element: FiniteElementBase) -> np.ndarray:
    """Return for each component of the paired element's value 2 × the complex component, plus 1 if it is imaginary."""
    own = layout_of(element).components
    seen: dict[tuple[int, int, int], int] = {}
    result = []
    for field, copy, component in layout_of(paired(element)).components:
        # A symmetric tensor has several components in one place.
        alike = [n for n, place in enumerate(own) if place == (field, copy // 2, component)]
        count = seen[field, copy, component] = seen.get((field, copy, component), -1) + 1
        result.append(2 * alike[count] + copy % 2)
    return np.array(result)


def places(element: FiniteElementBase) -> np.ndarray:
    """Return (components, 2): where the two parts of each complex component lie in the paired element's value."""
    return np.argsort(origins(element)).reshape(-1, 2)
