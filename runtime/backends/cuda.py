"""CUDA devices, through CuPy."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcfc.codegen.spec.request import Processor
from mcfc.errors import DeviceError
from mcfc.runtime.backends.compiled import CompiledDevice, Launcher

_INSTALL = "install the extra [cuda12] or [cuda13], as fits your driver"
#: The bytes of a kernel's parameters. From CUDA 12.1 on, sm_70 and later allow more.
_PARAMETER_BYTES, _MORE_PARAMETER_BYTES = 4096, 32764


def _library() -> ModuleType:
    try:
        import cupy
    except ImportError:
        raise DeviceError(f"CUDA needs CuPy; {_INSTALL}") from None
    return cupy


class CudaDevice(CompiledDevice):
    """Work goes to CuPy's current stream, so that it is ordered with the user's own."""

    kind = "cuda"
    is_gpu = True

    def __init__(self, cupy: ModuleType, index: int) -> None:
        super().__init__()
        self.cupy = cupy
        self.index = index
        self.name = f"cuda:{index}"
        properties = cupy.cuda.runtime.getDeviceProperties(index)
        architecture = 10 * properties["major"] + properties["minor"]
        self.processor = Processor(
            warp=properties["warpSize"],
            block_memory=properties["sharedMemPerBlock"],
            shared_memory=properties["sharedMemPerMultiprocessor"],
            registers=properties["regsPerMultiprocessor"],
            threads=properties["maxThreadsPerMultiProcessor"],
        )
        self.largest_array = properties["totalGlobalMem"]
        self.description = f"{properties['name'].decode()}, sm_{architecture}, {self.largest_array / 2**30:.0f} GiB"
        self._ask_compiler(architecture)

    def _ask_compiler(self, architecture: int) -> None:
        nvrtc = self.cupy.cuda.nvrtc
        try:
            version = nvrtc.getVersion()
            oldest = min(nvrtc.getSupportedArchs())
        except (ImportError, OSError, RuntimeError):
            self.lack = f"CuPy finds no compiler (NVRTC); {_INSTALL}"
            return
        if architecture < oldest:
            self.lack = f"CUDA {version[0]} compiles for sm_{oldest} and later; install the extra [cuda12] in its place"
        has_more = architecture >= 70 and min(version, _driver_version(self.cupy)) >= (12, 1)
        self.parameter_bytes = _MORE_PARAMETER_BYTES if has_more else _PARAMETER_BYTES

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

    def adopt(self, array: object) -> Any:
        """Return another library's CUDA array as CuPy's. One on this device is not copied."""
        if isinstance(array, self.cupy.ndarray):
            return array
        with self.current():  # asarray copies to the current device
            if hasattr(array, "__cuda_array_interface__"):
                return self.cupy.asarray(array)
            return self.cupy.from_dlpack(array)

    def converted(self, array: Any, dtype: DTypeLike) -> Any:
        if array.dtype == dtype and self.is_plain(array):
            return array
        with self.current():
            return self.cupy.ascontiguousarray(array, dtype)

    def empty(self, size: int, dtype: DTypeLike) -> Any:
        self.check_size(size, dtype)
        with self.current():
            return self.cupy.empty(size, dtype)

    def upload(self, target: Any, values: np.ndarray) -> None:
        self.transfers += 1
        with self.current():
            target.set(np.ascontiguousarray(values, target.dtype))

    def read(self, array: Any) -> np.ndarray:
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
            with self.current(doing):
                kernel((groups,), block, tuple(arguments))

        return launch


def _driver_version(cupy: ModuleType) -> tuple[int, int]:
    number = cupy.cuda.runtime.driverGetVersion()
    return number // 1000, number % 1000 // 10


def read_array(array: object) -> np.ndarray:
    """Copy any library's CUDA array to the host."""
    cupy = _library()
    index = array.__dlpack_device__()[1] if hasattr(array, "__dlpack_device__") else cupy.cuda.runtime.getDevice()
    device = CudaDevice(cupy, index)
    return device.read(device.adopt(array))


def find_devices() -> list[CudaDevice]:
    cupy = _library()
    try:
        found = [CudaDevice(cupy, index) for index in range(cupy.cuda.runtime.getDeviceCount())]
    except (RuntimeError, OSError) as error:
        raise DeviceError(f"there is no CUDA device ({error}); check the driver with nvidia-smi") from None
    if not found:
        raise DeviceError("there is no CUDA device; check the driver with nvidia-smi")
    return found
