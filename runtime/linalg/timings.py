"""Where the time of a solve goes."""

from __future__ import annotations

import time

from mcfc.runtime.devices.device import Device

PHASES = ("assembly", "set-up", "iterations")


class Timings:
    """A phase that starts inside another takes its time from that."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._phases: list[str] = []
        self._since = 0.0
        self.seconds = dict.fromkeys(PHASES, 0.0)

    def reset(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)

    def _book(self) -> None:
        now = time.perf_counter()
        if self._phases:
            self.seconds[self._phases[-1]] += now - self._since
        self._since = now

    def of(self, phase: str) -> Timings:
        """Start a phase, which ends with the `with` block."""
        self._book()
        self._phases.append(phase)
        return self

    def __enter__(self) -> None:
        """The phase has started already."""

    def __exit__(self, error: object, *_: object) -> None:
        try:
            if error is None:
                self._device.synchronize()
        finally:
            self._book()
            self._phases.pop()
