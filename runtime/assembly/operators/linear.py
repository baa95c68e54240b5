"""What matrices and matrix-free operators share."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.errors import DeviceError, InputError, UnsupportedError
from mcfc.runtime.arrays import device_vector, require_output
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.spaces.function import Function, check_function
from mcfc.runtime.spaces.space import Space


class LinearMap:
    """A linear map on a device, from the `trial` space to the `test` space."""

    __array_ufunc__ = None

    def __init__(self, test: Space, trial: Space, device: Device, dtype: str) -> None:
        self.test = test
        self.trial = trial
        self.device = device
        self.dtype = np.dtype(dtype)
        self.shape = test.size, trial.size

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.shape[0]} x {self.shape[1]} of {self.dtype} on {self.device}>"

    def _apply(self, x: Array, y: Array) -> None:
        raise NotImplementedError

    def apply_to_free(self, x: Array, y: Array) -> None:
        """Write the product into a y of zeros, for an x that is zero at the fixed dofs. Their rows may get anything."""
        self._apply(x, y)

    def diagonal(self) -> Array:
        """Return the diagonal, on the device."""
        raise NotImplementedError

    def apply(self, x: Any, out: Any = None) -> Any:
        """Return the product with a vector or a Function, on the device."""
        device = self.device
        dtype = self.dtype.name
        if isinstance(x, Function):
            check_function("the operand", x, self.trial, device)
        x = device_vector("the operand", x.dofs if isinstance(x, Function) else x, device, dtype, self.shape[1])
        if out is None:
            out = device.empty(self.shape[0], dtype)
        require_output(out, device, dtype, self.shape[0])
        self._apply(device.copy(x) if device.same_memory(x, out) else x, out)
        return out

    def __matmul__(self, x: Array) -> Any:
        return self.apply(x)

    def _require_square(self) -> None:
        if not self.test.same_as(self.trial):
            raise InputError(
                f"a diagonal needs one space for both arguments, not {self.test.element} and {self.trial.element}"
            )

    def _require_whole(self, what: str) -> None:
        if self.test.mesh.comm is not None and self.test.mesh.comm.size > 1:
            raise UnsupportedError(
                f"{what} holds one rank's data, but the mesh is distributed; use to_petsc or a Solver"
            )

    def _transposed_product(self, x: Array) -> Any:
        raise NotImplementedError

    def as_scipy_operator(self) -> Any:
        """Return a SciPy LinearOperator. Each product copies its vectors to and from the device."""
        from scipy.sparse.linalg import LinearOperator

        self._require_whole("a SciPy LinearOperator")
        return LinearOperator(self.shape, self.matvec, self.rmatvec, dtype=self.dtype)

    def matvec(self, x: Any) -> np.ndarray:
        """Return the product on the host, as SciPy's solvers need it."""
        return self.device.to_host(self.apply(np.ravel(x)))

    def rmatvec(self, x: Any) -> np.ndarray:
        return self.device.to_host(self._transposed_product(np.ravel(x)))

    def _require_cuda(self, what: str) -> Device:
        self._require_whole(what)
        if not self.device.cupy:
            raise DeviceError(f"{what} needs data on a CUDA device or a HIP one, not on {self.device}")
        return self.device

    def as_cupy_operator(self) -> Any:
        """Return a CuPy LinearOperator, which makes no copies."""
        self._require_cuda("a CuPy LinearOperator")
        from cupyx.scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            self.shape, lambda x: self.apply(x.ravel()), lambda x: self._transposed_product(x.ravel()), dtype=self.dtype
        )
