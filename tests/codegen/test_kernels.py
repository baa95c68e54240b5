import loopy
import numpy as np
import pytest
from support import assembled, assert_close, box, functions, python, reference

from mcfc import *
from mcfc import runtime
from mcfc.codegen import Schedule, compile_form


def poisson(element):
    u, v, _ = functions(element)
    return inner(grad(u), grad(v)) * dx(degree=2 * element.degree() - 2 * element.cell().is_simplex())


def flops(form, **options):
    return sum(kernel.flops for kernel in compile_form(form, **options))


def test_the_flops_of_a_hexahedral_action_grow_as_p_to_the_fourth():
    """With n = p + 1 they are a n⁴ + b n³, so that flops / n³ is linear in n. Without sum factorisation it is cubic."""
    per_point = [flops(action(poisson(FiniteElement("Q", hexahedron, p)))) / (p + 1) ** 3 for p in (3, 5, 7, 9)]
    steps = np.diff(per_point)
    assert (steps > 0).all() and steps.max() < 1.25 * steps.min()
    assert flops(action(poisson(FiniteElement("Q", hexahedron, 5))), schedule="teams+staged") > 8 * 6**3 * per_point[1]


def test_equal_and_zero_blocks_cost_nothing():
    scalar = FiniteElement("P", tetrahedron, 2)
    assert flops(poisson(VectorElement(scalar))) == flops(poisson(scalar))


def test_a_reference_tensor_makes_the_rule_irrelevant_on_affine_cells():
    u, v, _ = functions(FiniteElement("P", tetrahedron, 3))
    high, low = (flops(inner(grad(u), grad(v)) * dx(degree=degree)) for degree in (12, 4))
    assert high == pytest.approx(low, rel=0.01)


def test_symmetry_saves_work():
    u, v, w = functions(FiniteElement("P", tetrahedron, 3))
    symmetric, skewed = (flops(w * f * dx, schedule="lanes") for f in (u.dx(0) * v.dx(0), u.dx(0) * v.dx(1)))
    assert symmetric < 0.8 * skewed


def test_derivatives_at_a_few_points_give_those_at_the_others():
    (_, v, w), mesh = functions(FiniteElement("P", tetrahedron, 2)), box(tetrahedron, 1)
    form, values = exp(w.dx(0)) * inner(grad(w), grad(v)) * dx(degree=6), {w: lambda x: x[0] * (x[0] + x[1])}
    assert flops(form, schedule="lanes+staged") < 0.7 * flops(form, schedule="teams8+staged")
    assert_close(assembled(form, mesh, values, schedule="lanes+staged"), reference(form, mesh, values), 1e-14)


def test_source_is_readable_and_says_how_to_launch():
    (kernel,) = compile_form(poisson(FiniteElement("P", triangle, 1)), "cuda", name="laplace")
    assert kernel.name == "laplace_cells" and isinstance(kernel.loopy, loopy.TranslationUnit)
    assert all(
        text in kernel.source
        for text in ("detJ", "Launch", "__global__", *(given.name + "[" for given in kernel.inputs if given.shape))
    )


def test_text_is_the_same_under_any_hash_seed(tmp_path):
    code = """
from mcfc.codegen import compile_form
W = VectorElement("P", triangle, 2) * FiniteElement("RT", triangle, 1)
w, c, n = Coefficient(W), Constant(triangle), triangle.n
z, y = split(w)
M = exp(c * div(y)) * inner(grad(z), grad(z)) * dx(degree=2) + conditional(And(c > 0, c < 1), jump(y, n)**2, 0) * dS
for target, schedule in (("cuda", "teams"), ("opencl", "lanes")):
    print(*(kernel.source for kernel in compile_form(derivative(derivative(M, w), w), target, schedule=schedule)))
"""
    first, second = (python(code, PYTHONHASHSEED=seed, MCFC_CACHE_DIR=tmp_path / seed).stdout for seed in "12")
    assert first == second and "__global__" in first


@pytest.mark.parametrize(("target", "schedule"), [("opencl", "lanes+staged"), ("cuda", "threads+staged")])
def test_a_transformed_loopy_kernel_assembles(target, schedule):
    form, mesh = poisson(FiniteElement("P", triangle, 2)), box(triangle)
    (kernel,) = compile_form(form, target, schedule=schedule)
    transformed = kernel.with_loopy(loopy.split_iname(kernel.loopy, "k", 2, inner_tag="unr"))
    assert "k_outer" in transformed.source and "k_outer" not in kernel.source
    assembler = runtime.Assembler(form, mesh, device=target, kernels=[transformed])
    assert_close(assembler.assemble(), reference(form, mesh))
    assert assembler.kernels[0].source == transformed.source


def test_a_kernel_of_another_form_is_refused():
    form = poisson(FiniteElement("P", triangle, 2))
    with pytest.raises(InputError, match="not for this form"):
        assembled(2 * form, box(triangle), kernels=compile_form(form))


@pytest.mark.parametrize("text", ["warp", "lanes3", "threads+patches", "teams+fast", "teams999"])
def test_bad_schedules_are_named(text):
    with pytest.raises(InputError, match="schedule"):
        compile_form(poisson(FiniteElement("P", triangle, 1)), schedule=text)


def test_schedules_are_values():
    (kernel,) = compile_form(poisson(FiniteElement("P", triangle, 1)), schedule=Schedule("threads", 64))
    assert kernel.schedule == Schedule("threads", 64, "two-pass", "unrolled") and kernel.block == (64, 1)


def test_tables_past_constant_memory_become_arguments():
    u, v, w = functions(FiniteElement("P", tetrahedron, 4))
    form, mesh = w * inner(grad(u), grad(v)) * dx, box(tetrahedron, 1)
    assert any(given.role == "table" for given in compile_form(form, "cuda")[0].inputs)
    assert_close(assembled(form, mesh, {w: 2}, device="cuda"), reference(form, mesh, {w: 2}))


@pytest.mark.parametrize("schedule", ["teams", "teams4", "lanes", "lanes+staged", "plain"])
def test_dof_maps_are_named_in_a_fixed_order(schedule):
    f, g = (Coefficient(FiniteElement("P", triangle, degree)) for degree in (3, 2))
    (kernel,) = compile_form(exp(g) * f.dx(0) * dx(degree=2), schedule=schedule)
    degrees = {given.name: given.subject.basis.element.degree() for given in kernel.inputs if given.role == "nodes"}
    assert degrees == {"nodes": 1, "nodes_1": 3, "nodes_2": 2}
