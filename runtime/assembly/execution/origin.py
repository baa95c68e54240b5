"""Coordinates relative to a point near the mesh, so that float32 keeps the shape of a small part far from the origin.

Kernels get x̃ = x − o. Where an integrand uses x itself, it becomes x̃ + o, and o is first combined, on the host and
in float64, with the numbers and constants that it is added to. So x − c is computed as x̃ + (o − c).
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from mcfc.algorithms.scalars import Component, Parameter
from mcfc.algorithms.traversal import fold, substitute
from mcfc.errors import warn
from mcfc.expr.arithmetic import Division, Product, Sum, negated, quotient
from mcfc.expr.conditionals import Comparison, Condition
from mcfc.expr.core import Expr, Terminal
from mcfc.expr.form_arguments import Coefficient, is_constant
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.expr.literals import ZERO, is_literal
from mcfc.forms.grouping import Region
from mcfc.forms.preprocessing import IntegralData
from mcfc.runtime.meshes.mesh import Mesh

#: The part of a cell's size by which rounding may move its nodes before the user is told.
_LARGEST_DISTORTION = 1e-2


class Origin(Terminal):
    """One coordinate of o."""

    __slots__ = ()

    def __new__(cls, axis: int) -> Origin:
        return cls._node(data=(axis,), kind=str(axis))

    @property
    def axis(self) -> int:
        return self.data[0]


def origin_of(mesh: Mesh) -> np.ndarray:
    """Return o: along each axis 0, unless the mesh is further from that than it is wide."""
    if "origin" not in mesh.derived:
        points = mesh.vertex_coordinates()
        origin = np.zeros(mesh.cell.gdim)
        if len(points):
            low = points.min(axis=0)
            high = points.max(axis=0)
            nearest = np.clip(0, low, high)
            origin = np.where(abs(nearest) > high - low, nearest, 0)
        mesh.derived["origin"] = origin
    return mesh.derived["origin"]


def warn_of_distortion(mesh: Mesh, origin: np.ndarray) -> None:
    corners = [mesh.points[column] for column in mesh.cells.T[: mesh.cell.num_vertices()]]
    rounding = np.finfo(np.float32).eps / 2 * abs(corners[0] - origin).max(axis=1)
    size = np.max([abs(corner - corners[0]).max(axis=1) for corner in corners[1:]], axis=0)
    distorted = np.flatnonzero(rounding > _LARGEST_DISTORTION * size)
    if len(distorted):
        cell = mesh.connectivity.describe_cell(distorted[0])
        warn(f"{cell} is too small beside its coordinates for float32 to keep its shape; use float64")


def _is_position(node: Expr) -> bool:
    return isinstance(node, Component) and isinstance(node.terminal, SpatialCoordinate) and not node.derivatives


def uses_position(integral: IntegralData) -> bool:
    return any(map(_is_position, integral.components()))


def _is_uniform(leaf: Expr) -> bool:
    if isinstance(leaf, Component):
        return isinstance(leaf.terminal, Coefficient) and is_constant(leaf.terminal.ufl_element())
    return isinstance(leaf, Parameter) or is_literal(leaf)


class _Split(NamedTuple):
    """A value as the sum of what varies over the mesh and what does not."""

    varying: Expr
    uniform: Expr
    has_origin: bool = False


class _Centring:
    def __init__(self, first_parameter: int) -> None:
        self.first_parameter = first_parameter
        #: The uniform values that hold o, each with its parameter.
        self.parameters: dict[Expr, Expr] = {}

    def joined(self, split: _Split) -> Expr:
        uniform = split.uniform
        if split.has_origin and uniform is not ZERO:
            uniform = self.parameters.setdefault(uniform, Parameter(self.first_parameter + len(self.parameters)))
        return uniform if split.varying is ZERO else Sum(split.varying, uniform)

    def split(self, node: Expr, *parts: _Split) -> _Split:
        if _is_position(node):
            assert isinstance(node, Component)
            return _Split(node, Origin(node.index[0]), True)
        if not parts:
            return _Split(ZERO, node) if _is_uniform(node) else _Split(node, ZERO)
        if any(part.has_origin for part in parts):
            return self._with_origin(node, parts)
        whole = self._rebuilt(node, parts)
        if all(part.varying is ZERO for part in parts) and not isinstance(node, Condition):
            return _Split(ZERO, whole)
        return _Split(whole, ZERO)

    def _rebuilt(self, node: Expr, parts: tuple[_Split, ...]) -> Expr:
        operands = map(self.joined, parts)
        return quotient(*operands) if isinstance(node, Division) else node.reconstruct(*operands)

    def _with_origin(self, node: Expr, parts: tuple[_Split, ...]) -> _Split:
        a = parts[0]
        b = parts[-1]
        if isinstance(node, Sum):
            return _Split(Sum(a.varying, b.varying), Sum(a.uniform, b.uniform), True)
        if isinstance(node, Product) and ZERO in (a.varying, b.varying):
            factor, value = (a, b) if a.varying is ZERO else (b, a)
            return _Split(Product(factor.uniform, value.varying), Product(factor.uniform, value.uniform), True)
        if isinstance(node, Division) and b.varying is ZERO:
            return _Split(quotient(a.varying, b.uniform), quotient(a.uniform, b.uniform), True)
        if isinstance(node, Comparison):
            gap = _Split(Sum(a.varying, negated(b.varying)), Sum(a.uniform, negated(b.uniform)), True)
            return _Split(type(node)(self.joined(gap), ZERO), ZERO)
        return _Split(self._rebuilt(node, parts), ZERO)


def centred(integral: IntegralData) -> IntegralData:
    """Return the integral in terms of x̃. Its regions get more parameters, which are expressions in `Origin`."""
    if not uses_position(integral):
        return integral
    centring = _Centring(len(integral.regions[0].parameters))
    integrand = centring.joined(fold(integral.integrand, centring.split))

    def extended(region: Region) -> Region:
        def leaf(node: Expr) -> Expr:
            return region.parameters[node.position] if isinstance(node, Parameter) else node

        return Region(region.tags, (*region.parameters, *(substitute(value, leaf) for value in centring.parameters)))

    return dataclasses.replace(integral, integrand=integrand, regions=tuple(map(extended, integral.regions)))
