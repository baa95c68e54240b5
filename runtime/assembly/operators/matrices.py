"""Matrices with one pattern."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcfc.errors import InputError
from mcfc.runtime.arrays import is_on_host, number_array, to_host
from mcfc.runtime.linalg.matrix import Matrix


class Matrices:
    """`data` has a row of entries for each sample. `indices` and `indptr` serve them all."""

    def __init__(self, model: Matrix, data: Any) -> None:
        self._model = model
        self.data = data
        self.indices = model.indices
        self.indptr = model.indptr
        self.shape = data.shape[0], *model.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, n: int) -> Matrix:
        """Return a copy of one sample's matrix."""
        return self._model.with_data(self._model.device.to_device(to_host(self.data[range(len(self))[n]])))

    def __iter__(self) -> Iterator[Matrix]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} samples of {self._model!r}>"

    def to_host(self) -> list[Any]:
        """Return a SciPy CSR array for each sample."""
        return [matrix.to_host() for matrix in self]

    def __matmul__(self, x: Any) -> Any:
        """Return each matrix's product with one vector, or with its own row of an array."""
        model = self._model
        device = model.device
        rows = number_array("the operand", x) if is_on_host(x) else to_host(x)
        if rows.shape not in (model.shape[1:], (len(self), model.shape[1])):
            raise InputError(f"the operand: expected {model.shape[1]} dofs, alone or for each sample, not {rows.shape}")
        each = np.broadcast_to(rows, (len(self), model.shape[1]))
        fits = type(model) is Matrix and (rows.dtype.kind != "c" or model.dtype.kind == "c")
        if not (device.holds(self.data) and fits):
            return np.array([to_host(matrix @ row) for matrix, row in zip(self, each, strict=True)])
        whole = Matrix(model.test, model.trial, model.pattern, self.data.reshape(-1), len(self))
        return (whole @ each.ravel()).reshape((len(self), model.shape[0]))
