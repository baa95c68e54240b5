"""Files as their writers make them. The readers of gmsh and Abaqus have tests of their own."""

import gzip
import json

import meshio
import numpy as np
import pytest
from support import DATA, box, gmsh_files, reference, shuffled

import mcfc
from mcfc import *
from mcfc import runtime

EXPECTED = json.loads((DATA / "meshes.json").read_text())


def size(mesh, measure):
    return reference(1 * measure(domain=mesh.cell, degree=6), mesh)


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_other_programs_have_their_sizes(name):
    expected, mesh = EXPECTED[name], runtime.read_mesh(DATA / "meshes" / name)
    if "error" in expected:
        with pytest.raises(MeshError, match=expected["error"]):
            reference(1 * dx(getattr(mcfc, expected["cell"])), mesh)
        return
    assert size(mesh, dx) == pytest.approx(expected["measure"], 1e-5)
    for measure in ("dx", "ds"):
        for tag, value in expected.get(measure, {}).items():
            assert size(mesh, getattr(mcfc, measure)(int(tag) if tag.isdigit() else tag)) == pytest.approx(value)


def test_a_flat_mesh_in_another_plane_is_read_with_axes():
    path = DATA / "meshes" / "xz.msh"
    with pytest.raises(MeshError, match="axes='xz'"):
        reference(1 * dx(triangle), runtime.read_mesh(path))
    assert reference(1 * dx(triangle), runtime.read_mesh(path, axes="xz")) == pytest.approx(
        size(runtime.read_mesh(path), dx)
    )
    with pytest.raises(MeshError, match="would drop z"):
        runtime.read_mesh(path, axes="xy")
    tilted = runtime.Mesh(box(triangle).points @ [[1, 0, 1], [0, 1, 1]], box(triangle).cells, triangle)
    with pytest.raises(MeshError, match="tilted plane"):
        reference(1 * dx(triangle), tilted)


def test_repeated_sections_of_gmsh_are_all_read(tmp_path):
    first, second = (gmsh_files.write("2.2", False, [element]).decode() for element in gmsh_files.ELEMENTS[3:])
    (tmp_path / "a.msh").write_text(first + second[second.index("$Elements") :])
    assert size(runtime.read_mesh(tmp_path / "a.msh"), dx("all")) == pytest.approx(1)


@pytest.mark.parametrize(("cell", "degree"), [(c, d) for c in (triangle, tetrahedron, hexahedron) for d in (1, 2)])
def test_our_own_output_is_a_connected_mesh_with_its_tags(tmp_path, cell, degree):
    mesh = shuffled(box(cell, 2)).with_tags({3: lambda x: x[0] < 0.5})
    runtime.write(tmp_path / "u.vtu", u=runtime.Function(FiniteElement("DG", cell, degree), mesh))
    read = runtime.read_mesh(tmp_path / "u.vtu")
    assert [size(read, measure) for measure in (dx, dx(3), ds)] == pytest.approx([1, 0.5, 2 * cell.tdim])


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended"])
@pytest.mark.parametrize("options", [("None", 32, 0), ("ZLib", 64, 0), ("LZMA", 32, 1), ("None", 64, 1)], ids=str)
def test_every_encoding_that_vtk_writes(tmp_path, mode, options):
    vtk = pytest.importorskip("vtk")
    source, writer = vtk.vtkCellTypeSource(), vtk.vtkXMLUnstructuredGridWriter()
    source.SetCellType(vtk.VTK_LAGRANGE_HEXAHEDRON)
    source.SetCellOrder(2)
    source.SetBlocksDimensions(2, 3, 2)
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(tmp_path / "a.vtu"))
    writer.SetNumberOfPieces(2)
    for setting in (f"DataModeTo{mode}", f"CompressorTypeTo{options[0]}", f"HeaderTypeToUInt{options[1]}"):
        getattr(writer, f"Set{setting}")()
    writer.SetEncodeAppendedData(options[2])
    writer.Write()
    mesh = runtime.read_mesh(tmp_path / "a.vtu")
    assert [size(mesh, dx), size(mesh, ds)] == pytest.approx([12, 32])
    data = (tmp_path / "a.vtu").read_bytes()
    (tmp_path / "a.vtu").write_bytes(data[: len(data) * 3 // 4])
    with pytest.raises(FileError, match="truncated"):
        runtime.read_mesh(tmp_path / "a.vtu")


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_xdmf_with_cells_and_facets_in_one_topology(tmp_path, storage):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [1, 2, 3]]), ("line", [[2, 3], [1, 3]])]
    grid = meshio.Mesh([[0.0, 0], [2, 0], [0, 1], [2, 1]], cells, cell_data={"id": [[5], [1, 2], [5, 6]]})
    grid.write(tmp_path / "a.xdmf", data_format=storage)
    mesh = runtime.read_mesh(tmp_path / "a.xdmf")
    assert [size(mesh, measure) for measure in (dx(2), ds(5), ds(6))] == pytest.approx([1, 4, 1])


