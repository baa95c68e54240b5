"""A reader for MED, the format of Salome.

Each node and cell belongs to one family, and each family to some groups, which are what users name.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from mcfc.errors import FileError, MeshError
from mcfc.runtime.readers import hdf
from mcfc.runtime.readers.raw import CellBlock, Groups, RawMesh, groups_of

_CELLS = {
    "PO1": ("vertex", 1), "SE2": ("interval", 2), "SE3": ("interval", 3), "SE4": ("interval", 4),
    "TR3": ("triangle", 3), "TR6": ("triangle", 6), "QU4": ("quadrilateral", 4), "QU8": ("quadrilateral", 8),
    "QU9": ("quadrilateral", 9), "TE4": ("tetrahedron", 4), "T10": ("tetrahedron", 10), "HE8": ("hexahedron", 8),
    "H20": ("hexahedron", 20), "H27": ("hexahedron", 27), "PE6": ("prism", 6), "P15": ("prism", 15),
    "PY5": ("pyramid", 5), "P13": ("pyramid", 13),
}  # fmt: skip
_NAME_BYTES = 80


def _families(folder: Any) -> dict[int, list[str]]:
    """Return the names of each family's groups."""
    families = {}
    for family in folder.values() if folder is not None else ():
        stored = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        names = [stored[start : start + _NAME_BYTES] for start in range(0, len(stored), _NAME_BYTES)]
        families[int(family.attrs["NUM"])] = [
            name.partition(b"\0")[0].decode(errors="replace").strip() for name in names
        ]
    return families


def _named_groups(by_family: Groups, families: dict[int, list[str]]) -> Groups:
    groups: Groups = {}
    for number, members in by_family.items():
        for name in families.get(int(number), ()):
            groups[name] = np.union1d(groups.get(name, members), members)
    return groups


def _by_family(entities: Any) -> Groups:
    return groups_of(entities["FAM"][()]) if "FAM" in entities else {}


def read_med(path: Path) -> RawMesh:
    with hdf.opened(path) as file:
        names = list(file["ENS_MAA"])
        if len(names) != 1:
            raise FileError(f"the file holds {len(names)} meshes ({', '.join(names)}); export one to each file")
        mesh = file["ENS_MAA"][names[0]]
        if mesh.attrs.get("TYP"):
            raise MeshError("structured MED grids are not supported")
        # From version 3 on, the mesh lies in a folder for its step in time, and its families beside it.
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        points = step["NOE/COO"][()].reshape(-1, int(step["NOE/COO"].attrs["NBR"])).T
        blocks = []
        for kind, cells in step.get("MAI", {}).items():
            if kind not in _CELLS:
                raise MeshError(f"cells of MED's type {kind} are not supported")
            cell, width = _CELLS[kind]
            by_family = _by_family(cells)
            tags = by_family | _named_groups(by_family, _families(families.get("ELEME")))
            blocks.append(CellBlock(cell, cells["NOD"][()].reshape(width, -1).T.astype(np.int64) - 1, tags))
        node_sets = _named_groups(_by_family(step["NOE"]), _families(families.get("NOEUD")))
    return RawMesh(points, blocks, "vtk", node_sets=node_sets)
