"""A reader for the XML of legacy DOLFIN, with its own tags, or those that dolfin-convert puts beside it."""

from __future__ import annotations

import glob
import gzip
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from mcfc.cells import Cell
from mcfc.codegen.fem.quadrature import entities_of, entity_cell
from mcfc.errors import FileError, MeshError, warn
from mcfc.runtime.meshes.ordering import by_first_use, number_rows
from mcfc.runtime.readers import markup
from mcfc.runtime.readers.raw import CellBlock, RawMesh, groups_from_data, groups_of

_CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


def _root(path: Path) -> Element:
    data = path.read_bytes()
    try:
        return markup.parse(gzip.decompress(data) if path.suffix == ".gz" else data, "dolfin")
    except EOFError:
        raise FileError(f"{path.name} ends early; is the file truncated?") from None


def _column(elements: list[Element], name: str, dtype: str) -> np.ndarray:
    return markup.numbers(" ".join(markup.attribute(element, name) for element in elements), dtype)


def _table(parent: Element, names: list[str], dtype: str) -> np.ndarray:
    """Return the attributes of an element's children, in the order of their indices."""
    rows = list(parent)
    indices = _column(rows, "index", "i8")
    if not np.array_equal(np.sort(indices), np.arange(int(markup.attribute(parent, "size")))):
        raise FileError(f"<{parent.tag}> does not list each of its {parent.get('size')} entries once")
    return np.stack([_column(rows, name, dtype) for name in names], axis=1)[np.argsort(indices)]


def _entities(cell: Cell, cells: np.ndarray, dimension: int) -> np.ndarray:
    """Return (cells, entities, vertices). DOLFIN sorts a simplex's vertices, then numbers entities as Basix does."""
    if not cell.is_simplex() and 0 < dimension < cell.tdim:
        raise MeshError(f"tags on the facets of a {cell.name} are not supported in this format; use XDMF")
    ordered = np.sort(cells, axis=1) if cell.is_simplex() else cells
    return ordered[:, np.array(entities_of(cell.name, dimension))]


def _numbered_entities(entities: np.ndarray, values: np.ndarray, regions: np.ndarray, name: str) -> np.ndarray:
    """Return the vertices of the entity with each number, which the file leaves to the version of DOLFIN.

    Early versions number entities as the cells meet them, and late ones by their sorted vertices. The right order
    is the one that puts more of the tags on the boundary, or between two regions.
    """
    rows = entities.reshape(-1, entities.shape[2])
    numbers, count = number_rows(rows)
    if count != len(values):
        raise FileError(f"{name} has {len(values)} values, but the mesh has {count} such entities")
    by_vertices = rows[np.unique(numbers, return_index=True)[1]]
    lowest = np.full(count, np.inf)
    highest = np.full(count, -np.inf)
    np.minimum.at(lowest, numbers, np.repeat(regions, entities.shape[1]))
    np.maximum.at(highest, numbers, np.repeat(regions, entities.shape[1]))
    is_border = (np.bincount(numbers) == 1) | (lowest < highest)
    orders = [np.arange(count), np.argsort(by_first_use(numbers, count))]
    tagged = np.concatenate([np.zeros(0, np.int64), *groups_of(values).values()])
    scores = [is_border[order[tagged]].sum() for order in orders]
    is_clear = max(scores) == len(tagged) > min(scores) or max(scores) > 2 * min(scores) + 2
    if not is_clear and not np.array_equal(values[np.argsort(orders[1])], values):
        warn(f"{name} does not say how its entities are numbered; check the tags, or convert the mesh to XDMF")
    return by_vertices[orders[int(np.argmax(scores))]]


class _Tags:
    """Collects the tags of one mesh."""

    def __init__(self, cell: Cell, cells: np.ndarray) -> None:
        self.cell = cell
        self.cells = cells
        self.cell_data: dict[str, np.ndarray] = {}
        self.blocks: list[CellBlock] = []

    def _add(self, dimension: int, rows: np.ndarray, values: np.ndarray) -> None:
        self.blocks.append(CellBlock.with_values(entity_cell(self.cell.name, dimension), rows, values))

    def take(self, element: Element, name: str) -> None:
        """Take a mesh function, which has a value for each entity, or a collection of values by cell."""
        collection = element if element.tag == "mesh_value_collection" else element.find("mesh_value_collection")
        source = element if collection is None else collection
        kind = source.get("type", "uint")
        if kind not in ("uint", "size_t", "int"):
            return
        dtype = "i8" if kind == "int" else "u8"
        dimension = int(markup.attribute(source, "dim"))
        if collection is None:
            return self._take_function(_table(element, ["value"], dtype)[:, 0], dimension, name)
        owners, local = (_column(list(collection), key, "i8") for key in ("cell_index", "local_entity"))
        values = _column(list(collection), "value", dtype)
        if dimension < self.cell.tdim:
            self._add(dimension, _entities(self.cell, self.cells, dimension)[owners, local], values)
        else:
            self.cell_data[name] = np.zeros(len(self.cells), dtype)
            self.cell_data[name][owners] = values

    def _take_function(self, values: np.ndarray, dimension: int, name: str) -> None:
        if dimension >= self.cell.tdim:
            if len(values) != len(self.cells):
                raise FileError(f"{name} has {len(values)} values, but the mesh has {len(self.cells)} cells")
            self.cell_data[name] = values
        elif dimension == 0:
            self._add(0, np.arange(len(values))[:, None], values)
        else:
            regions = next(iter(self.cell_data.values()), np.zeros(len(self.cells))).astype(float)
            entities = _entities(self.cell, self.cells, dimension)
            self._add(dimension, _numbered_entities(entities, values, regions, name), values)


def read_dolfin(path: Path) -> RawMesh:
    root = _root(path)
    if root.find("mesh") is None:
        raise FileError("the file holds no mesh; a file of tags is read along with the mesh whose name it starts with")
    mesh = markup.child(root, "mesh")
    name = markup.attribute(mesh, "celltype")
    if name not in _CELLS:
        raise MeshError(f"cells of the kind {name} are not supported")
    cell = Cell(name)
    points = _table(markup.child(mesh, "vertices"), list("xyz"[: int(markup.attribute(mesh, "dim"))]), "f8")
    cells = _table(markup.child(mesh, "cells"), [f"v{n}" for n in range(cell.num_vertices())], "i8")
    tags = _Tags(cell, cells)
    for element in mesh.findall("domains/mesh_value_collection"):
        tags.take(element, "cell_tags")
    stem = re.split(r"\.xml(?:\.gz)?$", path.name, flags=re.IGNORECASE)[0]
    # The regions come first, as they help to tell how the facets are numbered.
    beside = sorted(path.parent.glob(f"{glob.escape(stem)}_*.xml*"), key=lambda other: ("facet" in other.name, other))
    for other in beside:
        label = other.name[len(stem) + 1 :].partition(".xml")[0]
        is_known = label in ("physical_region", "facet_region")
        if not is_known and not _holds_cell_values(other, cell, len(cells)):
            continue
        for element in _root(other):
            tags.take(element, "cell_tags" if label == "physical_region" else label)
    return RawMesh(points, [CellBlock(name, cells, groups_from_data(tags.cell_data)), *tags.blocks], "basix")


def _holds_cell_values(path: Path, cell: Cell, count: int) -> bool:
    """Tell whether a file is one of those in which meshio keeps cell data."""
    with path.open("rb") as file:
        match = re.search(rb'<mesh_function [^>]*dim="(\d)" size="(\d+)"', file.read(400))
    return match is not None and int(match[1]) >= cell.tdim and int(match[2]) == count
