"""PyAMG's multigrid, on the host."""

from __future__ import annotations

import numpy as np

from mcfc.errors import InputError
from mcfc.runtime.arrays import to_host
from mcfc.runtime.backends.device import Array
from mcfc.runtime.solvers.system import System

#: Up to this many unknowns, a dense solve is cheaper than another level.
_COARSEST = 300


def _near_kernel(system: System) -> np.ndarray:
    """Return the constants of each component, and for a displacement the rotations as well."""
    space = system.space
    modes = []
    for f, field in enumerate(space.layout.fields):
        dofs = space.field_dofs(f, np.arange(space.counts[f]))
        for c in range(field.copies):
            modes.append(np.zeros(space.size))
            modes[-1][dofs[:, c]] = 1
        if field.copies == space.mesh.cell.gdim and field.basis.nodes is not None:
            x = space.node_points(f)
            for a, b in zip(*np.triu_indices(field.copies, 1), strict=True):
                modes.append(np.zeros(space.size))
                modes[-1][dofs[:, a]] = -x[:, b]
                modes[-1][dofs[:, b]] = x[:, a]
    return np.stack(modes, axis=1)


class Multigrid:
    """One V-cycle of smoothed aggregation. On a distributed mesh each rank treats its own block."""

    def __init__(self, system: System, symmetric: bool) -> None:
        try:
            import pyamg
        except ImportError:
            raise InputError("the preconditioner 'amg' needs PyAMG; install the extra [amg]") from None
        self.device = system.device
        self.free = system.constraints.free()
        own = system.space.global_range()
        block = to_host(system.matrix)[:, own.start : own.stop][self.free][:, self.free].astype(float)
        block.indices = block.indices.astype(np.int32)
        block.indptr = block.indptr.astype(np.int32)
        self.cycle = None
        if self.free.any():
            self.cycle = pyamg.smoothed_aggregation_solver(
                block,
                _near_kernel(system)[self.free],
                symmetry="symmetric" if symmetric else "nonsymmetric",
                # Local weights avoid PyAMG's random estimate of the spectral radius, so that results repeat.
                smooth=("jacobi", {"weighting": "local"}),
                max_coarse=_COARSEST,
            ).aspreconditioner()

    def __call__(self, r: Array, z: Array) -> None:
        result = np.zeros(len(self.free))
        if self.cycle is not None:
            result[self.free] = self.cycle @ self.device.to_host(r)[self.free].astype(float)
        self.device.upload(z, result)
