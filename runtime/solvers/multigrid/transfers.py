"""The ways from a level to the one below and back, as sparse matrices on the device."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.multigrid_steps import Rows, cycle_steps_on
from mcfc.runtime.devices.tiles import Shape, Tiles
from mcfc.runtime.meshes.ordering import ranges
from mcfc.runtime.solvers.multigrid.subspaces import interpolation_table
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


class BetweenDegrees:
    """Interpolation, and its transpose. A coarse dof is fixed if its function is not 0 at some fixed fine dof."""

    def __init__(self, fine: Space, coarse: Space, fixed: np.ndarray, device: Device, dtype: str) -> None:
        self._steps = cycle_steps_on(device)
        self._copies = fine.layout.fields[0].copies
        up = _prolongation(fine, coarse)
        down = up.T.tocsr()
        self._ghosts = None
        if fine.mesh.comm is not None:
            self._ghosts = Ghosts(fine, device, dtype), Ghosts(coarse, device, dtype)
            up = up[: fine.counts[0]]
            down = down[: coarse.counts[0]]
        self._up = Rows.of(up, device, dtype)
        self._down = Rows.of(down, device, dtype)
        self.coarse_fixed = (abs(down) @ with_ghosts(fine, fixed.astype(float)).reshape(-1, self._copies)).ravel() > 0

    def _with_ghosts(self, side: int, x: Array) -> Array:
        if self._ghosts is None:
            return x
        whole = self._ghosts[side].start(x)
        self._ghosts[side].finish()
        return whole

    def restrict(self, fine: Array, coarse: Array) -> None:
        self._steps.transfer(coarse, self._down, self._with_ghosts(0, fine), self._copies, adds=False)

    def add_prolonged(self, coarse: Array, fine: Array) -> None:
        self._steps.transfer(fine, self._up, self._with_ghosts(1, coarse), self._copies, adds=True)


def _transfer(matrix: Any, shape: Shape, device: Device, dtype: str) -> Callable[[Array, Array, bool], None]:
    """Return what writes the product with its first argument into its second, or adds it."""
    # Rounding a transfer changes the energy of a mode only by the square of the error, and keeps the cycle symmetric.
    tiles = Tiles.if_faster(matrix, shape, device, dtype, is_rounded=True)
    if tiles is not None:
        return tiles.apply
    steps = cycle_steps_on(device)
    rows = Rows.of(matrix, device, dtype)
    return lambda x, y, adds: steps.transfer(y, rows, x, 1, adds)


class ToAggregates:
    """With a communicator, each rank has its own rows of the prolongation, and the whole of the level below.

    `shape` has the unknowns of a node, and those of an aggregate.
    """

    def __init__(self, prolongation: Any, shape: Shape, device: Device, dtype: str, comm: Any = None) -> None:
        self._device = device
        self._comm = comm
        self._up = _transfer(prolongation, shape, device, dtype)
        self._down = _transfer(prolongation.T, Shape(shape.width, shape.height), device, dtype)

    def restrict(self, fine: Array, coarse: Array) -> None:
        self._down(fine, coarse, False)
        if self._comm is not None:
            self._device.upload(coarse, self._comm.allreduce(self._device.to_host(coarse)))

    def add_prolonged(self, coarse: Array, fine: Array) -> None:
        self._up(coarse, fine, True)
