"""OpenCL devices, through PyOpenCL."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import dataclasses
import functools
import math
import mmap
import os
import re
import shutil
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from platform import machine
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcfc.codegen.cache import cache_directory, give_libraries_a_cache
from mcfc.codegen.locks import ForkSafeLock, once
from mcfc.codegen.spec.request import Processor
from mcfc.codegen.spec.schedules import MOST_THREADS
from mcfc.errors import DeviceError
from mcfc.runtime.devices import pocl, pocl_target
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.replay import Launcher

#: The driver fills arrays on one core, but needs no kernel. It gets those that are shorter than the first number, and
#: longer ones until they add up to the second, which takes it about as long as building a kernel would.
_SHORT, _FILLED_BY_DRIVER = 2**17, 2**24
#: Bytes from which an array holds at least one whole huge page.
_HUGE_ARRAY = 2**22


@functools.cache
def _library() -> Any:
    give_libraries_a_cache()
    try:
        import pyopencl
        import pyopencl.array
        import pyopencl.characterize
        import pyopencl.tools
    except ImportError as error:
        raise DeviceError(f"PyOpenCL cannot be imported ({error}); run: pip install pyopencl") from None
    return pyopencl


def _processor(device: Any, is_gpu: bool) -> Processor:
    """OpenCL does not tell the limits of a multiprocessor, so those are the least of the vendor's recent GPUs."""
    usual = Processor(max(16, 4 * device.native_vector_width_float), block_memory=min(device.local_mem_size, 2**15))
    if is_gpu and "cl_amd_device_attribute_query" in device.extensions:
        return dataclasses.replace(usual, warp=device.wavefront_width_amd, shared_memory=2**16)
    return dataclasses.replace(usual, shared_memory=2**16) if is_gpu else usual


def _lack(device: Any, is_gpu: bool) -> str:
    if not device.available or not device.compiler_available:
        return "its driver says that it is not available, or has no compiler"
    if "Portable Computing" in device.platform.name and not shutil.which("ld"):
        return "PoCL needs the linker ld, which is not on PATH; install binutils (apt install binutils)"
    if "llvmpipe" in device.name:
        return "Mesa's llvmpipe cuts long loops short without a word; use PoCL"
    if is_gpu and device.max_work_group_size < MOST_THREADS:
        return f"its work-groups have at most {device.max_work_group_size} threads, and kernels need {MOST_THREADS}"
    return ""


