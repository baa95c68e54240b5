import warnings

import numpy as np
import pytest
from support import box, reference

from mcfc import *
from mcfc import runtime

NODES = "*Node\n1,0,0\n2,1,0\n3,3,0\n4,7,0\n5,0,1\n6,1,1\n7,3,1\n8,7,1\n"
#: Three rectangles of areas 1, 2 and 4.
STRIP = NODES + "*Element, type=CPS4R\n1,1,2,6,5\n2,2,3,7,6\n3,3,4,8,7\n"
CUBE = "*Node\n" + "".join(
    f"{n + 1},{x},{y},{z}\n" for n, (x, y, z) in enumerate(box(hexahedron, 1).points * [1, 2, 3])
)
CUBE += "*Element, type=C3D8I, elset=all\n1,1,2,4,3,5,6,8,7\n"
ASSEMBLY = f"""*Heading
** A comment, with *Node in it
*Part, name="The part"
{STRIP}*Elset, elset=end
3
*End Part
*Part, name=Unused
{CUBE}*End Part
*Assembly, name=A
*Instance, name=One, part="the part"
*End Instance
*Instance, name=Two, part="The part"
 10., 0., 0.
 10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
 1, 5., 5., 5.
*Nset, nset=RP
 1,
*Element, type=MASS, elset=lumped
 1, 1
*Elset, elset=first, instance=Two, generate
 1, 3, 2
*Elset, elset=mixed
 One.2, Two.end
*Nset, nset=left, instance=One
 1, 5
*Elset, elset=_top, internal, instance=One
 2, 3
*Surface, type=ELEMENT, name=top
 _top, S3
*End Assembly
*Step
*Node Output
 U
*End Step
"""


def read(folder, text, **files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content)
    (folder / "job.inp").write_text(text)
    return runtime.read_mesh(folder / "job.inp")


def sizes(mesh, *measures):
    return [reference(1 * measure(domain=mesh.cell), mesh) for measure in measures]


def test_an_assembly_has_its_instances_sets_and_surfaces(tmp_path):
    mesh = read(tmp_path, ASSEMBLY)
    cells = [dx, dx("One"), dx("end"), dx("Two.end"), dx("first"), dx("mixed")]
    assert sizes(mesh, *cells, ds("left"), ds("top")) == pytest.approx([14, 7, 8, 4, 5, 6, 1, 6])
    turned = mesh.points[mesh.cells[mesh.cell_tags["Two"]]].reshape(-1, 2)
    assert [*turned.min(axis=0), *turned.max(axis=0)] == [9, 0, 10, 7]


@pytest.mark.parametrize(
    ("sets", "area"),
    [
        ("*Elset, elset=a\n1\n*ELSET, ELSET = A\n3\n", 5),
        ("*Elset, elset=a, generate\n1, 999999999999, 2\n", 5),
        ("*Elset,\n elset=a,\n generate\n2, 3\n", 6),
        ("*Elset, elset=b\n1,\n*Elset, elset=a\nB, 2\n*Elset, elset=b\n3\n", 3),
        ('*Elset, elset="b, c"\n3\n*Elset, elset=a\n"b, c"\n', 4),
    ],
)
def test_sets_grow_nest_and_ignore_case(tmp_path, sets, area):
    assert sizes(read(tmp_path, STRIP + sets), dx("a")) == pytest.approx([area])


def test_includes_may_hold_data_lines_and_lie_in_folders(tmp_path):
    files = {"sub/all.inp": "*Node, input=sub\\nodes.txt\n*Element, type=DC2D4\n*Include, input=cells.txt\n"}
    files |= {"sub/nodes.txt": NODES.partition("\n")[2], "sub/cells.txt": "1,1,2,6,5\n"}
    assert sizes(read(tmp_path, "*Include, input=sub/all.inp\n2,2,3,7,6\n", **files), dx) == pytest.approx([3])


def test_local_and_cylindrical_systems_and_fortran_numbers(tmp_path):
    text = "*System\n1,1,0, 1,2,0\n*Node\n1,,\n2,2.D0\n*Node, system=C\n3,3,90\n*Element, type=CPE3\n1,1,2,3\n"
    assert read(tmp_path, text).points.tolist() == [[1, 1], [1, 3], [-2, 1]]


