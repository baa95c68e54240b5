"""Carrying out the policy's recipes on a linear system, one after another until the residual is small."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcfc.errors import ConvergenceError, warn
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.advice import Advice
from mcfc.runtime.linalg.factors.direct import MEMORY_SHARE, Factors, TooLarge, Whole
from mcfc.runtime.linalg.factors.supernodal import STAND_IN_PIVOT
from mcfc.runtime.linalg.free_modes import FreeModes
from mcfc.runtime.linalg.krylov import Iteration
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.linalg.options import Options, iteration_for, preconditioner_for
from mcfc.runtime.linalg.policy import Facts, Method, Preconditioning, Recipe, choose_recipes
from mcfc.runtime.linalg.refinement import Attempt, Limits, Refinement
from mcfc.runtime.linalg.shortcut import Shortcut
from mcfc.runtime.linalg.stopping import Breakdown, NoSolution, Stop, TooSensitive
from mcfc.runtime.linalg.system import System, Unknowns
from mcfc.runtime.linalg.timings import Timings
from mcfc.runtime.memory import free_memory
from mcfc.runtime.progress import Progress, log

_MOST_ITERATIONS = 20_000
#: After so many iterations, which cost what some thousands of Jacobi's do, a dear preconditioner has stalled.
_PATIENCE = 500
#: An iteration is given up for factors if what is left of it would take this many times as long, and some time more.
#: It must also have had this part of their time, since it may speed up.
_SLOWER, _WORTH_SECONDS, _FAIR_TRIAL = 1.5, 0.03, 0.1
#: The most steps of refinement with fresh factors.
_REFINEMENTS = 30
#: An error that one step of refinement leaves above this part of a random solution is a null space.
_LOST = 1e-4


class Trial(NamedTuple):
    """A recipe that a solve has tried, and why it was left, if it was."""

    recipe: Recipe
    iterations: int
    seconds: float
    failure: str = ""

    def __str__(self) -> str:
        outcome = f"given up, as {self.failure}" if self.failure else "done"
        return (
            f"{self.recipe}, as {self.recipe.reason}: {self.iterations} iterations in {self.seconds:.3g} s, {outcome}"
        )


class _Job(NamedTuple):
    b: Array
    x: Array
    #: Of each sample's load.
    norms: np.ndarray
    stop: Stop


class _Ready(NamedTuple):
    """A recipe, set up for a system."""

    recipe: Recipe
    #: None if the set-up has turned out not to fit it.
    system: System | None
    preconditioner: LinearMap
    iteration: Iteration


class LinearSolver:
    """It solves with one matrix after another, and keeps what the next solve can use."""

    def __init__(
        self, unknowns: Unknowns, matrix: LinearMap, options: Options, advice: Advice, timings: Timings
    ) -> None:
        self.unknowns = unknowns
        self.options = options
        self.advice = advice
        self.timings = timings
        self.refinement = Refinement(unknowns)
        self._start, self._load, self._balanced = (unknowns.vectors.new() for _ in range(3))
        self._ready: _Ready | None = None
        #: What has failed, and so is not tried first again.
        self._failed: set[tuple[object, ...]] = set()
        #: What is known beyond the present matrix.
        self._experience: dict[str, Any] = {"solves": 0, "matrices": 0, "is_reused": options.is_reused}
        #: Whether the last factors served a later matrix well, and so are tried on the next.
        self._keeps_factors = True
        self._facts_of_factors: Facts | None = None
        self._is_singular: np.ndarray | None = None
        #: Whether factors have done the last solve without refinement.
        self._took_one_round = False
        self._shortcut: Shortcut | None = None
        #: Of the last solve.
        self.history: list[float] = []
        self.trials: list[Trial] = []
        self.set_matrix(matrix)

    def set_matrix(self, matrix: LinearMap) -> None:
        """Take a new matrix, or new entries in the old one. What is dear to derive waits for the next solve."""
        with self.timings.of("set-up"):
            self.system = System(self.unknowns, matrix)
            self.modes = FreeModes(self.system, self.advice.suspects(self.system), self.options.has_plain_mean)
        self._experience["matrices"] += 1
        self._facts: Facts | None = None

    @property
    def recipe(self) -> Recipe | None:
        """The one that was set up last."""
        return self._ready and self._ready.recipe

    def facts(self) -> Facts:
        system = self.system
        device = system.device
        self._facts = self._facts or Facts(
            unknowns=self.unknowns.count,
            row_entries=self.advice.row_entries(system),
            dimension=self.advice.dimension(system),
            has_one_sign=system.signs.are_alike or not system.matrix.has_diagonal,
            skewness=0.0 if system.is_symmetric else system.skewness,
            is_complex=self.unknowns.is_complex,
            is_complex_symmetric=system.is_complex_symmetric,
            is_like_a_mass=self.advice.is_like_a_mass(system),
            levels=self.advice.levels(system),
            has_entries=self.advice.has_entries(system),
            samples=self.unknowns.samples,
            cores=int(system.vectors.ranks.max(np.array(device.threads))),
            is_gpu=device.is_gpu,
            is_remote=not device.is_on_host,
            runs_kernels=device.is_compiled,
            free_bytes=-MEMORY_SHARE * float(system.vectors.ranks.max(np.array(-free_memory()))),
        )
        return dataclasses.replace(self._facts, **self._experience)

    def _recipes(self) -> list[Recipe]:
        recipes = choose_recipes(self.facts(), self.options.wishes)
        # A sample that the first recipe cannot solve is better tried by itself than with all the others.
        return sorted(recipes, key=lambda recipe: recipe.key in self._failed)[
            : 1 if self.unknowns.samples > 1 else None
        ]

    def _is_symmetric_for_factors(self) -> bool:
        return self.system.is_complex_symmetric if self.unknowns.is_complex else self.system.is_symmetric

    def _set_up(self, recipe: Recipe, trusts_symmetry: bool = False) -> _Ready:
        ready = self._ready
        if ready and ready.recipe.key == recipe.key and ready.system is self.system:
            return ready
        with self.timings.of("set-up"):
            old = ready.preconditioner if ready and ready.recipe.key == recipe.key else None
            self._ready = ready = None  # so that old factors are freed before new ones are made
            if (
                isinstance(old, Factors)
                and old.fits(self.advice.entries(self.system))
                and (not old.is_symmetric or trusts_symmetry or self._is_symmetric_for_factors())
            ):
                old.refactorise(self.advice.entries(self.system))
                preconditioner: LinearMap = old
            else:
                old = self._shortcut = None
                preconditioner = preconditioner_for(recipe, self.system, self.advice, self.options)
            if isinstance(preconditioner, Factors):
                self._experience["factors"] = preconditioner.size
            iteration = iteration_for(recipe, self.system, self.modes, preconditioner, self.options)
            self._ready = _Ready(recipe, self.system, preconditioner, iteration)
        return self._ready

    def preconditioner(self) -> LinearMap:
        """Return that of the first recipe, for the present matrix."""
        for reason in self.system.faults.values():
            raise ConvergenceError(str(reason))
        return self._set_up(self._recipes()[0]).preconditioner

    def _yields_to_factors(self, recipe: Recipe, taken: int, left: float) -> bool:
        facts = self.facts()
        spent, ahead = (count * facts.iteration_seconds(recipe) for count in (taken, left))
        if (
            facts.factors is None
            and min(spent / _FAIR_TRIAL, ahead / _SLOWER - _WORTH_SECONDS) > 2 * facts.analysis_seconds
        ):
            # A thin part has far smaller factors than its dofs suggest, and only an ordering tells.
            whole = Whole(self.advice.entries(self.system), self.unknowns.is_free, self.unknowns.in_pairs)
            self._experience["factors"] = whole.size(self._is_symmetric_for_factors())
            facts = self.facts()
        direct = facts.direct_seconds()
        return facts.factors_fit and ahead > _SLOWER * direct + _WORTH_SECONDS and spent > _FAIR_TRIAL * direct

    def _limits(self, recipe: Recipe, following: Sequence[Recipe], stop: Stop) -> Limits:
        if recipe.method == Method.DIRECT:
            return Limits(stop.max_iterations or _REFINEMENTS)
        most = stop.max_iterations or min(10 * self.unknowns.count + 100, _MOST_ITERATIONS)
        is_dear = recipe.preconditioning in (Preconditioning.MULTIGRID, Preconditioning.BLOCKS)
        if self.options.wishes.preconditioning != Preconditioning.AUTO:  # the user's choice gets its full time
            return Limits(most)
        if is_dear:
            most = min(most, _PATIENCE * (1 + 3 * (recipe.method != Method.CG or self.unknowns.is_complex)))
        if following and following[0].method == Method.DIRECT and stop.max_iterations is None:
            return Limits(most, lambda taken, left: self._yields_to_factors(recipe, taken, left))
        return Limits(most)

    def _run(self, ready: _Ready, limits: Limits, job: _Job, samples: Sequence[int]) -> dict[int, Breakdown]:
        vectors = self.unknowns.vectors
        own = ready.preconditioner
        damping: Any = 1
        failures: dict[int, Breakdown] = {}
        if isinstance(own, Factors) and own.is_singular.any():
            is_unexplained = own.is_singular & (self.modes.counts == 0)
            if ready.recipe.pivots:
                damping = np.where(is_unexplained, max(1, STAND_IN_PIVOT / self.unknowns.precision.eps), 1)
            else:
                failures = {n: Breakdown("a pivot was lost in rounding") for n in samples if is_unexplained[n]}
                samples = [n for n in samples if n not in failures]
        attempt = Attempt(
            self.system, self.modes, ready.iteration, job.b, self._load, job.norms, job.stop, limits, damping
        )
        if samples:
            with self.timings.of("iterations"), Progress(ready.recipe.method) as progress:
                failures |= self.refinement.run(attempt, job.x, samples, progress)
            self.history = self.refinement.history
        if failures:
            failed = np.isin(np.arange(vectors.samples), list(failures)) * 1.0
            vectors.combine(job.x, failed, self._start, 1 - failed)
        return failures

    @property
    def _rounds_with_old_factors(self) -> int:
        """Those that take as long as new factors would. With fewer than two there is nothing to gain."""
        facts = self._facts_of_factors
        if facts is None or facts.samples > 1:  # the next piece of a batch has other samples
            return 0
        rounds = int(facts.factor_seconds / facts.refinement_seconds / 2)
        return rounds if rounds >= 2 else 0

    def _takes_shortcut(self, b: Array, x: Array, stop: Stop, samples: Sequence[int]) -> bool:
        """Solve in the quickest way if that is likely to work, and tell whether it has. If not, x is as it was."""
        system, modes = self.system, self.modes
        if not self._took_one_round or self._ready is None or system.faults or modes.faults or modes.modes:
            return False
        if self._ready.system is not system and self._rounds_with_old_factors:
            return False
        start = time.perf_counter()
        recipe = self._ready.recipe
        try:
            factors = self._set_up(recipe, trusts_symmetry=True).preconditioner
        except (TooLarge, Breakdown):
            return False
        if not isinstance(factors, Factors) or factors.is_singular.any():
            return False
        if self._shortcut is None or not self._shortcut.fits(system, factors):
            self._shortcut = Shortcut(system, factors)
        with self.timings.of("iterations"):
            norms = self._shortcut.run(b, x)
            if system.underflows(norms) or not self.refinement.accept(self._shortcut, norms, modes, stop, x, samples):
                return False
        self.history = self.refinement.history
        self.trials = [Trial(recipe, 1, time.perf_counter() - start)]
        return True

    def _with_old_factors(self, job: _Job, samples: list[int]) -> list[int]:
        """Refine with the factors of an earlier matrix, for as long as new ones would take. Return the samples left."""
        ready = self._ready
        if not (ready and isinstance(ready.preconditioner, Factors) and ready.system is not self.system):
            return samples
        kept, self._keeps_factors = self._keeps_factors, True
        rounds = self._rounds_with_old_factors
        if (
            not (kept and rounds)
            or self.modes.modes
            or not ready.system
            or ready.system.matrix is not self.system.matrix
        ):
            return samples
        if ready.preconditioner.is_singular.any():
            return samples
        left = list(self._run(ready, Limits(min(rounds, _REFINEMENTS)), job, samples))
        self._keeps_factors = not left
        return left

    def _try(self, job: _Job, samples: list[int]) -> dict[int, Breakdown]:
        """Return the last failure of each sample that no recipe solves."""
        failures: dict[int, Breakdown] = {}
        sticks = self._ready is not None and self._ready.recipe.method == Method.DIRECT
        recipes = [self._ready.recipe] if self._ready and sticks else self._recipes()
        while recipes and samples:
            recipe = recipes.pop(0)
            start = time.perf_counter()
            self.history = []
            try:
                found = self._run(self._set_up(recipe), self._limits(recipe, recipes, job.stop), job, samples)
            except TooLarge as error:
                if self.options.wishes.method == Method.DIRECT and not failures:
                    raise
                found = dict.fromkeys(samples, Breakdown(str(error))) | {
                    n: failures[n] for n in samples if n in failures
                }
            except Breakdown as reason:
                found = dict.fromkeys(samples, reason)
            reason_given = str(next(iter(found.values()), ""))
            self.trials.append(Trial(recipe, max(len(self.history) - 1, 0), time.perf_counter() - start, reason_given))
            failures = {n: own for n, own in failures.items() if n not in samples} | found
            if found and sticks:
                sticks = False
                recipes = [other for other in self._recipes() if other.key != recipe.key]
            samples, recipes = self._after(recipe, recipes, found, job.stop)
        if self._ready and isinstance(self._ready.preconditioner, Factors) and self._facts_of_factors is None:
            self._facts_of_factors = self.facts()
        return failures

    def _after(
        self, recipe: Recipe, following: list[Recipe], failures: dict[int, Breakdown], stop: Stop
    ) -> tuple[list[int], list[Recipe]]:
        """Return the samples that another recipe may solve, and the recipes that are worth it."""
        is_rough = recipe.preconditioning == Preconditioning.MULTIGRID or (
            recipe.method == Method.DIRECT and not recipe.pivots
        )
        samples = [n for n, reason in failures.items() if is_rough or not isinstance(reason, TooSensitive)]
        if stop.max_iterations is not None and recipe.method != Method.DIRECT:
            following = [other for other in following if other.method == recipe.method]
        if recipe.pivots and self._ready and self._ready.recipe is recipe:  # nothing is surer than these
            following = []
        if samples and following:
            log.info("%s failed, as %s; trying %s", recipe, failures[samples[0]], following[0])
            if len(samples) == self.unknowns.samples:
                self._failed.add(recipe.key)
        return samples, following

    def _error(self, sample: int, reason: Breakdown) -> ConvergenceError:
        if isinstance(reason, NoSolution) or not self.trials:
            return ConvergenceError(str(reason))
        message = f"{self.trials[-1].recipe.method} did not reach the tolerance: {reason}"
        system = self.system
        if system.excess_contrast[sample] * system.precision.eps > system.precision.linear_rtol:
            message += (
                f"; the rows of one field differ in size by {system.contrast[sample]:.0e}, which is too much for "
                f"{system.precision.name} if a stiff part is held only by a soft one"
            )
        elif self.modes.counts[sample] or (self._singular_samples() or [False] * (sample + 1))[sample]:
            message += "; the matrix is singular, as without boundary conditions"
        elif not isinstance(reason, TooSensitive) and self.trials[-1].recipe.method != Method.DIRECT:
            message += "; try another method or preconditioner, such as the default ones"
        return ConvergenceError(message, self.history)

    def _singular_samples(self) -> list[bool]:
        factors = self._ready and self._ready.preconditioner
        return factors.is_singular.tolist() if isinstance(factors, Factors) else []

    def _shift_hides_a_null_space(self, factors: Factors) -> np.ndarray:
        """Shifted factors solve with a singular matrix without a sign, but cannot recover a random solution."""
        if self._is_singular is None and factors.is_shifted.any():
            unknowns = self.unknowns
            vectors = unknowns.vectors
            sizes = self.refinement.scales.sizes
            error = unknowns.probe(vectors.new(), sizes, 0)
            product, found = vectors.new(), vectors.new()
            for _ in range(3):
                factors.map_into(self.system.apply(error, product), found)
                vectors.combine(error, -1, found, 1)
                self._is_singular = (unknowns.components.sizes(error) / np.where(sizes > 0, sizes, 1) > _LOST).any(1)
                if not self._is_singular.any():
                    break
        return factors.is_shifted if self._is_singular is None else self._is_singular

    def _warn_of_many_solutions(self, solved: Sequence[int]) -> None:
        factors = self._ready and self._ready.preconditioner
        if not isinstance(factors, Factors) or self.advice.suspects(self.system).given is not None:
            return
        if self.modes.modes:
            is_singular = self.options.wishes.method == Method.DIRECT or not self.system.signs.are_alike
        else:
            is_singular = (factors.is_singular | self._shift_hides_a_null_space(factors))[solved].any()
        if is_singular:
            warn("the matrix is singular, so this solution is one of many; is a condition or a mean value missing?")

    def _faults(self, norms: np.ndarray, x: Array, stop: Stop, terms: Array | None) -> dict[int, Breakdown]:
        faults = self.modes.faults | self.system.faults
        for n, norm in enumerate(norms.tolist()):
            if not math.isfinite(norm):
                faults.setdefault(
                    n, NoSolution("the system has entries that are not finite; check the values of the coefficients")
                )
        if self.modes.modes:
            scales = self.refinement.scales
            if terms is None:
                scales.forget_solution()
                scales.update(self.system, x, self._load, self._load)
            tolerance = max(0 if stop.is_wish else stop.rtol or 0, self.unknowns.precision.fallback_rtol)
            unbalanced = self.modes.unbalanced(self._load, tolerance, scales.terms if terms is None else terms)
            faults = {n: reason for n, reason in unbalanced.items() if norms[n] > stop.atol} | faults
        return faults | self.system.underflows(norms)

    def solve(
        self, b: Array, x: Array, stop: Stop, terms: Array | None = None, samples: Sequence[int] | None = None
    ) -> dict[int, ConvergenceError]:
        """Change the free entries of x, which are the initial guess, until A x = b there. Return the failures.

        If b is itself a residual, `terms` has the sizes of what was added up in its rows.
        """
        unknowns = self.unknowns
        vectors = unknowns.vectors
        wanted = range(vectors.samples) if samples is None else samples
        if wanted and self._takes_shortcut(b, x, stop, wanted):
            self._note_success(wanted)
            return {}
        factors = self._ready and self._ready.preconditioner
        is_trusted = self._took_one_round and isinstance(factors, Factors) and factors.is_symmetric
        if is_trusted and not self._is_symmetric_for_factors():
            assert self._ready is not None
            self._ready = self._ready._replace(system=None)
        self._took_one_round = False
        self.history = []
        self.trials = []
        vectors.device.fill(self._start, 0)
        norms = vectors.norm(self.system.residual(b, unknowns.copy_fixed(self._start, x), self._load))
        if not norms.all():
            vectors.combine(x, 1.0 * (norms == 0), self._start, 1.0 * (norms != 0))
        vectors.copy(self._start, x)
        faults = self._faults(norms, x, stop, terms)
        errors = {
            n: self._error(n, faults[n]) for n in wanted if n in faults and (norms[n] or n not in self.modes.faults)
        }
        left = [n for n in wanted if norms[n] and n not in faults]
        if not left:
            return errors
        if self.modes.modes:
            vectors.combine(vectors.copy(self._balanced, b), -1, self._load, 1)
            b = vectors.combine(self._balanced, 1, self.modes.balance(self._load), 1)
        job = _Job(b, x, norms, stop)
        failures = self._try(job, self._with_old_factors(job, left))
        if self.modes.modes:
            vectors.combine(self.modes.settle(vectors.combine(x, -1, self._start, 1)), 1, self._start, 1)
        if len(failures) < len(left):
            self._note_success([n for n in left if n not in failures])
        return errors | {n: self._error(n, reason) for n, reason in failures.items()}

    def _note_success(self, solved: Sequence[int]) -> None:
        assert self._ready is not None
        iterations = len(self.history) - 1
        self._experience["solves"] += 1
        if self._ready.recipe.method == Method.DIRECT:
            self._took_one_round = iterations == 1
            self._warn_of_many_solutions(solved)
            return
        self._experience["iterations"] = iterations
        log.info("%s: residual %.3g after %d iterations", self._ready.recipe, self.history[-1], iterations)
        if iterations and 0 < self.history[-1] < self.history[0]:
            self.advice.observe(iterations / math.log10(self.history[0] / self.history[-1]))
        if self.trials[0].recipe.preconditioning == Preconditioning.MULTIGRID and self.trials[0].failure:
            warn(f"multigrid has failed, as {self.trials[0].failure}; going on with {self._ready.recipe}")
