"""Where a mesh lies, and the precision, change no more than rounding must."""

import copy
import pickle

import numpy as np
import pytest
from support import assembled, assert_close, bent, box, functions, reference, shared_mesh, shuffled

from mcfc import *
from mcfc import runtime
from mcfc.codegen import generation
from mcfc.runtime.assembly.indexing.batches import Batches
from mcfc.runtime.assembly.indexing.sparsity import Pattern

MAP = np.array([512345.6, 5412345.7, 1234.5])


@pytest.mark.parametrize("name", ["triangles", "curved_tetrahedra", "hexahedra"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-4)])
def test_a_part_in_map_coordinates_is_as_at_the_origin(compiled, name, dtype, tolerance):
    near = shared_mesh(name)
    cell, origin = near.cell, MAP[: near.cell.gdim]
    far = near.with_points(near.points + origin)
    (_, v, w), c = functions(FiniteElement("P", cell, 2)), VectorConstant(cell)

    def results(mesh, at, **options):
        y = cell.x - c
        f = runtime.interpolate(w.ufl_element(), mesh, y[0] ** 2 + cell.x[1] / 2 - at[1] / 2, {c: at}, **options)
        step = conditional(lt(cell.x[0], c[0] + 0.3137), 1, 2)
        form = inner(grad(w), grad(v)) * dx(degree=4) + step * sin(y[1]) * v * ds(degree=3)
        return assembled(form, mesh, {w: f, c: at}, **options), f.at(mesh.points[mesh.connectivity.vertex_points])

    expected = results(near, 0 * origin, device="numpy")
    for found, exact in zip(results(far, origin, device=compiled, dtype=dtype), expected, strict=True):
        assert_close(found, exact, tolerance)


def test_a_cell_that_float32_cannot_hold_gives_a_warning():
    points = [[0, 0], [1, 0], [0, 1], [1e6, 0], [1e6 + 1, 0], [1e6, 1]]
    with pytest.warns(MCFCWarning, match="cell 1 is too small"):
        runtime.assemble(1 * dx(triangle), runtime.Mesh(points, [[0, 1, 2], [3, 4, 5]], triangle), dtype="float32")


@pytest.mark.parametrize("device", ["numpy", "opencl"])
def test_sums_over_many_cells_keep_their_digits(device):
    mesh, options = box(triangle, 300), {"device": device, "dtype": "float32"}
    W = FiniteElement("Real", triangle, 0) * FiniteElement("DG", triangle, 0)
    (c, p), (d, q) = TrialFunctions(W), TestFunctions(W)
    assembler = runtime.Assembler((c * d + p * d + p * q) * dx, mesh, **options)
    matrix, ones = assembler.assemble(), np.ones(assembler.spaces[0].size)
    found = [runtime.assemble(1 * dx(triangle), mesh, **options), assembled(d * dx, mesh, **options)[0]]
    found += [runtime.to_host(x)[0] for x in (matrix.diagonal(), assembler.operator().diagonal())]
    found += [runtime.to_host(A @ ones)[0] / 2 for A in (matrix, assembler.operator())]
    assert found == pytest.approx([1] * 6, 5e-6)


def test_a_moved_mesh_keeps_its_numbers_and_tags_and_has_new_geometry(device):
    mesh = shuffled(box(triangle, 3)).with_tags({1: lambda x: x[0] < 0.4}, {2: lambda x: x[0] == 1})
    u, v, w = functions(FiniteElement("P", triangle, 2))
    a = w * CellVolume(triangle) * inner(grad(u), grad(v)) * dx(1) + u * v * ds(2)
    f = runtime.interpolate(w.ufl_element(), mesh, lambda x: 1 + x[0], device=device)
    before = runtime.assemble(a, mesh, {w: f})
    assert f.at([0.5, 0.5]) == pytest.approx(1.5)
    moved = mesh.with_points(bent(mesh).points * [2, -1])
    anew = runtime.Mesh(moved.points, mesh.cells, triangle, dict(mesh.cell_tags), dict(mesh.facet_tags))
    g = runtime.Function(f.element, moved, f.dofs, device=device)
    found = runtime.assemble(a, moved, {w: f}, out=before).toarray()
    expected = reference(a, anew, {w: lambda x: g.at(x.T)}).toarray()
    assert_close(np.sort(found, axis=None), np.sort(expected, axis=None), 1e-10)
    assert_close(assembled(a, mesh, {w: f}), reference(a, mesh, {w: f.to_host()}))


@pytest.mark.parametrize("schedule", [None, "teams"])
def test_a_moved_mesh_builds_nothing_again(schedule, monkeypatch):
    mesh, element = box(triangle, 3), FiniteElement("P", triangle, 2)
    u, v, _ = functions(element)
    form = inner(grad(u), grad(v)) * dx + u * v * ds
    first = runtime.assemble(form, mesh, schedule=schedule)
    built = []
    for kind in (Pattern, Batches):
        monkeypatch.setattr(kind, "__init__", lambda *_, kind=kind: built.append(kind))
    monkeypatch.setattr(generation, "generate", built.append)
    monkeypatch.setattr(type(first.device), "_compile", built.append)
    second = runtime.assemble(form, mesh.with_points(3 * mesh.points), schedule=schedule)
    assert not built and second.indices is first.indices
    assert second.test.numberings[0] is first.test.numberings[0]
    assert second.to_host().sum() == pytest.approx(12)


def test_points_cannot_be_assigned_and_bad_ones_are_named():
    mesh = box(triangle)
    with pytest.raises(AttributeError, match="with_points"):
        mesh.points = 2 * mesh.points
    with pytest.raises(ValueError, match="read-only"):
        mesh.points[0] = 1
    folded = mesh.points.copy()
    folded[4] = [1.4, 0.5]
    for points, message in ((mesh.points[1:], "shape"), (folded, "tangled"), (mesh.points * np.nan, "not finite")):
        with pytest.raises(MeshError, match=message):
            mesh.with_points(points)


def test_a_function_is_copied_and_pickled_with_its_moved_mesh(device):
    mesh = box(triangle, 4)
    moved = mesh.with_points(mesh.points[:, ::-1] * [1, 3])
    f = runtime.interpolate(
        FiniteElement("P", triangle, 2), moved, lambda x: x[0] * x[1], device=device, dtype="float32"
    )
    copies = [copy.copy(f), copy.deepcopy({"f": f})["f"], pickle.loads(pickle.dumps(f))]
    f.assign(0)
    for other in copies:
        assert other.at([0.3, 2]) == pytest.approx(0.6, 1e-6) and (other.device, other.dtype) == (f.device, "float32")
    assert copies[1].mesh is moved


def test_what_cannot_be_pickled_names_the_remedy():
    u, v, _ = functions(FiniteElement("P", triangle, 1))
    matrix = runtime.assemble(u * v * dx, box(triangle))
    for thing in (
        matrix,
        runtime.Assembler(u * v * dx, box(triangle)),
        runtime.Solver(u * v * dx == v * dx, box(triangle)),
    ):
        for duplicate in (pickle.dumps, copy.deepcopy):
            with pytest.raises(UnsupportedError, match="to_host"):
                duplicate(thing)
