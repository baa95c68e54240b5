"""Complex forms, against their real and imaginary parts and against values from the mathematics."""

import cmath

import meshio
import numpy as np
import pytest
from support import assembled, assert_close, bent, box, functions, random_values, reference, shuffled

from mcfc import *
from mcfc import codegen, runtime

C = {"dtype": "complex128"}
P2 = FiniteElement("P", triangle, 2)
u, v, w = functions(P2)
x = SpatialCoordinate(triangle)
MESH = shuffled(bent(box("triangle", 3)))
ELEMENTS = [
    P2,
    VectorElement("P", triangle, 1),
    FiniteElement("N1curl", triangle, 2) * FiniteElement("DG", triangle, 0),
    TensorElement("P", triangle, 1, symmetry=True),
]


def complex_dofs(element, seed=0):
    size = runtime.Function(element, MESH).space.size
    return np.random.default_rng(seed).standard_normal((size, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("element", "device"),
    list(zip(ELEMENTS, ["cuda", "opencl", "numpy", "numpy"], strict=True)),
    ids=["scalar", "vector", "mixed", "symmetric"],
)
def test_tensors_are_made_of_real_ones(element, device):
    u, v, f = functions(element)
    mass, jumps = inner(u, v) * dx, inner(jump(grad(u)), avg(grad(v))) * dS
    expected = (2 - 3j) * reference(mass, MESH) + 1j * reference(jumps, MESH)
    a, z = (2 - 3j) * mass + 1j * jumps, complex_dofs(element)
    assembler = runtime.Assembler(a, MESH, device=device, **C)
    for own in (assembler.assemble(), assembler.operator()):
        assert_close(own @ z, expected @ z)
        assert_close(own.rmatvec(z), expected.conj().T @ z)
        assert_close(own.diagonal(), expected.diagonal())
    assert_close(assembler.assemble(), expected)
    assert_close(assembler.operator().T @ z, expected.T @ z)
    assert_close(reference(adjoint(a), MESH, **C), expected.conj().T)
    assert_close(assembled(action(a, f), MESH, {f: z}, device=device, **C), expected @ z)
    assert assembled(energy_norm(a, f), MESH, {f: z}, device=device, **C) == pytest.approx(z.conj() @ expected @ z)


@pytest.mark.parametrize("z", [0.3 + 0.4j, -2 + 1j, -0.5 - 3j, -4 + 0j])
def test_functions_take_their_principal_branch(z):
    c = Constant(triangle)
    names = ["sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan"] + ["asin", "acos"] * bool(z.imag)
    pairs = [(globals()[name](c), getattr(cmath, name)(z)) for name in names]
    pairs += [(ln(c), cmath.log(z)), (abs(c), abs(z)), (c**-3, z**-3), (c**0.7, z**0.7), (2**c, 2**z), (1 / c, 1 / z)]
    pairs += [
        (conj(c), z.conjugate()),
        (real(c), z.real),
        (imag(c), z.imag),
        (outer(as_vector([c]), as_vector([1j]))[0, 0], z.conjugate() * 1j),
    ]
    expressions, expected = zip(*pairs, strict=True)
    element = VectorElement("DG", triangle, 0, dim=len(pairs))
    found = runtime.interpolate(element, MESH, as_vector(expressions), {c: z}, **C).at([0.5, 0.5])
    assert found == pytest.approx(np.array(expected), 1e-12)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (u * v * dx, "test function must be conjugated"),
        (inner(v, u) * dx, "not sesquilinear"),
        (real(u) * conj(v) * dx, "inside real"),
        (conditional(w < 1, 1, 2) * dx, "no order"),
    ],
    ids=range(4),
)
def test_forms_that_make_no_sense_for_complex_numbers(form, message):
    with pytest.raises(FormError, match=message):
        reference(form, MESH, {w: 1}, **C)


def test_real_types_refuse_complex_numbers_and_ignore_conjugates():
    with pytest.raises(FormError, match="complex128"):
        reference(1j * v * dx, MESH)
    with pytest.raises(MCFCError, match="complex"):
        reference(w * dx, MESH, {w: 1j})
    values = random_values(w * dx, MESH)
    assert_close(reference((real(w) + imag(w)) * conj(v) * dx, MESH, values), reference(w * v * dx, MESH, values))


@pytest.mark.parametrize("options", [{}, {"matrix_free": True}, {"dtype": "complex64"}], ids=str)
def test_a_solution_in_the_space_is_found(options):
    exact = (1 + 2j) * x[0] ** 2 + 1j * x[1]
    a = (inner(grad(u), grad(v)) + (3 + 1j) * inner(u, v)) * dx
    L = inner((3 + 1j) * exact - div(grad(exact)), v) * dx
    found = runtime.solve(a == L, MESH, bcs=[runtime.DirichletBC(P2, exact)], **(C | options))
    assert found.at([0.5, 0.25]) == pytest.approx(0.25 + 0.75j, 1e-4 if "dtype" in options else 1e-8)


def test_conditions_act_on_matrices_and_vectors():
    bc = runtime.DirichletBC(P2, lambda x: x[0] + 1j * x[1])
    a, L = (2 + 1j) * inner(grad(u), grad(v)) * dx, inner(0j * x[0], v) * dx
    A, b = map(runtime.to_host, runtime.assemble_system(a, L, MESH, bcs=[bc], **C))
    assert_close(np.linalg.solve(A.toarray(), b), runtime.interpolate(P2, MESH, bc.value, **C), 1e-11)


def test_newton_needs_no_holomorphic_residual():
    F = inner(w + abs(w) ** 2 * w - 6 * (1 + 2j), v) * dx
    assert runtime.solve(F == 0, MESH, {w: 1}, unknown=w, **C).at([0.5, 0.5]) == pytest.approx(1 + 2j)


def test_element_tensors_add_up_to_the_matrix():
    assembler = runtime.Assembler((1j * inner(u.dx(0), v) + inner(u, v)) * dx, MESH, **C)
    dofs, total = assembler.spaces[0].cell_dofs, np.zeros((assembler.spaces[0].size,) * 2, complex)
    np.add.at(total, (dofs[:, :, None], dofs[:, None]), runtime.to_host(assembler.element_tensors()))
    assert_close(total, assembler.assemble().toarray())


def test_output_has_both_parts(tmp_path):
    runtime.write(tmp_path / "u.vtu", u=runtime.interpolate(P2, MESH, lambda x: x[0] - 2j * x[1], **C))
    file = meshio.read(tmp_path / "u.vtu")
    assert_close(np.stack([file.point_data["u_real"], file.point_data["u_imag"]], 1), file.points[:, :2] * [1, -2])


def test_exported_kernels_serve_an_assembler():
    a = (1j * inner(grad(u), grad(v)) + inner(u, v)) * dx
    kernels = codegen.compile_form(a, "opencl", **C)
    assert_close(assembled(a, MESH, kernels=kernels, **C), reference(a, MESH, **C))


def test_a_complex_matrix_costs_more_than_a_real_one():
    u, v, w = functions(FiniteElement("P", triangle, 1))
    real, whole = (runtime.Assembler(w * inner(u, v) * dx, box(triangle), dtype=kind).cost for kind in (float, complex))
    assert real.flops < whole.flops < 4 * real.flops and real.bytes < whole.bytes
