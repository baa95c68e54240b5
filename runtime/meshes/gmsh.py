"""A reader for gmsh's formats 2.2 and 4.1, in text and binary.

meshio keeps only the first group of an entity, and fails on files saved with SaveAll.
"""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from mcfc.errors import FileError
from mcfc.files import decode_text
from mcfc.runtime.meshes.raw import CellBlock, RawMesh

# gmsh's element type: (cell, nodes)
_TYPES = {
    15: ("vertex", 1), 1: ("interval", 2), 8: ("interval", 3), 26: ("interval", 4), 27: ("interval", 5),
    2: ("triangle", 3), 9: ("triangle", 6), 21: ("triangle", 10), 23: ("triangle", 15),
    3: ("quadrilateral", 4), 16: ("quadrilateral", 8), 10: ("quadrilateral", 9), 36: ("quadrilateral", 16),
    4: ("tetrahedron", 4), 11: ("tetrahedron", 10), 29: ("tetrahedron", 20), 30: ("tetrahedron", 35),
    5: ("hexahedron", 8), 17: ("hexahedron", 20), 12: ("hexahedron", 27), 92: ("hexahedron", 64),
    6: ("prism", 6), 13: ("prism", 18), 18: ("prism", 15), 7: ("pyramid", 5), 14: ("pyramid", 14), 19: ("pyramid", 13),
}  # fmt: skip


class _Section:
    """The numbers of one section, in turn."""

    def __init__(self, name: str, body: bytes, binary: bool, endian: str, size_type: str) -> None:
        self.name, self.body, self.binary, self.at = name, body, binary, 0
        self.types = {"int": endian + "i4", "size": endian + size_type, "real": endian + "f8"}
        if not binary:
            try:
                with warnings.catch_warnings(action="error"):
                    self.numbers = np.fromstring(body, sep=" ") if body.strip() else np.zeros(0)
            except (ValueError, DeprecationWarning):
                raise FileError(f"the ${name} section holds something other than numbers") from None

    def records(self, count: int, *fields: tuple[str, int]) -> list[np.ndarray]:
        """Read `count` records, and return an array (count, width) for each field (type, width)."""
        widths = [width for _, width in fields]
        record = np.dtype([(str(n), self.types[kind], (width,)) for n, (kind, width) in enumerate(fields)])
        end = self.at + count * (record.itemsize if self.binary else sum(widths))
        if count < 0 or end > len(self.body if self.binary else self.numbers):
            raise FileError(f"the ${self.name} section ends early")
        if self.binary:
            table = np.frombuffer(self.body, record, count, self.at)
            columns = [table[name] for name in record.names or ()]
        else:
            columns = np.split(self.numbers[self.at : end].reshape(count, sum(widths)), np.cumsum(widths)[:-1], axis=1)
            if any(kind != "real" and (c != np.floor(c)).any() for (kind, _), c in zip(fields, columns, strict=True)):
                raise FileError(f"the ${self.name} section has a fraction where an integer belongs")
        self.at = end
        return [c.astype(float if kind == "real" else np.int64) for (kind, _), c in zip(fields, columns, strict=True)]

    def take(self, kind: str, count: int = 1) -> list[Any]:
        return self.records(count, (kind, 1))[0][:, 0].tolist()

    def leading_count(self) -> int:
        """Read the count that starts a section of format 2, and is text even in a binary file."""
        if not self.binary:
            return self.take("int")[0]
        self.at = self.body.index(b"\n") + 1
        return int(self.body[: self.at])

    def finish(self) -> None:
        if self.body[self.at :].strip() if self.binary else self.at < len(self.numbers):
            raise FileError(f"the ${self.name} section holds more than its header says")


def _sections(data: bytes) -> dict[str, bytes]:
    sections, at, start = dict[str, bytes](), 0, re.compile(rb"\$(\w+)[ \t\r]*\n")
    while match := start.search(data, at):
        end = data.find(b"$End" + match[1], match.end())
        if end < 0:
            raise FileError(f"the file is truncated: ${match[1].decode()} has no end")
        sections.setdefault(match[1].decode(), data[match.end() : end])
        at = end + len(match[1]) + 4
    return sections


