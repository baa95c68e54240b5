"""Matrices on a distributed mesh."""

from __future__ import annotations

import functools

import numpy as np
import scipy

from mcfc.runtime.devices.device import Array, in_parts
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.spaces.ghosts import Ghosts, global_dofs
from mcfc.runtime.spaces.space import paired_space


class DistributedMatrix(Matrix):
    """A rank's rows of a matrix. Its arrays also hold the rows of its ghosts, which are incomplete and never used."""

    @functools.cached_property
    def _ghosts(self) -> list[Ghosts]:
        spaces = [paired_space(space) if self.dtype.kind == "c" else space for space in (self.test, self.trial)]
        return [Ghosts(space, self.device, self.rows.real.name) for space in spaces]

    @functools.cached_property
    def _late_rows(self) -> Array:
        """The rows that have a ghost among their columns."""
        ghost = np.ones(self.pattern.shape[1], bool)
        ghost[self.trial.owned_dofs()] = False
        return self.device.share(np.unique(self.pattern.rows()[ghost[self.pattern.columns()]]))

    def map_into(self, x: Array, y: Array) -> None:
        rows, columns = self._ghosts
        columns.start(x)
        if self.dtype.kind == "c":
            columns.finish()
            super().map_into(columns.buffer, rows.buffer)
        else:
            super().map_into(columns.buffer, rows.buffer)
            columns.finish()
            self.device.product(rows.buffer, self.indptr, self.indices, self.data, columns.buffer, self._late_rows)
        rows.owned(rows.buffer, y)

    def diagonal(self) -> Array:
        return self._ghosts[0].owned(in_parts(super().diagonal())).view(self.dtype)

    def stored_rows(self) -> np.ndarray:
        return self.test.owned_dofs()

    @property
    def row_range(self) -> range:
        """The global numbers of this rank's rows."""
        return self.test.global_range()

    def to_host(self) -> scipy.sparse.csr_array:
        """Return this rank's rows with global column numbers, which have 64 bits if they must."""
        own = self.entries()[self.stored_rows()]
        numbers = global_dofs(self.trial)
        count = self.trial.mesh.sum_over_ranks(self.trial.size)
        index = np.int32 if count < 2**31 else np.int64
        result = scipy.sparse.csr_array(
            (own.data, numbers[own.indices].astype(index), own.indptr.astype(index)), (self.shape[0], count)
        )
        result.sort_indices()
        return result

    to_scipy = to_host
