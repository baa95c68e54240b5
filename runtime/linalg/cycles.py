"""The parts of multigrid: smoothers, transfers between levels, and the cycle that joins them."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy

from mcfc.errors import UnsupportedError
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.libraries import BASICS
from mcfc.runtime.linalg.maps import Diagonal, Inverse, LinearMap, Plain
from mcfc.runtime.linalg.stopping import Breakdown
from mcfc.runtime.linalg.tiles import Shape, Tiles

CYCLES = BASICS.adding(__package__, "cycles.c")
#: Lanczos steps for the largest eigenvalue, and the margin for what they fall short of it.
_LANCZOS_STEPS, _MARGIN = 10, 1.1
#: The smoother damps the eigenvalues from the largest down to this part of it. The levels below take the rest.
_SMOOTHED = 0.08
#: The degree of the smoother's polynomial. With 1 or 3, whole solves take about as long, and 1 is less robust.
_DEGREE = 2


def largest_eigenvalue(matrix: LinearMap, scaling: Array) -> float:
    """Estimate the spectral radius of scaling × A by Lanczos's method on s A s, where s² = |scaling|.

    With several samples, this is the largest of any.
    """
    device = matrix.device
    total = matrix.test.ranks.sum
    roots, v, previous, scaled, y = (matrix.rows.new() for _ in range(5))
    device.root(roots, scaling)
    device.scramble(v, range(v.size), 0, 1, 0)
    length = math.sqrt(total(device.dot(v, v)))
    projected = np.zeros((_LANCZOS_STEPS + 1,) * 2)
    for k in range(_LANCZOS_STEPS):
        if not length > 1e-5:  # the vectors span all that there is
            break
        device.combine(v, 1 / length, v, 0)
        device.multiply(scaled, roots, v)
        device.fill(y, 0)
        matrix.map_free(scaled, y)
        device.multiply(previous, roots, y, -length)
        projected[k, k] = total(device.dot(previous, v))
        device.combine(previous, -projected[k, k], v, 1)
        v, previous = previous, v
        length = projected[k + 1, k] = math.sqrt(total(device.dot(v, v)))
    if not np.isfinite(projected).all():
        raise Breakdown("a level of multigrid has entries that are not finite")
    return float(abs(np.linalg.eigvalsh(projected[:-1, :-1])).max())


class Chebyshev(Inverse):
    """A polynomial in scaling × A that damps its eigenvalues from the largest, `radius`, down to `lowest` times that.

    `scaling` is a real Diagonal, such as Jacobi's. Where it is 0 the result stays 0, whatever those rows hold.
    """

    def __init__(
        self,
        matrix: LinearMap,
        scaling: Diagonal,
        degree: int = _DEGREE,
        *,
        lowest: float = _SMOOTHED,
        radius: float | None = None,
    ) -> None:
        super().__init__(matrix)
        if self.dtype.kind == "c":
            raise UnsupportedError("Chebyshev's polynomials are for real matrices")
        self.scaling = scaling
        self.degree = degree
        self.radius = largest_eigenvalue(matrix, scaling.entries) if radius is None else radius
        self._lowest = lowest
        #: The last step; and a product, which is left as zeros for the next one to add to.
        self._step, self._product = self.rows.new(), self.rows.new()

    def _update(self, b: Array, x: Array, memory: float, weight: float, is_first: bool) -> None:
        """d = memory × d + weight × scaling × (b − A x), and x += d."""
        device = self.device
        d, q, scaling = self._step, self._product, self.scaling.entries
        if not is_first:
            self.matrix.map_free(x, q)
        if not isinstance(device, CompiledDevice):
            step = weight * np.multiply(scaling, np.subtract(b, q))  # type: ignore[call-overload]
            device.combine(d, 1, step, memory)
            device.combine(x, 1, d, 1 - is_first)
            device.fill(q, 0)
        elif is_first:
            device.run("start_smoothing", self.dtype, x.size, x, d, b, scaling, weight, library=CYCLES)
        else:
            device.run("smooth", self.dtype, x.size, x, d, q, b, scaling, memory, weight, library=CYCLES)

    def improve(self, b: Array, x: Array, from_zero: bool = False) -> None:
        """Chebyshev's three-term recurrence, for the interval centre ± spread."""
        top = _MARGIN * self.radius or 1
        centre = top * (1 + self._lowest) / 2
        spread = top - centre
        ratio = spread / centre
        memory = 0.0
        weight = 1 / centre
        for k in range(self.degree):
            self._update(b, x, memory, weight, k == 0 and from_zero)
            following = 1 / (2 * centre / spread - ratio)
            memory = following * ratio
            weight = 2 * following / spread
            ratio = following

    def map_into(self, x: Array, y: Array) -> None:
        self.improve(x, y, from_zero=True)

    @property
    def T(self) -> LinearMap:
        return Chebyshev(self.matrix.T, self.scaling, self.degree, lowest=self._lowest, radius=self.radius)


