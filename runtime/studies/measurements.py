"""One timing, with all that a reader needs to judge it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

#: The largest error against the reference, relative to its largest entry.
TOLERANCES = {"float64": 1e-10, "float32": 2e-4, "complex128": 1e-10, "complex64": 2e-4}


class Problem(NamedTuple):
    form: str
    job: str
    degree: int
    cells: int
    dtype: str


@dataclass(frozen=True)
class Measurement:
    """One form on one mesh and device, under one schedule. Rates are those of the fastest repeat."""

    form: str
    device: str
    schedule: str
    dtype: str
    seconds: float
    cells_per_second: float
    #: What the kernels execute. This and the roofline are None for the NumPy reference.
    flops_per_second: float | None
    #: The least time in which the device could do `fewest_flops` and move `bytes`, over `seconds`.
    roofline: float | None
    #: None if the result is not finite.
    error: float | None
    description: str
    #: "assembly", or "action" for the product of a matrix-free operator.
    job: str = "assembly"
    degree: int = 0
    cells: int = 0
    dofs: int = 0
    repeats: int = 1
    median_seconds: float | None = None
    slowest_seconds: float | None = None
    fewest_flops: float | None = None
    bytes: float | None = None
    #: The device's limits, as measured.
    peak_flops_per_second: float | None = None
    peak_bytes_per_second: float | None = None
    machine: str = ""
    processor: str = ""
    system: str = ""
    versions: str = ""
    date: str = ""

    @property
    def problem(self) -> Problem:
        return Problem(self.form, self.job, self.degree, self.cells, self.dtype)

    @property
    def platform(self) -> tuple[str, str]:
        return self.machine, self.description

    @property
    def is_right(self) -> bool:
        return self.error is not None and self.error <= TOLERANCES[self.dtype]

    @property
    def spread(self) -> float:
        """How much longer the slowest repeat took than the fastest, as a part of that."""
        return (self.slowest_seconds or self.seconds) / self.seconds - 1
