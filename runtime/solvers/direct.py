"""SciPy's LU factors, on the host."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.operators.linear import LinearMap
from mcfc.runtime.devices.device import Array
from mcfc.runtime.parallel import messages
from mcfc.runtime.solvers.system import System

#: What is added to the diagonal of a singular matrix, whose largest entries are 1.
SHIFT = 1e-11
#: A matrix whose inverse magnifies a random vector by more than this is singular but for rounding.
_SINGULAR_GROWTH = 1e13
#: Each sweep halves the logarithm of what is left to balance.
_SWEEPS = 8


class _Scaling(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray

    def apply(self, matrix: Any) -> Any:
        return scipy.sparse.diags_array(self.rows) @ matrix @ scipy.sparse.diags_array(self.columns)


def _block_sizes(matrix: Any, components: np.ndarray, count: int) -> np.ndarray:
    """Return for each pair of components the size of their block's entries in a typical row."""
    sizes = np.zeros((count, count))
    magnitudes = abs(matrix).tocsc()
    for column in np.unique(components):
        largest = np.ravel(magnitudes[:, components == column].tocsr().max(axis=1).toarray())
        for row in np.unique(components[largest > 0]):
            sizes[row, column] = np.median(largest[(components == row) & (largest > 0)])
    return sizes


def _component_scaling(sizes: np.ndarray, order: np.ndarray) -> _Scaling:
    """Take the units out of the blocks: scale each component in turn, so that its largest block so far has size 1.

    Balancing single rows cannot do that. It finds nothing to change in [[1e-20 A, Bᵀ], [B, 0]].
    """
    rows = np.zeros(len(sizes))
    columns = np.zeros(len(sizes))
    for n in order:
        beside = (sizes[n] * columns).max()
        above = (sizes[:, n] * rows).max()
        own = sizes[n, n]
        if own > 0 and not beside and not above:
            beside = above = math.sqrt(own)
        elif own > 0:
            beside = beside or own / above
            above = above or own / beside
            excess = math.sqrt(max(1, own / beside / above))
            beside *= excess
            above *= excess
        rows[n] = 1 / (beside or 1)
        columns[n] = 1 / (above or 1)
    return _Scaling(rows, columns)


def _equilibrated(matrix: Any, components: np.ndarray, order: np.ndarray) -> tuple[Any, _Scaling]:
    """Scale rows and columns until their largest entries are near 1, so that units do not choose the pivots."""
    total = _Scaling(np.ones(len(components)), np.ones(len(components)))
    if len(order) > 1:
        blocks = _component_scaling(_block_sizes(matrix, components, len(order)), order)
        total = _Scaling(blocks.rows[components], blocks.columns[components])
        matrix = total.apply(matrix)
    for _ in range(_SWEEPS):
        largest = [np.ravel(abs(matrix).max(axis=axis).toarray()) for axis in (1, 0)]
        sweep = _Scaling(*(np.where(sizes > 0, sizes, 1) ** -0.5 for sizes in largest))
        matrix = sweep.apply(matrix)
        total = _Scaling(total.rows * sweep.rows, total.columns * sweep.columns)
        if abs(np.log2(sweep)).max() < 0.1:
            break
    return matrix.tocsc(), total


def _factorised(matrix: Any, components: np.ndarray, order: np.ndarray) -> tuple[Callable[..., np.ndarray], bool]:
    """Return a solver, and whether the matrix is singular. It is then shifted, which suits a solvable system."""
    from scipy.sparse.linalg import splu

    size = matrix.shape[0]
    if not size:
        return np.copy, False
    scaled, scaling = _equilibrated(matrix.astype(float), components, order)
    options = {}
    if (abs(scaled.diagonal()) > 0.1).all():
        # A symmetric ordering halves the fill, but only while pivots stay on the diagonal.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    probe = np.random.default_rng(0).random(size)
    try:
        factors = splu(scaled, **options)
        singular = not np.linalg.norm(factors.solve(probe)) < _SINGULAR_GROWTH * np.linalg.norm(probe)
    except RuntimeError:
        singular = True
    if singular:
        factors = splu((scaled + SHIFT * scipy.sparse.eye_array(size)).tocsc())
    return lambda b: scaling.columns * factors.solve(scaling.rows * b), singular


class _Part(NamedTuple):
    """One rank's rows."""

    matrix: Any
    free: np.ndarray
    components: np.ndarray


class Direct:
    """The inverse on the free dofs. A distributed matrix is gathered on rank 0."""

    def __init__(self, system: System, matrix: LinearMap) -> None:
        self.device = system.device
        self.comm = system.space.mesh.comm
        space = system.space
        components = np.empty(space.size, np.int32)
        for n, dofs in enumerate(system.components):
            components[dofs.start : dofs.stop : dofs.step] = n
        # The field with the most dofs comes first: in a saddle point, it is the one whose own block is the pivot.
        copies = [field.copies for field in space.layout.fields]
        field_sizes = system.sum(np.multiply(space.counts, copies))
        order = np.argsort(-np.repeat(field_sizes, copies), kind="stable")

        own = _Part(to_host(matrix), system.constraints.free(), components)
        parts = messages.gather(self.comm, own)
        singular = False
        if parts:
            self.ends = np.cumsum([len(part.free) for part in parts])
            self.free = np.concatenate([part.free for part in parts])
            whole = scipy.sparse.vstack([part.matrix for part in parts], "csr")
            components = np.concatenate([part.components for part in parts])
            self.solve, singular = _factorised(whole[self.free][:, self.free], components[self.free], order)
        self.singular = bool(system.sum(int(singular)))

    def __call__(self, r: Array, z: Array) -> None:
        own = self.device.to_host(r)
        parts = messages.gather(self.comm, own)
        if parts:
            whole = np.zeros(len(self.free))
            whole[self.free] = self.solve(np.concatenate(parts)[self.free])
            parts = np.split(whole, self.ends[:-1])
        self.device.upload(z, messages.scatter(self.comm, parts))
