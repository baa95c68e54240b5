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
from mcfc.expr.form_arguments import Coefficient
from mcfc.runtime.arrays import real_array
from mcfc.runtime.assembly.execution.reference import Side
from mcfc.runtime.assembly.samples.values import Samples
from mcfc.runtime.gradients.function import Differentiable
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


class PointValues(Differentiable[_Probes]):
    """`inputs` are a coefficient, and x if the mesh is to move."""

    def __init__(self, points: Any, mesh: Mesh, inputs: Sequence[Any]) -> None:
        super().__init__(mesh, inputs, None, {"device": "numpy"})
        functions = [own for own in self.inputs if isinstance(own.terminal, Coefficient)]
        if len(functions) != 1:
            raise InputError("point_values: the inputs are one Coefficient, and perhaps the SpatialCoordinate")
        (self._function,) = functions
        if any(field.basis.support for field in space_of(mesh, self._function.space.element).layout.fields):
            raise UnsupportedError("point_values: for a function on a submesh, give that mesh and the plain element")
        self._points = real_array("the points", points).astype(float)
        if self._points.shape[1:] != (mesh.cell.gdim,) or not len(self._points) or not np.isfinite(self._points).all():
            raise InputError(f"point_values: expected finite points of shape (n, {mesh.cell.gdim})")
        self.shape = len(self._points), *self._function.terminal.ufl_shape
        self._tools_at(None)

    def tools(self, mesh: Mesh) -> _Probes:
        return _Probes(mesh, self._points, self._function)

    def _dofs(self, samples: Samples) -> np.ndarray:
        return np.array([samples.one(n)[self._function.terminal] for n in range(samples.count)], float)

    def forward(self, tools: _Probes, samples: Samples) -> np.ndarray:
        return (tools.of_dofs @ self._dofs(samples).T).T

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

    def backward(
        self, tools: _Probes, samples: Samples, results: np.ndarray, weights: np.ndarray, wanted: list[Input]
    ) -> list[np.ndarray]:
        weights = weights.reshape(samples.count, -1)

        def by_points(own: Input) -> np.ndarray:
            pairs = zip(self._dofs(samples), weights, strict=True)
            return np.array([tools.matrix(self._rates(own), own, dofs).T @ row for dofs, row in pairs])

        return [by_points(own) if own.is_points else (tools.of_dofs.T @ weights.T).T for own in wanted]
