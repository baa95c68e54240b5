"""Newton's method for some samples at once, safeguarded by a line search. Each sample goes its own way.

A sample is solved when the estimate of its error is small. That is so if its weighted residual has met the tolerance
and the steps vouch for it, or if the steps are down to rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mcfc.errors import ConvergenceError
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.scales import Scales, Weighed
from mcfc.runtime.linalg.solver import LinearSolver
from mcfc.runtime.linalg.stopping import PLAIN_ALLOWANCE, NotFinite, Precision, Stop
from mcfc.runtime.linalg.system import Unknowns
from mcfc.runtime.progress import Progress, log

MOST_STEPS = 50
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
#: The loosest tolerance of a step's linear solve. It falls with the square of the last gain, as Newton's error does.
_LOOSEST = 1e-4


class Problem(Protocol):
    def residual(self, x: Array, out: Array) -> Array:
        """Assemble at an iterate."""

    def linearise(self, x: Array) -> LinearSolver:
        """Return a solver that has the Jacobian at the iterate whose residual was assembled last."""

    def confine(self, x: Array) -> bool:
        """Move an iterate within the bounds. Tell whether the set of those that bind was changing."""


@dataclass
class _Track:
    """What is known of one sample's iteration."""

    precision: Precision
    rtol: float
    history: list[float] = field(default_factory=list)
    #: The plain norm of the first right-hand side, in which the boundary values take part.
    first_norm: float = math.inf
    #: How much the last two steps changed the unknown, relative to its size.
    step: float = math.inf
    previous_step: float = math.inf
    #: The factor by which its residual can understate its error.
    amplification: float = 1
    #: The least residual so far, under the weights of that iterate, and the steps since.
    least: float = math.inf
    idle_steps: int = 0
    #: Whether it has gone back to that iterate. From then on every step has to lower the residual.
    is_careful: bool = False
    #: Whether a component has turned out to be rounding noise. Then the plain norm has to vouch for the solution.
    has_noise: bool = False
    meets_conditions: bool = False

    @property
    def _is_plainly_small(self) -> bool:
        return self.history[-1] <= self.rtol * self.first_norm

    def meets_tolerance(self, found: Weighed, reference: float) -> bool:
        if not found.weighted <= self.rtol * reference:
            return False
        is_ample = found.peak <= self.precision.noise or found.weighted <= PLAIN_ALLOWANCE * self.rtol * reference
        return self._is_plainly_small or (is_ample and not self.has_noise)

    @property
    def has_settled(self) -> bool:
        # Where the residual can hide an error, only the step shows it.
        return self.step <= min(_SMALL_STEP, self.precision.largest_error if self.amplification > 1 else math.inf)

    @property
    def is_down_to_rounding(self) -> bool:
        """Whether the steps are that small, or are small and have stopped shrinking."""
        if self.has_noise and not self._is_plainly_small:
            return False
        limit = min(self.precision.largest_error, self.precision.fallback_rtol * self.amplification)
        return self.step <= self.precision.eps**0.75 or (
            self.idle_steps > 0 and self.previous_step <= self.step <= limit
        )

    @property
    def forcing(self) -> float:
        """The tolerance that the next step's linear solve needs."""
        norm = self.history[-1]
        gain = norm / self.history[-2] if len(self.history) > 1 and self.history[-2] else 1
        enough = PLAIN_ALLOWANCE * self.rtol * self.first_norm / norm if norm and self.meets_conditions else 0
        return min(_LOOSEST, max(gain**2, enough, self.precision.linear_rtol))


class Newton:
    """It keeps its vectors from solve to solve."""

    def __init__(self, unknowns: Unknowns, stop: Stop, linear_rtol: float | None, most_steps: int = MOST_STEPS) -> None:
        self.unknowns = unknowns
        self.vectors = vectors = unknowns.vectors
        self.stop = stop
        self.linear_rtol = linear_rtol
        self.most_steps = stop.max_iterations or most_steps
        self.scales = Scales(unknowns)
        self.F, self.step, self.start, self.work = (vectors.new() for _ in range(4))
        #: The right-hand sides of the first and of the latest step, which hold the effect of the boundary values.
        self.first_load, self.load, self.last_load = (vectors.new() for _ in range(3))
        self.best, self.best_weights = vectors.new(), vectors.new()
        #: Of the last solve: the residual norms of its longest sample, and the linear method's iterations.
        self.history: list[float] = []
        self.linear_iterations = 0

    def solve(self, problem: Problem, x: Array, fixed: Array) -> dict[int, ConvergenceError]:
        """Change x from the guess to the solution, and return the failures. `fixed` has the boundary values."""
        run = _Run(self, problem, x, fixed)
        try:
            return run.to_the_end()
        finally:
            self.history = max((track.history for track in run.tracks), key=len)
            self.linear_iterations = run.linear_iterations


