"""Meshes from files."""

from __future__ import annotations

import contextlib
import io
import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mcfc.errors import FileError, MCFCError, MeshError
from mcfc.files import decode_text
from mcfc.runtime.meshes.gmsh import read_gmsh
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.raw import CellBlock, RawMesh

_CELLS = {
    "vertex": "vertex",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
# Names of cell data that hold tags, the likeliest first.
_TAG_NAMES = ("gmsh:physical", "cell_tags", "tags", "tag", "name_to_read", "medit:ref", "CellEntityIds", "markers")


def _tag_data(data: dict[str, Any]) -> Any:
    whole = [
        name
        for name, blocks in data.items()
        if not name.startswith(("gmsh:", "vtk"))
        and all(np.asarray(b).dtype.kind in "iu" and np.size(b) == len(b) for b in blocks)
    ]
    return next((data[name] for name in _TAG_NAMES if name in data), data[whole[0]] if len(whole) == 1 else None)


def _xml_fault(path: Path, data: bytes) -> str:
    """Say where a file that should be XML is not. meshio keeps that to itself."""
    try:
        if path.suffix.lower() in (".vtu", ".xdmf", ".xmf") and b'encoding="raw"' not in data:
            ElementTree.fromstring(data)
    except ElementTree.ParseError as error:
        return f"its XML or its encoding is broken: {error}"
    return ""


def _read_with_meshio(path: Path, data: bytes) -> RawMesh:
    import meshio

    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            abaqus = path.suffix.lower() == ".inp"
            read = meshio.abaqus.read(io.StringIO(decode_text(data))) if abaqus else meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio exits on a file that it rejects
        reason = said.getvalue().strip() if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
        reason = _xml_fault(path, data) or reason
        raise FileError(f"cannot read the file as a mesh; is it truncated? ({' '.join(reason.split())})") from None
    values, blocks = _tag_data(read.cell_data), []
    for n, block in enumerate(read.cells):
        name = re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower())
        if name not in _CELLS:
            raise MeshError(f"cells of the kind {block.type} are not supported")
        tags = np.zeros(len(block.data), int) if values is None else np.ravel(values[n])
        blocks.append(CellBlock.with_values(_CELLS[name], np.asarray(block.data), tags))
        for label, members in read.cell_sets.items():
            if not label.startswith("gmsh:") and n < len(members) and members[n] is not None:
                blocks[-1].tags[label] = np.asarray(members[n], np.int64)
    names = {(int(value[1]), int(value[0])): name for name, value in read.field_data.items() if np.shape(value) == (2,)}
    points = {name: np.asarray(members, np.int64) for name, members in read.point_sets.items()}
    return RawMesh(read.points, blocks, "vtk", names, points)


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a mesh with its groups, from a gmsh file or from any other that meshio knows.

    Trailing coordinates that are zero everywhere are dropped, down to the dimension of the cells.
    """
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"read_mesh: expected the path of a file, not {type(path).__name__}")
    try:
        data = Path(path).read_bytes()
        is_gmsh = b"$MeshFormat" in data[:4096].replace(b"\0", b"") or Path(path).suffix.lower() == ".msh"
        return (read_gmsh(data) if is_gmsh else _read_with_meshio(Path(path), data)).build()
    except OSError as error:
        raise FileError(f"{path}: cannot read the file: {error.strerror}") from None
    except MCFCError as error:
        raise type(error)(f"{path}: {error}") from None
    except (ValueError, IndexError, TypeError, OverflowError) as error:
        raise FileError(f"{path}: the file is malformed: {error}") from None
