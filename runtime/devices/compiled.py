"""What all devices that build kernels share: launches, replay, and the vector operations as kernels."""

from __future__ import annotations

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcfc.codegen.locks import ForkSafeLock
from mcfc.codegen.spec.dialects import DIALECTS
from mcfc.codegen.spec.request import Processor
from mcfc.errors import DeviceError, UnsupportedError
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.libraries import SAMPLES, VECTORS, Library, library_source
from mcfc.runtime.devices.replay import Launched, Launcher, Recorder, Replay, one_by_one

#: Threads in a block of a vector operation.
_GPU_BLOCK = 256
#: Blocks for each multiprocessor. Their 2,048 threads have enough loads in flight to reach the memory's bandwidth.
_GPU_WAVES = 8
#: As STAGED in `sparse.c`.
_STAGED = 2048
#: The most threads that add up one row.
_WIDEST_ROW = 32
#: The most terms for which a thread does well to add them up alone.
_SHORT_SUM = 64
#: A core's share of a matrix comes in this many pieces, since rows differ in length. A row has about 30 terms.
_PIECES, _ROW_TERMS = 4, 30
#: Up to this many numbers are read and added on the host, which needs no kernel.
_FEW = 256
#: Built programs that are kept.
_PROGRAMS = 200


class CompiledDevice(Device[Any]):
    """A device that builds and launches kernels. Its library has no types for its arrays."""

    is_compiled = True
    #: The target that its kernels are written in.
    language: str
    processor: Processor
    #: The bytes of the largest array.
    largest_array: float
    #: The most bytes that the parameters of a kernel may have.
    parameter_bytes: float = math.inf
    #: The multiprocessors of a GPU.
    multiprocessors: int = 64
    #: On a CPU, the entries from which a vector operation gains by a second core.
    shared_from: int = 2**14

    def __init__(self) -> None:
        self._programs: OrderedDict[str, Any] = OrderedDict()
        self._building = ForkSafeLock()
        self._operations: dict[tuple[str, DTypeLike, Library], Launcher] = {}
        self._recorder = Recorder()

    def __reduce__(self) -> str | tuple[Any, ...]:
        raise UnsupportedError(
            f"of what lives on {self}, only a Function can be pickled or copied; take a copy of a result with to_host, "
            "and make assemblers and solvers anew"
        )

    def expect_new_source(self) -> None:
        """Get ready to build a kernel that is about to be generated."""

    def finish_building(self, source: str, name: str, scalars: Sequence[np.dtype | None]) -> None:
        """Start what is left of building a kernel of single threads, which does nothing if all its numbers are 0."""

    def _compile(self, source: str) -> Any:
        raise NotImplementedError

    def _launcher(self, program: Any, name: str, scalars: Sequence[np.dtype | None]) -> Launcher:
        raise NotImplementedError

    def _fused(self, launches: list[Launched]) -> Callable[[], None]:
        """Return what repeats some launches, with as little work for the host as the device allows."""
        return one_by_one(launches)

    def _program(self, source: str) -> Any:
        with self._building:
            program = self._programs.pop(source, None) or self._compile(source)
            self._programs[source] = program
            if len(self._programs) > _PROGRAMS:
                self._programs.popitem(last=False)
        return program

    def build(self, source: str, name: str, scalars: Sequence[np.dtype | None]) -> Launcher:
        """Return a kernel of a source. `scalars` has the type of each argument that is a number, else None."""
        needed = sum(8 if dtype is None else dtype.itemsize for dtype in scalars)
        if needed > self.parameter_bytes:
            raise UnsupportedError(
                f"the {len(scalars)} arguments of {name} take {needed} bytes, and {self!r} allows "
                f"{self.parameter_bytes}; join coefficients in a vector element, or assemble the form in parts"
            )
        kernel = self._launcher(self._program(source), name, scalars)
        recorder = self._recorder

        def launch(groups: int, block: tuple[int, int], arguments: Sequence[Any]) -> None:
            for tape in recorder.tapes:
                tape.launches.append(Launched(kernel, groups, block, tuple(arguments)))
            kernel(groups, block, arguments)

        return launch

    def replayed(self, work: Callable[[], object]) -> Callable[[], object]:
        return Replay(work, self._recorder, self._fused)

    def interrupt(self) -> None:
        for tape in self._recorder.tapes:
            tape.is_interrupted = True

    def to_device(self, array: np.ndarray, dtype: DTypeLike | None = None) -> Any:
        array = np.ascontiguousarray(array, dtype)
        result = self.empty(array.size, array.dtype)
        self.upload(result, array.ravel())
        return result if array.ndim == 1 else result.reshape(array.shape)

    def share(self, array: np.ndarray) -> Any:
        return self.to_device(array.ravel())

    def check_size(self, size: int, dtype: DTypeLike) -> None:
        needed = size * np.dtype(dtype).itemsize
        if needed > self.largest_array:
            raise DeviceError(
                f"an array of {needed / 2**30:.1f} GiB is past the limit of {self.largest_array / 2**30:.1f} "
                f"GiB on {self!r}; use a matrix-free operator, or distribute the mesh"
            )

    @functools.cached_property
    def block(self) -> int:
        """The threads in a work-group of a library's kernel."""
        return _GPU_BLOCK if self.is_gpu else 1

    def library_source(self, library: Library, dtype: DTypeLike) -> str:
        return library_source(library, DIALECTS[self.language], np.dtype(dtype), self.block)

    def expect(self, library: Library, dtype: DTypeLike) -> None:
        """Say that a library will soon be needed, which a device may build meanwhile."""

    def groups(self, n: int) -> int:
        """Return the work-groups of an operation on n entries."""
        if self.is_gpu:
            return max(1, min(math.ceil(n / _GPU_BLOCK), _GPU_WAVES * self.multiprocessors))
        return 1 if n < self.shared_from else self.threads

    def _operation(self, name: str, dtype: DTypeLike, library: Library, arguments: Sequence[Any]) -> Launcher:
        real = np.finfo(dtype).dtype  # type: ignore[arg-type]
        numbers = {"f": real, "i": np.dtype(np.int32)}
        scalars = [numbers[np.asarray(given).dtype.kind] if np.isscalar(given) else None for given in arguments]
        kernel = self.build(self.library_source(library, dtype), name, scalars)
        return self._operations.setdefault((name, dtype, library), kernel)

    def run(
        self, name: str, dtype: DTypeLike, *arguments: Array | float, groups: int = 0, library: Library = VECTORS
    ) -> None:
        """Run a library's kernel. The first argument is its count. Python floats become reals, and integers 32 bits."""
        n: Any = arguments[0]
        if n or groups:
            kernel = self._operations.get((name, dtype, library)) or self._operation(name, dtype, library, arguments)
            kernel(groups or self.groups(n), (self.block, 1), arguments)

    def _pairs(self, name: str, dtype: np.dtype, n: int, *arguments: Array | int) -> np.ndarray:
        """Run an operation that leaves two numbers for each work-group, and return those."""
        if not n:
            return np.zeros((1, 2))
        sums = self.empty(2 * self.groups(n), dtype)
        self.run(name, dtype, n, sums, *arguments)
        return self.read(sums).reshape(-1, 2)

    def _reduce(self, name: str, *vectors: Array) -> tuple[float, float]:
        first, second = self._pairs(name, vectors[0].dtype, vectors[0].size, *vectors).sum(axis=0, dtype=float)
        return float(first), float(second)

    def largest(self, x: Array, at: range) -> float:
        return float(self._pairs("largest", x.dtype, len(at), x, int(at.start), int(at.step)).max())

    def fill(self, y: Array, value: float) -> None:
        self.run("fill", y.dtype, y.size, y, float(value))

    def fill_at(self, y: Array, at: Array, value: float) -> None:
        self.run("fill_at", y.dtype, at.size, y, at, float(value))

    def combine(self, y: Array, a: float, x: Array, b: float) -> None:
        self.run("combine", y.dtype, y.size, y, float(a), x, float(b))

    def multiply(self, y: Array, d: Array, x: Array, b: float = 0) -> None:
        self.run("multiply", y.dtype, y.size, y, d, x, float(b))

    def invert(self, y: Array, x: Array) -> None:
        self.run("invert", y.dtype, y.size, y, x)

    def root(self, y: Array, x: Array) -> None:
        self.run("root", y.dtype, y.size, y, x)

    def keep_larger(self, y: Array, a: float, x: Array) -> None:
        self.run("keep_larger", y.dtype, y.size, y, float(a), x)

    def replace_zeros(self, y: Array, x: Array) -> None:
        self.run("replace_zeros", y.dtype, y.size, y, x)

    def drop_small(self, y: Array, w: Array, limit: float) -> None:
        self.run("drop_small", y.dtype, y.size, y, w, float(limit))

    def scramble(self, y: Array, at: range, mean: float, spread: float, seed: int) -> None:
        self.run("scramble", y.dtype, len(at), y, int(at.start), int(at.step), float(mean), float(spread), int(seed))

    def move(self, y: Array, to: Array | None, x: Array, source: Array | None) -> None:
        given = [index for index in (to, source) if index is not None]
        if not given:
            self.run("combine", y.dtype, min(x.size, y.size), y, 1.0, x, 0.0)
            return
        # An index that is not given is not read, but the kernel needs some array in its place.
        self.run(
            "move", y.dtype, given[0].size, y, given[0], x, given[-1], int(to is not None), int(source is not None)
        )

    def total(self, x: Array) -> float:
        return self._reduce("total", x)[0] if x.size > _FEW else float(self.read(x).sum(dtype=float))

    def dot(self, x: Array, y: Array) -> float:
        return self._reduce("dot_product", x, y)[0]

    def sign_counts(self, x: Array) -> tuple[float, float]:
        return self._reduce("sign_counts", x)

    def _sum_in_blocks(self, name: str, ranges: int, terms: int, y: Array, *arrays: Array) -> None:
        """Give each range so many threads that a block's ranges about fill its shared memory."""
        width = 1
        while width < _WIDEST_ROW and terms * (_GPU_BLOCK // width) > _STAGED * ranges:
            width *= 2
        self.run(name, y.dtype, ranges, width, y, *arrays, groups=math.ceil(ranges * width / _GPU_BLOCK))

    def _groups_for_rows(self, rows: int) -> int:
        if self.is_gpu:
            return self.groups(rows)
        return 1 if rows * _ROW_TERMS < self.shared_from else _PIECES * self.threads

    def product(
        self, y: Array, starts: Array, columns: Array, values: Array, x: Array, rows: Array | None = None
    ) -> None:
        arrays = y, starts, columns, values, x
        if rows is not None:
            self.run("product", y.dtype, rows.size, *arrays, rows, 1, groups=self._groups_for_rows(rows.size))
        elif self.is_gpu:
            self._sum_in_blocks("product_in_blocks", y.size, values.size, *arrays)
        else:
            self.run("product", y.dtype, y.size, *arrays, starts, 0, groups=self._groups_for_rows(y.size))

    def product_of_blocks(self, y: Array, starts: Array, columns: Array, values: Array, x: Array, size: int) -> None:
        """The product on a CPU for a matrix of dense squares of size 2 or 3, given the node of each."""
        arrays = y, starts, columns, values, x
        self.run(f"product_of_blocks{size}", y.dtype, y.size // size, *arrays, groups=self._groups_for_rows(y.size))

    def add_to_each(self, y: Array, x: Array) -> None:
        self.run("repeat", y.dtype, y.size, y, x, x.size, library=SAMPLES)

    def collect(self, y: Array, x: Array, targets: Array, starts: Array, sources: Array, longest: int) -> None:
        """Add to each target of y, in a fixed order, the entries of x that its range of `sources` lists."""
        if self.is_gpu and longest > _SHORT_SUM:
            self._sum_in_blocks("collect_in_blocks", targets.size, sources.size, y, targets, starts, sources, x)
        else:
            self.run("collect", y.dtype, targets.size, y, targets, starts, sources, x)
