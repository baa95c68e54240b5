"""Conjugate gradients, MINRES and GMRES, for real or complex scalars and for any number of samples.

A round solves A e = r from e = 0, and overwrites r. After some iterations it yields by how much the weighted norm ‖w r‖
of each sample has fallen in them. It ends when all are down to their `reductions`, or need a new start.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcfc.errors import ConvergenceError
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg import steps
from mcfc.runtime.linalg.maps import Diagonal, Inverse, LinearMap
from mcfc.runtime.linalg.steps import Record, State
from mcfc.runtime.linalg.stopping import PRECISIONS
from mcfc.runtime.linalg.vectors import Vectors, reciprocal

#: The vectors that GMRES keeps by default. More cost more memory and orthogonalisation than they save in iterations.
RESTART = 60
#: The most steps that CG starts before it looks at their records.
_RING = 32
#: It starts this part of the steps that its rate so far says are left, since any that it starts too many are wasted.
_BOLDNESS = 0.6
#: The steps before its first look.
_FIRST_STEPS = 3


class Iteration(Inverse):
    """As a map, it iterates until the residual has fallen by `rtol`, and so can be nested in any other.

    With `max_iterations` it stops there without complaint, as an inner iteration should.
    `free` is 0 at the fixed dofs, which stay 0, and 1 elsewhere. `scalars` may take a real map's pairs as complex.
    """

    is_exact = False

    def __init__(
        self,
        matrix: LinearMap,
        preconditioner: LinearMap | None = None,
        *,
        rtol: float | None = None,
        max_iterations: int | None = None,
        free: Array | None = None,
        scalars: Vectors | None = None,
    ) -> None:
        super().__init__(matrix)
        self.vectors = scalars or matrix.rows
        self.eps = float(np.finfo(self.dtype).eps)
        self.rtol = PRECISIONS[self.vectors.real.name].linear_rtol if rtol is None else rtol
        self.max_iterations = max_iterations
        self.free = self._ones if free is None else free
        self.preconditioner = preconditioner or Diagonal(np.ones(self.samples * self.shape[0]), matrix)
        #: For each sample in which the last round broke down, why.
        self.breakdowns: dict[int, str] = {}
        self._replays: dict[tuple[int, ...], Callable[[], object]] = {}

    @functools.cached_property
    def _ones(self) -> Array:
        ones = self.vectors.new()
        self.device.fill(ones, 1)
        return ones

    def round(self, e: Array, r: Array, w: Array, reductions: np.ndarray, limit: int) -> Iterator[np.ndarray]:
        """Yield (iterations, samples) parts of the weighted norm that are left, in at most `limit` iterations."""
        raise NotImplementedError

    def _repeat(self, work: Callable[..., object], *arrays: Array) -> None:
        """Do some work on arrays that it meets again and again."""
        key = id(getattr(work, "__func__", work)), *map(id, arrays)
        if key not in self._replays:
            self._replays[key] = self.device.replayed(functools.partial(work, *arrays))
        self._replays[key]()

    def _precondition(self, r: Array, z: Array) -> None:
        self.preconditioner.map_into(r, z)

    def _product(self, x: Array, y: Array) -> None:
        self.device.fill(y, 0)
        self.matrix.map_free(x, y)
        self.device.multiply(y, self.free, y)

    def _to_unit_energy(self, r: Array, z: Array) -> np.ndarray:
        """Scale r and set z = M r, so that r·z is near 1 whatever the units. Return what r was divided by."""
        vectors = self.vectors
        size = vectors.largest(r)
        self._repeat(self._precondition, vectors.scale(r, reciprocal(size)), z)
        root = np.sqrt(vectors.largest(r, z))
        for vector in (r, z):
            vectors.scale(vector, reciprocal(root))
        return size * root

    @functools.cached_property
    def _workspace(self) -> tuple[Array, Array]:
        return self.vectors.new(), self.vectors.new()

    def map_into(self, x: Array, y: Array) -> None:
        vectors = self.vectors
        e, r = self._workspace
        self.device.fill(y, 0)
        self.device.multiply(r, self.free, x)
        left = first = vectors.norm(r)
        most = self.max_iterations or 10 * vectors.whole_length + 100
        taken = 0
        while (left > self.rtol * first).any() and taken < most:
            before = left
            for reached in self.round(e, r, self._ones, self.rtol * first * reciprocal(left), most - taken):
                taken += len(reached)
            vectors.combine(y, 1, e, 1)
            self._product(y, r)
            self.device.multiply(r, self.free, vectors.combine(r, 1, x, -1))
            left = vectors.norm(r)
            if not (left < before).any():
                break
        if self.max_iterations is None and not (left <= self.rtol * first).all():
            raise ConvergenceError(f"{type(self).__name__} did not reach the tolerance in {taken} iterations")

    @property
    def T(self) -> LinearMap:
        options = {"rtol": self.rtol, "max_iterations": self.max_iterations, "free": self.free}
        return type(self)(self.matrix.T, self.preconditioner.T, **options)  # type: ignore[arg-type]


class CG(Iteration):
    """For a definite matrix and preconditioner. With complex `scalars`, for a complex symmetric one.

    All scalars stay on the device, so a step is one replay, and the host looks only now and then.
    """

    def __init__(self, matrix: LinearMap, preconditioner: LinearMap | None = None, **options: Any) -> None:
        # A Hermitian matrix is symmetric in the real and imaginary parts.
        options.setdefault("scalars", matrix.rows.as_reals)
        super().__init__(matrix, preconditioner, **options)
        vectors = self.vectors
        self._p, self._q, self._w = (vectors.new() for _ in range(3))
        self._curvatures, self._squares, self._energies = (vectors.new_sums() for _ in range(3))
        self._records, self._passed = (vectors.new_numbers(len(Record)) for _ in range(2))
        self._log = vectors.new_numbers(_RING)
        own = self.preconditioner
        #: A real diagonal is applied on the way, in the passes that are needed anyway.
        self._is_jacobi = isinstance(own, Diagonal) and own.dtype == vectors.dtype == vectors.real
        self._scaling = self.free
        if isinstance(own, Diagonal) and self._is_jacobi:
            self._scaling = vectors.multiply(vectors.new(), self.free, own.entries)

    def _step(self, e: Array, r: Array) -> None:
        vectors = self.vectors
        p, q, d = self._p, self._q, self._scaling
        self.matrix.map_free(p, q)
        vectors.over_ranks(vectors.start_inner(self._curvatures, p, q, conjugates=False))
        vectors.run(
            steps.cg_update, self._squares, e, r, p, q, d, self._w, self._curvatures, self._records, self._passed
        )
        if not self._is_jacobi:
            self.preconditioner.map_into(r, q)
            vectors.over_ranks(vectors.start_inner(self._energies, r, q, conjugates=False))
        sums = vectors.over_ranks(self._squares), self._energies, int(self._is_jacobi)
        vectors.run(steps.cg_direction, p, q, r, d, *sums, self._passed, self._records, self._log, _RING)

    def _start(self, e: Array, r: Array, w: Array, reductions: np.ndarray) -> np.ndarray:
        vectors = self.vectors
        unit = self._to_unit_energy(r, self._p)
        self.device.multiply(self._p, self.free, self._p)
        vectors.combine(self._w, unit, w, 0)
        vectors.scale(self._w, reciprocal(vectors.norm(r, self._w)))
        energy = vectors.inner(r, self._p, conjugates=False)
        records = np.zeros((self.samples, len(Record)))
        records[:, Record.ENERGY] = energy.real
        records[:, Record.IMAGINARY_ENERGY] = energy.imag
        records[:, Record.STATE] = np.where(unit > 0, State.RUNNING, State.DONE)
        records[:, Record.GOAL] = np.minimum(reductions, 1) ** 2
        # Where some rows hold nearly all of the energy, it can be spent before the weighted norm has fallen.
        records[:, Record.SPENT] = abs(energy) * self.eps**3
        self.device.write(self._records, records.ravel())
        for vector in (e, self._q):
            self.device.fill(vector, 0)
        return unit

    def _next_stride(self, left: np.ndarray, reductions: np.ndarray, taken: int) -> int:
        if not self.device.is_gpu and not self._is_jacobi:  # a look costs a core far less than a wasted step
            return 1
        rates = np.log(np.clip(left, 1e-300, 0.999)) / taken
        with np.errstate(all="ignore"):  # a sample may have overflowed
            needed = (np.log(reductions / np.maximum(left, 1e-300)) / rates).max()
        return int(np.clip(np.nan_to_num(_BOLDNESS * needed, nan=1), 1, _RING))

    def round(self, e: Array, r: Array, w: Array, reductions: np.ndarray, limit: int) -> Iterator[np.ndarray]:
        unit = self._start(e, r, w, reductions)
        everyone = np.arange(self.samples)
        taken = 0
        stride = _FIRST_STEPS if self.device.is_gpu or self._is_jacobi else 1
        while True:
            for _ in range(int(min(stride, limit - taken))):
                self._repeat(self._step, e, r)
            records = self.device.read(self._records).reshape(self.samples, -1)
            counts = records[:, Record.STEPS].astype(int)
            is_running = records[:, Record.STATE] == State.RUNNING
            if counts.max() > taken:
                places = np.minimum(np.arange(taken, counts.max())[:, None], counts - 1) % _RING
                left = np.sqrt(self.device.read(self._log).reshape(self.samples, -1)[everyone, places]) * (counts > 0)
                taken = counts.max()
                yield left
            if not is_running.any() or taken >= limit:
                break
            stride = self._next_stride(left[-1, is_running], reductions[is_running], taken)
        broken = np.flatnonzero(records[:, Record.STATE] == State.BROKEN).tolist()
        self.breakdowns = dict.fromkeys(broken, "the matrix is not definite")
        self.vectors.scale(e, unit)


class MINRES(Iteration):
    """For a symmetric or Hermitian matrix and a positive preconditioner M. It minimises r·M r.

    Lanczos's vectors are v, and z = M v, with v·z = 1. The residual itself follows from a recurrence, so that its
    weighted norm can be judged.
    """

    def __init__(self, matrix: LinearMap, preconditioner: LinearMap | None = None, **options: Any) -> None:
        options["scalars"] = matrix.rows.as_reals
        super().__init__(matrix, preconditioner, **options)
        self._own = [self.vectors.new() for _ in range(7)]

    def _normalise(self, v: Array, z: Array) -> np.ndarray:
        square = self.vectors.inner(v, z)
        self.breakdowns |= dict.fromkeys(np.flatnonzero(~(square >= 0)).tolist(), "the preconditioner is not positive")
        length = np.sqrt(np.where(square > 0, square, 0))
        for vector in (v, z):
            self.vectors.scale(vector, reciprocal(length))
        return length

    def round(self, e: Array, r: Array, w: Array, reductions: np.ndarray, limit: int) -> Iterator[np.ndarray]:
        vectors = self.vectors
        v, old_v, z, next_z, direction, old_direction, product = self._own
        self.breakdowns = {}
        for vector in (e, old_v, direction, old_direction):
            self.device.fill(vector, 0)
        unit = self._to_unit_energy(vectors.copy(v, r), z)
        start = vectors.norm(vectors.copy(r, v), w)
        first = left = self._normalise(v, z)
        beside = sine = older_sine = np.zeros(self.samples)
        cosine = older_cosine = np.ones(self.samples)
        runs = first > 0
        for taken in itertools.count(1):
            self._repeat(self._product, z, product)
            diagonal = vectors.inner(z, product)
            vectors.combine(vectors.combine(old_v, 1, product, -beside), -diagonal, v, 1)
            v, old_v = old_v, v
            self._repeat(self._precondition, v, next_z)
            # The new column of the tridiagonal matrix, after the last two rotations.
            top = older_sine * beside
            middle = cosine * older_cosine * beside + sine * diagonal
            bottom = cosine * diagonal - sine * older_cosine * beside
            beside = self._normalise(v, next_z)
            pivot = np.hypot(bottom, beside)
            runs &= pivot > 10 * self.eps * np.hypot(top, middle)  # or else the vectors hold all that they can
            inverse = reciprocal(pivot) * runs
            older_cosine, older_sine = cosine, sine
            cosine, sine = bottom * inverse, np.where(runs, beside * inverse, 1)
            vectors.combine(vectors.combine(old_direction, inverse, z, -top * inverse), -middle * inverse, direction, 1)
            direction, old_direction = old_direction, direction
            z, next_z = next_z, z
            vectors.combine(e, cosine * left, direction, 1)
            left = -sine * left
            reached = vectors.norm(vectors.combine(r, cosine * left, v, sine**2), w) * reciprocal(start)
            yield reached[None]
            runs &= (reached > reductions) & (abs(left) > self.eps * first)
            if not runs.any() or taken >= limit:
                break
        vectors.scale(e, unit)


class GMRES(Iteration):
    """For any matrix. It is preconditioned from the right, and orthogonal in the weighted product.

    So a round, which is one cycle of `restart` iterations, minimises ‖w r‖. It allows an inner iteration.
    """

    def __init__(
        self, matrix: LinearMap, preconditioner: LinearMap | None = None, *, restart: int = RESTART, **options: Any
    ) -> None:
        super().__init__(matrix, preconditioner, **options)
        vectors = self.vectors
        self.restart = restart
        self._v, self._z, self._q = (vectors.new() for _ in range(3))
        self._basis: list[Array] = []
        self._images: list[Array] = []
        self._sums = vectors.new_sums(), vectors.new_sums()
        self._column = vectors.new_numbers((restart + 1) * vectors.dtype.itemsize // vectors.real.itemsize)

    def _step(self) -> None:
        self.preconditioner.map_into(self._v, self._z)
        self._product(self._z, self._q)

    def _orthonormalise(self, w: Array, *basis: Array) -> None:
        """Modified Gram-Schmidt, in which each pass over the new vector also starts the next product."""
        vectors = self.vectors
        sums = self._sums
        vectors.start_inner(sums[0], basis[0], self._q, w)
        for row, (old, following) in enumerate(itertools.pairwise([*basis, self._q])):
            products = vectors.over_ranks(sums[row % 2])
            vectors.run(steps.take_out, sums[1 - row % 2], self._q, old, following, w, products, self._column, row)
        vectors.run(
            steps.normalise, self._v, self._q, vectors.over_ranks(sums[len(basis) % 2]), self._column, len(basis)
        )

    def _extend(self, k: int, w: Array) -> np.ndarray:
        """Take the next vector into the basis, and return the (samples, k + 2) column of the Hessenberg matrix."""
        vectors = self.vectors
        if k == len(self._basis):
            self._basis.append(vectors.new())
            self._images += [] if self.preconditioner.is_exact else [vectors.new()]
        vectors.copy(self._basis[k], self._v)
        self._repeat(self._step)
        if self._images:
            vectors.copy(self._images[k], self._z)
        self._repeat(self._orthonormalise, w, *self._basis[: k + 1])
        column = self.device.read(self._column).view(vectors.dtype).reshape(-1, self.samples)
        return column[: k + 2].T.astype(np.result_type(vectors.dtype, float))

    def round(self, e: Array, r: Array, w: Array, reductions: np.ndarray, limit: int) -> Iterator[np.ndarray]:
        vectors = self.vectors
        unit = vectors.norm(r, w)
        vectors.combine(self._v, reciprocal(unit), r, 0)
        # The product of the rotations keeps the least-squares problem triangular. Its first column is the right side.
        size = int(min(self.restart, limit))
        turned = np.tile(np.eye(size + 1, dtype=np.result_type(vectors.dtype, float)), (self.samples, 1, 1))
        triangle = turned[:, :size, :size].copy()
        counts = np.zeros(self.samples, int)
        runs = unit > 0
        for k in range(size):
            column = self._extend(k, w)
            length = column[:, -1].real
            own = (turned[:, : k + 1, : k + 1] @ column[:, :-1, None])[:, :, 0]
            pivot = np.hypot(abs(own[:, k]), length)
            runs &= pivot > 10 * self.eps * abs(column).max(axis=1)  # or else the basis holds all that it can
            counts += runs
            cosine = np.where(runs, own[:, k] * reciprocal(pivot), 0)[:, None]
            sine = np.where(runs, length * reciprocal(pivot), 1)[:, None]
            upper, lower = turned[:, k].copy(), turned[:, k + 1].copy()
            turned[:, k] = cosine.conj() * upper + sine * lower
            turned[:, k + 1] = cosine * lower - sine * upper
            own[:, k] = pivot
            triangle[runs, : k + 1, k] = own[runs]
            reached = abs(turned[:, k + 1, 0]) * (unit > 0)
            yield reached[None]
            runs &= reached > reductions
            if not runs.any():
                break
        self.breakdowns = dict.fromkeys(np.flatnonzero((counts == 0) & (unit > 0)).tolist(), "the matrix is singular")
        right = np.where(np.arange(k + 1) < counts[:, None], turned[:, : k + 1, 0], 0)
        factors = np.linalg.solve(triangle[:, : k + 1, : k + 1], right[:, :, None])[:, :, 0]
        self.device.fill(self._v, 0)
        for vector, own in zip(self._images or self._basis, factors.T, strict=False):
            vectors.combine(self._v, own, vector, 1)
        if not self._images:
            self._repeat(self._precondition, self._v, self._z)
        vectors.combine(e, unit, self._v if self._images else self._z, 0)


class Richardson(Iteration):
    """A round applies the preconditioner once. With factors, that is iterative refinement."""

    def round(self, e: Array, r: Array, w: Array, reductions: np.ndarray, limit: int) -> Iterator[np.ndarray]:
        self._repeat(self._precondition, r, e)
        yield np.zeros((1, self.samples))
