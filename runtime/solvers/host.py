"""Approximate inverses on the host: SciPy's LU factors, and PyAMG's multigrid."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from mcfc.errors import InputError
from mcfc.runtime.arrays import to_host
from mcfc.runtime.solvers.krylov import System


def _equilibrated(matrix: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """Scale rows and columns until their largest entries are near 1, so that units do not choose the pivots."""
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[0])
    for _ in range(6):
        left, right = (np.ravel(abs(matrix).max(axis=axis).toarray()) for axis in (1, 0))
        left, right = (np.where(largest > 0, largest, 1) ** -0.5 for largest in (left, right))
        matrix, rows, columns = (
            scipy.sparse.diags_array(left) @ matrix @ scipy.sparse.diags_array(right),
            rows * left,
            columns * right,
        )
    return matrix.tocsc(), rows, columns


def _factorised(matrix: Any) -> tuple[Callable[[np.ndarray], np.ndarray], bool]:
    """Return a solver, and whether the matrix is singular. It is then shifted, which suits a solvable system."""
    from scipy.sparse.linalg import splu

    if not matrix.shape[0]:
        return np.copy, False
    scaled, rows, columns = _equilibrated(matrix.astype(float))
    # A symmetric ordering halves the fill, but only while pivots stay on the diagonal.
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    options = options if (abs(scaled.diagonal()) > 0.1).all() else {}
    probe = np.random.default_rng(0).random(len(rows))
    try:
        factors = splu(scaled, **options)
        singular = not np.linalg.norm(factors.solve(probe)) < 1e13 * np.linalg.norm(probe)
    except RuntimeError:
        singular = True
    if singular:
        factors = splu((scaled + 1e-11 * scipy.sparse.eye_array(len(rows))).tocsc())
    return lambda b: columns * factors.solve(rows * b), singular


def _free(system: System) -> np.ndarray:
    free = np.ones(system.space.size, bool)
    free[system.constraints.dofs] = False
    return free


class Direct:
    """The inverse on the free dofs. A distributed matrix is gathered on rank 0."""

    def __init__(self, system: System) -> None:
        self.device, self.comm = system.device, system.space.mesh.comm
        matrix, free, singular = to_host(system.matrix), _free(system), False
        parts = [(matrix, free)] if self.comm is None else self.comm.gather((matrix, free))
        if parts:
            self.ends = np.cumsum([len(free) for _, free in parts])
            self.free = np.concatenate([free for _, free in parts])
            whole = scipy.sparse.vstack([matrix for matrix, _ in parts], "csr")
            self.solve, singular = _factorised(whole[self.free][:, self.free])
        self.singular = bool(system.sum(int(singular)))

    def __call__(self, r: Any, z: Any) -> None:
        own = self.device.to_host(r)
        parts = [own] if self.comm is None else self.comm.gather(own)
        if parts:
            whole = np.zeros(len(self.free))
            whole[self.free] = self.solve(np.concatenate(parts)[self.free])
            parts = np.split(whole, self.ends[:-1])
        self.device.upload(z, parts[0] if self.comm is None else self.comm.scatter(parts))


def _near_kernel(system: System) -> np.ndarray:
    """Return the constants of each component, and for a displacement the rotations as well."""
    space, modes = system.space, []
    for f, field in enumerate(space.layout.fields):
        dofs = space.field_dofs(f, np.arange(space.counts[f]))
        for c in range(field.copies):
            modes.append(np.zeros(space.size))
            modes[-1][dofs[:, c]] = 1
        if field.copies == space.mesh.cell.gdim and field.basis.nodes is not None:
            x = space.node_points(f)
            for a, b in zip(*np.triu_indices(field.copies, 1), strict=True):
                modes.append(np.zeros(space.size))
                modes[-1][dofs[:, a]], modes[-1][dofs[:, b]] = -x[:, b], x[:, a]
    return np.stack(modes, axis=1)


class Multigrid:
    """One V-cycle of smoothed aggregation. On a distributed mesh each rank treats its own block."""

    def __init__(self, system: System, symmetric: bool) -> None:
        try:
            import pyamg
        except ImportError:
            raise InputError("the preconditioner 'amg' needs PyAMG; install the extra [amg]") from None
        self.device, self.free, own = system.device, _free(system), system.space.global_range()
        block = to_host(system.matrix)[:, own.start : own.stop][self.free][:, self.free].astype(float)
        block.indices, block.indptr = block.indices.astype(np.int32), block.indptr.astype(np.int32)
        # Local weights avoid PyAMG's random estimate of the spectral radius, so that results repeat.
        self.cycle = (
            pyamg.smoothed_aggregation_solver(
                block,
                _near_kernel(system)[self.free],
                symmetry="symmetric" if symmetric else "nonsymmetric",
                smooth=("jacobi", {"weighting": "local"}),
                max_coarse=300,
            ).aspreconditioner()
            if self.free.any()
            else None
        )

    def __call__(self, r: Any, z: Any) -> None:
        result = np.zeros(len(self.free))
        if self.cycle is not None:
            result[self.free] = self.cycle @ self.device.to_host(r)[self.free].astype(float)
        self.device.upload(z, result)
