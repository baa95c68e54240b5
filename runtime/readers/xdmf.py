"""A reader for XDMF. meshio refuses files with more than one grid, which is how DOLFINx writes tags and functions."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from mcfc.errors import FileError, MeshError
from mcfc.runtime.readers import hdf, markup
from mcfc.runtime.readers.raw import CellBlock, Groups, RawMesh, blocks_with_groups, groups_from_data

#: By the start of a topology's name: the cell, and its nodes unless the name ends in their number.
_CELLS = {
    "polyvertex": ("vertex", 1), "polyline": ("interval", 2), "edge": ("interval", 2), "tri": ("triangle", 3),
    "quad": ("quadrilateral", 4), "tet": ("tetrahedron", 4), "hex": ("hexahedron", 8), "wedge": ("prism", 6),
    "pyramid": ("pyramid", 5),
}  # fmt: skip
#: The codes of a mixed topology. Those of vertices and lines are followed by their number of nodes.
_MIXED = {
    1: ("vertex", 1), 2: ("interval", 2), 4: ("triangle", 3), 5: ("quadrilateral", 4), 6: ("tetrahedron", 4),
    7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8), 34: ("interval", 3), 35: ("quadrilateral", 9),
    36: ("triangle", 6), 37: ("quadrilateral", 8), 38: ("tetrahedron", 10), 48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}  # fmt: skip
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class _Grid(NamedTuple):
    name: str
    blocks: list[CellBlock]


class _Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = markup.parse(path.read_bytes(), "Xdmf")

    def _referred(self, item: Element) -> Element:
        target = markup.attribute(item, "Reference")
        path = (item.text or "").strip() if target == "XML" else target
        found = self.root.find(path.removeprefix("/Xdmf/")) if path.startswith("/Xdmf/") else None
        if found is None or "Reference" in found.attrib:
            raise FileError(f"the reference {path!r} leads to no data")
        return found

    def array(self, item: Element) -> np.ndarray:
        if "Reference" in item.attrib:
            item = self._referred(item)
        if item.get("ItemType", "Uniform") != "Uniform":
            raise FileError(f"data items of the type {item.get('ItemType')} are not supported")
        shape = [int(n) for n in markup.attribute(item, "Dimensions").split()]
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        if kind not in _KINDS:
            raise FileError(f"numbers of the type {kind} are not supported")
        size = 1 if "char" in kind else int(item.get("Precision", 4))
        text = (item.text or "").strip()
        storage = item.get("Format", "XML")
        if storage == "HDF":
            name, _, dataset = text.rpartition(":")
            values = hdf.read_dataset(self._beside(name), dataset)
        elif storage == "XML":
            values = markup.numbers(text, _KINDS[kind] + "8")
        elif storage == "Binary":
            dtype = (">" if item.get("Endian") == "Big" else "<") + _KINDS[kind] + str(size)
            values = np.fromfile(self._beside(text), dtype, int(np.prod(shape)), offset=int(item.get("Seek", 0)))
        else:
            raise FileError(f"data in the format {storage} is not supported")
        if values.size != np.prod(shape):
            raise FileError(f"a data item of shape {tuple(shape)} holds {values.size} numbers")
        return values.reshape(shape)

    def _beside(self, name: str) -> Path:
        for path in (self.path.parent / name, self.path.parent / Path(name).name):
            if path.is_file():
                return path
        raise FileError(f"its data is in {name}, which is not beside it")

    def grids(self, parent: Element) -> Iterator[Element]:
        """Yield the grids that have cells of their own. Of a series in time, the first step is enough."""
        for grid in parent.findall("Grid"):
            if grid.get("GridType", "Uniform") == "Uniform":
                if grid.find("Topology") is not None:
                    yield grid
            elif grid.get("CollectionType") == "Temporal":
                yield from list(self.grids(grid))[:1]
            else:
                yield from self.grids(grid)

    def points(self, geometry: Element) -> np.ndarray:
        if "Reference" in geometry.attrib:
            geometry = self._referred(geometry)
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self.array(item) for item in geometry.findall("DataItem")]
        if kind in ("X", "XY", "XYZ") and len(arrays) == 1:
            # Legacy DOLFIN calls one coordinate "X", and stores more.
            return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(kind))
        if kind in ("X_Y", "X_Y_Z") and len(arrays) == len(kind.split("_")):
            return np.stack([array.ravel() for array in arrays], axis=1)
        raise FileError(f"a geometry of the type {kind} with {len(arrays)} arrays is not supported")

    def blocks(self, topology: Element) -> list[CellBlock]:
        if "Reference" in topology.attrib:
            topology = self._referred(topology)
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        kind = next((kind for start, kind in _CELLS.items() if name.startswith(start)), None)
        if kind is None and name != "mixed":
            raise MeshError(f"cells of the kind {name!r} are not supported")
        table = self.array(markup.child(topology, "DataItem"))
        if (table != np.floor(table)).any():
            raise FileError("the topology has a fraction where a node belongs")
        table = table.astype(np.int64)
        if kind is None:
            blocks = list(_mixed_blocks(table.ravel()))
        else:
            in_name = re.search(r"\d+$", name)
            width = int(in_name[0]) if in_name else int(topology.get("NodesPerElement", kind[1]))
            blocks = [CellBlock(kind[0], table if table.ndim == 2 else table.reshape(-1, width))]
        stated = topology.get("NumberOfElements")
        if stated is not None and int(stated) != sum(len(block.nodes) for block in blocks):
            raise FileError(f"a topology of {stated} cells lists {sum(len(block.nodes) for block in blocks)}")
        for block in blocks:
            block.nodes = block.nodes - int(topology.get("BaseOffset", 0))
        return blocks

    def sets(self, grid: Element, kind: str) -> Groups:
        return {
            markup.attribute(own, "Name"): self.array(markup.child(own, "DataItem")).ravel().astype(np.int64)
            for own in grid.findall("Set")
            if own.get("SetType") == kind
        }

    def tagged_grid(self, grid: Element) -> _Grid:
        blocks = self.blocks(markup.child(grid, "Topology"))
        ends = np.cumsum([0] + [len(block.nodes) for block in blocks])
        data = {
            own.get("Name", ""): self.array(markup.child(own, "DataItem"))
            for own in grid.findall("Attribute")
            if own.get("Center") == "Cell" and own.get("AttributeType", "Scalar") == "Scalar"
        }
        for name, values in data.items():
            if len(values) != ends[-1]:
                raise FileError(f"{name} has {len(values)} values for {ends[-1]} cells")
        positions = [np.arange(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        groups = groups_from_data(data) | self.sets(grid, "Cell")
        return _Grid(grid.get("Name", ""), blocks_with_groups(blocks, positions, groups))


def _mixed_blocks(stream: np.ndarray) -> Iterator[CellBlock]:
    while len(stream):
        code = int(stream[0])
        if code not in _MIXED:
            raise MeshError(f"cells of XDMF's type {code} are not supported")
        cell, nodes = _MIXED[code]
        header = [code, nodes] if code < 3 else [code]
        width = len(header) + nodes
        rows = stream[: len(stream) // width * width].reshape(-1, width)
        count = int(np.append((rows[:, : len(header)] == header).all(axis=1), False).argmin())
        if not count:
            raise FileError(f"a {cell} of the mixed topology does not have {nodes} nodes")
        yield CellBlock(cell, rows[:count, len(header) :])
        stream = stream[count * width :]


def _keep_apart(grids: list[_Grid]) -> None:
    """Where two grids use one number for entities of one dimension, name all their tags "grid:number"."""
    for dimension in range(4):
        owners = [(grid, block) for grid in grids for block in grid.blocks if block.dimension == dimension]
        tags = [{tag for own, block in owners if own is grid for tag in block.tags} for grid in grids]
        if sum(map(len, tags)) > len(set().union(*tags)):
            for grid, block in owners:
                block.tags = {f"{grid.name}:{tag}": rows for tag, rows in block.tags.items()}


def read_xdmf(path: Path) -> RawMesh:
    document = _Document(path)
    grids = [grid for domain in document.root.findall("Domain") for grid in document.grids(domain)]
    with_points = [grid for grid in grids if grid.find("Geometry") is not None]
    if not with_points:
        raise FileError("the file holds no mesh: no grid has both a topology and a geometry")
    points, *others = (document.points(markup.child(grid, "Geometry")) for grid in with_points)
    if not all(np.array_equal(points, other, equal_nan=True) for other in others):
        names = ", ".join(grid.get("Name", "?") for grid in with_points)
        raise FileError(f"the file holds several meshes ({names}); write each to a file of its own")
    tagged = [document.tagged_grid(grid) for grid in grids]
    _keep_apart(tagged)
    blocks = [block for grid in tagged for block in grid.blocks]
    node_sets = {name: nodes for grid in grids for name, nodes in document.sets(grid, "Node").items()}
    return RawMesh(points, blocks, "vtk", node_sets=node_sets, repeats_cells=len(grids) > 1)
