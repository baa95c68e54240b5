"""Boundary conditions that keep their dofs as the mesh moves, and the gradients that pass through their values."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from mcfc.algorithms.differentiation import differentiator
from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.shape import Motion
from mcfc.algorithms.traversal import extract_type
from mcfc.codegen.spec.interpolation import interpolation
from mcfc.elements.classes import VectorElement
from mcfc.errors import UnsupportedError
from mcfc.expr.core import ON_FACET, Expr
from mcfc.expr.literals import Zero
from mcfc.forms.preprocessing import settle, without_variables
from mcfc.operators.derivative import derivative
from mcfc.operators.foreign import as_expression
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC, Location
from mcfc.runtime.assembly.execution.reference import ReferenceTerm
from mcfc.runtime.assembly.execution.values import Binder
from mcfc.runtime.assembly.indexing.domains import domain_of
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.gradients.inputs import Input
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.function import Function
from mcfc.runtime.spaces.space import space_of

#: Cells whose interpolation matrices are held at once.
_CELLS = 256


class KeptBC(DirichletBC):
    """It fixes the dofs that a condition fixes on one mesh. A value that is no expression keeps its dofs too."""

    def __init__(self, bc: DirichletBC, mesh: Mesh, options: dict[str, Any]) -> None:
        super().__init__(bc.element, as_expression(bc.value), bc.tags, bc.where, bc.sub)
        self.location = bc.locate(mesh)
        if not isinstance(self.value, Expr | Function):
            self.value = interpolate(self.part, mesh, self.value, device=options["device"], dtype=options["dtype"])

    def locate(self, mesh: Mesh) -> Location:
        return self.location._replace(space=space_of(mesh, self.location.space.element))

    def depends_on(self, given: Input) -> bool:
        if not isinstance(self.value, Expr):
            return False
        depends = given.is_points or given.terminal in extract_type(self.value, type(given.terminal))
        if depends and self.value.flags & ON_FACET:
            raise UnsupportedError(
                f"a boundary value that uses the facet normal has no derivative by {given.name} here"
            )
        return depends

    def _rates(self, given: Input, field: int) -> list[Expr]:
        """Return how the components of one field change with an input, as its dofs see them."""
        layout = self.location.space.layout
        basis = layout.fields[field].basis
        places = sorted({place for place in layout.components if place[0] == field})
        lowering = Lowering()
        value = self.value if given.is_points else derivative(self.value, given.terminal, given.direction(1))
        scalars = list(lowering(value).values())
        own = [without_variables(scalars[layout.components.index(place)]) for place in places]
        if not given.is_points:
            return own
        # Dofs are taken after the inverse mapping, so a value that changes as a mapped function does keeps them.
        motion = Motion(lowering, given.space.domain, list(lowering(given.direction(1)).values()), "")
        size = len(own) // layout.fields[field].copies
        carried = [x for n in range(0, len(own), size) for x in motion.of_mapped(basis.mapping, own[n : n + size])]
        return [differentiator(motion.rate)(scalar) - rate for scalar, rate in zip(own, carried, strict=True)]

    def gradient(self, mesh: Mesh, values: dict[Any, Any], given: Input, weights: np.ndarray) -> np.ndarray:
        """Return the derivative of Σ weights × dofs of the value. The weights are for the dofs of the sub-element."""
        part = space_of(mesh, self.location.space.element)
        varied = space_of(mesh, given.space.element)
        result = np.zeros(varied.size)
        on_host = {key: value.to_host() if isinstance(value, Function) else value for key, value in values.items()}
        for f, field in enumerate(part.layout.fields):
            element = VectorElement(field.basis.element.on(mesh.cell), dim=field.copies)
            space = space_of(mesh, element)
            rates = [settle(rate, "cell", False) for rate in self._rates(given, f)]
            uses = np.zeros(space.size)
            found = []
            for n, block in enumerate(mesh.blocks):
                integral = interpolation(rates, element, block.ufl_domain())
                entities = domain_of(block, integral).entities
                entities = entities[np.isin(entities.first_cell + entities.ids, self.location.cells)]
                rows = space.on(n).dofs_on(entities.ids)
                np.add.at(uses, rows, space.on(n).active_on(entities.ids))
                if not isinstance(integral.integrand, Zero):
                    arguments = (*integral.arguments, given.direction(1))
                    found.append((n, dataclasses.replace(integral, arguments=arguments), entities))
            # Where cells disagree on a dof, interpolation takes their mean.
            shares = weights[part.starts[f] :][: space.size] / np.maximum(uses, 1)
            for n, integral, entities in found:
                term = ReferenceTerm(mesh.blocks[n], integral, entities, None, interpolate=True)
                inputs = Binder([integral], mesh, HOST, "float64", np.zeros(3)).bind(on_host)
                for alike in entities.by_placement():
                    for chosen in np.array_split(alike, len(alike) // _CELLS + 1):
                        cells = entities.ids[chosen]
                        own = shares[space.on(n).dofs_on(cells)] * space.on(n).active_on(cells)
                        matrices = term.tensors(entities[chosen], slice(None), inputs, np.zeros((1, 0)))
                        np.add.at(result, varied.on(n).dofs_on(cells), np.einsum("ci,cij->cj", own, matrices))
        return result
