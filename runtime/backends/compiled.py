"""What CUDA and OpenCL devices share: the vector operations, as kernels."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any

import numpy as np

from mcfc.codegen.spec.dialects import DIALECTS
from mcfc.codegen.spec.request import Processor
from mcfc.errors import DeviceError, UnsupportedError
from mcfc.runtime.backends.device import Array, Device

#: Called with the number of work-groups, their shape, and the arguments: plain arrays and NumPy scalars.
Launcher = Callable[[int, tuple[int, int], Sequence[Any]], None]

_GPU_BLOCK, _GPU_GROUPS = 128, 1024
#: A CPU takes shorter vectors on one core.
_SHORT = 2**14
_PROGRAMS = 200


class CompiledDevice(Device[Any]):
    """A device that builds and launches kernels. Its library has no types for its arrays."""

    processor: Processor
    #: The bytes of the largest array.
    largest_array: float

    def __init__(self) -> None:
        self._programs: OrderedDict[str, Any] = OrderedDict()
        self._operations: dict[tuple[str, Any], Launcher] = {}
        self._sums: dict[tuple[Any, int], Any] = {}

    def __reduce__(self) -> str | tuple[Any, ...]:
        raise UnsupportedError(
            f"of what lives on {self}, only a Function can be pickled or copied; take a copy of a result with to_host, "
            "and make assemblers and solvers anew"
        )

    def expect_new_source(self) -> None:
        """Get ready to build a kernel that is about to be generated."""

    def _compile(self, source: str) -> Any:
        raise NotImplementedError

    def _launcher(self, program: Any, name: str, scalars: Sequence[Any]) -> Launcher:
        raise NotImplementedError

    def _read(self, array: Any) -> np.ndarray:
        raise NotImplementedError

    def build(self, source: str, name: str, scalars: Sequence[Any]) -> Launcher:
        """Return a kernel of a source. `scalars` has the type of each argument that is a number, else None."""
        self._programs[source] = program = self._programs.pop(source, None) or self._compile(source)
        if len(self._programs) > _PROGRAMS:
            self._programs.popitem(last=False)
        return self._launcher(program, name, scalars)

    def to_host(self, array: Any) -> np.ndarray:
        self.transfers += 1
        return self._read(array)

    def to_device(self, array: np.ndarray, dtype: Any = None) -> Any:
        array = np.ascontiguousarray(array, dtype)
        result = self.empty(array.size, array.dtype)
        self.upload(result, array.ravel())
        return result if array.ndim == 1 else result.reshape(array.shape)

    def share(self, array: np.ndarray) -> Any:
        return self.to_device(array.ravel())

    def check_size(self, size: int, dtype: Any) -> None:
        needed = size * np.dtype(dtype).itemsize
        if needed > self.largest_array:
            raise DeviceError(
                f"an array of {needed / 2**30:.1f} GiB is past the limit of {self.largest_array / 2**30:.1f} "
                f"GiB on {self!r}; use a matrix-free operator, or distribute the mesh"
            )

    def _vector_source(self, dtype: str) -> str:
        dialect = DIALECTS[self.kind]
        block = _GPU_BLOCK if self.is_gpu else 1
        loop = (
            "i = ITEM; i < (n); i += ITEMS"
            if self.is_gpu
            else "i = (n) * ITEM / ITEMS, last = (n) * (ITEM + 1) / ITEMS; i < last; ++i"
        )
        return (
            f"{dialect.types(dtype)}#define KERNEL {dialect.kernel.format(x=block, y=1, threads=block)}\n"
            f"#define GLOBAL {dialect.global_}\n#define ITEMS ((index_t){dialect.groups} * {block})\n"
            f"#define ITEM ((index_t){dialect.group} * {block} + (index_t){dialect.thread[0]})\n"
            f"#define EACH(i, n) for (index_t {loop})\n"
            + resources.files(__package__).joinpath("vectors.c").read_text()
        )

    def _groups(self, n: int, work: int = 1) -> int:
        if self.is_gpu:
            return min(math.ceil(n / _GPU_BLOCK), _GPU_GROUPS)
        return 1 if n * work < _SHORT else self.threads * (1 if work == 1 else 4)

    def run(self, name: str, dtype: Any, n: int, *arguments: Any, groups: int = 0) -> None:
        """Run an operation of vectors.c over n indices. Python floats become `dtype`, and integers 32 bits."""
        if not n:
            return
        real = np.dtype(dtype).type
        typed = [real(a) if isinstance(a, float) else np.int32(a) if isinstance(a, int) else a for a in (n, *arguments)]
        if (name, real) not in self._operations:
            scalars = [a.dtype if isinstance(a, np.generic) else None for a in typed]
            self._operations[name, real] = self.build(self._vector_source(real.__name__), name, scalars)
        self._operations[name, real](groups or self._groups(n), (_GPU_BLOCK if self.is_gpu else 1, 1), typed)

    def _partial_results(self, name: str, dtype: Any, n: int, groups: int, *arguments: Any) -> Any:
        """Run an operation that leaves two numbers for each work-item, and return those, on the device."""
        items = groups * (_GPU_BLOCK if self.is_gpu else 1)
        if (dtype, items) not in self._sums:
            self._sums[dtype, items] = self.empty(2 * items, dtype)
        self.run(name, dtype, n, self._sums[dtype, items], *arguments, groups=groups)
        return self._sums[dtype, items]

    def _reduce(self, name: str, like: Array, *arguments: Any) -> tuple[float, float]:
        """Run an operation that leaves two sums for each work-item, and add those in a fixed order."""
        if not like.size:
            return 0.0, 0.0
        groups = self._groups(like.size)
        sums = self._partial_results(name, like.dtype, like.size, groups, *arguments)
        if self.is_gpu and groups > 1:
            sums = self._partial_results("sum_pairs", like.dtype, sums.size // 2, 1, sums)
        first, second = self._read(sums).reshape(-1, 2).sum(axis=0, dtype=float)
        return float(first), float(second)

    def largest(self, x: Array, at: range) -> float:
        if not at:
            return 0.0
        groups = self._groups(len(at))
        found = self._partial_results("largest", x.dtype, len(at), groups, x, at.start, at.step)
        if self.is_gpu and groups > 1:
            found = self._partial_results("largest", x.dtype, found.size, 1, found, 0, 1)
        return float(self._read(found).max())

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
        self.run("scramble", y.dtype, len(at), y, at.start, at.step, float(mean), float(spread), seed)

    def move(self, y: Array, to: Any, x: Array, source: Any) -> None:
        if to is None and source is None:
            return self.run("combine", y.dtype, min(x.size, y.size), y, 1.0, x, 0.0)
        some = source if to is None else to
        self.run(
            "move",
            y.dtype,
            some.size,
            y,
            some,
            x,
            some if source is None else source,
            int(to is not None),
            int(source is not None),
        )

    def total(self, x: Array) -> float:
        return self._reduce("total", x, x)[0] if x.size > 256 else float(self._read(x).sum(dtype=float))

    def dot(self, x: Array, y: Array) -> float:
        return self._reduce("dot_product", x, x, y)[0]

    def weighted_dot(self, x: Array, y: Array, w: Array) -> float:
        return self._reduce("weighted_dot", x, x, y, w)[0]

    def sign_counts(self, x: Array) -> tuple[float, float]:
        return self._reduce("sign_counts", x, x)

    def cg_update(
        self, x: Array, r: Array, alpha: float, p: Array, q: Array, d: Array, w: Array
    ) -> tuple[float, float]:
        return self._reduce("cg_update", x, x, r, float(alpha), p, q, d, w)

    def product(self, y: Array, starts: Array, columns: Array, values: Any, x: Array, rows: Any = None) -> None:
        n, chosen = (y.size, (starts, 0)) if rows is None else (rows.size, (rows, 1))
        self.run("product", y.dtype, n, y, starts, columns, values, x, *chosen, groups=self._groups(n, 30))

    def product_of_blocks(self, y: Array, starts: Array, columns: Array, values: Any, x: Array, size: int) -> None:
        """The product for a matrix of dense squares of size 2 or 3, given the first column of each."""
        arrays = y, starts, columns, values, x
        self.run(f"product_of_blocks{size}", y.dtype, y.size // size, *arrays, groups=self._groups(y.size, 30))

    def collect(self, y: Array, targets: Array, starts: Array, sources: Array, x: Array) -> None:
        """Add to each target of y, in a fixed order, the entries of x that its range of `sources` lists."""
        self.run("collect", y.dtype, targets.size, y, targets, starts, sources, x)

    def locate(self, rows: np.ndarray, wanted: np.ndarray, starts: Array, columns: Array, dtype: str) -> Array:
        """Find columns (batch, j, lane) in the rows (batch, i, lane) of a pattern. Return (batch, i, j, lane)."""
        offsets = self.empty(rows.size * wanted.shape[1], dtype)
        sizes = offsets.dtype.itemsize, rows.shape[1], *wanted.shape[1:]
        self.run("locate", "float32", rows.size, offsets, *sizes, self.share(rows), self.share(wanted), starts, columns)
        return offsets
