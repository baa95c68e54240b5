"""CUDA devices, through CuPy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcfc.codegen.spec.request import Processor
from mcfc.errors import DeviceError
from mcfc.runtime.backends.compiled import CompiledDevice, Launcher


class CudaDevice(CompiledDevice):
    """Work goes to CuPy's current stream, so that it is ordered with the user's own."""

    kind, is_gpu = "cuda", True

    def __init__(self, cupy: Any, index: int) -> None:
        super().__init__()
        self.cupy, self.index, self.name, self.context = cupy, index, f"cuda:{index}", cupy.cuda.Device(index)
        properties = cupy.cuda.runtime.getDeviceProperties(index)
        self.processor = Processor()
        self.largest_array = properties["totalGlobalMem"]
        self.description = (
            f"{properties['name'].decode()}, sm_{properties['major']}{properties['minor']}, "
            f"{self.largest_array / 2**30:.0f} GiB"
        )

    def synchronize(self) -> None:
        self.context.synchronize()

    def holds(self, array: Any) -> bool:
        return isinstance(array, self.cupy.ndarray) and array.device.id == self.index

    def is_plain(self, array: Any) -> bool:
        return array.flags.c_contiguous

    def same_memory(self, a: Any, b: Any) -> bool:
        return a.data.ptr < b.data.ptr + b.nbytes and b.data.ptr < a.data.ptr + a.nbytes

    def adopt(self, array: Any) -> Any:
        """Return another library's array on this kind of device as CuPy's, without a copy."""
        return self.cupy.asarray(array) if hasattr(array, "__cuda_array_interface__") else self.cupy.from_dlpack(array)

    def converted(self, array: Any, dtype: Any) -> Any:
        with self.context:
            return self.cupy.ascontiguousarray(array, dtype)

    def empty(self, size: int, dtype: Any) -> Any:
        self.check_size(size, dtype)
        try:
            with self.context:
                return self.cupy.empty(size, dtype)
        except MemoryError as error:
            raise DeviceError(f"{self!r} is out of memory: {error}") from None

    def upload(self, target: Any, values: np.ndarray) -> None:
        self.transfers += 1
        with self.context:
            target.set(np.ascontiguousarray(values, target.dtype))

    def _read(self, array: Any) -> np.ndarray:
        with self.context:
            return array.get()

    def _compile(self, source: str) -> Any:
        with self.context:
            return self.cupy.RawModule(code=source, options=("--std=c++14",))

    def _launcher(self, program: Any, name: str, scalars: Sequence[Any]) -> Launcher:
        try:
            with self.context:
                kernel = program.get_function(name)
        except (self.cupy.cuda.compiler.CompileException, RuntimeError, OSError) as error:
            raise DeviceError(f"{self!r} cannot build a kernel: {str(error)[:2000]}") from None

        def launch(groups: int, block: tuple[int, int], arguments: Sequence[Any]) -> None:
            with self.context:
                kernel((groups,), block, tuple(arguments))

        return launch


def find_devices() -> list[CudaDevice]:
    try:
        import cupy
    except ImportError:
        raise DeviceError("CUDA needs CuPy; install the extra [cuda12] or [cuda13], as fits your driver") from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except (RuntimeError, OSError) as error:
        raise DeviceError(f"there is no CUDA device ({error}); check the driver with nvidia-smi") from None
    if not count:
        raise DeviceError("there is no CUDA device; check the driver with nvidia-smi")
    return [CudaDevice(cupy, index) for index in range(count)]
