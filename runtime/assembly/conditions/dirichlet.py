"""Dirichlet boundary conditions, and the dofs that they fix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mcfc.codegen.fem.quadrature import entities_of
from mcfc.elements.classes import FiniteElementBase
from mcfc.elements.parts import sub_element
from mcfc.elements.spaces import FunctionSpace
from mcfc.errors import InputError, warn
from mcfc.forms.measures import Tag
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.tagging import Entity, predicate_at
from mcfc.runtime.spaces.space import Space, as_element, space_of

#: For the entities of some kinds, whether a condition holds on each.
Marks = dict[Entity, np.ndarray]


class Location(NamedTuple):
    """Where a condition holds on a mesh."""

    #: The space of the sub-element.
    space: Space
    marks: Marks
    #: Cells that hold the fixed dofs, by their internal index.
    cells: np.ndarray
    #: The fixed dofs in the space of the sub-element, and the same dofs in that of the whole element.
    own_dofs: np.ndarray
    dofs: np.ndarray


def _unmarked(mesh: Mesh, kind: Entity) -> np.ndarray:
    return np.zeros(mesh.topology.entities(kind.dimension(mesh.cell.tdim))[1], bool)


def _kinds_of(mesh: Mesh, tag: Tag) -> list[Entity]:
    """A name stands for all that has it. Each dimension has numbers of its own, and the facets' come first."""
    if tag in mesh.tagging.loose_node_sets:
        raise InputError(
            f"DirichletBC: the node set {tag!r} holds the middle of an edge or a face without its vertices, so it "
            "stands for no part of the mesh; add them to the set"
        )
    kinds = [kind for kind in (Entity.FACET, Entity.VERTEX, Entity.EDGE) if tag in mesh.tagging.known[kind]]
    if not kinds:
        mesh.tagging.warn_of_missing(Entity.FACET, [tag], "DirichletBC")
    return kinds if isinstance(tag, str) else kinds[:1]


def _tagged(mesh: Mesh, tags: list[Tag] | None) -> Marks:
    boundary = mesh.partition.boundary_facets()
    if tags is None:
        return {Entity.FACET: boundary}
    marks = {Entity.FACET: _unmarked(mesh, Entity.FACET)}
    for tag in tags:
        if tag == 0:
            untagged = mesh.tagging.tagged(Entity.FACET, [0])
            marks[Entity.FACET][untagged] |= boundary[untagged]
            continue
        kinds = _kinds_of(mesh, tag)
        for kind in kinds:
            marks.setdefault(kind, _unmarked(mesh, kind))[mesh.tagging.tagged(kind, [tag])] = True
        if kinds[:2] == [Entity.FACET, Entity.VERTEX] and mesh.cell.tdim > 1:  # a node set, which may fill cells
            facets = mesh.topology.entities(mesh.cell.tdim - 1)[0]
            filled = np.isin(facets, mesh.tagging.tagged(Entity.FACET, [tag])).all(axis=1)
            marks[Entity.CELL] = marks.get(Entity.CELL, False) | filled
    return marks


def _narrowed(mesh: Mesh, marks: Marks, where: Callable[..., Any]) -> Marks:
    """Keep the vertices of the marked entities at which a predicate holds, and the entities that have only those."""
    topology = mesh.topology
    corners = {}
    vertices = _unmarked(mesh, Entity.VERTEX)
    for kind, marked in marks.items():
        dimension = kind.dimension(mesh.cell.tdim)
        cells, local = topology.occurrences(dimension)
        corners[kind] = topology.vertices_of(dimension, cells[marked], local[marked])
        vertices[corners[kind]] = True
    vertices = mesh.connectivity.holds_at_vertices(lambda at: predicate_at(where, mesh.points[at]), vertices)
    narrowed = {}
    for kind, marked in marks.items():
        narrowed[kind] = marked.copy()
        narrowed[kind][marked] = vertices[corners[kind]].all(axis=1)
    return narrowed | {Entity.VERTEX: vertices}


def _is_on_facets(space: Space, field: int) -> bool:
    return bool(space.layout.fields[field].basis.closure(space.mesh.cell.tdim - 1).any())


def _with_closures(mesh: Mesh, marks: Marks) -> Marks:
    """Mark the edges and the vertices of what is marked too, as a submesh may touch it with those alone."""
    name = mesh.cell.name
    tdim = mesh.cell.tdim
    closed = {kind: marked.copy() for kind, marked in marks.items()}
    for kind, marked in marks.items():
        dimension = kind.dimension(tdim)
        cells, local = np.nonzero(marked[mesh.topology.entities(dimension)[0]])
        for lower in (Entity.VERTEX, Entity.EDGE)[:dimension]:
            parts = entities_of(name, lower.dimension(tdim))
            holds = np.array([[set(part) <= set(whole) for part in parts] for whole in entities_of(name, dimension)])
            found = mesh.topology.entities(lower.dimension(tdim))[0][cells][holds[local]]
            closed.setdefault(lower, _unmarked(mesh, lower))[found] = True
    return closed


