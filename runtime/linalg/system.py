"""A square map on its free unknowns, with what is found once for each matrix."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from mcfc.runtime.devices.device import Array, in_parts
from mcfc.runtime.linalg import measures
from mcfc.runtime.linalg.maps import Diagonal, LinearMap, Plain
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.stopping import PRECISIONS, Breakdown, NoSolution, NotFinite
from mcfc.runtime.linalg.vectors import Components, reciprocal

#: With three random sums, about one row in a million that has no diagonal entry is underrated a hundredfold.
_PROBES = 3
#: The diagonal varies by about this much through degree and cell shape alone. Only more than that counts as contrast.
ORDINARY_CONTRAST = 100
#: A row whose sum is this part of its diagonal has a mass term that lets Jacobi finish in under 100 iterations.
_MASS_SHARE = 0.02


class Unknowns:
    """What all matrices of a problem share. Vectors are real, and `is_complex` says that the map is linear in pairs.

    `fixed` lists entries of the axis that keep their values.
    """

    def __init__(self, model: LinearMap, fixed: np.ndarray, in_pairs: bool = False) -> None:
        self.device = model.device
        self.vectors = model.columns.as_reals
        self.samples = model.samples
        self.precision = PRECISIONS[self.vectors.real.name]
        self.in_pairs = in_pairs
        self.is_complex = in_pairs or model.dtype.kind == "c"
        self.is_free = np.ones(model.shape[0], bool)
        self.is_free[fixed] = False
        labels = np.zeros(model.shape[0], np.int32)
        parts = model.trial.components()
        for n, own in enumerate(parts):
            labels[own.start : own.stop : own.step] = n
        reals = self.vectors.length // max(model.shape[0], 1)
        self.components = Components(self.vectors, np.repeat(labels, reals), len(parts))
        free = np.repeat(self.is_free, reals)
        #: 1 at the free reals, and 0 at the others.
        self.free = self.vectors.repeated(free)
        self._fixed = self.vectors.places(np.flatnonzero(~free))
        self.free_count: int = self.vectors.ranks.sum(int(free.sum()))
        self.count = self.vectors.whole_length

    def clear_fixed(self, x: Array) -> Array:
        self.device.fill_at(x, self._fixed, 0)
        return x

    def copy_fixed(self, y: Array, x: Array) -> Array:
        self.device.move(y, self._fixed, x, self._fixed)
        return y

    def probe(self, y: Array, sizes: np.ndarray, seed: int) -> Array:
        """Fill the free entries with numbers that look random, up to a size for each component."""
        return self.clear_fixed(self.components.fill(y, sizes, seed))

    @functools.cached_property
    def _random(self) -> list[Array]:
        return [self.probe(self.vectors.new(), np.ones(self.components.count), seed) for seed in range(2)]

    def random(self, seed: int) -> Array:
        """Return one of two probes of size 1, which must not be changed."""
        return self._random[seed]


class Signs(NamedTuple):
    """Of the diagonal at the free entries, in all samples."""

    are_alike: bool
    has_zeros: bool


class System:
    """The matrix as it is now. Its `diagonal` is real, and 0 at the fixed entries."""

    def __init__(self, unknowns: Unknowns, matrix: LinearMap) -> None:
        self.unknowns = unknowns
        self.matrix = matrix
        self.device = unknowns.device
        self.vectors = vectors = unknowns.vectors
        self.precision = unknowns.precision
        self._p, self._q = vectors.new(), vectors.new()
        self.diagonal = unknowns.clear_fixed(self._real_diagonal())
        self.inverse_diagonal = vectors.invert(vectors.new(), self.diagonal)
        #: (samples, components): the diagonal's largest entries.
        self.diagonal_sizes = unknowns.components.sizes(self.diagonal)
        #: For each sample, the largest entry over the smallest that is not 0, in the component where that is largest.
        self.contrast = np.max(
            self.diagonal_sizes * unknowns.components.sizes(self.inverse_diagonal), axis=1, initial=1
        )
        #: A layer for each component, with the size of each row's entries in its columns; and (samples, rows, columns)
        #: the largest of those in each component.
        self.row_sizes = self._row_sizes()
        layers = range(unknowns.components.count)
        self.block_sizes = np.stack([unknowns.components.sizes(self.row_sizes, n) for n in layers], axis=2)
        #: What is wrong with the samples that cannot be solved.
        self.faults: dict[int, Breakdown] = {}
        for n in np.flatnonzero(~np.isfinite(self.contrast + self.block_sizes.sum(axis=(1, 2)))).tolist():
            is_finite = np.isfinite(self.block_sizes[n]).all() and np.isfinite(self.diagonal_sizes[n]).all()
            too_small = Breakdown(f"the matrix has entries that are too small for {vectors.real}; change the units")
            self.faults[n] = too_small if is_finite else NotFinite()

    def _real_diagonal(self) -> Array:
        """That of a complex map is the one of the real map of its parts."""
        if not self.matrix.has_diagonal:
            return self.vectors.new()
        diagonal = in_parts(self.matrix.diagonal())
        if self.matrix.dtype.kind != "c":
            return diagonal
        self.device.move(self._p, None, diagonal, self.vectors.places(np.arange(self.vectors.length) & ~1))
        return self.device.copy(self._p)

    def _row_sizes(self) -> Array:
        """One pass over a matrix's entries takes the place of many products."""
        components = self.unknowns.components
        rows = self.vectors.new(components.count)
        matrix = self.matrix
        if type(matrix) is Matrix and matrix.dtype.kind != "c" and components.count > 1:
            entries = matrix.indptr, matrix.indices, matrix.data, matrix.nnz
            self.vectors.run(measures.largest_in_rows, rows, *entries, components.labels, self.unknowns.free)
            return rows
        for layer, mask in enumerate(np.eye(components.count)):
            # A diagonal entry tells the size of a row's terms by itself, unless they nearly cancel there.
            for seed in range(_PROBES if components.count > 1 or not self.diagonal_sizes.all() else 1):
                product = self.apply(self.unknowns.probe(self._p, mask, seed), self._q)
                self.vectors.run(measures.keep_larger_in, rows, layer, product)
        return rows

    def apply(self, x: Array, y: Array) -> Array:
        self.matrix.map_into(x, y)
        return self.unknowns.clear_fixed(y)

    def residual(self, b: Array, x: Array, r: Array) -> Array:
        """Set r = b − A x at the free entries, and 0 at the others."""
        self.matrix.map_into(x, r)
        self.device.combine(r, 1, b, -1)
        return self.unknowns.clear_fixed(r)

    @functools.cached_property
    def excess_contrast(self) -> np.ndarray:
        """The factor by which a weighted residual can understate an error, because the rows differ in size.

        A stiff inclusion that floats in a soft material can be off by a constant, and leave in its rows only the
        residual of the soft material.
        """
        return np.fmax(1, self.contrast / ORDINARY_CONTRAST)

    def underflows(self, load_norms: np.ndarray) -> dict[int, Breakdown]:
        """Find the samples whose matrix and load are so small that a device may have flushed the load to 0."""
        tiny = float(np.finfo(self.vectors.real).tiny)
        if load_norms.min() > tiny / self.precision.eps or self.device.keeps_subnormals(self.vectors.real):
            return {}
        sizes = self.block_sizes.max(axis=(1, 2))
        lost = np.flatnonzero((load_norms <= tiny / self.precision.eps) & (sizes < math.sqrt(tiny))).tolist()
        reason = f"the right-hand side is too small for {self.vectors.real} on {self.device}; change the units"
        return dict.fromkeys(lost, NoSolution(reason))

    def _sound(self, values: np.ndarray) -> np.ndarray:
        return np.delete(values, list(self.faults))

    def _positives(self, x: Array) -> np.ndarray:
        return self._sound(self.vectors.magnitudes(x).positives)

    @functools.cached_property
    def signs(self) -> Signs:
        positive = self._positives(self.diagonal)
        negative = self._positives(self.vectors.combine(self._p, -1, self.diagonal, 0))
        # The counts are sums in the working precision.
        free = self.unknowns.free_count * (1 - 10 * self.precision.eps)
        is_zero = positive + negative == 0
        are_alike = (np.maximum(positive, negative) >= free) | (is_zero & ~is_zero.all())
        return Signs(bool(are_alike.all()), bool((positive + negative < free).any()))

    def _skewness(self, in_complex: bool) -> float:
        """Compare y·A x with x·A y for random vectors, scaled so that all rows count alike."""
        vectors = self.vectors
        roots, x, y = (vectors.new() for _ in range(3))
        self.device.root(roots, self.scaling_of_all_rows if self.signs.has_zeros else self.inverse_diagonal)
        vectors.multiply(x, roots, self.unknowns.random(0))
        vectors.multiply(y, roots, self.unknowns.random(1))
        size = vectors.norm(self.apply(x, self._q), roots)
        scalars = vectors.as_complex if in_complex else vectors
        there = scalars.inner(y, self._q, conjugates=False)
        back = scalars.inner(x, self.apply(y, self._q), conjugates=False)
        return float(self._sound(abs(there - back) * reciprocal(size)).max(initial=0))

    @functools.cached_property
    def skewness(self) -> float:
        """About the size of the entries of A − Aᴴ, beside those of A."""
        return self._skewness(False)

    @property
    def is_symmetric(self) -> bool:
        """Or for complex numbers, Hermitian."""
        return self.skewness <= 1e3 * self.precision.eps

    @functools.cached_property
    def is_complex_symmetric(self) -> bool:
        return self.unknowns.is_complex and self._skewness(True) <= 1e3 * self.precision.eps

    @functools.cached_property
    def is_like_a_mass(self) -> bool:
        """Whether most rows add up to a good part of their diagonal."""
        self.device.fill(self._p, 1)
        sums = self.apply(self._p, self._q)
        self.device.drop_small(sums, self.inverse_diagonal, _MASS_SHARE)
        self.device.keep_larger(sums, 0, sums)
        return bool((self._positives(sums) >= self.unknowns.count / 2).all())

    @functools.cached_property
    def scaling_of_all_rows(self) -> Array:
        """The inverse diagonal. Rows without one, as of a pressure, get about that of their Schur complement."""
        vectors = self.vectors
        components = self.unknowns.components
        scaling = self.device.copy(self.inverse_diagonal)
        pivots = self.diagonal_sizes
        for _ in range(2):  # the second time for rows that meet only such rows
            estimates = (self.block_sizes * reciprocal(pivots)[:, None] * self.block_sizes.swapaxes(1, 2)).max(axis=2)
            pivots = np.where(pivots > 0, pivots, estimates)
        pivots = np.where(pivots > 0, pivots, self.block_sizes.max(axis=2))
        self.device.replace_zeros(scaling, components.fill(self._p, reciprocal(pivots)))
        return vectors.multiply(scaling, self.unknowns.free, scaling)

    @functools.cached_property
    def as_reals(self) -> LinearMap:
        """A map that has the axes and the type of the real vectors."""
        axis = Plain(self.vectors.length, self.vectors.ranks)
        return LinearMap(axis, axis, self.device, self.vectors.real, self.unknowns.samples)

    def jacobi(self, is_positive: bool = False, in_complex: bool = False) -> Diagonal:
        scaling = self.device.copy(self.scaling_of_all_rows if self.signs.has_zeros else self.inverse_diagonal)
        if is_positive:
            self.device.keep_larger(scaling, 0, scaling)
        whole = self._complex_diagonal() if in_complex and self.diagonal_sizes.all() else None
        if whole is None:
            return Diagonal(scaling, self.as_reals)
        pairs = self.vectors.as_complex
        pairs.invert(whole, whole)
        axis = Plain(pairs.size, pairs.ranks)
        return Diagonal(whole.view(pairs.dtype), LinearMap(axis, axis, self.device, pairs.dtype, pairs.samples))

    def _complex_diagonal(self) -> Array | None:
        matrix = self.matrix
        if matrix.dtype.kind == "c":
            return self.unknowns.clear_fixed(in_parts(matrix.diagonal())) if matrix.has_diagonal else None
        if not isinstance(matrix, Matrix):
            return None
        # Column 2j has the parts of the complex column j.
        rows, columns = matrix.pattern.rows(), matrix.pattern.columns()
        own = np.full(matrix.pattern.shape[0], -1)
        own[matrix.stored_rows()] = np.arange(matrix.shape[0])
        entries = np.flatnonzero((columns == rows & ~1) & (own[rows] >= 0))
        diagonal = self.vectors.new()
        self.device.move(diagonal, self.vectors.places(own[rows[entries]]), matrix.taken(entries), None)
        return self.unknowns.clear_fixed(diagonal)
