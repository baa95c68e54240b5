"""The words by which a GPU's blocks add up their element tensors. `codegen/targets/block_sums.c` follows them.

A block writes the rows that it owns straight to the output. Its sums for other rows wait for a second pass.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcfc.codegen.spec.request import Results
from mcfc.runtime.assembly.indexing.batches import Batches, Launch, stretches_of
from mcfc.runtime.assembly.indexing.destinations import Collection, Destinations, collection_of
from mcfc.runtime.assembly.indexing.entities import Entities
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.meshes.ordering import stable_order
from mcfc.runtime.ranges import ranges

_ENDS_SUM, _NEGATES = 0x4000, 0x8000
#: A block writes zeros where it has nothing for its rows. It owns none if they are this many times its tensors.
_MOST_ZEROS = 6


class Words(NamedTuple):
    """The arguments of one launch, and the second pass after it."""

    words: Array
    pairs: int
    places: Array
    chains: Array
    partials: int
    collection: Collection | None


class _Terms(NamedTuple):
    """Entries of a launch's element tensors, block by block."""

    blocks: np.ndarray
    destinations: np.ndarray
    words: np.ndarray

    def taken(self, chosen: np.ndarray) -> _Terms:
        return _Terms(*(array[chosen] for array in self))


class _Segments(NamedTuple):
    """Sums that a block sends to consecutive places: of the output, or as ~place of the partial sums."""

    blocks: np.ndarray
    places: np.ndarray
    counts: np.ndarray


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts) - counts


