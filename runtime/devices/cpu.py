"""The host's own cores: kernels in C, built by the system's compiler and run on a pool of threads."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import operator
import os
import re
import struct
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mcfc.codegen.compiler import load_generator
from mcfc.codegen.spec.request import Processor
from mcfc.errors import DeviceError
from mcfc.runtime.devices import toolchain
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.host import InHostMemory
from mcfc.runtime.devices.libraries import PATTERNS, VECTORS, Library
from mcfc.runtime.devices.replay import Launched, Launcher
from mcfc.runtime.memory import host_memory

#: Arrays from this many entries on start at a cache line, so that no vector in them straddles two.
_ALIGNED_FROM, _CACHE_LINE = 512, 64
#: Asking NumPy for an address takes longer than a launch. So a kernel gets the array object itself, and reads the
#: address from its first member, which is part of NumPy's stable binary interface.
_WORDS = "\ntypedef union { const char *array; long long integer; double number; } mcfc_argument;\n"
_OF_OBJECT = f"#define MCFC_ARRAY(k) (*(void *const *)(a[k].array + {object.__basicsize__}))\n"
_OF_ADDRESS = "#define MCFC_ARRAY(k) ((void *)a[k].array)\n"
_FOR_GPUS = re.compile(r"^#if BLOCK > 1$.*?^#(?:else|endif)", re.MULTILINE | re.DOTALL)
_SIGNATURE = re.compile(r"^(?:KERNEL|void) (\w+)\((.*?)\)", re.MULTILINE | re.DOTALL)


def usable_cores() -> int:
    """Return the least of the cores that this process may run on, its container's quota, and OMP_NUM_THREADS."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    root = Path("/sys/fs/cgroup")
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((root / name).read_text() for name in files).split())
            counts.append(math.ceil(quota / period))
    with contextlib.suppress(ValueError):
        counts.append(int(os.environ.get("OMP_NUM_THREADS", "").split(",")[0]))
    return min(count for count in counts if count > 0)


def with_entries(source: str, takes_addresses: bool = False) -> str:
    """Give each kernel of a source a function that takes its arguments from an array."""

    def word(k: int, parameter: str) -> str:
        if "*" in parameter:
            return f"MCFC_ARRAY({k})"
        return f"a[{k}].number" if re.search(r"\breal\b", parameter) else f"a[{k}].integer"

    entries = []
    for name, parameters in dict(_SIGNATURE.findall(_FOR_GPUS.sub("", source))).items():
        own = [parameter for parameter in parameters.split(",") if "mcfc_group" not in parameter]
        words = ", ".join(word(k, parameter) for k, parameter in enumerate(own))
        start = f"void mcfc_enter_{name}(int group, int groups, const void *words)"
        entries.append(f"{start} {{ const mcfc_argument *a = words; {name}(group, groups, {words}); }}\n")
    return source + _WORDS + (_OF_ADDRESS if takes_addresses else _OF_OBJECT) + "".join(entries)


class _Room(np.ndarray):
    """The memory behind an array that the device has made."""


class _Pool(NamedTuple):
    launch: Callable[[object, int, int, bytes], None]
    replay: Callable[[bytes, int, int], None]


class _Kernel:
    def __init__(
        self, device: CpuDevice, build: toolchain.Build, name: str, scalars: Sequence[np.dtype | None]
    ) -> None:
        self._device = device
        self._build = build
        self._name = name
        self._types = [np.ndarray if dtype is None else object for dtype in scalars]
        self._words = [id if dtype is None else operator.pos for dtype in scalars]
        codes = ("Q" if dtype is None else "d" if dtype.kind == "f" else "q" for dtype in scalars)
        self._pack = struct.Struct("".join(codes)).pack

    @functools.cached_property
    def entry(self) -> int:
        return ctypes.cast(self._build.library()[f"mcfc_enter_{self._name}"], ctypes.c_void_p).value or 0

    @functools.cached_property
    def _pointer(self) -> object:
        return ctypes.c_void_p.from_param(self.entry)

    def packed(self, arguments: Sequence[Any]) -> bytes:
        if not all(map(isinstance, arguments, self._types)) or len(arguments) != len(self._types):
            raise TypeError(f"{self._name} takes NumPy arrays and numbers, not {list(map(type, arguments))}")
        return self._pack(*map(operator.call, self._words, arguments))

    def __call__(self, groups: int, block: tuple[int, int], arguments: Sequence[Any]) -> None:
        self._device.pool.launch(self._pointer, groups, self._device.threads, self.packed(arguments))


