"""Forms on DOLFINx's objects give DOLFINx's tensors, entry by entry."""

import numpy as np
import pytest
from support import assert_close, bent, box, reference, shared_mesh, shuffled

import mcfc
from mcfc import runtime
from mcfc.runtime.dolfinx import Assembler, assemble

MPI = pytest.importorskip("mpi4py.MPI")
dolfinx, ufl, basix = map(pytest.importorskip, ("dolfinx", "ufl", "basix.ufl"))
fem, element, inner, grad, dx, ds, dS = dolfinx.fem, basix.element, ufl.inner, ufl.grad, ufl.dx, ufl.ds, ufl.dS


def their_mesh(name):
    mesh = shuffled(bent(box(name, 2 if name.endswith("hedron") else 3))) if hasattr(mcfc, name) else shared_mesh(name)
    domain = ufl.Mesh(element("P", mesh.cell.name, mesh.degree, shape=(mesh.cell.gdim,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells.astype(np.int64), domain, mesh.points.copy())


def compiled(form):
    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]})


def theirs(form, **options):
    arity = len(form.arguments())
    tensor = (fem.assemble_scalar, fem.assemble_vector, fem.assemble_matrix)[arity](compiled(form), **options)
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
    prisms = ufl.Mesh(element("P", "prism", 1, shape=(3,)))
    complex_function = fem.Function(w.function_space, dtype=np.complex128)
    for form, name in (
        (1j * u * v * dx, "complex"),
        (complex_function * v * dx, "complex"),
        (ufl.cell_avg(w) * dx, "CellAvg"),
        (1 * dx(prisms), "prism"),
    ):
        with pytest.raises(mcfc.UnsupportedError, match=name):
            reference(form, box("triangle"))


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
