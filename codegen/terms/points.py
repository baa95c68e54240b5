"""An integral's points, and basis functions at them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mcfc import limits
from mcfc.algorithms.traversal import fold
from mcfc.codegen.fem import quadrature
from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.terms.leaves import Interpolant, Stashed, Table
from mcfc.errors import UnsupportedError
from mcfc.expr.core import Expr
from mcfc.forms.preprocessing import IntegralData, dimension_of

#: Entries of a table that differ by less than this part of the largest are equal but for rounding.
_ROUNDING = 1e-14
#: Basis functions are of order 1, so a table that is smaller than this is rounding noise.
_NEGLIGIBLE = 1e-10


def cleaned(values: np.ndarray) -> np.ndarray:
    """Round off the noise around 0, 1/2, 1 and so on, so that zeros are skipped and ones cost nothing."""
    nearest = np.round(2 * values) / 2
    return np.where(abs(values - nearest) < 2 * _ROUNDING * abs(values).max(initial=0), nearest, values) + 0.0


def _all_equal(values: np.ndarray, one: np.ndarray) -> bool:
    return bool(abs(values - one).max() <= _ROUNDING * abs(values).max())


class Points:
    """The points of an integral's rule, or of the dofs of `dual_of`, in each placement in the cell."""

    def __init__(self, integral: IntegralData, dual_of: Basis | None = None) -> None:
        cell = integral.domain.cell
        self.cell = cell
        self.rule = integral.rule
        self.placements = quadrature.placements(cell, integral.kind, integral.rule)
        if dual_of is None:
            entity = quadrature.entity_cell(cell.name, dimension_of(integral.kind, integral.domain), integral.rule)
            local, self.weights = quadrature.make_rule(entity, integral.rule)
            if entity == cell.name and cell.is_simplex():  # so that the first points can stand in for the others
                order = quadrature.leja_order(entity, local)
                local = local[order]
                self.weights = self.weights[order]
        else:
            local = dual_of.dual()[0]
            self.weights = np.ones(len(local))
        self.count = len(local)
        #: Whether the points are a product of points along each axis, the first axis fastest.
        self.is_grid = integral.kind == "cell" and cell.is_cube() and integral.rule.scheme in quadrature.PRODUCT_SCHEMES
        self.is_grid = self.is_grid and dual_of is None
        self._local = local
        self._points = [quadrature.place(cell.name, placement, local) for placement in self.placements]
        self._values: dict[Table, np.ndarray] = {}
        self._constant: dict[Table, bool] = {}
        self._bytes = 0

    def reserve(self, entries: int) -> None:
        """Refuse tables that would exhaust the memory, before they are made."""
        self._bytes += 8 * entries
        if self._bytes > limits.TABLE_BYTES:
            raise UnsupportedError(
                f"the tables of basis functions at {self.count} points are past the limit of "
                f"{limits.TABLE_BYTES >> 20} MiB; lower the quadrature degree"
            )

    def values(self, table: Table) -> np.ndarray:
        """Return an array (placements, points, functions). The first axis has length 1 if placements agree."""
        basis = table.basis
        if table.node >= 0:
            return np.tile(np.eye(basis.size)[table.node], (1, self.count, 1))
        if table.summands:
            parts = [s.sign * self.values(Table(basis, s.component, s.derivatives)) for s in table.summands]
            return cleaned(np.sum(np.broadcast_arrays(*parts), axis=0))
        all_components = table._replace(component=0)
        if all_components not in self._values:
            self._values[all_components] = self._tabulate(all_components)
        return self._values[all_components][..., table.component]

    def _tabulate(self, table: Table) -> np.ndarray:
        basis = table.basis
        self.reserve(len(self._points) * self.count * basis.size * basis.value_size)
        if table.dual:
            values = basis.dual()[1].transpose(2, 0, 1)[None]
        elif basis.is_in_user_order:
            values = basis.tabulate(self._local, table.derivatives)[None]
        else:
            values = np.array([basis.tabulate(points, table.derivatives) for points in self._points])
        values = cleaned(values) if abs(values).max() > _NEGLIGIBLE else np.zeros_like(values)
        return values[:1] if _all_equal(values, values[0]) else values

    def is_zero(self, table: Table) -> bool:
        """Tell whether a table vanishes on the whole cell. One that does so only at the points has derivatives."""
        if table.basis.line() is not None:  # saves tabulating what sum factorisation never needs
            return any(table.derivatives.count(axis) > table.basis.element.degree() for axis in table.derivatives)
        if self.values(table).any():
            return False
        if table.dual or table.basis.is_on_facets:
            return True
        anywhere = np.random.default_rng(0).random((4, self.cell.tdim)) / self.cell.tdim
        return bool(abs(table.basis.tabulate(anywhere, table.derivatives)[..., table.component]).max() < _NEGLIGIBLE)

    def is_constant(self, table: Table) -> bool:
        """Tell whether a table is the same at all points and in all placements."""
        if table.basis.line() is not None and table.basis.size > 1 and table.node < 0:
            return False
        if table not in self._constant:
            values = self.values(table)
            self._constant[table] = _all_equal(values, values[0, 0])
        return self._constant[table]

    def varies(self, leaf: Expr) -> bool:
        """Tell whether a leaf differs from point to point."""
        if isinstance(leaf, Interpolant):
            return not self.is_constant(leaf.table)
        return isinstance(leaf, Stashed) and leaf.varies

    def varying_among(self, factors: Iterable[Expr]) -> set[Expr]:
        known: dict[Expr, bool] = {}
        return {f for f in factors if fold(f, lambda node, *below: any(below) or self.varies(node), known)}
