"""Choosing a method for a linear system, and another when that fails."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import TypeVar

import numpy as np

from mcfc.errors import ConvergenceError, InputError, warn
from mcfc.runtime.assembly.conditions.constraints import Constraints
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.operators.linear import LinearMap
from mcfc.runtime.assembly.operators.matrix import Matrix
from mcfc.runtime.assembly.real import RealAssembler
from mcfc.runtime.devices.device import Array
from mcfc.runtime.progress import Progress, log
from mcfc.runtime.solvers import krylov
from mcfc.runtime.solvers.amg import HostMultigrid
from mcfc.runtime.solvers.direct import SHIFT, Direct
from mcfc.runtime.solvers.multigrid.blocks import Blocks
from mcfc.runtime.solvers.null_space import NullSpace
from mcfc.runtime.solvers.refinement import OutOfIterations, Refinement, TooSensitive
from mcfc.runtime.solvers.scales import Scales, excess_contrast
from mcfc.runtime.solvers.stopping import Stop
from mcfc.runtime.solvers.system import Breakdown, NotFinite, System
from mcfc.runtime.solvers.timings import Timings


class Method(StrEnum):
    AUTO = "auto"
    CG = "cg"
    MINRES = "minres"
    GMRES = "gmres"
    DIRECT = "direct"


class Preconditioning(StrEnum):
    AUTO = "auto"
    MULTIGRID = "multigrid"
    JACOBI = "jacobi"
    AMG = "amg"
    NONE = "none"


_ROUNDS = {
    Method.CG: krylov.cg,
    Method.MINRES: krylov.minres,
    Method.GMRES: krylov.gmres,
    Method.DIRECT: krylov.factors,
}
#: Dofs up to which LU factors fit in a few gigabytes, by the dimension of the cells.
_DIRECT_DOFS = {1: 10**7, 2: 2 * 10**6, 3: 2 * 10**5}
#: After so many iterations of GMRES, LU factors are the quicker way where they fit.
_GMRES_PATIENCE = 1000
_MOST_ITERATIONS = 20_000
#: After so many iterations, which cost what some thousands of Jacobi's do, multigrid has stalled.
_MULTIGRID_PATIENCE = 500

_Choice = TypeVar("_Choice", bound=StrEnum)


def _choice(kind: type[_Choice], name: str, value: object) -> _Choice:
    if not isinstance(value, str) or value not in list(kind):
        raise InputError(f"the {name} is one of {', '.join(kind)}, not {value!r}")
    return kind(value)


class LinearSolver:
    """`form` assembles the matrices. `preconditioner` is a name, or the assembler of another form."""

    def __init__(
        self,
        form: RealAssembler,
        constraints: Constraints,
        method: str,
        preconditioner: str | RealAssembler,
        matrix_free: bool,
        null_vectors: Sequence[Array] | None = None,
    ) -> None:
        self.asked = _choice(Method, "method", method)
        self.method = self.asked
        self._form = form
        self.system = System(constraints, form.dtype)
        if isinstance(preconditioner, RealAssembler):
            self.preconditioning = Preconditioning.MULTIGRID
            self.blocks = Blocks(self.system, preconditioner, is_own=False)
        else:
            self.preconditioning = _choice(Preconditioning, "preconditioner", preconditioner)
            self.blocks = Blocks(self.system, form, is_own=True)
        needs_entries = self.asked == Method.DIRECT or self.preconditioning == Preconditioning.AMG
        if matrix_free and needs_entries:
            raise InputError("the direct solver and 'amg' need a matrix, and cannot be matrix-free")
        self.scales = Scales(self.system, "linear")
        self.null_space = NullSpace(self.system, null_vectors)
        self.timings = Timings(form.device)
        fits = self.system.size <= _DIRECT_DOFS[constraints.space.mesh.cell.tdim]
        self._can_factorise = self.asked == Method.AUTO and not matrix_free and fits
        self.may_need_entries = needs_entries or self._can_factorise
        #: Whether an unsymmetric matrix is factorised at once, where that fits.
        self.prefers_factors = False
        self.history: list[float] = []
        self._values: Values = None
        self._is_prepared = False
        self._is_singular = False
        self._lacks_diagonal = False

    @property
    def expects_multigrid(self) -> bool:
        if self.method == Method.DIRECT:
            return False
        if self.preconditioning == Preconditioning.AUTO:
            return self.blocks.may_pay
        return self.preconditioning == Preconditioning.MULTIGRID

    @property
    def _has_multigrid(self) -> bool:
        return self.system.preconditioner is self.blocks

    @property
    def preconditioner(self) -> str:
        """The name of the one in use."""
        if self.method == Method.DIRECT:
            return Preconditioning.NONE
        if self._has_multigrid:
            return Preconditioning.MULTIGRID
        return Preconditioning.JACOBI if self.preconditioning == Preconditioning.AUTO else self.preconditioning

    def set_matrix(self, matrix: LinearMap, values: Values) -> None:
        """Take a new matrix, and the values that it was made with. What is dear to derive waits for the next solve."""
        self._is_prepared = False
        self._values = values
        self.scales.forget_matrix()
        self.system.set_matrix(matrix)

    def _is_symmetric(self) -> bool:
        """Compare y·A x with x·A y for random vectors, scaled so that all rows count alike."""
        system = self.system
        roots = system.vector("r")
        system.device.root(roots, system.inverse_diagonal)
        x = system.vector("p")
        y = system.vector("correction")
        for seed, vector in enumerate((x, y)):
            system.probe(vector, np.ones(len(system.components)), seed)
            system.device.multiply(vector, roots, vector)
        product = system.apply(x, system.vector("q"))
        size = system.norm(product, roots)
        there = system.dot(y, product)
        back = system.dot(x, system.apply(y, product))
        return abs(there - back) <= 1e3 * system.precision.eps * size

    def prepare(self) -> None:
        """Choose the method for the present matrix, and set up its preconditioner."""
        system = self.system
        own_counts = [*system.device.sign_counts(system.diagonal), len(system.constraints.dofs)]
        positive, negative, fixed = system.sum(np.array(own_counts))
        # The counts are sums in the working precision.
        free = (system.size - fixed) * (1 - 10 * system.precision.eps)
        self._lacks_diagonal = positive + negative < free
        has_one_sign = max(positive, negative) >= free
        if self.asked == Method.AUTO and self.method != Method.DIRECT:
            self.method = self._method_for(has_one_sign)
        self._is_singular = False
        system.preconditioner = None
        if self.method == Method.DIRECT:
            self._factorise()
        elif self.preconditioning == Preconditioning.AMG:
            system.preconditioner = HostMultigrid(system, self.method == Method.CG)
        elif self.preconditioning == Preconditioning.MULTIGRID or (has_one_sign and self._multigrid_pays()):
            system.preconditioner = self.blocks
            self.blocks.update(self._values, positive=self.method == Method.MINRES)
        if self._uses_null_space:
            self.null_space.update()
        if self.preconditioning == Preconditioning.NONE:
            # Any constant gives the same iterates. This one keeps their sums in range.
            system.device.fill(system.scaling, 1 / (system.largest(system.diagonal) or 1))
        else:
            system.copy(system.scaling, system.inverse_diagonal)
        if self.method == Method.MINRES:
            system.device.keep_larger(system.scaling, 0, system.scaling)
        self._is_prepared = True

    def _multigrid_pays(self) -> bool:
        if self.preconditioning != Preconditioning.AUTO or not self.blocks.pays():
            return False
        return self.method == Method.CG or (self.asked != Method.AUTO and self._is_symmetric())

    @property
    def _uses_null_space(self) -> bool:
        """Jacobi's method and LU factors do without, and look for it only to explain a failure."""
        return self._has_multigrid or self.null_space.given is not None

    def _method_for(self, has_one_sign: bool) -> Method:
        if has_one_sign:
            if self._is_symmetric():
                return Method.CG
            if not self.prefers_factors:
                return Method.GMRES
        if self.preconditioning == Preconditioning.MULTIGRID:
            return Method.MINRES if self._is_symmetric() else Method.GMRES
        return Method.DIRECT if self._can_factorise else Method.GMRES

    def _factorise(self) -> None:
        matrix = self.system.matrix
        direct = Direct(self.system, matrix if isinstance(matrix, Matrix) else self._form.assemble(self._values))
        self.system.preconditioner = direct
        self.method = Method.DIRECT
        self._is_singular = direct.singular

    def _scale_rows_without_diagonal(self, x: Array, load: Array) -> None:
        """Give such rows, as of a pressure, the scaling that a diagonal entry of the right units would."""
        system = self.system
        self.scales.update(x, load)
        sizes = [self.scales.telling_size(n) for n in range(len(system.components))]
        stand_in = system.by_component(system.vector("p"), sizes)
        system.device.multiply(stand_in, self.scales.weights, stand_in)
        system.device.replace_zeros(system.scaling, stand_in)

    def _attempt(self, b: Array, x: Array, load: Array, stop: Stop) -> None:
        system = self.system
        self.scales.forget_solution()
        if self._lacks_diagonal and system.preconditioner is None:
            self._scale_rows_without_diagonal(x, load)
        most = min(10 * system.size + 100, _MOST_ITERATIONS)
        if self.method == Method.GMRES and self._can_factorise:
            most = _GMRES_PATIENCE
        most = stop.max_iterations or most
        if self._has_multigrid and self.preconditioning == Preconditioning.AUTO:
            most = min(most, _MULTIGRID_PATIENCE)
        damping = max(1, SHIFT / system.precision.eps) if self._is_singular else 1
        refinement = Refinement(self.scales, _ROUNDS[self.method], b, load, stop, damping)
        self.history = refinement.history
        with Progress(self.method) as progress:
            refinement.run(x, most, progress)

    def _failure(self, reason: Breakdown) -> ConvergenceError:
        message = f"{self.method} did not reach the tolerance: {reason}"
        system = self.system
        if excess_contrast(system) * system.precision.eps > system.precision.linear_rtol:
            message += (
                f"; the rows of one field differ in size by {system.contrast:.0e}, which is too much for "
                f"{system.dtype} if a stiff part is held only by a soft one"
            )
        if self._is_singular or not isinstance(reason, OutOfIterations):
            message += "; is the problem singular, as without boundary conditions?"
        return ConvergenceError(message, self.history)

    def _try_another_method(self, reason: Breakdown, stop: Stop) -> bool:
        if self._has_multigrid and self.preconditioning == Preconditioning.AUTO:
            if not isinstance(reason, TooSensitive):
                warn(f"multigrid has failed, as {reason}; going on without it, as preconditioner='jacobi' would")
            self.preconditioning = Preconditioning.JACOBI
            self._is_prepared = False
            return True
        if self.asked != Method.AUTO or stop.max_iterations is not None or isinstance(reason, TooSensitive):
            return False
        if self.method == Method.DIRECT or (self.method == Method.GMRES and not self._can_factorise):
            return False
        log.info("%s failed, as %s; trying another method", self.method, reason)
        if self._can_factorise:
            self._factorise()
        else:
            self.method = Method.GMRES
        return True

    def _check_load(self, load: Array, x: Array, stop: Stop, terms: Array | None) -> None:
        if self.null_space.vectors and self.system.norm(load) > stop.atol:
            if terms is None:
                self.scales.forget_solution()
                self.scales.update(x, load)
            tolerance = max(stop.rtol or 0, self.system.precision.fallback_rtol)
            self.null_space.check(load, tolerance, self.scales.terms if terms is None else terms)

    def _solve_once(self, b: Array, x: Array, load: Array, stop: Stop, terms: Array | None) -> None:
        system = self.system
        if not self._is_prepared:
            with self.timings.of("set-up"):
                self.prepare()
        is_singular = self._uses_null_space and self.null_space.vectors
        with self.timings.of("iterations"):
            if is_singular:
                self._check_load(load, x, stop, terms)
                b = system.copy(system.vector("balanced"), b)
                self.null_space.balance(load, b)
            self._attempt(b, x, load, stop)
            if is_singular:
                change = system.copy(system.vector("correction"), x)
                system.device.combine(change, -1, system.vector("start"), 1)
                self.null_space.settle(change, x)
        if self._has_multigrid:
            self.blocks.observe(len(self.history))

    def solve(self, b: Array, x: Array, stop: Stop, terms: Array | None = None) -> None:
        """Change the free dofs of x, which are the initial guess, until A x = b there.

        If b is itself a residual, `terms` has the sizes of what was added up in its rows.
        """
        system = self.system
        self.history = []
        start = system.vector("start")
        system.device.fill(start, 0)
        system.constraints.copy(start, x)
        load = system.residual(b, start, system.vector("load"))
        load_size = system.largest(load)
        if not math.isfinite(load_size):
            raise ConvergenceError("the system has entries that are not finite; check the values of the coefficients")
        if load_size == 0:
            system.copy(x, start)
            return
        system.copy(start, x)
        while True:
            try:
                self._solve_once(b, x, load, stop, terms)
                break
            except Breakdown as reason:
                system.copy(x, start)
                if not self._try_another_method(reason, stop):
                    if not isinstance(reason, NotFinite) and stop.max_iterations is None:
                        self.null_space.update()
                        self._check_load(load, x, stop, terms)
                    raise self._failure(reason) from None
        log.info("%s: residual %.3g after %d iterations", self.method, self.history[-1], len(self.history) - 1)
        if self._is_singular and self.null_space.given is None:
            warn("the matrix is singular, so this solution is one of many; is a condition or a mean value missing?")