class CpuDevice(InHostMemory, CompiledDevice):
    kind = "cpu"
    name = "cpu"
    language = "c"
    shared_from = 2**13

    def __init__(self) -> None:
        CompiledDevice.__init__(self)
        self.compiler = toolchain.find_compiler()
        self.threads = usable_cores()
        self.processor = Processor(toolchain.vector_bytes())
        self._has_vector_kernels = False
        self.largest_array = host_memory()
        self.description = f"{toolchain.processor_facts()['name']}, {self.threads} threads, {self.compiler.name}"
        source = resources.files(__package__).joinpath("pool.c").read_text(encoding="utf-8")
        self._pool_build = toolchain.Build(self.compiler, source)

    @functools.cached_property
    def pool(self) -> _Pool:
        library = self._pool_build.library()
        library.mcfc_launch.restype = library.mcfc_replay.restype = None
        os.register_at_fork(after_in_child=library.mcfc_forget_threads)
        return _Pool(library.mcfc_launch, library.mcfc_replay)

    @functools.cached_property
    def lack(self) -> str:  # type: ignore[override]
        """A compiler may be there without working, as on a Mac before its tools are installed."""
        try:
            if not self._pool_build.was_cached:  # then nothing else is, and these overlap with the wait
                self.expect(PATTERNS, "float64")
                load_generator()
            return "" if self.pool else "it has no pool"
        except DeviceError as error:
            return f"{str(error)[:300].strip()}; {toolchain.REMEDY}"

    def empty(self, size: int, dtype: DTypeLike) -> np.ndarray:
        if size < _ALIGNED_FROM:
            return np.ndarray(size, dtype, _Room(size, dtype))
        self.check_size(size, dtype)
        try:
            room = _Room(size + _CACHE_LINE, dtype)
        except MemoryError as error:
            raise DeviceError(f"{self!r} is out of memory: {error}") from None
        return np.ndarray(size, dtype, room, -ctypes.addressof(ctypes.c_char.from_buffer(room)) % _CACHE_LINE)

    def has_made(self, array: Any) -> bool:
        while type(array) is np.ndarray:
            array = array.base
        return isinstance(array, _Room)

    def zeros(self, size: int, dtype: DTypeLike) -> np.ndarray:
        if size >= self.shared_from or self._recorder.tapes:
            return CompiledDevice.zeros(self, size, dtype)
        array = self.empty(size, dtype)
        array.fill(0)
        return array

    def fill(self, y: Any, value: float) -> None:
        """Until some kernel has needed the library, NumPy saves building it."""
        if self._has_vector_kernels or self._recorder.tapes:
            CompiledDevice.fill(self, y, value)
        else:
            y.fill(value)

    def _operation(self, name: str, dtype: DTypeLike, library: Library, arguments: Sequence[Any]) -> Launcher:
        self._has_vector_kernels |= library is VECTORS
        return CompiledDevice._operation(self, name, dtype, library, arguments)

    def expect(self, library: Library, dtype: DTypeLike) -> None:
        self._program(self.library_source(library, dtype))

    def _compile(self, source: str) -> toolchain.Build:
        return toolchain.Build(self.compiler, with_entries(source))

    def _launcher(self, program: toolchain.Build, name: str, scalars: Sequence[np.dtype | None]) -> Launcher:
        return _Kernel(self, program, name, scalars)

    def _fused(self, launches: list[Launched]) -> Callable[[], None]:
        rows = []
        words = []
        for kernel, groups, _, arguments in launches:
            assert isinstance(kernel, _Kernel)
            words.append(ctypes.create_string_buffer(kernel.packed(arguments)))
            rows.append(struct.pack("QQq", kernel.entry, ctypes.addressof(words[-1]), groups))
        table = b"".join(rows)

        def replay(kept: object = (launches, words)) -> None:
            self.pool.replay(table, len(rows), self.threads)

        return replay


def find_devices() -> list[CpuDevice]:
    return [CpuDevice()]