def _kind(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise FileError(f"gmsh's element type {number} is not supported")
    return _TYPES[number]


def _entities(section: _Section, partitioned: bool = False) -> dict[tuple[int, int], list[int]]:
    groups = {}
    if partitioned:
        section.take("int", 2 * section.take("size", 2)[1])
    for dimension, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            (tag,), inherits = section.take("int"), True
            if partitioned:  # a boundary between parts carries the groups of the volume that it lies in
                inherits = section.take("int", 2)[0] == dimension
                section.take("int", *section.take("size"))
            section.take("real", 6 if dimension else 3)
            groups[dimension, tag] = [abs(group) for group in section.take("int", *section.take("size")) if inherits]
            if dimension:
                section.take("int", *section.take("size"))
    return groups


def _version_4(nodes: _Section, elements: _Section, groups: dict[Any, list[int]]) -> tuple[Any, Any, list[CellBlock]]:
    labels, points, blocks = [np.zeros(0, np.int64)], [np.zeros((0, 3))], []
    for _ in range(nodes.take("size", 4)[0]):
        (dimension, _, parametric), (count,) = nodes.take("int", 3), nodes.take("size")
        labels.append(nodes.records(count, ("size", 1))[0][:, 0])
        points.append(nodes.records(count, ("real", 3 + dimension * bool(parametric)))[0][:, :3])
    for _ in range(elements.take("size", 4)[0]):
        (dimension, entity, number), (count,) = elements.take("int", 3), elements.take("size")
        cell, width = _kind(number)
        label, rows = elements.records(count, ("size", 1), ("size", width))
        tags: dict[Any, Any] = dict.fromkeys(groups.get((dimension, entity), ()), np.arange(count))
        blocks.append(CellBlock(cell, rows, tags, label[:, 0]))
    return np.concatenate(labels), np.vstack(points), blocks


def _run_length(numbers: np.ndarray, width: int, most: int) -> int:
    """Return how many lines of text have the first one's element type and number of tags."""
    window = 64
    while True:
        count = min(window, most, len(numbers) // width)
        differs = (numbers[: count * width].reshape(count, width)[:, 1:3] != numbers[1:3]).any(axis=1)
        if differs.any() or count < window:
            return int(differs.argmax()) if differs.any() else max(count, 1)
        window *= 8


def _version_2(nodes: _Section, elements: _Section) -> tuple[Any, Any, list[CellBlock]]:
    labels, points = nodes.records(nodes.leading_count(), ("int", 1), ("real", 3))
    runs: dict[int, list[np.ndarray]] = {}
    left = elements.leading_count()
    while left > 0:
        if elements.binary:
            number, count, extra = elements.take("int", 3)
            (table,) = elements.records(count, ("int", 1 + extra + _kind(number)[1]))
        else:
            _, number, extra = elements.take("int", 3)
            elements.at, width = elements.at - 3, 3 + extra + _kind(number)[1]
            (table,) = elements.records(_run_length(elements.numbers[elements.at :], width, left), ("int", width))
            table = np.delete(table, [1, 2], axis=1)
        runs.setdefault(number, []).append(
            np.hstack([table[:, :1], table[:, 1:2] * bool(extra), table[:, 1 + extra :]])
        )
        left -= max(len(table), 1)
    tables = {number: np.vstack(parts) for number, parts in runs.items()}
    return (
        labels[:, 0],
        points,
        [
            CellBlock.with_values(_kind(number)[0], table[:, 2:], abs(table[:, 1]), table[:, 0])
            for number, table in tables.items()
        ],
    )


def read_gmsh(data: bytes) -> RawMesh:
    if b"\0" in data[:4] or (b"\n" not in data[:100] and b"\r" in data[:100]):
        data = decode_text(data).encode()
    sections = _sections(data)
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise FileError(f"the file has no ${name} section; it is truncated, or is no gmsh mesh")
    version, binary, size = sections["MeshFormat"].split()[:3]
    if not version.startswith((b"2", b"4.1")):
        raise FileError(f"gmsh format {version.decode()} is not supported; save the mesh in format 4.1 or 2.2")
    endian = ">" if b"\0\0\0\1" in sections["MeshFormat"] else "<"

    def section(name: str) -> _Section:
        return _Section(name, sections[name], binary == b"1", endian, f"i{int(size)}")

    nodes, elements = section("Nodes"), section("Elements")
    if version.startswith(b"2"):
        labels, points, blocks = _version_2(nodes, elements)
    else:
        groups = {
            key: value
            for name in ("Entities", "PartitionedEntities")
            if name in sections
            for key, value in _entities(section(name), name != "Entities").items()
        }
        labels, points, blocks = _version_4(nodes, elements, groups)
    nodes.finish()
    elements.finish()
    order = np.argsort(labels, kind="stable")
    labels = labels[order]
    if (np.diff(labels) == 0).any():
        raise FileError(f"node {labels[np.diff(labels).argmin()]} is listed twice")
    for block in blocks:
        rows = np.searchsorted(labels, block.nodes)
        unknown = np.append(labels, -1)[rows] != block.nodes
        if unknown.any():
            n, k = np.argwhere(unknown)[0]
            raise FileError(
                f"the cell that is element {block.labels[n]} names node {block.nodes[n, k]}, which the file lacks"
            )
        block.nodes = rows
    names = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', decode_text(sections.get("PhysicalNames", b"")), re.MULTILINE)
    return RawMesh(points[order], blocks, "gmsh", {(int(dimension), int(tag)): name for dimension, tag, name in names})
