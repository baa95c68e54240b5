"""What the user asks of an iteration, and what a precision can give."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from mcfc.errors import InputError

#: The plain norm of the residual is brought within rtol as well, unless its units are so uneven that this would take
#: the weighted norm below this part of rtol.
PLAIN_ALLOWANCE = 1e-2


@dataclass(frozen=True)
class Stop:
    """When an iteration is done. None stands for a default."""

    rtol: float | None = None
    atol: float = 0.0
    max_iterations: int | None = None
    #: Whether `rtol` is only what would be enough, so that rounding may stop an iteration short of it.
    is_wish: bool = False

    def __post_init__(self) -> None:
        if not all(isinstance(x, Real) and float(x) >= 0 for x in (self.rtol or 0, self.atol)):
            raise InputError(f"tolerances are numbers from 0, not {self.rtol!r} and {self.atol!r}")
        most = self.max_iterations
        if most is not None and not (isinstance(most, Integral) and most > 0):
            raise InputError(f"max_iterations is a positive integer, not {most!r}")


@dataclass(frozen=True)
class Precision:
    """The tolerances that suit a floating-point type."""

    name: str
    eps: float
    linear_rtol: float
    newton_rtol: float
    #: The relative residual that stands in for the default tolerance once rounding stops all progress.
    fallback_rtol: float
    #: A solution is refused if rounding is estimated to change it by more than this part of its size.
    largest_error: float

    @property
    def noise(self) -> float:
        """The residual that rounding leaves in a row, over the size of its terms. A row adds some tens of them."""
        return 8 * self.eps


PRECISIONS = {
    "float64": Precision("float64", float(np.finfo("float64").eps), 1e-10, 1e-10, 1e-6, 1e-4),
    "float32": Precision("float32", float(np.finfo("float32").eps), 1e-6, 1e-5, 1e-3, 1e-2),
}


class Breakdown(Exception):
    """A method cannot go on with this system."""


class NotFinite(Breakdown):
    """The matrix has an entry that is infinite or NaN."""

    def __init__(self) -> None:
        super().__init__("the matrix has entries that are not finite; check the values of the coefficients")


class TooSlow(Breakdown):
    """The method has used all the iterations that it was given, or would need far more."""


class TooSensitive(Breakdown):
    """The equations hold, but rounding leaves the solution uncertain."""


class NoSolution(Breakdown):
    """No method would do better."""
