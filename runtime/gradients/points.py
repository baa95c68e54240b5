"""The values of a function at points that stay where they are, as a differentiable function."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mcfc.algorithms.evaluation import evaluate_scalar
from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import Component
from mcfc.algorithms.shape import Motion
from mcfc.codegen.fem.quadrature import entities_of
from mcfc.elements.classes import components
from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.arithmetic import Product, total
from mcfc.runtime.arrays import real_array, to_host
from mcfc.runtime.assembly.execution.reference import Side
from mcfc.runtime.gradients.inputs import Input
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.location import locate
from mcfc.runtime.spaces.space import space_of


class _Probes:
    """Each point in a cell of one mesh."""

    def __init__(self, mesh: Mesh, points: np.ndarray, function: Input) -> None:
        self.mesh = mesh
        self.function = function
        found: dict[int, Side] = {}
        for block in mesh.blocks:
            cells, reference = locate(block, points)
            (whole,) = entities_of(block.cell.name, block.cell.tdim)
            found |= {
                int(n): Side(block, cells[n, None], whole, reference[n, None]) for n in np.flatnonzero(cells >= 0)
            }
        for n in set(range(len(points))) - set(found):
            raise InputError(f"the point {points[n].tolist()} lies outside the mesh")
        self._sides = [found[n] for n in range(len(points))]

    def matrix(self, scalars: Sequence[Any], varied: Input, dofs: np.ndarray | None = None) -> Any:
        """Return the rows, point by point, of expressions that are linear in an input's direction."""
        entries = []
        columns = []
        for side in self._sides:
            space = space_of(side.mesh, varied.space.element)

            def leaf(node: Component, side: Side = side, space: Any = space) -> np.ndarray:
                if node.depends:
                    return side.basis(node, space, None)[0, 0]
                if node.terminal is self.function.terminal and dofs is not None:
                    return side.function(node, space_of(side.mesh, self.function.space.element), dofs)[0, 0]
                return side.geometry(node)[0, 0]

            own = space.dofs_on(side.cells)[0]
            entries += [np.broadcast_to(evaluate_scalar(scalar, leaf), own.shape) for scalar in scalars]
            columns += [own] * len(scalars)
        starts = np.cumsum([0, *map(len, columns)])
        return scipy.sparse.csr_array(
            (np.concatenate(entries), np.concatenate(columns), starts), (len(columns), space.size)
        )

    @cached_property
    def of_dofs(self) -> Any:
        return self.matrix(list(Lowering()(self.function.direction(0)).values()), self.function)


class OfPoints:
    """Σ weights × values at points. `inputs` are a coefficient, and x if the mesh is to move."""

    def __init__(self, points: Any, mesh: Mesh, inputs: Sequence[Input]) -> None:
        functions = [n for n, own in enumerate(inputs) if not own.is_points]
        if len(functions) != 1:
            raise InputError("point_values: the inputs are one Coefficient, and perhaps the SpatialCoordinate")
        (self._place,) = functions
        self._inputs = inputs
        self._function = inputs[self._place]
        if any(field.basis.support for field in space_of(mesh, self._function.space.element).layout.fields):
            raise UnsupportedError("point_values: for a function on a submesh, give that mesh and the plain element")
        self._points = real_array("the points", points).astype(float)
        if self._points.shape[1:] != (mesh.cell.gdim,) or not len(self._points) or not np.isfinite(self._points).all():
            raise InputError(f"point_values: expected finite points of shape (n, {mesh.cell.gdim})")
        self.arity = len(inputs)
        self.shapes = [*(own.shape for own in inputs), (len(self._points), *self._function.terminal.ufl_shape)]
        self._mesh = mesh
        self._latest = _Probes(mesh, self._points, self._function)

    def _probes(self, points: np.ndarray | None) -> _Probes:
        if points is not None and not np.array_equal(points, self._latest.mesh.points):
            self._latest = _Probes(self._mesh.with_points(points), self._points, self._function)
        return self._latest

    def _rates(self, points: Input) -> list[Any]:
        """At a fixed point a value changes as it does at a moving one, less its slope along the motion."""
        lowering = Lowering()
        motion = Motion(lowering, points.space.domain, list(lowering(points.direction(0)).values()), "")
        w = self._function.terminal
        rates = []
        for leaf in (Component(w, index) for index in components(w.ufl_shape)):
            slopes = [lowering.partial(leaf, k) for k in motion.axes]
            rates.append(motion.rate(leaf) - total(map(Product, slopes, motion.velocity)))
        return rates

    def _one(self, inputs: Sequence[np.ndarray], directions: dict[int, np.ndarray], open_: int) -> np.ndarray:
        """S is linear in the dofs, in the weights, and in one motion of the mesh."""
        moving = 1 - self._place if self.arity > 1 else None
        probes = self._probes(None if moving is None else inputs[moving])
        given = {n: self._inputs[n].dofs(x[None])[0] if n < self.arity else x.ravel() for n, x in directions.items()}
        dofs = given.get(self._place, self._function.dofs(inputs[self._place][None])[0])
        if moving is None or moving not in (*given, open_):
            return probes.of_dofs @ dofs if open_ == self.arity else probes.of_dofs.T @ given[self.arity]
        if open_ == self._place:
            raise UnsupportedError("point_values has no second derivative by the mesh's points")
        by_motion = probes.matrix(self._rates(self._inputs[moving]), self._inputs[moving], dofs)
        return by_motion @ given[moving] if open_ == self.arity else by_motion.T @ given[self.arity]

    def derivative(
        self, count: int, inputs: Sequence[Any], directions: Sequence[tuple[int, Any]], open_: int | None
    ) -> Any:
        assert open_ is not None
        by = [*(n for n, _ in directions), open_]
        if by.count(self._place) > 1:
            return np.zeros((count, *self.shapes[open_]))
        if len(set(by)) < len(by):
            raise UnsupportedError("point_values has no second derivative by the mesh's points")
        inputs = list(map(to_host, inputs))
        given = {n: to_host(rows) for n, rows in directions}
        rows = [
            self._one([x[k % len(x)] for x in inputs], {n: x[k % len(x)] for n, x in given.items()}, open_)
            for k in range(count)
        ]
        return np.array(rows) if open_ == self.arity else self._inputs[open_].shaped(np.array(rows))
