"""Linear systems of many samples, each solved by one work-group to its own tolerance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mcfc.errors import ConvergenceError
from mcfc.runtime.assembly.conditions.constraints import Constraints
from mcfc.runtime.assembly.real import RealAssembler
from mcfc.runtime.assembly.samples.assembly import pieces
from mcfc.runtime.assembly.samples.values import Samples
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.libraries import SAMPLES
from mcfc.runtime.progress import Progress
from mcfc.runtime.solvers.scales import ORDINARY_CONTRAST
from mcfc.runtime.solvers.stopping import PRECISIONS, Stop

#: Dofs past which a single solve with multigrid, on the whole device, beats Jacobi's method in one work-group.
LARGEST_SYSTEM = 30_000
#: Iterations after which a sample is left to the ordinary solver.
_PATIENCE = 2000
#: The recurrence aims this much below the tolerance, which the true residual must meet.
_MARGIN = 0.3
#: The vectors that a sample needs besides its solution and its right-hand side.
_WORK_VECTORS = 6


class SampledSystems:
    """For a bilinear form with one field. What it cannot vouch for, it leaves to the ordinary solver."""

    def __init__(self, form: RealAssembler, constraints: Constraints, stop: Stop) -> None:
        self.form = form
        self.constraints = constraints
        self.stop = stop
        self.precision = PRECISIONS[form.dtype]

    @cached_property
    def _eliminated(self) -> RealAssembler:
        form = self.form
        bcs = [condition.bc for condition in self.constraints.conditions]
        return RealAssembler(form.form, form.mesh, device=form.device, dtype=form.dtype, bcs=bcs)

    def _tolerances(self, diagonals: np.ndarray) -> np.ndarray:
        """Contrast hides errors from the residual, and so tightens the tolerance. NaN marks what Jacobi cannot do."""
        free = diagonals[:, self.constraints.free()]
        with np.errstate(all="ignore"):
            contrast = abs(free).max(axis=1, initial=0) / abs(free).min(axis=1, initial=np.inf)
        rtol = self.precision.linear_rtol if self.stop.rtol is None else self.stop.rtol
        has_one_sign = (free > 0).all(axis=1) | (free < 0).all(axis=1)
        return np.where(has_one_sign, rtol / np.maximum(1, contrast / ORDINARY_CONTRAST), np.nan)

    def _solve_piece(self, entries: Array, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        task = self._eliminated.sampled_task
        device = task.device
        pattern: Any = task.tensor.pattern
        count, size = loads.shape
        dtype = self.form.dtype
        _, diagonal = pattern.diagonal
        if len(diagonal) < size:
            return loads, np.zeros(count, bool)
        diagonals = device.empty(count * size, dtype)
        places = (pattern.size * np.arange(count, dtype=np.int32)[:, None] + diagonal).ravel()
        device.move(diagonals, None, entries, device.share(places))
        diagonals = device.to_host(diagonals).reshape(count, size)
        tolerances = self._tolerances(diagonals)
        # With each solution of about the size 1, no square in the kernel leaves the range of the type.
        with np.errstate(all="ignore"):
            units = abs(loads / diagonals).max(axis=1, keepdims=True)
            units[units == 0] = 1
            b = device.to_device((loads / units).ravel(), dtype)
        x = device.empty(count * size, dtype)
        reached = device.empty(count, dtype)
        matrices = pattern.indptr, pattern.indices, device.share(diagonal), entries, pattern.size
        limits = device.to_device(_MARGIN * tolerances, dtype), min(self.stop.max_iterations or _PATIENCE, _PATIENCE)
        work = device.empty(_WORK_VECTORS * count * size, dtype)
        name = "cg_each" if self.form.is_symmetric else "bicgstab_each"
        device.run(name, dtype, size, x, reached, *matrices, b, *limits, work, groups=count, library=SAMPLES)
        is_solved = (device.to_host(reached) <= tolerances) & np.isfinite(units[:, 0])
        solutions = np.zeros((count, size), units.dtype)
        solutions[is_solved] = device.to_host(x).reshape(count, size)[is_solved] * units[is_solved]
        return solutions, is_solved

    def solve(self, samples: Samples, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return solutions that are 0 at the fixed dofs, and which of them meet the tolerance."""
        loads = loads * self.constraints.free()
        parts = [
            self._solve_piece(entries, loads[own]) for own, entries in pieces(self._eliminated.sampled_task, samples)
        ]
        return np.vstack([x for x, _ in parts]), np.concatenate([is_solved for _, is_solved in parts])


def finish(solutions: np.ndarray, is_solved: np.ndarray, solve: Callable[[int], np.ndarray]) -> np.ndarray:
    """Solve the samples that are left, one by one. If any fails, raise an error that holds all the others."""
    failures = {}
    left = np.flatnonzero(~is_solved).tolist()
    with Progress("solving samples", len(left)) as progress:
        for n in left:
            try:
                solutions[n] = solve(n)
            except ConvergenceError as failure:
                solutions[n] = np.nan
                failures[n] = str(failure)
            progress.step()
    if not failures:
        return solutions
    first = min(failures)
    listed = ", ".join(map(str, list(failures)[:20])) + ", ..." * (len(failures) > 20)
    error = ConvergenceError(
        f"{len(failures)} of {len(solutions)} samples failed: {listed}. In sample {first}, {failures[first]}"
    )
    error.failures = failures
    error.solutions = solutions
    raise error
