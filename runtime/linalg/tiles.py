"""Sparse matrices of small dense tiles, such as join the rigid body modes of two aggregates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.libraries import BASICS

#: The shapes that gain: between the components of a displacement and its rigid body modes, in 2D and in 3D.
_SHAPES = {(2, 3), (3, 2), (3, 3), (3, 6), (6, 3), (6, 6)}


class Shape(NamedTuple):
    height: int
    width: int


class Tiles:
    """A product waits for memory, so it gains from one index for each tile. `is_rounded` keeps entries in float32."""

    def __init__(self, matrix: Any, shape: Shape, device: CompiledDevice, dtype: str, is_rounded: bool = False) -> None:
        tiled = matrix.tobsr(shape)
        self._device = device
        entry = "float" if is_rounded else "real"
        self._library = BASICS.adding(__package__, "tiles.c").defining(
            HEIGHT=shape.height, WIDTH=shape.width, ENTRY=entry
        )
        device.expect(self._library, np.dtype(dtype))
        self._nodes = len(tiled.indptr) - 1
        values = np.ascontiguousarray(tiled.data.swapaxes(1, 2), "float32" if is_rounded else dtype).ravel()
        self._groups = device.groups(values.size)
        indices = (array.astype(np.int32, copy=False) for array in (tiled.indptr, tiled.indices))
        self._arrays = list(map(device.share, (*indices, values)))

    @classmethod
    def if_faster(cls, matrix: Any, shape: Shape, device: Device, dtype: str, is_rounded: bool = False) -> Tiles | None:
        """A GPU would get too few threads from whole nodes."""
        if isinstance(device, CompiledDevice) and not device.is_gpu and shape in _SHAPES:
            return cls(matrix, shape, device, dtype, is_rounded)
        return None

    def apply(self, x: Array, y: Array, adds: bool = False) -> None:
        """Set y to the product with x, or add that to it."""
        arguments = y, *self._arrays, x, int(adds)
        self._device.run("tiles", y.dtype, self._nodes, *arguments, groups=self._groups, library=self._library)
