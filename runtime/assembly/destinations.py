"""Where the entries of element tensors go: for some entities, an index for each entry, or −1 to drop it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from mcfc.runtime.assembly.entities import Entities
from mcfc.runtime.assembly.sparsity import Pattern
from mcfc.runtime.spaces.space import Space

Destinations = Callable[[Entities], np.ndarray]


def in_vector(space: Space) -> Destinations:
    return lambda entities: np.hstack([space.dofs_on(cells) for cells in entities.cells.T])


def on_facets(space: Space, facets: np.ndarray) -> Destinations:
    """Keep of each cell's dofs those on one local facet, which `facets` gives for each cell of the mesh."""
    dimension = space.mesh.cell.tdim - 1
    kept = np.hstack([np.repeat(f.basis.closure(dimension), f.copies, axis=1) for f in space.layout.fields])
    return lambda entities: np.where(kept[facets[entities.ids]], space.dofs_on(entities.ids), -1)


def in_matrix(pattern: Pattern) -> Destinations:
    return lambda entities: pattern.positions(in_vector(pattern.test)(entities), in_vector(pattern.trial)(entities))


def on_diagonal(space: Space) -> Destinations:
    def destinations(entities: Entities) -> np.ndarray:
        dofs = in_vector(space)(entities)
        return np.where(dofs[:, :, None] == dofs[:, None], dofs[:, None], -1)

    return destinations


def in_tensors(spaces: Sequence[Space], slot_of: Callable[[Entities], np.ndarray]) -> Destinations:
    """Keep the tensors apart, each in a slot, with their dofs in the user's order."""
    orders = [np.argsort(space.user_order(), axis=1).astype(np.int32) for space in spaces]

    def destinations(entities: Entities) -> np.ndarray:
        index = slot_of(entities)[:, None]
        for order in orders:
            local = np.hstack([order[cells] + n * order.shape[1] for n, cells in enumerate(entities.cells.T)])
            index = index[:, :, None] * local.shape[1] + local[:, None]
            index = index.reshape(len(index), math.prod(index.shape[1:]))
        return index

    return destinations
