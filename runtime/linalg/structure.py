"""Which entries a sparse matrix stores."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.memory import require_count


class Union(NamedTuple):
    """A structure that holds two others, and where their entries lie in it."""

    structure: Structure
    places: tuple[np.ndarray, np.ndarray]


class Structure:
    """CSR rows with rising columns. `indptr` and `indices` are on the device, and `row_starts` is on the host."""

    def __init__(self, row_starts: np.ndarray, columns: Any, shape: tuple[int, int], device: Device) -> None:
        """The columns are an array of the host or of the device."""
        require_count("matrix entries", columns.size, 16)
        self.device = device
        self.shape = shape
        self.size = columns.size
        self.row_starts = row_starts.astype(np.int32, copy=False)
        self.indptr = device.share(self.row_starts)
        self._columns = columns.astype(np.int32, copy=False) if isinstance(columns, np.ndarray) else None
        self.indices = columns if self._columns is None else device.share(self._columns)
        #: What solvers have derived from it, such as an ordering.
        self.analyses: dict[Hashable, Any] = {}
        self._unions: weakref.WeakKeyDictionary[Structure, Union] = weakref.WeakKeyDictionary()

    def columns(self) -> np.ndarray:
        """Return the column of each entry, on the host."""
        return self.device.to_host(self.indices) if self._columns is None else self._columns

    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.row_starts))

    def product(self, y: Array, values: Array, x: Array) -> None:
        """y = A x, for the real matrix with these entries."""
        self.device.product(y, self.indptr, self.indices, values, x)

    def same_as(self, other: Structure) -> bool:
        return self is other or (
            (self.shape, self.size) == (other.shape, other.size)
            and np.array_equal(self.row_starts, other.row_starts)
            and np.array_equal(self.columns(), other.columns())
        )

    def numbered(self) -> scipy.sparse.csr_array:
        """Return the matrix whose entries are their own places, counted from 1."""
        places = np.arange(1, self.size + 1, dtype=np.int32)
        return scipy.sparse.csr_array((places, self.columns(), self.row_starts), self.shape)

    def _keys(self) -> np.ndarray:
        return self.rows() * np.int64(self.shape[1]) + self.columns()

    @functools.cached_property
    def diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that store their diagonal entry, and its index."""
        rows = self.rows()
        found = np.flatnonzero(rows == self.columns()).astype(np.int32)
        return rows[found], found

    @functools.cached_property
    def transposed(self) -> tuple[Structure, np.ndarray]:
        """The structure of the transpose, and the entry that each of its own comes from."""
        turned = self.numbered().T.tocsr()
        structure = Structure(turned.indptr, turned.indices, turned.shape, self.device)
        return self if structure.same_as(self) else structure, turned.data - 1

    def union(self, other: Structure) -> Union:
        if other not in self._unions:
            own = self._keys(), other._keys()
            keys = np.union1d(*own)
            rows, columns = np.divmod(keys, max(self.shape[1], 1))
            structure = Structure(np.searchsorted(rows, np.arange(self.shape[0] + 1)), columns, self.shape, self.device)
            self._unions[other] = Union(structure, (np.searchsorted(keys, own[0]), np.searchsorted(keys, own[1])))
        return self._unions[other]