class OpenCLDevice(CompiledDevice):
    kind = "opencl"
    language = "opencl"
    exports_arrays = False

    def __init__(self, index: int, device: Any) -> None:
        super().__init__()
        self.cl = _library()
        self.device = device
        self.name = f"opencl:{index}"
        self.is_gpu = not device.type & self.cl.device_type.CPU or "Oclgrind" in device.name
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else device.max_compute_units
        self.threads = min(device.max_compute_units, cores)
        self.multiprocessors = device.max_compute_units
        self.largest_array = device.max_mem_alloc_size
        self._is_bundled = pocl.is_bundled(device.platform.version)
        #: The processor that the bundled PoCL has been told to compile for, if its own choice does not work.
        self.target: str | None = None
        self._lack_of_target = ""
        if self._is_bundled:
            try:
                self.target = pocl_target.retarget(device.int_ptr, device.platform.version, device.version)
            except DeviceError as error:
                self._lack_of_target = str(error)
        #: Whether its arrays are plain memory of a Linux process.
        self._is_on_host = not self.is_gpu and hasattr(mmap, "MADV_HUGEPAGE")
        self._filled = 0
        self._process = os.getpid()
        self._launching = ForkSafeLock()
        self._starting: threading.Thread | None = None
        release = re.search(r"PoCL( \d+\.\d+)", device.platform.version)
        self.description = (
            f"{device.name.strip()}, {device.platform.name}{release[1] if release else ''}, "
            f"{device.max_compute_units} compute units, {device.global_mem_size / 2**30:.0f} GiB"
        )

    # The driver is asked for these only if the device may be used, and not when it is passed over for its precision.

    @functools.cached_property
    def lack(self) -> str:  # type: ignore[override]
        return self._lack_of_target or _lack(self.device, self.is_gpu)

    @functools.cached_property
    def processor(self) -> Processor:  # type: ignore[override]
        return _processor(self.device, self.is_gpu)

    @functools.cached_property
    def parameter_bytes(self) -> float:  # type: ignore[override]
        """The drivers for CPUs state a limit, but have none."""
        return self.device.max_parameter_size if self.is_gpu else math.inf

    def _require_own_process(self) -> None:
        if os.getpid() != self._process:
            raise DeviceError(
                f"{self} was started before this process was forked, and its driver would hang here; "
                "use the device 'cpu', or multiprocessing's start method 'spawn'"
            )

    def _error(self, doing: str, error: Exception) -> DeviceError:
        if isinstance(error, self.cl.MemoryError):
            return DeviceError(f"{self!r} is out of memory: {error}")
        return DeviceError(f"{self!r} {doing}: {str(error)[:2000]}")

    @contextlib.contextmanager
    def _reporting(self, doing: str) -> Iterator[None]:
        self._require_own_process()
        try:
            yield
        except self.cl.Error as error:
            raise self._error(doing, error) from None

    @once
    def context(self) -> Any:
        """It is kept here, since Intel's runtime destroys a context that only a queue refers to."""
        with self._reporting("cannot start"):
            return self.cl.Context([self.device])

    @once
    def queue(self) -> Any:
        """The in-order command queue of all our work, and of our arrays."""
        with self._reporting("cannot start"):
            return self.cl.CommandQueue(self.context)

    @functools.cached_property
    def _allocator(self) -> Any:
        """A GPU's driver would otherwise allocate at the first use, and fail in some later call."""
        return self.cl.tools.ImmediateAllocator(self.queue) if self.is_gpu else None

    def synchronize(self) -> None:
        with self._reporting("failed"):
            self.queue.finish()

    def supports(self, dtype: str) -> bool:
        return dtype != "float64" or bool(self.device.double_fp_config)

    def holds(self, array: object) -> bool:
        if not isinstance(array, self.cl.array.Array) or array.context != self.context:
            return False
        if array.queue is not self.queue:
            array.finish()
        return True

    def is_plain(self, array: Any) -> bool:
        return array.flags.c_contiguous and not array.offset

    def same_memory(self, a: Any, b: Any) -> bool:
        return a.base_data is not None and a.base_data == b.base_data

    def empty(self, size: int, dtype: DTypeLike) -> Any:
        self.check_size(size, dtype)
        with self._reporting("cannot allocate an array"):
            array = self.cl.array.Array(self.queue, (size,), dtype, allocator=self._allocator)
            if array.nbytes >= _HUGE_ARRAY and self._is_on_host:
                self._ask_for_huge_pages(array)
        return array

    @functools.cached_property
    def _idle_queue(self) -> Any:
        return self.cl.CommandQueue(self.context)

    def _ask_for_huge_pages(self, array: Any) -> None:
        """With small pages, first writes fault and scattered accesses miss the TLB. NumPy asks for the same."""
        flags = self.cl.map_flags.WRITE_INVALIDATE_REGION
        mapped, _ = self.cl.enqueue_map_buffer(self._idle_queue, array.base_data, flags, 0, (array.nbytes,), np.uint8)
        skipped = -mapped.ctypes.data % mmap.PAGESIZE
        start = ctypes.c_void_p(mapped.ctypes.data + skipped)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(array.nbytes - skipped), mmap.MADV_HUGEPAGE)
        mapped.base.release(self._idle_queue).wait()

    def write(self, target: Any, values: np.ndarray) -> None:
        self.interrupt()
        if target.size:
            with self._reporting("cannot write an array"):
                self.cl.enqueue_copy(self.queue, target.base_data, np.ascontiguousarray(values, target.dtype))

    def read(self, array: object) -> np.ndarray:
        self.interrupt()
        with self._reporting("cannot read an array"):
            return read_array(array, self.queue)

    def fill(self, y: Any, value: float) -> None:
        self._filled += y.size if y.size >= _SHORT else 0
        if not y.size or self._recorder.tapes or (y.size >= _SHORT and self._filled > _FILLED_BY_DRIVER):
            super().fill(y, value)
            return
        with self._reporting("cannot fill an array"):
            self.cl.enqueue_fill_buffer(self.queue, y.base_data, y.dtype.type(value), 0, y.nbytes)

    def _built(self, context: Any, source: str) -> Any:
        options: list[str] = []
        if self._is_bundled:
            source, options = pocl.without_header(source)
        if self.target:
            # PoCL's cache goes by LLVM's name and the options, and a Zen 3 may share a home folder with a Zen 4.
            options.append(f"-DMCFC_TARGET={self.target}")
        # PyOpenCL keeps the binaries of drivers that keep none themselves, such as AMD's.
        has_cache = self.cl.characterize.has_src_build_cache(self.device)
        folder = False if has_cache else str(cache_directory() / "binaries")
        return self.cl.Program(context, source).build(["-w", *options], cache_dir=folder)

    def expect_new_source(self) -> None:
        """Let PoCL start up on another core while loopy is imported."""
        if self._is_bundled and self._starting is None:
            self._starting = threading.Thread(target=self._built, args=(self.context, pocl.unseen_source()))
            self._starting.start()

    def _compile(self, source: str) -> Any:
        if self._starting:
            self._starting.join()
        with self._reporting("cannot build a kernel"), warnings.catch_warnings(action="ignore"):
            return self._built(self.context, source)

    @functools.cached_property
    def _building_queue(self) -> Any:
        queue = self.cl.CommandQueue(self.context)
        atexit.register(queue.finish)  # the driver must not be unloaded while it compiles
        return queue

    def finish_building(self, source: str, name: str, scalars: Sequence[np.dtype | None]) -> None:
        """PoCL optimises a kernel at its first launch, on a thread of its own, so an empty launch starts that now."""
        if self._is_bundled:
            nothing = self.empty(1, np.int32)
            launch = self._launcher(self._programs[source], name, scalars, self._building_queue)
            launch(1, (1, 1), [dtype.type(0) if dtype else nothing for dtype in scalars])

    def _launcher(self, program: Any, name: str, scalars: Sequence[np.dtype | None], queue: Any = None) -> Launcher:
        with self._reporting("cannot build a kernel"):
            kernel = self.cl.Kernel(program, name)
        queue = queue or self.queue
        enqueue = self.cl.enqueue_nd_range_kernel
        setters = [kernel._set_arg_buf if dtype else kernel.set_arg for dtype in scalars]

        def launch(groups: int, block: tuple[int, int], arguments: Sequence[Any]) -> None:
            self._require_own_process()
            try:
                with self._launching:  # a kernel holds its arguments until it is enqueued
                    for n, (setter, dtype, value) in enumerate(zip(setters, scalars, arguments, strict=True)):
                        setter(n, dtype.type(value) if dtype else value.base_data)
                    enqueue(queue, kernel, (groups * block[0], block[1]), block)
            except self.cl.Error as error:
                raise self._error(f"cannot launch {name} in groups of {block}", error) from None

        return launch


