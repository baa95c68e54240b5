"""A linear system on a device: its matrix, its workspaces, and sums over all ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from mcfc.runtime.assembly.conditions.constraints import Constraints
from mcfc.runtime.assembly.operators.linear import LinearMap
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.krylov_steps import steps_on
from mcfc.runtime.solvers.stopping import PRECISIONS

#: Writes the approximate solution for its first argument into its second.
Preconditioner = Callable[[Array, Array], None]


class Breakdown(Exception):
    """A method cannot go on with this system."""


class NotFinite(Breakdown):
    """The matrix has an entry that is infinite or NaN."""

    def __init__(self) -> None:
        super().__init__("the matrix has entries that are not finite; check the values of the coefficients")


class System:
    """A matrix on the free dofs, for vectors that are zero at the fixed ones, with its preconditioner."""

    matrix: LinearMap
    #: The diagonal, which is 0 at the fixed dofs.
    diagonal: Array
    #: Its largest entry in each component.
    diagonal_sizes: np.ndarray
    #: The largest entry of the diagonal over the smallest that is not 0, in the component where that is largest.
    contrast: float

    def __init__(self, constraints: Constraints, dtype: str) -> None:
        self.constraints = constraints
        self.dtype = dtype
        self.precision = PRECISIONS[dtype]
        self.space = constraints.space
        self.device = constraints.device
        self.sum = self.space.mesh.sum_over_ranks
        #: The dofs on all ranks.
        self.size: int = self.sum(self.space.size)
        #: The dofs of each component of each field. Each may have units of its own.
        self.components = self.space.components()
        #: If there is none, `scaling` multiplies each entry.
        self.preconditioner: Preconditioner | None = None
        self._vectors: dict[Hashable, Array] = {}
        self.steps = steps_on(self.device, self.space.size, dtype)
        self.scaling = self.vector("scaling")
        self.inverse_diagonal = self.vector("inverse diagonal")

    def set_matrix(self, matrix: LinearMap) -> None:
        self.matrix = matrix
        self.preconditioner = None
        self.diagonal = self.constraints.fill(matrix.diagonal(), 0)
        self.device.invert(self.inverse_diagonal, self.diagonal)
        self.diagonal_sizes = self.sizes(self.diagonal)
        if not np.isfinite(self.diagonal_sizes).all():
            raise NotFinite
        self.contrast = float(np.max(self.diagonal_sizes * self.sizes(self.inverse_diagonal), initial=1))
        if not math.isfinite(self.contrast):
            raise Breakdown(f"the matrix has entries that are too small for {self.dtype}; change the units")

    def vector(self, name: Hashable) -> Array:
        """Return a workspace that is kept from solve to solve."""
        if name not in self._vectors:
            self._vectors[name] = self.device.zeros(self.space.size, self.dtype)
        return self._vectors[name]

    def copy(self, y: Array, x: Array) -> Array:
        self.device.combine(y, 1, x, 0)
        return y

    def apply(self, x: Array, y: Array) -> Array:
        return self.constraints.fill(self.matrix.apply(x, y), 0)

    def residual(self, b: Array, x: Array, r: Array) -> Array:
        """Set r = b − A x on the free dofs."""
        self.device.combine(self.matrix.apply(x, r), 1, b, -1)
        return self.constraints.fill(r, 0)

    def precondition(self, r: Array, z: Array) -> Array:
        if self.preconditioner is None:
            self.device.multiply(z, self.scaling, r)
        else:
            self.preconditioner(r, z)
        return z

    def by_component(self, y: Array, values: Sequence[float] | np.ndarray) -> Array:
        """Fill each component with a value."""
        for dofs, value in zip(self.components, values, strict=True):
            self.device.scramble(y, dofs, value, 0, 0)
        return y

    def probe(self, y: Array, sizes: Sequence[float] | np.ndarray, seed: int) -> Array:
        """Fill the free dofs with numbers that look random, up to a size for each component."""
        for dofs, size in zip(self.components, sizes, strict=True):
            self.device.scramble(y, dofs, 0, size, seed)
        return self.constraints.fill(y, 0)

    def dot(self, x: Array, y: Array) -> float:
        return self.sum(self.device.dot(x, y))

    @property
    def is_distributed(self) -> bool:
        return self.space.mesh.comm is not None

    def over_ranks(self, sums: Array) -> Array:
        """Make the sums that `steps` has started those over all ranks."""
        if self.is_distributed:
            pairs = self.steps.read(sums).reshape(-1, 2)
            totals = self.sum(pairs.sum(axis=0, dtype=float))
            self.device.upload(sums, np.pad(totals, (0, pairs.size - 2)))
        return sums

    def sizes(self, x: Array) -> np.ndarray:
        """Return the largest magnitude in each component."""
        return self.space.mesh.partition.max(np.array([self.device.largest(x, dofs) for dofs in self.components]))

    def largest(self, x: Array, weights: Array | None = None) -> float:
        """Return the largest magnitude of x, or of its product with weights."""
        if weights is not None:
            x = self._weighted(x, weights)
        return float(self.space.mesh.partition.max(np.array(self.device.largest(x, range(x.size)))))

    def norm(self, x: Array, weights: Array | None = None) -> float:
        """Return the Euclidean norm of x, or of its product with weights. No square underflows or overflows."""
        if weights is not None:
            x = self._weighted(x, weights)
        largest = self.largest(x)
        if largest == 0 or not math.isfinite(largest):
            return largest
        unit = max(largest, float(np.finfo(self.dtype).tiny))
        scaled = self.vector("weighted")
        self.device.combine(scaled, 1 / unit, x, 0)
        return unit * math.sqrt(self.dot(scaled, scaled))

    def _weighted(self, x: Array, weights: Array) -> Array:
        product = self.vector("weighted")
        self.device.multiply(product, weights, x)
        return product
