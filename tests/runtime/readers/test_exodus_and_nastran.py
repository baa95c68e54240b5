"""Exodus and Nastran files that are written here, with measures that follow from their geometry."""

import warnings

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file
from support import reference

from mcfc import *
from mcfc import runtime
from mcfc.errors import MCFCWarning

CORNERS = np.array([[0, 0, 0], [2, 0, 0], [2, 3, 0], [0, 3, 0], [0, 0, 5], [2, 0, 5], [2, 3, 5], [0, 3, 5]], float)
#: The edges of a hexahedron in the order that both formats give their middles.
EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 5), (2, 6), (3, 7), (4, 5), (5, 6), (6, 7), (7, 4)]
BRICK = np.vstack([CORNERS, CORNERS[EDGES].mean(axis=1)])


def size(mesh, measure):
    return reference(1 * measure(domain=mesh.cell), mesh)


def exodus(path, points, kind, row, sides, as_hdf5=False):
    """One element in the block 7, "steel"; a side set for each side; and a node set 1 on the first side's place."""
    names = np.frombuffer(b"steel".ljust(33, b"\0"), "S1")[None]
    arrays = {f"coord{axis}": column for axis, column in zip("xyz", points.T, strict=False)}
    arrays |= {"connect1": np.int32([row]) + 1, "eb_prop1": np.int32([7]), "eb_names": names}
    arrays |= {"ss_prop1": np.int32(sides), "ns_prop1": np.int32([1]), "node_ns1": np.int32([1, 2])}
    for n, side in enumerate(sides, 1):
        arrays |= {f"elem_ss{n}": np.int32([1]), f"side_ss{n}": np.int32([side])}
    if as_hdf5:
        with h5py.File(path, "w") as file:
            file.update(arrays)
            file["connect1"].attrs["elem_type"] = np.bytes_(kind)
        return path
    with netcdf_file(path, "w", version=2) as file:
        for length in {n for array in arrays.values() for n in array.shape}:
            file.createDimension(f"n{length}", length)
        for name, array in arrays.items():
            file.createVariable(name, array.dtype, [f"n{n}" for n in array.shape])[:] = array
        file.variables["connect1"].elem_type = kind
    return path


@pytest.mark.parametrize("as_hdf5", [False, True])
@pytest.mark.parametrize(
    ("kind", "row", "volume", "areas"),
    [
        ("HEX8", range(8), 30, [10, 15, 10, 15, 6, 6]),
        ("HEX20", range(20), 30, [10, 15, 10, 15, 6, 6]),
        ("TETRA", [0, 1, 3, 4], 5, [5, 9.5, 7.5, 3]),
        ("WEDGE", [0, 1, 3, 4, 5, 7], 15, [10, 5 * 13**0.5, 15, 3, 3]),
        ("PYRAMID5", range(5), 10, [5, 1.5 * 29**0.5, 34**0.5, 7.5, 6]),
        ("SHELL4", [0, 1, 5, 4], 10, [None, None, 2, 5, 2, 5]),
    ],
)
def test_exodus_blocks_and_sets(kind, row, volume, areas, as_hdf5, tmp_path):
    sides = [n for n, area in enumerate(areas, 1) if area]
    mesh = runtime.read_mesh(exodus(tmp_path / "part.exo", BRICK, kind, list(row), sides, as_hdf5))
    assert [size(mesh, dx(7)), size(mesh, dx("steel"))] == pytest.approx([volume] * 2)
    assert [size(mesh, ds(side)) for side in sides] == pytest.approx(list(filter(None, areas)))
    assert mesh.vertex_tags["node set 1" if 1 in sides else 1].tolist() == [0, 1]


def small(*fields):
    rows = [fields[:9], *(("+", *fields[n : n + 8]) for n in range(9, len(fields), 8))]
    return "".join("".join(f"{field:<8}" for field in row) + "\n" for row in rows)


