"""The NumPy reference: an integrand evaluated as it is written, on arrays (entity, point, test, trial, ...).

It uses none of the compiler's pull-back, factorisation or tables, so that it can catch their faults.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from mcfc import limits
from mcfc.algorithms.evaluation import evaluate_scalar
from mcfc.algorithms.scalars import Component, Parameter
from mcfc.codegen.fem import quadrature
from mcfc.codegen.spec.arguments import USER_AXES, quantity_name
from mcfc.errors import UnsupportedError
from mcfc.expr.form_arguments import Coefficient, FormArgument
from mcfc.expr.geometry import CellNormal, FacetNormal, Jacobian
from mcfc.forms.preprocessing import IntegralData, dimension_of
from mcfc.runtime.assembly.execution.values import Inputs
from mcfc.runtime.assembly.indexing.destinations import Destinations
from mcfc.runtime.assembly.indexing.entities import Entities
from mcfc.runtime.meshes.mapping import Field
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.quantities import quantity
from mcfc.runtime.progress import Progress
from mcfc.runtime.spaces.location import field_values
from mcfc.runtime.spaces.space import Space, space_of

#: Entries of the arrays in one step, which then stay in the cache. A point counts as at least a few, for its geometry.
_ENTRIES, _FEWEST_ENTRIES = 2**17, 16


class Side:
    """Some cells, at the points of one placement."""

    def __init__(self, mesh: Mesh, cells: np.ndarray, placement: tuple[int, ...], points: np.ndarray) -> None:
        self.mesh = mesh
        self.cells = cells
        self.placement = placement
        self.mapping = mesh.mapping(cells, points, placement)
        self._fields: dict[tuple[Hashable, tuple[int, ...]], Field] = {}

    def derived(self, key: Hashable, make: Callable[[], Field], derivatives: tuple[int, ...]) -> Field:
        """Return a derivative of the field that `make` gives. Each is computed once, from the one below it."""
        if (key, derivatives) not in self._fields:
            if derivatives:
                field = self.mapping.derivative(self.derived(key, make, derivatives[:-1]), derivatives[-1])
            else:
                field = make()
            self._fields[key, derivatives] = field
        return self._fields[key, derivatives]

    def geometry(self, leaf: Component) -> np.ndarray:
        terminal = leaf.terminal
        mesh = self.mesh
        mapping = self.mapping
        if not terminal.varies:
            name = quantity_name(type(terminal).__name__, leaf.index)
            return quantity(mesh, name, self.cells, self.placement)[:, None]
        if isinstance(terminal, Jacobian):
            row, column = leaf.index
            axes = [quantity(mesh, quantity_name(USER_AXES, (r, column)), self.cells) for r in range(mesh.cell.tdim)]
            return np.einsum(
                "cqr,rc->cq", self.derived("J", lambda: mapping.J, leaf.derivatives).value[:, :, row], axes
            )

        def make() -> Field:
            if isinstance(terminal, FacetNormal):
                return mapping.facet_normal(quadrature.scaled_normal(mesh.cell.name, self.placement))
            if isinstance(terminal, CellNormal):
                signs = quantity(mesh, "orientation", self.cells)[:, None, None, None]
                return mapping.cell_normal().map(lambda normal: signs * normal)
            return mapping.x

        return self.derived(type(terminal).__name__, make, leaf.derivatives).value[:, :, 0, leaf.index[0]]

    def function(self, leaf: Component, space: Space, dofs: np.ndarray) -> np.ndarray:
        field, copy, component = space.layout.components[leaf.flat_index]
        make = functools.partial(field_values, space, dofs, field, self.cells, self.mapping)
        return self.derived((leaf.terminal, field), make, leaf.derivatives).value[:, :, copy, component]

    def basis(self, leaf: Component, space: Space, dual: np.ndarray | None) -> np.ndarray:
        """Return (cells, points, dofs) values of all basis functions, or with `dual` the weights of all dofs."""
        field, copy, component = space.layout.components[leaf.flat_index]
        basis = space.layout.fields[field].basis
        copies = space.layout.fields[field].copies
        mapping = self.mapping
        if dual is None:
            own = self.derived(
                basis, lambda: mapping.push_forward(basis.mapping, mapping.tabulated(basis)), leaf.derivatives
            ).value[..., component]
        else:
            unit = np.eye(space.element.value_size() // copies)[None, None, component, None]
            own = (mapping.pull_back(basis.mapping, unit) @ dual.transpose(2, 1, 0))[:, :, 0]
        values = np.zeros((len(self.cells), len(mapping.points), space.layout.size))
        values[:, :, space.layout.start(field) + copy :: copies][:, :, : basis.size] = own
        if space.numberings[field].signs is not None:
            values *= space.signs_on(self.cells)[:, None]
        return values


class ReferenceTerm:
    """`operand` is the position of an argument whose dofs are given.

    With `interpolate`, the first argument stands for dofs.
    """

    def __init__(
        self,
        mesh: Mesh,
        integral: IntegralData,
        entities: Entities,
        destinations: Destinations | None,
        operand: int | None = None,
        interpolate: bool = False,
    ) -> None:
        self.mesh = mesh
        self.integral = integral
        self.entities = entities
        self.destinations = destinations
        self.spaces = {
            leaf.terminal: space_of(mesh, leaf.terminal.ufl_element()).ghosted
            for leaf in integral.components()
            if isinstance(leaf.terminal, FormArgument)
        }
        self.axes = [v for n, v in enumerate(integral.arguments) if n != operand]
        self.shape = tuple(len(integral.sides) * self.spaces[v].layout.size for v in self.axes)
        if math.prod(self.shape) > limits.ELEMENT_TENSOR:
            raise UnsupportedError(
                f"an element tensor of {math.prod(self.shape)} entries is past the limit of "
                f"{limits.ELEMENT_TENSOR}; use a matrix-free operator"
            )
        self.placements = quadrature.placements(mesh.cell, integral.kind, integral.rule)
        self.dual = None
        if interpolate:
            self.points, self.dual = self.spaces[self.axes[0]].layout.fields[0].basis.dual()
            self.weights = np.ones(len(self.points))
        else:
            entity = quadrature.entity_cell(mesh.cell.name, dimension_of(integral.kind, integral.domain), integral.rule)
            self.points, self.weights = quadrature.make_rule(entity, integral.rule)

    def tensors(self, entities: Entities, chosen: slice, inputs: Inputs, parameters: np.ndarray) -> np.ndarray:
        """Return the element tensors' sums over some of the points."""
        mesh = inputs.moved.mesh(0).blocks[entities.block] if inputs.moved else self.mesh
        sides = [
            Side(mesh, cells, self.placements[placement], self.points[chosen])
            for cells, placement in zip(entities.cells.T, entities.placements[0], strict=True)
        ]
        #: Gives values at (entity, point) the axes of the arguments.
        spread = (..., *[None] * len(self.axes))

        def leaf(node: Any) -> Any:
            if isinstance(node, Parameter):
                return parameters[entities.regions, node.data[0], None][spread]
            terminal = node.terminal
            side = sides[node.side == "-"]
            if terminal in inputs.constants:
                return inputs.constant(node)
            if not isinstance(terminal, FormArgument):
                return side.geometry(node)[spread]
            if terminal not in self.axes:
                dofs = inputs.vectors[terminal] if isinstance(terminal, Coefficient) else inputs.operand
                return side.function(node, self.spaces[terminal], dofs)[spread]
            dual = self.dual[:, :, chosen] if self.dual is not None and terminal is self.axes[0] else None
            own = side.basis(node, self.spaces[terminal], dual)
            # The functions of the other side are zero on this one. Each argument has an axis of its own.
            values = np.concatenate([own if other is side else np.zeros_like(own) for other in sides], axis=2)
            return values.reshape(*own.shape[:2], *(-1 if v is terminal else 1 for v in self.axes))

        weights = np.tile(self.weights[chosen], (len(entities), 1))
        if self.dual is None and self.points.shape[1]:
            weights *= sides[0].mapping.measure(quadrature.embedding(self.mesh.cell.name, sides[0].placement)[1])
        values = np.broadcast_to(evaluate_scalar(self.integral.integrand, leaf), weights.shape + self.shape)
        return np.einsum("cq,cq...->c...", weights, values)

    def by_rows(self, entities: Entities, inputs: Inputs, is_wanted: np.ndarray) -> np.ndarray:
        """Return the matrices of an interpolation, with zeros in the (entities, rows) that are not wanted.

        A dof that does not use a point takes nothing from it, even if the value there is not finite.
        """
        assert self.dual is not None
        uses = np.repeat(abs(self.dual).max(axis=1) > 1e-14, self.shape[0] // len(self.dual), axis=0)
        no_parameters = np.zeros((1, 0))
        parts = (self.tensors(entities, slice(q, q + 1), inputs, no_parameters) for q in range(len(self.points)))
        return sum(np.where((is_wanted & own)[:, :, None], part, 0) for own, part in zip(uses.T, parts, strict=True))  # type: ignore[return-value]

    def run(self, output: Any, inputs: Inputs) -> float:
        """Add to the output. Without one, return the integral."""
        parameters = np.array([[inputs.constant(p) for p in region.parameters] for region in self.integral.regions])
        points = max(1, _ENTRIES // max(math.prod(self.shape), _FEWEST_ENTRIES))
        step = max(1, points // len(self.points))
        total = 0.0
        sums = output
        if output is not None and output.dtype != float:  # long sums would lose their digits in float32
            sums = np.zeros(output.size)
        with Progress("assembling with NumPy", len(self.entities)) as progress, np.errstate(all="ignore"):
            for alike in self.entities.by_placement():
                for start in range(0, len(alike), step):
                    entities = self.entities[alike[start : start + step]]
                    tensors: Any = sum(
                        self.tensors(entities, slice(q, q + points), inputs, parameters)
                        for q in range(0, len(self.points), points)
                    )
                    if self.destinations is None:
                        total += float(tensors.sum())
                    else:
                        index = self.destinations.of(entities).ravel()
                        np.add.at(sums, index[index >= 0], tensors.ravel()[index >= 0])
                    progress.step(count=len(entities))
        if sums is not output:
            output += sums
        return total
