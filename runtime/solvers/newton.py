"""Newton's method, safeguarded by a line search."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mcfc.errors import ConvergenceError
from mcfc.runtime.devices.device import Array
from mcfc.runtime.progress import Progress, log
from mcfc.runtime.solvers.linear import LinearSolver
from mcfc.runtime.solvers.scales import Scales, excess_contrast
from mcfc.runtime.solvers.stopping import PLAIN_ALLOWANCE, Stop
from mcfc.runtime.solvers.system import Breakdown, NotFinite, System

_MOST_STEPS = 50
#: Full steps that may pass without a new least residual. Large rotations need that, and a search would crawl.
_PATIENCE = 5
#: Such steps after which rounding noise is looked for.
_SUSPICION = 2
_HALVINGS = 30
#: Armijo's constant: the part of the predicted gain that a step has to bring.
_SUFFICIENT_GAIN = 1e-4
#: After a poor guess, a residual that is small beside the first can still be far from a solution. So the last step
#: must also have changed the unknown by less than this part of it, which leaves an error of about its square.
_SMALL_STEP = 1e-3
#: Or it must have cut the residual by this factor, as it does in a problem that is all but linear.
_STEEP_FALL = 1e-8
#: A multiple of a step over which rounding no longer hides whether the residual is linear.
_FAR_BEYOND = 1e4


class _Watchdog:
    """Keeps the best iterate, to which Newton returns when full steps bring no gain.

    Residuals are compared under the best iterate's weights, which a wild step cannot distort.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.best = system.vector("best")
        self.weights = system.vector("weights of the best")
        self.least = math.inf
        self.idle_steps = 0
        #: Whether it has stepped in. From then on every step has to lower the residual.
        self.is_careful = False

    def merit(self, F: Array) -> float:
        return self.system.norm(F, self.weights)

    def observe(self, w: Array, F: Array, weights: Array) -> None:
        if self.is_careful or self.least == math.inf or self.merit(F) < self.least:
            self.system.copy(self.best, w)
            self.system.copy(self.weights, weights)
            self.least = self.merit(F)
            self.idle_steps = 0

    def count_step(self, F: Array) -> None:
        if not self.merit(F) < self.least:
            self.idle_steps += 1