def read_array(array: Any, queue: Any = None) -> np.ndarray:
    """Copy a PyOpenCL array to the host, whatever its strides."""
    if not array.size:
        return np.zeros(array.shape, array.dtype)
    reach = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
    low = sum(min(r, 0) for r in reach)
    high = sum(max(r, 0) for r in reach) + array.dtype.itemsize
    span = np.empty((high - low) // array.dtype.itemsize, array.dtype)
    _library().enqueue_copy(
        queue or array.queue, span, array.base_data, src_offset=array.offset + low, wait_for=array.events
    )
    if array.flags.c_contiguous:
        return span.reshape(array.shape)
    return np.ndarray(array.shape, array.dtype, span, -low, array.strides).copy()


def owns(array: object) -> bool:
    return type(array).__module__.startswith("pyopencl")


def may_have_gpu() -> bool:
    """Tell without loading any driver whether one other than PoCL is installed."""
    if sys.platform != "linux" or "OCL_ICD_FILENAMES" in os.environ:
        return True
    folders = [os.environ.get("OCL_ICD_VENDORS", "/etc/OpenCL/vendors"), f"{sys.prefix}/etc/OpenCL/vendors"]
    files = [file for path in map(Path, folders) for file in (path.glob("*.icd") if path.is_dir() else [path])]
    return any("pocl" not in file.name and file.exists() for file in files)


def find_devices() -> list[OpenCLDevice]:
    cl = _library()
    found = []
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        platforms = []
    for platform in platforms:
        try:
            found += platform.get_devices()
        except cl.Error:
            continue
    if not found:
        has_wheel = (sys.platform, machine()) == ("linux", "x86_64")
        remedy = "pip install pocl-binary-distribution" if has_wheel else "conda-forge's pocl, or your system's"
        raise DeviceError(f"there is no OpenCL device; install your GPU's driver, or for the CPU PoCL ({remedy})")
    return [OpenCLDevice(index, device) for index, device in enumerate(found)]