class Cycle(Inverse):
    """One V-cycle: smooth, correct through the level below, and smooth again. It is symmetric if its parts are.

    `transfer` is the prolongation, from the level below to this one. `below` stands for the inverse there.
    """

    def __init__(self, matrix: LinearMap, smoother: LinearMap, transfer: LinearMap, below: LinearMap) -> None:
        super().__init__(matrix)
        matrix.require_like(smoother, [(Plain(self.shape[0]), smoother.test)], "smooth")
        for other, axis in ((matrix, transfer.test), (below, transfer.trial)):
            transfer.require_like(other, [(Plain(other.shape[0]), axis)], "make a cycle of")
        self.smoother = smoother
        self.transfer = transfer
        self.below = below
        self.is_exact = smoother.is_exact and below.is_exact
        self._restriction = transfer.T
        self._residual = self.rows.new()
        self._b, self._x = below.rows.new(), below.rows.new()

    def _left_of(self, b: Array, x: Array) -> Array:
        self.device.fill(self._residual, 0)
        self.matrix.map_free(x, self._residual)
        self.device.combine(self._residual, 1, b, -1)
        return self._residual

    def map_into(self, x: Array, y: Array) -> None:
        self.smoother.map_into(x, y)
        self._restriction.map_into(self._left_of(x, y), self._b)
        self.below.map_into(self._b, self._x)
        self.transfer.add_into(self._x, y)
        if isinstance(self.smoother, Chebyshev):
            self.smoother.improve(x, y)
        else:
            self.smoother.add_into(self._left_of(x, y), y)

    @property
    def T(self) -> LinearMap:
        return Cycle(self.matrix.T, self.smoother.T, self.transfer, self.below.T)


class Transfer(LinearMap):
    """A real SciPy matrix for the levels of multigrid. An entry joins all `copies` of two nodes.

    `tile` has the shape of its dense tiles, if it has some. With `is_rounded` they may be kept in float32.
    """

    def __init__(
        self, rows: Any, like: LinearMap, copies: int = 1, tile: Shape | None = None, is_rounded: bool = False
    ) -> None:
        test, trial = (Plain(copies * size) for size in rows.shape)
        super().__init__(test, trial, like.device, like.dtype)
        self._given = rows, copies, tile, is_rounded
        self._copies = copies
        self._tiles = tile and Tiles.if_faster(rows, tile, self.device, self.dtype.name, is_rounded)
        if not self._tiles:
            own = rows.tocsr()
            indices = (array.astype(np.int32, copy=False) for array in (own.indptr, own.indices))
            self._arrays = list(map(self.device.share, (*indices, own.data.astype(self.dtype, copy=False))))

    def _apply(self, x: Any, y: Any, adds: bool) -> None:
        device = self.device
        nodes = self.shape[0] // self._copies
        if self._tiles:
            self._tiles.apply(x, y, adds)
        elif self._copies == 1 and not adds:
            starts, columns, values = self._arrays
            device.product(y, starts, columns, values, x)
        elif isinstance(device, CompiledDevice):
            groups = device.groups(nodes if device.is_gpu else self._arrays[-1].size)
            arguments = nodes, y, *self._arrays, x, self._copies, int(adds)
            device.run("transfer", self.dtype, *arguments, groups=groups, library=CYCLES)
        else:
            rows = scipy.sparse.csr_array(tuple(self._arrays[::-1]), (nodes, x.size // self._copies))
            device.combine(y, 1, (rows @ x.reshape(-1, self._copies)).ravel(), int(adds))

    def map_into(self, x: Array, y: Array) -> None:
        self._apply(x, y, False)

    def add_into(self, x: Array, y: Array) -> None:
        self._apply(x, y, True)

    @functools.cached_property
    def T(self) -> LinearMap:
        rows, copies, tile, is_rounded = self._given
        return Transfer(rows.T, self, copies, tile and Shape(tile.width, tile.height), is_rounded)
