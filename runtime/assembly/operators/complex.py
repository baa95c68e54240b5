"""Complex matrices and operators. Each is a view of a real one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mcfc.codegen.fem.pairs import COMPLEX_TYPES
from mcfc.runtime.assembly.operators.linear import LinearMap
from mcfc.runtime.assembly.operators.matrix import Matrix
from mcfc.runtime.assembly.operators.operator import Operator
from mcfc.runtime.assembly.operators.plan import Plan
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.spaces.ghosts import Ghosts
from mcfc.runtime.spaces.space import Space, paired_space


def _conjugating(device: Device, size: int, dtype: np.dtype) -> Array:
    """Return the factors that conjugate the parts of a vector."""
    return device.share(np.tile(np.array([1, -1], dtype), size))


class ComplexMatrix(Matrix):
    """`parts` has a row for each of its rows, and two columns for each of its columns."""

    def __init__(self, parts: Matrix, trial: Space) -> None:
        LinearMap.__init__(self, parts.test, trial, parts.device, COMPLEX_TYPES[parts.dtype.name])
        self.parts = parts
        self.data = parts.data.view(self.dtype)

    def with_data(self, data: Array) -> Matrix:
        return ComplexMatrix(self.parts.with_data(data.view(self.parts.dtype)), self.trial)

    @functools.cached_property
    def indices(self) -> Array:  # type: ignore[override]
        return self.device.share(self.parts.pattern.columns()[::2] // 2)

    @functools.cached_property
    def indptr(self) -> Array:  # type: ignore[override]
        return self.device.share(self.parts.pattern.row_starts // 2)

    @property
    def nnz(self) -> int:
        return self.parts.nnz // 2

    @property
    def row_range(self) -> range:
        return self.test.global_range()

    @functools.cached_property
    def _maps(self) -> tuple[Array, ...]:
        """The signs that conjugate an operand, the order that exchanges its parts, and the places of the result's."""
        rows = 2 * np.arange(self.shape[0], dtype=np.int32)
        exchanged = np.arange(2 * self.shape[1], dtype=np.int32) ^ 1
        indices = map(self.device.share, (exchanged, rows, rows + 1))
        return _conjugating(self.device, self.shape[1], self.parts.dtype), *indices

    def _apply(self, x: Array, y: Array) -> None:
        """A row (a, b) gives the real part with (Re x, −Im x), and the imaginary one with (Im x, Re x)."""
        device = self.device
        signs, exchanged, real, imaginary = self._maps
        x = x.view(self.parts.dtype)
        y = y.view(self.parts.dtype)
        operand = device.empty(x.size, x.dtype)
        device.multiply(operand, signs, x)
        device.move(y, real, self.parts @ operand, None)
        device.move(operand, None, x, exchanged)
        device.move(y, imaginary, self.parts @ operand, None)

    def _transposed_product(self, x: Array) -> Any:
        on_host = self.device.to_host(x) if self.device.holds(x) else x
        return self.device.to_device(self.to_host().T.conj() @ on_host, self.dtype)

    def diagonal(self) -> Array:
        self._require_square()
        device = self.device
        rows, entries = (np.add.outer(part, np.arange(2, dtype=np.int32)).ravel() for part in self._diagonal_places())
        result = device.zeros(2 * self.test.ghosted.size, self.parts.dtype)
        device.move(result, device.share(rows), self.parts.data, device.share(entries))
        if self.test.mesh.comm is not None:
            result = Ghosts(paired_space(self.test), device, self.parts.dtype.name).owned(result)
        return result.view(self.dtype)

    def _diagonal_places(self) -> tuple[np.ndarray, np.ndarray]:
        rows, entries = self.parts.pattern.diagonal
        return 2 * rows, entries

    def _joined(self, parts: Any) -> scipy.sparse.csr_array:
        arrays = parts.data.view(self.dtype), parts.indices[::2] // 2, parts.indptr // 2
        return scipy.sparse.csr_array(arrays, (parts.shape[0], parts.shape[1] // 2))

    def to_host(self) -> scipy.sparse.csr_array:
        return self._joined(self.parts.to_host())

    def to_scipy(self) -> scipy.sparse.csr_array:
        return self._joined(self.parts.to_scipy())


class ComplexOperator(Operator):
    """`parts` takes the parts of a vector to those of its product. `T` is the transpose, without a conjugate."""

    def __init__(
        self, parts: Operator, spaces: tuple[Space, Space], diagonal: Callable[[], Plan], turned: bool
    ) -> None:
        LinearMap.__init__(self, *spaces, parts.device, COMPLEX_TYPES[parts.dtype.name])
        self.parts = parts
        self._plan = parts._plan
        self._task = parts._task
        self._diagonal_plan = diagonal
        #: Whether `parts` is a real transpose, which stands for the conjugate transpose.
        self._is_turned = turned

    @property
    def cost(self) -> Any:
        return self.parts.cost

    @property
    def T(self) -> ComplexOperator:
        return ComplexOperator(self.parts.T, (self.trial, self.test), self._diagonal_plan, not self._is_turned)

    @functools.cached_property
    def _signs(self) -> list[Array]:
        return [_conjugating(self.device, size, self.parts.dtype) for size in self.shape]

    def _conjugate(self, x: Array, axis: int, out: Array | None = None) -> Array:
        out = self.device.empty(x.size, self.dtype) if out is None else out
        self.device.multiply(out.view(self.parts.dtype), self._signs[axis], x.view(self.parts.dtype))
        return out

    def _apply(self, x: Array, y: Array) -> None:
        operand = self._conjugate(x, 1) if self._is_turned else x
        self.parts.apply(operand.view(self.parts.dtype), y.view(self.parts.dtype))
        if self._is_turned:
            self._conjugate(y, 0, y)

    def apply_to_free(self, x: Array, y: Array) -> None:
        self._apply(x, y)

    def _transposed_product(self, x: Array) -> Array:
        """SciPy and CuPy ask for the conjugate transpose."""
        operand = x if self.device.holds(x) else self.device.to_device(np.asarray(x), self.dtype)
        return self._conjugate(self.T @ self._conjugate(self.device.converted(operand, self.dtype), 0), 1)

    def diagonal(self) -> Array:
        self._require_square()
        result = self.parts.diagonal_of(self._diagonal_plan())
        self.device.fill_at(result, self.device.share(self.parts.fixed_rows[1::2]), 0)
        return result.view(self.dtype)