def large(name, *fields):
    starts = range(0, len(fields), 4)
    return "".join(
        f"{'*' if n else name + '*':<8}" + "".join(f"{x:>16}" for x in fields[n : n + 4]) + "\n" for n in starts
    )


def free(*fields):
    return "".join(
        "," * bool(n) + ",".join(map(str, fields[n + bool(n) : n + 9])) + "\n" for n in range(0, len(fields), 8)
    )


def nastran(card):
    grids = "".join(card("GRID", 10 + n, "", *point) for n, point in enumerate(BRICK))
    return grids + card("CHEXA", 1, 7, *range(10, 30)) + card("CQUAD4", 2, 3, 10, 11, 15, 14) + "ENDDATA\n"


@pytest.mark.parametrize("card", [small, large, free])
def test_nastran_fields_of_every_width(card, tmp_path):
    (tmp_path / "mesh.bdf").write_text(nastran(card))
    (tmp_path / "job.dat").write_text("SOL 101\nCEND\nBEGIN BULK\nPARAM,POST,0\nINCLUDE 'mesh.bdf'\n")
    for name in ("mesh.bdf", "job.dat"):
        mesh = runtime.read_mesh(tmp_path / name)
        assert [size(mesh, dx(7)), size(mesh, ds(3))] == pytest.approx([30, 10])


def test_nastran_coordinate_systems_and_short_exponents(tmp_path):
    text = "CORD2C,5,,1.,0.,0.,1.,0.,1.\n,2.,0.,0.\nGRID,1,5,0.,0.,0.\nGRID,2,5,20.-1,0.,0.\nGRID,3,5,.3+1,9.D1,0.\n"
    (tmp_path / "fan.nas").write_text(text + "CTRIA3,1,1,1,2,3\n")
    assert runtime.read_mesh(tmp_path / "fan.nas").points.tolist() == [[1, 0], [3, 0], [1, 3]]


@pytest.mark.parametrize("name", ["part.e", "part.bdf"])
def test_damaged_files_are_read_or_refused_by_name(name, tmp_path):
    path = tmp_path / name
    path.write_text(nastran(small))
    if name == "part.e":
        exodus(path, BRICK, "HEX20", list(range(20)), [1, 2])
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(150):
        data = np.frombuffer(whole, np.uint8)[: len(whole) if trial % 5 else random.integers(1, len(whole))].copy()
        data[random.integers(len(data), size=2)] = random.integers(32 if name == "part.bdf" else 0, 127, 2)
        path.write_bytes(data.tobytes())
        try:
            with warnings.catch_warnings(action="ignore"):
                runtime.read_mesh(path)
        except MCFCError as error:
            assert name in str(error)
            refused += 1
    assert refused > 50


def test_calculix_shells_and_fluid_elements(tmp_path):
    nodes = "*NODE\n" + "".join(f"{n + 1}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(CORNERS))
    surfaces = "".join(f"*SURFACE, NAME=S{n}\n1, S{n}\n" for n in range(1, 7))
    (tmp_path / "a.inp").write_text(nodes + "*ELEMENT, TYPE=S4R\n1, 1, 2, 3, 4\n" + surfaces)
    shell = runtime.read_mesh(tmp_path / "a.inp")
    assert [size(shell, (dx if n < 3 else ds)(f"S{n}")) for n in range(1, 7)] == pytest.approx([6, 6, 2, 3, 2, 3])
    (tmp_path / "a.inp").write_text(nodes + "*ELEMENT, TYPE=F3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8\n" + surfaces)
    assert size(runtime.read_mesh(tmp_path / "a.inp"), ds("S3")) == pytest.approx(10)


def test_a_format_whose_groups_are_dropped_says_so(tmp_path):
    import meshio

    meshio.write(tmp_path / "part.mdpa", meshio.Mesh(CORNERS, [("hexahedron", [list(range(8))])]))
    with pytest.warns(MCFCWarning, match="sub model parts"):
        runtime.read_mesh(tmp_path / "part.mdpa")
