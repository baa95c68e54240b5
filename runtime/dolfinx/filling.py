"""Adding a form's entries to a PETSc matrix. In the rows that a rank owns of an AIJ matrix, that needs no search."""

from __future__ import annotations

import contextlib
import ctypes
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from petsc4py import PETSc

from mcfc.errors import DeviceError
from mcfc.runtime.dolfinx.assembler import fixed_dofs
from mcfc.runtime.dolfinx.local import LocalForm
from mcfc.runtime.dolfinx.pieces import Piece
from mcfc.runtime.linalg.factors.direct import native_device

#: petsc4py does not hand out the arrays of a matrix, but its library reaches PETSc's functions that do.
_PETSC = ctypes.CDLL(PETSc.__file__)


def _call(name: str, *arguments: Any) -> None:
    if error := _PETSC[name](*arguments):
        raise DeviceError(f"PETSc's {name} has failed with the error {error}")


def _halves(matrix: Any) -> list[ctypes.c_void_p]:
    """Return the matrices of a rank's rows: in its own columns, and in the others. Only AIJ has those."""
    if matrix.getType() == PETSc.Mat.Type.SEQAIJ:
        return [ctypes.c_void_p(matrix.handle)]
    halves = [ctypes.c_void_p(), ctypes.c_void_p()] if matrix.getType() == PETSc.Mat.Type.MPIAIJ else []
    if halves:
        _call("MatMPIAIJGetSeqAIJ", ctypes.c_void_p(matrix.handle), *map(ctypes.byref, halves), None)
    return halves


def structure_of(matrix: Any) -> list[tuple[int | None, int]]:
    """Return what changes whenever the places of a matrix's entries do."""
    found = []
    for half in _halves(matrix):
        state = ctypes.c_int64()
        _call("MatGetNonzeroState", half, ctypes.byref(state))
        found.append((half.value, state.value))
    return found


@contextlib.contextmanager
def _entries_of(half: ctypes.c_void_p, count: int) -> Iterator[np.ndarray]:
    address = ctypes.c_void_p()
    _call("MatSeqAIJGetArray", half, ctypes.byref(address))
    try:
        size = count * np.dtype(PETSc.ScalarType).itemsize
        yield np.frombuffer((ctypes.c_char * size).from_address(address.value or 0) if size else b"", PETSc.ScalarType)
    finally:
        _call("MatSeqAIJRestoreArray", half, ctypes.byref(address))


class Block(NamedTuple):
    """A form, and where its rows and columns start among the local ones of a matrix."""

    form: LocalForm
    first_row: int = 0
    first_column: int = 0


class _Moves(NamedTuple):
    """Places in one half of a matrix, and those of the entries that are added there."""

    targets: np.ndarray
    sources: np.ndarray


class _Route(NamedTuple):
    piece: Piece
    moves: list[_Moves]
    #: In local indices, what goes through PETSc's own insertion. Its values are places among the piece's entries.
    rest: scipy.sparse.csr_array


class _Places:
    """Where an assembled matrix has the entries of this rank's rows."""

    def __init__(self, matrix: Any) -> None:
        self.halves = len(_halves(matrix))
        self._rows, self._columns = (own.getIndices().astype(np.int64) for own in matrix.getLGMap())
        owned: Sequence[int] = matrix.getOwnershipRange() if self.halves else (0, 0)
        self._first, self._stop = owned
        self._width = matrix.getSize()[1]
        starts, columns, _ = matrix.getValuesCSR() if self.halves else (np.zeros(1, int), np.zeros(0, int), None)
        self._keys = np.repeat(np.arange(self._first, self._stop) * self._width, np.diff(starts)) + columns
        low, high = matrix.getOwnershipRangeColumn()
        self._is_foreign = (columns < low) | (columns >= high)
        foreign = np.cumsum(self._is_foreign, dtype=np.int32)
        self._places = np.where(self._is_foreign, foreign - 1, np.arange(len(columns), dtype=np.int32) - foreign)
        self.counts = [len(columns) - int(self._is_foreign.sum()), int(self._is_foreign.sum())][: self.halves]

    def owns(self, rows: np.ndarray) -> np.ndarray:
        return ((self._rows >= self._first) & (self._rows < self._stop))[rows]

    def moves(self, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray) -> list[_Moves]:
        """Take local indices of entries that the matrix stores."""
        found = np.searchsorted(self._keys, self._rows[rows] * self._width + self._columns[columns])
        chosen = [self._is_foreign[found] == half for half in range(self.halves)]
        return [_Moves(self._places[found[own]], sources[own].astype(np.int32)) for own in chosen]


