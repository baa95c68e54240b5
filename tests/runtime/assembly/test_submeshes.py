"""Forms with functions on a mesh and its submeshes."""

import numpy as np
import pytest
import scipy.sparse
from support import assembled, assert_close, bent, box, random_values, reference, shared_mesh, shuffled

from mcfc import *
from mcfc import runtime


def halves(cell, n=2):
    return shuffled(box(cell, n)).with_tags(
        {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5}, {"cut": lambda x: x[0] == 0.5, "end": lambda x: x[0] == 1}
    )


@pytest.mark.parametrize("name", ["triangle", "tetrahedron", "hexahedron", "curved_tetrahedra"])
def test_facets_give_what_their_own_mesh_does(name):
    mesh = shared_mesh(name) if "curved" in name else shuffled(bent(box(name)))
    measure = ds if "curved" in name else ds + dS
    facets = runtime.submesh(mesh, measure)
    element = FiniteElement("P", facets.cell, 3)
    results = []
    for space, host in ((element, facets), (FunctionSpace(facets, element), mesh)):
        u, v, w = TrialFunction(space), TestFunction(space), Coefficient(space)
        a = w * (inner(grad(u), grad(v)) + u * v)
        gauss = {"degree": 16, "scheme": "gauss"}
        form = a * dx(**gauss) if host is facets else a * ds(**gauss) + a("-") * dS(**gauss) * int(measure is not ds)
        results.append(reference(form, host, {w: runtime.interpolate(element, facets, lambda x: x[0], device="numpy")}))
    assert_close(*results, 1e-9)


@pytest.mark.parametrize(("cell", "device"), [("tetrahedron", "opencl"), ("quadrilateral", "cuda")])
def test_kernels_agree_with_the_reference(cell, device):
    mesh = halves(cell)
    right, cut = runtime.submesh(mesh, dx(2)), runtime.submesh(mesh, dS("cut"))
    W = MixedFunctionSpace(FunctionSpace(mesh, "P", 1), FunctionSpace(right, "N1curl", 2), FunctionSpace(cut, "DG", 1))
    (u, z, p), (v, y, q), w = TrialFunctions(W), TestFunctions(W), Coefficient(W)
    a = u * v * dx + w[1] * inner(z, grad(v) + y) * dx(right) + (inner(z, grad(q))("+") + p * v) * dS("cut")
    values, assembler = random_values(a, mesh), runtime.Assembler(a, mesh, device=device)
    expected = reference(a, mesh, values)
    assert_close(assembler.assemble(values), expected)
    assert_close(assembler.operator(values) @ values[w], expected @ values[w])
    blocks = [[block and reference(block, mesh, values) for block in row] for row in extract_blocks(a)]
    assert [[block is None for block in row] for row in blocks] == [[0, 0, 0], [1, 0, 1], [1, 0, 1]]
    assert_close(scipy.sparse.block_array(blocks).tocsr(), expected)


def test_a_multiplier_is_the_flux(tmp_path):
    mesh, x = halves("triangle", 4), triangle.x
    end = runtime.submesh(mesh, ds("end"))
    W = MixedFunctionSpace(FunctionSpace(mesh, "P", 2), FunctionSpace(end, "P", 1))
    (u, p), (v, q), exact = TrialFunctions(W), TestFunctions(W), x[0] * x[1] + 2 * x[0]
    a = inner(grad(u), grad(v)) * dx - (p * v + u * q) * dx(end)
    L = dot(grad(exact), triangle.n) * v * ds(0) - exact * q * ds("end")
    field, flux = runtime.solve(a == L, mesh).split()
    assert (field.at([0.3, 0.5]), flux.at([1, 0.3])) == pytest.approx((0.75, 2.3))
    runtime.write(tmp_path / "flux.vtu", flux=flux)
    assert runtime.read_mesh(tmp_path / "flux.vtu").num_cells == 4


def test_two_domains_are_coupled_across_their_interface():
    """The jump is the flux times a resistance of 1, so the flux is 1/2."""
    mesh = halves("triangle", 4)
    W = MixedFunctionSpace(*(FunctionSpace(runtime.submesh(mesh, dx(tag)), "P", 2) for tag in (1, 2)))
    (u1, u2), (v1, v2) = TrialFunctions(W), TestFunctions(W)
    a = inner(grad(u1), grad(v1)) * dx(1) + inner(grad(u2), grad(v2)) * dx(2)
    a += (u2("+") - u1("-")) * (v2("+") - v1("-")) * dS("cut")
    bcs = [runtime.DirichletBC(W, 0, lambda x: x[0] == 0, sub=0), runtime.DirichletBC(W, triangle.x[0], "end", sub=1)]
    left, right = runtime.solve(a == 0, mesh, bcs=bcs).split()
    assert (left.at([0.5, 0.3]), right.at([0.5, 0.3])) == pytest.approx((0.25, 0.75))


