"""Forms on DOLFINx's objects give DOLFINx's tensors, entry by entry."""

import numpy as np
import pytest
import scipy.sparse.linalg
from basix import ElementFamily
from support import assert_close, bent, box, reference, shared_mesh, shuffled

import mcfc
from mcfc import runtime
from mcfc.runtime.dolfinx import Assembler, assemble

MPI = pytest.importorskip("mpi4py.MPI")
dolfinx, ufl, basix = map(pytest.importorskip, ("dolfinx", "ufl", "basix.ufl"))
fem, element, inner, grad, dx, ds, dS = dolfinx.fem, basix.element, ufl.inner, ufl.grad, ufl.dx, ufl.ds, ufl.dS


def their_mesh(name):
    mesh = (
        shuffled(bent(box(name, 2 if name.endswith(("hedron", "prism")) else 3)))
        if hasattr(mcfc, name)
        else shared_mesh(name)
    )
    domain = ufl.Mesh(element("P", mesh.cell.name, mesh.degree, shape=(mesh.cell.gdim,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells.astype(np.int64), domain, mesh.points.copy())


def compiled(form, **options):
    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]}, **options)


def theirs(form, dtype=np.float64, entity_maps=None, **options):
    arity = len(form.arguments())
    tensor = (fem.assemble_scalar, fem.assemble_vector, fem.assemble_matrix)[arity](
        compiled(form, dtype=dtype, entity_maps=entity_maps), **options
    )
    return tensor if not arity else tensor.array if arity == 1 else tensor.to_scipy().tocsr()


def functions(name, own):
    V = fem.functionspace(their_mesh(name), own)
    w = fem.Function(V)
    w.x.array[:] = 0.01 * np.random.default_rng(0).standard_normal(len(w.x.array))
    return ufl.TrialFunction(V), ufl.TestFunction(V), w


def poisson(u, v, w):
    return (1 + w) * inner(grad(u), grad(v)) * dx + fem.Constant(w.function_space.mesh, 2.5) * u.dx(0) * v * ds


def maxwell(u, v, w):
    return (inner(ufl.curl(u), ufl.curl(v)) + inner(u, w) * v[0]) * dx


def facets(u, v, w):
    n, h = ufl.FacetNormal(w.function_space.mesh), ufl.CellDiameter(w.function_space.mesh)
    return (inner(ufl.avg(grad(u)), ufl.jump(v, n)) + w("+") / h("-") * u("+") * v("-")) * dS


def hyperelastic(u, v, w):
    F = ufl.variable(ufl.Identity(3) + grad(w))
    return ufl.derivative(inner(ufl.diff(inner(F, F) + ufl.ln(ufl.det(F)) ** 2, F), grad(v)) * dx(degree=3), w, u)


def mixed(u, v, w):
    (z, p), (y, q) = ufl.split(u), ufl.split(v)
    return ((1 + ufl.split(w)[1]) * inner(z, y) - p * ufl.div(y) + 2 * q * ufl.div(z)) * dx


def mass(u, v, w):
    return inner(u, v) * dx + inner(u, w) * inner(w, v) * dx


def product(cell, *parts):
    return basix.mixed_element([element(family, cell, degree, shape=shape) for family, degree, shape in parts])


MINI = basix.blocked_element(
    basix.enriched_element([element("P", "triangle", 1), element("Bubble", "triangle", 3)]), shape=(2,)
)


def vector(family, degree):
    return element(family, "triangle", degree, shape=(2,))


def interior_of(whole):
    """Return the custom element of a Basix element's functions that belong to the inside of the cell."""
    dofs, empty = whole.entity_dofs[2][0], [[np.zeros((0, 2))] * 3] * 2
    no_weights = [[np.zeros((0, 2, 0, 1))] * 3] * 2
    kind = whole.map_type, whole.sobolev_space, False, -1, whole.embedded_superdegree
    functions = np.ascontiguousarray(whole.coefficient_matrix[dofs])
    return basix.custom_element(
        whole.cell_type, [2], functions, [*empty, whole.x[2]], [*no_weights, whole.M[2]], 0, *kind
    )