def _fix(space: Space, marks: Marks, fixed: np.ndarray, cells: np.ndarray, in_regions: bool) -> None:
    """Flag the dofs on the marked entities, and the cells that hold them."""
    mesh = space.mesh
    if any(field.basis.support for field in space.layout.fields):
        marks = _with_closures(mesh, marks)
    for kind, marked in marks.items():
        dimension = kind.dimension(mesh.cell.tdim)
        entities = mesh.topology.entities(dimension)[0]
        owners, local = np.divmod(np.flatnonzero(marked.take(entities)), entities.shape[1])
        cells[owners] = True
        for f, (field, numbering) in enumerate(zip(space.layout.fields, space.numberings, strict=True)):
            if _is_on_facets(space, f) or (kind == Entity.CELL and in_regions):
                chosen = field.basis.closure(dimension)[local]
                if numbering.active is not None:
                    chosen &= numbering.active[owners]
                nodes = numbering.nodes[owners][chosen]
                fixed[space.field_dofs(f, nodes[nodes < space.counts[f]])] = True


class DirichletBC:
    """Fixes the dofs of `element` on the facets, edges or vertices with one of `tags`; by default on the boundary.

    value: anything that assembly takes, or a UFL expression. It can be set again, and a callable is called each time.
    where: a predicate of points. Alone it picks the boundary facets and vertices at which it holds; with tags it
        narrows those.
    sub: the index of a sub-element or component, or a tuple of them that goes down several levels.
    cells: the tags of regions in which all dofs are fixed.
    """

    def __init__(
        self,
        element: FiniteElementBase | FunctionSpace,
        value: object,
        tags: Tag | Sequence[Tag] | Callable[..., Any] | None = None,
        where: Callable[..., Any] | None = None,
        sub: int | tuple[int, ...] | None = None,
        *,
        cells: Tag | Sequence[Tag] | None = None,
    ) -> None:
        if callable(tags) and where is None:
            where = tags
            tags = None
        if where is not None and not callable(where):
            raise InputError(f"DirichletBC: where is a function of the points, not {where!r}")
        self.element = as_element(element)
        self.value: Any = value
        several: Any = [cells] if np.isscalar(cells) else cells
        self.cells: list[Any] = [] if several is None else list(several)
        self.where = where
        self.sub = () if sub is None else sub
        self.part, _ = sub_element(self.element, self.sub)
        self.tags: list[Any] | None = None
        if tags is not None:
            several = [tags] if np.isscalar(tags) else tags
            self.tags = list(several)
            if not all(isinstance(tag, Integral | str) for tag in self.tags):
                raise InputError(f"DirichletBC: tags are integers or names, not {tags!r}")

    def _check_parts_without_dofs(self, space: Space) -> None:
        inside = [f for f in range(len(space.layout.fields)) if not _is_on_facets(space, f)]
        if len(inside) == len(space.layout.fields):
            raise InputError(f"DirichletBC: {self.part} has no dofs on facets; impose the condition weakly")
        # A value for a whole mixed element has to say something for each part. Only 0 can be meant as a filler.
        if isinstance(self.value, tuple | list | np.ndarray) and np.shape(self.value) == self.part.value_shape():
            for value, (field, _, _) in zip(np.ravel(self.value), space.layout.components, strict=True):
                if field in inside and value != 0:
                    basis = space.layout.fields[field].basis
                    warn(f"DirichletBC: the part in {basis} has no dofs on facets, and stays free; fix it weakly")

    def locate(self, mesh: Mesh) -> Location:
        space, whole_dofs = space_of(mesh, self.element).sub(self.sub)
        if not self.cells:
            self._check_parts_without_dofs(space)
        fixed = np.zeros(space.size, bool)
        cells = np.zeros(mesh.num_cells, bool)
        for block in space.blocks:
            marks = _tagged(block.mesh, [] if self.cells and self.tags is None else self.tags)
            if self.cells:
                block.mesh.tagging.warn_of_missing(Entity.CELL, self.cells, "DirichletBC")
                regions = marks.setdefault(Entity.CELL, _unmarked(block.mesh, Entity.CELL))
                regions[block.mesh.tagging.tagged(Entity.CELL, self.cells)] = True
            if self.where is not None:
                marks = _narrowed(block.mesh, marks, self.where)
            _fix(block, marks, fixed, cells[block.mesh.partition.first_cell :], bool(self.cells))
        if not mesh.sum_over_ranks(int(fixed.sum())):
            if mesh.sum_over_ranks(int(cells.sum())):
                raise InputError(
                    f"DirichletBC: the condition holds on no whole facet, and {self.part} has no dofs on the vertices "
                    "or edges where it does; name facets, or impose it weakly"
                )
            if self.tags is None or self.where is not None:
                warn("DirichletBC: the condition holds nowhere on the mesh, and fixes no dof")
        return Location(space, marks, np.flatnonzero(cells), np.flatnonzero(fixed).astype(np.int32), whole_dofs[fixed])

    def dofs(self, mesh: Mesh) -> np.ndarray:
        """Return the indices of the dofs that the condition fixes on a mesh."""
        return np.sort(self.locate(mesh).dofs)


#: One condition, or several.
Conditions: TypeAlias = "DirichletBC | Sequence[DirichletBC] | None"


def listed(bcs: Any) -> list[DirichletBC]:
    """Return one condition, several or None as a list."""
    if not isinstance(bcs, list | tuple):
        bcs = [] if bcs is None else [bcs]
    for bc in bcs:
        if not isinstance(bc, DirichletBC):
            raise InputError(
                f"bcs: expected DirichletBCs, not {type(bc).__name__}; only solvers take other constraints"
            )
    return list(bcs)
