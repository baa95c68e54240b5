"""The levels of one field."""

from __future__ import annotations

import numpy as np

from mcfc.codegen.fem.basis import Basis
from mcfc.elements.classes import FiniteElementBase, VectorElement
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.indexing.sparsity import Pattern
from mcfc.runtime.assembly.real import Assembly
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.aggregation import Aggregates, aggregates_of
from mcfc.runtime.linalg.cycles import Chebyshev, Cycle
from mcfc.runtime.linalg.maps import Jacobi, LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.meshes.ordering import by_first_use, stable_order
from mcfc.runtime.problems.multigrid import auxiliary
from mcfc.runtime.problems.multigrid.subspaces import coarser_bases, is_stiff, on_subspace
from mcfc.runtime.problems.multigrid.transfers import between_degrees
from mcfc.runtime.spaces.rigid_modes import rigid_modes

#: The algebraic levels are kept for a new matrix while no entry of the diagonal has changed by more than this factor.
_DRIFT = 2
#: A smoother that is the whole preconditioner of a block, as of a pressure's mass, saves a seventh of the iterations
#: with this degree in place of its usual one.
_DEGREE_ALONE = 4


def aggregate_below(matrix: Matrix, smoother: Chebyshev) -> Aggregates:
    """Return the algebraic levels for a matrix on a space of one field."""
    space = matrix.test
    # Components that do not meet, as in a vector Laplacian, need no rotations, and fall into aggregates of their own.
    are_coupled = space.layout.fields[0].copies > 1
    if isinstance(matrix.pattern, Pattern):
        are_coupled = any(block.test_copy != block.trial_copy for block in matrix.pattern.coupling.blocks)
    modes = rigid_modes(space, 0) if are_coupled else np.ones((space.size, 1))
    (numbering,) = space.numberings
    nodes = stable_order(by_first_use(numbering.nodes, numbering.count)[: numbering.owned])
    node_size = space.layout.fields[0].copies if are_coupled else 1
    return aggregates_of(matrix, smoother, modes, node_size, space.field_dofs(0, nodes).ravel())


def jacobi_on(matrix: LinearMap, is_fixed: np.ndarray) -> Jacobi:
    """Return Jacobi's scaling, with 0 at the fixed dofs."""
    scaling = Jacobi(matrix)
    matrix.device.fill_at(scaling.entries, matrix.rows.places(np.flatnonzero(is_fixed)), 0)
    return scaling


class _Level:
    """A level whose matrix comes from the form."""

    def __init__(self, assembly: Assembly, is_fixed: np.ndarray) -> None:
        self.assembly = assembly
        self.space = assembly.spaces[0]
        self.is_fixed = is_fixed
        self._own: Matrix | None = None

    def smoother(self, values: Values, needs_entries: bool, given: LinearMap | None) -> Chebyshev:
        if given is not None and (isinstance(given, Matrix) or not needs_entries):
            matrix = given
        elif not needs_entries and self.assembly.product_costs.favours_operator:
            matrix = self.assembly.operator(values)
        else:
            matrix = self._own = self.assembly.assemble(values, self._own)
        return Chebyshev(matrix, jacobi_on(matrix, self.is_fixed))


class Hierarchy:
    """Multigrid for the block of one field in a form. A block that does not need it, or cannot have it, is smoothed."""

    def __init__(self, whole: Assembly, field: int, is_fixed: np.ndarray) -> None:
        self.device = whole.device
        self.mesh = whole.mesh
        basis = whole.spaces[0].layout.fields[field].basis
        copies = whole.spaces[0].layout.fields[field].copies

        def element(own: Basis) -> FiniteElementBase:
            single = own.element.on(self.mesh.cell)
            return single if copies == 1 else VectorElement(single, dim=copies)

        def assembly(own: Basis) -> Assembly:
            return whole.with_integrals(on_subspace(whole.integrals, field, element(own)), element(own))

        is_alone = len(whole.spaces[0].layout.fields) == 1
        self.levels = [_Level(whole if is_alone else assembly(basis), is_fixed)]
        self.is_stiff = is_stiff(self.levels[0].assembly.integrals)
        chain = coarser_bases(basis) if self.is_stiff else None
        self._is_auxiliary = self.is_stiff and auxiliary.applies(self.levels[0].space)
        self.has_levels = chain is not None or self._is_auxiliary
        self._transfers: list[LinearMap] = []
        like = whole.blank()
        for coarse in map(assembly, (chain or [basis])[1:]):
            above = self.levels[-1]
            transfer, is_fixed = between_degrees(above.space, coarse.spaces[0], above.is_fixed, like)
            self.levels.append(_Level(coarse, is_fixed))
            self._transfers.append(transfer)
        #: The algebraic levels, and the diagonal of the matrix that they were made for.
        self._aggregates = Aggregates(None, None, [])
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

    def cycle(self, values: Values, finest: LinearMap | None = None) -> tuple[LinearMap, bool]:
        """Return the cycle for some values, and whether the block is positive. Its matrix may be given."""
        smoothers = [
            level.smoother(values, self.has_levels and level is self.levels[-1], None if n else finest)
            for n, level in enumerate(self.levels)
        ]
        last = smoothers[-1]
        if not self.has_levels:
            last.degree = _DEGREE_ALONE
        if self.has_levels and self._has_drifted(last.scaling.entries):
            assert isinstance(last.matrix, Matrix)
            self._aggregates = (
                auxiliary.spaces_below(last.matrix, last) if self._is_auxiliary else aggregate_below(last.matrix, last)
            )
            self._diagonal = last.rows.invert(last.rows.new(), last.scaling.entries)
        result = self._aggregates.under(last)
        for smoother, transfer in zip(smoothers[-2::-1], self._transfers[::-1], strict=True):
            result = Cycle(smoother.matrix, smoother, transfer, result)
        above, below = self.mesh.sum_over_ranks(np.array(self.device.sign_counts(smoothers[0].scaling.entries)))
        return result, above >= below

    def describe(self) -> str:
        """List the levels. All ranks must ask together."""
        sizes = [self.mesh.sum_over_ranks(level.space.size) for level in self.levels]
        names = [
            f"{x.space.layout.fields[0].basis} ({size:,} dofs)" for x, size in zip(self.levels, sizes, strict=True)
        ]
        if not self.has_levels:
            return f"{names[0]}: Jacobi with Chebyshev's weights"
        if self._is_auxiliary:
            return f"{names[0]} → auxiliary spaces of {', '.join(f'{size:,}' for size in self._aggregates.sizes)} dofs"
        return " → ".join([*names, *(f"{size:,} dofs" for size in self._aggregates.sizes)])
