"""Linear maps on a device, and their algebra."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from numbers import Number
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy
from numpy.typing import ArrayLike, DTypeLike

from mcfc.codegen.locks import ForkSafeLock
from mcfc.errors import DeviceError, InputError, UnsupportedError
from mcfc.runtime.arrays import device_vector, is_near, overwrite, require_output, to_host
from mcfc.runtime.devices.device import Array, Device, in_parts
from mcfc.runtime.guards import one_at_a_time
from mcfc.runtime.linalg.launching import ALONE, Ranks
from mcfc.runtime.linalg.vectors import Vectors


class Axis(Protocol):
    """What the rows or the columns of a map stand for, such as the dofs of a finite element space."""

    @property
    def size(self) -> int: ...

    @property
    def ranks(self) -> Ranks: ...

    def components(self) -> list[range]:
        """List the parts that may each have units of their own."""

    def same_as(self, other: Any) -> bool: ...


class Plain(NamedTuple):
    """An axis that is only a number of entries."""

    size: int
    ranks: Ranks = ALONE

    def components(self) -> list[range]:
        return [range(self.size)]

    def same_as(self, other: Axis) -> bool:
        return self.size == other.size


def _agree(first: Axis, second: Axis) -> bool:
    return first.size == second.size and (isinstance(second, Plain) or first.same_as(second))


class LinearMap:
    """A linear map on a device, from the `trial` axis to the `test` axis.

    Maps can be added, multiplied by numbers and by each other, and transposed. One that has several `samples` is a map
    for each, and takes their vectors one after another.
    """

    __array_ufunc__ = None
    #: False for an inner iteration, which is only roughly linear.
    is_exact = True
    has_diagonal = False

    def __init__(self, test: Any, trial: Any, device: Device, dtype: DTypeLike, samples: int = 1) -> None:
        self.test = test
        self.trial = trial
        self.device = device
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.samples = samples
        self.shape: tuple[int, int] = test.size, trial.size
        self._lock = ForkSafeLock()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.shape[0]} x {self.shape[1]} of {self.dtype} on {self.device}>"

    @functools.cached_property
    def rows(self) -> Vectors:
        """The vectors that it gives."""
        return Vectors(self.device, self.shape[0], self.dtype, self.samples, self.test.ranks)

    @functools.cached_property
    def columns(self) -> Vectors:
        """The vectors that it takes."""
        return Vectors(self.device, self.shape[1], self.dtype, self.samples, self.trial.ranks)

    @functools.cached_property
    def _spare(self) -> Array:
        return self.rows.new()

    def map_into(self, x: Array, y: Array) -> None:
        """Write the product into y. Both are distinct arrays of `Vectors`, and nothing is checked."""
        raise NotImplementedError

    def add_into(self, x: Array, y: Array) -> None:
        """Add the product to y."""
        self.map_into(x, self._spare)
        self.device.combine(y, 1, self._spare, 1)

    def map_free(self, x: Array, y: Array) -> None:
        """Write the product into a y of zeros, for an x that is zero at the fixed dofs. Their rows may get anything."""
        self.map_into(x, y)

    def diagonal(self) -> Array:
        """Return the diagonal, on the device."""
        raise UnsupportedError(f"{self!r} does not know its diagonal; give the solver a preconditioner")

    @property
    def T(self) -> LinearMap:
        """The transpose, without a conjugate."""
        raise UnsupportedError(f"{self!r} has no transpose")

    def transpose(self) -> LinearMap:
        return self.T

    def operand(self, x: Any, what: str = "the operand", axis: Any = None) -> Array:
        """Return a vector or a Function as an array of the device."""
        axis = self.trial if axis is None else axis
        if hasattr(x, "dofs_in"):
            x = x.dofs_in(what, None if isinstance(axis, Plain) else axis, self.device)
        return device_vector(what, x, self.device, self.dtype.name, self.samples * axis.size)

    @one_at_a_time
    def apply(self, x: Any, out: Any = None) -> Any:
        """Return the product with a vector or a Function, on the device."""
        device = self.device
        x = self.operand(x)
        if out is None:
            out = device.empty(self.samples * self.shape[0], self.dtype)
        elif is_near(out, device):
            self.deliver(self.apply(x), out)
            return out
        require_output(out, device, self.dtype.name, self.samples * self.shape[0])
        self.map_into(in_parts(device.copy(x) if device.same_memory(x, out) else x), in_parts(out))
        return out

    def deliver(self, result: Array, out: Any) -> None:
        """Copy a vector into an array of the user's."""
        if is_near(out, self.device) and (out.shape, out.dtype) == (result.shape, result.dtype):
            overwrite(out, result)
            return
        require_output(out, self.device, self.dtype.name, result.size)
        self.device.combine(in_parts(out), 1, in_parts(result), 0)

    def __matmul__(self, other: Any) -> Any:
        return self._after(other) if isinstance(other, LinearMap) else self.apply(other)

    def _after(self, other: LinearMap) -> LinearMap:
        return Product(self, other)

    def _plus(self, other: LinearMap) -> LinearMap:
        return Sum(self, other)

    def _times(self, factor: complex) -> LinearMap:
        return Multiple(factor, self)

    def __add__(self, other: LinearMap) -> LinearMap:
        if isinstance(other, int) and other == 0:  # as in sum()
            return self
        return self._plus(other) if isinstance(other, LinearMap) else NotImplemented

    __radd__ = __add__

    def __mul__(self, factor: complex) -> LinearMap:
        if not isinstance(factor, Number):
            return NotImplemented
        return self._times(complex(factor) if complex(factor).imag else complex(factor).real)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> LinearMap:
        return self * (1 / divisor)

    def __neg__(self) -> LinearMap:
        return self * -1

    def __sub__(self, other: LinearMap) -> LinearMap:
        return self + -other

    def require_like(self, other: LinearMap, axes: Sequence[tuple[Axis, Axis]], doing: str) -> None:
        """Refuse to join two maps that differ in device or type, or in some axes."""
        if not all(_agree(*pair) for pair in axes):
            raise InputError(f"cannot {doing} {self!r} and {other!r}: their sizes or their spaces differ")
        if (self.device, self.dtype, self.samples) != (other.device, other.dtype, other.samples):
            raise InputError(f"cannot {doing} {self!r} and {other!r}: their devices, types or samples differ")

    def require_square(self, what: str = "a diagonal") -> None:
        if not _agree(self.test, self.trial):
            spaces = " and ".join(str(getattr(axis, "element", axis.size)) for axis in (self.test, self.trial))
            raise InputError(f"{what} needs one space for both arguments, not {spaces}")

    def require_whole(self, what: str) -> None:
        comm = self.test.ranks.comm
        if comm is not None and comm.size > 1:
            raise UnsupportedError(
                f"{what} holds one rank's data, but the mesh is distributed; use to_petsc or a Solver"
            )

    def _adjoint_product(self, x: Any) -> Array:
        """SciPy and CuPy ask for the conjugate transpose."""
        if self.dtype.kind != "c":
            return self.T @ x
        return self.device.to_device(to_host(self.T @ to_host(x).conj()).conj())

    def as_scipy_operator(self) -> scipy.sparse.linalg.LinearOperator:
        """Return a SciPy LinearOperator. On a GPU, each product copies its vectors to and from the device."""
        from scipy.sparse.linalg import LinearOperator

        self.require_whole("a SciPy LinearOperator")
        return LinearOperator(self.shape, self.matvec, self.rmatvec, dtype=self.dtype)

    def matvec(self, x: ArrayLike) -> np.ndarray:
        """Return the product on the host, as SciPy's solvers need it."""
        return self.device.to_host(self.apply(np.ravel(x)))

    def rmatvec(self, x: ArrayLike) -> np.ndarray:
        """Return the product of the conjugate transpose on the host."""
        return self.device.to_host(self._adjoint_product(np.ravel(x)))

    def require_cupy(self, what: str) -> None:
        self.require_whole(what)
        if not self.device.cupy:
            raise DeviceError(f"{what} needs data on a CUDA device or a HIP one, not on {self.device}")

    def as_cupy_operator(self) -> Any:
        """Return a CuPy LinearOperator, which makes no copies."""
        self.require_cupy("a CuPy LinearOperator")
        from cupyx.scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            self.shape, lambda x: self.apply(x.ravel()), lambda x: self._adjoint_product(x.ravel()), dtype=self.dtype
        )


