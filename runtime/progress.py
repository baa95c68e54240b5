"""Progress of long work: a bar on a terminal, and otherwise the "mcfc" logger."""

from __future__ import annotations

import logging
import sys
import time

log = logging.getLogger("mcfc")
_SECONDS_BETWEEN_LINES = 5


class Progress:
    """A bar appears only once the work has taken `delay` seconds."""

    def __init__(self, title: str, total: int | None = None, delay: float = 1.0) -> None:
        self.title = title
        self.total = total
        self.count = 0
        self._logged = time.monotonic()
        self._bar = None
        if sys.stderr is not None and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(desc=title, total=total, delay=delay, leave=False)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def step(self, note: str = "", count: int = 1) -> None:
        self.count += count
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)
        elif time.monotonic() - self._logged > _SECONDS_BETWEEN_LINES:
            self._logged = time.monotonic()
            log.info("%s: %d%s %s", self.title, self.count, f" of {self.total}" if self.total else "", note)
