"""Orders and numberings, as array code."""

from __future__ import annotations

import math

import numpy as np


def _sorted_with_indices(keys: np.ndarray, index_bits: int) -> np.ndarray:
    """NumPy sorts numbers several times as fast as it finds their order, so each key takes its index along."""
    packed = keys.astype(np.int64) << index_bits
    packed |= np.arange(len(keys))
    packed.sort()
    return packed


def stable_order(keys: np.ndarray) -> np.ndarray:
    """Return the stable order of non-negative integers. Long ones are sorted by parts, the lowest bits first."""
    index_bits = len(keys).bit_length()
    room = 63 - index_bits
    key_bits = int(keys.max(initial=1)).bit_length()
    if key_bits <= room:
        return _sorted_with_indices(keys, index_bits) & (2**index_bits - 1)
    order = stable_order(keys & (2**room - 1))
    return order[stable_order(keys[order] >> room)]


def hilbert_order(points: np.ndarray) -> np.ndarray:
    """Return the order of points along a Hilbert curve, by Skilling's transposition of their bits."""
    count, dim = points.shape
    if count < 2 or dim == 1:
        return np.argsort(points[:, 0], kind="stable")
    bits = min(20, math.ceil(math.log2(count) / dim) + 3)
    low = points.min(axis=0)
    scale = (2**bits - 0.5) / ((points.max(axis=0) - low).max() or 1.0)
    keys = np.empty(count, np.int64)
    for start in range(0, count, 2**15):  # in pieces that stay in the cache
        x = list(((points[start : start + 2**15] - low) * scale).astype(np.int32).T.copy())
        for bit in range(bits - 1, 0, -1):
            below = (1 << bit) - 1
            for k in range(dim):
                inverted = -(x[k] >> bit & 1)
                swapped = (x[0] ^ x[k]) & below & ~inverted
                x[0] ^= (below & inverted) | swapped
                x[k] ^= swapped
        key = np.zeros(len(x[0]), np.int64)
        for bit in range(bits - 1, -1, -1):
            for axis in x:
                key = key << 1 | (axis >> bit & 1)
        for shift in (1, 2, 4, 8, 16, 32):  # from Gray code
            key ^= key >> shift
        keys[start : start + 2**15] = key
    return stable_order(keys)


def _rank(keys: np.ndarray) -> tuple[np.ndarray, int]:
    order = stable_order(keys)
    keys = keys[order]
    new = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=new[1:])
    del keys
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.cumsum(new, dtype=np.int32) - 1
    return ranks, int(new.sum())


def number_rows(rows: np.ndarray) -> tuple[np.ndarray, int]:
    """Give equal rows of non-negative integers one number, in lexicographic order. Also return how many there are."""
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0].astype(np.int64)
    bound = base
    for column in rows.T[1:]:
        if bound * base >= 2**63:
            ranks, bound = _rank(keys)
            keys = ranks.astype(np.int64)
        keys *= base
        keys += column
        bound *= base
    return _rank(keys)


def by_first_use(numbers: np.ndarray, count: int) -> np.ndarray:
    """Return new numbers for 0 to count − 1, in the order in which they first appear in an array."""
    flat = numbers.ravel()
    first = np.full(count, len(flat), np.int32)
    np.minimum.at(first, flat, np.arange(len(flat), dtype=np.int32))
    renumbering = np.empty(count, np.int32)
    renumbering[stable_order(first)] = np.arange(count, dtype=np.int32)
    return renumbering