def test_a_hybridised_method_is_exact_for_its_polynomials():
    mesh, x, n = shuffled(bent(box("triangle", 3))), triangle.x, triangle.n
    W = MixedFunctionSpace(FunctionSpace(mesh, "DG", 2), FunctionSpace(runtime.submesh(mesh, ds + dS), "DG", 2))
    (u, p), (v, q), exact = TrialFunctions(W), TestFunctions(W), x[0] ** 2 + x[0] * x[1]
    flux = 100 * (u - p) * (v - q) - dot(grad(u), n) * (v - q) - dot(grad(v), n) * (u - p)
    a = inner(grad(u), grad(v)) * dx + flux * ds + (flux("+") + flux("-")) * dS
    found = runtime.solve(a == -2 * v * dx, mesh, bcs=[runtime.DirichletBC(W, exact, sub=1)], device="numpy")
    assert found.sub(0).at([0.5, 0.4]) == pytest.approx(0.45)


def test_functions_pass_between_a_mesh_and_its_submesh():
    mesh = halves("hexahedron")
    u = runtime.interpolate(FiniteElement("P", hexahedron, 2), mesh, lambda x: x[0] * x[1] ** 2)
    for measure in (dx(2), ds("end")):
        part = runtime.submesh(mesh, measure)
        assert runtime.interpolate(FiniteElement("P", part.cell, 3), part, u).at([1, 0.3, 0.6]) == pytest.approx(0.09)
        w = Coefficient(FunctionSpace(part, "P", 1))
        moved = mesh.with_points(2 * mesh.points)
        size = 2**part.cell.tdim * reference(1 * measure(domain=mesh), mesh)
        assert assembled(w * dx(part), moved, {w: runtime.interpolate(w.ufl_element(), part, 1)}) == pytest.approx(size)


def test_integrals_beyond_a_submesh_are_refused():
    mesh = halves("triangle")
    v, q = (TestFunction(FunctionSpace(runtime.submesh(mesh, measure), "P", 1)) for measure in (dx(1), ds("end")))
    for form, message in (
        (v * dx, "4 of the 8"),
        (v * dS("cut"), "larger cell tag"),
        (q * ds, "outside"),
        (q * dx, "ds"),
    ):
        with pytest.raises(MCFCError, match=message):
            reference(form, mesh)
    with pytest.raises(MeshError, match="no cells"):
        runtime.submesh(mesh, ds("cut"))
    assert np.size(reference(v("-") * dS("cut"), mesh)) == 6


def test_submeshes_keep_their_meaning_through_tags_and_pickles():
    import pickle

    square = runtime.unit_square(4).with_tags({1: lambda x: x[0] < 0.5})
    half = runtime.submesh(square, dx(1)).with_tags({1: lambda x: x[1] < 0.5})
    half, quarter = pickle.loads(pickle.dumps((half, runtime.submesh(half, dx(1)))))
    w = Coefficient(FunctionSpace(quarter, "P", 1))
    f = runtime.interpolate(FiniteElement("P", triangle, 1), quarter, lambda x: x[1], device="numpy")
    assert runtime.assemble(w * dx(1), half, {w: f}) == pytest.approx(1 / 16)


@pytest.mark.parametrize("cell", [triangle, quadrilateral])
@pytest.mark.parametrize("measure", [ds("inlet"), dx(1)], ids=["facets", "cells"])
def test_a_field_on_a_submesh_is_a_boundary_value(cell, measure):
    mesh = runtime.unit_square(4, cell).with_tags({1: lambda x: x[0] < 0.5}, {"inlet": lambda x: x[0] == 0})
    V, x = VectorElement("P", cell, 2), SpatialCoordinate(cell)
    g = Coefficient(FunctionSpace(runtime.submesh(mesh, measure), "P", 2))
    problem = inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx == 0
    bc = runtime.DirichletBC(V, as_vector([g, g * x[1] ** 0 + 1]), "inlet")
    found = runtime.solve(problem, mesh, {g: lambda x: x[1] ** 2}, bc)
    assert found.at([0, 0.3]) == pytest.approx([0.09, 1.09])
    with pytest.raises(InputError, match="outside the submesh"):
        runtime.solve(problem, mesh, {g: 1}, runtime.DirichletBC(V, as_vector([g, g])))


@pytest.mark.parametrize("cell", [triangle, tetrahedron, hexahedron], ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_a_flux_is_interpolated_onto_the_boundary(device, cell, dtype):
    mesh, x = shuffled(box(cell, 2)), SpatialCoordinate(cell)
    wall, w = runtime.submesh(mesh, ds), Coefficient(FiniteElement("Lagrange", cell, 2))
    values = {w: runtime.interpolate(w.ufl_element(), mesh, x[0] ** 2 + 3 * x[1], device=device, dtype=dtype)}
    element = FiniteElement("DG" if wall.cell.is_simplex() else "DQ", wall.cell, 1)
    flux = runtime.interpolate(element, wall, dot(grad(w), FacetNormal(cell)), values)
    points = np.array([[1, 0.3, 0.2], [0, 0.3, 0.2], [0.3, 0, 0.2], [0.3, 1, 0.2]])[:, : cell.gdim]
    assert_close(flux.at(points), [2, 0, -3, 3])
    with pytest.raises(InputError, match="interior facets"):
        inside = runtime.submesh(mesh, dS)
        runtime.interpolate(element, inside, FacetNormal(cell)[0])
