"""The one way in which peers are timed."""

import time
from collections.abc import Callable
from typing import Any


def least_time(run: Callable[[], Any], slowest: Callable[[float], float] = float) -> float:
    """Return the least time of the runs that fit in 0.3 s. `slowest` gives the time of the slowest rank."""
    times: list[float] = []
    while sum(times) < 0.3:
        slowest(0.0)
        start = time.perf_counter()
        run()
        times.append(slowest(time.perf_counter() - start))
    return min(times)
