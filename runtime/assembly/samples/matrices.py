"""Matrices with one pattern."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcfc.errors import InputError
from mcfc.runtime.arrays import is_on_host, number_array, to_host
from mcfc.runtime.assembly.operators.matrix import Matrix
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.libraries import SAMPLES


class Matrices:
    """`data` has a row of entries for each sample. `indices` and `indptr` serve them all."""

    def __init__(self, model: Matrix, data: Any) -> None:
        self._model = model
        self.data = data
        self.indices = model.indices
        self.indptr = model.indptr
        self.shape = len(data), *model.shape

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
        is_plain = type(model) is Matrix and rows.dtype.kind != "c"
        if not (isinstance(device, CompiledDevice) and device.holds(self.data) and is_plain):
            each = np.broadcast_to(rows, (len(self), model.shape[1]))
            return np.array([to_host(matrix @ row) for matrix, row in zip(self, each, strict=True)])
        result = device.empty(len(self) * model.shape[0], model.dtype)
        stride = model.shape[1] if rows.ndim == 2 else 0
        arrays = (
            self.indptr,
            self.indices,
            self.data.reshape(-1),
            model.nnz,
            device.to_device(rows.ravel(), model.dtype),
        )
        device.run(
            "product_each", model.dtype, model.shape[0], result, *arrays, stride, groups=len(self), library=SAMPLES
        )
        return result.reshape((len(self), model.shape[0]))
