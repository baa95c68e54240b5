"""Where the time of a solve goes."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator

from mcfc.runtime.devices.device import Device

PHASES = ("assembly", "set-up", "iterations")


class Timings:
    def __init__(self, device: Device) -> None:
        self._device = device
        self.seconds = dict.fromkeys(PHASES, 0.0)

    def reset(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)

    @contextlib.contextmanager
    def of(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
            self._device.synchronize()
        finally:
            self.seconds[phase] += time.perf_counter() - start