RT_BUBBLES = interior_of(element("RT", "triangle", 2).basix_element)
FORMS = {
    "P4 on triangles": (poisson, "triangle", ("P", 4)),
    "P3 on tetrahedra": (poisson, "tetrahedron", ("P", 3)),
    "Q3 on hexahedra": (lambda u, v, w: w * inner(grad(u), grad(v)) * dx(degree=6), "hexahedron", ("Q", 3)),
    "curved triangles": (poisson, "curved_triangles", ("P", 2)),
    "curved tetrahedra": (poisson, "curved_tetrahedra", ("P", 1)),
    "a surface": (poisson, "sphere", ("P", 2)),
    "H(curl) of degree 2": (maxwell, "tetrahedron", ("N1curl", 2)),
    "H(curl) on quadrilaterals": (maxwell, "quadrilateral", ("RTCE", 2)),
    "interior facets": (facets, "tetrahedron", ("DG", 2)),
    "interior facets of hexahedra": (facets, "hexahedron", ("DQ", 1)),
    "hyperelasticity": (hyperelastic, "tetrahedron", ("P", 2, (3,))),
    "Taylor-Hood": (mixed, "triangle", product("triangle", ("P", 2, (2,)), ("P", 1, None))),
    "mixed H(div)": (mixed, "tetrahedron", product("tetrahedron", ("BDM", 2, None), ("DG", 1, None))),
    "MINI": (mixed, "triangle", basix.mixed_element([MINI, element("P", "triangle", 1)])),
    "prisms": (lambda u, v, w: w * inner(grad(u), grad(v)) * dx(degree=2), "prism", ("P", 1)),
    "a macro element": (poisson, "triangle", ("iso", 1)),
    "broken edge elements": (maxwell, "tetrahedron", element("N1curl", "tetrahedron", 1, discontinuous=True)),
    "a custom element": (mass, "triangle", basix.enriched_element([element("RT", "triangle", 1), RT_BUBBLES])),
    "custom vectors": (mass, "triangle", basix.enriched_element([vector("CR", 1), vector("Bubble", 3)])),
    "points of a rule": (mass, "tetrahedron", basix.quadrature_element("tetrahedron", (), "Xiao-Gimbutas", 4)),
    "symmetric tensors": (mass, "tetrahedron", element("P", "tetrahedron", 1, shape=(3, 3), symmetry=True)),
}


@pytest.mark.parametrize("name", FORMS)
def test_matrices_are_equal(name):
    make, *space = FORMS[name]
    form = make(*functions(*space))
    assert_close(assemble(form, device="opencl"), theirs(form))


def test_a_reused_assembler_reads_new_values_and_moved_points():
    _, v, w = functions("triangle", ("P", 2))
    mesh = w.function_space.mesh
    c = fem.Constant(mesh, (1.0, 2.0))
    for form in (ufl.sin(w) * inner(c, grad(v)) * dx, w * c[1] * dx):
        assembler = Assembler(form)
        for _ in range(2):
            assert_close(assembler.assemble(), theirs(form))
            c.value, w.x.array[:] = c.value + 1, w.x.array + 0.5
            mesh.geometry.x[:, 0] *= 1.5


def test_tags_and_boundary_conditions():
    u, v, w = functions("triangle", ("P", 2))
    V, mesh = w.function_space, w.function_space.mesh
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.4)
    top = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.6)
    own_dx = ufl.Measure(
        "dx", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, np.arange(18), np.arange(18, dtype=np.int32) % 3)
    )
    own_ds = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, top, 7))
    a, L = inner(grad(u), grad(v)) * own_dx + u * v * own_dx((0, 2)) + u * v * own_ds(7), v * own_dx(1)
    bcs = [fem.dirichletbc(w, fem.locate_dofs_topological(V, 1, left))]
    assert_close(assemble(a, bcs=bcs), theirs(a, bcs=bcs))
    b = theirs(L)
    fem.apply_lifting(b, [compiled(a)], [bcs])
    bcs[0].set(b)
    assert_close(assemble(L, bcs=bcs, lifting=a), b)


def test_our_own_calls_take_their_forms_and_elements():
    domain = ufl.Mesh(element("P", "triangle", 1, shape=(2,)))
    V = ufl.FunctionSpace(domain, element("P", "triangle", 2))
    u, v, f, c = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.Coefficient(V), ufl.Constant(domain)
    bc, mesh = runtime.DirichletBC(V, ufl.SpatialCoordinate(domain)[0] ** 2), box("triangle")
    assert runtime.solve(inner(grad(u), grad(v)) * dx == c * v * dx, mesh, {c: -2}, [bc]).at(
        [0.3, 0.3]
    ) == pytest.approx(0.09)
    assert runtime.solve((f**3 - 8) * v * dx == 0, mesh, {f: 1}, unknown=f).at([0.3, 0.3]) == pytest.approx(2)
    assert mcfc.codegen.compile_form(f * v * dx, "cuda")[0].flops > 0


def test_integrals_with_different_rules_add_up():
    u, v, _ = functions("quadrilateral", ("Q", 1))
    first, second = u * v * dx(degree=1), inner(grad(u), grad(v)) * dx(degree=3)
    assert_close(assemble(first + second), theirs(first) + theirs(second))


