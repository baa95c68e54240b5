"""Matrices for PETSc."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.errors import UnsupportedError


def petsc_matrix(rows: Any, comm: Any, own_columns: int, with_diagonal: bool = False) -> Any:
    """Return the AIJ matrix that has this rank's rows, given as a SciPy CSR array with global columns."""
    try:
        from petsc4py import PETSc
    except ImportError:
        raise UnsupportedError("to_petsc needs petsc4py, which is not installed") from None
    if rows.shape[1] >= 2 ** (8 * np.dtype(PETSc.IntType).itemsize - 1):
        raise UnsupportedError(f"{rows.shape[1]} columns need a PETSc that is built with 64-bit indices")
    if rows.dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c":
        raise UnsupportedError("a complex matrix needs a PETSc that is built with complex numbers")
    if with_diagonal:
        own = np.arange(rows.shape[0])
        first = 0 if comm is None else comm.exscan(rows.shape[0]) or 0
        entries = rows.tocoo()
        places = np.append(entries.row, own), np.append(entries.col, first + own)
        rows = type(rows)((np.append(entries.data, 0 * own), places), rows.shape)
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(PETSc.ScalarType)
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    matrix = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=PETSc.COMM_SELF if comm is None else comm)
    matrix.assemble()
    return matrix