def test_faces_of_a_solid_and_its_whole_skin(tmp_path):
    surfaces = "".join(f"*Surface, name=s{n}\nall, S{n}\n" for n in range(1, 7))
    mesh = read(tmp_path, CUBE + surfaces + "*Surface, name=skin\nall,\n*Surface, name=both, combine=union\ns1, s4\n")
    x = hexahedron.x
    centres = [
        [reference(x[k] * ds(f"s{n}"), mesh) / sizes(mesh, ds(f"s{n}"))[0] for k in range(3)] for n in range(1, 7)
    ]
    expected = [[0.5, 1, 0], [0.5, 1, 3], [0.5, 0, 1.5], [1, 1, 1.5], [0.5, 2, 1.5], [0, 1, 1.5]]
    np.testing.assert_allclose(centres, expected, atol=1e-14)
    assert sizes(mesh, ds("skin"), ds("both")) == pytest.approx([22, 8])


def test_a_shell_and_a_quadratic_beam(tmp_path):
    shell = "*Node\n1,0,0,0\n2,2,0,0\n3,2,0,3\n4,0,0,3\n*Element, type=S4R, elset=a\n1,1,2,3,4\n"
    mesh = read(tmp_path, shell + "*Surface, name=up\na, SPOS\n*Surface, name=side\na, E2\n")
    assert sizes(mesh, dx("up"), ds("side")) == pytest.approx([6, 3])
    beam = read(tmp_path, "*Node\n1,0\n2,0.4\n3,1\n4,0,1\n*Element, type=B32\n1,1,2,3,4\n")
    assert beam.degree == 2 and sizes(beam, dx) == pytest.approx([1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRIP + "*Elset, elset=a\nb\n", "line 14: the set b is not defined"),
        (STRIP + "*Ngen\n1, 4\n", "NGEN.*not supported"),
        (STRIP + "*Include, input=job.inp\n", "includes itself"),
        (STRIP + "*Include, input=other.inp\n", "no file.*other.inp"),
        (STRIP + "*Element, type=U1\n4,1,2\n", "type U1"),
        (STRIP + "*Element, type=CPS4\n3,3,4,8,7\n", "element 3 is listed twice"),
        (STRIP + "*Element, type=T2D2\n4,1,8\n", "element 4 is a interval that lies on no quadrilateral"),
        (STRIP + "*Element, type=CPS8\n4,1,2,5,4,3,6,7,8\n", "mixed degrees"),
        (STRIP.replace("3,4,8", "3,9,8"), "element 3 names node 9"),
        (STRIP.replace("2,3,7,6", "2,3,7"), r"element 2 has 3 nodes, but its type 4$"),
        (STRIP[:-3], "truncated"),
        (STRIP.replace("3,3,0", "3,<width>,0"), "not '<width>'"),
        (ASSEMBLY.partition("*End Assembly")[0], "truncated"),
        (ASSEMBLY.replace("instance=Two", "instance=Three"), "no instance Three"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_read_whole_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(MCFCError, match=message):
        read(tmp_path, text)


def test_what_is_left_out_gives_a_warning(tmp_path):
    for text, message in (("*Elset, elset=a\n1, 9\n", "element 9"), ("*Tie, name=t\na, b\n", "stay apart")):
        with pytest.warns(MCFCWarning, match=message):
            read(tmp_path, STRIP + text)


def test_layout_case_and_comments_change_nothing(tmp_path):
    random, expected = np.random.default_rng(0), read(tmp_path, ASSEMBLY)
    for _ in range(60):
        lines = []
        for line in ASSEMBLY.splitlines():
            if line[0] == "*" and "=" not in line:
                line = random.choice([line.upper(), line.lower()])
            line = line.replace(",", random.choice([",", " , ", ",\t"])) + random.choice(["", " ", ","])
            lines += [line, *random.choice(["", "** 1, 2", "**"], random.integers(2))]
        mesh = read(tmp_path, "\n".join(lines))
        assert np.array_equal(mesh.points[mesh.cells], expected.points[expected.cells])
        assert {tag: list(cells) for tag, cells in mesh.cell_tags.items()} == {
            tag: list(cells) for tag, cells in expected.cell_tags.items()
        }


def test_a_damaged_file_gives_a_mesh_or_an_error_of_ours(tmp_path):
    random, refused = np.random.default_rng(0), 0
    for _ in range(600):
        text = list(ASSEMBLY)
        for at in random.integers(len(text), size=random.integers(1, 4)):
            text[at] = random.choice([*'*,="\n.-09e ', "", "99999999999999999999", "nan"])
        try:
            with warnings.catch_warnings(action="ignore", category=MCFCWarning):
                assert read(tmp_path, "".join(text)).num_cells
        except MCFCError as error:
            assert "malformed" not in str(error)
            refused += 1
    assert 100 < refused < 600
