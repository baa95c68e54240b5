"""What a mesh file holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mcfc.cells import Cell
from mcfc.errors import FileError
from mcfc.forms.measures import Tag
from mcfc.runtime.meshes.tags import split_by_value

Groups = dict[Tag, np.ndarray]

#: Names of cell data that hold tags, the likeliest first.
TAG_NAMES = ("gmsh:physical", "cell_tags", "tags", "tag", "name_to_read", "medit:ref", "CellEntityIds", "markers")


@dataclass
class CellBlock:
    cell: str
    nodes: np.ndarray
    #: From each tag to rows of `nodes`.
    tags: Groups = field(default_factory=dict)
    #: The file's number of each cell.
    labels: np.ndarray | None = None

    @classmethod
    def with_values(
        cls, cell: str, nodes: np.ndarray, values: np.ndarray | None, labels: np.ndarray | None = None
    ) -> CellBlock:
        return cls(cell, nodes, {} if values is None else groups_of(values), labels)

    @property
    def dimension(self) -> int:
        return Cell(self.cell).tdim


@dataclass
class RawMesh:
    """Cells of the highest dimension make the mesh. Those of lower ones carry the tags of its facets and so on."""

    points: np.ndarray
    blocks: list[CellBlock]
    node_order: str
    #: From (dimension, number) to a group's name.
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    #: Sets of points, which stand for all that lies between them.
    node_sets: Groups = field(default_factory=dict)
    #: Sets of cells, as rows of vertices, which stand for their facets on the boundary. Each kind has its own rows.
    skins: dict[Tag, list[np.ndarray]] = field(default_factory=dict)
    #: For each periodic side, rows of a point and its image.
    links: list[np.ndarray] = field(default_factory=list)
    #: Whether a cell is listed once for each of its groups.
    repeats_cells: bool = False
    #: Whether cells of a lower dimension are part of the model, so that the mesh would be incomplete without them.
    all_cells_count: bool = False


def with_top_edges_first(cell: str, rows: np.ndarray) -> np.ndarray:
    """Exodus and Nastran list the middles of a solid's upright edges before those of its top, and VTK after them."""
    corners = {"hexahedron": 4, "prism": 3}.get(cell, 0)
    if not corners or rows.shape[1] < 5 * corners:
        return rows
    start, upright, top, rest = np.split(rows, [3 * corners, 4 * corners, 5 * corners], axis=1)
    return np.hstack([start, top, upright, rest])


def groups_of(values: np.ndarray) -> Groups:
    """Group indices by their value. Legacy DOLFIN marks what has no tag with the largest unsigned integer."""
    values = np.ravel(values)
    if values.dtype.kind == "u" and values.dtype.itemsize >= 4:
        values = np.where(values == np.iinfo(values.dtype).max, 0, values)
    return split_by_value("the tags", np.arange(len(values)), values)


def tag_array_name(arrays: Mapping[str, np.ndarray]) -> str | None:
    """Return the name of the cell data that holds the tags: a usual name, or else the only array of integers."""
    for name in TAG_NAMES:
        if name in arrays:
            return name
    whole = integer_arrays(arrays)
    return whole[0] if len(whole) == 1 else None


def integer_arrays(arrays: Mapping[str, np.ndarray]) -> list[str]:
    """Name the cell data with one integer for each cell, but not what gmsh and VTK keep for themselves."""
    return [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu" and values.size == len(values) and not name.startswith(("gmsh:", "vtk"))
    ]


def groups_from_data(arrays: Mapping[str, np.ndarray], most_values: int = 1000) -> Groups:
    """Return the tags in cell data. Where several arrays could be meant, their tags are named "array:value".

    An array with more than `most_values` values numbers the cells, and does not group them.
    """
    chosen = tag_array_name(arrays)
    if chosen is not None:
        return groups_of(arrays[chosen])
    return {
        f"{name}:{value}": members
        for name in integer_arrays(arrays)
        if len(np.unique(arrays[name])) <= most_values
        for value, members in groups_of(arrays[name]).items()
    }


def blocks_with_groups(blocks: list[CellBlock], positions: list[np.ndarray], groups: Groups) -> list[CellBlock]:
    """Tag blocks, given where the cells of each lie in the file's one list of cells, which `groups` refer to."""
    count = sum(map(len, positions))
    block_of = np.empty(count, np.int64)
    row_of = np.empty(count, np.int64)
    for n, own in enumerate(positions):
        block_of[own] = n
        row_of[own] = np.arange(len(own))
    for tag, members in groups.items():
        for n in np.unique(block_of[members]):
            blocks[n].tags[tag] = row_of[members[block_of[members] == n]]
    return blocks


class Labels:
    """From the numbers that a file gives its nodes or elements to their positions."""

    def __init__(self, labels: np.ndarray, what: str) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(repeated):
            raise FileError(f"{what} {repeated[0]} is listed twice")

    def find(self, labels: np.ndarray) -> np.ndarray:
        """Return the position of each label, or −1."""
        if not len(self._sorted):
            return np.full(np.shape(labels), -1)
        at = np.minimum(np.searchsorted(self._sorted, labels), len(self._sorted) - 1)
        return np.where(self._sorted[at] == labels, self._order[at], -1)

    def between(self, first: int, last: int, step: int) -> np.ndarray:
        """Return those of the labels first, first + step, ... up to last that exist."""
        found = self._sorted[np.searchsorted(self._sorted, first) : np.searchsorted(self._sorted, last, "right")]
        return found[(found - first) % step == 0]

    def rows(self, nodes: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """Return the positions of the nodes of some elements."""
        rows = self.find(nodes)
        if (rows < 0).any():
            n, k = np.argwhere(rows < 0)[0]
            raise FileError(f"the cell that is element {elements[n]} names node {nodes[n, k]}, which the file lacks")
        return rows
