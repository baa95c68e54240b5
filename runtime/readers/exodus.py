"""A reader for Exodus II files, in classic netCDF or HDF5. meshio drops their blocks and side sets."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcfc.cells import cell_named_by
from mcfc.errors import FileError, MeshError, warn
from mcfc.forms.measures import Tag
from mcfc.runtime.readers import hdf
from mcfc.runtime.readers.raw import CellBlock, RawMesh, with_top_edges_first

#: By the first three letters of a type.
_CELLS = {
    "BAR": "interval", "BEA": "interval", "TRU": "interval", "EDG": "interval", "ROD": "interval", "TRI": "triangle",
    "QUA": "quadrilateral", "TET": "tetrahedron", "HEX": "hexahedron", "WED": "prism", "PYR": "pyramid",
    "SPH": "vertex", "CIR": "vertex",
}  # fmt: skip
_SHELLS = {2: "interval", 3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
#: The vertices of side 1, 2, ... of each cell. A shell has its two faces first, and then these.
_SIDES: dict[str, list[tuple[int, ...]]] = {
    "interval": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "hexahedron": [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)],
    "prism": [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1)],
}


class _File(NamedTuple):
    """The variables that describe the mesh, and the type of element of each table of cells."""

    arrays: dict[str, np.ndarray]
    types: dict[str, str]

    def required(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise FileError(f"the file lacks the variable {name}, which an Exodus mesh needs")
        return self.arrays[name]

    def indices(self, name: str, count: int) -> np.ndarray:
        """Return a variable that counts from 1 as positions among `count` things."""
        numbers = self.required(name).astype(np.int64)
        if numbers.size and not 1 <= numbers.min() <= numbers.max() <= count:
            raise FileError(f"{name} has a number outside 1 to {count}")
        return numbers - 1

    def groups(self, prefix: str, variable: str) -> dict[int, list[Tag]]:
        """Return the id and the name of each block or set that is not empty, by the number in its variable's name."""
        ids = self.arrays.get(f"{prefix}_prop1", ())
        names = [_text(row) for row in self.arrays.get(f"{prefix}_names", ())]
        numbers = sorted(int(match[1]) for name in self.arrays if (match := re.fullmatch(variable + r"(\d+)", name)))
        return {n: [int(ids[n - 1]) if len(ids) else n, *filter(None, names[n - 1 : n])] for n in numbers}


def _text(value: object) -> str:
    data = value.encode() if isinstance(value, str) else np.asarray(value).tobytes()
    return data.partition(b"\0")[0].decode(errors="replace").strip()


def _is_wanted(name: str) -> bool:
    return name.startswith(("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns", "elem_num_map"))


def _load(path: Path) -> _File:
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\x05":
        raise FileError("netCDF's 64-bit data format is not supported; convert the file with: nccopy -k nc4 OLD NEW")
    if not magic.startswith(b"CDF"):
        with hdf.opened(path) as file:
            found = {name: file[name] for name in file if _is_wanted(name)}
            types = {name: _text(own.attrs.get("elem_type", "")) for name, own in found.items()}
            return _File({name: np.asarray(own[()]) for name, own in found.items()}, types)
    from scipy.io import netcdf_file

    try:
        with netcdf_file(path, mmap=False) as file:
            found = {name: own for name, own in file.variables.items() if _is_wanted(name)}
            types = {name: _text(getattr(own, "elem_type", "")) for name, own in found.items()}
            return _File({name: np.array(own.data) for name, own in found.items()}, types)
    except (KeyError, MemoryError, AttributeError, SyntaxError) as error:
        raise FileError(f"the netCDF header is malformed ({type(error).__name__})") from None


def _points(file: _File) -> np.ndarray:
    if "coord" in file.arrays:
        return file.arrays["coord"].T
    file.required("coordx")
    return np.stack([file.arrays[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in file.arrays], axis=1)


def _block(file: _File, number: int, tags: list[Tag], points: int) -> CellBlock:
    kind = file.types[f"connect{number}"].upper()
    rows = file.indices(f"connect{number}", points)
    cell = _SHELLS.get(rows.shape[-1]) if kind.startswith("SHE") else _CELLS.get(kind[:3])
    if cell is None or rows.ndim != 2:
        raise MeshError(f"elements of the type {kind or 'that the file leaves unnamed'} are not supported")
    return CellBlock(cell, with_top_edges_first(cell, rows), dict.fromkeys(tags, np.arange(len(rows))))


def _faces_of_shell(kind: str, points: np.ndarray, sides: np.ndarray) -> int:
    """Return how many sides come before the edges. Triangles in 3D are shells, but some write flat ones so too."""
    if "SHELL" in kind:
        return 2
    if not kind.startswith("TRI") or points.shape[1] < 3:
        return 0
    if sides.max() > 3 or np.ptp(points[:, 2]) > 0:
        return 2
    if (sides == 3).all():
        warn(
            "the file has flat triangles with three coordinates; their side 3 is read as the third edge, not the first"
        )
    return 0


def _add_side_sets(file: _File, raw: RawMesh, kinds: list[str]) -> None:
    blocks = list(raw.blocks)
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    groups = file.groups("ss", "elem_ss")
    every_side = np.concatenate([[0], *(file.required(f"side_ss{number}") for number in groups)])[1:]
    for number, tags in groups.items():
        elements = file.indices(f"elem_ss{number}", starts[-1])
        sides = file.required(f"side_ss{number}").astype(np.int64)
        owners = np.searchsorted(starts, elements, "right") - 1
        for n, side in np.unique(np.stack([owners, sides], axis=1), axis=0).tolist():
            block = blocks[n]
            rows = elements[(owners == n) & (sides == side)] - starts[n]
            faces = _faces_of_shell(kinds[n], raw.points, every_side)
            if not 0 < side <= faces + len(_SIDES.get(block.cell, ())):
                raise FileError(f"the side set {tags[-1]} names side {side}, which a {kinds[n]} lacks")
            if side <= faces:
                # Blocks and side sets have numbers of their own, so a set of a shell's faces needs a name.
                name = tags[-1] if len(tags) > 1 else f"side set {tags[0]}"
                block.tags[name] = np.union1d(block.tags.get(name, rows), rows)
                continue
            corners = block.nodes[np.ix_(rows, _SIDES[block.cell][side - faces - 1])]
            kind = cell_named_by(block.dimension - 1, corners.shape[1])
            raw.blocks.append(CellBlock(kind, corners, dict.fromkeys(tags, np.arange(len(rows)))))


def read_exodus(path: Path) -> RawMesh:
    file = _load(path)
    points = _points(file).astype(float)
    groups = file.groups("eb", "connect")
    raw = RawMesh(points, [_block(file, number, tags, len(points)) for number, tags in groups.items()], "vtk")
    has_extent = [block for block in raw.blocks if block.cell != "vertex"]
    raw.all_cells_count = len(has_extent) == len(raw.blocks)
    _add_side_sets(file, raw, [file.types[f"connect{number}"].upper() for number in groups])
    taken = {tag for tags in file.groups("ss", "elem_ss").values() for tag in tags}
    for number, tags in file.groups("ns", "node_ns").items():
        for tag in tags:  # a side set keeps a tag that both have
            raw.node_sets[f"node set {tag}" if tag in taken else tag] = file.indices(f"node_ns{number}", len(points))
    return raw