def _add(entries: np.ndarray, moves: _Moves, values: np.ndarray) -> None:
    cpu = native_device()
    if cpu is None or entries.dtype.kind == "c":
        entries[moves.targets] += values[moves.sources]
    else:
        cpu.run("add_moved", entries.dtype, len(moves.targets), entries, moves.targets, values, moves.sources)


class Filling:
    """It serves matrices with the structure of one that is assembled, and has all the entries of some blocks."""

    def __init__(self, matrix: Any, blocks: Sequence[Block], bcs: Sequence[Any]) -> None:
        places = _Places(matrix)
        self._counts = places.counts
        self._routes = [self._route(places, block, piece, bcs) for block in blocks for piece in block.form.pieces]
        #: The fixed rows that this rank owns, and their columns, as local indices.
        self._fixed = np.hstack([np.zeros((2, 0), int), *(self._diagonal(block, bcs) for block in blocks)])
        rows, columns = self._fixed if places.halves else self._fixed[:, :0]
        self._diagonals = places.moves(rows, columns, rows)

    @staticmethod
    def _diagonal(block: Block, bcs: Sequence[Any]) -> np.ndarray:
        test, trial = block.form.spaces
        owned = test.dofmap.index_map.size_local * test.dofmap.index_map_bs if test == trial else 0
        return np.add.outer([block.first_row, block.first_column], np.flatnonzero(fixed_dofs(bcs, [test]).mask[:owned]))

    @staticmethod
    def _route(places: _Places, block: Block, piece: Piece, bcs: Sequence[Any]) -> _Route:
        pattern = piece.entries().places.tocoo()
        fixed_rows, fixed_columns = (fixed_dofs(bcs, [space]).mask for space in block.form.spaces)
        is_free = ~(fixed_rows[pattern.row] | fixed_columns[pattern.col])
        rows, columns = pattern.row + block.first_row, pattern.col + block.first_column
        is_own = places.owns(rows)
        own, others = is_free & is_own, is_free & ~is_own
        shape = block.first_row + pattern.shape[0], block.first_column + pattern.shape[1]
        rest = scipy.sparse.csr_array((pattern.data[others], (rows[others], columns[others])), shape)
        return _Route(piece, places.moves(rows[own], columns[own], pattern.data[own]), rest)

    def add_to(self, matrix: Any, diagonal: float) -> None:
        """As DOLFINx does, this sets the diagonal of the fixed rows, and leaves the matrix to be assembled."""
        halves = list(zip(_halves(matrix), self._counts, strict=True))
        for piece, moves, rest in self._routes:
            values = piece.entries().values
            for (half, count), own in zip(halves, moves, strict=True):
                with _entries_of(half, count) as entries:
                    _add(entries, own, values)
            if rest.nnz:
                indices = (array.astype(PETSc.IntType, copy=False) for array in (rest.indptr, rest.indices))
                matrix.setValuesLocalIJV(
                    *indices, values[rest.data], PETSc.InsertMode.ADD, np.arange(rest.shape[0], dtype=PETSc.IntType)
                )
        for (half, count), own in zip(halves, self._diagonals, strict=True):
            with _entries_of(half, count) as entries:
                if count:
                    entries[own.targets] = diagonal
        if not halves:
            matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
            for row, column in self._fixed.T.tolist():
                matrix.setValueLocal(row, column, diagonal)
            matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
        matrix.stateIncrease()
