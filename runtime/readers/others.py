"""The formats that meshio reads well enough."""

from __future__ import annotations

import contextlib
import io
import re
from pathlib import Path

import numpy as np

from mcfc.errors import FileError, MeshError, warn
from mcfc.runtime.readers.raw import CellBlock, RawMesh, blocks_with_groups, groups_from_data

_CELLS = {
    "vertex": "vertex", "line": "interval", "curve": "interval", "triangle": "triangle", "quad": "quadrilateral",
    "quadrilateral": "quadrilateral", "tetra": "tetrahedron", "tetrahedron": "tetrahedron", "hexahedron": "hexahedron",
    "wedge": "prism", "pyramid": "pyramid",
}  # fmt: skip

#: By a file's ending, the groups that its format can have and that meshio leaves out.
_DROPPED = {
    ".cgns": "zones and boundary conditions",
    ".h5m": "sets",
    ".mdpa": "sub model parts",
    ".msh": "zones",
    ".node": "facet markers, which are in the .face file,",
    ".ele": "facet markers, which are in the .face file,",
    ".dato": "sets",
    ".post": "sets",
    ".vol": "names of materials and boundaries",
    ".su2": "names of markers",
}


def read_with_meshio(path: Path) -> RawMesh:
    import meshio

    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            read = meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio exits on a file that it rejects
        reason = said.getvalue().strip() if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
        raise FileError(f"meshio cannot read the file as a mesh: {' '.join(reason.split())}") from None
    if path.suffix.lower() in _DROPPED:
        warn(f"{path.name}: any {_DROPPED[path.suffix.lower()]} that it has are not read; give them with with_tags")
    blocks = []
    for block in read.cells:
        name = re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower())
        if name not in _CELLS:
            raise MeshError(f"cells of the kind {block.type} are not supported")
        blocks.append(CellBlock(_CELLS[name], np.asarray(block.data)))
    ends = np.cumsum([0] + [len(block.nodes) for block in blocks])
    positions = [np.arange(start, end) for start, end in zip(ends, ends[1:], strict=False)]
    data = {name: np.concatenate(parts) for name, parts in read.cell_data.items() if len(parts)}
    blocks_with_groups(blocks, positions, groups_from_data(data))
    for label, parts in read.cell_sets.items():
        for block, members in zip(blocks, parts, strict=False):
            if members is not None:
                block.tags[label] = np.asarray(members, np.int64)
    names = {(int(value[1]), int(value[0])): name for name, value in read.field_data.items() if np.shape(value) == (2,)}
    node_sets = {name: np.asarray(members, np.int64) for name, members in read.point_sets.items()}
    return RawMesh(read.points, blocks, "vtk", names, node_sets)
