"""Interpolated expressions as scalar functions, and boundary conditions that keep their dofs as the mesh moves."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcfc.algorithms.differentiation import differentiator
from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import lift
from mcfc.algorithms.shape import Motion
from mcfc.codegen.spec.interpolation import interpolation
from mcfc.elements.classes import VectorElement
from mcfc.errors import UnsupportedError
from mcfc.expr.core import ON_FACET, Expr
from mcfc.expr.form_arguments import Argument, Coefficient
from mcfc.expr.indexing import as_vector
from mcfc.expr.literals import Zero
from mcfc.forms.preprocessing import settle, without_variables
from mcfc.operators.derivative import derivative
from mcfc.operators.foreign import as_expression
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC, Location
from mcfc.runtime.assembly.execution.interpolator import Interpolator, Patch
from mcfc.runtime.assembly.execution.reference import ReferenceTerm
from mcfc.runtime.assembly.execution.values import Batch, Binder
from mcfc.runtime.assembly.indexing.domains import domain_of
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.assembly.samples import pieces
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.gradients.inputs import Input
from mcfc.runtime.gradients.scalars import Directions, Setting
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.function import Function
from mcfc.runtime.spaces.space import Space, space_of

#: Cells whose interpolation matrices are held at once.
_CELLS = 256


class KeptBC(DirichletBC):
    """It fixes the dofs that a condition fixes on one mesh. A value that is no expression keeps its dofs too."""

    def __init__(self, bc: DirichletBC, mesh: Mesh, options: dict[str, Any]) -> None:
        super().__init__(bc.element, as_expression(bc.value), bc.tags, bc.where, bc.sub, cells=bc.cells or None)
        self.location = bc.locate(mesh)
        if not isinstance(self.value, Expr | Function):
            self.value = interpolate(self.part, mesh, self.value, device=options["device"], dtype=options["dtype"])

    def locate(self, mesh: Mesh) -> Location:
        return self.location._replace(space=space_of(mesh, self.location.space.element))


class OfInterpolation:
    """Σ weights × dofs, for the dofs of an expression in a space. Only those in `dofs` count, which lie in `cells`."""

    def __init__(
        self,
        expr: Expr,
        space: Space,
        setting: Setting,
        inputs: Sequence[Input],
        cells: np.ndarray | None = None,
        dofs: np.ndarray | slice = slice(None),
    ) -> None:
        self.expr = expr
        self.space = space
        self.setting = setting
        self.arity = len(inputs)
        self.variables = [*inputs, Input(Coefficient(space.element), setting.mesh)]
        self.shapes = [own.shape for own in self.variables]
        self._cells = np.arange(setting.mesh.num_cells) if cells is None else cells
        self._counts = np.zeros(space.size, bool)
        self._counts[dofs] = True
        self._interpolators: dict[tuple[int, ...], Interpolator] = {}

    def _rates(self, field: int, steps: Sequence[tuple[Input, Expr]]) -> list[Expr]:
        """Return the derivative of each component of one field, as its dofs see it."""
        layout = self.space.layout
        own = layout.fields[field]
        lowering = Lowering()
        value = self.expr
        for given, direction in steps:
            if value.flags & ON_FACET:
                raise UnsupportedError(
                    f"a boundary value that uses the facet normal has no derivative by {given.name} here"
                )
            value = value if given.is_points else derivative(value, given.terminal, direction)
        scalars = list(lowering(value).values())
        places = sorted({place for place in layout.components if place[0] == field})
        rates = [without_variables(scalars[layout.components.index(place)]) for place in places]
        size = len(rates) // own.copies
        for given, direction in (step for step in steps if step[0].is_points):
            # Dofs are taken after the inverse mapping, so a value that changes as a mapped function does keeps them.
            motion = Motion(lowering, given.space.domain, list(lowering(direction).values()), "")
            carried = [
                x for n in range(0, len(rates), size) for x in motion.of_mapped(own.basis.mapping, rates[n : n + size])
            ]
            rates = [differentiator(motion.rate)(scalar) - rate for scalar, rate in zip(rates, carried, strict=True)]
        return rates

    def _interpolated(self, batch: Batch, by: tuple[int, ...], steps: Sequence[tuple[Input, Expr]]) -> np.ndarray:
        setting = self.setting
        if by not in self._interpolators:
            layout = self.space.layout
            rates = [self._rates(f, steps) for f in range(len(layout.fields))]
            places = [sorted({place for place in layout.components if place[0] == f}) for f in range(len(rates))]
            whole = as_vector([lift(rates[place[0]][places[place[0]].index(place)]) for place in layout.components])
            self._interpolators[by] = Interpolator(
                self.space, whole, setting.device, setting.dtype, [Patch(self._cells)]
            )
        parts = pieces(batch, batch.count if setting.device.is_compiled else 1)
        rows = np.vstack([to_host(self._interpolators[by](piece)).reshape(piece.count, -1) for _, piece in parts])
        return np.where(self._counts, rows, 0)

    def _gradient(self, values: dict[Any, Any], steps: Sequence[tuple[Input, Expr]], weights: np.ndarray) -> np.ndarray:
        """Return the derivative by the last step's input, whose direction is an argument."""
        mesh = self.setting.mesh
        given, direction = steps[-1]
        assert isinstance(direction, Argument)
        varied = space_of(mesh, given.space.element)
        result = np.zeros(varied.size)
        on_host = {key: value.to_host() if isinstance(value, Function) else value for key, value in values.items()}
        for f, field in enumerate(self.space.layout.fields):
            element = VectorElement(field.basis.element.on(mesh.cell), dim=field.copies)
            space = space_of(mesh, element)
            rates = [settle(rate, "cell", False) for rate in self._rates(f, steps)]
            uses = np.zeros(space.size)
            found = []
            for n, block in enumerate(mesh.blocks):
                integral = interpolation(rates, element, block.ufl_domain())
                entities = domain_of(block, integral).entities
                entities = entities[np.isin(entities.first_cell + entities.ids, self._cells)]
                rows = space.on(n).dofs_on(entities.ids)
                np.add.at(uses, rows, space.on(n).active_on(entities.ids))
                if not isinstance(integral.integrand, Zero):
                    found.append(
                        (n, dataclasses.replace(integral, arguments=(*integral.arguments, direction)), entities)
                    )
            # Where cells disagree on a dof, interpolation takes their mean.
            shares = (weights * self._counts)[self.space.starts[f] :][: space.size] / np.maximum(uses, 1)
            for n, integral, entities in found:
                term = ReferenceTerm(mesh.blocks[n], integral, entities, None, interpolate=True)
                inputs = Binder([integral], mesh, HOST, "float64", np.zeros(3)).bind(on_host)
                for alike in entities.by_placement():
                    for chosen in np.array_split(alike, len(alike) // _CELLS + 1):
                        cells = entities.ids[chosen]
                        own = shares[space.on(n).dofs_on(cells)] * space.on(n).active_on(cells)
                        with np.errstate(all="ignore"):
                            matrices = term.by_rows(entities[chosen], inputs, own != 0)
                        np.add.at(result, varied.on(n).dofs_on(cells), np.einsum("ci,cij->cj", own, matrices))
        return result

    def derivative(self, count: int, inputs: Sequence[Any], directions: Directions, open_: int | None) -> Any:
        inputs = list(map(to_host, inputs))
        directions = [(n, to_host(rows)) for n, rows in directions]
        batch = self.setting.batch(count, self.variables, inputs, directions)
        by = tuple(n for n, _ in directions if n < self.arity)
        steps: list[tuple[Input, Expr]] = [(self.variables[n], self.variables[n].change(k)) for k, n in enumerate(by)]
        if open_ == self.arity:
            return self._interpolated(batch, by, steps)
        assert open_ is not None
        steps.append((self.variables[open_], self.variables[open_].direction(1)))
        weights = np.broadcast_to(directions[-1][1], (count, self.space.size))
        rows = [self._gradient(piece, steps, weights[own.start]) for own, piece in pieces(batch, 1)]
        return self.variables[open_].shaped(np.array(rows))
