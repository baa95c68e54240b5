"""What CuPy's builds for CUDA and for ROCm have in common."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcfc.errors import DeviceError
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.replay import Launcher

#: The bytes that a kernel's parameters can have on any GPU.
_PARAMETER_BYTES = 4096


def cupy_for(is_hip: bool, remedy: str) -> ModuleType:
    """Return CuPy, if it is built for the platform."""
    platform = "HIP" if is_hip else "CUDA"
    try:
        import cupy
    except ImportError:
        raise DeviceError(f"{platform} needs CuPy; {remedy}") from None
    if getattr(cupy.cuda.runtime, "is_hip", False) != is_hip:
        raise DeviceError(f"this CuPy is not built for {platform}; {remedy}")
    return cupy


class CupyDevice(CompiledDevice):
    """Work goes to CuPy's current stream, so that it is ordered with the user's own."""

    is_gpu = True
    #: What DLPack calls its memory.
    dlpack_type: int

    def __init__(self, cupy: ModuleType, index: int) -> None:
        super().__init__()
        self.cupy = cupy
        self.index = index
        self.name = f"{self.kind}:{index}"
        self.properties = cupy.cuda.runtime.getDeviceProperties(index)
        self.largest_array = self.properties["totalGlobalMem"]
        self.multiprocessors = self.properties.get("multiProcessorCount", self.multiprocessors)
        self.parameter_bytes = _PARAMETER_BYTES

    @contextlib.contextmanager
    def current(self, doing: str = "failed") -> Iterator[None]:
        """Make this CUDA's current device for a while, and turn CUDA's errors into ours.

        Going back to a device makes a context on it, which takes hundreds of megabytes. So a thread that had no context
        stays with this device.
        """
        runtime = self.cupy.cuda.runtime
        try:
            previous = runtime.getDevice()
            goes_back = previous != self.index and bool(self.cupy.cuda.driver.ctxGetCurrent())
            if previous != self.index:
                runtime.setDevice(self.index)
            try:
                yield
            finally:
                if goes_back:
                    runtime.setDevice(previous)
        except MemoryError as error:
            raise DeviceError(f"{self!r} is out of memory: {error}") from None
        except (self.cupy.cuda.compiler.CompileException, RuntimeError, OSError) as error:
            raise DeviceError(f"{self!r} {doing}: {str(error)[:2000]}") from None

    def synchronize(self) -> None:
        with self.current():
            self.cupy.cuda.runtime.deviceSynchronize()

    def holds(self, array: object) -> bool:
        return isinstance(array, self.cupy.ndarray) and array.device.id == self.index

    def is_plain(self, array: Any) -> bool:
        return array.flags.c_contiguous

    def same_memory(self, a: Any, b: Any) -> bool:
        return a.data.ptr < b.data.ptr + b.nbytes and b.data.ptr < a.data.ptr + a.nbytes

    def adopt(self, array: Any) -> Any:
        """DLPack comes first, since only that way do JAX and PyTorch wait for the array to be computed."""
        if isinstance(array, self.cupy.ndarray):
            return array
        with self.current():  # asarray copies to the current device
            if hasattr(array, "__dlpack__"):
                return self.cupy.from_dlpack(array) if array.__dlpack_device__()[0] == self.dlpack_type else array
            return self.cupy.asarray(array) if hasattr(array, "__cuda_array_interface__") else array

    def converted(self, array: Any, dtype: DTypeLike) -> Any:
        if array.dtype == dtype and self.is_plain(array):
            return array
        self.interrupt()
        with self.current():
            return self.cupy.ascontiguousarray(array, dtype)

    def empty(self, size: int, dtype: DTypeLike) -> Any:
        self.check_size(size, dtype)
        with self.current():
            return self.cupy.empty(size, dtype)

    def write(self, target: Any, values: np.ndarray) -> None:
        """From pinned memory the copy would still be under way on return. So an array that may be that is copied."""
        self.interrupt()
        values = np.ascontiguousarray(values, target.dtype)
        with self.current():
            target.set(values if values.flags.owndata else values.copy())

    def read(self, array: Any) -> np.ndarray:
        self.interrupt()
        with self.current():
            return array.get()

    def _compile(self, source: str) -> Any:
        with self.current("cannot build a kernel"):
            return self.cupy.RawModule(code=source, options=("--std=c++14",))

    def _launcher(self, program: Any, name: str, scalars: Sequence[np.dtype | None]) -> Launcher:
        with self.current("cannot build a kernel"):
            kernel = program.get_function(name)
        doing = f"cannot launch {name}"

        def launch(groups: int, block: tuple[int, int], arguments: Sequence[Any]) -> None:
            typed = (dtype.type(given) if dtype else given for dtype, given in zip(scalars, arguments, strict=True))
            with self.current(doing):
                kernel((groups,), block, tuple(typed))

        return launch


def read_through(kind: type[CupyDevice], cupy: ModuleType, array: Any) -> np.ndarray:
    """Copy any library's array on a GPU to the host."""
    index = array.__dlpack_device__()[1] if hasattr(array, "__dlpack_device__") else cupy.cuda.runtime.getDevice()
    device = kind(cupy, index)
    return device.read(device.adopt(array))


def all_of(kind: type[CupyDevice], cupy: ModuleType, tool: str) -> list[CupyDevice]:
    """`tool` is the vendor's program that shows the state of the driver."""
    absence = f"there is no {kind.kind.upper()} device"
    try:
        found = [kind(cupy, index) for index in range(cupy.cuda.runtime.getDeviceCount())]
    except (RuntimeError, OSError) as error:
        raise DeviceError(f"{absence} ({error}); check the driver with {tool}") from None
    if not found:
        raise DeviceError(f"{absence}; check the driver with {tool}")
    return found
