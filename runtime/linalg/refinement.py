"""Running a method in rounds on the true residual, which alone decides whether a linear system is solved."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.free_modes import FreeModes
from mcfc.runtime.linalg.krylov import CG, GMRES, Iteration, Richardson
from mcfc.runtime.linalg.scales import Scales, Weighed
from mcfc.runtime.linalg.shortcut import Shortcut
from mcfc.runtime.linalg.stopping import PLAIN_ALLOWANCE, Breakdown, Precision, Stop, TooSensitive, TooSlow
from mcfc.runtime.linalg.system import System, Unknowns
from mcfc.runtime.linalg.vectors import reciprocal
from mcfc.runtime.progress import Progress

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
#: The iterations between two looks at the rate of convergence.
_LOOK = 10


class Residual(NamedTuple):
    """The true residual of an iterate."""

    #: The Euclidean norm, in the units of the equations.
    norm: float
    #: That norm over the right-hand side's, and the same ratio of the weighted norms.
    plain: float
    weighted: float
    #: The largest weighted entry.
    peak: float


class Verdict(Enum):
    GOES_ON = auto()
    SOLVED = auto()
    #: The equations hold as well as they can, but rounding may have moved the solution.
    DOUBTFUL = auto()


class Limits(NamedTuple):
    """How long an attempt may take."""

    iterations: int
    #: Tells from the iterations taken, and from those that their rate says are left, whether to give up.
    gives_up: Callable[[int, float], bool] | None = None


class Course:
    """The judgement of one sample's residuals. They can understate its error by `amplification`."""

    def __init__(self, stop: Stop, precision: Precision, amplification: float, is_contrasted: bool) -> None:
        self.stop = stop
        self.precision = precision
        self.amplification = amplification
        #: Whether the contrast is so high that the rounding of all rows together could matter.
        self.is_contrasted = is_contrasted
        self.rtol = precision.linear_rtol if stop.rtol is None else stop.rtol
        # That tightens the tolerance, but not far below rounding: what hides there is lost in the matrix too.
        self._tight_rtol = max(self.rtol / amplification, min(self.rtol, precision.eps / 10))
        self._reweightings = 0
        self.residual = Residual(math.inf, 1, 1, 1)

    @property
    def is_noise(self) -> bool:
        return self.residual.peak <= _NOISE_BAND * self.precision.noise

    @property
    def wanted_reduction(self) -> float:
        norm, plain, weighted, _ = self.residual
        if not weighted or not norm:
            return math.inf
        for_plain = max(self.rtol / plain, PLAIN_ALLOWANCE * self.rtol / weighted)
        return max(min(self._tight_rtol / weighted, for_plain), self.stop.atol / norm)

    def take(self, residual: Residual) -> Verdict:
        if not math.isfinite(residual.weighted):
            raise Breakdown("the iterate is not finite, or out of the range of its type")
        self.residual = residual
        if self.wanted_reduction < 1:
            return Verdict.GOES_ON
        return Verdict.DOUBTFUL if self.is_contrasted and residual.norm > self.stop.atol else Verdict.SOLVED

    def after_round(self, residual: Residual, claimed: bool, has_drifted: Callable[[], bool]) -> Verdict:
        """Keep the better of two residuals once a round has brought no gain."""
        before = self.residual
        was_noise = self.is_noise
        verdict = self.take(residual)
        if verdict != Verdict.GOES_ON or residual.weighted < before.weighted * (
            _PROGRESS if claimed else _SLOW_PROGRESS
        ):
            return verdict
        if not was_noise and self._reweightings < _REWEIGHTINGS and has_drifted():
            self._reweightings += 1
            return verdict
        self.residual = min(residual, before, key=lambda own: own.weighted)
        return self._stalled()

    def _stalled(self) -> Verdict:
        """Accept an iterate that no round improves, if rounding is the cause and leaves it accurate enough."""
        is_demanded = self.stop.rtol is not None and not self.stop.is_wish
        tolerance = self.rtol
        if not is_demanded or self.residual.plain <= self.rtol:
            tolerance = max(self.rtol, self.precision.fallback_rtol)
        is_close = self.residual.weighted <= tolerance
        if not self.is_noise:
            # Short of rounding, a small residual says nothing about the modes that it understates.
            if not is_close or self.residual.weighted * self.amplification > tolerance:
                raise Breakdown("the residual has stopped falling")
            return Verdict.SOLVED
        if not is_close and is_demanded:
            raise TooSensitive(
                f"rounding in {self.precision.name} keeps the relative residual at {self.residual.weighted:.1g}; "
                "ask for a larger rtol"
            )
        return Verdict.SOLVED if is_close and not self.is_contrasted else Verdict.DOUBTFUL


