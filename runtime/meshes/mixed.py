"""Meshes of several kinds of cell."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcfc import cells as symbolic
from mcfc.errors import MeshError, UnsupportedError
from mcfc.forms.measures import Tag
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes.connectivity import Connectivity
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.ordering import number_rows
from mcfc.runtime.meshes.partition import Partition
from mcfc.runtime.meshes.tagging import Entity, entity_rows
from mcfc.runtime.meshes.tags import Tags, TagsLike, as_groups, integers, split_by_value
from mcfc.runtime.meshes.topology import canonical, padded


class _Block(Partition):
    """The cells of one kind. Those of the other kinds are its neighbours, as other ranks' cells are under MPI."""

    def __init__(self, siblings: list[Partition], connectivity: Connectivity) -> None:
        super().__init__(connectivity)
        self.block = len(siblings)
        self.first_cell = sum(len(other.connectivity.cells) for other in siblings)
        self._siblings = siblings
        siblings.append(self)

    @property
    def blocks(self) -> list[Partition]:
        return self._siblings

    def accepts(self, cell: symbolic.Cell) -> bool:
        own = self.connectivity.cell
        return (cell.tdim, cell.gdim) == (own.tdim, own.gdim)

    def shared_numbers(self, dimension: int) -> tuple[list[np.ndarray], int]:
        known = self.blocks[0].connectivity.derived
        if ("shared", dimension) not in known:
            rows = [block.connectivity.entity_points(dimension) for block in self.blocks]
            width = max(own.shape[1] for own in rows)
            numbers, count = number_rows(canonical(np.vstack([padded(own, width) for own in rows])))
            known["shared", dimension] = np.split(numbers, np.cumsum(list(map(len, rows)))[:-1]), count
        return known["shared", dimension]

    def _blocks_at(self, dimension: int, blocks: slice) -> np.ndarray:
        """Count for each of this block's entities how many of some blocks have it."""
        numbers, count = self.shared_numbers(dimension)
        return np.bincount(np.concatenate(numbers[blocks]), minlength=count)[numbers[self.block]]

    def boundary_facets(self) -> np.ndarray:
        return super().boundary_facets() & (self._blocks_at(self.connectivity.cell.tdim - 1, slice(None)) == 1)

    def takes_part(self, kind: str, ids: np.ndarray, cells: np.ndarray, has_arguments: bool) -> slice | np.ndarray:
        if kind == "interior_facet":
            raise UnsupportedError("dS is not supported on a mesh of several kinds of cell")
        if kind == "cell":
            return slice(None)
        if kind == "exterior_facet":
            return self.boundary_facets()[ids]
        dimension = 0 if kind == "vertex" else self.connectivity.cell.tdim - 2
        return self._blocks_at(dimension, slice(self.block + 1))[ids] == 1


