"""CSR matrices on a device."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mcfc.runtime.assembly.indexing.sparsity import Pattern
from mcfc.runtime.assembly.operators.linear import LinearMap
from mcfc.runtime.devices.device import Array
from mcfc.runtime.spaces.ghosts import Ghosts, global_dofs
from mcfc.runtime.spaces.space import Space


class Matrix(LinearMap):
    """`data`, `indices` and `indptr` are arrays of the device. Matrices of one assembler share the last two."""

    def __init__(self, test: Space, trial: Space, pattern: Pattern, dtype: str) -> None:
        super().__init__(test, trial, pattern.device, dtype)
        self.pattern = pattern
        self.indices = pattern.indices
        self.indptr = pattern.indptr
        self.data = self.device.empty(pattern.size, dtype)
        self._diagonal: list[Array] = []

    def with_data(self, data: Array) -> Matrix:
        """Return the matrix of this pattern with other entries."""
        other = copy.copy(self)
        other.data = data
        return other

    @property
    def nnz(self) -> int:
        return self.pattern.size

    def _apply(self, x: Array, y: Array) -> None:
        self.pattern.product(y, self.data, x)

    def _transposed_product(self, x: Array) -> Any:
        if self.device.cupy:
            with self.device.current():
                return self.to_cupy().T @ self.device.cupy.asarray(x)
        return self.device.to_device(self.to_scipy().T @ x, self.dtype)

    def diagonal(self) -> Array:
        self._require_square()
        self._diagonal = self._diagonal or [self.device.share(part) for part in self.pattern.diagonal]
        result = self.device.zeros(self.pattern.shape[0], self.dtype)
        self.device.move(result, self._diagonal[0], self.data, self._diagonal[1])
        return result

    def _on_host(self, fetch: Callable[[Any], np.ndarray]) -> scipy.sparse.csr_array:
        make = scipy.sparse.csr_array  # this may import it, which is best done while the device is still at work
        # SciPy changes the structure in place, so it gets its own.
        return make(
            (fetch(self.data), self.pattern.columns().copy(), self.pattern.row_starts.copy()), self.pattern.shape
        )

    def to_host(self) -> scipy.sparse.csr_array:
        """Return a copy as a SciPy CSR array."""
        return self._on_host(self.device.to_host)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return a SciPy CSR array, which shares its values with a matrix on the NumPy device."""
        return self._on_host(np.asarray) if self.device.is_on_host else self.to_host()

    def toarray(self) -> np.ndarray:
        return self.to_host().toarray()

    def to_cupy(self) -> Any:
        """Return a CuPy CSR matrix that shares this one's arrays."""
        device = self._require_cuda("a CuPy matrix")
        from cupyx.scipy.sparse import csr_matrix

        with device.current():
            return csr_matrix((self.data, self.indices, self.indptr), self.shape, copy=False)

    def to_petsc(self) -> Any:
        """Return a copy as a petsc4py matrix, on the mesh's communicator."""
        from mcfc.runtime.parallel.petsc import petsc_matrix

        return petsc_matrix(self.to_host(), self.test.mesh.comm, self.shape[1])


class DistributedMatrix(Matrix):
    """A rank's rows of a matrix. Its arrays also hold the rows of its ghosts, which are incomplete and never used."""

    @functools.cached_property
    def _ghosts(self) -> list[Ghosts]:
        return [Ghosts(space, self.device, self.dtype.name) for space in (self.test, self.trial)]

    @functools.cached_property
    def _late_rows(self) -> Array:
        """The rows that have a ghost among their columns."""
        ghost = np.ones(self.pattern.shape[1], bool)
        ghost[self.trial.owned_dofs()] = False
        return self.device.share(np.unique(self.pattern.rows()[ghost[self.pattern.columns()]]))

    def _apply(self, x: Array, y: Array) -> None:
        rows, columns = self._ghosts
        self.pattern.product(rows.buffer, self.data, columns.start(x))
        columns.finish()
        self.device.product(rows.buffer, self.indptr, self.indices, self.data, columns.buffer, self._late_rows)
        rows.owned(rows.buffer, y)

    def diagonal(self) -> Array:
        return self._ghosts[0].owned(super().diagonal())

    @property
    def row_range(self) -> range:
        """The global numbers of this rank's rows."""
        return self.test.global_range()

    def to_host(self) -> scipy.sparse.csr_array:
        """Return this rank's rows with global column numbers, which have 64 bits if they must."""
        own = super().to_host()[self.test.owned_dofs()]
        numbers = global_dofs(self.trial)
        count = self.trial.mesh.sum_over_ranks(self.trial.size)
        index = np.int32 if count < 2**31 else np.int64
        result = scipy.sparse.csr_array(
            (own.data, numbers[own.indices].astype(index), own.indptr.astype(index)), (self.shape[0], count)
        )
        result.sort_indices()
        return result

    to_scipy = to_host