class Attempt(NamedTuple):
    """One method's try at A x = b. `load` is the residual of the x that has only the values of the fixed entries."""

    system: System
    modes: FreeModes
    method: Iteration
    b: Array
    load: Array
    #: For each sample, the load's Euclidean norm.
    load_norms: np.ndarray
    stop: Stop
    limits: Limits
    #: The factor by which the method understates the response of a mode that is all but free.
    damping: np.ndarray | float = 1


class Refinement:
    """It keeps its vectors from solve to solve."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.vectors = unknowns.vectors
        self.scales = Scales(unknowns)
        self._r, self._correction, self._previous = (self.vectors.new() for _ in range(3))
        #: Of the last attempt's worst sample: the true norm before and after each round, and estimates in between.
        self.history: list[float] = []

    def _weighed(self, system: System, x: Array, load: Array, r: Array, load_norms: np.ndarray) -> list[Residual]:
        norms = load_norms.tolist()
        units = [1 / norm if norm else 0 for norm in norms]
        found = self.scales.update(system, x, load, r, np.array(units))

        def residual(own: Weighed, norm: float) -> Residual:
            return Residual(own.plain * norm, own.plain, own.weighted / (own.weighted_load or math.nan), own.peak)

        return list(map(residual, found, norms))

    def _measured(self, attempt: Attempt, x: Array) -> list[Residual]:
        attempt.system.residual(attempt.b, x, self._r)
        return self._weighed(attempt.system, x, attempt.load, self._r, attempt.load_norms)

    def _courses(self, system: System, modes: FreeModes, stop: Stop, samples: Sequence[int]) -> dict[int, Course]:
        precision = system.precision
        excess, contrast, weakness = (
            x.tolist() for x in (system.excess_contrast, system.contrast, modes.amplification)
        )
        bound = precision.eps * self.unknowns.count / self._largest_error(stop)
        return {
            n: Course(stop, precision, max(excess[n], weakness[n]), excess[n] > 1 and bound * contrast[n] > 1)
            for n in samples
        }

    def accept(
        self, found: Shortcut, norms: np.ndarray, modes: FreeModes, stop: Stop, x: Array, samples: Sequence[int]
    ) -> bool:
        """Take a shortcut's solutions of some samples into x, if all meet the standard of any other round."""
        self.scales.forget_solution()
        residuals = self._weighed(modes.system, found.x, found.load, found.residual, norms)
        for n, course in self._courses(modes.system, modes, stop, samples).items():
            if not math.isfinite(residuals[n].weighted) or course.take(residuals[n]) != Verdict.SOLVED:
                return False
        self.history = [float(max(norms[n] for n in samples)), max(residuals[n].norm for n in samples)]
        taken = 1.0 if len(samples) == len(norms) else self._mask(samples)
        self.vectors.combine(x, taken, found.x, 1 - taken)
        return True

    def _largest_error(self, stop: Stop) -> float:
        return max(self.unknowns.precision.largest_error, 0 if stop.is_wish else stop.rtol or 0)

    def _mask(self, samples: Sequence[int] | dict[int, Course]) -> np.ndarray:
        mask = np.zeros(self.vectors.samples)
        mask[list(samples)] = 1
        return mask

    def _is_hopeless(self, attempt: Attempt, before: int, goal: float) -> bool:
        taken = len(self.history) - 1
        if attempt.limits.gives_up is None or taken // _LOOK == before // _LOOK or taken < 2 * _LOOK:
            return False
        earlier, now = min(self.history[: taken // 2 + 1]), min(self.history)
        rate = math.log(max(earlier / now, 1 + 1e-9)) / (taken - taken // 2) if now else math.inf
        return attempt.limits.gives_up(taken, math.log(max(now / goal, 1)) / rate)

    def _round(self, attempt: Attempt, courses: dict[int, Course], progress: Progress) -> np.ndarray:
        """Find a correction. Tell for each sample whether the method claims to have met the tolerance."""
        vectors = self.vectors
        precision = self.unknowns.precision
        wanted = np.ones(vectors.samples)
        norms = np.zeros(vectors.samples)
        for n, course in courses.items():
            wanted[n] = _MARGIN * max(course.wanted_reduction, precision.eps / 10)
            norms[n] = course.residual.norm
        if len(courses) < vectors.samples:
            vectors.scale(self._r, self._mask(courses))
        if isinstance(attempt.method, CG) and len(self.history) > 1 and not any(x.is_noise for x in courses.values()):
            # The noise of large rows can hold more energy than all that is left to do, and CG would see nothing else.
            vectors.device.drop_small(self._r, self.scales.weights, precision.noise)
        if attempt.modes.modes:
            attempt.modes.balance(self._r)
        left = attempt.limits.iterations - (len(self.history) - 1)
        if left <= 0:
            raise TooSlow(f"it has not converged in {attempt.limits.iterations} iterations")
        reached = np.ones((1, vectors.samples))
        first = len(self.history)
        for reached in attempt.method.round(self._correction, self._r, self.scales.weights, wanted, left):
            before = len(self.history) - 1
            self.history += np.fmax.reduce(reached * norms, 1).tolist()
            progress.step(f"residual {self.history[-1]:.2e}", len(reached))
            if self._is_hopeless(attempt, before, (wanted * norms).max()):
                raise TooSlow(f"it was converging too slowly after {len(self.history) - 1} iterations")
        self.history += self.history[-1:] * (len(self.history) == first)
        return reached[-1] <= wanted

    def run(self, attempt: Attempt, x: Array, samples: Sequence[int], progress: Progress) -> dict[int, Breakdown]:
        """Improve x in some samples, and return why it has failed in those in which it has."""
        vectors = self.vectors
        courses = self._courses(attempt.system, attempt.modes, attempt.stop, samples)
        failures: dict[int, Breakdown] = {}
        doubtful: list[int] = []

        def judge(n: int, verdict_of: Callable[..., Verdict], *facts: object) -> None:
            try:
                verdict = verdict_of(*facts)
            except Breakdown as reason:
                failures[n] = attempt.method.breakdowns.get(n) and Breakdown(attempt.method.breakdowns[n]) or reason
                verdict = Verdict.SOLVED
            if verdict != Verdict.GOES_ON:
                del courses[n]
                doubtful.extend([n] * (verdict == Verdict.DOUBTFUL))

        self.scales.forget_solution()
        residuals = self._start(attempt, x, samples)
        self.history = [max(residuals[n].norm for n in samples)]
        for n in samples:
            judge(n, courses[n].take, residuals[n])
        while courses:
            try:
                claimed = self._round(attempt, courses, progress).tolist()
            except TooSlow as reason:
                failures |= dict.fromkeys(courses, reason)
                break
            vectors.copy(self._previous, x)
            vectors.combine(x, 1 if len(courses) == vectors.samples else self._mask(courses), self._correction, 1)
            residuals = self._measured(attempt, x)
            judged = dict(courses)
            for n, course in judged.items():
                judge(n, course.after_round, residuals[n], claimed[n], lambda n=n: self.scales.has_drifted(n))
                if n in courses and n in attempt.method.breakdowns:
                    failures[n] = Breakdown(attempt.method.breakdowns[n])
                    del courses[n]
            if undone := [n for n, course in judged.items() if course.residual is not residuals[n]]:
                vectors.combine(x, self._mask(undone), self._previous, 1 - self._mask(undone))
                self._measured(attempt, x)
            self.history[-1] = max(course.residual.norm for course in judged.values())
            if len(self.history) > attempt.limits.iterations:
                failures |= dict.fromkeys(
                    courses, TooSlow(f"it has not converged in {attempt.limits.iterations} iterations")
                )
                break
        return failures | self._too_sensitive(attempt, doubtful) if doubtful else failures

    def _start(self, attempt: Attempt, x: Array, samples: Sequence[int]) -> list[Residual]:
        """Factors gain nothing from a guess, and so start from the load without measuring."""
        if not isinstance(attempt.method, Richardson):
            return self._measured(attempt, x)
        vectors = self.vectors
        if len(samples) == vectors.samples:
            vectors.device.fill(self._previous, 0)
        else:
            vectors.combine(self._previous, 1 - self._mask(samples), x, 0)
        vectors.copy(x, self.unknowns.copy_fixed(self._previous, x))
        vectors.copy(self._r, attempt.load)
        return [Residual(norm, 1.0, 1.0, 1.0) for norm in attempt.load_norms.tolist()]

    def _too_sensitive(self, attempt: Attempt, samples: list[int]) -> dict[int, Breakdown]:
        """Solve for the change that the rounding of each row's terms makes, and refuse a solution that it spoils."""
        vectors = self.vectors
        system = attempt.system
        weights = self.scales.weights
        # Like cells round alike, so part of the noise has one sign in all rows.
        noise = vectors.combine(
            vectors.combine(vectors.new(), 0.3, self.unknowns.random(0), 0), 0.02, self.unknowns.free, 1
        )
        vectors.scale(vectors.multiply(noise, self.scales.terms, noise), self._mask(samples))
        if attempt.modes.modes:
            attempt.modes.balance(noise)
        left = vectors.norm(vectors.copy(self._r, noise), weights)
        # A single mode holds about 1 / √size of the noise, and has to be found.
        wanted = 0.01 * left / math.sqrt(self.unknowns.count)
        response = vectors.new()
        most = attempt.limits.iterations
        failures: dict[int, Breakdown] = {}
        while samples := np.flatnonzero(left > wanted).tolist():
            reductions = np.where(left > wanted, _MARGIN * wanted * reciprocal(left), 1)
            most -= sum(map(len, attempt.method.round(self._correction, self._r, weights, reductions, most)))
            vectors.combine(response, self._mask(samples), self._correction, 1)
            errors = attempt.damping * system.precision.eps * self.scales.effect(system, response)
            before = left
            left = vectors.norm(system.residual(noise, response, self._r), weights) * self._mask(samples)
            for n in samples:
                if not errors[n] <= self._largest_error(attempt.stop):
                    error = f"{min(errors[n], 1):.0e}"
                    failures[n] = TooSensitive(f"rounding in {vectors.real} leaves a relative error of about {error}")
                elif most <= 0 and not isinstance(attempt.method, Richardson):
                    failures[n] = TooSlow(
                        f"the effect of rounding was not found in {attempt.limits.iterations} iterations"
                    )
                elif n in attempt.method.breakdowns:
                    failures[n] = Breakdown(attempt.method.breakdowns[n])
                elif isinstance(attempt.method, GMRES) and left[n] > _SLOW_PROGRESS * before[n]:
                    failures[n] = Breakdown("the residual has stopped falling")
                if n in failures or not isinstance(attempt.method, GMRES):
                    left[n] = 0
        return failures
