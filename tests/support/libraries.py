"""Exported libraries, built and called through ctypes."""

import ctypes
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse

from mcfc.codegen.fem.layout import layout_of
from mcfc.expr.form_arguments import is_constant
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.exporting.contents import Contents
from mcfc.runtime.exporting.library import library_files

POINTER = ctypes.c_void_p


def _run(command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert not done.returncode, done.stdout + done.stderr


def _on_the_stand_in(folder):
    (folder / "hip").mkdir()
    header = Path(__file__).with_name("gpu_runtime_on_host.h")
    for name in ("cuda_runtime_api.h", "hip/hip_runtime_api.h"):
        (folder / name).write_text(f'#include "{header}"\n')
    commands = [["g++", "-x", "c++", "-std=c++17", "-include", header, path] for path in folder.glob("kernels/*")]
    commands.append(["gcc", "-I", folder, folder / "own.c"])
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(_run, ([*command, "-w", "-fPIC", "-c", "-o", f"{command[-1]}.o"] for command in commands)))
    _run(["g++", "-shared", *folder.rglob("*.o"), "-o", folder / "libown.so"])


class Library:
    """`forms` has a form for each name. Arrays are those of the runtime's device for the target."""

    def __init__(self, folder, forms, target, dtype="float64", schedule=None, geometry_degree=None):
        for name, text in library_files("own", forms, target, dtype, schedule, geometry_degree).items():
            (folder / name).parent.mkdir(exist_ok=True, parents=True)
            (folder / name).write_text(text)
        if target in ("cuda", "hip"):
            _on_the_stand_in(folder)
        else:
            _run(["cmake", "-S", folder, "-B", folder, "-DBUILD_SHARED_LIBS=ON"])
            _run(["cmake", "--build", folder, "-j2"])
        self.functions = ctypes.CDLL(str(folder / "libown.so"))
        self.functions.own_message.restype = ctypes.c_char_p
        self.contents = Contents("own", forms, target, dtype, schedule, geometry_degree)
        self.names = list(forms)
        self.dtype = dtype
        self.device = get_device("opencl" if target == "opencl" else "numpy")
        self.stream = POINTER(self.device.queue.int_ptr if target == "opencl" else None)

    def address(self, array):
        return POINTER(array.ctypes.data if isinstance(array, np.ndarray) else array.base_data.int_ptr)

    def call(self, name, *arguments):
        if code := self.functions[f"own_{name}"](*arguments):
            raise RuntimeError(f"{code}: {self.functions.own_message().decode()}")

    def create(self, points, cells, dof_maps=(), cell_tags=None, facets=(), facet_tags=()):
        def integers(values):
            return None if values is None else np.ascontiguousarray(values, np.int32)

        maps = [*dof_maps, *[None] * len(self.contents.bases)][: max(len(self.contents.bases) - 1, 1)]
        members = [len(points), np.ascontiguousarray(points, float), len(cells), integers(cells), integers(cell_tags)]
        members += [len(facets), integers(facets), integers(facet_tags), *map(integers, maps)]
        words = [own.ctypes.data if isinstance(own, np.ndarray) else own or 0 for own in members]
        self.plan = POINTER()
        self.call("create", (ctypes.c_uint64 * len(words))(*words), self.stream, ctypes.byref(self.plan))

    def values(self, given):
        """Return the struct, and the arrays that it points to."""
        words, arrays = [np.zeros(0, np.uint64)], []
        for w in self.contents.members:
            if is_constant(w.ufl_element()):
                own = np.broadcast_to(np.ravel(given.get(w, 0)), layout_of(w.ufl_element()).size)
                words.append(own.astype(float).view(np.uint64))
            else:
                arrays.append(self.device.to_device(given[w], self.dtype) if w in given else None)
                words.append(np.array([self.address(arrays[-1]).value if w in given else 0], np.uint64))
        return np.concatenate(words).tobytes(), arrays

    def size(self, name, argument=0):
        size = ctypes.c_int()
        self.call("size", self.plan, self.names.index(name), argument, ctypes.byref(size))
        return size.value

    def pattern(self, name):
        count, starts, columns = ctypes.c_int(), ctypes.POINTER(ctypes.c_int)(), ctypes.POINTER(ctypes.c_int)()
        self.call("pattern", self.plan, self.names.index(name), *map(ctypes.byref, (count, starts, columns)))
        return np.ctypeslib.as_array(columns, (count.value,)), np.ctypeslib.as_array(starts, (self.size(name) + 1,))

    def _written(self, function, name, values, size, *operand):
        result = self.device.to_device(np.full(size, np.nan), self.dtype)
        struct, _kept = self.values(values)
        arrays = map(self.address, (*operand, result))
        self.call(function, self.plan, self.names.index(name), struct, *arrays, self.stream)
        return self.device.to_host(result)

    def assemble(self, name, values):
        arity = len(self.contents.forms[self.names.index(name)].layouts)
        if arity == 1:
            return self._written("assemble", name, values, self.size(name))
        if arity == 2:
            columns, starts = self.pattern(name)
            entries = self._written("assemble", name, values, len(columns))
            return scipy.sparse.csr_array((entries, columns, starts), (self.size(name), self.size(name, 1)))
        result, (struct, _kept) = ctypes.c_double(), self.values(values)
        self.call("integrate", self.plan, self.names.index(name), struct, ctypes.byref(result), self.stream)
        return result.value

    def apply(self, name, values, x):
        return self._written("apply", name, values, self.size(name), self.device.to_device(x, self.dtype))

    def diagonal(self, name, values):
        return self._written("diagonal", name, values, self.size(name))


def dof_maps_of(library, mesh):
    """Return the maps of the runtime's own numbering, in the user's order of cells and vertices."""
    from mcfc.runtime.spaces.space import space_of

    return [None if x.shared_by_all else space_of(mesh, x.element).cell_dofs for x in library.contents.bases[1:]]