def test_what_we_lack_is_refused_by_name():
    u, v, w = functions("triangle", ("P", 1))
    hermite = ufl.FunctionSpace(w.function_space.ufl_domain(), element(ElementFamily.Hermite, "triangle", 3))
    for form, name in (
        (ufl.cell_avg(w) * dx, "CellAvg"),
        (ufl.classes.QuadratureWeight(w.function_space.mesh) * dx, "QuadratureWeight"),
        (ufl.TestFunction(hermite) * dx, "Hermite"),
    ):
        with pytest.raises(mcfc.UnsupportedError, match=name):
            reference(form, box("triangle"))


def test_complex_values_give_complex_tensors():
    u, v, w = functions("tetrahedron", ("N1curl", 1))
    z, c = fem.Function(w.function_space, dtype=np.complex128), fem.Constant(w.function_space.mesh, 2 - 1j)
    z.x.array[:] = w.x.array * (30 + 50j) + 0.2j
    a = (c * inner(ufl.curl(u), ufl.curl(v)) + ufl.exp(z[0]) * ufl.conj(z[1]) * inner(u, v)) * dx(degree=2)
    for form in (a, ufl.action(a, z), 1j * inner(z, ufl.real(z)) * ds):
        assert_close(assemble(form), theirs(form, dtype=np.complex128))


@pytest.mark.parametrize("name", ["tetrahedron", "quadrilateral", "curved_triangles", "sphere"])
def test_geometry_is_that_of_their_cells(name):
    _, v, w = functions(name, ("DG", 0))
    mesh, g = w.function_space.mesh, ufl.classes
    in_cells = [g.Jacobian, g.JacobianInverse, g.JacobianDeterminant, g.ReferenceCellEdgeVectors]
    on_facets = [g.FacetJacobian, g.FacetJacobianDeterminant, g.ReferenceNormal, g.ReferenceFacetVolume]
    if name in ("tetrahedron", "quadrilateral"):
        in_cells += [g.CellEdgeVectors, g.CellVertices]
    if name == "tetrahedron":
        on_facets += [g.FacetEdgeVectors]

    def mix(quantities):
        parts = [q(mesh)[index] if index else q(mesh) for q in quantities for index in np.ndindex(q(mesh).ufl_shape)]
        return sum(np.sin(n + 1) * part for n, part in enumerate(parts))

    form = mix(in_cells) * v * dx(degree=2) + mix(on_facets) * v * ds(degree=2)
    assert_close(assemble(form, device="numpy"), theirs(form))


@pytest.mark.parametrize(("name", "own"), [("tetrahedron", ("N1curl", 2)), ("triangle", ("P", 2))])
def test_ridge_integrals(name, own):
    _, v, w = functions(name, own)
    form = inner(w, v) * ufl.Measure("dr")
    assert_close(assemble(form), theirs(form))


def with_submeshes(name):
    """Return a mesh, its half with the cell tag 1, the mesh of all its facets, and their maps."""
    mesh = their_mesh(name)
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    cells = dolfinx.mesh.locate_entities(mesh, tdim, lambda x: x[0] < 0.75)
    facets = np.arange(mesh.topology.index_map(tdim - 1).size_local, dtype=np.int32)
    (half, to_half, *_), (skeleton, to_skeleton, *_) = (
        dolfinx.mesh.create_submesh(mesh, *part) for part in ((tdim, cells), (tdim - 1, facets))
    )
    return mesh, half, skeleton, dolfinx.mesh.meshtags(mesh, tdim, cells, 1), [to_half, to_skeleton]


@pytest.mark.parametrize("name", ["tetrahedron", "hexahedron"])
def test_blocks_on_several_meshes(name):
    mesh, half, skeleton, tags, maps = with_submeshes(name)
    spaces = [fem.functionspace(*own) for own in ((mesh, ("P", 1)), (half, ("N1curl", 1)), (skeleton, ("P", 3)))]
    (u, z, p), (v, y, q) = (make(ufl.MixedFunctionSpace(*spaces)) for make in (ufl.TrialFunctions, ufl.TestFunctions))
    w = fem.Function(spaces[2])
    w.interpolate(lambda x: 1 + x[0] * x[1])
    sides = [(7, np.array([[3, 1], [0, 2], [2, 0]], np.int32).ravel())]
    own_dx, own_ds = ufl.Measure("dx", mesh, subdomain_data=tags), ufl.Measure("ds", mesh, subdomain_data=sides)
    a = u * v * own_dx + inner(z, grad(v)) * own_dx(1) + inner(grad(u), y) * dx(half) + inner(z, y) * dx(half)
    a += w * p * v * own_ds(7) + u("-") * q("+") * dS(mesh, degree=16) + p * q * dx(skeleton)
    blocks = ufl.extract_blocks(a)
    expected = [[block and theirs(block, entity_maps=maps) for block in row] for row in blocks]
    assert_close(assemble(a, entity_maps=maps), scipy.sparse.block_array(expected).tocsr(), 1e-9)
    assert_close(assemble(blocks, entity_maps=maps, device="numpy"), scipy.sparse.block_array(expected).tocsr(), 1e-9)
    with pytest.raises(mcfc.InputError, match="entity_maps"):
        assemble(a)


