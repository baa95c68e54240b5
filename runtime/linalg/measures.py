"""What the kernels of `measures.c` do, in NumPy. Each array has a row for each sample.

A layer is one of several vectors in an array. A label is the component that an entry belongs to.
"""

from __future__ import annotations

import numpy as np

from mcfc.runtime.devices.host import HOST
from mcfc.runtime.linalg.launching import twin_of

Rows = np.ndarray


def _layer(x: np.ndarray, layer: int, samples: int, size: int) -> Rows:
    return x[layer * samples * size :][: samples * size].reshape(samples, size)


@twin_of("measures.c", "r--r-r")
def magnitudes(sums: Rows, x: np.ndarray, layer: int, w: Rows, is_weighted: int, units: Rows) -> None:
    """Leave Σ |s|, Σ s², the number of positive s and the largest |s|, for s = unit × w x."""
    entries = _layer(x, layer, *w.shape) * (w if is_weighted else 1)
    size = abs(entries) * units.astype(float)
    totals = size.sum(axis=1), (size**2).sum(axis=1), (entries > 0).sum(axis=1), np.fmax.reduce(size, 1, initial=0)
    sums[...] = np.stack(totals, axis=1)


@twin_of("measures.c", "r----")
def sizes(largest: Rows, x: np.ndarray, layer: int, labels: np.ndarray, components: int) -> None:
    """Leave the largest magnitude in each component, or NaN if one is not finite."""
    own = abs(_layer(x, layer, len(largest), len(labels)))
    for label in range(components):
        most = own[:, labels == label].max(axis=1, initial=0)
        largest[:, label] = most + (most - most)


@twin_of("measures.c", "r--r-")
def by_component(y: Rows, labels: np.ndarray, components: int, values: Rows, seed: int) -> None:
    """Give each component a value. With a seed from 0, each entry has a factor in ±1 that looks random."""
    factors = np.ones(len(labels))
    if seed >= 0:
        HOST.scramble(factors, range(len(labels)), 0, 1, seed)
    y[...] = values[:, labels] * factors


@twin_of("measures.c", "--r")
def keep_larger_in(y: np.ndarray, layer: int, x: Rows) -> None:
    own = _layer(y, layer, *x.shape)
    own[...] = np.maximum(own, abs(x))


@twin_of("measures.c", "---r--r")
def largest_in_rows(
    y: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: Rows, _: int, labels: np.ndarray, is_free: Rows
) -> None:
    rows = np.repeat(np.arange(len(labels)), np.diff(starts))
    sizes = np.where(is_free[:, rows] > 0, abs(values) * is_free[:, columns], 0)
    places = labels[columns], np.arange(len(values))[:, None], rows
    np.maximum.at(y.reshape(-1, *is_free.shape), places, sizes)


@twin_of("measures.c", "rrrrr-r--r")
def weigh(
    sums: Rows,
    terms: Rows,
    w: Rows,
    load: Rows,
    r: Rows,
    rows: np.ndarray,
    diagonal: Rows,
    labels: np.ndarray,
    components: int,
    numbers: Rows,
) -> None:
    """Find the terms and the weights of `scales.py`. Leave Σ (unit r)², Σ (w r)², Σ (w load)² and the largest |w r|."""
    terms[...] = np.fmax(abs(load), abs(diagonal) * numbers[:, components + labels])
    for label in range(components):
        terms[...] = np.fmax(terms, _layer(rows, label, *terms.shape) * numbers[:, label, None])
    w[...] = np.where(terms == 0, 0, 1 / terms)
    for n, entries in enumerate((numbers[:, -1:] * r, w * r, w * load)):
        sums[:, n] = (entries.astype(float) ** 2).sum(axis=1)
    sums[:, 3] = np.fmax.reduce(abs(w * r), 1, initial=0)
