"""The interface of a device, and the NumPy device, which defines what each operation means."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from mcfc.errors import DeviceError


class Device:
    """A place for flat arrays. `name` selects it, and `description` says what it is."""

    kind = name = "numpy"
    description = "the NumPy reference, on the host"
    is_gpu = False
    #: Work-items that run at once on a CPU, and the bytes of one of its vector registers.
    threads, vector_bytes = 1, 32
    #: Transfers of arrays between the host and the device so far. The result of a reduction is not one.
    transfers = 0

    def __repr__(self) -> str:
        return f"{self.name} ({self.description})"

    def __str__(self) -> str:
        return self.name

    def __reduce__(self) -> str | tuple[Any, ...]:
        return "HOST"

    def expect_new_source(self) -> None:
        """Get ready to build a kernel that is about to be generated."""

    def synchronize(self) -> None:
        """Wait for all work that was started."""

    def supports(self, dtype: str) -> bool:
        return True

    def require(self, dtype: str) -> None:
        if not self.supports(dtype):
            raise DeviceError(f"{self!r} has no double precision; use dtype='float32'")

    def holds(self, array: Any) -> bool:
        return isinstance(array, np.ndarray)

    def is_plain(self, array: Any) -> bool:
        """Tell whether kernels can use one of the device's arrays as it is."""
        return array.flags.c_contiguous

    def same_memory(self, a: Any, b: Any) -> bool:
        return np.may_share_memory(a, b)

    def to_device(self, array: np.ndarray, dtype: Any = None) -> Any:
        """Return a copy on the device."""
        return np.array(array, dtype, order="C")

    def share(self, array: np.ndarray) -> Any:
        """Return on the device an array that nobody will change, without a copy if it can be."""
        return np.ascontiguousarray(array)

    def to_host(self, array: Any) -> np.ndarray:
        return np.array(array)

    def upload(self, target: Any, values: np.ndarray) -> None:
        target[...] = values

    def empty(self, size: int, dtype: Any) -> Any:
        return np.empty(size, dtype)

    def zeros(self, size: int, dtype: Any) -> Any:
        array = self.empty(size, dtype)
        self.fill(array, 0)
        return array

    def converted(self, array: Any, dtype: Any) -> Any:
        """Return one of the device's arrays as a plain one of a type, without a copy if it is that already."""
        return array if array.dtype == dtype and self.is_plain(array) else self.to_device(self.to_host(array), dtype)

    def copy(self, x: Any) -> Any:
        y = self.empty(x.size, x.dtype)
        self.combine(y, 1, x, 0)
        return y

    def fill(self, y: Any, value: float) -> None:
        y[...] = value

    def fill_at(self, y: Any, at: Any, value: float) -> None:
        y[at] = value

    def combine(self, y: Any, a: float, x: Any, b: float) -> None:
        """y = a x + b y, where b = 0 ignores y."""
        y[...] = a * x + b * y if b else a * x

    def multiply(self, y: Any, d: Any, x: Any, b: float = 0) -> None:
        """y = d x + b y, entry by entry."""
        y[...] = d * x + b * y if b else d * x

    def invert(self, y: Any, x: Any) -> None:
        """y = 1 / x, or 0 where x is 0."""
        with np.errstate(over="ignore"):
            y[...] = 1 / np.where(x == 0, np.inf, x)

    def root(self, y: Any, x: Any) -> None:
        """y = √|x|."""
        y[...] = np.sqrt(abs(x))

    def keep_larger(self, y: Any, a: float, x: Any) -> None:
        """y = max(|y|, |a x|)."""
        y[...] = np.maximum(abs(y), abs(a * x))

    def replace_zeros(self, y: Any, x: Any) -> None:
        """y = x where y is 0."""
        y[...] = np.where(y == 0, x, y)

    def drop_small(self, y: Any, w: Any, limit: float) -> None:
        """y = 0 where |w y| is at most the limit."""
        y[abs(y * w) <= limit] = 0

    def scramble(self, y: Any, at: range, mean: float, spread: float, seed: int) -> None:
        """Fill some entries with numbers in mean ± spread that look random, and depend on index and seed alone."""
        bits = np.arange(at.start, at.stop, at.step, dtype=np.uint32) + np.uint32(0x9E3779B9 * (seed + 1) % 2**32)
        bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
        y[at.start : at.stop : at.step] = mean + spread * ((bits >> 8) / 2**23 - 1)

    def move(self, y: Any, to: Any, x: Any, source: Any) -> None:
        """y[to] = x[source]. Indices of None count from 0, as far as the shorter vector goes."""
        count = min(x.size, y.size) if to is None and source is None else (source if to is None else to).size
        to, source = (slice(count) if index is None else index for index in (to, source))
        y[to] = x[source]

    def total(self, x: Any) -> float:
        return float(np.sum(x, dtype=float))

    def dot(self, x: Any, y: Any) -> float:
        return float(np.einsum("i,i", x, y, dtype=float))

    def weighted_dot(self, x: Any, y: Any, w: Any) -> float:
        """Return (w x)·(w y)."""
        return self.dot(w * x, w * y)

    def largest(self, x: Any, at: range) -> float:
        """Return the largest magnitude among some entries, or NaN if one of them is that."""
        return float(abs(x[at.start : at.stop : at.step]).max(initial=0))

    def sign_counts(self, x: Any) -> tuple[float, float]:
        """Count the positive and the negative entries."""
        return float((x > 0).sum()), float((x < 0).sum())

    def cg_update(self, x: Any, r: Any, alpha: float, p: Any, q: Any, d: Any, w: Any) -> tuple[float, float]:
        """x += alpha p, r −= alpha q. Return (w r)·(w r) and r·(d r)."""
        x += alpha * p
        r -= alpha * q
        return self.weighted_dot(r, r, w), self.dot(r, d * r)

    def product(self, y: Any, starts: Any, columns: Any, values: Any, x: Any, rows: Any = None) -> None:
        """y = A x for a CSR matrix, in all rows or in some."""
        matrix = scipy.sparse.csr_array((values.astype(float, copy=False), columns, starts), (y.size, x.size))
        y[slice(None) if rows is None else rows] = (matrix if rows is None else matrix[rows]) @ x


HOST = Device()
