"""Solving with a linear map that has no form behind it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcfc.errors import InputError
from mcfc.runtime.devices.device import Array, in_parts
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.linalg.advice import Advice
from mcfc.runtime.linalg.free_modes import Suspects
from mcfc.runtime.linalg.krylov import RESTART
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.options import Options
from mcfc.runtime.linalg.solver import LinearSolver
from mcfc.runtime.linalg.stopping import Stop
from mcfc.runtime.linalg.system import Unknowns
from mcfc.runtime.linalg.timings import Timings


class _Kept(NamedTuple):
    """The solver of a pattern's last solve. It has a copy of the matrix, which the user cannot change."""

    options: Options
    matrix: Matrix
    solver: LinearSolver


def _new_solver(matrix: LinearMap, options: Options, nullspace: Sequence[Any] | None = None) -> LinearSolver:
    given = None
    if nullspace is not None:
        modes = [in_parts(matrix.device.copy(matrix.operand(mode, "nullspace"))) for mode in nullspace]
        turned = [matrix.rows.combine(matrix.rows.new(), 1j, mode, 0) for mode in modes if matrix.dtype.kind == "c"]
        given = modes + turned
    unknowns = Unknowns(matrix, np.zeros(0, int))
    return LinearSolver(unknowns, matrix, options, Advice(Suspects(given)), Timings(matrix.device))


def _kept_for(matrix: Matrix, options: Options) -> _Kept:
    """It is taken from the pattern while it is in use, so that no other thread gets it."""
    kept = matrix.pattern.analyses.pop(("solver", matrix.dtype), None)
    if matrix.test.ranks.sum(int(kept is None or kept.options != options)):
        own = matrix.copy()
        return _Kept(options, own, _new_solver(own, options))
    if matrix.test.ranks.sum(int(not matrix.device.are_equal(in_parts(kept.matrix.data), in_parts(matrix.data)))):
        matrix.device.combine(in_parts(kept.matrix.data), 1, in_parts(matrix.data), 0)
        kept.solver.set_matrix(kept.matrix)
    return kept


@naming_lack_of_memory
def solve(
    matrix: LinearMap,
    b: ArrayLike | Array,
    *,
    out: Any = None,
    method: str = "auto",
    preconditioner: str | LinearMap | Any = "auto",
    nullspace: Sequence[Any] | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    max_iterations: int | None = None,
    restart: int = RESTART,
    factors: str = "auto",
) -> Any:
    """Return the x with `matrix @ x == b`, as an array of the device. The options are those of Solver.

    `out`, an array or a Function, has the initial guess and gets the solution. A failure leaves it as it was.
    Factors and levels are kept for the next matrix of the same pattern, so a time loop needs no solver object.
    """
    if not isinstance(matrix, LinearMap):
        raise InputError(f"solve: expected a linear map, not {type(matrix).__name__}; see Matrix.from_scipy")
    matrix.require_square("solve")
    stop = Stop(rtol, atol, max_iterations)
    options = Options.of(method, preconditioner, factors, restart)
    load = in_parts(matrix.operand(b, "the right-hand side", matrix.test))
    x: Array = matrix.columns.new() if out is None else matrix.device.copy(in_parts(matrix.operand(out, "out")))
    kept = _kept_for(matrix, options) if isinstance(matrix, Matrix) and nullspace is None else None
    errors = (kept.solver if kept else _new_solver(matrix, options, nullspace)).solve(load, x, stop)
    if kept:
        kept.matrix.pattern.analyses["solver", matrix.dtype] = kept
    for error in errors.values():
        raise error
    if out is None:
        return x.view(matrix.dtype)
    matrix.deliver(x.view(matrix.dtype), getattr(out, "dofs", out))
    return out
