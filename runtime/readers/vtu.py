"""A reader for VTK's unstructured grids, whole or in pieces. meshio refuses the version that DOLFINx writes."""

from __future__ import annotations

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import scipy

from mcfc.errors import FileError, MeshError
from mcfc.runtime.readers import markup
from mcfc.runtime.readers.raw import CellBlock, RawMesh, blocks_with_groups, groups_from_data

_CELLS = {
    1: "vertex", 3: "interval", 21: "interval", 35: "interval", 68: "interval",
    5: "triangle", 22: "triangle", 69: "triangle",
    8: "quadrilateral", 9: "quadrilateral", 23: "quadrilateral", 28: "quadrilateral", 70: "quadrilateral",
    10: "tetrahedron", 24: "tetrahedron", 71: "tetrahedron",
    11: "hexahedron", 12: "hexahedron", 25: "hexahedron", 29: "hexahedron", 72: "hexahedron",
    13: "prism", 26: "prism", 32: "prism", 73: "prism", 14: "pyramid", 27: "pyramid",
}  # fmt: skip
#: Pixels and voxels list their vertices across, not around.
_PIXEL, _VOXEL = 8, 11
_AROUND = [0, 1, 3, 2, 4, 5, 7, 6]
_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
#: The bit of vtkGhostType that marks another piece's cell.
_DUPLICATE = 1


class _Piece(NamedTuple):
    points: np.ndarray
    #: Each cell's type and number of nodes, and the nodes of one cell after another.
    types: np.ndarray
    widths: np.ndarray
    nodes: np.ndarray
    data: dict[str, np.ndarray]