def _laid_out(
    segments: _Segments, sums: np.ndarray, words: np.ndarray, blocks: int, threads: int, zero: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (blocks, pairs, threads, 2) words, the places and the chains. `sums` counts through all the segments."""
    terms = np.bincount(sums, minlength=segments.counts.sum())
    lengths = np.maximum(terms, 1)
    ends = np.cumsum(lengths)
    segment_ends = ends[np.cumsum(segments.counts) - 1]
    sizes = np.diff(segment_ends, prepend=0)
    share = 2 * max(1, int(np.ceil(np.bincount(segments.blocks, sizes, 1).max() / threads / 2)))
    while np.bincount(segments.blocks, -(-sizes // share), 1).max() > threads:
        share += 2
    # Each segment starts with a new thread.
    by_block = np.argsort(segments.blocks, kind="stable")
    owners = segments.blocks[by_block]
    before = _starts(-(-sizes[by_block] // share))
    first_threads = np.empty_like(before)
    first_threads[by_block] = threads * owners + before - before[np.searchsorted(owners, owners)]
    ends += np.repeat(share * first_threads - (segment_ends - sizes), segments.counts)
    stream = np.full(blocks * threads * share, zero, np.uint16)
    stream[ranges(ends - lengths, terms)] = words[stable_order(sums)]
    stream[ends - 1] |= _ENDS_SUM
    last_threads = (ends - 1) // share
    firsts = np.flatnonzero(np.diff(last_threads, prepend=-1))
    segment = np.searchsorted(np.cumsum(segments.counts), firsts, "right")
    steps = firsts - _starts(segments.counts)[segment]
    places = np.zeros(blocks * threads, np.int32)
    places[last_threads[firsts]] = segments.places[segment] + np.where(segments.places[segment] < 0, -steps, steps)
    chains = np.zeros(blocks * threads, np.uint8)
    chains[last_threads[firsts]] = last_threads[firsts] - (ends - lengths)[firsts] // share
    return stream.reshape(blocks, threads, -1, 2).swapaxes(1, 2), places, chains


class BlockSums(NamedTuple):
    launches: list[Words]
    #: How many entries of the output the blocks write, whatever those held before.
    written: int


class Planner:
    """`signs` gives those of the entries of some entities' tensors, if any is negative."""

    def __init__(
        self,
        batches: Batches,
        destinations: Destinations,
        results: Results,
        threads: int,
        signs: Callable[[Entities], np.ndarray | None],
    ) -> None:
        self._batches = batches
        self._destinations = destinations
        self._results = results
        self._threads = threads
        self._signs = signs
        self._owners = self._owners_of_rows()
        self._owned = self._own_segments(self._owners)

    def block_sums(self, device: Device) -> BlockSums:
        launches = [self._words(launch, device) for launch in self._batches.launches]
        return BlockSums(launches, int(self._owned.counts.sum()))

    def _own_segments(self, owners: np.ndarray | None) -> _Segments:
        rows = self._destinations.rows
        if owners is None or rows is None:
            return _Segments(*np.zeros((3, 0), int))
        firsts, lasts = stretches_of(owners)
        starts, stops = (firsts, lasts) if rows.starts is None else (rows.starts[firsts], rows.starts[lasts])
        return _Segments(*(array[stops > starts].astype(int) for array in (owners[firsts], starts, stops - starts)))

    def _owners_of_rows(self) -> np.ndarray | None:
        """Without a halo a row goes to the first block that has a part of it, unless that leaves them scattered."""
        batches = self._batches
        rows = self._destinations.rows
        if rows is None or batches.owners is not None:
            return batches.owners
        owners = np.full(rows.count, -1, np.int32)
        for launch in reversed(batches.launches):
            touched = rows.of(batches.entities[batches.slots[launch.batches].ravel()]).reshape(launch.size, -1)
            blocks = np.arange(launch.first, launch.first + launch.size, dtype=np.int32)
            owners[touched[::-1].ravel()] = np.repeat(blocks[::-1], touched.shape[1])
        own = self._own_segments(owners)
        most = _MOST_ZEROS * batches.width * len(self._results.signs)
        is_compact = np.bincount(own.blocks, minlength=1).max() <= self._threads // 4
        return owners if is_compact and np.bincount(own.blocks, own.counts, 1).max() <= most else None

    def _terms(self, launch: Launch) -> tuple[_Terms, np.ndarray]:
        """Return the terms that count, and which of them are in their block's own rows."""
        batches, results, rows = self._batches, self._results, self._destinations.rows
        slots = batches.slots[launch.batches]
        blocks, lanes = np.nonzero(np.arange(batches.width) < batches.counts[launch.batches, None])
        entities = batches.entities[slots[blocks, lanes]]
        destinations = self._destinations.of(entities).reshape(len(blocks), -1)
        is_own = np.zeros(destinations.shape, bool)
        if self._owners is not None and rows is not None:
            owners = self._owners[rows.of(entities)]
            is_own = np.repeat(owners == launch.first + blocks[:, None], is_own.shape[1] // owners.shape[1], axis=1)
        counts = (destinations >= 0) & (results.signs != 0) & (is_own | (batches.owners is None))
        signs = self._signs(entities)
        is_negative = (results.signs if signs is None else results.signs * signs) < 0
        words = (results.places + lanes[:, None]).astype(np.uint16) | is_negative * np.uint16(_NEGATES)
        terms = _Terms(np.repeat(blocks.astype(np.int32), counts.sum(axis=1)), destinations[counts], words[counts])
        return terms, is_own[counts]

    def _words(self, launch: Launch, device: Device) -> Words:
        terms, is_own = self._terms(launch)
        is_here = (self._owned.blocks >= launch.first) & (self._owned.blocks < launch.first + launch.size)
        blocks, places, counts = (array[is_here] for array in self._owned)
        sums = np.empty(len(is_own), np.int64)
        own = terms.destinations[is_own]
        sums[is_own] = own + (_starts(counts) - places)[np.searchsorted(places, own, "right") - 1]
        others = terms.taken(~is_own)
        span = int(others.destinations.max(initial=0)) + 1
        keys, partials = np.unique(others.blocks * np.int64(span) + others.destinations, return_inverse=True)
        sums[~is_own] = counts.sum() + partials
        senders, firsts, sent = np.unique(keys // span, return_index=True, return_counts=True)
        segments = _Segments(
            np.append(blocks - launch.first, senders), np.append(places, ~firsts), np.append(counts, sent)
        )
        words, places, chains = _laid_out(segments, sums, terms.words, launch.size, self._threads, self._results.zero)
        collection = collection_of(keys % span, device) if len(keys) else None
        pairs = device.share(np.ascontiguousarray(words).view(np.int32))
        return Words(pairs, words.shape[1], device.share(places), device.share(chains), len(keys), collection)
