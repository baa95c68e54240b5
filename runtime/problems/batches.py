"""Solving a batch of samples piece by piece. A sample that its piece cannot solve is tried by itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mcfc.errors import ConvergenceError
from mcfc.runtime.assembly.execution.values import Batch
from mcfc.runtime.assembly.samples import pieces, samples_in_a_piece
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg import costs
from mcfc.runtime.linalg.factors.direct import Library
from mcfc.runtime.linalg.policy import LARGE, Preconditioning
from mcfc.runtime.linalg.timings import Timings
from mcfc.runtime.problems.driver import Driver, Errors, Settings
from mcfc.runtime.problems.equations import Equations
from mcfc.runtime.progress import Progress

#: The vectors that the solvers keep for a sample, about.
_VECTORS = 40
#: The preconditioners that serve all samples at once.
_FOR_ALL = Preconditioning.AUTO, Preconditioning.JACOBI, Preconditioning.NONE, Preconditioning.ILU

#: From a driver and a piece for it to the solutions, and the failures among them.
Work = Callable[[Driver, Batch], tuple[Array, Errors]]


def batch_error(errors: Errors, solutions: np.ndarray) -> ConvergenceError:
    first = min(errors)
    listed = ", ".join(map(str, sorted(errors)[:20])) + ", ..." * (len(errors) > 20)
    error = ConvergenceError(
        f"{len(errors)} of {len(solutions)} samples failed: {listed}. In sample {first}, {errors[first]}"
    )
    error.failures = {n: str(errors[n]) for n in sorted(errors)}
    error.solutions = solutions
    return error


class Drivers:
    """That for a single sample, and that for the pieces of the last batch."""

    def __init__(self, equations: Equations, settings: Settings) -> None:
        self.equations = equations
        self.settings = settings
        self.timings = Timings(equations.device)
        self.single = self.last = self._many = Driver(equations, settings, 1, self.timings)

    def _piece_size(self, batch: Batch) -> int:
        """A large problem fills a CPU by itself, and gains more from multigrid than from company."""
        a = self.equations.a
        settings = self.settings
        size = a.spaces[1].size
        is_plain = not (settings.is_reduced or settings.matrix_free or settings.options.library != Library.AUTO)
        wish = settings.options.wishes.preconditioning
        if not (a.takes_samples and is_plain and wish in _FOR_ALL) or (size >= LARGE and wish == Preconditioning.AUTO):
            return 1
        factors = 2 * costs.guessed_size(size, a.size / max(size, 1), a.mesh.cell.tdim).entries
        return samples_in_a_piece(batch, 2 * a.size + _VECTORS * size + factors, a.device)

    def _driver(self, samples: int) -> Driver:
        if samples > 1 and self._many.samples != samples:
            self._many = Driver(self.equations, self.settings, samples, self.timings)
        self.last = self._many if samples > 1 else self.single
        return self.last

    def run(self, batch: Batch, work: Work) -> tuple[Any, Errors]:
        """Return a row of reals for each sample, with NaN where it has failed. They stay on the device if they can."""
        device = self.equations.device
        size = self._piece_size(batch)
        rows = np.empty((batch.count, self.equations.a.spaces[1].size), self.equations.a.dtype)
        errors: Errors = {}
        with Progress("solving samples", batch.count) as progress:
            for chosen, piece in pieces(batch, size):
                x, failures = work(self._driver(size), piece)
                if size == batch.count and not failures:
                    return x.reshape(rows.shape), {}
                rows[chosen] = device.to_host(x).reshape(size, -1)[: len(chosen)]
                errors |= {chosen[n]: error for n, error in failures.items() if n < len(chosen)}
                progress.step(count=len(chosen))
        for n in list(errors) if size > 1 else ():
            x, failures = work(self.single, batch.taken(np.array([n])))
            rows[n] = device.to_host(x)
            del errors[n]
            if failures:
                errors[n] = failures[0]
        rows[list(errors)] = np.nan
        return rows, errors
