"""Schedules: how cells are spread over a device, and how their results are added up."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

from mcfc.errors import InputError


class Choice(StrEnum):
    """One of a closed set of words. It equals its word, and is shown as that."""

    def __repr__(self) -> str:
        return repr(self.value)

    @classmethod
    def words(cls) -> list[str]:
        return [member.value for member in cls if member.value]

    @classmethod
    def named(cls, word: object, what: str) -> Self:
        if not isinstance(word, str) or word not in list(cls):
            raise InputError(f"{what} is one of {', '.join(cls.words())}, not {word!r}")
        return cls(word)


class Mapping(Choice):
    #: Each cell has a vector lane of a CPU core.
    LANES = "lanes"
    #: Each cell has a GPU thread.
    THREADS = "threads"
    #: Each cell has several GPU threads.
    TEAMS = "teams"
    #: Nothing is tiled or mapped: one thread takes all cells.
    PLAIN = "plain"


class Strategy(Choice):
    OPEN = ""
    PATCHES = "patches"
    TWO_PASS = "two-pass"
    ATOMICS = "atomics"
    BLOCKS = "blocks"


class Body(Choice):
    OPEN = ""
    UNROLLED = "unrolled"
    STAGED = "staged"
    SUM_FACTORISED = "sum-factorised"


#: The lengths of OpenCL's vectors.
_LANES = (1, 2, 4, 8, 16)
#: The largest work-group that all GPUs can run.
MOST_THREADS = 256


@dataclass(frozen=True, init=False)
class Schedule:
    """A choice that changes speed, and results only by rounding. A field left at its default is chosen by cost.

    mapping: "lanes" gives each cell a vector lane of a CPU core, "threads" one GPU thread, "teams" several.
        "plain" maps nothing, and is the start for a schedule of your own.
    width: the lanes per vector, the threads per block, the threads per cell, or the cells per plain batch.
    strategy: "patches" (for lanes), "blocks" (for threads and teams) and "two-pass" are reproducible bit for bit;
        "atomics" is not.
    body: "unrolled", "staged" (dense tables, in register tiles) or "sum-factorised". A kernel to which the
        body does not apply is staged.
    """

    mapping: Mapping
    width: int = 0
    strategy: Strategy = Strategy.OPEN
    body: Body = Body.OPEN

    def __init__(self, mapping: str, width: int = 0, strategy: str = "", body: str = "") -> None:
        object.__setattr__(self, "mapping", Mapping.named(mapping, "the mapping of a schedule"))
        object.__setattr__(self, "width", width)
        object.__setattr__(self, "strategy", Strategy.named(strategy or "", "the strategy of a schedule"))
        object.__setattr__(self, "body", Body.named(body or "", "the body of a schedule"))
        if width not in ((0, *_LANES) if mapping == Mapping.LANES else range(MOST_THREADS + 1)):
            raise InputError(f"schedule: the width is 1, 2, 4, 8 or 16 lanes, or up to 256 threads, not {width}")
        if strategy == Strategy.PATCHES and mapping != Mapping.LANES:
            raise InputError(f"schedule: patches need lanes; {mapping} take two-pass or atomics")
        if strategy == Strategy.BLOCKS and mapping not in (Mapping.THREADS, Mapping.TEAMS):
            raise InputError(f"schedule: blocks need threads or teams, not {mapping}")

    @property
    def name(self) -> str:
        """The text that `as_schedule` reads, such as "lanes4" or "teams16+atomics"."""
        return "+".join(filter(None, (f"{self.mapping}{self.width or ''}", self.strategy, self.body)))

    def __str__(self) -> str:
        return self.name

    def replace(self, **changes: Any) -> Schedule:
        return dataclasses.replace(self, **changes)


def as_schedule(schedule: Schedule | str) -> Schedule:
    if isinstance(schedule, Schedule):
        return schedule
    first, *options = str(schedule).split("+")
    match = re.fullmatch(r"([a-z]+)(\d*)", first)
    if not match or not set(options) <= {*Strategy.words(), *Body.words()}:
        raise InputError(
            f"unknown schedule {schedule!r}; write one of {', '.join(Mapping)}, then a width, then "
            f"options with +, from {', '.join(Strategy.words() + Body.words())}; for example lanes8+staged"
        )
    strategy = next((option for option in options if option in Strategy.words()), "")
    body = next((option for option in options if option in Body.words()), "")
    return Schedule(match[1], int(match[2] or 0), strategy, body)
