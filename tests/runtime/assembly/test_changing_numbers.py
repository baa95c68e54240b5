import numpy as np
import pytest
from support import assembled, assert_close, bent, box, functions, random_values, reference

from mcfc import *
from mcfc import runtime


def sources(forms, mesh):
    return {kernel.source for form in forms for kernel in runtime.Assembler(form, mesh).kernels}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_loop_over_numbers_compiles_twice_and_gives_each_form_its_own_result(dtype):
    mesh = bent(box(triangle, 3))
    _, v, w = functions(FiniteElement("P", triangle, 2))
    x = triangle.x
    forms = [(t * w**2 * v + sin(x[0] - t / 3) * inner(grad(w), grad(v)) / 0.7) * dx(degree=4) for t in np.r_[2:9:0.7]]
    values = random_values(forms[0], mesh)
    for form in forms:
        assert_close(
            assembled(form, mesh, values, dtype=dtype), reference(form, mesh, values), 500 * np.finfo(dtype).eps
        )
    assert len(sources(forms, mesh)) == 2


def test_a_form_keeps_its_bits_whatever_was_assembled_in_between():
    mesh = bent(box(triangle, 3))
    _, v, w = functions(FiniteElement("P", triangle, 1))
    numbers = [(0.3, 0.3), (0.7, 0.7), (0.7, 0.9), (-1.1, 5)]
    forms = [(a * exp(w) + cos(b * w)) * v * dx(degree=3) for a, b in numbers]
    values = random_values(forms[0], mesh)
    first = [assembled(form, mesh, values) for form in forms]
    for form, result in zip(forms, first, strict=True):
        assert_close(result, reference(form, mesh, values))
        assert np.array_equal(assembled(form, mesh, values), result)


def test_a_tangent_stays_symmetric_when_its_moduli_become_parameters():
    w = Coefficient(VectorElement("P", tetrahedron, 1))
    F = Identity(3) + grad(w)

    def flops(mu, lmbda):
        energy = (mu / 2 * inner(F, F) - mu * ln(det(F)) + lmbda / 2 * ln(det(F)) ** 2) * dx(degree=1)
        return runtime.Assembler(derivative(derivative(energy, w), w), box(tetrahedron, 1)).kernels[0].flops

    with_literals = flops(3.1, 4.7)
    assert flops(5.3, 6.9) < 1.1 * with_literals


def test_numbers_change_beside_those_of_regions_and_kernels_can_be_handed_on():
    mesh = box(triangle, 4).with_tags({1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    v = TestFunction(FiniteElement("P", triangle, 1))
    for load in (1.5, 2.5, 3.5):
        form = 3 * (load + triangle.x[1]) * v * dx(1) + 7 * (load + triangle.x[1]) * v * dx(2)
        assert assembled(form, mesh).sum() == pytest.approx(5 * (load + 0.5))
        kernels = runtime.Assembler(form, mesh).kernels
        assert assembled(form, mesh, kernels=kernels).sum() == pytest.approx(5 * (load + 0.5))
