"""The cells, facets or vertices that an integral runs over."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfc.codegen.fem.quadrature import follows_user_order, placements
from mcfc.errors import MeshError
from mcfc.forms.preprocessing import IntegralData, dimension_of
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.tagging import Entity


@dataclass(frozen=True, eq=False)
class Entities:
    """An entity appears once for each region that holds it."""

    ids: np.ndarray
    regions: np.ndarray
    #: (entities, sides): the cell on each side, and the index of the entity's placement in it.
    cells: np.ndarray
    placements: np.ndarray

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, chosen: np.ndarray | slice) -> Entities:
        return Entities(self.ids[chosen], self.regions[chosen], self.cells[chosen], self.placements[chosen])

    def placement_codes(self) -> np.ndarray:
        return self.placements[:, 0] * np.int16(64) + self.placements[:, -1]

    def by_placement(self) -> Iterator[np.ndarray]:
        """Yield the indices of entities that lie alike in their cells."""
        codes = self.placement_codes()
        order = np.argsort(codes, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else ()


class Occurrences(NamedTuple):
    """(entities, sides) arrays: a cell that has the entity, and the entity's local number there."""

    cells: np.ndarray
    local: np.ndarray


def entity_of(kind: str) -> Entity:
    """Return what a kind of integral runs over."""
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
    cells, local = mesh.topology.occurrences(dimension_of(integral.kind, integral.domain))
    return Occurrences(cells[ids, None], local[ids, None])


def _placed(mesh: Mesh, integral: IntegralData, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
    """Return the placements of entities with some local numbers."""
    table = mesh.topology.local(dimension_of(integral.kind, integral.domain))
    choices = np.array(placements(mesh.cell, integral.kind, integral.rule))
    if len(choices) == len(table):
        return local.astype(np.int8)
    corners = table[local]
    if follows_user_order(mesh.cell, integral.kind, integral.rule):
        corners = np.take_along_axis(corners, np.argsort(mesh.connectivity.vertex_order[cells[..., None], corners]), 2)
    else:  # the '-' side takes the vertices in the order of the '+' side
        vertices = mesh.topology.vertices[cells[..., None], corners]
        matches = (vertices[:, 0, :, None] == vertices[:, 1, None]).argmax(axis=2)
        corners[:, 1] = np.take_along_axis(corners[:, 1], matches, 1)
    weights = 8 ** np.arange(table.shape[1])
    index = np.full(8 ** table.shape[1], -1, np.int8)
    index[choices @ weights] = np.arange(len(choices))
    found = index[corners @ weights]
    if (found < 0).any():
        first, second = map(mesh.connectivity.describe_cell, mesh.order[cells[found.min(axis=1).argmin()]])
        raise MeshError(f"{first} and {second} share the vertices of a facet, but not its edges")
    return found


def find_entities(mesh: Mesh, integral: IntegralData) -> Entities:
    kind = integral.kind
    everything = np.arange(mesh.topology.entities(dimension_of(kind, integral.domain))[1], dtype=np.int32)
    groups = [everything if r.tags is None else mesh.tagging.tagged(entity_of(kind), r.tags) for r in integral.regions]
    ids = np.concatenate(groups, dtype=np.int32, casting="unsafe")
    regions = np.repeat(np.arange(len(groups), dtype=np.int32), [len(group) for group in groups])
    if kind.endswith("facet"):
        kept = (mesh.topology.facet_uses[ids] == 1) == (kind == "exterior_facet")
        ids = ids[kept]
        regions = regions[kept]
    cells, local = _occurrences(mesh, integral, ids)
    entities = Entities(ids, regions, cells, _placed(mesh, integral, cells, local))
    if kind != "cell" or len(groups) > 1:
        entities = entities[np.argsort(cells.max(axis=1), kind="stable")]
    return entities[mesh.partition.takes_part(kind, entities.ids, entities.cells, bool(integral.arguments))]
