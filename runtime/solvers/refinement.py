"""Running a method in rounds on the true residual, which alone decides whether a linear system is solved."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mcfc.runtime.devices.device import Array
from mcfc.runtime.progress import Progress
from mcfc.runtime.solvers import krylov
from mcfc.runtime.solvers.scales import Scales, excess_contrast
from mcfc.runtime.solvers.stopping import PLAIN_ALLOWANCE, Stop
from mcfc.runtime.solvers.system import Breakdown, System

Round = Callable[[System, Array, Array, Array, float], Iterator[float]]

#: A round aims this much below the tolerance, so that the true residual seldom needs another.
_MARGIN = 0.5
#: A round that claims to have converged has stalled unless the true residual has fallen to this part of itself.
_PROGRESS = 0.5
#: The same for a cycle of GMRES that makes no such claim.
_SLOW_PROGRESS = 0.999
#: Rounds that may bring no gain, because they have changed the sizes of the components, and so the weights.
_REWEIGHTINGS = 10
#: Rows within this many times their rounding noise are as good as they can be.
_NOISE_BAND = 100


class OutOfIterations(Breakdown):
    """The method has used all the iterations that it was given."""


class TooSensitive(Breakdown):
    """The equations hold, but rounding leaves the solution uncertain."""


@dataclass(frozen=True)
class Residual:
    """The true residual of an iterate."""

    #: The Euclidean norm, in the units of the equations.
    norm: float
    #: That norm over the right-hand side's, and the same ratio of the weighted norms.
    plain: float
    weighted: float
    #: The largest weighted entry.
    peak: float
    #: Whether the weights differ from those of the residual before.
    reweighted: bool


class Refinement:
    """One attempt at A x = b. `load` is the residual of the x that has only the values of the fixed dofs.

    `damping` is the factor by which the method understates the response of a mode that is all but free.
    """

    def __init__(self, scales: Scales, method: Round, b: Array, load: Array, stop: Stop, damping: float = 1) -> None:
        self.system = scales.system
        self.scales = scales
        self.method = method
        self.b = b
        self.load = load
        self.stop = stop
        self.damping = damping
        self.precision = self.system.precision
        self.rtol = self.precision.linear_rtol if stop.rtol is None else stop.rtol
        # Contrast tightens the tolerance, but not far below rounding: what hides there is lost in the matrix too.
        self.tight_rtol = max(self.rtol / excess_contrast(self.system), min(self.rtol, self.precision.eps / 10))
        self.r = self.system.vector("r")
        self.correction = self.system.vector("correction")
        #: The true residual norm before and after each round, and estimates of it in between.
        self.history: list[float] = []
        self._load_norm = self.system.norm(load)

    def _measure(self, x: Array) -> Residual:
        system = self.system
        reweighted = self.scales.update(x, self.load)
        weights = self.scales.weights
        norm = system.norm(system.residual(self.b, x, self.r))
        weighted = system.norm(self.r, weights) / system.norm(self.load, weights) if math.isfinite(norm) else math.nan
        if not math.isfinite(weighted):
            raise Breakdown(f"the iterate is not finite, or out of the range of {system.dtype}")
        return Residual(norm, norm / self._load_norm, weighted, system.largest(self.r, weights), reweighted)

    def _is_solved(self, residual: Residual) -> bool:
        return self._wanted_reduction(residual) >= 1

    def _is_noise(self, residual: Residual) -> bool:
        return residual.peak <= _NOISE_BAND * self.precision.noise

    def _wanted_reduction(self, residual: Residual) -> float:
        if not residual.weighted:
            return math.inf
        for_plain = max(self.rtol / residual.plain, PLAIN_ALLOWANCE * self.rtol / residual.weighted)
        return max(min(self.tight_rtol / residual.weighted, for_plain), self.stop.atol / residual.norm)

    def _round(self, x: Array, before: Residual, most: int, progress: Progress) -> bool:
        """Improve x. Tell whether the method claims to have met the tolerance."""
        if self.method is krylov.cg and len(self.history) > 1 and not self._is_noise(before):
            # The noise of large rows can hold more energy than all that is left to do, and CG would see nothing else.
            self.system.device.drop_small(self.r, self.scales.weights, self.precision.noise)
        wanted = _MARGIN * max(self._wanted_reduction(before), self.precision.eps / 10)
        reached = 1.0
        for reached in self.method(self.system, self.correction, self.r, self.scales.weights, wanted):
            if len(self.history) > most:
                raise OutOfIterations(f"it has not converged in {most} iterations")
            self.history.append(reached * before.norm)
            progress.step(f"residual {self.history[-1]:.2e}")
        self.system.device.combine(x, 1, self.correction, 1)
        return reached <= wanted

    def run(self, x: Array, most: int, progress: Progress) -> None:
        system = self.system
        residual = self._measure(x)
        self.history.append(residual.norm)
        reweightings = 0
        while not self._is_solved(residual):
            before = residual
            previous = system.copy(system.vector("previous"), x)
            claimed = self._round(x, before, most, progress)
            residual = self._measure(x)
            self.history[-1] = residual.norm
            if self._is_solved(residual):
                continue
            if residual.weighted < before.weighted * (_PROGRESS if claimed else _SLOW_PROGRESS):
                continue
            if residual.reweighted and not self._is_noise(before) and reweightings < _REWEIGHTINGS:
                reweightings += 1
                continue
            if residual.weighted > before.weighted:
                residual = self._measure(system.copy(x, previous))
                self.history[-1] = residual.norm
            return self._judge_stalled(residual, most)
        if residual.norm > self.stop.atol and self._may_be_sensitive():
            self._check_sensitivity(most)

    def _judge_stalled(self, residual: Residual, most: int) -> None:
        """Accept an iterate that no round improves, if rounding is the cause and leaves it accurate enough."""
        tolerance = self.rtol
        if self.stop.rtol is None or residual.plain <= self.rtol:
            tolerance = max(self.rtol, self.precision.fallback_rtol)
        is_close = residual.weighted <= tolerance
        if not self._is_noise(residual):
            # Short of rounding, a small residual says nothing about the modes that contrast hides.
            if not is_close or excess_contrast(self.system) > 1:
                raise Breakdown("the residual has stopped falling")
        elif not is_close and self.stop.rtol is not None:
            raise Breakdown(
                f"rounding in {self.system.dtype} keeps the relative residual at {residual.weighted:.1g}; "
                "ask for a larger rtol"
            )
        elif not is_close or self._may_be_sensitive():
            self._check_sensitivity(most)

    def _largest_error(self) -> float:
        return max(self.precision.largest_error, self.rtol)

    def _may_be_sensitive(self) -> bool:
        """Tell whether the contrast is so high that the rounding of all rows together could matter."""
        bound = self.precision.eps * self.system.contrast * self.system.size
        return excess_contrast(self.system) > 1 and bound > self._largest_error()

    def _check_sensitivity(self, most: int) -> None:
        """Solve for the change that the rounding of each row's terms makes, and refuse a solution that it spoils."""
        system = self.system
        weights = self.scales.weights
        # Like cells round alike, so part of the noise has one sign in all rows.
        noise = system.vector("noise")
        system.device.scramble(noise, range(noise.size), 0.02, 0.3, 0)
        system.device.multiply(noise, self.scales.terms, noise)
        # A single mode holds about 1 / √size of the noise, and has to be found.
        wanted = 0.01 * system.norm(noise, weights) / math.sqrt(system.size)
        response = system.vector("previous")
        system.device.fill(response, 0)
        left = system.norm(system.copy(self.r, noise), weights)
        while left > wanted:
            count = 0
            for count, _ in enumerate(self.method(system, self.correction, self.r, weights, _MARGIN * wanted / left)):
                if count > most:
                    raise OutOfIterations(f"the effect of rounding was not found in {most} iterations")
            most -= count + 1
            system.device.combine(response, 1, self.correction, 1)
            error = self.damping * self.precision.eps * self.scales.effect(response)
            if not error <= self._largest_error():
                raise TooSensitive(f"rounding in {system.dtype} leaves a relative error of about {min(error, 1):.0e}")
            before = left
            left = system.norm(system.residual(noise, response, self.r), weights)
            if self.method is not krylov.gmres:
                return
            if left > _SLOW_PROGRESS * before:
                raise Breakdown("the residual has stopped falling")
