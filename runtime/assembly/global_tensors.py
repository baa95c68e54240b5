"""The results of assembly: a number, a vector or a matrix, with the boundary conditions applied."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

from mcfc.errors import InputError, UnsupportedError
from mcfc.runtime.arrays import require_output
from mcfc.runtime.assembly.conditions.constraints import Constraints, Elimination
from mcfc.runtime.assembly.execution.setup import Setup
from mcfc.runtime.assembly.execution.tasks import Task
from mcfc.runtime.assembly.execution.values import Inputs, Values
from mcfc.runtime.assembly.indexing import destinations
from mcfc.runtime.assembly.indexing.destinations import Destinations
from mcfc.runtime.assembly.indexing.domains import pattern_of
from mcfc.runtime.assembly.indexing.sparsity import Pattern
from mcfc.runtime.assembly.operators.distributed import DistributedMatrix
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.spaces.function import Function, check_function
from mcfc.runtime.spaces.ghosts import Ghosts

NEEDS_LIFTING = (
    "boundary values other than zero change the other entries of a vector too; "
    "give the bilinear form as lifting=, or use assemble_system"
)
#: From the values of coefficients and a vector to the product of a bilinear form with it.
Lifting = Callable[[Any, Array], Array]


class GlobalTensor(Protocol):
    """How the results of a form of one arity are made."""

    @property
    def size(self) -> int:
        """The entries that are stored."""

    @property
    def pattern(self) -> Pattern | None: ...

    @property
    def destinations(self) -> Destinations | None: ...

    def prepare(self, out: Any) -> tuple[Any, Array | None]:
        """Return the result, which is `out` if that is given, and the array that holds its entries."""

    def add_up(self, task: Task, array: Any, inputs: Inputs) -> Any:
        """Compute the entries, without conditions. Return their array, or the number."""

    def assemble(self, task: Task, array: Any, inputs: Inputs, values: Values) -> Any:
        """The same, with the conditions."""


class Number:
    size = 1
    pattern = None
    destinations = None

    def __init__(self, setup: Setup) -> None:
        self.mesh = setup.mesh
        self.device = setup.device

    def prepare(self, out: Any) -> tuple[None, None]:
        if out is not None:
            raise InputError("out: only vectors and matrices can be assembled in place")
        return None, None

    def add_up(self, task: Task, array: Array | None, inputs: Inputs) -> Any:
        if array is None or inputs.samples == 1:
            total = self.mesh.sum_over_ranks(task.run(None, inputs))
            if array is None:
                return total
            self.device.fill(array, total)
        else:
            self.device.fill(array, 0)
            task.run(array, inputs)
        return array

    def assemble(self, task: Task, array: Array | None, inputs: Inputs, values: Values) -> Any:
        return self.add_up(task, array, inputs)


class Vector:
    pattern = None

    def __init__(self, setup: Setup, constraints: Constraints, lifting: Lifting | None) -> None:
        (self.space,) = setup.spaces
        self.device = setup.device
        self.dtype = setup.dtype
        self.constraints = constraints
        self.lifting = lifting
        self.size = self.space.size
        self.destinations = destinations.in_vector(self.space.ghosted)

    @cached_property
    def _ghosts(self) -> Ghosts:
        return Ghosts(self.space, self.device, self.dtype)

    def prepare(self, out: Any) -> tuple[Any, Array]:
        if out is None:
            out = self.device.empty(self.size, self.dtype)
        if isinstance(out, Function):
            check_function("out", out, self.space, self.device)
        array = out.dofs if isinstance(out, Function) else out
        require_output(array, self.device, self.dtype, self.size)
        return out, array

    def add_up(self, task: Task, array: Array, inputs: Inputs) -> Array:
        is_distributed = self.space.mesh.comm is not None
        sums = self._ghosts.buffer if is_distributed else array
        task.write(sums, inputs, self.device)
        return self._ghosts.owned(sums, array) if is_distributed else array

    def assemble(self, task: Task, array: Array, inputs: Inputs, values: Values) -> Array:
        if not self.constraints:
            return self.add_up(task, array, inputs)
        # The array may be one of the values, so all else that needs those comes first.
        fixed = self.constraints.impose(self.device.zeros(array.size, self.dtype), values)
        lifted = None if self.lifting is None else self.lifting(values, fixed)
        if lifted is None and self.space.mesh.sum_over_ranks(self.device.largest(fixed, range(array.size))):
            raise InputError(NEEDS_LIFTING)
        self.add_up(task, array, inputs)
        if lifted is not None:
            self.device.combine(array, -1, lifted, 1)
        self.constraints.copy(array, fixed, inputs.samples)
        return array


class SparseMatrix:
    """One that `is_square` gets ones in its fixed rows. `in_pairs` says that two columns stand for a complex one."""

    def __init__(
        self, setup: Setup, rows: Constraints, columns: Constraints, is_square: bool, in_pairs: bool = False
    ) -> None:
        self.is_square = is_square
        self.in_pairs = in_pairs
        self.setup = setup
        self.rows = rows
        self.columns = columns

    @cached_property
    def pattern(self) -> Pattern:
        setup = self.setup
        diagonal = self.rows.fields() if self.rows and self.is_square else []
        return pattern_of(setup.spaces, setup.integrals, setup.domains, diagonal, setup.device, self.in_pairs)

    @property
    def size(self) -> int:
        return self.pattern.size

    @property
    def destinations(self) -> Destinations:
        return destinations.in_matrix(self.pattern)

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.pattern, self.rows, self.columns, self.is_square)

    def prepare(self, out: Any) -> tuple[Matrix, Array]:
        setup = self.setup
        if out is None:
            out = self.holding(setup.device.empty(self.size, setup.dtype))
        if not (
            isinstance(out, Matrix)
            and out.dtype == setup.dtype
            and out.device is setup.device
            and out.pattern.same_as(self.pattern)
        ):
            raise InputError(f"out: expected a {setup.dtype} matrix of this form, mesh and device, found {out!r:.80}")
        return out, out.data

    def holding(self, data: Array, samples: int = 1) -> Matrix:
        kind = Matrix if self.setup.mesh.comm is None else DistributedMatrix
        return kind(self.setup.spaces[0], self.setup.spaces[1], self.pattern, data, samples)

    def add_up(self, task: Task, array: Array, inputs: Inputs) -> Array:
        task.write(array, inputs, self.setup.device)
        return array

    def assemble(self, task: Task, array: Array, inputs: Inputs, values: Values) -> Array:
        self.add_up(task, array, inputs)
        if self.rows or self.columns:
            self.elimination.apply(array, inputs.samples)
        return array


def global_tensor(setup: Setup, constraints: Sequence[Constraints], lifting: Lifting | None) -> GlobalTensor:
    arity = len(setup.spaces)
    if arity > 2:
        raise UnsupportedError(f"a form with {arity} arguments has no global tensor here; use element_tensors")
    if arity == 2:
        return SparseMatrix(setup, constraints[0], constraints[1], is_square=constraints[0] is constraints[1])
    return Vector(setup, constraints[0], lifting) if arity == 1 else Number(setup)
