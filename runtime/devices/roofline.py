"""The limits of a device, as measured."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcfc.codegen.spec.dialects import DIALECTS
from mcfc.codegen.targets.helpers import Helpers
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Device

#: Independent chains, enough to hide the latency of a multiply-add.
_CHAINS = 12
#: They grow from this length until a run takes this long, since cards differ sixtyfold in float64.
_FIRST_ROUNDS, _RUN_SECONDS = 100, 0.005
#: Blocks and their threads, enough to fill the largest GPU.
_GPU_LAUNCH = 2048, 256
#: The bytes of a vector that no cache holds.
_STREAMED_BYTES = 2**27


class Cost(NamedTuple):
    """Counted floating-point operations, and the bytes that must cross the memory bus at least once."""

    flops: float
    bytes: float
    #: The part of each kernel in the flops, where that is known.
    flops_of_kernels: tuple[float, ...] = ()


class Limits(NamedTuple):
    flops_per_second: float
    bytes_per_second: float

    def share(self, cost: Cost, seconds: float) -> float:
        """Return the least time that these limits allow, over the time taken. Data in a cache can put it above 1."""
        return max(cost.flops / self.flops_per_second, cost.bytes / self.bytes_per_second) / seconds


def best_time(run: Callable[[], object], device: Device, seconds: float = 0.2) -> float:
    """Return the least time of at least three runs."""
    times: list[float] = []
    device.synchronize()
    while len(times) < 3 or (sum(times) < seconds and len(times) < 50):
        start = time.perf_counter()
        run()
        device.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def _peak_source(device: CompiledDevice, dtype: str, lanes: int, block: int) -> str:
    dialect = DIALECTS[device.language]
    value = "stored_realv" if lanes > 1 else "real"
    parameters = ", ".join([*dialect.launch_parameters, f"{dialect.global_}{value} *y", "real a", "int rounds"])
    chains = [f"s{n}" for n in range(_CHAINS)]
    lines = [
        Helpers(device.language, dtype, lanes).preamble(set()) + dialect.kernel_start((block, 1)),
        f"peak({parameters}) {{",
        f"const index_t at = {dialect.group} * {block} + {dialect.thread[0] if dialect.thread else 0};",
        *(f"{value} {chain} = y[at] + {n};" for n, chain in enumerate(chains)),
        "for (int k = 0; k < rounds; ++k) {",
        *(f"{chain} = {chain} * a + a;" for chain in chains),
        f"}} y[at] = {' + '.join(chains)}; }}",
    ]
    return lines[0] + " " + "\n".join(lines[1:])


def _peak(device: CompiledDevice, dtype: str) -> float:
    """Time independent chains of multiply-adds."""
    lanes = 1
    groups, block = _GPU_LAUNCH
    if not device.is_gpu:
        lanes = min(16, device.processor.vector_bytes // np.dtype(dtype).itemsize)
        groups = 100 * device.threads
        block = 1
    launch = device.build(
        _peak_source(device, dtype, lanes, block), "peak", [None, np.dtype(dtype), np.dtype(np.int32)]
    )
    y = device.zeros(groups * block * lanes, dtype)

    def seconds(rounds: int) -> float:
        return best_time(lambda: launch(groups, (block, 1), [y, 0.5, rounds]), device, _RUN_SECONDS)

    rounds = _FIRST_ROUNDS
    while (taken := seconds(rounds)) < _RUN_SECONDS:
        rounds *= 4
    return 2 * _CHAINS * rounds * y.size / taken


@functools.cache
def measure_limits(device: Device, dtype: str) -> Limits:
    size = _STREAMED_BYTES // np.dtype(dtype).itemsize
    x = device.zeros(size, dtype)
    y = device.zeros(size, dtype)
    bandwidth = 3 * x.nbytes / best_time(lambda: device.combine(y, 1, x, 1), device)
    if isinstance(device, CompiledDevice):
        return Limits(_peak(device, dtype), bandwidth)
    square = np.ones((1000, 1000), dtype)
    return Limits(2 * len(square) ** 3 / best_time(lambda: square @ square, device), bandwidth)
