"""What a device can do. `host.py` does it with NumPy, and so shows what each operation means."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike

from mcfc.errors import DeviceError


class Array(Protocol):
    """What NumPy's, PyOpenCL's and CuPy's arrays have in common. Only their device can reach the entries."""

    @property
    def size(self) -> int: ...
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def nbytes(self) -> int: ...
    def reshape(self, shape: Any, /) -> Any: ...

    def view(self, dtype: Any, /) -> Any: ...


A = TypeVar("A", bound=Array)


def in_parts(array: A) -> A:
    """Return an array as real numbers, which are all that kernels take: of a complex one, a view of twice its size."""
    return array.view(np.finfo(array.dtype).dtype) if array.dtype.kind == "c" else array


@runtime_checkable
class Device(Protocol[A]):
    """A place for flat arrays of the type A."""

    #: Its kind in the registry; the name that selects this device; and what it is.
    kind: str
    name: str
    description: str
    #: Whether kernels need many threads in step, and not a few with vectors.
    is_gpu: bool = False
    #: Whether it runs generated kernels, and not the reference.
    is_compiled: bool = False
    #: Whether its arrays are NumPy's.
    is_on_host: bool = False
    #: Whether other libraries can take its arrays through DLPack.
    exports_arrays: bool = True
    #: CuPy, if its arrays are CuPy's.
    cupy: Any = None
    #: What keeps it from working, if anything does.
    lack: str = ""
    #: The cores of a CPU that run work-items at once.
    threads: int = 1
    #: Transfers of arrays between the host and the device so far. The result of a reduction is not one.
    transfers: int = 0

    def __repr__(self) -> str:
        return f"{self.name} ({self.description})"

    def __str__(self) -> str:
        return self.name

    def __hash__(self) -> int:
        return id(self)

    def supports(self, dtype: str) -> bool:
        return True

    def require(self, dtype: str) -> None:
        if not self.supports(dtype):
            raise DeviceError(f"{self!r} has no double precision; use dtype='float32'")

    def mixes_with(self, other: Device) -> bool:
        """Tell whether arrays pass between two devices without being asked to: both run kernels on the host's cores."""
        return all(device.is_compiled and not device.is_gpu for device in (self, other))

    def adopt(self, array: object) -> Any:
        """Return another library's array as one of ours without a copy, if that can be done, and else as it is."""
        return array

    def current(self) -> contextlib.AbstractContextManager[None]:
        """Let the library of its arrays work on this device for a while."""
        return contextlib.nullcontext()

    def replayed(self, work: Callable[[], object]) -> Callable[[], object]:
        """Return what does some work again and again, on the same arrays and with the same numbers."""
        return work

    def interrupt(self) -> None:
        """Say that the host takes part in the present work, which therefore cannot be replayed without it."""
        return

    @abstractmethod
    def read(self, array: A) -> np.ndarray:
        """Wait for an array, and return a copy. This is for a few numbers, and is not counted among the transfers."""

    @abstractmethod
    def write(self, target: A, values: np.ndarray) -> None:
        """The way back."""

    @abstractmethod
    def synchronize(self) -> None:
        """Wait for all work that was started."""

    @abstractmethod
    def holds(self, array: object) -> bool:
        """Tell whether something is an array of this device."""

    @abstractmethod
    def is_plain(self, array: A) -> bool:
        """Tell whether kernels can use one of the device's arrays as it is."""

    @abstractmethod
    def same_memory(self, a: A, b: A) -> bool: ...

    @abstractmethod
    def empty(self, size: int, dtype: DTypeLike) -> A: ...

    @abstractmethod
    def to_device(self, array: np.ndarray, dtype: DTypeLike | None = None) -> A:
        """Return a copy on the device."""

    @abstractmethod
    def share(self, array: np.ndarray) -> A:
        """Return on the device an array that nobody will change, without a copy if it can be."""

    def to_host(self, array: A) -> np.ndarray:
        self.transfers += self.is_compiled
        return self.read(array)

    def upload(self, target: A, values: np.ndarray) -> None:
        self.transfers += self.is_compiled
        self.write(target, values)

    def zeros(self, size: int, dtype: DTypeLike) -> A:
        array = self.empty(size, dtype)
        self.fill(in_parts(array), 0)
        return array

    def has_made(self, array: A) -> bool:
        """Tell whether an array that it holds is from the device, and not one of the user's that it can work on."""
        return True

    def converted(self, array: A, dtype: DTypeLike) -> A:
        """Return one of the device's arrays as a plain one of a type, without a copy if it is that already."""
        return array if array.dtype == dtype and self.is_plain(array) else self.to_device(self.to_host(array), dtype)

    def are_equal(self, x: A, y: A) -> bool:
        """Tell whether two real vectors have the same entries, all finite."""
        difference = self.copy(x)
        self.combine(difference, -1, y, 1)
        return self.largest(difference, range(x.size)) == 0

    def keeps_subnormals(self, dtype: DTypeLike) -> bool:
        """Tell whether numbers below the normal range survive arithmetic."""
        least = self.to_device(np.array([np.finfo(dtype).tiny]), dtype)  # type: ignore[arg-type]
        self.combine(least, 0.25, least, 0)
        return bool(self.read(least)[0])

    def copy(self, x: A) -> A:
        y = self.empty(x.size, x.dtype)
        self.combine(in_parts(y), 1, in_parts(x), 0)
        return y

    @abstractmethod
    def fill(self, y: A, value: float) -> None: ...

    @abstractmethod
    def fill_at(self, y: A, at: A, value: float) -> None:
        """y[at] = value."""

    @abstractmethod
    def combine(self, y: A, a: float, x: A, b: float) -> None:
        """y = a x + b y, where b = 0 ignores y."""

    @abstractmethod
    def add_to_each(self, y: A, x: A) -> None:
        """Add a vector to each of those that y holds, one after another."""

    @abstractmethod
    def multiply(self, y: A, d: A, x: A, b: float = 0) -> None:
        """y = d x + b y, entry by entry."""

    @abstractmethod
    def invert(self, y: A, x: A) -> None:
        """y = 1 / x, or 0 where x is 0."""

    @abstractmethod
    def root(self, y: A, x: A) -> None:
        """y = √|x|."""

    @abstractmethod
    def keep_larger(self, y: A, a: float, x: A) -> None:
        """y = max(|y|, |a x|)."""

    @abstractmethod
    def replace_zeros(self, y: A, x: A) -> None:
        """y = x where y is 0."""

    @abstractmethod
    def drop_small(self, y: A, w: A, limit: float) -> None:
        """y = 0 where |w y| is at most the limit."""

    @abstractmethod
    def scramble(self, y: A, at: range, mean: float, spread: float, seed: int) -> None:
        """Fill some entries with numbers in mean ± spread that look random, and depend on index and seed alone."""

    @abstractmethod
    def move(self, y: A, to: A | None, x: A, source: A | None) -> None:
        """y[to] = x[source]. Indices of None count from 0, as far as the shorter vector goes."""

    @abstractmethod
    def total(self, x: A) -> float: ...

    @abstractmethod
    def dot(self, x: A, y: A) -> float: ...

    @abstractmethod
    def largest(self, x: A, at: range) -> float:
        """Return the largest magnitude among some entries, or NaN if one of them is that."""

    @abstractmethod
    def sign_counts(self, x: A) -> tuple[float, float]:
        """Count the positive and the negative entries."""

    @abstractmethod
    def product(self, y: A, starts: A, columns: A, values: A, x: A, rows: A | None = None) -> None:
        """y = A x for a CSR matrix, in all rows or in some."""


#: A device, its name, or None for the default.
DeviceChoice: TypeAlias = "Device | str | None"
