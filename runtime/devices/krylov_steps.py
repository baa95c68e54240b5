"""The steps of Krylov methods, with their scalars kept on the device. The host reads them only when it asks to."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.devices.libraries import VECTORS

A = TypeVar("A", bound=Array)


class State(IntEnum):
    """Once CG has stopped running, further steps change nothing."""

    RUNNING = 0
    DONE = 1
    #: The matrix is not definite.
    BROKEN = 2


class Record(NamedTuple):
    """Where a step of CG has led: (w r)·(w r), and r·z for the preconditioned residual z."""

    square: float
    energy: float
    state: float


class Iteration(NamedTuple):
    """The vectors of CG: correction, residual, direction, its product, scaling (0 at fixed dofs) and weights."""

    e: Array
    r: Array
    p: Array
    q: Array
    d: Array
    w: Array
    #: An array of records, which are used in a ring.
    records: Array
    #: CG is done at this square, or at this energy.
    goal: float
    spent: float


class Steps(Protocol[A]):
    """`sums` are arrays from `new_sums`. Each holds two sums, in pairs of parts that whoever uses them adds up."""

    def new_sums(self) -> A: ...

    def read(self, array: A) -> np.ndarray: ...

    def dot(self, sums: A, x: A, y: A, w: A | None = None) -> None:
        """Start x·y, or (w x)·(w y)."""

    def cg_update(self, sums: A, cg: Iteration, curvatures: A, before: int) -> None:
        """With α = energy / curvature: e += α p, r −= α q. Start (w r)·(w r) and r·(d r); −1 says that α ≤ 0."""

    def cg_direction(self, cg: Iteration, squares: A, energies: A | None, before: int, after: int) -> None:
        """Write the next record. Set p = z + β p and q = 0, where z is q if there are `energies`, else d r."""

    def orthogonalise(self, sums: A, y: A, old: A, following: A, w: A, products: A, column: A, row: int) -> None:
        """Note the product in a column, and take that much of `old` from y. Start (w y)·(w following)."""

    def normalise(self, y: A, squares: A, column: A, row: int) -> None:
        """Note the root of a square in a column, and divide y by it."""


class _HostSteps(Steps[np.ndarray]):
    def new_sums(self) -> np.ndarray:
        return np.zeros(2)

    def read(self, array: np.ndarray) -> np.ndarray:
        return array.copy()

    def dot(self, sums: np.ndarray, x: np.ndarray, y: np.ndarray, w: np.ndarray | None = None) -> None:
        sums[0] = HOST.dot(x, y) if w is None else HOST.dot(w * x, w * y)

    def cg_update(self, sums: np.ndarray, cg: Iteration, curvatures: np.ndarray, before: int) -> None:
        e, r, p, q, d, w, records = map(np.asarray, cg[:7])
        last = Record(*records.reshape(-1, 3)[before].tolist())
        alpha = last.energy / float(curvatures[0]) if curvatures[0] else math.nan
        if last.state != State.RUNNING or not 0 < alpha < math.inf:
            sums[0] = -1
            return
        e += alpha * p
        r -= alpha * q
        r[d == 0] = 0
        self.dot(sums, r, r, w)
        sums[1] = HOST.dot(r, d * r)

    def cg_direction(
        self, cg: Iteration, squares: np.ndarray, energies: np.ndarray | None, before: int, after: int
    ) -> None:
        r, p, q, d = map(np.asarray, (cg.r, cg.p, cg.q, cg.d))
        records = np.asarray(cg.records).reshape(-1, 3)
        last = Record(*records[before].tolist())
        energy = float(squares[1] if energies is None else energies[0])
        state = last.state
        if state == State.RUNNING and squares[0] < 0:
            state = State.BROKEN
        if state == State.RUNNING and (squares[0] <= cg.goal or abs(energy) <= cg.spent):
            state = State.DONE
        records[after] = Record(squares[0], energy, state)
        if state == State.RUNNING:
            HOST.combine(p, 1, d * r if energies is None else q, energy / last.energy)
            q[...] = 0

    def orthogonalise(
        self,
        sums: np.ndarray,
        y: np.ndarray,
        old: np.ndarray,
        following: np.ndarray,
        w: np.ndarray,
        products: np.ndarray,
        column: np.ndarray,
        row: int,
    ) -> None:
        column[row] = products[0]
        y -= column[row] * old
        self.dot(sums, y, following, w)

    def normalise(self, y: np.ndarray, squares: np.ndarray, column: np.ndarray, row: int) -> None:
        column[row] = math.sqrt(squares[0])
        y *= 1 / column[row] if column[row] > 0 else 0


class _CompiledSteps(Steps[Array]):
    def __init__(self, device: CompiledDevice, size: int, dtype: str) -> None:
        self._device = device
        self._size = size
        self._dtype = dtype
        self._groups = device.groups(size)

    def _run(self, name: str, *arguments: Array | float) -> None:
        self._device.run(
            name,
            self._dtype,
            self._size,
            *arguments,
            groups=self._groups,
            library=VECTORS.adding(__package__, "krylov.c"),
        )

    def new_sums(self) -> Array:
        return self._device.empty(2 * self._groups, self._dtype)

    def read(self, array: Array) -> np.ndarray:
        return self._device.read(array)

    def dot(self, sums: Array, x: Array, y: Array, w: Array | None = None) -> None:
        if w is None:
            self._run("dot_product", sums, x, y)
        else:
            self._run("weighted_dot", sums, x, y, w)

    def cg_update(self, sums: Array, cg: Iteration, curvatures: Array, before: int) -> None:
        self._run("cg_update", sums, cg.e, cg.r, cg.p, cg.q, cg.d, cg.w, curvatures, cg.records, before)

    def cg_direction(self, cg: Iteration, squares: Array, energies: Array | None, before: int, after: int) -> None:
        sums = squares, squares if energies is None else energies, int(energies is None)
        limits = float(cg.goal), float(cg.spent)
        self._run("cg_direction", cg.p, cg.q, cg.r, cg.d, *sums, cg.records, before, after, *limits)

    def orthogonalise(
        self, sums: Array, y: Array, old: Array, following: Array, w: Array, products: Array, column: Array, row: int
    ) -> None:
        self._run("orthogonalise", sums, y, old, following, w, products, column, row)

    def normalise(self, y: Array, squares: Array, column: Array, row: int) -> None:
        self._run("normalise", y, squares, column, row)


def steps_on(device: Device, size: int, dtype: str) -> Steps:
    """Return the steps for vectors of a size."""
    return _CompiledSteps(device, size, dtype) if isinstance(device, CompiledDevice) else _HostSteps()
