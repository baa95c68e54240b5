"""Launches that are recorded once, and then repeated without the Python code that made them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

#: Called with the number of work-groups, their shape, and the arguments: plain arrays and numbers.
Launcher = Callable[[int, tuple[int, int], Sequence[Any]], None]


class Launched(NamedTuple):
    kernel: Launcher
    groups: int
    block: tuple[int, int]
    arguments: tuple[Any, ...]


class Tape:
    def __init__(self) -> None:
        self.launches: list[Launched] = []
        #: Whether the host has read or written an array meanwhile, so that the launches are not all of the work.
        self.is_interrupted = False


class Recorder(threading.local):
    """The tapes that a thread is writing. There are several where one replay is part of another."""

    def __init__(self) -> None:
        self.tapes: list[Tape] = []


def one_by_one(launches: Sequence[Launched]) -> Callable[[], None]:
    def run() -> None:
        for kernel, groups, block, arguments in launches:
            kernel(groups, block, arguments)

    return run


class Replay:
    """The first call sets up whatever the work needs. The second is recorded as it runs, and later ones replay that.

    `fuse` makes one call of some launches. Work in which the host takes part is simply done each time.
    """

    def __init__(
        self, work: Callable[[], object], recorder: Recorder, fuse: Callable[[list[Launched]], Callable[[], None]]
    ) -> None:
        self._work = work
        self._recorder = recorder
        self._fuse = fuse
        self._calls = 0
        self._launches: list[Launched] = []
        self._fused: Callable[[], None] | None = None

    def _record(self) -> None:
        tape = Tape()
        self._recorder.tapes.append(tape)
        try:
            self._work()
        finally:
            self._recorder.tapes.pop()
        if not tape.is_interrupted:
            self._launches = tape.launches
            self._fused = self._fuse(tape.launches)

    def __call__(self) -> None:
        if self._fused is not None:
            for tape in self._recorder.tapes:
                tape.launches += self._launches
            self._fused()
            return
        self._calls += 1
        if self._calls == 2:
            self._record()
        else:
            self._work()