def _from_base64(text: bytes) -> bytes:
    """Decode one stream, or several in a row: a header may be encoded apart from its data."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


class _File:
    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        self.appended = b""
        self.is_raw = False
        # Raw bytes at the end are not XML.
        if match := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            end = data.rfind(b"</AppendedData>")
            if end < 0:
                raise FileError("its appended data has no end; is the file truncated?")
            self.appended = data[match.end() : end]
            self.is_raw = b"raw" in match[1]
            data = data[: match.start()] + b"</VTKFile>"
        self.root = markup.parse(data, "VTKFile")
        self.offsets = sorted({int(array.get("offset", 0)) for array in self.root.iter("DataArray")})

    def _dtype(self, name: str) -> np.dtype:
        if not re.fullmatch(r"(U?Int(8|16|32|64)|Float(32|64))", name):
            raise FileError(f"arrays of the type {name} are not supported")
        return np.dtype(name.lower()).newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")

    def _unpacked(self, data: bytes) -> bytes:
        word = self._dtype(self.root.get("header_type", "UInt32"))
        first = int(np.frombuffer(data, word, 1)[0])
        compressor = self.root.get("compressor")
        if not compressor:
            return data[word.itemsize : word.itemsize + first]
        if compressor not in _DECOMPRESSORS:
            raise FileError(f"the compression {compressor} is not supported; use zlib")
        # The header has the number of blocks, two sizes before compression, and each block's size after it.
        bounds = (3 + first) * word.itemsize + np.cumsum([0, *np.frombuffer(data, word, 3 + first)[3:].tolist()])
        try:
            return b"".join(_DECOMPRESSORS[compressor](data[a:b]) for a, b in zip(bounds, bounds[1:], strict=False))
        except (zlib.error, lzma.LZMAError) as error:
            raise FileError(f"its compressed data is damaged: {error}") from None

    def array(self, element: Element) -> np.ndarray:
        dtype = self._dtype(markup.attribute(element, "type"))
        storage = element.get("format", "ascii")
        if storage == "ascii":
            values = markup.numbers(element.text, dtype.newbyteorder("="))
        elif storage == "binary":
            values = np.frombuffer(self._unpacked(_from_base64((element.text or "").encode())), dtype)
        else:
            start = int(markup.attribute(element, "offset"))
            stored = self.appended[start : next((offset for offset in self.offsets if offset > start), None)]
            values = np.frombuffer(self._unpacked(stored if self.is_raw else _from_base64(stored)), dtype)
        width = int(element.get("NumberOfComponents", 1))
        return values.reshape(-1, width) if width > 1 else values

    def piece(self, element: Element) -> _Piece:
        points = self.array(markup.child(element, "Points/DataArray"))
        types, ends, nodes = (
            self.array(markup.child(element, f"Cells/DataArray[@Name='{name}']")).astype(np.int64)
            for name in ("types", "offsets", "connectivity")
        )
        stated = [int(markup.attribute(element, name)) for name in ("NumberOfPoints", "NumberOfCells")]
        if [len(points), len(types)] != stated or len(ends) != len(types) or ends[-1] != len(nodes):
            raise FileError(f"the arrays of a piece do not fit its {stated[0]} points and {stated[1]} cells")
        if nodes.min() < 0 or nodes.max() >= len(points):
            raise FileError(f"a cell names a point outside 0 to {len(points) - 1}")
        arrays = [array for array in element.findall("CellData/DataArray") if array.get("type") != "String"]
        data = {array.get("Name", ""): self.array(array) for array in arrays}
        widths = np.diff(ends, prepend=0)
        own = data.get("vtkGhostType", np.zeros(len(types), np.uint8)) & _DUPLICATE == 0
        data = {name: values[own] for name, values in data.items()}
        return _Piece(points, types[own], widths[own], nodes[np.repeat(own, widths)], data)


def _pieces(path: Path, depth: int = 0) -> list[_Piece]:
    """Read a .vtu file, the files that a .pvtu lists, or those of the first time in a .pvd."""
    file = _File(path)
    steps = file.root.findall("Collection/DataSet")
    names = [markup.attribute(step, "file") for step in steps if step.get("timestep") == steps[0].get("timestep")]
    names += [markup.attribute(piece, "Source") for piece in file.root.findall("PUnstructuredGrid/Piece")]
    if names and depth < 2:
        missing = [name for name in names if not (path.parent / name).is_file()]
        if missing:
            raise FileError(f"its data is in {missing[0]}, which is not beside it")
        return [piece for name in names for piece in _pieces(path.parent / name, depth + 1)]
    pieces = markup.child(file.root, "UnstructuredGrid").findall("Piece")
    return [file.piece(piece) for piece in pieces if piece.get("NumberOfCells") != "0"]


def _joined(points: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make one of all points that coincide but for rounding."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    rounding = 16 * np.finfo(points.dtype if points.dtype.kind == "f" else float).eps * abs(points).max()
    pairs = KDTree(points).query_pairs(rounding, output_type="ndarray")
    graph = scipy.sparse.csr_array((np.ones(len(pairs), bool), pairs.T), (len(points),) * 2)
    numbers = connected_components(graph, directed=False)[1]
    return points[np.unique(numbers, return_index=True)[1]], numbers[nodes]


def read_vtu(path: Path) -> RawMesh:
    pieces = _pieces(path)
    if not pieces:
        raise MeshError("the file holds no cells")
    first_points = np.cumsum([0] + [len(piece.points) for piece in pieces])
    points = np.vstack([piece.points for piece in pieces])
    nodes = np.concatenate([piece.nodes + first for piece, first in zip(pieces, first_points, strict=False)])
    types = np.concatenate([piece.types for piece in pieces])
    widths = np.concatenate([piece.widths for piece in pieces])
    # Pieces repeat the points between them, and a file with a discontinuous field repeats them for each cell.
    if np.isfinite(points).all() and (len(pieces) > 1 or np.bincount(nodes).max(initial=0) == 1):
        points, nodes = _joined(points, nodes)
    starts = np.cumsum(widths) - widths
    blocks = []
    positions = []
    for kind, width in np.unique(np.stack([types, widths], axis=1), axis=0):
        if kind not in _CELLS:
            raise MeshError(f"cells of VTK's type {kind} are not supported")
        positions.append(np.flatnonzero((types == kind) & (widths == width)))
        columns = _AROUND[:width] if kind in (_PIXEL, _VOXEL) else np.arange(width)
        blocks.append(CellBlock(_CELLS[kind], nodes[starts[positions[-1], None] + columns]))
    data = {name: np.concatenate([piece.data[name] for piece in pieces]) for name in pieces[0].data}
    return RawMesh(points, blocks_with_groups(blocks, positions, groups_from_data(data)), "vtk")
