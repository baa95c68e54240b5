"""Exported libraries assemble without Python what the reference does."""

import shutil

import numpy as np
import pytest
from support import EXAMPLES, assert_close, bent, box, functions, random_values, reference, run, shuffled
from support.libraries import Library, dof_maps_of

from mcfc import *
from mcfc import runtime
from mcfc.runtime.cli.main import main
from mcfc.runtime.exporting.library import library_files

pytestmark = pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
P3 = FiniteElement("P", triangle, 3)


def forms_on(cell):
    P1, P2 = (FiniteElement("Lagrange", cell, degree) for degree in (1, 2))
    w, c, b, n = Coefficient(P2), Constant(cell), VectorConstant(cell), FacetNormal(cell)
    W = VectorElement("Lagrange", cell, 2) * P1
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    size = CellDiameter(cell) + MinFacetEdgeLength(cell)
    if cell.is_simplex():
        size += CellVolume(cell) / FacetArea(cell) + Circumradius(cell)
    cells = w * inner(grad(u), grad(v)) * dx + 2 * p * div(v) * dx(1) + c * p * div(v) * dx(2) + u[0] * q * dx(2)
    return {
        "a": cells + avg(size) * jump(grad(p), n) * q("+").dx(0) * dS,
        "L": dot(b, v) * w * dx + size * dot(v, n) * ds(7),
        "M": sin(w) * dx + c * w("+").dx(0) * dS,
    }


def tagged(cell, n):
    mesh = shuffled(bent(box(cell, n)))
    tags = 1 + (mesh.points[mesh.cells].mean(axis=1)[:, 0] > 0.4)
    local = mesh.topology.local(cell.tdim - 1)
    sides = np.unique(np.sort(mesh.cells[:, local].reshape(-1, local.shape[1])), axis=0)
    facets = sides[(mesh.points[sides][:, :, 1] < 0.3).all(axis=1)]
    return mesh.with_tags(tags, {7: facets}), {"cell_tags": tags, "facets": facets, "facet_tags": [7] * len(facets)}


@pytest.mark.parametrize(
    ("target", "cell", "n", "options"),
    [
        ("c", triangle, 20, {}),
        ("opencl", quadrilateral, 9, {"dtype": "float32"}),
        ("cuda", triangle, 12, {}),
        ("hip", triangle, 3, {"schedule": "threads64+atomics"}),
    ],
    ids=str,
)
def test_every_job_agrees_with_the_reference(tmp_path, target, cell, n, options):
    forms, (mesh, tags) = forms_on(cell), tagged(cell, n)
    library = Library(tmp_path, forms, target, **options)
    library.create(mesh.points, mesh.cells, dof_maps_of(library, mesh), **tags)
    tolerance = 1e-4 if "dtype" in options else 1e-12
    for name, form in forms.items():
        for seed in (1, 2):
            values = random_values(form, mesh, seed)
            assert_close(library.assemble(name, values), reference(form, mesh, values), tolerance)
    values = random_values(forms["a"], mesh)
    matrix = reference(forms["a"], mesh, values)
    x = np.sin(np.arange(matrix.shape[1]))
    assert_close(library.apply("a", values, x), matrix @ x, tolerance)
    assert_close(library.diagonal("a", values), matrix.diagonal(), tolerance)
    library.functions.own_destroy(library.plan)


def test_cells_in_any_order_of_vertices_and_errors_with_their_cause(tmp_path):
    u, v, w = functions(P3)
    real = TestFunction(FiniteElement("Real", triangle, 0))
    forms = {"a": w * u * v * dx, "mean": u * real * dx}
    mesh, library = shuffled(bent(box(triangle, 6))), Library(tmp_path, forms, "c")
    maps = dof_maps_of(library, mesh)
    for changes, message in [
        ({"cells": mesh.cells + 1}, "1: entry .* of the cells is 49"),
        ({"cells": mesh.cells[:, [0, 1, 1]]}, "twice"),
        ({"points": mesh.points * np.nan}, "point 0 is not finite"),
        ({"dof_maps": ()}, "the dof map of .* is null"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            library.create(**{"points": mesh.points, "cells": mesh.cells, "dof_maps": maps} | changes)
    library.create(mesh.points, mesh.cells, maps)
    with pytest.raises(RuntimeError, match="w.* is null"):
        library.assemble("a", {})
    with pytest.raises(RuntimeError, match="mean is not square"):
        library.diagonal("mean", {})
    for name, form in forms.items():
        values = random_values(form, mesh)
        assert_close(library.assemble(name, values), reference(form, mesh, values))


def test_what_a_library_cannot_do_is_refused():
    u, v, w = functions(FiniteElement("Q", quadrilateral, 1))
    for form, message in [
        (w * dP, "not dP"),
        (CellVolume(quadrilateral) * v * dx, "CellVolume"),
        (v * dx("top"), "numbers"),
    ]:
        with pytest.raises(UnsupportedError, match=message):
            library_files("own", {"f": form}, "c")


@pytest.mark.parametrize("target", ["c", "opencl"])
def test_the_example_links_two_libraries(tmp_path, target):
    if target == "opencl" and not shutil.which("oclgrind"):
        pytest.skip("needs an OpenCL driver outside Python, such as Oclgrind")
    for name in ("hyperelasticity", "poisson_dg"):
        assert not main(
            ["compile", f"{EXAMPLES / name}.ufl", "--library", "--target", target, "-o", str(tmp_path / name)]
        )
    run("cmake", "-S", EXAMPLES / "library", "-B", tmp_path / "build", f"-DLIBRARIES={tmp_path}")
    run("cmake", "--build", tmp_path / "build", "-j2")
    printed = run(*["oclgrind"] * (target == "opencl"), tmp_path / "build" / "example").stdout
    found = {name: np.array(numbers, float) for name, *numbers in map(str.split, printed.splitlines())}

    forms = load_ufl_file(EXAMPLES / "hyperelasticity.ufl").forms
    cells = np.reshape([0, 1, 3, 7, 0, 5, 1, 7, 0, 3, 2, 7, 0, 2, 6, 7, 0, 4, 5, 7, 0, 6, 4, 7], (6, 4))
    cube = runtime.Mesh([[k & 1, k >> 1 & 1, k >> 2] for k in range(8)], cells, tetrahedron)
    values = {"u": 0.05 * np.sin(np.arange(24)), "B": (0, 0, -1), "T": (0.1, 0, 0), "mu": 1, "lmbda": 2}
    assert_close(found["F"], reference(forms["F"], cube, values))
    assert_close(found["J"], reference(forms["J"], cube, values).data)

    square = runtime.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [3, 2, 1]], triangle).with_tags(
        None, {1: [[0, 1]]}
    )
    a = load_ufl_file(EXAMPLES / "poisson_dg.ufl").forms["a"]
    dofs = runtime.Function(a.arguments()[0].ufl_element(), square).space.cell_dofs.ravel()
    matrix = reference(a, square, {"kappa": lambda x: 1 + x[0], "gamma": 20}).toarray()
    assert_close(found["a"], matrix[np.ix_(dofs, dofs)].ravel())
    assert len((EXAMPLES / "library" / "main.c").read_text().splitlines()) < 80
