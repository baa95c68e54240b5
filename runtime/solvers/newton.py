"""Newton's method, safeguarded by a line search."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcfc.errors import ConvergenceError
from mcfc.runtime.progress import Progress, log
from mcfc.runtime.solvers.linear import LinearSolver, Stop

#: Full steps that may pass without a new least residual. Large rotations need that, and a search would crawl.
_PATIENCE = 5
_HALVINGS = 30


class Newton:
    """`residual` and `jacobian` assemble at w; the former into its argument. `fixed` has the boundary values."""

    def __init__(
        self,
        linear: LinearSolver,
        w: Any,
        fixed: Any,
        residual: Callable[[Any], Any],
        jacobian: Callable[[], Any],
        inner: Stop,
    ) -> None:
        self.linear, self.system, self.device = linear, linear.system, linear.system.device
        self.w, self.fixed, self.residual, self.jacobian, self.inner = w, fixed, residual, jacobian, inner
        self.F, self.step, self.start, self.best = map(self.system.vector, ("F", "step", "start", "best"))
        self.history: list[float] = []
        self.linear_iterations = 0

    def _norm(self) -> float:
        return self.system.norm(self.system.constraints.fill(self.residual(self.F), 0))

    def _gap(self) -> float:
        """Set the step to w minus the boundary values on the fixed dofs, and to zero elsewhere. Return its norm."""
        difference = self.system.vector("q")
        self.device.combine(difference, 1, self.w, 0)
        self.device.combine(difference, -1, self.fixed, 1)
        self.device.fill(self.step, 0)
        self.system.constraints.copy(self.step, difference)
        return self.system.norm(self.step)

    def _direction(self) -> float:
        """Solve J step = F, with the boundary values entering through J. Return the norm of that right-hand side."""
        self.linear.set_matrix(self.jacobian())
        reference = self.system.residual(self.F, self.step, self.system.vector("r"))
        self.linear.solve(self.F, self.step, self.inner, reference)
        self.linear_iterations += len(self.linear.history) - 1
        return reference

    def _search(self, bound: float) -> float:
        """Take the longest of the steps 1, 1/2, 1/4, ... that brings the residual below a bound. NaN if none does."""
        self.device.combine(self.start, 1, self.w, 0)
        for length in 0.5 ** np.arange(_HALVINGS):
            self.device.combine(self.w, 1, self.start, 0)
            self.device.combine(self.w, -length, self.step, 1)
            if length == 1:
                self.system.constraints.copy(self.w, self.fixed)
            norm = self._norm()
            if norm < bound * (1 - 1e-4 * length):
                return norm
        self.device.combine(self.w, 1, self.start, 0)
        return math.nan

    def run(self, stop: Stop) -> None:
        system, history, eps = self.system, self.history, np.finfo(self.system.dtype).eps
        rtol, most = (1e-10 if eps < 1e-10 else 1e-5) if stop.rtol is None else stop.rtol, stop.max_iterations or 50
        history.append(self._norm())
        if not math.isfinite(history[0]):
            raise ConvergenceError("Newton: the residual is not finite at the initial guess", history)
        reference, least, idle, careful, settled = history[0], math.inf, 0, False, False
        with Progress("Newton") as progress:
            while (gap := self._gap()) or not (
                history[-1] <= stop.atol or (settled and history[-1] <= rtol * reference)
            ):
                if len(history) > most:
                    raise ConvergenceError(f"Newton has not converged in {most} iterations", history)
                if not gap and history[-1] < least:
                    least, idle = history[-1], 0
                    self.device.combine(self.best, 1, self.w, 0)
                try:
                    start = self._direction()
                    reference = max(reference, start) if len(history) == 1 else reference
                    size = system.norm(self.step) / (system.norm(self.w) or math.ulp(0))
                    norm = self._search(history[-1] if careful else math.inf)
                except ConvergenceError as error:
                    if careful or not idle:
                        raise ConvergenceError(
                            f"Newton failed in step {len(history)}. {error}. Newton's own", history
                        ) from None
                    size = norm = math.nan
                if size <= eps**0.75 and not gap:  # only rounding is left
                    return history.append(min(history[-1], norm))
                if math.isnan(norm) and (careful or gap):
                    raise ConvergenceError("Newton's line search finds no smaller residual", history)
                idle += not gap and not norm < least
                if not careful and (idle >= _PATIENCE or math.isnan(norm)):
                    self.device.combine(self.w, 1, self.best, 0)
                    careful, norm = True, self._norm()
                # After a poor guess, a residual that is small beside the first can still be far from a solution.
                settled = size <= 1e-3 or norm <= 1e-8 * start
                history.append(norm)
                log.info("Newton step %d: residual %.3g", len(history) - 1, norm)
                progress.step(f"residual {norm:.2e}")
