"""Interpolation from one degree to a higher one, as a linear map."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.cycles import Transfer
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.problems.multigrid.subspaces import interpolation_table
from mcfc.runtime.ranges import ranges
from mcfc.runtime.spaces.ghosts import Ghosts, with_ghosts
from mcfc.runtime.spaces.space import Space


def _rows(fine: Space, coarse: Space, is_done: np.ndarray) -> Any:
    """Return the rows of the nodes that cells of one kind have, and that are not done yet."""
    (above,), (below,) = fine.numberings, coarse.numberings
    table = scipy.sparse.csr_array(interpolation_table(fine.layout.fields[0].basis, coarse.layout.fields[0].basis))
    places = np.full(above.count, -1, np.int32)
    places[above.nodes.ravel()] = np.arange(above.nodes.size, dtype=np.int32)
    cells, local = np.divmod(places, above.nodes.shape[1])
    lengths = np.diff(table.indptr)[local] * ((places >= 0) & ~is_done)
    is_done |= places >= 0
    entries = ranges(table.indptr[local], lengths)
    values = table.data[entries]
    if above.signs is not None:
        values *= np.repeat(above.signs[cells, local], lengths)
    columns = below.nodes[np.repeat(cells, lengths), table.indices[entries]]
    starts = np.concatenate([[0], np.cumsum(lengths)])
    return scipy.sparse.csr_array((values, columns, starts), (above.count, below.count))


def _prolongation(fine: Space, coarse: Space) -> Any:
    """Return the matrix from coarse nodes to fine ones, ghosts included. A node takes its row from any of its cells."""
    is_done = np.zeros(fine.numberings[0].count, bool)
    first, *others = (_rows(a, b, is_done) for a, b in zip(fine.blocks, coarse.blocks, strict=True))
    return sum(others, first)


class _WithGhosts(LinearMap):
    """A map that reads its operand's ghosts too."""

    def __init__(self, inner: LinearMap, test: Space, trial: Space, turned: Callable[[], LinearMap]) -> None:
        super().__init__(test, trial, inner.device, inner.dtype)
        self._inner = inner
        self._ghosts = Ghosts(trial, inner.device, inner.dtype.name)
        self._turned = turned

    def map_into(self, x: Array, y: Array) -> None:
        self._ghosts.start(x)
        self._ghosts.finish()
        self._inner.map_into(self._ghosts.buffer, y)

    @functools.cached_property
    def T(self) -> LinearMap:
        return self._turned()


def between_degrees(fine: Space, coarse: Space, fixed: np.ndarray, like: LinearMap) -> tuple[LinearMap, np.ndarray]:
    """Return the interpolation, and the fixed coarse dofs: those whose function is not 0 at a fixed fine dof."""
    copies = fine.layout.fields[0].copies
    rows = _prolongation(fine, coarse)
    is_fixed = (abs(rows.T) @ with_ghosts(fine, fixed.astype(float)).reshape(-1, copies))[
        : coarse.counts[0]
    ].ravel() > 0
    if fine.mesh.comm is None:
        return Transfer(rows, like, copies), is_fixed

    def down() -> LinearMap:
        return _WithGhosts(Transfer(rows.T.tocsr()[: coarse.counts[0]], like, copies), coarse, fine, up)

    def up() -> LinearMap:
        return _WithGhosts(Transfer(rows[: fine.counts[0]], like, copies), fine, coarse, down)

    return up(), is_fixed
