"""What a mesh file holds, and how that becomes a mesh."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcfc.cells import Cell
from mcfc.errors import MeshError
from mcfc.forms.measures import Tag
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.node_orders import lattice
from mcfc.runtime.meshes.ordering import number_rows
from mcfc.runtime.meshes.tags import split_by_value

_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}


@dataclass
class CellBlock:
    cell: str
    nodes: np.ndarray
    #: From each tag to rows of `nodes`.
    tags: dict[Tag, np.ndarray]
    #: The file's number of each cell.
    labels: Any = None

    @classmethod
    def with_values(cls, cell: str, nodes: np.ndarray, values: Any, labels: Any = None) -> CellBlock:
        return cls(cell, nodes, split_by_value("the tags", np.arange(len(nodes)), values), labels)

    @property
    def dimension(self) -> int:
        return 3 if self.cell in ("prism", "pyramid") else Cell(self.cell).tdim


@dataclass
class RawMesh:
    points: np.ndarray
    blocks: list[CellBlock]
    node_order: str
    #: From (dimension, number) to a group's name.
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    vertex_tags: dict[Tag, np.ndarray] = field(default_factory=dict)

    def _groups(self, dimension: int, parts: list[dict[Tag, np.ndarray]]) -> dict[Tag, np.ndarray]:
        collected: dict[Tag, list[np.ndarray]] = {}
        for part in parts:
            for tag, members in part.items():
                for key in (tag, self.names.get((dimension, tag)) if isinstance(tag, int) else None):
                    if key is not None and len(members):
                        collected.setdefault(key, []).append(members)
        return {tag: np.concatenate(members) for tag, members in collected.items()}

    def _lower(self, dimension: int, corners: int) -> dict[Tag, np.ndarray]:
        blocks = [block for block in self.blocks if block.dimension == dimension and block.tags]
        if any(Cell(block.cell).num_vertices() != corners for block in blocks):
            raise MeshError("the tagged facets are of another kind than the cells' own")
        return self._groups(dimension, [{t: b.nodes[rows, :corners] for t, rows in b.tags.items()} for b in blocks])

    def _top_blocks(self) -> list[CellBlock]:
        dimension = max((block.dimension for block in self.blocks if len(block.nodes)), default=0)
        blocks = [block for block in self.blocks if block.dimension == dimension and len(block.nodes)]
        if not dimension:
            raise MeshError("the file holds no cells")
        kinds = [f"{block.cell} with {block.nodes.shape[1]} nodes" for block in blocks]
        for n, block in enumerate(blocks):
            first = f"cell {sum(len(b.nodes) for b in blocks[:n])}" + (
                "" if block.labels is None else f" (element {block.labels[0]} of the file)"
            )
            if kinds[n] != kinds[0]:
                raise MeshError(f"mixed kinds of cell are not supported: {first} is a {kinds[n]}, cell 0 a {kinds[0]}")
        if blocks[0].cell in ("prism", "pyramid"):
            raise MeshError(f"cell 0 is a {blocks[0].cell}, which is not supported")
        return blocks

    def build(self) -> Mesh:
        blocks = self._top_blocks()
        cell, rows = Cell(blocks[0].cell), np.vstack([block.nodes for block in blocks]).astype(np.int64)
        labels = None if blocks[0].labels is None else np.concatenate([block.labels for block in blocks])
        starts = np.cumsum([0] + [len(block.nodes) for block in blocks])
        tags = self._groups(
            cell.tdim,
            [
                {tag: members + start for tag, members in block.tags.items()}
                for block, start in zip(blocks, starts, strict=False)
            ],
        )
        if self.node_order == "gmsh":  # format 2 lists a cell once for each of its groups
            numbers, count = number_rows(rows)
            if count < len(rows):
                kept = np.sort(np.unique(numbers, return_index=True)[1])
                position = np.empty(count, np.int64)
                position[numbers[kept]] = np.arange(count)
                rows, tags = rows[kept], {tag: position[numbers[members]] for tag, members in tags.items()}
                labels = None if labels is None else labels[kept]
        points, used = np.asarray(self.points, float), np.zeros(len(self.points), bool)
        valid = rows.min() >= 0 and rows.max() < len(points)
        used[rows if valid else slice(None)] = True
        while points.shape[1] > cell.tdim and not points[used, -1].any():
            points = points[:, :-1]
        if valid and (cell.name, rows.shape[1]) in _SERENDIPITY:
            points, rows = _completed(cell, points, rows, self.node_order)
        vertices = {tag: members.ravel() for tag, members in (self._lower(0, 1) | self.vertex_tags).items()}
        is_vertex = np.zeros(len(points), bool)
        is_vertex[rows[:, : cell.num_vertices()] if valid else 0] = True
        # A tagged point need not be a vertex: it can be the centre of a circle, or the middle of an edge.
        vertices = {tag: members[is_vertex[members]] for tag, members in vertices.items() if is_vertex[members].any()}
        facets = self._lower(cell.tdim - 1, Cell(cell.facet_cellname()).num_vertices())
        if self.vertex_tags:  # Abaqus names a surface by its nodes
            facets |= {tag: _among(points, members) for tag, members in vertices.items() if tag not in facets}
        return Mesh(
            points,
            rows,
            cell,
            tags,
            vertices if cell.tdim == 1 else facets,
            vertex_tags=vertices,
            node_order=self.node_order,
            _labels=labels,
        )


def _among(points: np.ndarray, members: np.ndarray) -> Any:
    def test(x: np.ndarray) -> np.ndarray:
        _, numbers = np.unique(np.vstack([points[members], x.T]), axis=0, return_inverse=True)
        return np.isin(numbers.ravel()[len(members) :], numbers.ravel()[: len(members)])

    return test


def _completed(cell: Cell, points: np.ndarray, rows: np.ndarray, order: str) -> tuple[np.ndarray, np.ndarray]:
    """Add to serendipity cells the nodes in the middle of faces and cells, which leaves their shape as it is."""
    nodes = lattice(cell.name, 2, order)
    powers = np.array([p for p in np.ndindex((3,) * cell.tdim) if p.count(2) < 2])
    monomials = (nodes[:, None] ** powers).prod(axis=2)
    added = monomials[len(powers) :] @ np.linalg.inv(monomials[: len(powers)]) @ points[rows]
    new = len(points) + np.arange(added.shape[0] * added.shape[1]).reshape(added.shape[:2])
    return np.vstack([points, added.reshape(-1, points.shape[1])]), np.hstack([rows, new])
