"""The tags of a mesh: checked, and translated to the internal numbers of its entities."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from mcfc import cells as symbolic
from mcfc.errors import InputError, MeshError, warn
from mcfc.forms.measures import Tag
from mcfc.runtime.meshes.connectivity import Connectivity
from mcfc.runtime.meshes.partition import Partition
from mcfc.runtime.meshes.tags import Tags, as_groups, describe, integers, split_by_value
from mcfc.runtime.meshes.topology import padded


class Entity(StrEnum):
    CELL = "cell"
    FACET = "facet"
    #: Of a cell in 3D. In 2D the edges are the facets.
    EDGE = "edge"
    VERTEX = "vertex"

    def dimension(self, tdim: int) -> int:
        return {Entity.CELL: tdim, Entity.FACET: tdim - 1, Entity.EDGE: 1, Entity.VERTEX: 0}[self]

    @property
    def argument(self) -> str:
        """The name under which users give tags of this kind."""
        return f"{self}_tags"


def predicate_at(predicate: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    """Call a user's test on points (n, gdim)."""
    result = np.asarray(predicate(points.T.copy()))
    if result.dtype != bool or result.shape not in ((), (len(points),)):
        raise InputError(f"a predicate must return one truth value for each point, not {result.dtype} {result.shape}")
    return np.broadcast_to(result, len(points))


class Occurrences(NamedTuple):
    """(entities, sides) arrays: a cell that has the entity, and the entity's local number there."""

    cells: np.ndarray
    local: np.ndarray


def _no_tags() -> dict[Entity, Tags]:
    return dict.fromkeys(Entity, Tags({}))


@dataclass(frozen=True, eq=False)
class Tagging:
    partition: Partition
    #: As the user sees them: indices of cells or points, or rows of points.
    given: dict[Entity, Tags] = field(default_factory=_no_tags)
    #: The internal numbers of the same entities.
    groups: dict[Entity, Tags] = field(default_factory=_no_tags)
    #: The tags that any rank has.
    known: dict[Entity, list[Tag]] = field(default_factory=lambda: {kind: [] for kind in Entity})
    #: Node sets of a file that hold the middle of an edge or a face without its vertices, which no tag can express.
    loose_node_sets: frozenset[Tag] = frozenset()
    #: Tags for integrals alone, which say through which cells each entity is seen.
    listed: Mapping[Tag, Occurrences] = field(default_factory=dict)
    #: What others have derived from the cells and these tags, such as the pattern of a matrix.
    derived: dict[Any, Any] = field(default_factory=dict)

    def replaced(self, points: np.ndarray, changes: Mapping[Entity, Any], loose: frozenset[Tag]) -> Tagging:
        """Return the tagging with other tags of the kinds for which `changes` is not None."""
        connectivity = self.partition.connectivity
        given = dict(self.given)
        groups = dict(self.groups)
        for kind, tags in changes.items():
            if tags is None:
                continue
            if kind == Entity.CELL:
                given[kind] = _cell_tags(connectivity, points, tags)
                position = np.empty(len(connectivity.order), np.int32)
                position[connectivity.order] = np.arange(len(position))
                groups[kind] = given[kind].map(position.__getitem__)
            else:
                rows = _entity_tags(connectivity, points, kind, tags)
                given[kind] = rows.map(np.ravel) if kind == Entity.VERTEX else rows
                groups[kind] = _numbered(connectivity, kind, rows)
        known = {kind: self.partition.union(groups[kind]) for kind in Entity}
        return Tagging(self.partition, given, groups, known, loose)

    def warn_of_missing(self, kind: Entity, tags: Sequence[Tag], user: str) -> None:
        missing = [tag for tag in tags if tag != 0 and tag not in self.known[kind] and tag not in self.listed]
        if missing:
            known = describe(self.known[kind])
            warn(f"{user}: the mesh has no {kind} tag {describe(missing)}; its {kind} tags are {known}")

    def tagged(self, kind: Entity, tags: Sequence[Tag]) -> np.ndarray:
        """Return, rising, the entities that have one of the tags."""
        topology = self.partition.connectivity.topology
        return self.groups[kind].union(tags, topology.entities(kind.dimension(topology.cell.tdim))[1])