class Newton:
    """At w, `residual` assembles into its argument, and `linearise` gives the linear solver the Jacobian.

    `fixed` has the boundary values.
    """

    def __init__(
        self,
        linear: LinearSolver,
        w: Array,
        fixed: Array,
        residual: Callable[[Array], Array],
        linearise: Callable[[], None],
        stop: Stop,
        linear_stop: Stop,
    ) -> None:
        self.linear = linear
        self.system = linear.system
        self.precision = self.system.precision
        self.w = w
        self.fixed = fixed
        self.residual = residual
        self.give_jacobian = linearise
        self.stop = stop
        self.linear_stop = linear_stop
        self.rtol = self.precision.newton_rtol if stop.rtol is None else stop.rtol
        self.scales = Scales(self.system, "Newton")
        self.watchdog = _Watchdog(self.system)
        self.F = self.system.vector("F")
        self.step = self.system.vector("step")
        #: The right-hand sides of the first and of the latest step, which hold the effect of the boundary values.
        self.first_load = self.system.vector("first load")
        self.last_load = self.system.vector("last load")
        #: How much the latest step changed the unknown, relative to its size.
        self.step_size = math.inf
        #: Whether a component has turned out to be rounding noise. Then the plain norm has to vouch for the solution.
        self.has_noise = False
        self.history: list[float] = []
        self.linear_iterations = 0

    def _evaluate(self) -> float:
        return self.system.norm(self.system.constraints.fill(self.residual(self.F), 0))

    def _start_step(self) -> bool:
        """Set the step to w minus the boundary values on the fixed dofs, and to 0 elsewhere. Tell if it is all 0."""
        system = self.system
        difference = system.copy(system.vector("q"), self.w)
        system.device.combine(difference, -1, self.fixed, 1)
        system.device.fill(self.step, 0)
        system.constraints.copy(self.step, difference)
        return system.largest(self.step) == 0

    def _linearise(self) -> Array:
        """Assemble the Jacobian at w, fit the weights to it, and return the right-hand side of the step."""
        system = self.system
        is_first = len(self.history) == 1
        try:
            self.give_jacobian()
            load = system.residual(self.F, self.step, system.vector("load"))
            self.scales.forget_matrix()
            self.scales.update(self.w, load)
        except NotFinite:
            where = "the initial guess" if is_first else "this iterate"
            raise ConvergenceError(
                f"the Jacobian is not finite at {where}, as where a root or a norm of 0 is differentiated; "
                "start from another guess, or add a small number under the root"
            ) from None
        except Breakdown as reason:
            raise ConvergenceError(str(reason)) from None
        if is_first:
            system.copy(self.first_load, self.F)
            system.device.keep_larger(self.first_load, 1, load)
        return load

    def _meets_tolerance(self) -> bool:
        system = self.system
        weights = self.scales.weights
        # A poor guess must not loosen the test: the first residual counts for no more than the terms of the rows.
        reference = min(system.norm(self.first_load, weights), math.sqrt(system.size))
        weighted = system.norm(self.F, weights)
        if not weighted <= self.rtol * reference:
            return False
        is_rounding = system.largest(self.F, weights) <= self.precision.noise
        is_ample = weighted <= PLAIN_ALLOWANCE * self.rtol * reference
        return self._plain_norm_is_small() or (not self.has_noise and (is_rounding or is_ample))

    def _plain_norm_is_small(self) -> bool:
        return self.history[-1] <= self.rtol * self.system.norm(self.first_load)

    def _has_settled(self) -> bool:
        # Contrast can hide an error from the residual, and then only the step shows it.
        has_contrast = excess_contrast(self.system) > 1
        return self.step_size <= min(_SMALL_STEP, self.precision.largest_error if has_contrast else math.inf)

    def _has_fallen_steeply(self) -> bool:
        weights = self.scales.weights
        hidden = excess_contrast(self.system)
        return hidden * self.system.norm(self.F, weights) <= _STEEP_FALL * self.system.norm(self.last_load, weights)

    def _solve_for_step(self, load: Array) -> None:
        """Solve J step = F, with the boundary values entering through J."""
        self.system.copy(self.last_load, load)
        self.linear.solve(self.F, self.step, self.linear_stop, self.scales.terms)
        self.linear_iterations += max(len(self.linear.history) - 1, 0)
        # Rows without a diagonal entry are judged by their residual, which the step reduces faster than linearly.
        peak = self.system.largest(self.last_load, self.scales.weights)
        self.step_size = max(self.scales.effect(self.step), peak**1.5)

    def _search(self) -> float | None:
        """Take the longest of the steps 1, 1/2, 1/4, ... that the watchdog allows, and return the residual norm."""
        system = self.system
        start = system.copy(system.vector("start"), self.w)
        for halvings in range(_HALVINGS):
            length = 0.5**halvings
            system.device.combine(system.copy(self.w, start), -length, self.step, 1)
            if halvings == 0:
                system.constraints.copy(self.w, self.fixed)
            norm = self._evaluate()
            if not math.isfinite(norm):
                continue
            if not self.watchdog.is_careful:
                return norm
            if self.watchdog.merit(self.F) < self.watchdog.least * (1 - _SUFFICIENT_GAIN * length):
                return norm
        system.copy(self.w, start)
        return None

    def _return_to_best(self) -> float:
        self.watchdog.is_careful = True
        self.step_size = math.inf
        self.system.copy(self.w, self.watchdog.best)
        self.system.device.fill(self.last_load, 0)
        return self._evaluate()

    def _only_rounding_is_left(self, previous_size: float) -> bool:
        """Tell whether the steps are down to rounding, or are small and have stopped shrinking."""
        if self.has_noise and not self._plain_norm_is_small():
            return False
        if self.step_size <= self.precision.eps**0.75:
            return True
        limit = self.precision.fallback_rtol
        if excess_contrast(self.system) > 1:
            limit = min(self.precision.largest_error, limit * excess_contrast(self.system))
        return self.watchdog.idle_steps > 0 and previous_size <= self.step_size <= limit

    def _nonlinearity(self, mask: Array, length: float) -> float:
        """Return how far the rows of one component are from linear, over a multiple of that component's step."""
        system = self.system
        device = system.device
        change = system.vector("correction")
        device.multiply(change, mask, self.step)
        start = system.copy(system.vector("start"), self.w)
        device.combine(self.w, -length, change, 1)
        defect = system.constraints.fill(self.residual(system.vector("r")), 0)
        system.copy(self.w, start)
        predicted = system.apply(change, system.vector("q"))
        device.combine(defect, -1, self.F, 1)
        device.combine(defect, length, predicted, 1)
        size = length * system.norm(predicted, mask)
        return system.norm(defect, mask) / size if size else math.nan

    def _excuse_noise(self) -> None:
        """Stop asking for digits in components that are only the rounding inside F, which the Jacobian does not show.

        Their residual is linear far beyond the step, so a root lies within it, and yet the step does not act.
        """
        system = self.system
        for n, size in enumerate(system.sizes(self.step)):
            mask = system.by_component(system.vector("mask"), np.arange(len(system.components)) == n)
            if self._nonlinearity(mask, 1) > 0.1 and self._nonlinearity(mask, _FAR_BEYOND) < 0.01:
                self.scales.count_as_at_least(n, size / self.precision.eps)
                self.watchdog.least = math.inf
                self.has_noise = True

    def _iterate(self) -> bool:
        """Take a step, unless w is the solution. Tell whether the iteration is over."""
        watchdog = self.watchdog
        steps = len(self.history) - 1
        meets_conditions = self._start_step()
        if meets_conditions and self.history[-1] <= self.stop.atol:
            return True
        if meets_conditions and steps and self._has_settled():
            self.scales.update(self.w, self.F)
            if self._meets_tolerance():
                return True
        previous_size = self.step_size
        most = self.stop.max_iterations or _MOST_STEPS
        try:
            load = self._linearise()
            if meets_conditions and steps and self._has_fallen_steeply() and self._meets_tolerance():
                return True
            if steps < most:
                if meets_conditions:
                    watchdog.observe(self.w, self.F, self.scales.weights)
                self._solve_for_step(load)
        except ConvergenceError as error:
            if watchdog.is_careful or not watchdog.idle_steps:
                message = f"Newton failed in step {steps + 1}: {error}. Newton's own"
                raise ConvergenceError(message, self.history) from None
            self.history.append(self._return_to_best())
            return False
        if steps >= most:
            raise ConvergenceError(f"Newton has not converged in {most} iterations", self.history)
        if watchdog.idle_steps == _SUSPICION and len(self.system.components) > 1:
            self._excuse_noise()
        norm = self._search()
        if meets_conditions and self._only_rounding_is_left(previous_size):
            self.history.append(self.history[-1] if norm is None else norm)
            return True
        if norm is None and (watchdog.is_careful or not meets_conditions):
            raise ConvergenceError("Newton's line search finds no smaller residual", self.history)
        if meets_conditions and norm is not None:
            watchdog.count_step(self.F)
        if norm is None or (watchdog.idle_steps >= _PATIENCE and not watchdog.is_careful):
            norm = self._return_to_best()
        self.history.append(norm)
        return False

    def run(self) -> None:
        self.history.append(self._evaluate())
        if not math.isfinite(self.history[0]):
            raise ConvergenceError("Newton: the residual is not finite at the initial guess", self.history)
        with Progress("Newton") as progress:
            while not self._iterate():
                log.info("Newton step %d: residual %.3g", len(self.history) - 1, self.history[-1])
                progress.step(f"residual {self.history[-1]:.2e}")
