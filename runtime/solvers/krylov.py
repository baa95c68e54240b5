"""Conjugate gradients, MINRES and GMRES. Vectors stay on the device, and so do the scalars of the first and the last.

Each method solves A e = r from e = 0, overwrites r, and yields after each iteration by how much the weighted norm
‖w r‖ has fallen. It returns when that is down to `reduction`, or when it needs a new start from the true residual.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.devices.krylov_steps import Iteration, Record, State
from mcfc.runtime.solvers.system import Breakdown, System

#: The vectors that GMRES keeps. More cost more memory and orthogonalisation than they save in iterations.
_RESTART = 60
#: The steps that CG starts before it waits for their records. Those after the last that counts are wasted.
_STRIDE = 8


def _cg_records(system: System, cg: Iteration) -> Iterator[Record]:
    """Take steps for as long as their records are asked for."""
    steps = system.steps
    curvatures = steps.new_sums()
    squares = steps.new_sums()
    energies = None if system.preconditioner is None else steps.new_sums()
    # Where a step waits for the host anyway, none needs to be wasted.
    waits = system.is_distributed or system.preconditioner is not None or system.device is HOST
    after = 0
    while True:
        taken = []
        for _ in range(1 if waits else _STRIDE):
            before = after
            after = (before + 1) % (_STRIDE + 1)
            taken.append(after)
            system.matrix.apply_to_free(cg.p, cg.q)
            steps.dot(curvatures, cg.p, cg.q)
            steps.cg_update(squares, cg, system.over_ranks(curvatures), before)
            if energies is not None:
                steps.dot(energies, cg.r, system.precondition(cg.r, cg.q))
                system.over_ranks(energies)
            steps.cg_direction(cg, system.over_ranks(squares), energies, before, after)
        yield from map(Record._make, steps.read(cg.records).reshape(_STRIDE + 1, -1)[taken].tolist())


def cg(system: System, e: Array, r: Array, weights: Array, reduction: float) -> Iterator[float]:
    device = system.device
    p = system.vector("p")
    q = system.vector("q")
    # The sums below have the units of an energy, which can lie outside the range of float32. So both it and the
    # weighted norm are made about 1 at the start.
    device.root(q, system.scaling)
    unit = system.norm(r, q)
    device.combine(r, 1 / unit, r, 0)
    w = system.vector("unit weights")
    device.combine(w, unit, weights, 0)
    device.combine(w, 1 / system.norm(r, w), w, 0)

    device.fill(e, 0)
    energy = system.dot(r, system.precondition(r, p))
    # Where some rows hold nearly all of the energy, it can be spent before the weighted norm has fallen.
    spent = abs(energy) * system.precision.eps**3
    device.fill(q, 0)
    d = system.constraints.fill(system.scaling, 0)
    records = device.empty(len(Record._fields) * (_STRIDE + 1), system.dtype)
    for n, value in enumerate(Record(1, energy, State.RUNNING)):
        device.scramble(records, range(n, records.size, len(Record._fields)), value, 0, 0)
    for record in _cg_records(system, Iteration(e, r, p, q, d, w, records, reduction**2, spent)):
        if record.state == State.BROKEN:
            raise Breakdown("the matrix is not definite")
        yield math.sqrt(record.square)
        if record.state == State.DONE:
            break
    device.combine(e, unit, e, 0)


class _Rotation(NamedTuple):
    cos: float
    sin: float

    def apply(self, vector: np.ndarray, n: int) -> None:
        """Turn the entries n and n + 1."""
        upper = self.cos * vector[n] + self.sin * vector[n + 1]
        vector[n + 1] = self.cos * vector[n + 1] - self.sin * vector[n]
        vector[n] = upper


def minres(system: System, e: Array, r: Array, weights: Array, reduction: float) -> Iterator[float]:
    """For a symmetric matrix and a positive preconditioner M. Lanczos's vectors are v, and z = M v, with v·z = 1.

    It minimises r·M r. The residual itself follows from a recurrence, so that its weighted norm can be judged.
    """
    device = system.device
    v, old_v, z, next_z, direction, old_direction = (system.vector(n) for n in range(6))
    for vector in (e, old_v, direction, old_direction):
        device.fill(vector, 0)
    # As in CG, the energy is made about 1 at the start.
    device.root(z, system.scaling)
    unit = system.norm(r, z)
    device.combine(r, 1 / unit, r, 0)
    start = system.norm(r, weights)

    def normalise(vector: Array, image: Array) -> float:
        square = system.dot(vector, system.precondition(vector, image))
        if not square >= 0:
            raise Breakdown("the preconditioner is not positive")
        for own in (vector, image) if square else ():
            device.combine(own, 1 / math.sqrt(square), own, 0)
        return math.sqrt(square)

    first = left = normalise(system.copy(v, r), z)
    beside = 0.0
    older = old = _Rotation(1, 0)
    while abs(left) > system.precision.eps * first:
        product = system.apply(z, system.vector("q"))
        diagonal = system.dot(z, product)
        device.combine(old_v, 1, product, -beside)
        device.combine(old_v, -diagonal, v, 1)
        v, old_v = old_v, v
        column = np.array([0, beside, diagonal, normalise(v, next_z)])
        beside = column[3]
        older.apply(column, 0)
        old.apply(column, 1)
        pivot = math.hypot(column[2], beside)
        if not pivot > 10 * system.precision.eps * abs(column).max():
            break  # the vectors hold all that they can
        older, old = old, _Rotation(column[2] / pivot, beside / pivot)
        device.combine(old_direction, 1 / pivot, z, -column[0] / pivot)
        device.combine(old_direction, -column[1] / pivot, direction, 1)
        direction, old_direction = old_direction, direction
        z, next_z = next_z, z
        device.combine(e, old.cos * left, direction, 1)
        left *= -old.sin
        device.combine(r, old.cos * left, v, old.sin**2)
        reached = system.norm(r, weights) / start
        yield reached
        if reached <= reduction:
            break
    device.combine(e, unit, e, 0)


class _Arnoldi:
    """Modified Gram-Schmidt in a weighted product. Each pass over a vector also starts the next product."""

    def __init__(self, system: System, weights: Array) -> None:
        self.system = system
        self.weights = weights
        self.sums = system.steps.new_sums(), system.steps.new_sums()
        self.column = system.device.empty(_RESTART + 1, system.dtype)

    def orthonormalise(self, new: Array, basis: list[Array]) -> np.ndarray:
        """Return the parts that were taken from a vector, and the length that it was left with."""
        system = self.system
        steps = system.steps
        steps.dot(self.sums[0], new, basis[0], self.weights)
        for row, (old, following) in enumerate(itertools.pairwise([*basis, new])):
            products = system.over_ranks(self.sums[row % 2])
            steps.orthogonalise(self.sums[1 - row % 2], new, old, following, self.weights, products, self.column, row)
        steps.normalise(new, system.over_ranks(self.sums[len(basis) % 2]), self.column, len(basis))
        return steps.read(self.column)[: len(basis) + 1]


def gmres(system: System, e: Array, r: Array, weights: Array, reduction: float) -> Iterator[float]:
    """One cycle. It is preconditioned from the right, and orthogonal in the weighted product, so it minimises ‖w r‖."""
    device = system.device
    arnoldi = _Arnoldi(system, weights)
    unit = system.norm(r, weights)
    device.combine(r, 1 / unit, r, 0)
    basis = [r]
    rotations: list[_Rotation] = []
    # The least-squares problem of the cycle, which the rotations keep triangular.
    triangle = np.zeros((_RESTART + 1, _RESTART))
    right_side = np.zeros(_RESTART + 1)
    right_side[0] = 1
    for k in range(_RESTART):
        new = system.apply(system.precondition(basis[k], system.vector("p")), system.vector(k))
        column = triangle[:, k]
        column[: k + 2] = arnoldi.orthonormalise(new, basis)
        length = column[k + 1]
        for n, rotation in enumerate(rotations):
            rotation.apply(column, n)
        pivot = math.hypot(column[k], length)
        if not pivot > 10 * system.precision.eps * abs(column).max():
            if k == 0:
                raise Breakdown("the matrix is singular")
            break  # the basis holds all that it can
        rotations.append(_Rotation(column[k] / pivot, length / pivot))
        rotations[k].apply(column, k)
        rotations[k].apply(right_side, k)
        yield abs(right_side[k + 1])
        if abs(right_side[k + 1]) <= reduction:
            break
        basis.append(new)
    count = len(rotations)
    combination = system.vector("q")
    device.fill(combination, 0)
    for vector, factor in zip(basis, np.linalg.solve(triangle[:count, :count], right_side[:count]), strict=False):
        device.combine(combination, factor, vector, 1)
    device.combine(e, unit, system.precondition(combination, e), 0)


def factors(system: System, e: Array, r: Array, weights: Array, reduction: float) -> Iterator[float]:
    """Apply a preconditioner that is the inverse, once."""
    system.precondition(r, e)
    yield 0.0
