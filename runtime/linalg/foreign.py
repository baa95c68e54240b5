"""Preconditioners of other libraries, as linear maps. They run on the host."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from mcfc.errors import DeviceError, UnsupportedError
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.maps import Inverse
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.petsc import petsc_matrix

#: Up to this many unknowns, a dense solve is cheaper than another level.
_COARSEST = 300


class HostMultigrid(Inverse):
    """One V-cycle of PyAMG's smoothed aggregation. Each rank treats its own block."""

    def __init__(self, matrix: Matrix, free: np.ndarray, modes: np.ndarray, is_symmetric: bool) -> None:
        import pyamg

        super().__init__(matrix)
        self._free = free
        own = matrix.stored_rows()[free]
        block = matrix.entries()[own][:, own].astype(np.result_type(self.dtype, float))
        block.indices = block.indices.astype(np.int32)
        block.indptr = block.indptr.astype(np.int32)
        self._cycle = None
        if free.any():
            self._cycle = pyamg.smoothed_aggregation_solver(
                block,
                modes[free],
                symmetry="symmetric" if is_symmetric else "nonsymmetric",
                # Local weights avoid PyAMG's random estimate of the spectral radius, so that results repeat.
                smooth=("jacobi", {"weighting": "local"}),
                max_coarse=_COARSEST,
            ).aspreconditioner()

    def map_into(self, x: Array, y: Array) -> None:
        result = np.zeros(len(self._free), self.dtype)
        if self._cycle is not None:
            result[self._free] = self._cycle @ self.device.to_host(x).view(self.dtype)[self._free].astype(
                self._cycle.dtype
            )
        self.device.upload(y, result.view(self.rows.real))


def is_petsc_preconditioner(given: object) -> bool:
    return type(given).__name__ == "PC" and type(given).__module__.startswith("petsc4py")


class PetscPreconditioner(Inverse):
    """A petsc4py PC. It is given the matrix, with the identity's rows and columns where they are not `free`."""

    def __init__(self, pc: Any, matrix: Matrix, free: np.ndarray) -> None:
        from petsc4py import PETSc

        super().__init__(matrix)
        self._pc = pc
        self._free = free
        operator = petsc_matrix(matrix.to_host(), matrix.test.ranks.comm, self.shape[1], with_diagonal=True)
        operator.zeroRowsColumns(operator.owner_range[0] + np.flatnonzero(~free).astype(PETSc.IntType), 1.0)
        self._x, self._b = operator.createVecs()
        try:
            pc.setOperators(operator)
            pc.setUp()
        except PETSc.Error as error:
            raise DeviceError(f"PETSc cannot set up its preconditioner: {error}") from None

    def map_into(self, x: Array, y: Array) -> None:
        self._b.array[:] = self.device.to_host(x).view(self.dtype) * self._free
        self._pc.apply(self._b, self._x)
        self.device.upload(y, (self._x.array * self._free).astype(self.dtype).view(self.rows.real))


@functools.cache
def _petsc() -> Any:
    try:
        import mpi4py.MPI  # noqa: F401  # some builds of PETSc find their MPI only through it
        from petsc4py import PETSc
    except ImportError:
        raise UnsupportedError("factors='mumps' needs petsc4py and mpi4py, which are not both installed") from None
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise UnsupportedError("factors='mumps' needs a PETSc that is built with MUMPS")
    return PETSc


def mumps(matrix: Matrix, free: np.ndarray, is_symmetric: bool) -> PetscPreconditioner:
    """Return MUMPS's factors, which are distributed as the matrix is."""
    pc = _petsc().PC().create(matrix.test.ranks.comm or _petsc().COMM_SELF)
    pc.setType("cholesky" if is_symmetric else "lu")
    pc.setFactorSolverType("mumps")
    return PetscPreconditioner(pc, matrix, free)
