"""The inverse of a matrix through its factors, from whichever library, and wherever the matrix lies."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mcfc.codegen.spec.schedules import Choice
from mcfc.errors import InputError, UnsupportedError
from mcfc.runtime import messages
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array, in_parts
from mcfc.runtime.devices.registry import probe
from mcfc.runtime.linalg.costs import FactorSize
from mcfc.runtime.linalg.factors.lanes import InLanes, suits_lanes
from mcfc.runtime.linalg.factors.pivoting import Solves, superlu
from mcfc.runtime.linalg.factors.supernodal import Entries, Layout, Supernodal
from mcfc.runtime.linalg.maps import FromFunction, Inverse, LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.memory import free_memory

#: The factors may take this part of the memory that is left. SuperLU's take about this many times what ours do.
MEMORY_SHARE, _SUPERLU_GROWTH = 0.8, 4


class Library(Choice):
    #: Our supernodal factors, or without a C compiler SuperLU in the same order.
    AUTO = "auto"
    #: SuperLU with partial pivoting.
    SUPERLU = "superlu"
    #: Through PETSc, and distributed under MPI.
    MUMPS = "mumps"


class TooLarge(UnsupportedError):
    """Factors do not fit in memory."""


def native_device() -> CompiledDevice | None:
    return next((device for device in probe("cpu").usable if isinstance(device, CompiledDevice)), None)


def _numbered(rows: Any, in_pairs: bool) -> Entries:
    """Return where the reals of each entry lie. In pairs, column 2j holds both parts of the complex column j."""
    step = 1 + (rows.dtype.kind == "c")
    places = np.arange(1, step * rows.nnz + 1, step, dtype=np.int32)
    parts = [scipy.sparse.csr_array((places + n, rows.indices, rows.indptr), rows.shape) for n in range(step)]
    return Entries(*(parts[0][n::2][:, ::2] for n in range(2))) if in_pairs else Entries(*parts)


def complex_of_pairs(rows: Any) -> Any:
    """Return the complex matrix that a real one stands for, which maps the parts of vectors."""
    return (rows[::2][:, ::2] + 1j * rows[1::2][:, ::2]).tocsr()


class Whole:
    """A matrix's rows and columns that are `free`, all on the first rank. `in_pairs` takes a real one as complex."""

    def __init__(self, matrix: Matrix, free: np.ndarray | None = None, in_pairs: bool = False) -> None:
        self.comm = matrix.test.ranks.comm
        self.in_pairs = in_pairs
        self.is_complex = in_pairs or matrix.dtype.kind == "c"
        self._model = matrix
        own = np.ones(matrix.shape[0], bool) if free is None else free
        labels = np.zeros(matrix.shape[0], np.int32)
        for n, dofs in enumerate(matrix.test.components()):
            labels[dofs.start : dofs.stop : dofs.step] = n
        parts = messages.gather(self.comm, (own, labels))
        self.is_here = bool(parts)
        self.ends = np.cumsum([len(part) for part, _ in parts]) * (1 + (matrix.dtype.kind == "c"))
        self.free, self.labels = (
            np.concatenate(x)[:: 1 + in_pairs] for x in zip(*parts or [(own, labels)], strict=True)
        )

    def rows(self, matrix: Matrix) -> Any:
        """Return the whole matrix as it is stored, on the first rank. All ranks must ask."""
        if self.comm is None:
            return matrix.entries()
        parts = messages.gather(self.comm, matrix.to_host())
        return scipy.sparse.vstack(parts, "csr") if parts else None

    def free_block(self, rows: Any) -> Any:
        return (complex_of_pairs(rows) if self.in_pairs else rows)[self.free][:, self.free]

    def layout(self, cpu: CompiledDevice) -> Layout | None:
        """Return the symbolic factors, which the pattern keeps. All ranks must ask, and only the first gets them."""
        matrix = self._model
        key = "layout", self.in_pairs, matrix.dtype.kind, hashlib.sha256(self.free.tobytes()).digest()
        known = matrix.pattern.analyses
        if matrix.test.ranks.sum(int(key not in known)):
            rows = self.rows(matrix) if self.comm else matrix.pattern.numbered().astype(matrix.dtype)
            known[key] = (
                Layout(_numbered(rows, self.in_pairs), self.free, cpu) if self.is_here and self.free.any() else None
            )
        return known[key]

    def size(self, is_symmetric: bool) -> FactorSize | None:
        """Return the size of the factors in the order that they would have, if that can be found."""
        cpu = native_device()
        if cpu is None:
            return None
        layout = self.layout(cpu)
        own = np.array(layout.size(is_symmetric) if layout else (0, 0, 0), float)
        return FactorSize(*self._model.test.ranks.sum(own).tolist())


def _equals_its_transpose(matrix: Matrix) -> bool:
    if matrix.test.ranks.comm is not None or matrix.samples > 1:
        return False
    rows = matrix.entries()
    roots = np.sqrt(abs(rows.diagonal()))
    difference = (rows - rows.T).tocoo()
    return bool(
        (abs(difference.data) <= 100 * np.finfo(rows.dtype).eps * roots[difference.row] * roots[difference.col]).all()
    )


