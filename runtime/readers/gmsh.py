"""A reader for gmsh's formats 2.2 and 4.1, in text and binary.

meshio keeps only the first group of an entity, and fails on files saved with SaveAll.
"""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcfc.errors import FileError
from mcfc.files import decode_text
from mcfc.runtime.readers.raw import CellBlock, Groups, Labels, RawMesh

# gmsh's element type: (cell, nodes)
_TYPES = {
    15: ("vertex", 1), 1: ("interval", 2), 8: ("interval", 3), 26: ("interval", 4), 27: ("interval", 5),
    2: ("triangle", 3), 9: ("triangle", 6), 21: ("triangle", 10), 23: ("triangle", 15),
    3: ("quadrilateral", 4), 16: ("quadrilateral", 8), 10: ("quadrilateral", 9), 36: ("quadrilateral", 16),
    4: ("tetrahedron", 4), 11: ("tetrahedron", 10), 29: ("tetrahedron", 20), 30: ("tetrahedron", 35),
    5: ("hexahedron", 8), 17: ("hexahedron", 20), 12: ("hexahedron", 27), 92: ("hexahedron", 64),
    6: ("prism", 6), 13: ("prism", 18), 18: ("prism", 15), 7: ("pyramid", 5), 14: ("pyramid", 14), 19: ("pyramid", 13),
}  # fmt: skip


class _Nodes(NamedTuple):
    labels: np.ndarray
    points: np.ndarray


class _Section:
    """The numbers of one section, in turn."""

    def __init__(self, name: str, body: bytes, binary: bool, endian: str, size_type: str) -> None:
        self.name = name
        self.body = body
        self.binary = binary
        self.at = 0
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


def _sections(data: bytes) -> dict[str, list[bytes]]:
    """Return the bodies of the sections of each name. The format lets any of them repeat."""
    sections: dict[str, list[bytes]] = {}
    start = re.compile(rb"\$(\w+)[ \t\r]*(?:\n|\Z)")
    at = 0
    while match := start.search(data, at):
        name = match[1].decode()
        if name == "NOD":
            raise FileError("gmsh format 1 is not supported; save the mesh in format 4.1 or 2.2")
        end = data.find(b"$End" + match[1], match.end())
        if end < 0:
            raise FileError(f"the file is truncated: ${name} has no end")
        sections.setdefault(name, []).append(data[match.end() : end])
        at = end + len(f"$End{name}")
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
            (tag,) = section.take("int")
            inherits = True
            if partitioned:  # a boundary between parts carries the groups of the volume that it lies in
                inherits = section.take("int", 2)[0] == dimension
                section.take("int", *section.take("size"))
            section.take("real", 6 if dimension else 3)
            groups[dimension, tag] = [abs(group) for group in section.take("int", *section.take("size")) if inherits]
            if dimension:
                section.take("int", *section.take("size"))
    return groups


def _nodes_4(section: _Section) -> list[_Nodes]:
    found = []
    for _ in range(section.take("size", 4)[0]):
        dimension, _, is_parametric = section.take("int", 3)
        (count,) = section.take("size")
        (labels,) = section.records(count, ("size", 1))
        (points,) = section.records(count, ("real", 3 + dimension if is_parametric else 3))
        found.append(_Nodes(labels[:, 0], points[:, :3]))
    section.finish()
    return found


def _elements_4(section: _Section, groups: dict[tuple[int, int], list[int]]) -> list[CellBlock]:
    blocks = []
    for _ in range(section.take("size", 4)[0]):
        dimension, entity, number = section.take("int", 3)
        (count,) = section.take("size")
        cell, width = _kind(number)
        labels, rows = section.records(count, ("size", 1), ("size", width))
        tags: Groups = dict.fromkeys(groups.get((dimension, entity), ()), np.arange(count))
        blocks.append(CellBlock(cell, rows, tags, labels[:, 0]))
    section.finish()
    return blocks


