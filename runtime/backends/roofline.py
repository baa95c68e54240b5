"""The limits of a device, as measured."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcfc.codegen.spec.dialects import C_TYPES, DIALECTS
from mcfc.runtime.backends.device import Device

_CHAINS, _ROUNDS = 12, 20000


class Cost(NamedTuple):
    """Counted floating-point operations, and the bytes that must cross the memory bus at least once."""

    flops: float
    bytes: float


class Limits(NamedTuple):
    flops_per_second: float
    bytes_per_second: float

    def share(self, cost: Cost, seconds: float) -> float:
        """Return the least time that these limits allow, over the time taken. Data in a cache can put it above 1."""
        return max(cost.flops / self.flops_per_second, cost.bytes / self.bytes_per_second) / seconds


def best_time(run: Callable[[], Any], device: Device, seconds: float = 0.2) -> float:
    """Return the least time of at least three runs."""
    times: list[float] = []
    device.synchronize()
    while len(times) < 3 or (sum(times) < seconds and len(times) < 50):
        start = time.perf_counter()
        run()
        device.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def _peak(device: Any, dtype: str) -> float:
    """Time independent chains of multiply-adds."""
    dialect, chains = DIALECTS[device.kind], range(_CHAINS)
    lanes = 1 if device.is_gpu else min(16, device.processor.vector_bytes // np.dtype(dtype).itemsize)
    kind, (groups, block) = (
        f"{C_TYPES[dtype]}{lanes if lanes > 1 else ''}",
        (2048, 256) if device.is_gpu else (100 * device.threads, 1),
    )
    source = (
        f"{dialect.types(dtype)}{dialect.kernel.format(x=block, y=1, threads=block)}"
        f" peak({dialect.global_}{kind} *y, real a)\n"
        f"{{ const index_t at = {dialect.group} * {block} + {dialect.thread[0]};\n"
        + "".join(f"{kind} s{n} = y[at] + {n};\n" for n in chains)
        + f"for (int k = 0; k < {_ROUNDS}; ++k) {{ {' '.join(f's{n} = s{n} * a + a;' for n in chains)} }}\n"
        + f"y[at] = {' + '.join(f's{n}' for n in chains)}; }}\n"
    )
    launch, y = device.build(source, "peak", [None, np.dtype(dtype)]), device.zeros(groups * block * lanes, dtype)
    return (
        2 * _CHAINS * _ROUNDS * y.size / best_time(lambda: launch(groups, (block, 1), [y, y.dtype.type(0.5)]), device)
    )


@functools.cache
def measure_limits(device: Device, dtype: str) -> Limits:
    size = 2**27 // np.dtype(dtype).itemsize
    x, y = device.zeros(size, dtype), device.zeros(size, dtype)
    bandwidth = 3 * x.nbytes / best_time(lambda: device.combine(y, 1, x, 1), device)
    if device.kind != "numpy":
        return Limits(_peak(device, dtype), bandwidth)
    square = np.ones((1000, 1000), dtype)
    return Limits(2e9 / best_time(lambda: square @ square, device), bandwidth)
