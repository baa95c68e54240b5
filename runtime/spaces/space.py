"""An element on a mesh."""

from __future__ import annotations

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mcfc.codegen.fem.layout import layout_of
from mcfc.codegen.fem.pairs import paired
from mcfc.codegen.fem.quadrature import symmetries
from mcfc.elements.classes import FiniteElementBase
from mcfc.elements.parts import sub_element
from mcfc.elements.spaces import FunctionSpace, as_space
from mcfc.elements.special import on_own_submesh, supports_of
from mcfc.errors import UnsupportedError
from mcfc.operators.foreign import is_foreign
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.meshes.partition import Partition
from mcfc.runtime.meshes.submeshes import submesh_of
from mcfc.runtime.spaces.dof_map import DofMap
from mcfc.runtime.spaces.numbering import node_coordinates, numbering_of
from mcfc.runtime.spaces.orientation import seen_from

#: This bounds the memory that the points of dofs take on the way.
_CELLS_AT_ONCE = 2**14


class Space(DofMap):
    """The dofs of an element on a mesh. On a distributed mesh they are this rank's; `ghosted` adds its neighbours'."""

    def __init__(self, mesh: Mesh, element: FiniteElementBase, ghosts: bool = False) -> None:
        self.mesh = mesh
        self.element = element
        layout = layout_of(element)
        numberings = [numbering_of(mesh, field.basis) for field in layout.fields]
        self._spaces = [space_of(block, element) for block in mesh.blocks if block is not mesh]
        super().__init__(layout, numberings, [n.count if ghosts else n.owned for n in numberings], self._spaces)

    @property
    def blocks(self) -> list[Space]:
        """The space as each kind of cell sees it."""
        return self._spaces or [self]

    @property
    def alone(self) -> Space:
        """If all of it is on one submesh, the same space as that mesh sees it."""
        supports = {field.basis.support for field in self.layout.fields}
        support = supports.pop()
        return self if supports or support is None else space_of(submesh_of(self.mesh, support).mesh, self.element)

    @property
    def ranks(self) -> Partition:
        return self.mesh.partition

    @cached_property
    def _ghosted(self) -> Space:
        return Space(self.mesh, self.element, ghosts=True)

    @property
    def ghosted(self) -> Space:
        return self if self.mesh.comm is None else self._ghosted

    def owned_dofs(self) -> np.ndarray:
        """Return where this rank's dofs lie in `ghosted`."""
        return np.concatenate(
            [self.ghosted.field_dofs(f, np.arange(n, dtype=np.int32)).ravel() for f, n in enumerate(self.counts)]
        )

    def global_range(self) -> range:
        """Return the global numbers of this rank's dofs. They follow those of the ranks before it."""
        comm = self.mesh.comm
        start = 0 if comm is None else sum(comm.allgather(self.size)[: comm.rank])
        return range(start, start + self.size)

    def ufl_element(self) -> FiniteElementBase:
        return self.element

    def ufl_domain(self) -> Any:
        return self.mesh.ufl_domain()

    def __repr__(self) -> str:
        return f"<Space of {self.size} dofs: {self.element}>"

    def same_as(self, other: Space) -> bool:
        if self is other:
            return True
        first = self.alone
        second = other.alone
        return first.layout == second.layout and first.numberings == second.numberings

    def user_order(self) -> np.ndarray:
        """Return for each cell, and each local dof by the user's vertex order, the internal local dof.

        Where sorting a simplex does more than permute a field's dofs, as for Nédélec elements, that keeps our order.
        """
        mesh = self.mesh
        blocks = []
        orders = symmetries(mesh.cell.name) if mesh.cell.is_simplex() else symmetries(mesh.cell.name)[:1]
        weights = 8 ** np.arange(mesh.cell.num_vertices())
        codes = np.array(orders) @ weights
        for f, field in enumerate(self.layout.fields):
            table = np.tile(np.arange(field.basis.size), (len(orders), 1))
            if field.basis.nodes is not None and field.basis.element.family() != "Quadrature":
                moved = [seen_from(field.basis, field.basis, order) for order in orders]
                if all(np.allclose(abs(m).sum(axis=0), 1) and np.allclose(m.max(axis=0), 1) for m in moved):
                    table = np.array([m.argmax(axis=0) for m in moved])
            dofs = self.layout.start(f) + field.copies * table[:, :, None] + np.arange(field.copies)
            blocks.append(dofs.reshape(len(orders), -1).astype(np.int32))
        by_code = np.argsort(codes)
        return np.hstack(blocks)[by_code[np.searchsorted(codes[by_code], mesh.connectivity.vertex_order @ weights)]]

    @property
    def cell_dofs(self) -> np.ndarray:
        """The dof of each row of each cell's element tensor, in the user's order of cells."""
        dofs = np.empty((self.mesh.num_cells, self.layout.size), np.int32)
        dofs[self.mesh.order] = np.take_along_axis(self.ghosted.dofs_on(slice(None)), self.user_order(), axis=1)
        return dofs

    def node_points(self, field: int) -> np.ndarray:
        """Return (nodes, gdim) points for a field whose dofs are values at points."""
        mesh = self.mesh
        basis = self.layout.fields[field].basis
        if basis.nodes is None:
            raise UnsupportedError(f"the dofs of {basis} are not values at points")
        if basis.support:
            submesh = submesh_of(mesh, basis.support).mesh
            return space_of(submesh, basis.inner.element.on(submesh.cell)).node_points(0)
        if len(mesh.blocks) == 1 and basis is mesh.connectivity.basis:
            return node_coordinates(mesh)[: self.counts[field]]
        points = np.zeros((self.numberings[field].count, mesh.cell.gdim))
        for block in self.blocks:
            own = block.layout.fields[field].basis
            for part in np.array_split(np.arange(block.mesh.num_cells), block.mesh.num_cells // _CELLS_AT_ONCE + 1):
                for cells, mapping in block.mesh.mappings(part, own, np.asarray(own.nodes)):
                    points[block.numberings[field].nodes[cells]] = mapping.positions()
        return points[: self.counts[field]]

    def dof_coordinates(self) -> np.ndarray:
        """Return the point of each dof, as (dofs, gdim)."""
        return np.vstack(
            [np.repeat(self.node_points(f), field.copies, axis=0) for f, field in enumerate(self.layout.fields)]
        )

    def sub(self, index: Any) -> tuple[Space, np.ndarray]:
        """Return a sub-element's space, and this space's dof for each of its own. A tuple goes down several levels."""
        element, components = sub_element(self.element, index)
        space = space_of(self.mesh, element)
        dofs = np.empty(space.size, np.int32)
        for (f, copy, _), component in zip(space.layout.components, components, strict=True):
            whole, own, _ = self.layout.components[component]
            nodes = np.arange(space.counts[f], dtype=np.int32)
            dofs[space.field_dofs(f, nodes)[:, copy]] = self.field_dofs(whole, nodes)[:, own]
        return space, dofs


#: An element or a function space. One of FEniCSx's serves too.
ElementLike: TypeAlias = "FiniteElementBase | FunctionSpace"


def as_element(given: object) -> FiniteElementBase:
    if is_foreign(given):
        from mcfc.fenicsx import translate_space

        given = translate_space(given)
    return as_space(given).element


def space_of(mesh: Any, element: Any) -> Space:
    element = as_element(element)
    if require_mesh(mesh).cut_from is not None and supports_of(element) == {mesh.cut_from.support}:
        element = on_own_submesh(element)
    if require_mesh(mesh, element.cell(), "the element").cell != element.cell():
        element = element.on(mesh.cell)
    space = mesh.spaces.get(element)
    if space is None:
        space = mesh.spaces.setdefault(element, Space(mesh, element))
    return space


def paired_space(space: Space) -> Space:
    """Return the real space whose dofs are the parts of complex ones."""
    return space_of(space.mesh, paired(space.element))