def _run_length(numbers: np.ndarray, width: int, most: int) -> int:
    """Return how many lines of text have the first one's element type and number of tags."""
    window = 64
    while True:
        count = min(window, most, len(numbers) // width)
        differs = (numbers[: count * width].reshape(count, width)[:, 1:3] != numbers[1:3]).any(axis=1)
        if differs.any() or count < window:
            return int(differs.argmax()) if differs.any() else max(count, 1)
        window *= 8


def _nodes_2(section: _Section) -> list[_Nodes]:
    labels, points = section.records(section.leading_count(), ("int", 1), ("real", 3))
    section.finish()
    return [_Nodes(labels[:, 0], points)]


def _elements_2(section: _Section) -> list[CellBlock]:
    #: For each type, tables of label, physical group and nodes.
    runs: dict[int, list[np.ndarray]] = {}
    left = section.leading_count()
    while left > 0:
        if section.binary:
            number, count, tag_count = section.take("int", 3)
            (table,) = section.records(count, ("int", 1 + tag_count + _kind(number)[1]))
        else:
            _, number, tag_count = section.take("int", 3)
            section.at -= 3
            width = 3 + tag_count + _kind(number)[1]
            (table,) = section.records(_run_length(section.numbers[section.at :], width, left), ("int", width))
            table = np.delete(table, [1, 2], axis=1)
        groups = abs(table[:, 1:2]) if tag_count else np.zeros_like(table[:, :1])
        runs.setdefault(number, []).append(np.hstack([table[:, :1], groups, table[:, 1 + tag_count :]]))
        left -= max(len(table), 1)
    section.finish()
    tables = {number: np.vstack(parts) for number, parts in runs.items()}
    return [CellBlock.with_values(_kind(n)[0], table[:, 2:], table[:, 1], table[:, 0]) for n, table in tables.items()]


def _links_4(section: _Section) -> list[np.ndarray]:
    links = []
    for _ in range(section.take("size")[0]):
        section.take("int", 3)
        section.take("real", *section.take("size"))
        links += section.records(section.take("size")[0], ("size", 2))
    section.finish()
    return links


def _links_2(body: bytes) -> list[np.ndarray]:
    """This section is text even in a binary file, and a link may have a line for its transformation."""
    section = _Section("Periodic", re.sub(rb"Affine.*", b"", body), False, "<", "i8")
    links = []
    for _ in range(section.take("int")[0]):
        links += section.records(section.take("int", 4)[3], ("int", 2))
    section.finish()
    return links


def _require_sections(sections: dict[str, list[bytes]]) -> None:
    if "MeshFormat" not in sections:
        raise FileError("the file has no $MeshFormat section, so it is no gmsh mesh")
    if "ParametricNodes" in sections:
        raise FileError("parametric nodes are not supported in format 2.2; save the mesh in format 4.1")
    if "Nodes" not in sections:
        raise FileError("the file has no $Nodes section; was the model meshed before it was saved?")
    if "Elements" not in sections:
        raise FileError("the file has nodes but no $Elements section; is it truncated?")


def read_gmsh(path: Path, periodic: bool = False) -> RawMesh:
    data = path.read_bytes()
    if b"\0" in data[:4] or (b"\n" not in data[:100] and b"\r" in data[:100]):
        data = decode_text(data).encode()
    sections = _sections(data)
    _require_sections(sections)
    header = sections["MeshFormat"][0]
    version, binary, size = header.split()[:3]
    if not version.startswith((b"2", b"4.1")):
        raise FileError(f"gmsh format {version.decode()} is not supported; save the mesh in format 4.1 or 2.2")
    endian = ">" if b"\0\0\0\1" in header else "<"

    def named(name: str) -> list[_Section]:
        return [_Section(name, body, binary == b"1", endian, f"i{int(size)}") for body in sections.get(name, ())]

    if version.startswith(b"2"):
        nodes = [part for section in named("Nodes") for part in _nodes_2(section)]
        blocks = [block for section in named("Elements") for block in _elements_2(section)]
    else:
        groups = {}
        for section in named("Entities") + named("PartitionedEntities"):
            groups.update(_entities(section, section.name != "Entities"))
        nodes = [part for section in named("Nodes") for part in _nodes_4(section)]
        blocks = [block for section in named("Elements") for block in _elements_4(section, groups)]
    labels = np.concatenate([np.zeros(0, np.int64), *(part.labels for part in nodes)])
    points = np.vstack([np.zeros((0, 3)), *(part.points for part in nodes)])
    order = np.argsort(labels, kind="stable")
    positions = Labels(labels[order], "node")
    for block in blocks:
        assert block.labels is not None
        block.nodes = positions.rows(block.nodes, block.labels)
    text = decode_text(b"".join(sections.get("PhysicalNames", ())))
    found = re.findall(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', text, re.MULTILINE)
    names = {(int(dimension), int(tag)): name for dimension, tag, name in found}
    raw = RawMesh(points[order], blocks, "gmsh", names, repeats_cells=True)
    if periodic and version.startswith(b"2"):
        raw.links = [positions.find(link) for body in sections.get("Periodic", ()) for link in _links_2(body)]
    elif periodic:
        raw.links = [positions.find(link) for section in named("Periodic") for link in _links_4(section)]
    if any((link < 0).any() for link in raw.links):
        raise FileError("the $Periodic section names a node that the file lacks")
    return raw