class Factors(Inverse):
    """The inverse of a Matrix, from its factors. They are in float64, on the host, and on the first of several ranks.

    It is only as accurate as its pivots allow. `solve` checks the residual, and refines.
    `free` tells which rows and columns take part; the others give 0.
    """

    def __init__(
        self,
        matrix: LinearMap,
        *,
        library: str = Library.AUTO,
        free: np.ndarray | None = None,
        is_symmetric: bool | None = None,
        in_pairs: bool = False,
    ) -> None:
        if not isinstance(matrix, Matrix):
            raise InputError(f"factors need the entries of a Matrix, not {matrix!r}")
        super().__init__(matrix)
        self.library = Library.named(library, "the library of factors")
        self.is_symmetric = _equals_its_transpose(matrix) if is_symmetric is None else is_symmetric
        self._whole = Whole(matrix, free, in_pairs)
        self._supernodal: Supernodal | InLanes | None = None
        self._solves: list[Solves] = []
        cpu = native_device()
        self._uses_own = self.library == Library.AUTO and cpu is not None
        self.size = self._whole.size(self.is_symmetric and self._uses_own)
        self._require_memory()
        layout = self._whole.layout(cpu) if cpu and self._uses_own else None
        if layout:
            kind = InLanes if suits_lanes(layout, self.samples) else Supernodal
            self._supernodal = kind(layout, self.rows.real, self.samples, self.is_symmetric)
        self._is_native = self._supernodal is not None and self.device is cpu and self._whole.comm is None
        self.refactorise(matrix)

    def _require_memory(self) -> None:
        needed = self.samples * (self.size.bytes if self.size else 0) * (1 if self._uses_own else _SUPERLU_GROWTH)
        room = MEMORY_SHARE * free_memory() if needed > 2**26 else np.inf
        if self.test.ranks.sum(int(needed > room)):
            raise TooLarge(
                f"the factors of {self.rows.whole_length:,} dofs would need {needed / 2**30:.1f} GiB, and "
                f"{room / 2**30:.1f} GiB can be had; use an iterative method, as method='auto' does, or a coarser mesh"
            )

    def _sample(self, matrix: Matrix, n: int) -> Any:
        if self.samples == 1:
            return self._whole.rows(matrix)
        pattern = matrix.pattern
        values = self.device.to_host(matrix.data).reshape(self.samples, -1)[n]
        return scipy.sparse.csr_array((values, pattern.columns(), pattern.row_starts), pattern.shape)

    def fits(self, matrix: Matrix) -> bool:
        return isinstance(self.matrix, Matrix) and matrix.pattern is self.matrix.pattern

    def refactorise(self, matrix: Matrix) -> None:
        """Take new entries in the same pattern. If the factors are symmetric, so must they be."""
        whole = self._whole
        #: For each sample, whether a pivot was only rounding, and whether rows without a diagonal entry were given one.
        self.is_singular = self.is_shifted = np.zeros(self.samples, bool)
        if self._uses_own:
            values = matrix.data if self._is_native else self._on_first_rank(matrix)
            if self._supernodal:
                self.is_singular, self.is_shifted = self._supernodal.factorise(in_parts(values))
        else:
            blocks = (self._sample(matrix, n) for n in range(self.samples))
            free = [whole.free_block(rows) for rows in blocks if rows is not None and whole.free.any()]
            self._solves = [superlu(rows, whole.labels[whole.free], self.library == Library.AUTO) for rows in free]
            self.is_singular = np.array([own.is_singular for own in self._solves] or self.is_singular)
        self.is_singular, self.is_shifted = (
            self.test.ranks.sum(1 * x) > 0 for x in (self.is_singular, self.is_shifted)
        )

    def _on_first_rank(self, matrix: Matrix) -> Any:
        if self._whole.comm is None:
            return self.device.to_host(matrix.data)
        rows = self._whole.rows(matrix)
        return None if rows is None else rows.data

    def _solve_on_host(self, b: np.ndarray, is_transposed: bool) -> np.ndarray:
        x = np.zeros_like(b)
        if self._supernodal:
            self._supernodal.solve(b, x, is_transposed)
        dtype = np.result_type(b.dtype, np.complex64) if self._whole.is_complex else b.dtype
        rows = (array.view(dtype).reshape(self.samples, -1) for array in (b, x))
        for own, given, found in zip(self._solves, *rows, strict=False):
            found[self._whole.free] = own.solve(
                given[self._whole.free].astype(np.result_type(dtype, float)), is_transposed
            )
        return x

    def map_into(self, x: Array, y: Array, is_transposed: bool = False) -> None:
        if self._supernodal and self._is_native:
            self._supernodal.solve(x, y, is_transposed)  # type: ignore[arg-type]
            return
        whole = self._whole
        parts = messages.gather(whole.comm, self.device.to_host(x))
        if parts:
            with np.errstate(all="ignore"):
                parts = np.split(self._solve_on_host(np.concatenate(parts), is_transposed), whole.ends[:-1])
        self.device.upload(y, messages.scatter(whole.comm, parts))

    @property
    def T(self) -> LinearMap:
        def product(is_transposed: bool) -> Callable[[Array], Array]:
            def solve(b: Array) -> Array:
                x = self.rows.new()
                self.map_into(in_parts(b), x, is_transposed)
                return x.view(self.dtype)

            return solve

        return FromFunction(product(True), self, product(False))
