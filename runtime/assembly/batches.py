"""Entities in batches, and the launches that cover them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mcfc.runtime.assembly.entities import Entities

#: Batches below which a launch on a CPU is not worth spreading over its cores.
_FEW = 16


class Launch(NamedTuple):
    """Work-group g takes `steps` batches from `first` + g × `steps` on."""

    first: int
    groups: int
    steps: int

    @property
    def batches(self) -> slice:
        return slice(self.first, self.first + self.groups * self.steps)


def _pack(entities: Entities, members: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of entities with one placement each, in about their own order, and how many each row holds."""
    rows, counts = [np.zeros((0, width), np.int32)], [np.zeros(0, np.int32)]
    for alike in entities[members].by_placement():
        rows.append(np.pad(members[alike], (0, -len(alike) % width), "edge").reshape(-1, width))
        counts.append(np.minimum(len(alike) - width * np.arange(len(rows[-1]), dtype=np.int32), width))
    slots = np.vstack(rows)
    order = np.argsort(slots[:, 0], kind="stable")
    return slots[order], np.concatenate(counts)[order]


def _phases(touched: np.ndarray, threads: int, few: int) -> list[list[np.ndarray]]:
    """Split entities into phases of patches, so that no two patches of a phase touch the same thing.

    What is touched belongs to the first patch that does so. An entity that touches another patch's waits.
    """
    left, phases = np.arange(len(touched), dtype=np.int32), []
    owner = np.empty(touched.max(initial=0) + 1, np.int16)
    while len(left) > few and threads > 1:
        patches = np.array_split(left, min(threads, 2 * len(left) // few))
        for n in reversed(range(len(patches))):
            owner[touched[patches[n]]] = n
        safe = [(owner[touched[patch]] == n).all(axis=1) for n, patch in enumerate(patches)]
        if not any(mask.any() for mask in safe[1:]):
            break
        phases.append([patch[mask] for patch, mask in zip(patches, safe, strict=True)])
        left = np.concatenate([patch[~mask] for patch, mask in zip(patches, safe, strict=True)])
    return phases + [[left]] * bool(len(left))


class Batches:
    """`slots` (batches, width) holds indices of entities. Only the first `counts` of a row count.

    threads: the cores of a CPU that share a launch, or 0 for one work-group per batch.
    touched: if given, for each entity what no other core may write to at the same time.
    most: the batches in one launch, at most.
    """

    def __init__(self, entities: Entities, width: int, threads: int, touched: np.ndarray | None, most: int) -> None:
        self.entities, self.width = entities, width
        self.launches: list[Launch] = []
        #: The arguments of kernels that depend on these batches alone, on the device.
        self.arrays: dict[Any, Any] = {}
        slots, counts, first = [], [], 0

        def add(rows: np.ndarray, filled: np.ndarray, length: int) -> None:
            slots.append(
                np.pad(
                    rows if len(rows) else np.zeros((1, width), np.int32),
                    ((0, length - max(len(rows), 1)), (0, 0)),
                    "edge",
                )
            )
            counts.append(np.pad(filled, (0, length - len(filled))))

        if touched is not None:
            for patches in _phases(touched, threads, _FEW * width):
                packed = [_pack(entities, patch, width) for patch in patches]
                steps = max(len(rows) for rows, _ in packed)
                for rows, filled in packed:
                    add(rows, filled, steps)
                self.launches.append(Launch(first, len(packed), steps))
                first += len(packed) * steps
        else:
            rows, filled = _pack(entities, np.arange(len(entities), dtype=np.int32), width)
            for start in range(0, len(rows), most):
                count = min(most, len(rows) - start)
                groups = min(threads, math.ceil(count / _FEW)) or count
                self.launches.append(Launch(first, groups, math.ceil(count / groups)))
                add(rows[start:][:count], filled[start:][:count], groups * self.launches[-1].steps)
                first += len(slots[-1])
        self.slots, self.counts = np.vstack(slots), np.concatenate(counts).astype(np.int32)

    def cells(self, side: str) -> np.ndarray:
        return self.entities.cells[:, int(side == "-")][self.slots]

    def interleaved(self, per_cell: np.ndarray, side: str) -> np.ndarray:
        """Return rows of a (cells, n) array as (batches, n, width)."""
        return np.ascontiguousarray(per_cell.take(self.cells(side), axis=0).swapaxes(1, 2))
