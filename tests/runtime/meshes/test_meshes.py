import pickle

import meshio
import numpy as np
import pytest
from support import CONFORMANCE, EXAMPLES, box, gmsh_files, reference

from mcfc import *
from mcfc import runtime

x = triangle.x
FORMATS = [(version, binary) for version in ("2.2", "4.1") for binary in (False, True)]


def read(folder, data, name="part.msh"):
    (folder / name).write_bytes(data)
    return runtime.read_mesh(folder / name)


def moments(mesh):
    return [
        reference(6 * x[0] * measure, mesh)
        for measure in (dx, dx(1), dx("lower"), dx("all"), ds(4), ds("bord inférieur"), ds(0))
    ]


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_gmsh_formats_with_save_all_two_groups_and_sparse_points(tmp_path, version, binary):
    assert moments(read(tmp_path, gmsh_files.write(version, binary))) == pytest.approx([3, 2, 2, 3, 3, 3, 9])


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\r\n"), ("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("latin-1", " \n")]
)
def test_gmsh_text_as_editors_save_it(tmp_path, version, encoding, end):
    data = gmsh_files.write(version, False).decode().replace("\n", end).encode(encoding)
    assert moments(read(tmp_path, data, "pièce 1.msh")) == pytest.approx([3, 2, 2, 3, 3, 3, 9])


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_without_groups_everything_has_tag_zero(tmp_path, version, binary):
    elements = [(*element[:2], (), element[3]) for element in gmsh_files.ELEMENTS]
    mesh = read(tmp_path, gmsh_files.write(version, binary, elements))
    assert reference(x[0] * dx(0) + x[0] * ds(0), mesh) == pytest.approx(2.5)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_file_that_is_cut_anywhere_is_refused(tmp_path, version, binary):
    data = gmsh_files.write(version, binary)
    for length in range(len(data) - 1):
        with pytest.raises(FileError, match="part.msh"):
            read(tmp_path, data[:length])


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    ("element", "point", "message"),
    [
        ((2, 9, (), (10, 7, 500, 3, 3, 3)), (2, 2, 0), "mixed degrees.*element [67]"),
        ((2, 2, (), (7, 500, 99)), (2, 2, 0), "element [67] names node 99"),
        ((2, 2, (), (7, 500, 44)), (np.nan, 2, 0), r"cell 2 \(element [67].*not finite"),
        ((2, 2, (), (7, 500, 44)), (1, 2, 0), r"cell 2 \(element [67].*degenerate"),
        ((2, 2, (), (7, 500, 44)), (0.9, 0.5, 0), r"tangled.*cell 2 \(element [67]"),
    ],
)
def test_bad_cells_are_named_with_their_file(tmp_path, version, element, point, message):
    data = gmsh_files.write(version, False, [*gmsh_files.ELEMENTS, element], gmsh_files.POINTS | {44: point})
    with pytest.raises(MCFCError, match="part.msh: .*" + message):
        read(tmp_path, data)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".inp"])
@pytest.mark.parametrize("name", ["tetrahedra", "hexahedra", "curved_tetrahedra", "curved_quadrilaterals"])
def test_other_formats_give_the_same_numbers(tmp_path, name, suffix):
    path = CONFORMANCE / "meshes" / f"{name}.msh"
    original, given = runtime.read_mesh(path), meshio.read(path, "gmsh")
    kind = max(given.cells, key=lambda block: block.dim).type
    tags = np.arange(original.num_cells) % 2 + 1
    original = original.with_tags(tags)
    data = (
        {"cell_sets": {"part": [np.flatnonzero(tags == 2)]}}
        if suffix == ".inp"
        else {"cell_data": {"material": [tags]}}
    )
    meshio.Mesh(given.points, [(kind, given.cells_dict[kind])], **data).write(tmp_path / f"mesh{suffix}")
    mesh, y = runtime.read_mesh(tmp_path / f"mesh{suffix}"), original.cell.x
    found = reference(y[0] * y[1] * dx("part" if suffix == ".inp" else 2) + y[0] * ds(degree=6), mesh)
    assert found == pytest.approx(reference(y[0] * y[1] * dx(2) + y[0] * ds(degree=6), original), rel=1e-12)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".inp", ".vtk", ".unknown"])
def test_junk_is_an_error_and_no_exit(tmp_path, suffix):
    with pytest.raises(MCFCError, match=f"junk{suffix}"):
        read(tmp_path, b"<VTKFile type=", f"junk{suffix}")


def test_broken_xml_is_located(tmp_path):
    with pytest.raises(FileError, match="encoding is broken.*line 2"):
        read(tmp_path, "<VTKFile>\n<!-- é --></VTKFile>".encode("latin-1"), "part.vtu")


def test_a_truncated_abaqus_file_is_refused(tmp_path):
    text = b"*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n4, 1, 1\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n2, 2, 4, 3\n"
    assert read(tmp_path, text, "part.inp").num_cells == 2
    with pytest.raises(MCFCError, match="part.inp"):
        read(tmp_path, text[:-4], "part.inp")


def test_a_mesh_pickles_with_its_tags(tmp_path):
    mesh = read(tmp_path, gmsh_files.write("4.1", False))
    assert moments(pickle.loads(pickle.dumps(mesh))) == moments(mesh)


def test_the_bracket_has_its_groups():
    mesh = runtime.read_mesh(EXAMPLES / "bracket.msh")
    assert mesh.num_cells == len(mesh.cell_tags["steel"]) == 4328 and {"clamped", "loaded"} <= set(mesh.facet_tags)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [1, 0], [0, 1]], [[0, 1, 3]], triangle), "cell 0 names point 3"),
        (([[0, 0], [1, 0], [0, 1]], [[0, 1, -1]], triangle), "cell 0 names point -1"),
        (([[0, 0], [1, 0], [0, 1]], [[0, 1, 1.5]], triangle), "integers"),
        (([[0, 0], [1, 0], [0, 1]], [[0, 1]], triangle), "3 or 6 or 10 nodes"),
        (([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], triangle, [1, 2]), "expected 1 tags"),
        (([[0, 0], [1, 0], [0, 1], [0.2, 0.2]], [[0, 1, 2, 3]], quadrilateral), "cell 0 is tangled"),
        (([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]], triangle, None, {1: [[0, 3]]}), "no facet"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(MeshError, match=message):
        runtime.Mesh(*arguments)


@pytest.mark.parametrize("cell", [interval, triangle, quadrilateral, tetrahedron, hexahedron], ids=str)
def test_boxes_fill_the_unit_box(cell):
    assert reference(cell.x[0] * dx + 1 * ds(domain=cell), box(cell, 3)) == pytest.approx(0.5 + 2 * cell.tdim)


def test_quadrilaterals_may_be_numbered_around_or_across():
    for cells in ([[0, 1, 2, 3]], [[0, 1, 3, 2]]):
        assert reference(
            1 * dx(quadrilateral), runtime.Mesh([[0, 0], [2, 0], [0, 1], [2, 1]], cells, quadrilateral)
        ) == pytest.approx(2)
