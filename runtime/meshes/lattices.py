"""The points and cells of a lattice of boxes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mcfc.cells import Cell
from mcfc.runtime.memory import require_count


def pattern(cell: Cell) -> np.ndarray:
    """Return the corners of a box that make each of its cells. Simplices lie around its diagonal."""
    if cell.name == "prism":
        return np.array([[0, 1, 3, 4, 5, 7], [0, 3, 2, 4, 7, 6]])
    if cell.is_cube():
        return np.arange(2**cell.tdim)[None]
    return np.array([np.cumsum([0, *steps]) for steps in itertools.permutations([1, 2, 4][: cell.tdim])])


def lattice_indices(ranges: Sequence[range]) -> np.ndarray:
    """List the index tuples of a box, the first axis fastest."""
    return np.stack([axis.ravel() for axis in np.meshgrid(*ranges[::-1], indexing="ij")[::-1]], axis=1)


def box_arrays(counts: Sequence[int], cell: Cell, part: Sequence[range]) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and cells of some of the boxes of a lattice."""
    require_count("cells", math.prod(map(len, part)) * len(pattern(cell)), 300)
    strides = np.cumprod([1] + [len(r) + 1 for r in part[:-1]])
    corners = lattice_indices([range(2)] * cell.tdim) @ strides
    origins = (lattice_indices([range(len(r)) for r in part]) @ strides).astype(np.int32)
    cells = origins[:, None, None] + corners[pattern(cell)].astype(np.int32)
    return lattice_indices([range(r.start, r.stop + 1) for r in part]) / counts, cells.reshape(-1, cell.num_vertices())
