"""Passes over vectors that exist twice: as a kernel, and in NumPy for the reference device."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.libraries import BASICS, Library

#: The numbers that a work-group leaves: three sums, and a largest magnitude.
SUMS = 4


class Ranks(Protocol):
    """The processes that each hold a part of a vector."""

    #: An mpi4py communicator, or None for one process alone.
    comm: Any

    def sum(self, value: Any) -> Any: ...

    def max(self, values: np.ndarray) -> np.ndarray: ...


class _Alone:
    comm = None

    def sum(self, value: Any) -> Any:
        return value

    def max(self, values: np.ndarray) -> np.ndarray:
        return values


ALONE: Ranks = _Alone()


@functools.cache
def library_of(device: Device, file: str) -> Library:
    has_doubles = not device.is_gpu and device.supports("float64")
    library = BASICS.defining(WIDE="double" if has_doubles else "real")
    return library.adding(__package__, "scalars.c", "samples.c", file)


@dataclass(frozen=True)
class Pass:
    """A twin takes the kernel's arguments after its count and its parts. Its arrays have a row for each sample."""

    file: str
    twin: Callable[..., None]
    kinds: str


def twin_of(file: str, kinds: str) -> Callable[[Callable[..., None]], Pass]:
    """`kinds` has a letter for each argument: s and r for rows of scalars and of reals, and - for anything else."""
    return lambda twin: Pass(file, twin, kinds)


class Passes:
    """Runs passes over the vectors of some samples. Arrays are real: a complex entry is two of theirs."""

    def __init__(self, device: Device, size: int, dtype: Any, samples: int = 1, ranks: Ranks = ALONE) -> None:
        self.device = device
        self.size = size
        self.dtype = np.dtype(dtype)
        self.real = np.finfo(dtype).dtype
        self.samples = samples
        self.ranks = ranks
        #: The reals of one sample.
        self.length = size * self.dtype.itemsize // self.real.itemsize
        self._compiled = device if isinstance(device, CompiledDevice) else None
        self.parts = max(1, self._compiled.groups(size * samples) // samples) if self._compiled else 1

    def run(self, step: Pass, *arguments: Any) -> None:
        if self._compiled is None:
            with np.errstate(all="ignore"):
                step.twin(*map(self._shaped, step.kinds, arguments))
            return
        library = library_of(self._compiled, step.file)
        groups = self.samples * self.parts
        self._compiled.run(
            step.twin.__name__, self.dtype, self.size, self.parts, *arguments, groups=groups, library=library
        )

    def _shaped(self, kind: str, given: Any) -> Any:
        if kind == "-":
            return given
        return (given.view(self.dtype) if kind == "s" else given).reshape(self.samples, -1)

    def new(self, layers: int = 1) -> Array:
        """Return a vector of zeros for each sample, or several."""
        return self.device.zeros(layers * self.samples * self.length, self.real)

    def new_numbers(self, count: int) -> Array:
        """Return room for some reals of each sample."""
        return self.device.zeros(self.samples * count, self.real)

    def new_sums(self) -> Array:
        return self.new_numbers(SUMS * self.parts)

    def totals(self, sums: Array) -> np.ndarray:
        """Return the (samples, 4) results of all work-groups and ranks."""
        left = self.device.read(sums).astype(float, copy=False)
        if self.parts == 1 and self.ranks.comm is None:
            return left.reshape(-1, SUMS)
        left = left.reshape(self.samples, -1, SUMS)
        totals = self.ranks.sum(np.add.reduce(left, 1))
        totals[:, -1] = self.ranks.max(np.maximum.reduce(left[:, :, -1], 1))
        return totals

    def over_ranks(self, sums: Array) -> Array:
        """Make the sums that a pass has started those over all ranks."""
        if self.ranks.comm is not None:
            left = self.device.read(sums).reshape(self.samples, -1, SUMS)
            totals = np.zeros(left.shape)
            totals[:, 0] = self.ranks.sum(left.sum(axis=1, dtype=float))
            self.device.write(sums, totals.ravel())
        return sums
