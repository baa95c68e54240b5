"""PyAMG's multigrid, on the host."""

from __future__ import annotations

import numpy as np
import scipy

from mcfc.runtime.arrays import to_host
from mcfc.runtime.devices.device import Array
from mcfc.runtime.solvers.system import System
from mcfc.runtime.spaces.rigid_modes import rigid_modes

#: Up to this many unknowns, a dense solve is cheaper than another level.
_COARSEST = 300


class HostMultigrid:
    """One V-cycle of smoothed aggregation. On a distributed mesh each rank treats its own block."""

    def __init__(self, system: System, symmetric: bool) -> None:
        import pyamg

        self.device = system.device
        self.free = system.constraints.free()
        own = system.space.global_range()
        block = to_host(system.matrix)[:, own.start : own.stop][self.free][:, self.free].astype(float)
        block.indices = block.indices.astype(np.int32)
        block.indptr = block.indptr.astype(np.int32)
        modes = [rigid_modes(system.space, f) for f in range(len(system.space.counts))]
        self.cycle = None
        if self.free.any():
            self.cycle = pyamg.smoothed_aggregation_solver(
                block,
                scipy.linalg.block_diag(*modes)[self.free],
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