class Like(LinearMap):
    """A map between the axes of another."""

    def __init__(self, model: LinearMap) -> None:
        super().__init__(model.test, model.trial, model.device, model.dtype, model.samples)


class Inverse(LinearMap):
    """A map that stands for the inverse of a square one, exactly or roughly."""

    def __init__(self, matrix: LinearMap) -> None:
        matrix.require_square("an inverse")
        super().__init__(matrix.trial, matrix.test, matrix.device, matrix.dtype, matrix.samples)
        self.matrix = matrix


class Sum(Like):
    def __init__(self, first: LinearMap, second: LinearMap) -> None:
        first.require_like(second, [(first.test, second.test), (first.trial, second.trial)], "add")
        super().__init__(first)
        self.terms = first, second
        self.has_diagonal = first.has_diagonal and second.has_diagonal
        self.is_exact = first.is_exact and second.is_exact

    def map_into(self, x: Array, y: Array) -> None:
        self.terms[0].map_into(x, y)
        self.terms[1].add_into(x, y)

    def diagonal(self) -> Array:
        first, second = (term.diagonal() for term in self.terms)
        self.device.combine(in_parts(first), 1, in_parts(second), 1)
        return first

    @functools.cached_property
    def T(self) -> LinearMap:
        return Sum(*(term.T for term in self.terms))


