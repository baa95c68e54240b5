"""Entities in batches, and the launches that cover them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mcfc.runtime.assembly.indexing.entities import Entities
from mcfc.runtime.meshes.ordering import stable_order

#: Batches below which a launch on a CPU is not worth spreading over its cores.
_FEW = 16


class Launch(NamedTuple):
    """Work-group g takes `steps` batches from `first` + g × `steps` on."""

    first: int
    groups: int
    steps: int

    @property
    def size(self) -> int:
        return self.groups * self.steps

    @property
    def batches(self) -> slice:
        return slice(self.first, self.first + self.size)


class _Rows(NamedTuple):
    """Rows of entities, and how many each row holds. The places after those repeat its last entity."""

    slots: np.ndarray
    counts: np.ndarray

    def padded(self, length: int) -> _Rows:
        """Add empty rows."""
        slots = self.slots if len(self.slots) else np.zeros((1, self.slots.shape[1]), np.int32)
        slots = np.pad(slots, ((0, length - len(slots)), (0, 0)), "edge")
        return _Rows(slots, np.pad(self.counts, (0, length - len(self.counts))))


def _pack(entities: Entities, members: np.ndarray, width: int, may_mix: bool = False) -> _Rows:
    """Return rows with one placement each, unless they may mix those, in about the entities' own order."""
    rows = [np.zeros((0, width), np.int32)]
    counts = [np.zeros(0, np.int32)]
    for alike in [np.arange(len(members))] if may_mix else entities[members].by_placement():
        rows.append(np.pad(members[alike], (0, -len(alike) % width), "edge").reshape(-1, width))
        counts.append(np.minimum(len(alike) - width * np.arange(len(rows[-1]), dtype=np.int32), width))
    slots = np.vstack(rows)
    order = np.argsort(slots[:, 0], kind="stable")
    return _Rows(slots[order], np.concatenate(counts)[order])


def _phases(touched: np.ndarray, threads: int, few: int) -> list[list[np.ndarray]]:
    """Split entities into phases of patches, so that no two patches of a phase touch the same thing.

    What is touched belongs to the first patch that does so. An entity that touches another patch's waits.
    """
    left = np.arange(len(touched), dtype=np.int32)
    phases: list[list[np.ndarray]] = []
    owner = np.empty(touched.max(initial=0) + 1, np.int16)
    while len(left) > few and threads > 1:
        count = min(threads, 2 * len(left) // few)
        patches = np.array_split(left, count)
        rows = np.array_split(touched[left] if phases else touched, count)
        for n in reversed(range(count)):
            owner[rows[n]] = n
        safe = [np.ones(len(patch), bool) for patch in patches]
        for n in range(1, count):
            safe[n][np.flatnonzero(owner.take(rows[n]) != n) // touched.shape[1]] = False
        if not any(mask.any() for mask in safe[1:]):
            break
        phases.append([patch[mask] for patch, mask in zip(patches, safe, strict=True)])
        left = np.concatenate([patch[~mask] for patch, mask in zip(patches, safe, strict=True)])
    if len(left):
        phases.append([left])
    return phases


def _in_patches(entities: Entities, width: int, threads: int, touched: np.ndarray) -> list[list[_Rows]]:
    return [[_pack(entities, patch, width) for patch in phase] for phase in _phases(touched, threads, _FEW * width)]


def stretches_of(owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the stretches of rows with one owner start and stop. −1 is no owner."""
    starts = np.flatnonzero(np.diff(owners, prepend=-2))
    is_owned = owners[starts] >= 0
    return starts[is_owned], np.append(starts[1:], len(owners))[is_owned]


class Halo(NamedTuple):
    """Batches that each hold all the entities of some consecutive rows, so that an entity may be in several."""

    batches: _Rows
    #: The batch of each row, or −1.
    owners: np.ndarray


def halo_of(rows: np.ndarray, count: int, width: int) -> Halo | None:
    """`rows` has those of each entity. Return None if a row has too many entities, or the rows have too many gaps."""
    rows = np.sort(rows, axis=1)
    order = stable_order(rows.ravel())
    # For each use of a row, the last earlier row that the same entity has.
    earlier = np.pad(rows, ((0, 0), (1, 0)), constant_values=-1)[:, :-1].ravel()[order]
    used = rows.ravel()[order]
    starts = np.searchsorted(used, np.arange(count + 1))
    bounds = [0]
    while bounds[-1] < count:
        first = bounds[-1]
        new = np.flatnonzero(earlier[starts[first] :][: width * rows.shape[1] + 1] < first)
        bounds.append(int(used[starts[first] + new[width]]) if len(new) > width else count)
        if starts[bounds[-1]] == starts[first]:
            return None
    owners = np.repeat(np.arange(len(bounds) - 1, dtype=np.int32), np.diff(bounds))
    is_new = earlier < np.array(bounds)[owners[used]]
    counts = np.bincount(owners[used[is_new]])
    slots = (np.cumsum(counts) - counts)[:, None] + np.minimum(np.arange(width), counts[:, None] - 1)
    owners[np.diff(starts) == 0] = -1
    if np.bincount(owners[stretches_of(owners)[0]]).max() > width // 4:
        return None
    return Halo(_Rows((order[is_new] // rows.shape[1]).astype(np.int32)[slots], counts), owners)


class Batches:
    """`slots` (batches, width) holds indices of entities. Only the first `counts` of a row count.

    threads: the cores of a CPU that share a launch, or 0 for one work-group per batch.
    touched: if given, for each entity what no other core may write to at the same time.
    most: the batches in one launch, at most.
    halo: if given, the batches themselves.
    may_mix: whether the entities of a batch may differ in their placement.
    """

    def __init__(
        self,
        entities: Entities,
        width: int,
        threads: int,
        touched: np.ndarray | None,
        most: int,
        halo: Halo | None = None,
        may_mix: bool = False,
    ) -> None:
        self.owners = None if halo is None else halo.owners
        self.entities = entities
        self.width = width
        self.launches: list[Launch] = []
        #: What others have derived from these batches alone, such as their dof maps on a device.
        self.derived: dict[Hashable, Any] = {}
        parts: list[_Rows] = []
        if touched is not None:
            for patches in _in_patches(entities, width, threads, touched):
                steps = self._add_launch(len(patches), max(len(rows.slots) for rows in patches)).steps
                parts += [rows.padded(steps) for rows in patches]
        else:
            everything = (
                halo.batches if halo else _pack(entities, np.arange(len(entities), dtype=np.int32), width, may_mix)
            )
            for start in range(0, len(everything.slots), most):
                rows = _Rows(*(array[start : start + most] for array in everything))
                groups = min(threads, math.ceil(len(rows.slots) / _FEW)) if threads else len(rows.slots)
                parts.append(rows.padded(self._add_launch(groups, math.ceil(len(rows.slots) / groups)).size))
        self.slots = np.vstack([rows.slots for rows in parts])
        self.counts = np.concatenate([rows.counts for rows in parts]).astype(np.int32)

    def _add_launch(self, groups: int, steps: int) -> Launch:
        self.launches.append(Launch(self.launches[-1].batches.stop if self.launches else 0, groups, steps))
        return self.launches[-1]

    def cells(self, side: str) -> np.ndarray:
        return self.entities.cells[:, int(side == "-")][self.slots]

    def interleaved(self, per_cell: np.ndarray, side: str) -> np.ndarray:
        """Return rows of a (cells, n) array as (batches, n, width)."""
        return np.ascontiguousarray(per_cell.take(self.cells(side), axis=0).swapaxes(1, 2))
