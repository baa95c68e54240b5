"""Basis functions at an integral's points, and the leaves through which kernels refer to them."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from mcfc import limits
from mcfc.algorithms.preprocessing import IntegralData, dimension_of
from mcfc.codegen import quadrature
from mcfc.codegen.basis import Basis
from mcfc.errors import UnsupportedError
from mcfc.expr.core import Terminal


class Table(NamedTuple):
    """One reference component of a basis, differentiated along some axes; or, if `dual`, of its dofs."""

    basis: Basis
    component: int = 0
    derivatives: tuple[int, ...] = ()
    dual: bool = False
    #: If given, the table is the sum of these (sign, component, derivatives), in the modes of its `Points`.
    summands: tuple[tuple[int, int, tuple[int, ...]], ...] = ()
    #: If given, the table picks this one dof at all points.
    node: int = -1

    def label(self) -> str:
        component = f"_c{self.component}" if self.basis.value_size > 1 else ""
        return ("d" + "".join("xyz"[axis] for axis in self.derivatives) if self.derivatives else "phi") + component


class Source(NamedTuple):
    """Where dofs come from: the "coordinates", a "coefficient", an operator's "operand"; or an "argument"."""

    role: str
    position: int = 0


class Part(NamedTuple):
    """One copy of one field, on one side."""

    side: str
    field: int
    copy: int


class Interpolant(Terminal):
    """The sum of a table times dofs. For an argument it stands for each row of the table."""

    __slots__ = ()

    def __new__(cls, source: Source, part: Part, table: Table) -> Interpolant:
        depends = frozenset([source.position] if source.role == "argument" else [])
        return cls._node(data=(source, part, table), depends=depends, kind=f"{source} {part} {table[1:]}")

    @property
    def source(self) -> Source:
        return self.data[0]

    @property
    def part(self) -> Part:
        return self.data[1]

    @property
    def table(self) -> Table:
        return self.data[2]


class Known(Terminal):
    """A number that is fixed on an entity: a "constant", "parameter", "quantity" or reference "normal"."""

    __slots__ = ()

    def __new__(cls, role: str, *key: Any) -> Known:
        return cls._node(data=(role, *key), kind=f"{role} {key}")


class Stashed(Terminal):
    """A factor that an earlier kernel stored, once for an entity or for each of its points."""

    __slots__ = ()

    def __new__(cls, start: int, stride: int) -> Stashed:
        return cls._node(data=(start, stride), kind=str(start))


def cleaned(values: np.ndarray) -> np.ndarray:
    """Round off the noise around 0, 1/2, 1 and so on, so that zeros are skipped and ones cost nothing."""
    nearest = np.round(2 * values) / 2
    return np.where(abs(values - nearest) < 2e-14 * abs(values).max(initial=0), nearest, values) + 0.0


class Points:
    """An integral's points, in each placement in the cell."""

    def __init__(self, integral: IntegralData, dual_of: Basis | None = None) -> None:
        self.cell = cell = integral.domain.cell
        self.sides = integral.sides
        if dual_of is None:
            entity = quadrature.entity_cell(cell.name, dimension_of(integral.kind, integral.domain))
            local, self.weights = quadrature.make_rule(entity, integral.rule)
            self.placements = quadrature.placements(cell, integral.kind, integral.rule)
            if entity == cell.name and cell.is_simplex():
                order = quadrature.leja_order(entity, local)
                local, self.weights = local[order], self.weights[order]
        else:
            local, self.placements = dual_of.dual()[0], quadrature.entities_of(cell.name, cell.tdim)
            self.weights = np.ones(len(local))
        self.count = len(local)
        self._points = [quadrature.place(cell.name, placement, local) for placement in self.placements]
        self._values: dict[tuple[Any, ...], np.ndarray] = {}
        self._constant: dict[Table, bool] = {}
        self._bytes = 0
        self._modes: np.ndarray | None = None

    def in_modes(self, modes: np.ndarray) -> Points:
        """Return the rule of unit weights in which a matrix (modes, points) multiplies tables with summands."""
        other = copy.copy(self)
        other._modes, other._constant, other.count, other.weights = modes, {}, len(modes), np.ones(len(modes))
        return other

    def reserve(self, entries: int) -> None:
        self._bytes += 8 * entries
        if self._bytes > limits.TABLE_BYTES:
            raise UnsupportedError(
                f"the tables of basis functions at {self.count} points are past the limit of "
                f"{limits.TABLE_BYTES >> 20} MiB; lower the quadrature degree"
            )

    def values(self, table: Table) -> np.ndarray:
        """Return an array (placements, points, functions). The first axis has length 1 if placements agree."""
        if table.node >= 0:
            return np.tile(np.eye(table.basis.size)[table.node], (1, self.count, 1))
        if table.summands:
            values: Any = sum(sign * self.values(Table(table.basis, c, axes)) for sign, c, axes in table.summands)
            return cleaned(values if self._modes is None else self._modes @ values)
        basis, key = table.basis, (table.basis, table.derivatives, table.dual)
        if key not in self._values:
            self.reserve(len(self._points) * self.count * basis.size * basis.value_size)
            if table.dual:
                values = basis.dual()[1].transpose(2, 0, 1)[None]
            else:
                values = np.array([basis.tabulate(points, table.derivatives) for points in self._points])
            values = cleaned(values) if abs(values).max() > 1e-10 else np.zeros_like(values)
            self._values[key] = values[:1] if abs(values - values[0]).max() <= 1e-14 * abs(values).max() else values
        return self._values[key][..., table.component]

    def is_zero(self, table: Table) -> bool:
        """Tell whether a table vanishes on the whole cell. One that does so only at the points has derivatives."""
        if table.basis.line() is not None:  # saves tabulating what sum factorisation never needs
            return any(table.derivatives.count(axis) > table.basis.element.degree() for axis in table.derivatives)
        if self.values(table).any():
            return False
        if table.dual:
            return True
        anywhere = np.random.default_rng(0).random((4, self.cell.tdim)) / self.cell.tdim
        return bool(abs(table.basis.tabulate(anywhere, table.derivatives)[..., table.component]).max() < 1e-10)

    def is_constant(self, table: Table) -> bool:
        """Tell whether a table is the same at all points and in all placements."""
        if table not in self._constant:
            if table.basis.line() is not None and table.basis.size > 1 and table.node < 0:
                self._constant[table] = False
            else:
                values = self.values(table)
                self._constant[table] = bool(abs(values - values[0, 0]).max() <= 1e-14 * abs(values).max())
        return self._constant[table]

    def by_sides(self, table: Table, side: str) -> np.ndarray:
        """Return `values` with one leading axis for the placement on each side."""
        values = self.values(table)
        return values[None] if side == "-" else values[:, None]

    def varies(self, leaf: Any) -> bool:
        """Tell whether a leaf differs from point to point."""
        if isinstance(leaf, Interpolant):
            return not self.is_constant(leaf.table)
        return isinstance(leaf, Stashed) and leaf.data[1] > 0