def _cell_tags(connectivity: Connectivity, points: np.ndarray, given: object) -> Tags:
    count = len(connectivity.cells)
    if not isinstance(given, Mapping):
        return Tags(split_by_value("cell_tags", np.arange(count), given))
    groups = {}
    for tag, group in as_groups("cell_tags", given).items():
        if callable(group):
            group = predicate_at(group, points[connectivity.cells[:, : connectivity.cell.num_vertices()]].mean(axis=1))
        if np.shape(group) == (count,) and np.asarray(group).dtype == bool:
            group = np.flatnonzero(group)
        cells = np.unique(integers(f"cell_tags[{tag!r}]", group))
        outside = cells[(cells < 0) | (cells >= count)]
        if len(outside):
            raise MeshError(f"cell_tags[{tag!r}] names cell {outside[0]}, but there are {count} cells")
        groups[tag] = cells
    return Tags(groups)


def entity_rows(what: str, group: object, width: int, domain: symbolic.Mesh, point_count: int) -> np.ndarray:
    """Return the entities that a user lists as rows of `width` points."""
    has_two_kinds = width == 4  # the facets beside quadrilaterals may be triangles
    if has_two_kinds and isinstance(group, list | tuple) and all(np.shape(row) in ((3,), (4,)) for row in group):
        group = [[*row, row[-1]][:4] for row in group]
    rows = integers(what, group)
    if rows.ndim < 2 and not rows.size % width:
        rows = rows.reshape(-1, width)
    if has_two_kinds and rows.shape[1:] == (3,):
        rows = padded(rows, width)
    has_extra_nodes = rows.ndim == 2 and rows.shape[1] > width and domain.degree > 1
    if rows.shape[1:] != (width,) and not has_extra_nodes:
        raise MeshError(f"{what}: expected rows of {width} vertices, found shape {rows.shape}")
    if rows.size and (rows.min() < 0 or rows.max() >= point_count):
        raise MeshError(f"{what} names a point outside 0 to {point_count - 1}")
    return rows[:, :width].copy()


def _entity_tags(connectivity: Connectivity, points: np.ndarray, kind: Entity, given: object) -> Tags:
    """Return each tag's entities as rows of points."""
    dimension = kind.dimension(connectivity.cell.tdim)
    width = connectivity.topology.local(dimension).shape[1]
    groups = {}
    for tag, group in as_groups(kind.argument, given).items():
        what = f"{kind.argument}[{tag!r}]"
        if kind == Entity.EDGE and connectivity.cell.tdim < 3:
            raise MeshError(f"{what}: only cells in 3D have edges that are not their facets; use facet_tags")
        if callable(group):
            holds = connectivity.holds_at_vertices(lambda at, group=group: predicate_at(group, points[at]))  # type: ignore[misc]
            everything = connectivity.entity_points(dimension)
            group = everything[holds[connectivity.point_vertices[everything]].all(axis=1)]
        groups[tag] = entity_rows(what, group, width, connectivity.domain, len(points))
    return Tags(groups)


def _numbered(connectivity: Connectivity, kind: Entity, tags: Tags) -> Tags:
    if not tags:
        return tags
    rows = np.vstack(list(tags.values()))
    ends = np.cumsum([len(group) for group in tags.values()])
    numbers = connectivity.find(kind.dimension(connectivity.cell.tdim), rows)
    if (numbers < 0).any():
        first = int(numbers.argmin())
        tag = list(tags)[np.searchsorted(ends, first, "right")]
        raise MeshError(
            f"{kind.argument}: tag {tag!r} is on the points {rows[first].tolist()}, which are no {kind} of any cell"
        )
    return Tags(dict(zip(tags, np.split(numbers, ends[:-1]), strict=True)))
