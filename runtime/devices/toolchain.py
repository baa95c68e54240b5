"""The C compiler of this machine, and shared libraries from it."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import importlib.util
import itertools
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path
from typing import NamedTuple

from mcfc.codegen import cache
from mcfc.codegen.locks import ForkSafeLock
from mcfc.errors import DeviceError

REMEDY = "install gcc or clang, or the extra [compiler], which brings one from PyPI"
#: Only the contraction of multiply-adds changes results. Nothing is reordered, so they repeat bit for bit.
TUNING_FLAGS = ("-O2", "-w", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
#: Left to themselves, the compilers cut a vector of AVX-512 in two.
X86_FLAGS = ("-march=native", "-mprefer-vector-width=512")
#: GCC's -O2 vectorises only loops that need no remainder. Its other passes here take long and gain nothing.
GCC_FLAGS = ("-ftree-vectorize", "-fvect-cost-model=dynamic", "-fno-schedule-insns2", "-fno-tree-pre", "-pipe")
#: Compilers that run at once, for each core.
_JOBS_PER_CORE = 2


@functools.cache
def processor_facts() -> dict[str, str]:
    """Return the processor's "name" and its "features"."""
    facts = {"name": platform.processor() or platform.machine(), "features": ""}
    if Path("/proc/cpuinfo").exists():
        with Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
            rows = [line.partition(":") for line in itertools.takewhile(str.strip, lines)]
        known = {key.strip(): value.strip() for key, _, value in rows}
        name = known.get("model name") or f"{platform.machine()} {known.get('CPU part', '')}"
        facts = {"name": name, "features": known.get("flags") or known.get("Features", "")}
    elif sys.platform == "darwin":
        command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        facts["name"] = subprocess.run(command, capture_output=True, text=True).stdout.strip()
    return facts


def vector_bytes() -> int:
    """NEON has 16, but twice as many registers as AVX2, and so is best given two of them at a time."""
    return 64 if "avx512f" in processor_facts()["features"].split() else 32


class Compiler(NamedTuple):
    command: tuple[str, ...]

    @property
    def name(self) -> str:
        return Path(os.path.realpath(self.command[0])).name

    @property
    def flags(self) -> tuple[str, ...]:
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        flags = [
            "-std=gnu11",
            "-fPIC",
            "-shared",
            *TUNING_FLAGS,
            *(X86_FLAGS if is_x86 else ["-mcpu=native"] * (sys.platform != "darwin")),
        ]
        flags += GCC_FLAGS * ("gcc" in self.name and sys.platform != "darwin")
        if self.name == "zig":  # it would build a C library first, and check for undefined behaviour
            flags += ["-nostdlib", "-lc", "-fno-sanitize=all", "-g0"]
        # The functions of the C library are those that Python has loaded.
        return (*flags, *["-Wl,-undefined,dynamic_lookup"] * (sys.platform == "darwin"))

    @property
    def identity(self) -> str:
        """All but the source that decides a library. Unlike machines may share a home folder."""
        file = os.stat(self.command[0])
        return repr((self.command, file.st_size, file.st_mtime_ns, self.flags, processor_facts()))


def _zig() -> tuple[str, ...] | None:
    spec = importlib.util.find_spec("ziglang")
    return (str(Path(spec.origin).with_name("zig")), "cc") if spec and spec.origin else None


def find_compiler() -> Compiler:
    """Return that of CC, else the system's, else the one from PyPI."""
    if named := shlex.split(os.environ.get("CC", "")):
        path = shutil.which(named[0])
        if path is None:
            raise DeviceError(f"CC names {named[0]!r}, which is not on PATH; {REMEDY}")
        return Compiler((path, *named[1:]))
    path = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    command = (path,) if path else _zig()
    if command is None or os.name != "posix":
        raise DeviceError(f"there is no C compiler; {REMEDY}")
    return Compiler(command)


def _new_folder() -> Path:
    """The cache comes first, since a system's temporary folder may forbid running code."""
    try:
        cache.cache_directory().mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".build-", dir=cache.cache_directory()))
    except OSError:
        return Path(tempfile.mkdtemp(prefix="mcfc-"))


def _clean_up(folder: Path, process: subprocess.Popen | None, owner: int) -> None:
    if os.getpid() == owner:
        if process is not None:
            process.wait()
        shutil.rmtree(folder, ignore_errors=True)


class Build:
    """A shared library that is taken from the cache, or is compiled in the background until it is needed."""

    _running: list[subprocess.Popen] = []

    def __init__(self, compiler: Compiler, source: str) -> None:
        self._compiler = compiler
        self._source = source
        self._key = compiler.identity + source
        self._lock = ForkSafeLock()
        self._loaded: ctypes.CDLL | None = None
        self._start()

    def _start(self) -> None:
        self._owner = os.getpid()
        self._process = None
        try:
            self._folder = _new_folder()
            self._path = self._folder / f"{hashlib.sha256(self._key.encode()).hexdigest()[:16]}.so"
            if binary := cache.load("libraries", self._key):
                self._path.write_bytes(binary)
            else:
                self._process = self._compiling()
        except OSError as error:
            raise DeviceError(f"a kernel cannot be built: {error.strerror or error}") from None
        self._finish = weakref.finalize(self, _clean_up, self._folder, self._process, self._owner)

    def _compiling(self) -> subprocess.Popen:
        running = self._running
        running[:] = [process for process in running if process.poll() is None]
        if len(running) >= _JOBS_PER_CORE * (os.cpu_count() or 1):
            running.pop(0).wait()
        (self._folder / "kernel.c").write_text(self._source, encoding="utf-8")
        command = [*self._compiler.command, *self._compiler.flags, "kernel.c", "-o", self._path.name]
        with (self._folder / "log").open("wb") as log:
            running.append(
                subprocess.Popen(command, cwd=self._folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            )
        return running[-1]

    def _load(self) -> ctypes.CDLL:
        if self._owner != os.getpid():  # a forked child cannot wait for its parent's compiler
            self._start()
        try:
            if self._process is not None and self._process.wait():
                log = (self._folder / "log").read_text(encoding="utf-8", errors="replace")
                raise DeviceError(f"{self._compiler.name} cannot build a kernel: {log[:2000]}")
            library = ctypes.CDLL(str(self._path))
            if self._process is not None:
                cache.store("libraries", self._key, self._path.read_bytes())
        except OSError as error:
            raise DeviceError(f"a kernel cannot be loaded: {error}") from None
        self._finish()
        return library

    @property
    def was_cached(self) -> bool:
        return self._process is None

    def library(self) -> ctypes.CDLL:
        with self._lock:
            if self._loaded is None:
                self._loaded = self._load()
            return self._loaded
