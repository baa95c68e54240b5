"""CSR matrices on a device."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import DTypeLike

from mcfc.codegen.compiler import as_dtype, as_number_type
from mcfc.errors import InputError, UnsupportedError
from mcfc.runtime.arrays import require_fit
from mcfc.runtime.devices.device import Array, DeviceChoice, in_parts
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.linalg import steps
from mcfc.runtime.linalg.maps import LinearMap, Plain
from mcfc.runtime.linalg.petsc import petsc_matrix
from mcfc.runtime.linalg.structure import Structure
from mcfc.runtime.linalg.vectors import Vectors


class Matrix(LinearMap):
    """`data`, `indices` and `indptr` are arrays of the device. Matrices of one assembler share the last two.

    Sums, multiples, products and transposes of matrices are matrices, with entries of their own.
    """

    has_diagonal = True

    def __init__(self, test: Any, trial: Any, pattern: Structure, data: Array, samples: int = 1) -> None:
        super().__init__(test, trial, pattern.device, data.dtype, samples)
        self.pattern = pattern
        self.indices = pattern.indices
        self.indptr = pattern.indptr
        self.data: Any = data

    @classmethod
    def from_scipy(cls, matrix: Any, *, device: DeviceChoice = None, dtype: DTypeLike | None = None) -> Matrix:
        """Return a copy of a SciPy sparse matrix, or of a dense one, on a device."""
        if not scipy.sparse.issparse(matrix) and np.ndim(matrix) != 2:
            raise InputError(f"expected a matrix, not {type(matrix).__name__} of shape {np.shape(matrix)}")
        rows = scipy.sparse.csr_array(matrix, copy=True)
        name = as_number_type(dtype or (rows.dtype if rows.dtype.kind in "fc" else float))
        require_fit("the matrix", rows.dtype, name)
        model = LinearMap(Plain(rows.shape[0]), Plain(rows.shape[1]), get_device(device, dtype=as_dtype(name)), name)
        return cls.of_rows(rows, model)

    @staticmethod
    def of_rows(rows: Any, like: LinearMap, test: Any = None, trial: Any = None) -> Matrix:
        """Take over a SciPy matrix, for the device and the type of a map."""
        rows = rows.tocsr()
        rows.sum_duplicates()
        pattern = Structure(rows.indptr, rows.indices, rows.shape, like.device)
        data = like.device.share(rows.data.astype(like.dtype, copy=False))
        return Matrix(test or Plain(rows.shape[0]), trial or Plain(rows.shape[1]), pattern, data)

    def _made(self, pattern: Structure, data: Array) -> Self:
        return type(self)(self.test, self.trial, pattern, data, self.samples)

    def with_data(self, data: Array) -> Self:
        """Return the matrix of this pattern with other entries."""
        return self._made(self.pattern, data)

    def __copy__(self) -> Self:
        return self.with_data(self.data)

    def copy(self) -> Self:
        """Return a matrix with a copy of the entries."""
        return self.with_data(self.device.copy(self.data))

    @property
    def nnz(self) -> int:
        return self.pattern.size

    @functools.cached_property
    def _all_rows(self) -> Vectors:
        return Vectors(self.device, self.pattern.shape[0], self.dtype, self.samples)

    def _entries(self, pattern: Structure) -> Vectors:
        return Vectors(self.device, pattern.size, self.dtype, self.samples)

    def _places(self, pattern: Structure, entries: np.ndarray) -> Array:
        """Return where the reals of some entries lie, in every sample."""
        reals = np.add.outer(2 * entries, [0, 1]).ravel() if self.dtype.kind == "c" else entries
        return self._entries(pattern).places(reals)

    def map_into(self, x: Array, y: Array) -> None:
        if self.samples == 1 and self.dtype.kind != "c":
            self.pattern.product(y, self.data, x)
            return
        arrays = self.indptr, self.indices, in_parts(self.data), self.nnz, x, self.pattern.shape[1]
        self._all_rows.run(steps.product_each, y, *arrays)

    def diagonal(self) -> Array:
        self.require_square()
        key = "diagonal", self.samples, self.dtype.kind
        if key not in self.pattern.analyses:
            rows, entries = self.pattern.diagonal
            reals = np.add.outer(2 * rows, [0, 1]).ravel() if self.dtype.kind == "c" else rows
            self.pattern.analyses[key] = self._all_rows.places(reals), self._places(self.pattern, entries)
        rows, entries = self.pattern.analyses[key]
        result = self._all_rows.new()
        self.device.move(result, rows, in_parts(self.data), entries)
        return result.view(self.dtype)

    @property
    def T(self) -> Matrix:
        self.require_whole("a transposed matrix")
        pattern, sources = self.pattern.transposed
        return type(self)(self.trial, self.test, pattern, self.taken(sources), self.samples)

    def taken(self, entries: np.ndarray) -> Array:
        """Return some of the entries, of each sample."""
        data = self.device.empty(self.samples * len(entries), self.dtype)
        self.device.move(in_parts(data), None, in_parts(self.data), self._places(self.pattern, entries))
        return data

    def stored_rows(self) -> np.ndarray:
        """Return where each row lies in the pattern."""
        return np.arange(self.shape[0])

    def astype(self, dtype: DTypeLike) -> Self:
        """Return the matrix in another type. It shares the entries if it has that type already."""
        require_fit("the matrix", self.dtype, dtype)
        return self.with_data(self.device.converted(self.data, as_number_type(dtype)))

    def _times(self, factor: complex) -> Matrix:
        result = self.astype(np.result_type(self.dtype, np.complex64) if isinstance(factor, complex) else self.dtype)
        result = result.copy()
        result._entries(self.pattern).scale(in_parts(result.data), factor)
        return result

    def _alike(self, other: Matrix) -> tuple[Self, Matrix]:
        """Bring two matrices to one type, and to one device if theirs mix."""
        if other.device is not self.device and other.device.mixes_with(self.device):
            pattern = Structure(other.pattern.row_starts, other.pattern.columns(), other.pattern.shape, self.device)
            other = other._made(pattern, self.device.to_device(other.device.to_host(other.data)))
        dtype = np.result_type(self.dtype, other.dtype)
        return self.astype(dtype), other.astype(dtype)

    def _spread(self, pattern: Structure, places: np.ndarray) -> Array:
        data = self._entries(pattern).new()
        self.device.move(data, self._places(pattern, places), in_parts(self.data), None)
        return data

    def _plus(self, other: LinearMap) -> LinearMap:
        if not isinstance(other, Matrix):
            return super()._plus(other)
        first, second = self._alike(other)
        first.require_like(second, [(first.test, second.test), (first.trial, second.trial)], "add")
        if first.pattern.same_as(second.pattern):
            pattern = first.pattern
            terms = [self.device.copy(in_parts(first.data)), in_parts(second.data)]
        else:
            pattern, places = first.pattern.union(second.pattern)
            terms = [term._spread(pattern, own) for term, own in zip((first, second), places, strict=True)]
        self.device.combine(terms[0], 1, terms[1], 1)
        return first._made(pattern, terms[0].view(first.dtype))

    def _after(self, other: LinearMap) -> LinearMap:
        """The product of two matrices is formed on the host."""
        if not isinstance(other, Matrix) or self.test.ranks.comm is not None or self.samples > 1:
            return super()._after(other)
        first, second = self._alike(other)
        first.require_like(second, [(first.trial, second.test)], "multiply")
        return Matrix.of_rows(first.entries() @ second.entries(), first, self.test, other.trial)

    def joined(self, rows: Sequence[Sequence[Any]]) -> Matrix:
        """Return the matrix of some blocks, of which this is one."""
        self.require_whole("a matrix of blocks")
        whole = scipy.sparse.block_array([[None if own is None else own.entries() for own in row] for row in rows])
        return Matrix.of_rows(whole, self.astype(whole.dtype))

    def entries(self) -> scipy.sparse.csr_array:
        """Return the stored rows on the host, to be read only: they share what they can."""
        if self.samples > 1:
            raise UnsupportedError(f"{self!r} holds {self.samples} samples; take one of them")
        make = scipy.sparse.csr_array  # this may import it, which is best done while the device is still at work
        data = self.data if self.device.is_on_host else self.device.to_host(self.data)
        return make((data, self.pattern.columns(), self.pattern.row_starts), self.pattern.shape)

    def to_host(self) -> scipy.sparse.csr_array:
        """Return a copy as a SciPy CSR array."""
        return self.entries().copy()

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return a SciPy CSR array, which shares its values with a matrix whose arrays are NumPy's."""
        rows = self.entries()
        # SciPy changes the structure in place, so it gets its own.
        return scipy.sparse.csr_array((rows.data, rows.indices.copy(), rows.indptr.copy()), rows.shape)

    def toarray(self) -> np.ndarray:
        """Return a dense copy on the host."""
        return self.to_scipy().toarray()

    def to_cupy(self) -> Any:
        """Return a CuPy CSR matrix that shares this one's arrays."""
        self.require_cupy("a CuPy matrix")
        from cupyx.scipy.sparse import csr_matrix

        with self.device.current():
            return csr_matrix((self.data, self.indices, self.indptr), self.shape, copy=False)

    def to_petsc(self) -> Any:
        """Return a copy as a petsc4py matrix, on the mesh's communicator."""
        return petsc_matrix(self.to_host(), self.test.ranks.comm, self.shape[1])
