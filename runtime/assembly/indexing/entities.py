"""The cells, facets or vertices that an integral runs over."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcfc.cells import Cell
from mcfc.codegen.fem.quadrature import entities_of, follows_user_order, placements
from mcfc.errors import MeshError
from mcfc.forms.grouping import Region
from mcfc.forms.preprocessing import IntegralData, dimension_of
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.tagging import Entity, Occurrences


@dataclass(frozen=True, eq=False)
class Entities:
    """An entity appears once for each region that holds it."""

    ids: np.ndarray
    regions: np.ndarray
    #: (entities, sides): the cell on each side, and the index of the entity's placement in it.
    cells: np.ndarray
    placements: np.ndarray
    #: On a mesh of several kinds of cell: which these are, and the cells of the kinds before.
    block: int = 0
    first_cell: int = 0

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, chosen: np.ndarray | slice) -> Entities:
        return Entities(
            self.ids[chosen],
            self.regions[chosen],
            self.cells[chosen],
            self.placements[chosen],
            self.block,
            self.first_cell,
        )

    def placement_codes(self) -> np.ndarray:
        return self.placements[:, 0] * np.int16(64) + self.placements[:, -1]

    def by_placement(self) -> Iterator[np.ndarray]:
        """Yield the indices of entities that lie alike in their cells."""
        codes = self.placement_codes()
        order = np.argsort(codes, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else ()


def entity_of(kind: str, tdim: int) -> Entity:
    """Return what a kind of integral runs over."""
    if kind == "ridge":
        return Entity.EDGE if tdim == 3 else Entity.VERTEX
    return Entity.FACET if kind.endswith("facet") else Entity(kind)


def facet_sides(mesh: Mesh, facets: np.ndarray) -> Occurrences:
    """Return interior facets in their '+' cell (of the larger tag, or else the lower index) and their '-' cell."""
    ends = [mesh.topology.occurrences(mesh.cell.tdim - 1, last) for last in (False, True)]
    cells = np.stack([own[facets] for own, _ in ends], axis=1)
    local = np.stack([own[facets] for _, own in ends], axis=1)
    crowded = mesh.topology.facet_uses[facets] > 2
    if crowded.any():
        cell = mesh.connectivity.describe_cell(mesh.order[cells[crowded.argmax(), 0]])
        raise MeshError(f"dS needs two cells at a facet, but more meet at one of {cell}")
    tags = mesh.tagging.groups[Entity.CELL].largest(mesh.num_cells)[cells]
    order = mesh.order[cells]
    swap = np.where(tags[:, 0] == tags[:, 1], order[:, 0] > order[:, 1], tags[:, 0] < tags[:, 1])
    cells[swap] = cells[swap, ::-1]
    local[swap] = local[swap, ::-1]
    return Occurrences(cells, local)


def _occurrences(mesh: Mesh, integral: IntegralData, ids: np.ndarray) -> Occurrences:
    if integral.kind == "cell":
        return Occurrences(ids[:, None], np.zeros((len(ids), 1), np.int8))
    if integral.kind == "interior_facet":
        return facet_sides(mesh, ids)
    dimension = dimension_of(integral.kind, integral.domain)
    cells, local = mesh.topology.occurrences(dimension)
    if integral.kind == "ridge":  # what jumps there is taken from the user's first cell
        numbers = mesh.topology.entities(dimension)[0][np.argsort(mesh.order)]
        cells, local = np.divmod(np.unique(numbers, return_index=True)[1], numbers.shape[1])
        cells = np.argsort(mesh.order).astype(np.int32)[cells]
    return Occurrences(cells[ids, None], local[ids, None])


def _placed(mesh: Mesh, integral: IntegralData, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Return the placements of entities with some local numbers."""
    table = mesh.topology.local(dimension_of(integral.kind, integral.domain))
    choices = np.array(placements(mesh.cell, integral.kind, integral.rule))
    if len(choices) == len(table) and not integral.rule.facet:
        return local.astype(np.int8)
    table = table[:, : choices.shape[1]]
    corners = table[local]
    if follows_user_order(mesh.cell, integral.kind, integral.rule):
        corners = np.take_along_axis(corners, np.argsort(mesh.connectivity.vertex_order[cells[..., None], corners]), 2)
    elif len(integral.sides) > 1:  # the '-' side takes the vertices in the order of the '+' side
        vertices = mesh.topology.vertices[cells[..., None], corners]
        ranks = mesh.topology.ranks[cells[..., None], corners]  # they tell two images of a vertex apart
        matches = sum(own[:, 0, :, None] == own[:, 1, None] for own in (vertices, ranks)).argmax(axis=2)  # type: ignore[union-attr]
        corners[:, 1] = np.take_along_axis(corners[:, 1], matches, 1)
    weights = 8 ** np.arange(table.shape[1])
    index = np.full(8 ** table.shape[1], -1, np.int8)
    index[choices @ weights] = np.arange(len(choices))
    found = index[corners @ weights]
    if (found < 0).any():
        first, second = map(mesh.connectivity.describe_cell, mesh.order[cells[found.min(axis=1).argmin()]])
        raise MeshError(f"{first} and {second} share the vertices of a facet, but not its edges")
    return found


def _of_region(mesh: Mesh, integral: IntegralData, region: Region) -> tuple[np.ndarray, Occurrences]:
    kind = integral.kind
    numbers, count = mesh.topology.entities(dimension_of(kind, integral.domain))
    listed = [mesh.tagging.listed[tag] for tag in region.tags or () if tag in mesh.tagging.listed]
    if listed:
        found = Occurrences(*map(np.vstack, zip(*listed, strict=True)))
        return numbers[found.cells[:, 0], found.local[:, 0]], found
    ids = np.arange(count) if region.tags is None else mesh.tagging.tagged(entity_of(kind, mesh.cell.tdim), region.tags)
    if kind.endswith("facet"):
        ids = ids[(mesh.topology.facet_uses[ids] == 1) == (kind == "exterior_facet")]
    return ids.astype(np.int32), _occurrences(mesh, integral, ids.astype(np.int32))


def find_entities(mesh: Mesh, integral: IntegralData) -> Entities:
    kind = integral.kind
    groups = [_of_region(mesh, integral, region) for region in integral.regions]
    ids = np.concatenate([own for own, _ in groups])
    regions = np.repeat(np.arange(len(groups), dtype=np.int32), [len(own) for own, _ in groups])
    cells, local = map(np.vstack, zip(*(found for _, found in groups), strict=True))
    if integral.rule.facet:
        sizes = np.array(list(map(len, entities_of(mesh.cell.name, mesh.cell.tdim - 1))))
        fits = sizes[local[:, 0]] == Cell(integral.rule.facet).num_vertices()
        ids, regions, cells, local = (array[fits] for array in (ids, regions, cells, local))
    partition = mesh.partition
    entities = Entities(
        ids, regions, cells, _placed(mesh, integral, cells, local), partition.block, partition.first_cell
    )
    if kind != "cell" or len(groups) > 1:
        entities = entities[np.argsort(cells.max(axis=1), kind="stable")]
    return entities[partition.takes_part(kind, entities.ids, entities.cells, bool(integral.arguments))]
