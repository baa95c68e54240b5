"""Dirichlet boundary conditions, and the dofs that they fix."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from mcfc.codegen.basis import Basis
from mcfc.codegen.quadrature import entities_of
from mcfc.elements.parts import sub_element
from mcfc.errors import InputError, warn
from mcfc.runtime.meshes.mesh import Mesh, predicate_at
from mcfc.runtime.spaces.space import Space, as_element, space_of


def _closure(basis: Basis, dimension: int) -> np.ndarray:
    """Return for each entity of a dimension which functions belong to it or to its boundary."""
    entities = entities_of(basis.cell.name, dimension)
    mask = np.zeros((len(entities), basis.size), bool)
    for n, entity in enumerate(entities):
        for d in range(dimension + 1):
            for vertices, dofs in zip(entities_of(basis.cell.name, d), basis.entity_dofs[d], strict=True):
                mask[n, dofs] = set(vertices) <= set(entity)
    return mask


class DirichletBC:
    """Fixes the dofs of `element` on the facets with one of `tags`, by default on the whole boundary.

    value: anything that assembly takes, or a UFL expression. It can be set again, and a callable is called each time.
    where: a predicate of points. Alone it picks the boundary facets and vertices at which it holds; with tags it
        narrows those.
    sub: the index of a sub-element or component, or a tuple of them that goes down several levels.
    """

    def __init__(
        self, element: Any, value: Any, tags: Any = None, where: Callable[..., Any] | None = None, sub: Any = None
    ) -> None:
        self.element, self.value, self.where, self.sub = as_element(element), value, where, () if sub is None else sub
        if callable(tags) and where is None:
            tags, self.where = None, tags
        self.tags: list[Any] | None = None if tags is None else [tags] if np.isscalar(tags) else list(tags)
        if not all(isinstance(tag, Integral | str) for tag in self.tags or ()):
            raise InputError(f"DirichletBC: tags are integers or names, not {tags!r}")
        if self.where is not None and not callable(self.where):
            raise InputError(f"DirichletBC: where is a function of the points, not {where!r}")
        self.part, _ = sub_element(self.element, self.sub)

    def _marked(self, mesh: Mesh) -> dict[int, np.ndarray]:
        """Return masks of the facets and of the vertices on which the condition holds."""
        topology, dimension = mesh.topology, mesh.cell.tdim - 1
        facets, vertices = mesh.boundary_facets(), np.zeros(mesh.num_vertices, bool)
        if self.tags is not None:
            known = mesh.known_tags("facet")
            points = [tag for tag in self.tags if tag not in known and tag in mesh.known_tags("vertex")]
            vertices[mesh.tagged("vertex", points, "DirichletBC")] = True
            boundary, facets = facets, np.zeros_like(facets)
            facets[
                mesh.tagged("facet", [tag for tag in self.tags if tag not in points and tag != 0], "DirichletBC")
            ] = True
            if 0 in self.tags:
                untagged = mesh.tagged("facet", [0], "DirichletBC")
                facets[untagged] |= boundary[untagged]
        if self.where is not None:
            corners = topology.vertices_of(dimension, *(column[facets] for column in topology.occurrences(dimension)))
            vertices[corners] = True
            vertices[vertices] = predicate_at(self.where, mesh.points[mesh.vertex_points[vertices]])
            facets[facets] = vertices[corners].all(axis=1)
        return {0: vertices} | {dimension: facets | vertices if not dimension else facets}

    def locate(self, mesh: Mesh) -> tuple[Space, np.ndarray, np.ndarray, np.ndarray]:
        """Return the part's space, cells that hold the fixed dofs, and those dofs in the part and in the whole."""
        space, whole = space_of(mesh, self.element).sub(self.sub)
        fixed, cells = np.zeros(space.size, bool), np.zeros(mesh.num_cells, bool)
        for dimension, marked in self._marked(mesh).items():
            owners, local = np.nonzero(marked[mesh.topology.entities(dimension)[0]])
            cells[owners] = True
            for f, (field, numbering) in enumerate(zip(space.layout.fields, space.numberings, strict=True)):
                nodes = numbering.nodes[owners][_closure(field.basis, dimension)[local]]
                fixed[space.field_dofs(f, nodes[nodes < space.counts[f]])] = True
        if not mesh.sum_over_ranks(int(fixed.sum())):
            if mesh.sum_over_ranks(int(cells.sum())) and self.where is None:
                raise InputError(f"DirichletBC: {self.part} has no dofs on facets; impose the condition weakly")
            if self.tags is None or self.where is not None:
                warn("DirichletBC: the condition holds nowhere on the mesh, and fixes no dof")
        return space, np.flatnonzero(cells), np.flatnonzero(fixed).astype(np.int32), whole[fixed]

    def dofs(self, mesh: Mesh) -> np.ndarray:
        """Return the indices of the dofs that the condition fixes on a mesh."""
        return np.sort(self.locate(mesh)[3])
