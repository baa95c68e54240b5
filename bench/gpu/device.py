"""A device that runs every launch as machine code, and can stand behind the checkout's stand-in for CuPy."""

import contextlib
import importlib
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from machine import toolchain
from machine.binary import Kernel, Module
from machine.errors import EstimateError
from machine.executor import execute
from machine.heap import Heap
from machine.launch import Launch, Observer
from model import card, timing
from model.caches import Caches
from model.counts import Counts, count
from model.trace import Trace


@dataclass
class Recording:
    launches: list[tuple[str, Counts]] = field(default_factory=list)
    #: The size of the arrays that were changed by something other than a kernel, such as a memset.
    copied_bytes: int = 0
    caches: Caches = field(default_factory=Caches)

    @property
    def cycles(self) -> float:
        return sum(timing.launch_cycles(counts) for _, counts in self.launches) + timing.copy_cycles(self.copied_bytes)


class Device:
    """Device arrays are NumPy arrays, or the stand-in's wrappers of them."""

    def __init__(self) -> None:
        self.heap = Heap()
        self._recording: Recording | None = None

    def compile(self, source: str, options: Sequence[str] = ()) -> Module:
        return Module(toolchain.build(source, tuple(options)), self.heap)

    @contextlib.contextmanager
    def recording(self) -> Iterator[Recording]:
        """Count the launches that are made meanwhile. The caches start empty."""
        self.heap.read_host()
        self._recording = recording = Recording()
        try:
            yield recording
        finally:
            self._recording = None
        recording.copied_bytes += self.heap.read_host()

    def launch(self, kernel: Kernel, grid: tuple, block: tuple, arguments: Sequence, shared_bytes: int = 0) -> None:
        launch = Launch(kernel, _three(grid), _three(block), self._packed(arguments), int(shared_bytes))
        card.resident_blocks(launch)  # refuses what a card would
        changed = self.heap.read_host()
        if self._recording is None:
            execute(launch, self.heap, Observer())
        else:
            trace = Trace(launch)
            execute(launch, self.heap, trace)
            self._recording.launches.append((kernel.name, count(trace, self._recording.caches)))
            self._recording.copied_bytes += changed
        self.heap.write_host()

    def _packed(self, arguments: Sequence) -> bytes:
        packed = b""
        for argument in arguments:
            value = getattr(argument, "_host", argument)
            value = np.asarray(np.uint64(self.heap.address_of(value)) if isinstance(value, np.ndarray) else value)
            packed += bytes(-len(packed) % value.dtype.alignment) + value.tobytes()
        return packed


def _three(sizes: tuple) -> tuple[int, int, int]:
    return (*map(int, sizes), 1, 1)[:3]


def stand_behind_cupy(device: Device) -> None:
    """Make `import cupy` give the stand-in of the checkout in the current folder, with its kernels on `device`."""
    support = Path("tests/support").resolve()
    if not (support / "cupy_on_host.py").exists():
        raise EstimateError("run this from the root of an mcfc checkout: there is no tests/support/cupy_on_host.py")
    sys.path.append(str(support))
    cupy = sys.modules["cupy"] = importlib.import_module("cupy_on_host")
    properties = cupy.machine.properties(0) | card.PROPERTIES
    cupy.machine.properties = lambda index: properties

    class RawKernel:
        def __init__(self, kernel: Kernel) -> None:
            self.kernel = kernel
            self.num_regs = kernel.registers
            self.shared_size_bytes = kernel.shared_bytes
            self.local_size_bytes = kernel.stack_bytes

        def __call__(self, grid: tuple, block: tuple, args: Sequence, shared_mem: int = 0, stream=None) -> None:
            device.launch(self.kernel, grid, block, args, shared_mem)

    class RawModule:
        def __init__(self, code: str, options: Sequence[str] = (), **_) -> None:
            self.module = device.compile(code, options)

        def get_function(self, name: str) -> RawKernel:
            return RawKernel(self.module.kernel(name))

    cupy.RawModule = RawModule
    cupy.install()
