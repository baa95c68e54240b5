"""Where the entries of element tensors go, and the maps with which a second pass adds them up there."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, MutableMapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.runtime.assembly.indexing.batches import Batches, Launch
from mcfc.runtime.assembly.indexing.entities import Entities
from mcfc.runtime.assembly.indexing.sparsity import Pattern
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.spaces.dof_map import DofMap
from mcfc.runtime.spaces.space import Space


class Collection(NamedTuple):
    """For each place in the output that gets something, the numbers that a launch has left for it."""

    targets: Array
    starts: Array
    sources: Array
    #: The most that one place gets.
    longest: int


def collection_of(index: np.ndarray, device: Device) -> Collection:
    """`index` has the place of each number, or −1."""
    sources = np.flatnonzero(index >= 0).astype(np.int32)
    index = index[sources]
    # Transposing a matrix with one entry in each column sorts the sources by their target, in linear time.
    low = index.min() if len(index) else 0
    shape = index.max(initial=0) - low + 1, len(index)
    table = scipy.sparse.csc_array((sources, index - low, np.arange(len(index) + 1, dtype=np.int32)), shape).tocsr()
    lengths = np.diff(table.indptr)
    targets = np.flatnonzero(lengths)
    arrays = targets + low, np.append(table.indptr[targets], len(index)), table.data
    targets, starts, sources = (device.share(array.astype(np.int32)) for array in arrays)
    return Collection(targets, starts, sources, int(lengths.max()))


class Rows(NamedTuple):
    """The rows of an output, each of which is a range of its entries."""

    #: For some entities, the output's row for each row of their tensors.
    of: Callable[[Entities], np.ndarray]
    count: int  # type: ignore[assignment]
    #: None if each is one entry.
    starts: np.ndarray | None = None


class Destinations(NamedTuple):
    #: For some entities, an index for each entry of their tensors, or −1 to drop it.
    of: Callable[[Entities], np.ndarray]
    #: Where to keep the collections for some batches, if others may ask for the same.
    store: Callable[[Batches], MutableMapping[Hashable, Any]] = lambda batches: {}
    rows: Rows | None = None

    def _collection(self, batches: Batches, launch: Launch, device: Device) -> Collection:
        slots = batches.slots[launch.batches]
        index = self.of(batches.entities[slots.ravel()]).reshape(*slots.shape, -1)
        index[np.arange(slots.shape[1]) >= batches.counts[launch.batches, None]] = -1
        return collection_of(index.swapaxes(1, 2).ravel(), device)

    def collections(self, batches: Batches, device: Device) -> list[Collection]:
        known = self.store(batches)
        if ("collections", device) not in known:
            known["collections", device] = [self._collection(batches, launch, device) for launch in batches.launches]
        return known["collections", device]


def _dofs(space: DofMap, entities: Entities) -> np.ndarray:
    return np.hstack([space.on(entities.block).dofs_on(cells) for cells in entities.cells.T])


def in_vector(space: DofMap) -> Destinations:
    return Destinations(
        lambda entities: _dofs(space, entities),
        lambda batches: batches.derived.setdefault(("vector", space.layout), {}),
        Rows(lambda entities: _dofs(space, entities), space.size),
    )


def on_facets(space: Space, facets: np.ndarray) -> Destinations:
    """Keep of each cell's dofs those on one local facet, which `facets` gives for each cell of the mesh."""
    dimension = space.mesh.cell.tdim - 1
    kept = np.hstack([np.repeat(f.basis.closure(dimension), f.copies, axis=1) for f in space.layout.fields])
    return Destinations(lambda entities: np.where(kept[facets[entities.ids]], space.dofs_on(entities.ids), -1))


def within_submesh(space: Space, destinations: Destinations) -> Destinations:
    """Keep of each cell's dofs those that are real."""
    return Destinations(lambda entities: np.where(space.active_on(entities.ids), destinations.of(entities), -1))


def in_matrix(pattern: Pattern) -> Destinations:
    return Destinations(
        lambda entities: pattern.positions(_dofs(pattern.test, entities), _dofs(pattern.trial, entities)),
        lambda batches: pattern.derived.setdefault(batches, {}),
        Rows(lambda entities: _dofs(pattern.test, entities), pattern.shape[0], pattern.row_starts),
    )


def on_diagonal(space: DofMap) -> Destinations:
    def destinations(entities: Entities) -> np.ndarray:
        dofs = _dofs(space, entities)
        return np.where(dofs[:, :, None] == dofs[:, None], dofs[:, None], -1)

    return Destinations(destinations)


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

    return Destinations(destinations)