class Multiple(Like):
    def __init__(self, factor: complex, term: LinearMap) -> None:
        if isinstance(factor, complex) and term.dtype.kind != "c":
            raise InputError(f'{term!r} is real, and so has no complex multiple; give dtype="complex128"')
        super().__init__(term)
        self.factor = factor
        self.term = term
        self.is_exact = term.is_exact
        self.has_diagonal = term.has_diagonal

    def map_into(self, x: Array, y: Array) -> None:
        self.term.map_into(x, y)
        self.rows.scale(y, self.factor)

    def diagonal(self) -> Array:
        result = self.term.diagonal()
        self.rows.scale(in_parts(result), self.factor)
        return result

    @functools.cached_property
    def T(self) -> LinearMap:
        return Multiple(self.factor, self.term.T)


class Product(LinearMap):
    def __init__(self, left: LinearMap, right: LinearMap) -> None:
        left.require_like(right, [(left.trial, right.test)], "multiply")
        super().__init__(left.test, right.trial, left.device, left.dtype, left.samples)
        self.left = left
        self.right = right
        self.is_exact = left.is_exact and right.is_exact
        self._between = right.rows.new()

    def map_into(self, x: Array, y: Array) -> None:
        self.right.map_into(x, self._between)
        self.left.map_into(self._between, y)

    @functools.cached_property
    def T(self) -> LinearMap:
        return Product(self.right.T, self.left.T)


class Diagonal(LinearMap):
    """The product with a vector, entry by entry. It has the axes, the device and the type of `like`."""

    has_diagonal = True

    def __init__(self, entries: Any, like: LinearMap) -> None:
        super().__init__(like.trial, like.test, like.device, like.dtype, like.samples)
        self.require_square()
        self.entries = in_parts(self.operand(entries, "the diagonal"))

    def map_into(self, x: Array, y: Array) -> None:
        self.rows.multiply(y, self.entries, x)

    def diagonal(self) -> Array:
        return self.device.copy(self.entries).view(self.dtype)

    @property
    def T(self) -> LinearMap:
        return self


class Jacobi(Diagonal):
    """The inverse of a map's diagonal, and 0 where that is 0."""

    def __init__(self, matrix: LinearMap) -> None:
        super().__init__(matrix.diagonal(), matrix)
        self.rows.invert(self.entries, self.entries)


