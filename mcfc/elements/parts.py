"""The parts of mixed, vector and tensor elements."""

from __future__ import annotations

from numbers import Integral
from typing import Any

from mcfc.elements.classes import EnrichedElement, FiniteElement, FiniteElementBase, TensorElement
from mcfc.errors import InputError


def parts_of(element: FiniteElementBase) -> list[FiniteElementBase]:
    """List the sub-elements in the order of the value, those that a symmetry repeats too."""
    if isinstance(element, EnrichedElement):
        return [EnrichedElement(parts) for parts in zip(*map(parts_of, element.summands()), strict=False)]
    return [element.base] * len(element.copies) if isinstance(element, TensorElement) else element.sub_elements()


def sub_element(element: FiniteElementBase, index: Any) -> tuple[FiniteElementBase, range]:
    """Return the sub-element at an index or a path of indices, and its components in the flattened value."""
    start = 0
    for n in index if isinstance(index, tuple | list) else (index,):
        parts = parts_of(element)
        if not isinstance(n, Integral) or n not in range(len(parts)):
            raise InputError(f"sub={index!r}: {element} has {len(parts) or 'no'} parts")
        start = start + sum(part.value_size() for part in parts[:n])
        element = parts[n]
    return element, range(start, start + element.value_size())


def primitive_at(element: FiniteElementBase, component: int) -> tuple[FiniteElement, range]:
    """Return a primitive element that has one of the flattened components, and all the components that it has."""
    start = 0
    while parts := parts_of(element):
        for element in parts:
            if component < start + element.value_size():
                break
            start += element.value_size()
    return element.primitives()[0], range(start, start + element.value_size())
