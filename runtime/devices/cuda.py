"""CUDA devices, through CuPy."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from mcfc.codegen import cache
from mcfc.codegen.spec.request import Processor
from mcfc.errors import DeviceError
from mcfc.runtime.devices.replay import Launched, one_by_one
from mcfc.runtime.devices.through_cupy import CupyDevice, all_of, cupy_for, read_through

_INSTALL = "install the extra [cuda12] or [cuda13], as fits your driver"
#: The bytes of a kernel's parameters from CUDA 12.1 and sm_70 on.
_MORE_PARAMETER_BYTES = 32764


_DLPACK_CUDA = 2


class CudaDevice(CupyDevice):
    kind = "cuda"
    language = "cuda"
    dlpack_type = _DLPACK_CUDA

    def __init__(self, cupy: ModuleType, index: int) -> None:
        super().__init__(cupy, index)
        properties = self.properties
        self.architecture = 10 * properties["major"] + properties["minor"]
        self.processor = Processor(
            warp=properties["warpSize"],
            block_memory=properties["sharedMemPerBlock"],
            shared_memory=properties["sharedMemPerMultiprocessor"],
            reserved_memory=2**10 if self.architecture >= 80 else 0,
            registers=properties["regsPerMultiprocessor"],
            threads=properties["maxThreadsPerMultiProcessor"],
            float64_slowdown=properties.get("singleToDoublePrecisionPerfRatio", 2),
        )
        name = properties["name"].decode()
        self.description = f"{name}, sm_{self.architecture}, {self.largest_array / 2**30:.0f} GiB"
        self._ask_compiler()

    def _ask_compiler(self) -> None:
        nvrtc = self.cupy.cuda.nvrtc
        try:
            self._version = nvrtc.getVersion()
            self._architectures = nvrtc.getSupportedArchs()
        except (ImportError, OSError, RuntimeError):
            self.lack = f"CuPy finds no compiler (NVRTC); {_INSTALL}"
            return
        oldest = min(self._architectures)
        if self.architecture < oldest:
            self.lack = (
                f"CUDA {self._version[0]} compiles for sm_{oldest} and later; install the extra [cuda12] in its place"
            )
        if self.architecture >= 70 and min(self._version, _driver_version(self.cupy)) >= (12, 1):
            self.parameter_bytes = _MORE_PARAMETER_BYTES

    def _machine_code(self, source: str) -> bytes:
        nvrtc = self.cupy.cuda.nvrtc
        program = nvrtc.createProgram(source, "kernel.cu", [], [])
        try:
            nvrtc.compileProgram(program, ["--std=c++14", f"-arch=sm_{self.architecture}", "--ftz=false"])
            return nvrtc.getCUBIN(program)
        except nvrtc.NVRTCError:
            raise DeviceError(f"{self!r} cannot build a kernel: {nvrtc.getProgramLog(program)[:2000]}") from None
        finally:
            nvrtc.destroyProgram(program)

    def _compile(self, source: str) -> Any:
        """CuPy has subnormal floats flushed to 0, whatever options it is given. So those kernels go to NVRTC itself."""
        if "typedef float real;" not in source or self.architecture not in self._architectures:
            return super()._compile(source)
        key = repr((self._version, self.architecture, source))
        code = cache.load("libraries", key)
        if code is None:
            code = self._machine_code(source)
            cache.store("libraries", key, code)
        with self.current("cannot load a kernel"), tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(code)
            file.flush()
            module = self.cupy.RawModule(path=file.name)
            module.compile()  # which reads the file
        return module

    def _fused(self, launches: list[Launched]) -> Callable[[], None]:
        """Capturing runs nothing, and needs a stream of its own. The graph is launched on the current one."""
        with self.current("cannot capture a graph"), self.cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            try:
                one_by_one(launches)()
            finally:
                graph = stream.end_capture()

        def replay(kept: object = launches) -> None:
            with self.current("cannot launch a graph"):
                graph.launch()

        return replay


def _driver_version(cupy: ModuleType) -> tuple[int, int]:
    number = cupy.cuda.runtime.driverGetVersion()
    return number // 1000, number % 1000 // 10


def owns(array: Any) -> bool:
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[0] == _DLPACK_CUDA
    return hasattr(array, "__cuda_array_interface__")


def read_array(array: object) -> np.ndarray:
    return read_through(CudaDevice, cupy_for(False, _INSTALL), array)


def find_devices() -> list[CupyDevice]:
    return all_of(CudaDevice, cupy_for(False, _INSTALL), "nvidia-smi")