class _Run:
    """One solve."""

    def __init__(self, newton: Newton, problem: Problem, x: Array, fixed: Array) -> None:
        self.newton = newton
        self.problem = problem
        self.x = x
        self.fixed = fixed
        self.unknowns = newton.unknowns
        self.vectors = newton.vectors
        self.scales = newton.scales
        self.F = newton.F
        self.step = newton.step
        precision = self.unknowns.precision
        rtol = precision.newton_rtol if newton.stop.rtol is None else newton.stop.rtol
        self.tracks = [_Track(precision, rtol) for _ in range(self.vectors.samples)]
        self.running = dict(enumerate(self.tracks))
        self.errors: dict[int, ConvergenceError] = {}
        self.linear: LinearSolver | None = None
        self.linear_iterations = 0

    def _mask(self, samples: object) -> np.ndarray:
        mask = np.zeros(self.vectors.samples)
        mask[list(samples)] = 1  # type: ignore[call-overload]
        return mask

    def _copy_in(self, samples: list[int], y: Array, x: Array) -> None:
        if samples:
            self.vectors.combine(y, self._mask(samples), x, 1 - self._mask(samples))

    def _fail(self, n: int, message: str) -> None:
        self.errors[n] = ConvergenceError(message, self.running.pop(n).history)

    def _evaluate(self) -> list[float]:
        return self.vectors.norm(self.unknowns.clear_fixed(self.problem.residual(self.x, self.F))).tolist()

    def _merits(self) -> list[float]:
        """Residuals are compared under the best iterate's weights, which a wild step cannot distort."""
        return self.vectors.norm(self.F, self.newton.best_weights).tolist()

    def _start_step(self) -> None:
        """Set the step to x minus the boundary values on the fixed dofs, and to 0 elsewhere."""
        vectors = self.vectors
        vectors.device.fill(self.step, 0)
        if all(track.meets_conditions for track in self.running.values()):
            return
        self.unknowns.copy_fixed(self.step, vectors.combine(vectors.copy(self.newton.work, self.x), -1, self.fixed, 1))
        for track, gap in zip(self.tracks, vectors.largest(self.step).tolist(), strict=True):
            track.meets_conditions = gap == 0

    def _retire_solved(self, found: list[Weighed], vouched: list[int]) -> None:
        if vouched:
            # A poor guess must not loosen the test: the first residual counts for no more than the terms of the rows.
            references = np.fmin(
                self.vectors.norm(self.newton.first_load, self.scales.weights), math.sqrt(self.unknowns.count)
            )
            for n in vouched:
                if self.running[n].meets_tolerance(found[n], references[n]):
                    del self.running[n]

    def _linearise(self, is_first: bool) -> dict[int, str]:
        """Assemble the Jacobian, fit the weights to it, and retire the samples that they show to be solved."""
        newton = self.newton
        vectors = self.vectors
        self.linear = linear = self.problem.linearise(self.x)
        load = linear.system.residual(self.F, self.step, newton.load)
        found = self.scales.update(linear.system, self.x, load, self.F)
        amplifications = np.fmax(linear.system.excess_contrast, linear.modes.amplification).tolist()
        for n, track in self.running.items():
            track.amplification = amplifications[n]
        if is_first:
            vectors.device.keep_larger(vectors.copy(newton.first_load, self.F), 1, load)
            for track, norm in zip(self.tracks, vectors.norm(newton.first_load).tolist(), strict=True):
                track.first_norm = norm
        else:
            before = vectors.norm(newton.last_load, self.scales.weights).tolist()
            sound = {
                n: track
                for n, track in self.running.items()
                if track.meets_conditions and n not in linear.system.faults
            }
            self._retire_solved(
                found, [n for n, x in sound.items() if x.amplification * found[n].weighted <= _STEEP_FALL * before[n]]
            )
        not_finite = (
            f"the Jacobian is not finite at {'the initial guess' if is_first else 'this iterate'}, as where a root or "
            "a norm of 0 is differentiated; start from another guess, or add a small number under the root"
        )
        faults = linear.system.faults.items()
        return {
            n: not_finite if isinstance(fault, NotFinite) else str(fault) for n, fault in faults if n in self.running
        }

    def _keep_the_best(self) -> None:
        newton = self.newton
        merits = self._merits()
        running = self.running.items()
        better = [
            n for n, x in running if x.meets_conditions and (x.is_careful or x.least == math.inf or merits[n] < x.least)
        ]
        self._copy_in(better, newton.best, self.x)
        self._copy_in(better, newton.best_weights, self.scales.weights)
        merits = self._merits() if better else merits
        for n in better:
            self.tracks[n].least = merits[n]
            self.tracks[n].idle_steps = 0

    def _solve_for_step(self, samples: list[int]) -> dict[int, str]:
        """Solve J step = F, with the boundary values entering through J."""
        newton = self.newton
        assert self.linear is not None
        if not samples:
            return {}
        wish = Stop(min(self.tracks[n].forcing for n in samples), is_wish=True)
        stop = wish if newton.linear_rtol is None else Stop(newton.linear_rtol)
        errors = self.linear.solve(self.F, self.step, stop, self.scales.terms, samples)
        self.linear_iterations += max(len(self.linear.history) - 1, 0)
        # Rows without a diagonal entry are judged by their residual, which the step reduces faster than linearly.
        peaks = self.vectors.largest(self.vectors.copy(newton.last_load, newton.load), self.scales.weights)
        sizes = np.maximum(self.scales.effect(self.linear.system, self.step), peaks**1.5).tolist()
        for n in samples:
            self.tracks[n].previous_step, self.tracks[n].step = self.tracks[n].step, sizes[n]
        return {n: str(error) for n, error in errors.items()}

    def _nonlinearity(self, mask: Array, length: float) -> np.ndarray:
        """Return how far the rows of one component are from linear, over a multiple of that component's step."""
        assert self.linear is not None
        vectors = self.vectors
        change = vectors.multiply(vectors.new(), mask, self.step)
        moved = vectors.combine(vectors.copy(vectors.new(), self.x), -length, change, 1)
        defect = self.unknowns.clear_fixed(self.problem.residual(moved, vectors.new()))
        predicted = self.linear.system.apply(change, vectors.new())
        vectors.combine(vectors.combine(defect, -1, self.F, 1), length, predicted, 1)
        with np.errstate(all="ignore"):
            return vectors.norm(defect, mask) / (length * vectors.norm(predicted, mask))

    def _excuse_noise(self, samples: list[int]) -> None:
        """Stop asking for digits in components that are only the rounding inside F, which the Jacobian does not show.

        Their residual is linear far beyond the step, so a root lies within it, and yet the step does not act.
        """
        components = self.unknowns.components
        assert self.scales.least_sizes is not None
        sizes = components.sizes(self.step)
        for k, own in enumerate(np.eye(components.count) if samples and components.count > 1 else ()):
            mask = components.fill(self.vectors.new(), own)
            is_noise = (self._nonlinearity(mask, 1) > 0.1) & (self._nonlinearity(mask, _FAR_BEYOND) < 0.01)
            for n in filter(is_noise.__getitem__, samples):
                self.scales.least_sizes[n, k] = sizes[n, k] / self.unknowns.precision.eps
                self.tracks[n].least = math.inf
                self.tracks[n].has_noise = True

    def _search(self, samples: list[int]) -> tuple[dict[int, float], list[float]]:
        """Take the longest of the steps 1, 1/2, 1/4, ... that is allowed. Return the norms reached, and the merits."""
        vectors = self.vectors
        start = vectors.copy(self.newton.start, self.x)
        lengths = self._mask(samples)
        reached: dict[int, float] = {}
        merits: list[float] = []
        for _ in range(_HALVINGS if samples else 0):
            vectors.combine(vectors.copy(self.x, start), -lengths, self.step, 1)
            if whole := [n for n in samples if lengths[n] == 1 and not self.tracks[n].meets_conditions]:
                self._copy_in(
                    whole, self.x, self.unknowns.copy_fixed(vectors.copy(self.newton.work, self.x), self.fixed)
                )
            if self.problem.confine(self.x):  # the residual cannot be compared with earlier ones
                for n in samples:
                    self.tracks[n].least = math.inf
            norms, merits = self._evaluate(), self._merits()
            for n in samples:
                track = self.tracks[n]
                gains = not track.is_careful or merits[n] < track.least * (1 - _SUFFICIENT_GAIN * lengths[n])
                if math.isfinite(norms[n]) and gains:
                    reached[n] = norms[n]
                else:
                    lengths[n] /= 2
            if len(reached) == len(samples):
                break
        self._copy_in([n for n in samples if n not in reached], self.x, start)
        return reached, merits

    def _return_to_the_best(self, samples: list[int]) -> None:
        if samples:
            self._copy_in(samples, self.x, self.newton.best)
            self.vectors.scale(self.newton.last_load, 1 - self._mask(samples))
            norms = self._evaluate()
            for n in samples:
                self.tracks[n].is_careful = True
                self.tracks[n].step = math.inf
                self.tracks[n].history.append(norms[n])

    def _judge_step(self, n: int, norm: float | None, merit: float) -> bool:
        """Take note of where a step has led. Tell whether the sample has to go back to its best iterate."""
        track = self.tracks[n]
        if track.meets_conditions and track.is_down_to_rounding:
            self.running.pop(n).history.append(track.history[-1] if norm is None else norm)
            return False
        if norm is None:
            if track.is_careful or not track.meets_conditions:
                self._fail(n, "Newton's line search finds no smaller residual")
            return n in self.running
        track.idle_steps += track.meets_conditions and not merit < track.least
        if track.idle_steps >= _PATIENCE and not track.is_careful:
            return True
        track.history.append(norm)
        return False

    def _iterate(self, steps: int) -> None:
        newton = self.newton
        self._start_step()
        self.running = {
            n: x for n, x in self.running.items() if not (x.meets_conditions and x.history[-1] <= newton.stop.atol)
        }
        settled = [n for n, track in self.running.items() if track.meets_conditions and track.has_settled]
        if settled and self.linear is not None:
            self._retire_solved(self.scales.update(self.linear.system, self.x, self.F, self.F), settled)
        if not self.running:
            return
        failures = self._linearise(is_first=not steps)
        for n in [n for n in self.running if n not in failures] if steps >= newton.most_steps else ():
            self._fail(n, f"Newton has not converged in {newton.most_steps} iterations")
        if not self.running:
            return
        self._keep_the_best()
        failures |= self._solve_for_step([n for n in self.running if n not in failures])
        for n, reason in failures.items():
            if self.tracks[n].is_careful or not self.tracks[n].idle_steps:
                self._fail(n, f"Newton failed in step {steps + 1}: {reason}. Newton's own")
        stepping = [n for n in self.running if n not in failures]
        self._excuse_noise([n for n in stepping if self.tracks[n].idle_steps == _SUSPICION])
        reached, merits = self._search(stepping)
        lost = [n for n in stepping if self._judge_step(n, reached.get(n), merits[n])]
        self._return_to_the_best(lost + [n for n in failures if n in self.running])

    def to_the_end(self) -> dict[int, ConvergenceError]:
        self.scales.forget_solution()
        self.problem.confine(self.x)
        for n, norm in enumerate(self._evaluate()):
            self.tracks[n].history.append(norm)
            if not math.isfinite(norm):
                self._fail(n, "Newton: the residual is not finite at the initial guess")
        with Progress("Newton") as progress:
            steps = 0
            while self.running:
                self._iterate(steps)
                steps += 1
                if self.running:
                    worst = max(track.history[-1] for track in self.running.values())
                    log.info("Newton step %d: residual %.3g", steps, worst)
                    progress.step(f"residual {worst:.2e}")
        return self.errors
