"""The passes over vectors that a multigrid cycle is made of. The NumPy versions show what each means."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy

from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.libraries import VECTORS

A = TypeVar("A", bound=Array, contravariant=True)


class Rows(NamedTuple):
    """A CSR matrix on a device."""

    starts: Any
    columns: Any
    values: Any

    @classmethod
    def of(cls, matrix: Any, device: Device, dtype: str) -> Rows:
        matrix = matrix.tocsr()
        indices = (array.astype(np.int32, copy=False) for array in (matrix.indptr, matrix.indices))
        return cls(*map(device.share, (*indices, matrix.data.astype(dtype, copy=False))))


class CycleSteps(Protocol[A]):
    """q holds A x, and is left as zeros for the next product to add to."""

    def start_smoothing(self, x: A, d: A, b: A, scaling: A, weight: float) -> None:
        """x = d = weight × scaling × b."""

    def smooth(self, x: A, d: A, q: A, b: A, scaling: A, memory: float, weight: float) -> None:
        """d = memory × d + weight × scaling × (b − q), and x += d."""

    def take_residual(self, r: A, q: A, b: A) -> None:
        """r = b − q."""

    def transfer(self, y: A, rows: Rows, x: A, copies: int, adds: bool) -> None:
        """Set y to the product with x, or add that to it. An entry of the matrix joins all the copies of two nodes."""


class _HostSteps(CycleSteps[np.ndarray]):
    def start_smoothing(self, x: np.ndarray, d: np.ndarray, b: np.ndarray, scaling: np.ndarray, weight: float) -> None:
        d[...] = weight * (scaling * b)
        x[...] = d

    def smooth(
        self,
        x: np.ndarray,
        d: np.ndarray,
        q: np.ndarray,
        b: np.ndarray,
        scaling: np.ndarray,
        memory: float,
        weight: float,
    ) -> None:
        d[...] = memory * d + weight * (scaling * (b - q))
        x += d
        q[...] = 0

    def take_residual(self, r: np.ndarray, q: np.ndarray, b: np.ndarray) -> None:
        r[...] = b - q
        q[...] = 0

    def transfer(self, y: np.ndarray, rows: Rows, x: np.ndarray, copies: int, adds: bool) -> None:
        matrix = scipy.sparse.csr_array((rows.values, rows.columns, rows.starts), (y.size // copies, x.size // copies))
        product = (matrix @ x.reshape(-1, copies)).ravel()
        y[...] = y + product if adds else product


class _CompiledSteps(CycleSteps[Array]):
    def __init__(self, device: CompiledDevice) -> None:
        self._device = device

    def _run(self, name: str, first: Array, *arguments: Array | float) -> None:
        self._device.run(
            name, first.dtype, first.size, first, *arguments, library=VECTORS.adding(__package__, "multigrid.c")
        )

    def start_smoothing(self, x: Array, d: Array, b: Array, scaling: Array, weight: float) -> None:
        self._run("start_smoothing", x, d, b, scaling, float(weight))

    def smooth(self, x: Array, d: Array, q: Array, b: Array, scaling: Array, memory: float, weight: float) -> None:
        self._run("smooth", x, d, q, b, scaling, float(memory), float(weight))

    def take_residual(self, r: Array, q: Array, b: Array) -> None:
        self._run("take_residual", r, q, b)

    def transfer(self, y: Array, rows: Rows, x: Array, copies: int, adds: bool) -> None:
        device = self._device
        nodes = y.size // copies
        groups = device.groups(nodes if device.is_gpu else rows.values.size)
        device.run(
            "transfer",
            y.dtype,
            nodes,
            y,
            *rows,
            x,
            copies,
            int(adds),
            groups=groups,
            library=VECTORS.adding(__package__, "multigrid.c"),
        )


def cycle_steps_on(device: Device) -> CycleSteps:
    return _CompiledSteps(device) if isinstance(device, CompiledDevice) else _HostSteps()
