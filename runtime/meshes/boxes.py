"""Structured meshes of the unit interval, square and cube."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from mcfc.cells import Cell, as_cell
from mcfc.errors import InputError
from mcfc.runtime.memory import require_count
from mcfc.runtime.meshes.mesh import Mesh


def pattern(cell: Cell) -> np.ndarray:
    """Return the corners of a box that make each of its cells. Simplices lie around its diagonal."""
    if not cell.is_simplex():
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


def _box(n: Any, cell: Any, tdim: int, comm: Any) -> Mesh:
    kind, counts = as_cell(cell), list(n) if isinstance(n, tuple | list) else [n] * tdim
    if kind.tdim != tdim or kind.gdim != tdim:
        raise InputError(f"a box in {tdim}D cannot be made of {kind} cells")
    if len(counts) != tdim or not all(isinstance(count, Integral) and int(count) > 0 for count in counts):
        raise InputError(f"the number of boxes along an axis is a positive integer, or {tdim} of them; found {n!r}")
    counts = list(map(int, counts))
    if comm is not None:
        from mcfc.runtime.parallel.distribution import distributed_box

        return distributed_box(counts, kind, comm)
    return Mesh(*box_arrays(counts, kind, [range(count) for count in counts]), kind, node_order="basix")


def unit_interval(n: int, *, comm: Any = None) -> Mesh:
    """Return [0, 1] in n cells. With an MPI communicator, each rank makes only its own part."""
    return _box(n, "interval", 1, comm)


def unit_square(n: int | Sequence[int], cell: Any = "triangle", *, comm: Any = None) -> Mesh:
    """Return the unit square in n × n quadrilaterals, or with each of them cut in two triangles."""
    return _box(n, cell, 2, comm)


def unit_cube(n: int | Sequence[int], cell: Any = "tetrahedron", *, comm: Any = None) -> Mesh:
    """Return the unit cube in n × n × n hexahedra, or with each of them cut in six tetrahedra."""
    return _box(n, cell, 3, comm)
