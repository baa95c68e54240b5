"""Choosing a schedule by timing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mcfc.codegen import cache
from mcfc.codegen.compiler import request_key
from mcfc.codegen.schedules import Schedule, as_schedule
from mcfc.errors import DeviceError, UnsupportedError, warn
from mcfc.runtime.arrays import relative_error
from mcfc.runtime.assembly.jobs import Setup
from mcfc.runtime.backends.roofline import best_time
from mcfc.runtime.progress import Progress, log


def candidates(setup: Setup) -> list[Schedule]:
    """List the schedules that are worth trying on a device, the default first."""
    device, default = setup.device, setup.default_schedule
    if device.kind == "numpy":
        return []
    if device.is_gpu:
        others = [Schedule("threads", n) for n in (64, 256)] + [Schedule("teams", n) for n in (4, 8, 16, 32, 64)]
        return [default, default.replace(strategy="atomics"), default.replace(body="staged"), *others]
    lanes = device.vector_bytes // np.dtype(setup.dtype).itemsize
    return [
        default,
        *(default.replace(body=body) for body in ("unrolled", "staged")),
        *(default.replace(width=n) for n in (lanes // 2, 2 * lanes) if 1 < n <= 16),
        *(default.replace(strategy=strategy) for strategy in ("two-pass", "atomics")),
    ]


def tune(setup: Setup, what: str, build: Callable[[Schedule], Callable[[], Any]]) -> Schedule:
    """Return the fastest reproducible schedule. `build` gives the call that computes a result with one."""
    device, mesh, default = setup.device, setup.mesh, setup.default_schedule
    if device.kind == "numpy":
        return default
    keys = [request_key(setup.request(n, default)) for n in range(len(setup.integrals))]
    key = repr(
        (what, keys, device.description, device.threads, [len(entities).bit_length() for entities in setup.entities])
    )
    known = cache.load("schedules", key)
    if not mesh.sum_over_ranks(int(known is None)):
        return as_schedule(known)
    schedules = [schedule for schedule in candidates(setup) if schedule.strategy != "atomics"]
    times, expected = {}, None
    with Progress("tuning", len(schedules), delay=0) as progress:
        for schedule in schedules:
            try:
                run = build(schedule)
                found = run()
            except (DeviceError, UnsupportedError) as error:
                if schedule == default or mesh.comm is not None:
                    raise
                log.info("tuning skips %s: %s", schedule, error)
                continue
            found = found if isinstance(found, float) else device.to_host(found)
            expected = found if expected is None else expected
            wrong = relative_error(found, expected) > 1e4 * np.finfo(setup.dtype).eps and schedule != default
            if mesh.sum_over_ranks(int(wrong)):
                warn(f"tuning rejects the schedule {schedule}: its result differs from the default schedule's")
            else:  # all ranks must run equally often
                times[schedule] = mesh.sum_over_ranks(best_time(run, device, 0.2 * (mesh.comm is None)))
            setup.forget_batches()
            progress.step(str(schedule))
    best = min(times, key=times.__getitem__)
    log.info("tuning chose %s", best)
    cache.store("schedules", key, best.name)
    return best
