"""The mesh."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcfc import cells as symbolic
from mcfc.codegen.layout import coordinate_basis
from mcfc.codegen.quadrature import place
from mcfc.errors import InputError, MeshError, UnsupportedError, warn
from mcfc.forms.measures import Tag
from mcfc.runtime.memory import require_count
from mcfc.runtime.meshes import mapping, node_orders
from mcfc.runtime.meshes.ordering import hilbert_order
from mcfc.runtime.meshes.tags import Tags, as_groups, describe, integers, split_by_value
from mcfc.runtime.meshes.topology import Topology
from mcfc.runtime.meshes.validation import check_mesh, inspect_cells


def _checked_points(given: Any, cell: symbolic.Cell) -> np.ndarray:
    try:
        points = np.array(given, float) if not np.iscomplexobj(given) else None
    except (TypeError, ValueError):
        points = None
    if points is None:
        raise MeshError("the points must be an array of real numbers")
    points = points[:, None] if points.ndim == 1 and cell.tdim == 1 else points
    if points.ndim != 2 or points.shape[1] not in range(cell.tdim, 4) or cell.gdim not in (cell.tdim, points.shape[1]):
        raise MeshError(f"the points of {cell} cells must have shape (points, {cell.gdim}), not {points.shape}")
    return np.ascontiguousarray(points)


def _geometry_degree(cell: symbolic.Cell, nodes: int) -> int:
    counts = [len(node_orders.lattice(cell.name, degree, "vtk")) for degree in range(1, 4 if cell.is_simplex() else 3)]
    if nodes not in counts:
        raise MeshError(f"a {cell.name} has {' or '.join(map(str, counts))} nodes, but the cells have {nodes}")
    return counts.index(nodes) + 1


def predicate_at(predicate: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """Call a user's test on points (n, gdim)."""
    result = np.asarray(predicate(points.T.copy()))
    if result.dtype != bool or result.shape not in ((), (len(points),)):
        raise InputError(f"a predicate must return one truth value for each point, not {result.dtype} {result.shape}")
    return np.broadcast_to(result, len(points))


