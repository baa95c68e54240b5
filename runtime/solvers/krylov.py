"""Conjugate gradients and GMRES. Vectors stay on the device, and only sums come back.

Each method solves A e = r from e = 0, overwrites r, and yields after each iteration by how much the weighted norm
‖w r‖ has fallen. It returns when that is down to `reduction`, or when it needs a new start from the true residual.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcfc.runtime.backends.device import Array
from mcfc.runtime.solvers.system import Breakdown, System

#: The vectors that GMRES keeps. More cost more memory and orthogonalisation than they save in iterations.
_RESTART = 60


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
    while True:
        curvature = system.dot(p, system.apply(p, q))
        if not curvature * energy > 0:
            raise Breakdown("the matrix is not definite")
        sums = device.cg_update(e, r, energy / curvature, p, q, system.scaling, w)
        square, next_energy = system.sum(np.array(sums))
        yield math.sqrt(square)
        if math.sqrt(square) <= reduction:
            break
        if system.preconditioner is None:
            device.multiply(p, system.scaling, r, next_energy / energy)
        else:
            next_energy = system.dot(r, system.precondition(r, q))
            device.combine(p, 1, q, next_energy / energy)
        energy = next_energy
        if abs(energy) <= spent:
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


def gmres(system: System, e: Array, r: Array, weights: Array, reduction: float) -> Iterator[float]:
    """One cycle. It is preconditioned from the right, and orthogonal in the weighted product, so it minimises ‖w r‖."""
    device = system.device

    def dot(x: Array, y: Array) -> float:
        return system.sum(device.weighted_dot(x, y, weights))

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
        for n, old in enumerate(basis):
            column[n] = dot(old, new)
            device.combine(new, -column[n], old, 1)
        length = math.sqrt(dot(new, new))
        column[k + 1] = length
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
        device.combine(new, 1 / length, new, 0)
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
