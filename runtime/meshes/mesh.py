"""The mesh: points, the cells that they make, and tags."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Iterator
from collections.abc import Mapping as Table
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcfc import cells as symbolic
from mcfc.cells import CellLike
from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.locks import once
from mcfc.errors import InputError, MeshError, UnsupportedError
from mcfc.forms.measures import Tag
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes import validation
from mcfc.runtime.meshes.connectivity import Connectivity
from mcfc.runtime.meshes.mapping import Mapping
from mcfc.runtime.meshes.ordering import hilbert_order
from mcfc.runtime.meshes.partition import Partition
from mcfc.runtime.meshes.seams import Seams
from mcfc.runtime.meshes.tagging import Entity, Tagging
from mcfc.runtime.meshes.tags import Tags, TagsLike
from mcfc.runtime.meshes.topology import Topology


class CutFrom(NamedTuple):
    parent: Mesh
    support: symbolic.Support
    #: Gives what `__reduce__` returns for the submesh.
    pickled: Callable[[Mesh], tuple[Any, ...]]


class Mesh:
    """Cells of one kind, as rows of indices into `points`. A mesh never changes.

    cell_tags: an integer for each cell, or {tag: cell indices or a predicate of the midpoint}.
    facet_tags: {tag: rows of vertices or a predicate of all vertices}, or a pair (rows of vertices, integers).
    edge_tags, vertex_tags: the same, for edges in 3D and with point indices. A tag is an integer or a name.
    node_order: "basix", "vtk" or "gmsh"; by default the first of these in which the cells are valid.
    """

    #: For a submesh, its parent and what it is made of.
    cut_from: CutFrom | None = None

    @naming_lack_of_memory
    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        cell: CellLike,
        cell_tags: TagsLike = None,
        facet_tags: TagsLike = None,
        *,
        vertex_tags: TagsLike = None,
        edge_tags: TagsLike = None,
        node_order: str | None = None,
        _labels: np.ndarray | None = None,
        _order: np.ndarray | None = None,
        _seams: Seams | None = None,
        _masters: np.ndarray | None = None,
        _partition: Callable[[Connectivity], Partition] = Partition,
        _loose_node_sets: frozenset[Tag] = frozenset(),
    ) -> None:
        kind = symbolic.as_cell(cell)
        if not kind.tdim:
            raise UnsupportedError("a mesh of vertices alone is not supported")
        points = validation.checked_points(points, kind)
        domain, rows = validation.checked_cells(cells, kind, points, node_order, _labels)
        if _order is None:
            centres: Any = sum(points[rows[:, k]] for k in range(kind.num_vertices()))
            _order = hilbert_order(centres).astype(np.int32)
        if _masters is not None:  # as older pickles of periodic meshes have them
            _seams = Seams(_masters, np.ones((len(points), 1), np.uint8))
        connectivity = Connectivity(domain, rows, len(points), _order, _labels, _seams)
        validation.check_cells(connectivity, points)
        tags = dict(zip(Entity, (cell_tags, facet_tags, edge_tags, vertex_tags), strict=True))
        self._bind(points, Tagging(_partition(connectivity)).replaced(points, tags, _loose_node_sets), {})

    def _bind(self, points: np.ndarray, tagging: Tagging, derived: dict[Any, Any]) -> Mesh:
        self._points = points
        self.tagging = tagging
        self.partition = tagging.partition
        self.connectivity = tagging.partition.connectivity
        #: What others have derived from the points, such as their copy on a device.
        self.derived = derived
        #: The spaces that are in use on this mesh, by element.
        self.spaces: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
        return self

    @classmethod
    def of_tagging(cls, points: np.ndarray, tagging: Tagging, derived: dict[Any, Any]) -> Mesh:
        return object.__new__(Mesh)._bind(points, tagging, derived)

    @once
    def submeshes(self) -> dict[symbolic.Support, Any]:
        return {}

    @property
    def blocks(self) -> list[Mesh]:
        """The cells of each kind, as a mesh of their own whose dofs have the numbers of the whole."""
        return [self]

    def block_of(self, cell: symbolic.Cell) -> Mesh:
        return next(block for block in self.blocks if block.cell == cell)

    def with_tags(
        self,
        cell_tags: TagsLike = None,
        facet_tags: TagsLike = None,
        vertex_tags: TagsLike = None,
        *,
        edge_tags: TagsLike = None,
    ) -> Mesh:
        """Return the mesh with other tags of the kinds that are given. Functions on either serve on both."""
        changes = dict(zip(Entity, (cell_tags, facet_tags, edge_tags, vertex_tags), strict=True))
        loose = self.tagging.loose_node_sets if facet_tags is None and vertex_tags is None else frozenset()
        return self.retagged(changes, loose)

    def retagged(self, changes: Table[Entity, Any], loose: frozenset[Tag]) -> Mesh:
        return self.with_tagging(self.tagging.replaced(self.points, changes, loose))

    def with_tagging(self, tagging: Tagging) -> Mesh:
        other = Mesh.of_tagging(self.points, tagging, self.derived)
        other.cut_from = self.cut_from
        return other

    def with_points(self, points: ArrayLike) -> Mesh:
        """Return the mesh with its points moved. Tags, patterns and kernels stay, and Functions serve on both."""
        moved = validation.real_points(points)
        if moved.shape == (len(self.points),) and self.cell.gdim == 1:
            moved = moved[:, None]
        if moved.shape != self.points.shape:
            raise MeshError(f"with_points: expected points of shape {self.points.shape}, not {moved.shape}")
        validation.check_finite(moved, self.cells, self.connectivity.labels)
        validation.check_cells(self.connectivity, moved)
        return Mesh.of_tagging(moved, self.tagging, {})

    @property
    def points(self) -> np.ndarray:
        return self._points

    @points.setter
    def points(self, _: object) -> None:
        raise AttributeError("a mesh never changes; mesh.with_points(points) returns one that has moved")

    def __deepcopy__(self, _: object) -> Mesh:
        return self

    def __copy__(self) -> Mesh:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.comm is not None:
            raise UnsupportedError("a distributed mesh cannot be pickled")
        if self.cut_from is not None:
            return self.cut_from.pickled(self)
        tags: dict[str, Any] = {kind.argument: dict(groups) for kind, groups in self.tagging.given.items()}
        # The order of the cells sets the numbers of the dofs, and a mesh that has moved keeps that of its first points.
        build = functools.partial(
            Mesh,
            node_order="basix",
            _order=self.order,
            _seams=self.connectivity.seams,
            _loose_node_sets=self.tagging.loose_node_sets,
            **tags,
        )
        return build, (self.points, self.cells, self.cell)

    @property
    def cell(self) -> symbolic.Cell:
        return self.ufl_domain().cell

    @property
    def cells(self) -> np.ndarray:
        return self.connectivity.cells

    @property
    def degree(self) -> int:
        """The polynomial degree of the geometry."""
        return self.ufl_domain().degree

    @property
    def num_cells(self) -> int:
        return len(self.cells)

    @property
    def num_vertices(self) -> int:
        return len(self.connectivity.vertex_points)

    @property
    def order(self) -> np.ndarray:
        """The user's index of each cell in the internal order."""
        return self.connectivity.order

    @property
    def topology(self) -> Topology:
        return self.connectivity.topology

    def vertex_coordinates(self) -> np.ndarray:
        """Return the points that are vertices. One that cells of two kinds share comes twice."""
        return np.vstack([self.points[block.connectivity.point_vertices >= 0] for block in self.blocks])

    def tags(self, kind: Entity) -> Tags:
        return self.tagging.given[kind]

    @property
    def cell_tags(self) -> Tags:
        return self.tags(Entity.CELL)

    @property
    def facet_tags(self) -> Tags:
        return self.tags(Entity.FACET)

    @property
    def edge_tags(self) -> Tags:
        return self.tags(Entity.EDGE)

    @property
    def vertex_tags(self) -> Tags:
        return self.tags(Entity.VERTEX)

    @property
    def comm(self) -> Any:
        """The MPI communicator of a distributed mesh, else None."""
        return self.partition.comm

    @property
    def owned_cells(self) -> np.ndarray:
        """Tell for each cell whether it is this rank's own, and no ghost."""
        return self.partition.owned_cells()

    def sum_over_ranks(self, value: Any) -> Any:
        return self.partition.sum(value)

    def cell_nodes(self, cells: Any) -> np.ndarray:
        """Return the (cells, nodes, gdim) coordinates of cells, by their internal index."""
        return self.points[self.connectivity.nodes[cells]]

    def mapping(self, cells: Any, points: np.ndarray, placement: tuple[int, ...] | None = None) -> Mapping:
        """The points are in the reference cell, or in the reference entity that has a placement in it."""
        return Mapping(self.connectivity.basis, self.cell_nodes(cells), points, placement)

    def mappings(self, cells: np.ndarray, basis: Basis, points: np.ndarray) -> Iterator[tuple[np.ndarray, Mapping]]:
        """Yield cells with the map of some of a basis's own points, which may follow the user's order of vertices."""
        if not basis.is_in_user_order:
            yield cells, self.mapping(cells, points)
            return
        for chosen, order in self.connectivity.by_vertex_order(cells):
            yield cells[chosen], self.mapping(cells[chosen], points, tuple(np.argsort(order)))

    def ufl_domain(self) -> symbolic.Mesh:
        return self.connectivity.domain

    def ufl_cell(self) -> symbolic.Cell:
        return self.cell

    def __repr__(self) -> str:
        return f"<Mesh of {self.num_cells} {self.cell.name} cells in {self.cell.gdim}D>"


def require_mesh(mesh: Any, cell: symbolic.Cell | None = None, what: str = "the form") -> Mesh:
    if not isinstance(mesh, Mesh):
        raise InputError(f"expected a mesh from read_mesh, unit_cube or runtime.Mesh, not {type(mesh).__name__}")
    if cell is not None and not mesh.partition.accepts(cell):
        remedy = validation.remedy_for_mismatch(cell, mesh.partition.connectivity, mesh.points)
        if mesh.cut_from is not None and mesh.cut_from.parent.cell == cell:
            remedy = "; a FunctionSpace on a submesh is for forms on its parent: use that mesh, or the plain element"
        raise MeshError(f"{what} is for {cell} cells, but the mesh has {mesh.cell} cells{remedy}")
    return mesh
