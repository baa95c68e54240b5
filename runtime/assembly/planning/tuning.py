"""Choosing a schedule by timing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mcfc.codegen import cache
from mcfc.codegen.compiler import request_key
from mcfc.codegen.spec.schedules import Body, Mapping, Schedule, Strategy, as_schedule
from mcfc.errors import DeviceError, UnsupportedError, warn
from mcfc.runtime.arrays import relative_error
from mcfc.runtime.assembly.execution.setup import Setup
from mcfc.runtime.devices.roofline import best_time
from mcfc.runtime.progress import Progress, log

#: Makes the call that computes a result with a schedule.
Trial = Callable[[Schedule], Callable[[], Any]]
#: Schedules differ by rounding, which is far less than this many units of the last place.
_ROUNDING = 1e4
#: Seconds for which each schedule is timed.
_SPELL = 0.2


def candidates(setup: Setup) -> list[Schedule]:
    """List the schedules that are worth trying on a device, the default first."""
    if not setup.is_compiled:
        return []
    default = setup.default_schedule
    with_atomics = default.replace(strategy=Strategy.ATOMICS)
    staged = default.replace(body=Body.STAGED)
    if setup.device.is_gpu:
        threads = [Schedule(Mapping.THREADS, width) for width in (64, 256)]
        teams = [Schedule(Mapping.TEAMS, width) for width in (4, 8, 16, 32, 64)]
        return [default, default.replace(strategy=Strategy.TWO_PASS), with_atomics, staged, *threads, *teams]
    lanes = setup.compiled_device.processor.vector_bytes // np.dtype(setup.dtype).itemsize
    widths = [default.replace(width=width) for width in (lanes // 2, 2 * lanes) if 1 < width <= 16]
    two_pass = default.replace(strategy=Strategy.TWO_PASS)
    return [default, default.replace(body=Body.UNROLLED), staged, *widths, two_pass, with_atomics]


def _times(setup: Setup, schedules: list[Schedule], trial: Trial) -> dict[Schedule, float]:
    """Time the schedules that work, and that give the result of the first."""
    mesh = setup.mesh
    times = {}
    expected = None
    with Progress("tuning", len(schedules), delay=0) as progress:
        for schedule in schedules:
            try:
                run = trial(schedule)
                found = run()
            except (DeviceError, UnsupportedError) as error:
                if expected is None or mesh.comm is not None:
                    raise
                log.info("tuning skips %s: %s", schedule, error)
                continue
            if not isinstance(found, float):
                found = setup.device.to_host(found)
            is_wrong = expected is not None and relative_error(found, expected) > _ROUNDING * np.finfo(setup.dtype).eps
            if expected is None:
                expected = found
            if mesh.sum_over_ranks(int(is_wrong)):
                warn(f"tuning rejects the schedule {schedule}: its result differs from the default schedule's")
            else:
                spell = _SPELL if mesh.comm is None else 0  # all ranks must run equally often
                times[schedule] = mesh.sum_over_ranks(best_time(run, setup.device, spell))
            setup.forget_batches()
            progress.step(str(schedule))
    return times


def tune(setup: Setup, what: str, trial: Trial, atomics: bool = False) -> dict[Schedule, float]:
    """Return the seconds of each schedule. Those with atomics, which do not repeat exactly, take part if allowed."""
    default = setup.default_schedule
    if not setup.is_compiled:
        return {}
    requests = [request_key(setup.request(n, default)) for n in range(len(setup.integrals))]
    sizes = [len(domain.entities).bit_length() for domain in setup.domains]
    key = repr((what, requests, setup.device.description, setup.device.threads, sizes, atomics))
    known = cache.load("timings", key)
    if not setup.mesh.sum_over_ranks(int(known is None)):
        return {as_schedule(name): seconds for name, seconds in known.items()}
    schedules = [schedule for schedule in candidates(setup) if atomics or schedule.strategy != Strategy.ATOMICS]
    times = _times(setup, schedules, trial)
    log.info("tuning chose %s", min(times, key=times.__getitem__))
    cache.store("timings", key, {schedule.name: seconds for schedule, seconds in times.items()})
    return times
