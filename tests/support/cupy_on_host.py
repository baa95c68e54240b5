"""A stand-in for CuPy that builds CUDA source with g++, so that the real CUDA runtime code runs without a GPU.

It is stricter than CuPy: it checks the type of every argument of a kernel, and fills new arrays with garbage.
Like CuPy, it has subnormal floats flushed to 0 in whatever source it compiles itself.
As in CUDA, there are several devices and a current one, and choosing a device makes a context on it.
"""

import contextlib
import copy
import ctypes
import functools
import hashlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse


class Machine:
    """The state of the stand-in. A test may put another in the place of `machine`."""

    def __init__(self, devices=2, architecture=90, compiler=(12, 9), is_hip=False):
        self.is_hip = is_hip
        self.devices = devices
        self.architecture = architecture
        #: NVRTC's version, or None if it is not installed.
        self.compiler = compiler
        self.current = 0
        self.contexts = set()
        #: Tells from a kernel's name and block whether its launch fails.
        self.fails = lambda name, block: False
        self.free_bytes = 2**33
        self.launches = []
        self.blocking_reads = 0
        #: The launches of the graph that is being captured, if one is.
        self.capture = None

    def choose(self, index):
        self.current = index
        self.contexts.add(index)
        return index

    def properties(self, index):
        return {
            "name": b"CUDA on the host",
            "major": self.architecture // 10,
            "minor": self.architecture % 10,
            "totalGlobalMem": 2**33,
            "warpSize": 64 if self.is_hip else 32,
            "gcnArchName": b"gfx90a:sramecc+:xnack-",
            "maxSharedMemoryPerMultiProcessor": 2**16,
            "multiProcessorCount": 2,
            "sharedMemPerBlock": 48 * 2**10,
            "sharedMemPerMultiprocessor": 164 * 2**10,
            "regsPerMultiprocessor": 2**16,
            "maxThreadsPerMultiProcessor": 2048,
        }

    def compiler_version(self):
        if self.compiler is None:
            raise RuntimeError("CuPy failed to load libnvrtc.so")
        return self.compiler

    def wait(self):
        assert self.capture is None, "a stream that is being captured cannot be waited for"
        self.blocking_reads += 1


machine = Machine()


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host, device=None):
        self.device = SimpleNamespace(id=machine.choose(machine.current) if device is None else device)
        self._host = host
        self.data = SimpleNamespace(ptr=host.ctypes.data)
        for name in ("dtype", "shape", "size", "ndim", "nbytes", "flags"):
            setattr(self, name, getattr(host, name))

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    @property
    def __cuda_array_interface__(self):
        return self._host.__array_interface__ | {"device": self.device.id}  # CUDA can tell that from the address

    def __dlpack__(self, **options):
        return self._host.__dlpack__(**options)

    def __dlpack_device__(self):
        return 10 if machine.is_hip else 2, self.device.id

    def __getitem__(self, index):
        return ndarray(self._host[index], self.device.id)

    def __len__(self):
        return len(self._host)

    def get(self):
        machine.wait()
        return self._host.copy()

    def set(self, values):
        assert (values.shape, values.dtype) == (self.shape, self.dtype)
        assert values.flags.owndata, "this may be pinned memory, which is copied only later"
        self._host[...] = values

    def reshape(self, *shape):
        return ndarray(self._host.reshape(*shape), self.device.id)

    def view(self, dtype):
        return ndarray(self._host.view(dtype), self.device.id)

    def ravel(self):
        return self.reshape(-1)


def empty(size, dtype):
    if size * np.dtype(dtype).itemsize > machine.free_bytes:
        raise MemoryError("Out of memory allocating an array")
    return ndarray(np.full(size, np.nan if np.dtype(dtype).kind == "f" else 111, dtype))


def asarray(array):
    """Like CuPy's, it copies an array from another device to the current one."""
    if not hasattr(array, "__cuda_array_interface__"):
        return ndarray(np.array(array))
    interface = array.__cuda_array_interface__
    host = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return ndarray(host if interface["device"] == machine.current else host.copy())


def from_dlpack(array):
    return ndarray(np.from_dlpack(array), array.__dlpack_device__()[1])


def ascontiguousarray(array, dtype=None):
    host = np.ascontiguousarray(array._host, dtype)
    return array if host is array._host else ndarray(host)


@contextlib.contextmanager
def _device(index):
    previous = machine.current
    machine.choose(index)
    yield
    machine.choose(previous)


class CompileException(Exception):
    pass


class Stream(contextlib.AbstractContextManager):
    def __init__(self, non_blocking):
        assert non_blocking

    def __exit__(self, *_):
        pass

    def begin_capture(self):
        assert not machine.is_hip and machine.capture is None
        machine.capture = []

    def end_capture(self):
        launches, machine.capture = machine.capture, None

        def launch():
            machine.launches.append("graph")
            for run in launches:
                run()

        return SimpleNamespace(launch=launch)