class FromFunction(Like):
    """A function from an array of the device to its product. It has the axes, the device and the type of `like`."""

    def __init__(
        self, product: Callable[[Any], Any], like: LinearMap, transposed: Callable[[Any], Any] | None = None
    ) -> None:
        super().__init__(like)
        self._product = product
        self._transposed = transposed

    def map_into(self, x: Array, y: Array) -> None:
        self.device.interrupt()
        result = self._product(self.device.copy(x).view(self.dtype))
        self.rows.copy(y, in_parts(self.operand(result, "the function's result", self.test)))

    @property
    def T(self) -> LinearMap:
        if self._transposed is None:
            return super().T
        turned = LinearMap(self.trial, self.test, self.device, self.dtype, self.samples)
        return FromFunction(self._transposed, turned, self._product)


class Selection(LinearMap):
    """It takes some entries of the vectors of `like`. Its transpose puts them back among zeros."""

    def __init__(self, indices: np.ndarray, like: LinearMap, part: Any = None, is_turned: bool = False) -> None:
        part = part or Plain(len(indices), like.trial.ranks)
        test, trial = (like.trial, part) if is_turned else (part, like.trial)
        super().__init__(test, trial, like.device, like.dtype, like.samples)
        self._given = indices, like, part
        self._is_turned = is_turned
        reals = np.add.outer(2 * indices, [0, 1]).ravel() if self.dtype.kind == "c" else indices
        self.places = like.columns.places(reals)

    def map_into(self, x: Array, y: Array) -> None:
        if self._is_turned:
            self.device.fill(y, 0)
            self.device.move(y, self.places, x, None)
        else:
            self.device.move(y, None, x, self.places)

    @functools.cached_property
    def T(self) -> LinearMap:
        return Selection(*self._given, not self._is_turned)


class SideBySide(LinearMap):
    """A square map for each of some parts that together are all entries. Each is multiplied by its sign."""

    def __init__(self, parts: Sequence[Selection], maps: Sequence[LinearMap], signs: Sequence[float] = ()) -> None:
        super().__init__(parts[0].trial, parts[0].trial, parts[0].device, parts[0].dtype, parts[0].samples)
        self._given = parts, maps, signs or [1] * len(parts)
        self._vectors = [(part.rows.new(), part.rows.new()) for part in parts]
        self.is_exact = all(own.is_exact for own in maps)

    def map_into(self, x: Array, y: Array) -> None:
        for part, own, sign, (given, found) in zip(*self._given, self._vectors, strict=True):
            part.map_into(x, given)
            own.map_into(given, found)
            self.device.move(y, part.places, found if sign == 1 else part.rows.scale(found, sign), None)

    @property
    def T(self) -> LinearMap:
        parts, maps, signs = self._given
        return SideBySide(parts, [own.T for own in maps], signs)


def _offsets(blocks: Sequence[Sequence[LinearMap | None]], axis: int) -> list[np.ndarray]:
    sizes = [{block.shape[axis] for block in line if block is not None} for line in blocks]
    if any(len(own) != 1 for own in sizes):
        raise InputError("block: each row and each column needs a map, and their sizes must agree")
    ends = np.cumsum([own.pop() for own in sizes])
    return np.split(np.arange(ends[-1]), ends[:-1])


def block(rows: Sequence[Sequence[LinearMap | None]]) -> LinearMap:
    """Return the map that is made of some blocks, with None for zeros. Of matrices it is a matrix."""
    present = [(i, j, own) for i, row in enumerate(rows) for j, own in enumerate(row) if own is not None]
    if not present or len({len(row) for row in rows}) != 1:
        raise InputError("block: expected rows of equal length, with at least one map")
    indices = _offsets(rows, 0), _offsets(list(zip(*rows, strict=True)), 1)
    model = present[0][2]
    if all(hasattr(own, "joined") for _, _, own in present):
        return model.joined(rows)  # type: ignore[attr-defined]
    axes = [Plain(sum(map(len, own)), model.test.ranks) for own in indices]
    test, trial = (LinearMap(axis, axis, model.device, model.dtype, model.samples) for axis in axes)
    terms = (Selection(indices[0][i], test).T @ own @ Selection(indices[1][j], trial) for i, j, own in present)
    return functools.reduce(operator.add, terms)
