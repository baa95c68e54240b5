"""Tables whose first rows determine the others.

The derivatives of quadratics on a tetrahedron are linear, so their values at four points give those at all others.
That costs less than going back to the ten dofs for each point. `Points` puts suitable points first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfc.codegen.frame import weighted
from mcfc.codegen.program import Array, Builder
from mcfc.expr.arithmetic import Sum

#: The share of the products that may remain, the entries that are unrolled, and the growth of rounding errors.
_SHARE, _ENTRIES, _GROWTH = 0.85, 1000, 20


def _rest_from_first(table: np.ndarray) -> np.ndarray | None:
    """Return the matrix that takes the first rows of a table (points, functions) to the others, if that pays."""
    (count, size), largest = table.shape, abs(table).max()
    rank = int(np.linalg.matrix_rank(table, 1e-12 * largest))
    if not 0 < rank * (count - rank) <= _ENTRIES or rank * (size + count - rank) > _SHARE * table.size:
        return None
    first, rest = table[:rank], table[rank:]
    matrix = np.linalg.lstsq(first.T, rest.T, rcond=None)[0].T
    # The solver's own error is up to 50 times the table's, and depends on the LAPACK build. One correction removes it.
    matrix += np.linalg.lstsq(first.T, (rest - matrix @ first).T, rcond=None)[0].T
    matrix[abs(matrix) * abs(first).max(axis=1) < 2e-15 * largest] = 0
    exact = abs(matrix @ first - rest).max() <= 1e-14 * largest
    return matrix if exact and (abs(matrix) @ abs(first)).max() <= _GROWTH * largest else None


@dataclass(frozen=True)
class _Extension:
    start: int
    matrix: np.ndarray


class LowRank:
    """Tables (placements, placements, points, functions), one below the other. Only the rows in `kept` are needed.

    A team would wait at one more barrier, with little for each thread to do, so it keeps all rows.
    """

    def __init__(self, builder: Builder, tables: list[np.ndarray]) -> None:
        self.builder, self.rows, self.kept, self._extensions = builder, 0, list[int](), list[_Extension]()
        for table in tables:
            matrix = _rest_from_first(table[0, 0]) if builder.team == 1 and table.shape[:2] == (1, 1) else None
            self.kept += range(self.rows, self.rows + (table.shape[2] if matrix is None else matrix.shape[1]))
            self._extensions += [] if matrix is None else [_Extension(self.rows, matrix)]
            self.rows += table.shape[2]

    def __bool__(self) -> bool:
        return bool(self._extensions)

    def extend(self, array: Array, columns: int, stride: int) -> None:
        """In each column of values at the points, compute the rows that were left out."""
        for extension in self._extensions:
            with self.builder.loop("column", columns) as column:
                start, rank = column * stride + extension.start, extension.matrix.shape[1]
                known = [self.builder.let("v", array[start + n]) for n in range(rank)]
                self.builder.assign(
                    (array[start + rank + n], weighted(row, known.__getitem__))
                    for n, row in enumerate(extension.matrix)
                )

    def fold(self, array: Array, columns: int) -> None:
        """The transpose of `extend`: add the rows that will be left out to those that are kept."""
        for extension in self._extensions:
            with self.builder.loop("column", columns) as column:
                start, (count, rank) = column * self.rows + extension.start, extension.matrix.shape
                rest = [self.builder.let("v", array[start + rank + n]) for n in range(count)]
                self.builder.assign(
                    (array[start + n], Sum(array[start + n], weighted(row, rest.__getitem__)))
                    for n, row in enumerate(extension.matrix.T)
                )