def test_listed_interior_facets_keep_their_sides():
    u, v, w = functions("triangle", ("DG", 1))
    mesh = w.function_space.mesh
    mesh.topology.create_connectivity(1, 2)
    inside = np.setdiff1d(np.arange(33), dolfinx.mesh.exterior_facet_indices(mesh.topology)).astype(np.int32)
    pairs = fem.compute_integration_domains(fem.IntegralType.interior_facet, mesh.topology, inside).reshape(-1, 2, 2)
    pairs[::2] = pairs[::2, ::-1].copy()
    form = u("+") * v("-") * ufl.Measure("dS", mesh, subdomain_data=[(1, pairs.ravel())])(1)
    assert_close(assemble(form), theirs(form))


def test_conditions_on_blocks():
    mesh = their_mesh("triangle")
    spaces = [fem.functionspace(mesh, ("P", degree)) for degree in (1, 2)]
    (u, p), (v, q) = (make(ufl.MixedFunctionSpace(*spaces)) for make in (ufl.TrialFunctions, ufl.TestFunctions))
    a, bcs = (u * v + p * v + p * q) * dx, [fem.dirichletbc(3.0, np.array([1, 4], np.int32), spaces[1])]
    x = scipy.sparse.linalg.spsolve(assemble(a, bcs=bcs).tocsc(), assemble(v * dx, bcs=bcs, lifting=a))
    free = np.setdiff1d(np.arange(len(x)), [17, 20])
    assert x[[17, 20]] == pytest.approx(3)
    assert_close((assemble(a) @ x)[free], assemble([v * dx, ufl.ZeroBaseForm((q,))])[free])


def test_blocks_of_a_mixed_function_space_assemble():
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    W = ufl.MixedFunctionSpace(*(dolfinx.fem.functionspace(square, ("P", degree)) for degree in (1, 2)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    form = (u * v + p.dx(0) * v + 2 * u * q + p * q) * ufl.dx
    for block in (block for row in ufl.extract_blocks(form) for block in row):
        assert_close(runtime.dolfinx.assemble(block), dolfinx.fem.assemble_matrix(dolfinx.fem.form(block)).to_scipy())
    for block in ufl.extract_blocks((v + 3 * q) * ufl.dx):
        assert_close(runtime.dolfinx.assemble(block), dolfinx.fem.assemble_vector(dolfinx.fem.form(block)).array)


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("RT", 1)),
        ("tetrahedron", ("N1curl", 2)),
        ("hexahedron", ("RT", 2)),
        ("tetrahedron", ("P", 4, (3,))),
    ],
    ids=str,
)
def test_a_mesh_in_single_precision_orients_its_dofs(cell, element):
    kind, tdim = dolfinx.mesh.CellType[cell], 2 + (cell != "triangle")
    make = dolfinx.mesh.create_unit_square if tdim == 2 else dolfinx.mesh.create_unit_cube
    mesh = make(MPI.COMM_SELF, *[2] * tdim, kind, dtype=np.float32)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), dtype=np.float32)
    u.interpolate(lambda x: np.outer([1, 2, 2][:tdim], np.ones(x.shape[1])))
    assert runtime.dolfinx.assemble(ufl.inner(u, u) * ufl.dx) == pytest.approx(5 if tdim == 2 else 9, 1e-5)


def test_shape_derivatives():
    _, _, w = functions("triangle", ("N1curl", 1))
    mesh = w.function_space.mesh
    x, direction = ufl.SpatialCoordinate(mesh), ufl.TestFunction(fem.functionspace(mesh, ("P", 1, (2,))))
    form = ufl.derivative(ufl.curl(w) ** 2 * x[0] * dx + inner(w, ufl.FacetNormal(mesh)) * ds, x, direction)
    assert_close(assemble(form), theirs(form))


def test_a_jacobian_keeps_its_pattern_with_indices_for_petsc():
    V = fem.functionspace(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("Lagrange", 1))
    w = fem.Function(V)
    J = ufl.derivative((1 + w**2) * inner(grad(w), grad(ufl.TestFunction(V))) * dx, w)
    assembler = Assembler(J, bcs=[fem.dirichletbc(0.0, np.int32([0, 3]), V)])
    first = assembler.assemble()
    w.interpolate(lambda x: x[0] * (1 + x[1]))
    assert np.array_equal(first.indices, assembler.assemble().indices)
    assert first.nnz == 25 + 2 * 56 and first.indices.dtype == first.indptr.dtype == np.int32
