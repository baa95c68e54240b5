"""The vectors of a space, for some samples at once. Each result has an entry for each sample."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg import measures, steps
from mcfc.runtime.linalg.launching import Passes

#: One number for all samples, or one for each.
Factor = complex | np.ndarray


class Magnitudes(NamedTuple):
    total: np.ndarray
    squares: np.ndarray
    positives: np.ndarray
    largest: np.ndarray


class Vectors(Passes):
    """Their arrays are flat and real, with one sample after another. A complex entry is two reals."""

    @functools.cached_property
    def as_reals(self) -> Vectors:
        """The same arrays, with each real as an entry."""
        return (
            self if self.dtype == self.real else Vectors(self.device, self.length, self.real, self.samples, self.ranks)
        )

    @functools.cached_property
    def as_complex(self) -> Vectors:
        dtype = np.result_type(self.real, np.complex64)
        return Vectors(self.device, self.length // 2, dtype, self.samples, self.ranks)

    @functools.cached_property
    def whole_length(self) -> int:
        """The reals of a sample on all ranks."""
        return self.ranks.sum(self.length)

    @functools.cached_property
    def _sums(self) -> Array:
        return self.new_sums()

    @functools.cached_property
    def _factors(self) -> Array:
        return self.new_numbers(2 * self.dtype.itemsize // self.real.itemsize)

    @functools.cached_property
    def _units(self) -> tuple[Array, Array]:
        """Ones, and room for other units."""
        ones = self.new_numbers(1)
        self.device.fill(ones, 1)
        return ones, self.new_numbers(1)

    def places(self, indices: np.ndarray) -> Array:
        """Return on the device where some reals lie in every sample."""
        every = np.add.outer(self.length * np.arange(self.samples), indices)
        return self.device.share(every.ravel().astype(np.int32))

    def repeated(self, values: np.ndarray) -> Array:
        """Return a vector from the host for every sample."""
        return self.device.to_device(np.tile(values, self.samples), self.real)

    def copy(self, y: Array, x: Array) -> Array:
        self.device.combine(y, 1, x, 0)
        return y

    def combine(self, y: Array, a: Factor, x: Array, b: Factor) -> Array:
        """y = a x + b y, where a factor of 0 ignores its vector."""
        if self.samples == 1:
            a, b = (own.item() if isinstance(own, np.ndarray) else own for own in (a, b))
        if isinstance(a, float | int) and isinstance(b, float | int) and (a or b):
            self.device.combine(y, a or b, x if a else y, b if a else 0)
            return y
        factors = np.empty((self.samples, 2), self.dtype)
        with np.errstate(over="ignore"):
            factors[:, 0] = a
            factors[:, 1] = b
        self.device.write(self._factors, factors.view(self.real).ravel())
        self.run(steps.combine_each, y, self._factors, x)
        return y

    def scale(self, y: Array, factor: Factor) -> Array:
        return self.combine(y, factor, y, 0)

    def combination(self, vectors: Sequence[Array], factors: np.ndarray) -> Array:
        """Return Σ factor × vector, for factors (samples, vectors)."""
        result = self.new()
        for vector, own in zip(vectors, factors.T, strict=True):
            self.combine(result, own, vector, 1)
        return result

    def multiply(self, y: Array, d: Array, x: Array) -> Array:
        self.run(steps.multiply_entries, y, d, x)
        return y

    def invert(self, y: Array, x: Array) -> Array:
        """y = 1 / x, or 0 where x is 0."""
        self.run(steps.invert_entries, y, x)
        return y

    def start_inner(self, sums: Array, x: Array, y: Array, w: Array | None = None, conjugates: bool = True) -> Array:
        """Leave the parts of (w x)·(w y) on the device, for a later pass."""
        self.run(steps.inner, sums, x, y, x if w is None else w, int(w is not None), int(conjugates))
        return sums

    def inner(self, x: Array, y: Array, w: Array | None = None, conjugates: bool = True) -> np.ndarray:
        totals = self.totals(self.start_inner(self._sums, x, y, w, conjugates))
        return totals[:, 0] if self.dtype == self.real else totals[:, 0] + 1j * totals[:, 1]

    def gram(self, first: Sequence[Array], second: Sequence[Array]) -> np.ndarray:
        """Return (samples, first, second) inner products."""
        return np.array([[self.inner(x, y) for y in second] for x in first]).transpose(2, 0, 1)

    def magnitudes(self, x: Array, w: Array | None = None, layer: int = 0, units: Any = None) -> Magnitudes:
        """Measure the reals of units × w x."""
        own = self.as_reals
        given = own._units[units is not None]
        if units is not None:
            self.device.write(given, units)
        own.run(measures.magnitudes, own._sums, x, layer, x if w is None else w, int(w is not None), given)
        return Magnitudes(*own.totals(own._sums).T)

    def largest(self, x: Array, w: Array | None = None, layer: int = 0) -> np.ndarray:
        """Return the largest magnitude of w x, or NaN if an entry is that."""
        found = self.magnitudes(x, w, layer)
        return np.where(np.isnan(found.total), np.nan, found.largest)

    def norm(self, x: Array, w: Array | None = None) -> np.ndarray:
        """Return the Euclidean norm of w x. No square underflows or overflows."""
        found = self.magnitudes(x, w)
        tiny = float(np.finfo(self.real).tiny)
        # Between these, the squares that count are far from both ends of the range.
        if all(not size or tiny**0.25 < size < tiny**-0.25 for size in found.largest.tolist()):
            return np.sqrt(found.squares)
        sizes = np.clip(found.largest, tiny, 1 / tiny)
        return sizes * np.sqrt(self.magnitudes(x, w, units=1 / sizes).squares)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / values, or 0 where they are 0."""
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)


class Components:
    """The parts of real vectors that may each have units of their own. `labels` has that of each entry."""

    def __init__(self, vectors: Vectors, labels: np.ndarray, count: int) -> None:
        self.vectors = vectors
        self.count = count
        self.on_host = labels
        self.labels = vectors.device.share(labels.astype(np.int32, copy=False))
        self._largest = vectors.new_numbers(count * vectors.parts)
        self._values = vectors.new_numbers(count)

    def sizes(self, x: Array, layer: int = 0) -> np.ndarray:
        """Return the (samples, components) largest magnitudes, with NaN where one is not finite."""
        vectors = self.vectors
        vectors.run(measures.sizes, self._largest, x, layer, self.labels, self.count)
        found = vectors.device.read(self._largest).astype(float, copy=False).reshape(vectors.samples, -1, self.count)
        own = found[:, 0] if vectors.parts == 1 else np.maximum.reduce(found, 1)
        return vectors.ranks.max(own)

    def fill(self, y: Array, values: np.ndarray, seed: int = -1) -> Array:
        """Give each component a value. With a seed, each entry has a factor in ±1 that looks random."""
        vectors = self.vectors
        every = np.empty((vectors.samples, self.count))
        every[...] = values
        vectors.device.write(self._values, every.ravel())
        vectors.run(measures.by_component, y, self.labels, self.count, self._values, seed)
        return y
