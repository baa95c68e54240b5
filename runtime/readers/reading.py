"""Meshes from files."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path

from mcfc.errors import FileError, MCFCError
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.periodicity import joined
from mcfc.runtime.readers.building import build
from mcfc.runtime.readers.raw import RawMesh


def _reader(path: Path, periodic: bool) -> Callable[[Path], RawMesh]:
    # The formats are imported only now, as they would add a tenth to the start of every program.
    from mcfc.runtime.readers import abaqus, dolfin, exodus, gmsh, med, nastran, others, vtu, xdmf

    by_ending = {
        (".msh",): gmsh.read_gmsh,
        (".inp",): abaqus.read_abaqus,
        (".e", ".exo", ".ex2", ".exii", ".g", ".gen"): exodus.read_exodus,
        (".bdf", ".nas", ".fem", ".nastran"): nastran.read_nastran,
        (".xdmf", ".xmf"): xdmf.read_xdmf,
        (".vtu", ".pvtu", ".pvd"): vtu.read_vtu,
        (".med", ".rmed", ".mmed"): med.read_med,
        (".xml", ".xml.gz"): dolfin.read_dolfin,
    }
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise FileError("the file is empty")
    if b"$MeshFormat" in start.replace(b"\0", b""):
        return functools.partial(gmsh.read_gmsh, periodic=periodic)
    name = path.name.lower()
    if start.startswith(b"CDF"):
        return exodus.read_exodus
    if name.endswith(".dat") and re.search(rb"^(BEGIN BULK|CEND|GRID[ ,*])", start, re.M):  # or else Tecplot's
        return nastran.read_nastran
    return next((read for endings, read in by_ending.items() if name.endswith(endings)), others.read_with_meshio)


@naming_lack_of_memory
def read_mesh(path: str | os.PathLike[str], *, axes: str | None = None, periodic: bool = False) -> Mesh:
    """Read a mesh with its groups, from gmsh, Abaqus, Exodus, Nastran, XDMF, VTU, MED, DOLFIN XML, or by meshio.

    `axes`, such as "xz", names the coordinates to keep. By default, trailing ones that are zero everywhere are dropped,
    down to the dimension of the cells. `periodic` joins the sides that a gmsh file pairs.
    """
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"read_mesh: expected the path of a file, not {type(path).__name__}")
    try:
        raw = _reader(Path(path), periodic)(Path(path))
        if periodic and not raw.links:
            raise FileError("the file pairs no nodes in a $Periodic section; give maps to runtime.periodic")
        return joined(build(raw, axes), raw.links) if periodic else build(raw, axes)
    except OSError as error:
        raise FileError(f"{path}: cannot read the file: {error.strerror or error}") from None
    except MCFCError as error:
        raise type(error)(f"{path}: {error}") from None
    except (ValueError, IndexError, TypeError, OverflowError) as error:
        raise FileError(f"{path}: the file is malformed: {error}") from None