def test_tags_in_several_arrays_are_named_after_them(tmp_path):
    square = box(triangle, 1)
    meshio.Mesh(square.points, [("triangle", square.cells)], cell_data={"a": [[1, 2]], "b": [[2, 2]]}).write(
        tmp_path / "a.xdmf"
    )
    assert {tag: len(cells) for tag, cells in runtime.read_mesh(tmp_path / "a.xdmf").cell_tags.items()} == {
        "a:1": 1, "a:2": 1, "b:2": 2
    }  # fmt: skip


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_what_dolfinx_writes(tmp_path, cell):
    MPI = pytest.importorskip("mpi4py.MPI")
    dolfinx = pytest.importorskip("dolfinx")
    tdim, tools = Cell(cell).tdim, dolfinx.mesh
    make = (tools.create_unit_interval, tools.create_unit_square, tools.create_unit_cube)[tdim - 1]
    source = make(MPI.COMM_SELF, *[4] * tdim, *[tools.CellType[cell]] * (tdim > 1))
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(source)
        for dimension, place in ((tdim, lambda x: x[0] < 0.3), (tdim - 1, lambda x: x[0] > 0.9)):
            source.topology.create_connectivity(dimension, tdim)
            tags = tools.meshtags(source, dimension, tools.locate_entities(source, dimension, place), 7)
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, source.geometry)
        for element in (("P", 1), ("DG", 0)):
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(source, element), name=element[0])
            function.x.array[:] = 0.5
            file.write_function(function, 0.0)
            file.write_function(function, 1.0)
    mesh = runtime.read_mesh(tmp_path / "a.xdmf")
    assert [size(mesh, measure) for measure in (dx, dx(7), ds(7))] == pytest.approx([1, 0.25, 1])
    for element in (("P", 1), ("P", 2), ("DG", 1)):
        with dolfinx.io.VTKFile(MPI.COMM_SELF, tmp_path / "b.pvd", "w") as file:
            file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(source, element)))
        mesh = runtime.read_mesh(tmp_path / "b.pvd")
        assert [size(mesh, dx), size(mesh, ds)] == pytest.approx([1, 2 * tdim])


def dolfin_file(body):
    return f'<?xml version="1.0"?>\n<dolfin>{body}</dolfin>'


def dolfin_function(dimension, values):
    entities = "".join(f'<entity index="{n}" value="{value}"/>' for n, value in enumerate(values))
    return dolfin_file(f'<mesh_function type="uint" dim="{dimension}" size="{len(values)}">{entities}</mesh_function>')


def dolfin_mesh(mesh, domains=""):
    points = "".join(f'<vertex index="{n}" x="{x}" y="{y}"/>' for n, (x, y) in enumerate(mesh.points))
    cells = "".join(f'<triangle index="{n}" v0="{a}" v1="{b}" v2="{c}"/>' for n, (a, b, c) in enumerate(mesh.cells))
    body = f'<vertices size="{len(mesh.points)}">{points}</vertices><cells size="{mesh.num_cells}">{cells}</cells>'
    return dolfin_file(f'<mesh celltype="triangle" dim="2">{body}<domains>{domains}</domains></mesh>')


@pytest.mark.parametrize("order", [list, sorted], ids=["as cells meet them", "by their vertices"])
def test_legacy_dolfin_with_the_files_of_dolfin_convert(tmp_path, order):
    mesh = shuffled(box(triangle, 4))
    edges = order(dict.fromkeys(edge for a, b, c in np.sort(mesh.cells).tolist() for edge in ((b, c), (a, c), (a, b))))
    (tmp_path / "a.xml.gz").write_bytes(gzip.compress(dolfin_mesh(mesh).encode()))
    on_right = (mesh.points[np.array(edges), 0] == 1).all(axis=1)
    (tmp_path / "a_facet_region.xml").write_text(
        dolfin_function(1, np.where(on_right, 3, 2**64 - 1 + np.zeros(1, "u8")))
    )
    (tmp_path / "a_physical_region.xml").write_text(
        dolfin_function(2, 1 + (mesh.points[mesh.cells, 0].max(axis=1) > 0.3))
    )
    read = runtime.read_mesh(tmp_path / "a.xml.gz")
    assert [size(read, dx(1)), reference(triangle.x[0] * ds(3), read)] == pytest.approx([0.25, 1])
    assert list(read.facet_tags) == [3]


def test_legacy_dolfin_with_tags_inside(tmp_path):
    value = '<value cell_index="0" local_entity="2" value="4"/>'
    domains = f'<mesh_value_collection type="uint" dim="1" size="1">{value}</mesh_value_collection>'
    (tmp_path / "a.xml").write_text(dolfin_mesh(box(triangle, 1), domains))
    assert runtime.read_mesh(tmp_path / "a.xml").facet_tags[4].tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xdmf", (DATA / "meshes" / "dx_tags.xdmf").read_text(), "dx_tags.h5, which is not beside it"),
        ("a.med", "text", "as HDF5"),
        ("a.xml", "<html></html>", "starts with <html>"),
        ("a.msh", "(0 Fluent)", "no gmsh mesh"),
        ("a.vtu", '<VTKFile type="PolyData"><PolyData/></VTKFile>', "no <UnstructuredGrid>"),
        ("a.inp", "", "empty"),
        ("a.stp", "ISO-10303-21;", "meshio cannot read"),
    ],
    ids=range(7),
)
def test_a_whole_file_is_never_called_truncated(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(FileError, match=message) as caught:
        runtime.read_mesh(tmp_path / name)
    assert "truncated" not in str(caught.value).replace(str(tmp_path), "")
