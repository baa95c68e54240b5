"""The levels of one field."""

from __future__ import annotations

import numpy as np

from mcfc.codegen.fem.basis import Basis
from mcfc.elements.classes import FiniteElementBase, VectorElement
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.operators.linear import LinearMap
from mcfc.runtime.assembly.operators.matrix import Matrix
from mcfc.runtime.assembly.real import RealAssembler
from mcfc.runtime.devices.device import Array
from mcfc.runtime.solvers.multigrid.aggregation import aggregate_below
from mcfc.runtime.solvers.multigrid.levels import Level, largest_eigenvalue
from mcfc.runtime.solvers.multigrid.subspaces import coarser_bases, is_stiff, on_subspace
from mcfc.runtime.solvers.multigrid.transfers import BetweenDegrees

#: The algebraic levels are kept for a new matrix while no entry of the diagonal has changed by more than this factor.
_DRIFT = 2


class _FormLevel(Level):
    """A level whose matrix comes from the form."""

    def __init__(self, assembler: RealAssembler, fixed: np.ndarray) -> None:
        super().__init__(assembler.device, assembler.spaces[0].size, assembler.dtype)
        self.assembler = assembler
        self.space = assembler.spaces[0]
        self.fixed = fixed
        self._fixed = self.device.share(np.flatnonzero(fixed).astype(np.int32))
        self._own: Matrix | None = None

    def assembled(self, values: Values, needs_entries: bool) -> LinearMap:
        if not needs_entries and self.assembler.product_costs.favours_operator:
            return self.assembler.operator(values)
        self._own = self.assembler.assemble(values, self._own)
        return self._own

    def take(self, matrix: LinearMap, scaling: Array | None = None) -> None:
        if scaling is None:
            scaling = matrix.diagonal()
            self.device.invert(scaling, scaling)
            self.device.fill_at(scaling, self._fixed, 0)
        radius = largest_eigenvalue(matrix.apply_to_free, scaling, self.device, self.space.mesh.sum_over_ranks)
        self.set_matrix(matrix.apply_to_free, scaling, radius)


class Hierarchy:
    """Multigrid for the block of one field in a form. A block that does not need it, or cannot have it, is smoothed."""

    def __init__(self, whole: RealAssembler, field: int, fixed: np.ndarray) -> None:
        self.device = whole.device
        self.mesh = whole.mesh
        basis = whole.spaces[0].layout.fields[field].basis
        copies = whole.spaces[0].layout.fields[field].copies

        def element(own: Basis) -> FiniteElementBase:
            single = own.element.on(self.mesh.cell)
            return single if copies == 1 else VectorElement(single, dim=copies)

        def assembler(own: Basis) -> RealAssembler:
            return whole.with_integrals(on_subspace(whole.integrals, field, element(own)), element(own))

        is_alone = len(whole.spaces[0].layout.fields) == 1
        self.levels = [_FormLevel(whole if is_alone else assembler(basis), fixed)]
        self.is_stiff = is_stiff(self.levels[0].assembler.integrals)
        chain = coarser_bases(basis) if self.is_stiff else None
        self.has_levels = chain is not None
        for coarse in map(assembler, (chain or [basis])[1:]):
            above = self.levels[-1]
            transfer = BetweenDegrees(above.space, coarse.spaces[0], above.fixed, self.device, whole.dtype)
            self.levels.append(_FormLevel(coarse, transfer.coarse_fixed))
            above.below = transfer, self.levels[-1]
        #: The sizes of the algebraic levels, and the diagonal of the matrix that they were made for.
        self.algebraic_sizes: list[int] = []
        self._diagonal: Array | None = None

    def _has_drifted(self, scaling: Array) -> bool:
        if self._diagonal is None:
            return True
        device = self.device
        ratios = device.copy(scaling)
        device.multiply(ratios, self._diagonal, ratios)
        is_flipped = device.sign_counts(ratios)[1] > 0
        fall = device.largest(ratios, range(ratios.size))
        device.invert(ratios, ratios)
        rise = device.largest(ratios, range(ratios.size))
        return bool(self.mesh.sum_over_ranks(int(is_flipped or not max(rise, fall) <= _DRIFT)))

    def forget_aggregates(self) -> None:
        self._diagonal = None

    def update(self, values: Values, finest: LinearMap | None = None, scaling: Array | None = None) -> None:
        """Take new values. The finest level's matrix and inverse diagonal can be given, if they are at hand."""
        for level in self.levels:
            needs_entries = self.has_levels and level is self.levels[-1]
            if level is self.levels[0] and finest is not None and (isinstance(finest, Matrix) or not needs_entries):
                matrix = finest
                level.take(matrix, scaling)
            else:
                matrix = level.assembled(values, needs_entries)
                level.take(matrix)
        if isinstance(matrix, Matrix) and self.has_levels and self._has_drifted(level.scaling):
            self.algebraic_sizes = aggregate_below(level, matrix)
            self._diagonal = self.device.copy(level.scaling)
            self.device.invert(self._diagonal, self._diagonal)

    def describe(self) -> str:
        """List the levels. All ranks must ask together."""
        sizes = [self.mesh.sum_over_ranks(level.space.size) for level in self.levels]
        names = [
            f"{x.space.layout.fields[0].basis} ({size:,} dofs)" for x, size in zip(self.levels, sizes, strict=True)
        ]
        if not self.has_levels:
            return f"{names[0]}: Jacobi with Chebyshev's weights"
        return " → ".join([*names, *(f"{size:,} dofs" for size in self.algebraic_sizes)])
