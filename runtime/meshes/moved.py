"""Other points for a mesh: one set, or one for each sample."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from mcfc.codegen.fem.quadrature import vertices_of
from mcfc.errors import MeshError
from mcfc.runtime.meshes.mesh import Mesh

#: The coordinates that are looked at in one go, which then stay in the cache.
_AT_ONCE = 2**16
#: A cell whose Jacobian has fallen to this part of the mesh's own gets the thorough check.
_SUSPECT = 1e-3


def _determinants(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Return det J at the vertices of all cells, for (points, gdim, samples) coordinates."""
    basis = mesh.connectivity.basis
    tdim = mesh.cell.tdim
    corners = vertices_of(mesh.cell.name)[: 1 if mesh.cell.is_simplex() else None]
    slopes = np.concatenate([basis.tabulate(corners, (axis,))[:, :, 0] for axis in range(tdim)])
    nodes = points[mesh.connectivity.nodes.T]
    rows = (slopes @ nodes.reshape(len(nodes), -1)).reshape(tdim, -1, *points.shape[1:]).swapaxes(1, 2)
    if tdim == 3:
        return (rows[0] * np.cross(rows[1], rows[2], axis=0)).sum(axis=0)
    return rows[0, 0] if tdim == 1 else rows[0, 0] * rows[1, 1] - rows[0, 1] * rows[1, 0]


class Moved:
    """`points` is (samples, points, gdim). They are checked as `with_points` would, but for most meshes all at once."""

    def __init__(self, mesh: Mesh, points: np.ndarray, is_checked: bool = False) -> None:
        if points.shape[1:] != mesh.points.shape:
            raise MeshError(
                f"expected points of shape {mesh.points.shape}, alone or for each sample, not {points.shape}"
            )
        self.base = mesh
        self.points = points
        #: What others have derived from these points, such as their copy on a device.
        self.derived: dict[Any, Any] = {}
        for n in [] if is_checked else self._suspects():
            try:
                self.mesh(n)
            except MeshError as error:
                raise MeshError(f"in sample {n}, {error}" if len(points) > 1 else str(error)) from None

    def _suspects(self) -> list[int]:
        mesh = self.base
        is_plain = len(mesh.blocks) == 1 and mesh.degree == 1 and mesh.cell.tdim == mesh.cell.gdim
        if not is_plain or mesh.cell.name == "pyramid" or len(self) == 1:
            return list(range(len(self)))
        own = _determinants(mesh, mesh.points[:, :, None])
        step = max(8, _AT_ONCE // mesh.cells.size)
        chunks = (np.ascontiguousarray(self.points[n : n + step].transpose(1, 2, 0)) for n in range(0, len(self), step))
        is_suspect = ~np.isfinite(self.points).all(axis=(1, 2))
        for n, chunk in enumerate(chunks):
            places = np.flatnonzero(~(_determinants(mesh, chunk) / own > _SUSPECT))
            is_suspect[n * step + places % chunk.shape[2]] = True
        return np.flatnonzero(is_suspect).tolist()

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: slice | np.ndarray) -> Moved:
        return Moved(self.base, self.points[chosen], is_checked=True)

    @functools.cached_property
    def _first(self) -> Mesh:
        return self.base.with_points(self.points[0])

    def mesh(self, sample: int) -> Mesh:
        return self.base.with_points(self.points[sample]) if sample else self._first
