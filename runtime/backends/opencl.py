"""OpenCL devices, through PyOpenCL."""

from __future__ import annotations

import functools
import os
import shutil
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcfc.codegen.cache import give_libraries_a_cache
from mcfc.codegen.spec.request import Processor
from mcfc.errors import DeviceError
from mcfc.runtime.backends import pocl
from mcfc.runtime.backends.compiled import CompiledDevice, Launcher

#: Shorter arrays are filled by the driver, which needs no kernel to be built.
_SHORT = 2**17


@functools.cache
def _library() -> Any:
    give_libraries_a_cache()
    try:
        import pyopencl
        import pyopencl.array
    except ImportError as error:
        raise DeviceError(f"PyOpenCL cannot be imported ({error}); run: pip install pyopencl") from None
    return pyopencl


class OpenCLDevice(CompiledDevice):
    kind = "opencl"

    def __init__(self, index: int, device: Any) -> None:
        super().__init__()
        self.cl, self.device, self.name = _library(), device, f"opencl:{index}"
        self.is_gpu = not device.type & self.cl.device_type.CPU or "Oclgrind" in device.name
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else device.max_compute_units
        self.threads = min(device.max_compute_units, cores)
        self.processor = Processor(max(16, 4 * device.native_vector_width_float), block_memory=2**15)
        self.largest_array = device.max_mem_alloc_size
        self._is_bundled = pocl.is_bundled(device.platform.version)
        self._starting: threading.Thread | None = None
        self.description = (
            f"{device.name.strip()}, {device.platform.name}, {device.max_compute_units} compute units, "
            f"{device.global_mem_size / 2**30:.0f} GiB"
        )

    @functools.cached_property
    def queue(self) -> Any:
        """The in-order command queue of all our work, and of our arrays."""
        return self.cl.CommandQueue(self.cl.Context([self.device]))

    def synchronize(self) -> None:
        self.queue.finish()

    def supports(self, dtype: str) -> bool:
        return dtype != "float64" or bool(self.device.double_fp_config)

    def holds(self, array: Any) -> bool:
        if not isinstance(array, self.cl.array.Array) or array.context != self.queue.context:
            return False
        if array.queue is not self.queue:
            array.finish()
        return True

    def is_plain(self, array: Any) -> bool:
        return array.flags.c_contiguous and not array.offset

    def same_memory(self, a: Any, b: Any) -> bool:
        return a.base_data is not None and a.base_data == b.base_data

    def empty(self, size: int, dtype: Any) -> Any:
        self.check_size(size, dtype)
        try:
            return self.cl.array.Array(self.queue, (size,), dtype)
        except self.cl.Error as error:
            raise DeviceError(f"{self!r} is out of memory: {error}") from None

    def upload(self, target: Any, values: np.ndarray) -> None:
        self.transfers += 1
        if target.size:
            self.cl.enqueue_copy(self.queue, target.base_data, np.ascontiguousarray(values, target.dtype))

    def _read(self, array: Any) -> np.ndarray:
        return read_array(array, self.queue)

    def fill(self, y: Any, value: float) -> None:
        if 0 < y.size < _SHORT:
            self.cl.enqueue_fill_buffer(self.queue, y.base_data, y.dtype.type(value), 0, y.nbytes)
        else:
            super().fill(y, value)

    def _built(self, context: Any, source: str) -> Any:
        source, options = pocl.without_header(source) if self._is_bundled else (source, [])
        return self.cl.Program(context, source).build(["-w", *options], cache_dir=False)

    def expect_new_source(self) -> None:
        """Let PoCL start up on another core while loopy is imported."""
        if self._is_bundled and self._starting is None:
            self._starting = threading.Thread(target=self._built, args=(self.queue.context, pocl.unseen_source()))
            self._starting.start()

    def _compile(self, source: str) -> Any:
        if self._starting:
            self._starting.join()
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._built(self.queue.context, source)
        except self.cl.Error as error:
            raise DeviceError(f"{self!r} cannot build a kernel: {str(error)[:2000]}") from None

    def _launcher(self, program: Any, name: str, scalars: Sequence[Any]) -> Launcher:
        kernel, queue, enqueue = self.cl.Kernel(program, name), self.queue, self.cl.enqueue_nd_range_kernel
        setters = [kernel._set_arg_buf if dtype else kernel.set_arg for dtype in scalars]

        def launch(groups: int, block: tuple[int, int], arguments: Sequence[Any]) -> None:
            for n, (setter, value) in enumerate(zip(setters, arguments, strict=True)):
                setter(n, value if scalars[n] else value.base_data)
            try:
                enqueue(queue, kernel, (groups * block[0], block[1]), block)
            except self.cl.Error as error:
                raise DeviceError(f"{self!r} cannot launch {name} in groups of {block}: {error}") from None

        return launch


def read_array(array: Any, queue: Any = None) -> np.ndarray:
    """Copy a PyOpenCL array to the host, whatever its strides."""
    if not array.size:
        return np.zeros(array.shape, array.dtype)
    reach = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
    low, high = sum(min(r, 0) for r in reach), sum(max(r, 0) for r in reach) + array.dtype.itemsize
    span = np.empty((high - low) // array.dtype.itemsize, array.dtype)
    _library().enqueue_copy(
        queue or array.queue, span, array.base_data, src_offset=array.offset + low, wait_for=array.events
    )
    if array.flags.c_contiguous:
        return span.reshape(array.shape)
    return np.ndarray(array.shape, array.dtype, span, -low, array.strides).copy()


def find_devices() -> list[OpenCLDevice]:
    cl, found = _library(), []
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        platforms = []
    for platform in platforms:
        try:
            found += platform.get_devices()
        except cl.Error:
            continue
    usable = [d for d in found if "Portable Computing" not in d.platform.name or shutil.which("ld")]
    if found and not usable:
        raise DeviceError("PoCL needs the linker ld, which is not on PATH; install binutils (apt install binutils)")
    if not usable:
        raise DeviceError(
            "there is no OpenCL device; install your GPU's driver, or for the CPU PoCL "
            "(pip install pocl-binary-distribution, or apt install pocl-opencl-icd)"
        )
    return [OpenCLDevice(index, device) for index, device in enumerate(usable)]
