"""The NumPy device."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import DTypeLike

from mcfc.runtime.devices.device import Device


class InHostMemory(Device[np.ndarray]):
    """A device whose arrays are NumPy's, and whose work is done by the time that a call returns."""

    is_on_host = True

    def synchronize(self) -> None:
        """There is nothing to wait for."""

    def holds(self, array: object) -> bool:
        return isinstance(array, np.ndarray)

    def is_plain(self, array: np.ndarray) -> bool:
        flags = array.flags
        return flags.c_contiguous and flags.aligned

    def same_memory(self, a: np.ndarray, b: np.ndarray) -> bool:
        return np.may_share_memory(a, b)

    def are_equal(self, x: np.ndarray, y: np.ndarray) -> bool:
        return bool((x == y).all())

    def share(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array).reshape(-1)

    def read(self, array: np.ndarray) -> np.ndarray:
        self.interrupt()
        return np.array(array)

    def write(self, target: np.ndarray, values: np.ndarray) -> None:
        self.interrupt()
        target[...] = values


class HostDevice(InHostMemory):
    kind = "numpy"
    name = "numpy"
    description = "the NumPy reference, on the host"

    def __reduce__(self) -> str:
        return "HOST"

    def to_device(self, array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        return np.array(array, dtype, order="C")

    def empty(self, size: int, dtype: DTypeLike) -> np.ndarray:
        return np.empty(size, dtype)

    def fill(self, y: np.ndarray, value: float) -> None:
        y[...] = value

    def fill_at(self, y: np.ndarray, at: np.ndarray, value: float) -> None:
        y[at] = value

    def combine(self, y: np.ndarray, a: float, x: np.ndarray, b: float) -> None:
        y[...] = a * x + b * y if b else a * x

    def add_to_each(self, y: np.ndarray, x: np.ndarray) -> None:
        y.reshape(-1, max(x.size, 1))[...] += x

    def multiply(self, y: np.ndarray, d: np.ndarray, x: np.ndarray, b: float = 0) -> None:
        y[...] = d * x + b * y if b else d * x

    def invert(self, y: np.ndarray, x: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            y[...] = 1 / np.where(x == 0, np.inf, x)

    def root(self, y: np.ndarray, x: np.ndarray) -> None:
        y[...] = np.sqrt(abs(x))

    def keep_larger(self, y: np.ndarray, a: float, x: np.ndarray) -> None:
        y[...] = np.maximum(abs(y), abs(a * x))

    def replace_zeros(self, y: np.ndarray, x: np.ndarray) -> None:
        y[...] = np.where(y == 0, x, y)

    def drop_small(self, y: np.ndarray, w: np.ndarray, limit: float) -> None:
        y[abs(y * w) <= limit] = 0

    def scramble(self, y: np.ndarray, at: range, mean: float, spread: float, seed: int) -> None:
        bits = np.arange(at.start, at.stop, at.step, dtype=np.uint32) + np.uint32(0x9E3779B9 * (seed + 1) % 2**32)
        bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
        y[at.start : at.stop : at.step] = mean + spread * ((bits >> 8) / 2**23 - 1)

    def move(self, y: np.ndarray, to: np.ndarray | None, x: np.ndarray, source: np.ndarray | None) -> None:
        given = [index.size for index in (to, source) if index is not None]
        first = slice(min(given or [x.size, y.size]))
        y[first if to is None else to] = x[first if source is None else source]

    def total(self, x: np.ndarray) -> float:
        return float(np.sum(x, dtype=float))

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(np.einsum("i,i", x, y, dtype=float))

    def largest(self, x: np.ndarray, at: range) -> float:
        return float(abs(x[at.start : at.stop : at.step]).max(initial=0))

    def sign_counts(self, x: np.ndarray) -> tuple[float, float]:
        return float((x > 0).sum()), float((x < 0).sum())

    def product(
        self,
        y: np.ndarray,
        starts: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        x: np.ndarray,
        rows: np.ndarray | None = None,
    ) -> None:
        matrix = scipy.sparse.csr_array((values.astype(float, copy=False), columns, starts), (y.size, x.size))
        y[slice(None) if rows is None else rows] = (matrix if rows is None else matrix[rows]) @ x


HOST = HostDevice()
