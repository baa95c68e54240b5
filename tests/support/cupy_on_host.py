"""A stand-in for CuPy that builds CUDA source with g++, so that the real CUDA runtime code runs without a GPU.

It is stricter than CuPy: it checks the type of every argument of a kernel, and fills new arrays with garbage.
"""

import contextlib
import copy
import ctypes
import functools
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse


class ndarray:
    device = SimpleNamespace(id=0)
    __array_ufunc__ = None

    def __init__(self, host):
        self._host = host
        self.data = SimpleNamespace(ptr=host.ctypes.data)
        for name in ("dtype", "shape", "size", "ndim", "nbytes", "flags"):
            setattr(self, name, getattr(host, name))

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    @property
    def __cuda_array_interface__(self):
        return self._host.__array_interface__

    def __dlpack__(self, **options):
        return self._host.__dlpack__(**options)

    def __dlpack_device__(self):
        return 2, 0

    def __getitem__(self, index):
        return ndarray(self._host[index])

    def __len__(self):
        return len(self._host)

    def get(self):
        return self._host.copy()

    def set(self, values):
        assert (values.shape, values.dtype) == (self.shape, self.dtype)
        self._host[...] = values

    def reshape(self, *shape):
        return ndarray(self._host.reshape(*shape))

    def ravel(self):
        return self.reshape(-1)


def empty(size, dtype):
    return ndarray(np.full(size, np.nan if np.dtype(dtype).kind == "f" else 111, dtype))


def asarray(array):
    if hasattr(array, "__cuda_array_interface__"):
        return ndarray(np.asarray(SimpleNamespace(__array_interface__=array.__cuda_array_interface__, owner=array)))
    return ndarray(np.array(array))


def from_dlpack(array):
    return ndarray(np.from_dlpack(array))


def ascontiguousarray(array, dtype=None):
    host = np.ascontiguousarray(array._host, dtype)
    return array if host is array._host else ndarray(host)


class _Device(contextlib.nullcontext):
    def synchronize(self):
        pass


class CompileException(Exception):
    pass


_PROPERTIES = {"name": b"CUDA on the host", "major": 9, "minor": 0, "totalGlobalMem": 2**33}
cuda = SimpleNamespace(
    Device=_Device,
    runtime=SimpleNamespace(getDeviceCount=lambda: 1, getDeviceProperties=lambda index: _PROPERTIES),
    compiler=SimpleNamespace(CompileException=CompileException),
)


def _code(argument):
    return 100 * isinstance(argument, ndarray) + 10 * (argument.dtype.kind == "f") + argument.dtype.itemsize


class RawModule:
    def __init__(self, code, options=()):
        self.code = code

    @functools.cached_property
    def library(self):
        names = re.findall(r"^(?:KERNEL|extern \"C\" __global__ .*?\)) (\w+)\(", self.code, re.MULTILINE)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "k.cpp").write_text(self.code + "".join(f"\nEXPORT({name})" for name in names))
            command = [
                "g++",
                "-std=c++17",
                "-O0",
                "-w",
                "-shared",
                "-fPIC",
                "-include",
                Path(__file__).with_name("cuda_host.h"),
                f"-DHAS_BARRIERS={int('__syncthreads' in self.code)}",
                "k.cpp",
                "-o",
                "k.so",
            ]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                raise CompileException(done.stderr)
            return ctypes.CDLL(f"{folder}/k.so")

    def get_function(self, name):
        codes, run = (ctypes.c_int * 1000)(), self.library[f"launch_{name}"]
        codes, run.restype = codes[: self.library[f"codes_{name}"](codes)], ctypes.c_bool

        def launch(grid, block, arguments):
            assert grid[0] > 0 and block[0] * block[1] <= 1024
            for argument, code in zip(arguments, codes, strict=True):
                assert _code(argument) == code or (code == 101 and 100 < _code(argument) < 110), "a wrong type"
                assert code < 100 or argument.flags.c_contiguous
            held = [np.array(a.data.ptr, np.uint64) if isinstance(a, ndarray) else np.array(a) for a in arguments]
            pointers = (ctypes.c_void_p * len(held))(*(a.ctypes.data for a in held))
            assert run(*grid, *block, pointers), "some threads miss a barrier"

        return launch


class csr_matrix:
    def __init__(self, arrays, shape, copy=False):
        self.data, self._host = arrays[0], scipy.sparse.csr_array(tuple(array._host for array in arrays), shape)

    def __matmul__(self, x):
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