class _Runtime(SimpleNamespace):
    is_hip = property(lambda _: machine.is_hip)


cuda = SimpleNamespace(
    Device=_device,
    Stream=Stream,
    runtime=_Runtime(
        getDeviceCount=lambda: machine.devices,
        getDeviceProperties=lambda index: machine.properties(index),
        getDevice=lambda: machine.current,
        setDevice=lambda index: machine.choose(index),
        deviceSynchronize=lambda: machine.wait(),
        driverGetVersion=lambda: 13000,
    ),
    driver=SimpleNamespace(ctxGetCurrent=lambda: int(machine.current in machine.contexts)),
    nvrtc=SimpleNamespace(
        getVersion=lambda: machine.compiler_version(),
        getSupportedArchs=lambda: (75 if machine.compiler >= (13, 0) else 50, 90),
        createProgram=lambda source, *_: source,
        compileProgram=lambda program, options: None,
        getCUBIN=str.encode,
        destroyProgram=lambda program: None,
        NVRTCError=CompileException,
    ),
    compiler=SimpleNamespace(CompileException=CompileException),
)


def _code(argument):
    return 100 * isinstance(argument, ndarray) + 10 * (argument.dtype.kind == "f") + argument.dtype.itemsize


class RawModule:
    def __init__(self, code=None, options=(), path=None):
        self.code = code or Path(path).read_text()
        self.flushes = path is None

    def compile(self):
        """The stand-in for a cubin is its source, which is read by now."""

    @functools.cached_property
    def library(self):
        names = re.findall(r"^(?:KERNEL|extern \"C\" __global__ .*?\)) (\w+)\(", self.code, re.MULTILINE)
        header = Path(__file__).with_name("cuda_host.h")
        source = header.read_text() + self.code + "".join(f"\nEXPORT({name})" for name in sorted(set(names)))
        flushes = self.flushes and "typedef float real" in self.code
        macros = f"-DHAS_BARRIERS={int('__syncthreads' in self.code)}", f"-DFLUSHES={int(flushes)}"
        name = hashlib.sha256(repr((source, macros)).encode()).hexdigest()
        kept = Path(os.environ.get("MCFC_CACHE_DIR", tempfile.gettempdir()), "stand-in", f"{name}.so")
        if not kept.exists():
            kept.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=kept.parent) as folder:
                Path(folder, "k.cpp").write_text(source)
                command = ["g++", "-std=c++17", "-O0", "-w", "-shared", "-fPIC", *macros, "k.cpp", "-o", "k.so"]
                done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
                if done.returncode:
                    raise CompileException(done.stderr)
                Path(folder, "k.so").replace(kept)
        return ctypes.CDLL(str(kept))

    def get_function(self, name):
        codes, run = (ctypes.c_int * 1000)(), self.library[f"launch_{name}"]
        codes, run.restype = codes[: self.library[f"codes_{name}"](codes)], ctypes.c_bool

        def launch(grid, block, arguments):
            assert grid[0] > 0 and block[0] * block[1] <= 1024
            machine.choose(machine.current)
            if machine.fails(name, block):
                raise RuntimeError("CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES: too many resources requested for launch")
            for argument, code in zip(arguments, codes, strict=True):
                assert _code(argument) == code or (code == 101 and 100 < _code(argument) < 110), "a wrong type"
                assert code < 100 or argument.flags.c_contiguous
                assert code < 100 or argument.device.id == machine.current, "an array of another device"
            held = [np.array(a.data.ptr, np.uint64) if isinstance(a, ndarray) else np.array(a) for a in arguments]
            pointers = (ctypes.c_void_p * len(held))(*(a.ctypes.data for a in held))

            def start(held=held):
                assert run(*grid, *block, pointers), "some threads miss a barrier"

            if machine.capture is None:
                machine.launches.append(name)
                start()
            else:
                machine.capture.append(start)

        return launch


class csr_matrix:
    def __init__(self, arrays, shape, copy=False):
        self.data, self._host = arrays[0], scipy.sparse.csr_array(tuple(array._host for array in arrays), shape)

    def __matmul__(self, x):
        assert self.data.device.id == x.device.id == machine.current, "an array of another device"
        return ndarray(self._host @ x._host)

    @property
    def T(self):
        other = copy.copy(self)
        other._host = self._host.T
        return other


class LinearOperator:
    def __init__(self, shape, matvec, rmatvec, dtype):
        self.matvec = matvec

    def __matmul__(self, x):
        return self.matvec(x)


def install():
    """Take CuPy's place, unless there is a GPU. Return whether there is none."""
    with contextlib.suppress(ImportError, RuntimeError):
        import cupy

        if cupy is not sys.modules[__name__] and cupy.cuda.runtime.getDeviceCount():
            return False
    for name in ("cupy", "cupyx.scipy.sparse", "cupyx.scipy.sparse.linalg"):
        sys.modules[name] = sys.modules[__name__]
    return True