class MixedMesh(Mesh):
    """Cells of several kinds, as {kind: rows of points}. They are numbered kind by kind, in that order.

    A form written for any one kind serves them all. The other arguments are those of Mesh.
    """

    @naming_lack_of_memory
    def __init__(
        self,
        points: ArrayLike,
        cells: Mapping[Any, ArrayLike],
        cell_tags: TagsLike = None,
        facet_tags: TagsLike = None,
        *,
        vertex_tags: TagsLike = None,
        edge_tags: TagsLike = None,
        node_order: str | None = None,
        _labels: Mapping[Any, np.ndarray | None] | None = None,
        _orders: Mapping[Any, np.ndarray] | None = None,
    ) -> None:
        if not isinstance(cells, Mapping) or len(set(map(symbolic.as_cell, cells))) < max(len(cells), 2):
            raise MeshError("MixedMesh: expected a dictionary from two or more kinds of cell to their rows of points")
        join = functools.partial(_Block, [])
        blocks = []
        for kind, rows in cells.items():
            options: dict[str, Any] = {"_labels": (_labels or {}).get(kind), "_order": (_orders or {}).get(kind)}
            blocks.append(Mesh(points, rows, kind, node_order=node_order, _partition=join, **options))
        for block in blocks:
            if (block.cell.tdim, block.degree) != (blocks[0].cell.tdim, blocks[0].degree):
                found = [f"{own.cell.name} cells of degree {own.degree}" for own in (blocks[0], block)]
                raise MeshError(f"the cells of a mesh need one dimension and one degree, not {' and '.join(found)}")
        self._gather(blocks, {})
        tags = dict(zip(Entity, (cell_tags, facet_tags, edge_tags, vertex_tags), strict=True))
        self._gather(self.retagged(tags, frozenset()).blocks, {})

    def _gather(self, blocks: list[Mesh], derived: dict[Any, Any]) -> MixedMesh:
        self._blocks = blocks
        #: It stands for the whole wherever one cell has to. It is no simplex, so no shortcut for those is taken.
        self._lead = max(blocks, key=lambda block: block.cell.num_vertices())
        self._points = self._lead.points
        self.tagging = self._lead.tagging
        self.partition = self._lead.partition
        self.derived = derived
        self.spaces = weakref.WeakValueDictionary()
        return self

    @property
    def blocks(self) -> list[Mesh]:
        return self._blocks

    @property
    def connectivity(self) -> Connectivity:  # type: ignore[override]
        raise UnsupportedError("this is not supported on a mesh of several kinds of cell")

    @property
    def num_cells(self) -> int:
        return sum(block.num_cells for block in self.blocks)

    @property
    def num_vertices(self) -> int:
        return self.partition.shared_numbers(0)[1]

    def ufl_domain(self) -> symbolic.Mesh:
        return self._lead.ufl_domain()

    def _cell_groups(self, given: Any) -> list[dict[Tag, Any]]:
        if not isinstance(given, Mapping):
            given = split_by_value("cell_tags", np.arange(self.num_cells), given)
        shares: list[dict[Tag, Any]] = [{} for _ in self.blocks]
        for tag, group in as_groups("cell_tags", given).items():
            if not callable(group):
                is_mask = np.shape(group) == (self.num_cells,) and np.asarray(group).dtype == bool
                group = np.flatnonzero(group) if is_mask else integers(f"cell_tags[{tag!r}]", group)
                if ((group < 0) | (group >= self.num_cells)).any():
                    raise MeshError(f"cell_tags[{tag!r}] names a cell outside 0 to {self.num_cells - 1}")
            for share, block in zip(shares, self.blocks, strict=True):
                first = block.partition.first_cell
                is_mine = callable(group) or (first <= group) & (group < first + block.num_cells)
                share[tag] = group if callable(group) else group[is_mine] - first
        return shares

    def _entity_groups(self, kind: Entity, given: Any) -> list[dict[Tag, Any]]:
        dimension = kind.dimension(self.cell.tdim)
        width = max(block.topology.local(dimension).shape[1] for block in self.blocks)
        shares: list[dict[Tag, Any]] = [{} for _ in self.blocks]
        for tag, group in as_groups(kind.argument, given).items():
            if callable(group):
                for share in shares:
                    share[tag] = group
                continue
            rows = canonical(
                entity_rows(f"{kind.argument}[{tag!r}]", group, width, self.ufl_domain(), len(self.points))
            )
            is_placed = np.zeros(len(rows), bool)
            for share, block in zip(shares, self.blocks, strict=True):
                is_here = block.connectivity.find(dimension, rows) >= 0
                share[tag] = rows[is_here, : block.topology.local(dimension).shape[1]]
                is_placed |= is_here
            if not is_placed.all():
                points = rows[is_placed.argmin()].tolist()
                raise MeshError(
                    f"{kind.argument}: tag {tag!r} is on the points {points}, which are no {kind} of any cell"
                )
        return shares

    def retagged(self, changes: Mapping[Entity, Any], loose: frozenset[Tag]) -> Mesh:
        shares = {
            kind: self._cell_groups(given) if kind == Entity.CELL else self._entity_groups(kind, given)
            for kind, given in changes.items()
            if given is not None
        }
        blocks = [
            block.retagged({kind: own[n] for kind, own in shares.items()}, loose) for n, block in enumerate(self.blocks)
        ]
        return object.__new__(MixedMesh)._gather(blocks, self.derived)

    def with_points(self, points: ArrayLike) -> Mesh:
        return object.__new__(MixedMesh)._gather([block.with_points(points) for block in self.blocks], {})

    def tags(self, kind: Entity) -> Tags:
        groups = {}
        for tag in self.tagging.known[kind]:
            parts = [block.tags(kind)[tag] for block in self.blocks]
            if kind == Entity.CELL:
                firsts = [block.partition.first_cell for block in self.blocks]
                groups[tag] = np.concatenate([part + first for part, first in zip(parts, firsts, strict=True)])
            elif kind == Entity.VERTEX:
                groups[tag] = np.unique(np.concatenate(parts))
            else:
                width = max(part.shape[1] for part in parts)
                groups[tag] = np.unique(canonical(np.vstack([padded(part, width) for part in parts])), axis=0)
        return Tags(groups)

    def __reduce__(self) -> tuple[Any, ...]:
        tags: dict[str, Any] = {kind.argument: dict(self.tags(kind)) for kind in Entity}
        orders = {block.cell: block.order for block in self.blocks}
        build = functools.partial(MixedMesh, node_order="basix", _orders=orders, **tags)
        return build, (self.points, {block.cell: block.cells for block in self.blocks})

    def __repr__(self) -> str:
        kinds = ", ".join(f"{block.num_cells} {block.cell.name}" for block in self.blocks)
        return f"<Mesh of {kinds} cells in {self.cell.gdim}D>"
