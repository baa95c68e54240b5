"""Meshes from files."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from mcfc.errors import FileError, MCFCError
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.readers.abaqus import read_abaqus
from mcfc.runtime.readers.building import build
from mcfc.runtime.readers.dolfin import read_dolfin
from mcfc.runtime.readers.gmsh import read_gmsh
from mcfc.runtime.readers.med import read_med
from mcfc.runtime.readers.others import read_with_meshio
from mcfc.runtime.readers.raw import RawMesh
from mcfc.runtime.readers.vtu import read_vtu
from mcfc.runtime.readers.xdmf import read_xdmf

_READERS: dict[tuple[str, ...], Callable[[Path], RawMesh]] = {
    (".msh",): read_gmsh,
    (".inp",): read_abaqus,
    (".xdmf", ".xmf"): read_xdmf,
    (".vtu", ".pvtu", ".pvd"): read_vtu,
    (".med", ".rmed", ".mmed"): read_med,
    (".xml", ".xml.gz"): read_dolfin,
}


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise FileError("the file is empty")
    if b"$MeshFormat" in start.replace(b"\0", b""):
        return read_gmsh
    return next((read for ends, read in _READERS.items() if path.name.lower().endswith(ends)), read_with_meshio)


def read_mesh(path: str | os.PathLike[str], *, axes: str | None = None) -> Mesh:
    """Read a mesh with its groups, from gmsh, Abaqus, XDMF, VTU, MED or DOLFIN XML, or what else meshio knows.

    `axes`, such as "xz", names the coordinates to keep. By default, trailing ones that are zero everywhere are dropped,
    down to the dimension of the cells.
    """
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"read_mesh: expected the path of a file, not {type(path).__name__}")
    try:
        return build(_reader(Path(path))(Path(path)), axes)
    except OSError as error:
        raise FileError(f"{path}: cannot read the file: {error.strerror or error}") from None
    except MCFCError as error:
        raise type(error)(f"{path}: {error}") from None
    except (ValueError, IndexError, TypeError, OverflowError) as error:
        raise FileError(f"{path}: the file is malformed: {error}") from None
