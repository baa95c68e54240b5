"""Conjugate gradients and GMRES. Vectors stay on the device, and only sums come back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcfc.runtime.assembly.constraints import Constraints
from mcfc.runtime.assembly.linear import LinearMap

_RESTART = 60


class Breakdown(Exception):
    """A method cannot go on with this system."""


class System:
    """A matrix on the free dofs, for vectors that are zero at the fixed ones, with its preconditioner."""

    def __init__(self, constraints: Constraints, dtype: str) -> None:
        self.constraints, self.dtype = constraints, dtype
        self.space, self.device, self.sum = constraints.space, constraints.device, constraints.space.mesh.sum_over_ranks
        self.matrix: LinearMap
        #: The reciprocal of the diagonal, unless there is a `preconditioner`, which writes into its second argument.
        self.scaling: Any = None
        self.preconditioner: Callable[[Any, Any], None] | None = None
        self._vectors: dict[Any, Any] = {}

    def vector(self, name: Any) -> Any:
        """Return a workspace that is kept from solve to solve."""
        if name not in self._vectors:
            self._vectors[name] = self.device.zeros(self.space.size, self.dtype)
        return self._vectors[name]

    def apply(self, x: Any, y: Any) -> Any:
        return self.constraints.fill(self.matrix.apply(x, y), 0)

    def dot(self, x: Any, y: Any) -> float:
        return self.sum(self.device.dot(x, y))

    def norm(self, x: Any) -> float:
        return math.sqrt(self.dot(x, x))

    def residual(self, b: Any, x: Any, r: Any) -> float:
        """Set r = b − A x on the free dofs, and return its norm."""
        self.device.combine(self.matrix.apply(x, r), 1, b, -1)
        return self.norm(self.constraints.fill(r, 0))

    def precondition(self, r: Any, z: Any) -> Any:
        if self.preconditioner is None:
            self.device.multiply(z, self.scaling, r)
        else:
            self.preconditioner(r, z)
        return z


def cg(system: System, x: Any, r: Any, tolerance: float) -> Iterator[float]:
    """Improve x, whose residual is r, and yield the residual norm of each iteration. r is overwritten."""
    device, (p, q) = system.device, map(system.vector, "pq")
    rz = system.dot(r, system.precondition(r, p))
    while True:
        curvature = system.dot(p, system.apply(p, q))
        if not curvature * rz > 0:
            raise Breakdown("the matrix is not definite")
        rr, following = system.sum(np.array(device.cg_update(x, r, rz / curvature, p, q, system.scaling)))
        yield math.sqrt(rr)
        if math.sqrt(rr) <= tolerance:
            return
        if system.preconditioner is None:
            device.multiply(p, system.scaling, r, following / rz)
        else:
            following = system.dot(r, system.precondition(r, q))
            device.combine(p, 1, q, following / rz)
        rz = following


def gmres(system: System, x: Any, r: Any, tolerance: float) -> Iterator[float]:
    """One cycle, preconditioned from the right, so that the norms are those of the true residual."""
    device, z = system.device, system.vector("p")
    basis, upper, rotations, g = [r], np.zeros((_RESTART + 1, _RESTART)), list[Any](), [system.norm(r)]
    device.combine(r, 1 / g[0], r, 0)
    for k in range(_RESTART):
        w, h = system.apply(system.precondition(basis[k], z), system.vector(k)), upper[:, k]
        for n, v in enumerate(basis):
            h[n] = system.dot(v, w)
            device.combine(w, -h[n], v, 1)
        length = system.norm(w)
        for n, (c, s) in enumerate(rotations):
            h[n], h[n + 1] = c * h[n] + s * h[n + 1], c * h[n + 1] - s * h[n]
        pivot = math.hypot(h[k], length)
        if not pivot > 10 * np.finfo(system.dtype).eps * abs(h).max():
            raise Breakdown("the matrix is singular")
        rotations.append((h[k] / pivot, length / pivot))
        h[k], g[k:] = pivot, [rotations[k][0] * g[k], -rotations[k][1] * g[k]]
        yield abs(g[-1])
        if abs(g[-1]) <= tolerance:
            break
        device.combine(w, 1 / length, w, 0)
        basis.append(w)
    count, total = len(rotations), system.vector("q")
    for n, weight in enumerate(np.linalg.solve(upper[:count, :count], g[:count])):
        device.combine(total, weight, basis[n], float(n > 0))
    device.combine(x, 1, system.precondition(total, z), 1)
