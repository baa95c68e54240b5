"""Choosing a method for a linear system, and making sure that it has worked."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from mcfc.errors import ConvergenceError, InputError, warn
from mcfc.runtime.assembly.constraints import Constraints
from mcfc.runtime.assembly.linear import LinearMap
from mcfc.runtime.progress import Progress, log
from mcfc.runtime.solvers.host import Direct, Multigrid
from mcfc.runtime.solvers.krylov import Breakdown, System, cg, gmres

METHODS, PRECONDITIONERS = ("auto", "cg", "gmres", "direct"), ("jacobi", "amg", "none")
#: Dofs up to which "auto" uses LU factors, by the dimension of the cells.
_DIRECT_DOFS = {1: 10**7, 2: 2 * 10**6, 3: 2 * 10**5}
#: The default tolerance, and the residual that is accepted in its place when rounding stops all progress.
_TOLERANCES = {"float64": (1e-10, 1e-6), "float32": (1e-6, 1e-3)}


@dataclass(frozen=True)
class Stop:
    """When an iteration is done. None stands for a default."""

    rtol: float | None = None
    atol: float = 0.0
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(x, Real) and float(x) >= 0 for x in (self.rtol or 0, self.atol)):
            raise InputError(f"tolerances are numbers from 0, not {self.rtol!r} and {self.atol!r}")
        if self.max_iterations is not None and not (
            isinstance(self.max_iterations, Integral) and self.max_iterations > 0
        ):
            raise InputError(f"max_iterations is a positive integer, not {self.max_iterations!r}")


class LinearSolver:
    def __init__(
        self, constraints: Constraints, dtype: str, method: str, preconditioner: str, matrix_free: bool
    ) -> None:
        for name, value, allowed in (("method", method, METHODS), ("preconditioner", preconditioner, PRECONDITIONERS)):
            if value not in allowed:
                raise InputError(f"the {name} is one of {', '.join(allowed)}, not {value!r}")
        if matrix_free and (method == "direct" or preconditioner == "amg"):
            raise InputError("the direct solver and multigrid need a matrix, and cannot be matrix-free")
        self.system, self.preconditioner = System(constraints, dtype), preconditioner
        self.asked = self.method = method
        self.size = self.system.sum(constraints.space.size)
        self._can_factorise = (
            method == "auto" and not matrix_free and self.size <= _DIRECT_DOFS[constraints.space.mesh.cell.tdim]
        )
        self.may_need_entries = self._can_factorise or method == "direct" or preconditioner == "amg"
        self._probes: list[Any] = []
        self.history: list[float] = []

    def _is_symmetric(self) -> bool:
        system, random = self.system, np.random.default_rng(self.system.space.size)
        self._probes = self._probes or [
            system.constraints.fill(system.device.to_device(random.standard_normal(system.space.size), system.dtype), 0)
            for _ in range(2)
        ]
        (x, y), q = self._probes, system.vector("q")
        there, scale = system.dot(y, system.apply(x, q)), system.norm(q)
        return abs(there - system.dot(x, system.apply(y, q))) <= 1e3 * np.finfo(system.dtype).eps * scale

    def _factorise(self) -> None:
        direct = self.system.preconditioner = Direct(self.system)
        self.method, self._singular = "direct", direct.singular

    def set_matrix(self, matrix: LinearMap) -> None:
        system, device, self._singular = self.system, self.system.device, False
        system.matrix, system.preconditioner = matrix, None
        system.scaling = diagonal = system.constraints.fill(matrix.diagonal(), 0)
        if not math.isfinite(system.sum(device.total(diagonal))):
            raise ConvergenceError("the matrix has entries that are not finite; check the values of the coefficients")
        if self.asked == "auto" and self.method != "direct":
            signs = system.sum(np.array([*device.sign_counts(diagonal), len(system.constraints.dofs)]))
            definite = max(signs[:2]) >= (self.size - signs[2]) * (1 - 10 * np.finfo(system.dtype).eps)
            self.method = (
                "direct"
                if not definite and self._can_factorise
                else "cg"
                if definite and self._is_symmetric()
                else "gmres"
            )
        if self.preconditioner == "none":
            device.fill(diagonal, 1)
        device.invert(diagonal)
        if self.method == "direct":
            self._factorise()
        elif self.preconditioner == "amg":
            system.preconditioner = Multigrid(system, self.method == "cg")

    def _round(self, x: Any, r: Any, tolerance: float) -> Iterator[float]:
        if self.method != "direct":
            return (cg if self.method == "cg" else gmres)(self.system, x, r, tolerance)
        self.system.device.combine(x, 1, self.system.precondition(r, self.system.vector("p")), 1)
        return iter([math.inf])

    def _iterate(self, b: Any, x: Any, tolerance: float, floor: float, most: int) -> None:
        """Run the method again and again on the true residual, which alone decides."""
        system, r = self.system, self.system.vector("r")
        self.history = history = [system.residual(b, x, r)]
        with Progress(self.method) as progress:
            while not history[-1] <= tolerance:
                before = history[-1]
                for norm in self._round(x, r, tolerance):
                    history.append(norm)
                    progress.step(f"residual {norm:.2e}")
                    if len(history) > most + 1 or (len(history) > most and tolerance < norm < math.inf):
                        raise Breakdown(f"it has not converged in {most} iterations")
                claimed, history[-1] = history[-1] <= tolerance or self.method == "direct", system.residual(b, x, r)
                if not history[-1] < before * (0.5 if claimed else 0.999) and not history[-1] <= tolerance:
                    if history[-1] <= floor:
                        return
                    raise Breakdown("the residual has stopped falling")

    def solve(self, b: Any, x: Any, stop: Stop, reference: float) -> None:
        """Change the free dofs of x until the residual is below rtol × reference."""
        system, (rtol, floor) = self.system, _TOLERANCES[self.system.dtype]
        if not math.isfinite(reference):
            raise ConvergenceError("the system has entries that are not finite; check the values of the coefficients")
        if not reference:
            system.device.combine(system.vector("p"), 1, x, 0)
            system.device.fill(x, 0)
            return system.constraints.copy(x, system.vector("p"))
        tolerance = max(stop.atol, reference * (rtol if stop.rtol is None else stop.rtol))
        floor = reference * floor if stop.rtol is None else 0
        rescue = self.asked == "auto" and stop.max_iterations is None
        guess = system.vector("guess")
        system.device.combine(guess, 1, x, 0)
        while True:
            most = 1000 if self.method == "gmres" and self._can_factorise else min(10 * self.size + 100, 20000)
            try:
                self._iterate(b, x, tolerance, floor, stop.max_iterations or most)
                break
            except Breakdown as reason:
                if not rescue or self.method == "direct" or (self.method == "gmres" and not self._can_factorise):
                    hint = "; is the problem singular, as without boundary conditions?" * (
                        self._singular or "not con" not in str(reason)
                    )
                    raise ConvergenceError(
                        f"{self.method} did not reach a residual of {tolerance:.3g}: {reason}{hint}", self.history
                    ) from None
                log.info("%s failed, as %s; trying another method", self.method, reason)
            system.device.combine(x, 1, guess, 0)
            self.method = "gmres"
            if self._can_factorise:
                self._factorise()
        log.info("%s: residual %.3g after %d iterations", self.method, self.history[-1], len(self.history) - 1)
        if self._singular:
            warn("the matrix is singular, so this solution is one of many; is a condition or a mean value missing?")