class Mesh:
    """Cells of one kind, as rows of indices into `points`. A mesh never changes.

    cell_tags: an integer for each cell, or {tag: cell indices or a predicate of the midpoint}.
    facet_tags: {tag: rows of vertices or a predicate of all vertices}, or a pair (rows of vertices, integers).
    vertex_tags: the same, with point indices. A tag is an integer or a name.
    node_order: "basix", "vtk" or "gmsh"; by default the first of these in which the cells are valid.
    """

    #: The MPI communicator of a distributed mesh.
    comm: Any = None

    def __init__(
        self,
        points: Any,
        cells: Any,
        cell: Any,
        cell_tags: Any = None,
        facet_tags: Any = None,
        *,
        vertex_tags: Any = None,
        node_order: str | None = None,
        _labels: np.ndarray | None = None,
    ) -> None:
        kind = symbolic.as_cell(cell)
        if not kind.tdim:
            raise UnsupportedError("a mesh of vertices alone is not supported")
        self.points, self._labels = _checked_points(points, kind), _labels
        self.cell = symbolic.Cell(kind.name, self.points.shape[1])
        rows = integers("the cells", cells)
        rows = rows.reshape(0, kind.num_vertices()) if rows.shape == (0,) else rows
        if rows.ndim != 2:
            raise MeshError(f"the cells must have shape (cells, nodes), not {rows.shape}")
        require_count("nodes of cells", rows.size, 60)
        self._domain = symbolic.Mesh.of_degree(self.cell, _geometry_degree(kind, rows.shape[1]))
        self.coordinate_basis = coordinate_basis(self._domain)
        self._check_indices(rows)
        self.cells = self._in_basix_order(rows.astype(np.int32), node_order)
        self.points.flags.writeable = self.cells.flags.writeable = False
        self._arrange()
        #: What is derived from the cells alone, and so is shared with copies that have other tags.
        self.derived: dict[Any, Any] = {}
        self._spaces: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
        check_mesh(self)
        self.cell_tags = self.facet_tags = self.vertex_tags = Tags({})
        self._set_tags(cell_tags, facet_tags, vertex_tags)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.comm is not None:
            raise UnsupportedError("a distributed mesh cannot be pickled")
        build = functools.partial(Mesh, vertex_tags=dict(self.vertex_tags), node_order="basix")
        return build, (self.points, self.cells, self.cell, dict(self.cell_tags), dict(self.facet_tags))

    def _check_indices(self, rows: np.ndarray) -> None:
        if rows.size and (rows.min() < 0 or rows.max() >= len(self.points)):
            n, k = np.argwhere((rows < 0) | (rows >= len(self.points)))[0]
            raise MeshError(
                f"{self.describe_cell(n)} names point {rows[n, k]}, but there are {len(self.points)} points"
            )
        finite = np.isfinite(self.points).all(axis=1)
        if not finite.all() and not finite[rows].all():
            n, k = np.argwhere(~finite[rows])[0]
            raise MeshError(f"{self.describe_cell(n)} has a coordinate that is not finite: {self.points[rows[n, k]]}")

    def _in_basix_order(self, rows: np.ndarray, order: str | None) -> np.ndarray:
        if order not in (None, *node_orders.ORDERS):
            raise MeshError(f"node_order is one of {', '.join(node_orders.ORDERS)}, not {order!r}")
        if rows.shape[1] == self.cell.tdim + 1:
            return rows
        choices = [
            node_orders.to_basix(self.cell.name, self.degree, o) for o in ([order] if order else node_orders.ORDERS)
        ]
        sample = rows[:: max(1, len(rows) // 200)]
        faults = [inspect_cells(self.coordinate_basis, self.points, sample[:, columns])[1].sum() for columns in choices]
        return rows[:, choices[int(np.argmin(faults))]]

    def _arrange(self) -> None:
        """Order the cells for locality, and sort each simplex's vertices, so that neighbours agree on all dofs."""
        corners = self.cell.num_vertices()
        centres: Any = sum(self.points[self.cells[:, k]] for k in range(corners))
        #: The user's index of each cell in the internal order, which all that follows uses.
        self.order = hilbert_order(centres).astype(np.int32)
        self.nodes = self.cells[self.order]
        #: For each cell, which of the user's vertices is its first, second and so on.
        self.vertex_order = np.broadcast_to(np.arange(corners, dtype=np.int8), (len(self.nodes), corners))
        if self.cell.is_simplex():
            self.vertex_order = np.argsort(self.nodes[:, :corners], axis=1).astype(np.int8)
            if self.degree == 1:
                self.nodes.sort(axis=1)
            else:
                for chosen, columns in self.node_permutations(
                    node_orders.lattice(self.cell.name, self.degree, "basix")
                ):
                    self.nodes[chosen] = self.nodes[chosen][:, columns]
        used = np.zeros(len(self.points), bool)
        used[self.nodes[:, :corners]] = True
        #: The point of each vertex, and the vertex of each point or −1.
        self.vertex_points = np.flatnonzero(used)
        self.point_vertices = np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)
        vertices = self.nodes if used.all() and self.degree == 1 else self.point_vertices[self.nodes[:, :corners]]
        self.topology = Topology(self.cell, vertices, len(self.vertex_points))

    def node_permutations(self, nodes: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Yield cells with one vertex order, and for each reference node the user's node at the same place."""
        codes = self.vertex_order @ 8 ** np.arange(self.vertex_order.shape[1])
        for first in np.unique(codes, return_index=True)[1]:
            moved = place(self.cell.name, tuple(self.vertex_order[first]), nodes)
            yield np.flatnonzero(codes == codes[first]), node_orders.matching(moved, nodes)

    def _set_tags(self, cells: Any, facets: Any, vertices: Any) -> None:
        count, tdim = self.num_cells, self.cell.tdim
        if cells is not None:
            groups = (
                as_groups("cell_tags", cells)
                if isinstance(cells, Mapping)
                else split_by_value("cell_tags", np.arange(count), cells)
            )
            self.cell_tags = Tags({tag: self._cell_group(tag, group) for tag, group in groups.items()})
        if facets is not None:
            self.facet_tags = self._entity_groups("facet_tags", facets, tdim - 1)
        if vertices is not None:
            self.vertex_tags = self._entity_groups("vertex_tags", vertices, 0).map(np.ravel)
        position = np.empty(count, np.int32)
        position[self.order] = np.arange(count)
        #: For each dimension, the tags in the internal numbering.
        self.groups = {
            "cell": self.cell_tags.map(position.__getitem__),
            "facet": self._numbered("facet_tags", self.facet_tags, tdim - 1),
            "vertex": self._numbered("vertex_tags", self.vertex_tags, 0),
        }

    def _cell_group(self, tag: Tag, group: Any) -> np.ndarray:
        if callable(group):
            group = predicate_at(group, self.points[self.cells[:, : self.cell.num_vertices()]].mean(axis=1))
        if np.shape(group) == (self.num_cells,) and np.asarray(group).dtype == bool:
            return np.flatnonzero(group)
        group = np.unique(integers(f"cell_tags[{tag!r}]", group))
        if len(group) and (group[0] < 0 or group[-1] >= self.num_cells):
            raise MeshError(
                f"cell_tags[{tag!r}] names cell {group[-1 if group[0] >= 0 else 0]}, "
                f"but there are {self.num_cells} cells"
            )
        return group

    def _entity_groups(self, what: str, given: Any, dimension: int) -> Tags:
        width, groups = self.topology.local(dimension).shape[1], {}
        for tag, group in as_groups(what, given).items():
            if callable(group):
                rows = self.topology.vertices_of(dimension, *self.topology.occurrences(dimension))
                group = self.vertex_points[rows[predicate_at(group, self.points[self.vertex_points])[rows].all(axis=1)]]
            rows = integers(f"{what}[{tag!r}]", group)
            rows = rows.reshape(-1, width) if rows.ndim < 2 and not rows.size % width else rows
            if rows.ndim != 2 or rows.shape[1] < width or (rows.shape[1] > width and self.degree == 1):
                raise MeshError(f"{what}[{tag!r}]: expected rows of {width} vertices, found shape {rows.shape}")
            if rows.size and (rows.min() < 0 or rows.max() >= len(self.points)):
                raise MeshError(f"{what}[{tag!r}] names a point outside 0 to {len(self.points) - 1}")
            groups[tag] = rows[:, :width].copy()
        return Tags(groups)

    def _numbered(self, what: str, tags: Tags, dimension: int) -> Tags:
        if not tags:
            return tags
        rows = np.vstack([group.reshape(-1, self.topology.local(dimension).shape[1]) for group in tags.values()])
        numbers, ends = (
            self.topology.find(dimension, self.point_vertices[rows]),
            np.cumsum([len(g) for g in tags.values()]),
        )
        if (numbers < 0).any():
            n = int(numbers.argmin())
            raise MeshError(
                f"{what}: tag {list(tags)[np.searchsorted(ends, n, 'right')]!r} is on the points "
                f"{rows[n].tolist()}, which are no {what.removesuffix('_tags')} of any cell"
            )
        return Tags(dict(zip(tags, np.split(numbers, ends[:-1]), strict=True)))

    def with_tags(self, cell_tags: Any = None, facet_tags: Any = None, vertex_tags: Any = None) -> Mesh:
        """Return the mesh with other tags of the kinds that are given. Functions on either serve on both."""
        tagged = object.__new__(type(self))
        vars(tagged).update(vars(self))
        tagged._spaces = weakref.WeakValueDictionary()
        tagged._set_tags(cell_tags, facet_tags, vertex_tags)
        return tagged

    def known_tags(self, kind: str) -> Iterable[Tag]:
        return self.groups[kind]

    def tagged(self, kind: str, tags: Sequence[Tag], user: str) -> np.ndarray:
        """Return the cells, facets or vertices that have one of the tags, with a warning for those that none has."""
        known = self.known_tags(kind)
        missing = [tag for tag in tags if tag != 0 and tag not in known]
        if missing:
            warn(f"{user}: the mesh has no {kind} tag {describe(missing)}; its {kind} tags are {describe(known)}")
        dimension = {"cell": self.cell.tdim, "facet": self.cell.tdim - 1, "vertex": 0}[kind]
        return self.groups[kind].union(tags, self.topology.entities(dimension)[1])

    def first_cells_of_facets(self) -> np.ndarray:
        """Return for each facet the user's index of the first cell that has it."""
        facets, count = self.topology.entities(self.cell.tdim - 1)
        first = np.full(count, self.num_cells, np.int32)
        np.minimum.at(first, facets, self.order[:, None])
        return first

    def renumbered(self, basis: Any, numbering: Any) -> Any:
        """Return the final numbering of a basis. A distributed mesh puts the nodes that it owns first."""
        return numbering

    def sum_over_ranks(self, value: Any) -> Any:
        return value

    def with_ghosts(self, space: Any, dofs: np.ndarray) -> np.ndarray:
        """Return dofs on the host in the layout of `space.ghosted`."""
        return dofs

    def ghosts(self, space: Any, device: Any, dtype: str) -> Any:
        """Return a buffer for a space's dofs and their ghosts, with its exchange. Only a distributed mesh has one."""
        raise NotImplementedError

    def takes_part(self, kind: str, ids: np.ndarray, cells: np.ndarray, has_arguments: bool) -> Any:
        """Pick the entities that this rank computes."""
        return slice(None)

    def by_lateness(self, cells: np.ndarray) -> list[tuple[bool, Any]]:
        """Split entities by whether they must wait for values from other ranks."""
        return [(False, slice(None))]

    def boundary_facets(self) -> np.ndarray:
        return self.topology.facet_uses == 1

    def mapping(self, cells: Any, points: np.ndarray) -> mapping.Mapping:
        return mapping.Mapping(self.coordinate_basis, self.points[self.nodes[cells]], points)

    def describe_cell(self, index: int) -> str:
        return f"cell {index}" + ("" if self._labels is None else f" (element {self._labels[index]} of the file)")

    @property
    def degree(self) -> int:
        """The polynomial degree of the geometry."""
        return self._domain.degree

    @property
    def num_cells(self) -> int:
        return len(self.cells)

    @property
    def owned_cells(self) -> np.ndarray:
        """Tell for each cell whether it is this rank's own, and no ghost."""
        return np.ones(self.num_cells, bool)

    @property
    def num_vertices(self) -> int:
        return len(self.vertex_points)

    def ufl_domain(self) -> symbolic.Mesh:
        return self._domain

    def ufl_cell(self) -> symbolic.Cell:
        return self.cell

    def __repr__(self) -> str:
        return f"<Mesh of {self.num_cells} {self.cell.name} cells in {self.cell.gdim}D>"


def require_mesh(mesh: Any, cell: symbolic.Cell | None = None, what: str = "the form") -> Mesh:
    if not isinstance(mesh, Mesh):
        raise InputError(f"expected a mesh from read_mesh, unit_cube or runtime.Mesh, not {type(mesh).__name__}")
    if cell is not None and cell != mesh.cell:
        raise MeshError(f"{what} is for {cell} cells, but the mesh has {mesh.cell} cells")
    return mesh
