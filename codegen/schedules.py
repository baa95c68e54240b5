"""Schedules: how cells are spread over a device, and how their results are added up."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass

from mcfc.errors import InputError

MAPPINGS = ("lanes", "threads", "teams")
STRATEGIES = ("patches", "two-pass", "atomics")
BODIES = ("unrolled", "staged", "sum-factorised")


@dataclass(frozen=True)
class Schedule:
    """A choice that changes speed, and results only by rounding. A field left at its default is chosen by cost.

    mapping: "lanes" gives each cell a vector lane of a CPU core, "threads" one GPU thread, "teams" several.
    width: the lanes per vector, the threads per block, or the threads per cell.
    strategy: "patches" (lanes only) and "two-pass" are reproducible bit for bit; "atomics" is not.
    body: "unrolled", "staged" (dense tables, in register tiles) or "sum-factorised". A kernel to which the
        body does not apply is staged.
    """

    mapping: str
    width: int = 0
    strategy: str = ""
    body: str = ""

    def __post_init__(self) -> None:
        for value, allowed in (
            (self.mapping, MAPPINGS),
            (self.strategy or STRATEGIES[0], STRATEGIES),
            (self.body or BODIES[0], BODIES),
        ):
            if value not in allowed:
                raise InputError(f"schedule: {value!r} is not one of {', '.join(allowed)}")
        if self.width not in ((0, 1, 2, 4, 8, 16) if self.mapping == "lanes" else range(257)):
            raise InputError(f"schedule: the width is 1, 2, 4, 8 or 16 lanes, or up to 256 threads, not {self.width}")
        if self.strategy == "patches" and self.mapping != "lanes":
            raise InputError(f"schedule: patches need lanes; {self.mapping} take two-pass or atomics")

    @property
    def name(self) -> str:
        """The text that `as_schedule` reads, such as "lanes4" or "teams16+atomics"."""
        return "+".join(filter(None, (f"{self.mapping}{self.width or ''}", self.strategy, self.body)))

    def __str__(self) -> str:
        return self.name

    def replace(self, **changes: object) -> Schedule:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


def as_schedule(schedule: Schedule | str) -> Schedule:
    if isinstance(schedule, Schedule):
        return schedule
    first, *options = str(schedule).split("+")
    match = re.fullmatch(r"([a-z]+)(\d*)", first)
    if not match or not set(options) <= {*STRATEGIES, *BODIES}:
        raise InputError(
            f"unknown schedule {schedule!r}; write one of {', '.join(MAPPINGS)}, then a width, then "
            f"options with +, from {', '.join(STRATEGIES + BODIES)}; for example lanes8+staged"
        )
    strategy, body = (next((o for o in options if o in allowed), "") for allowed in (STRATEGIES, BODIES))
    return Schedule(match[1], int(match[2] or 0), strategy, body)
