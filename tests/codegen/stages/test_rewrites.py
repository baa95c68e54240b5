"""Each rewrite keeps a program's results, and has the effect that it is there for."""

import pytest
from support import assert_close, functions
from support.stages import built, results

from mcfc import *
from mcfc.codegen.spec.request import Job
from mcfc.codegen.stages import counting, ir, sum_factorisation
from mcfc.codegen.stages.hoisting import hoist
from mcfc.codegen.stages.low_rank import low_rank
from mcfc.codegen.stages.modes import in_modes
from mcfc.codegen.stages.stacking import stack
from mcfc.codegen.stages.tables import drop_identities, multiply_tables, reference_tensors
from mcfc.codegen.stages.unrolling import unroll

u, v, w = functions(FiniteElement("P", tetrahedron, 3))


def contractions(program):
    return [stage for stage in program.stages if isinstance(stage, ir.Contract)]


def share_of_flops(before, after):
    """Check that two programs agree, and return the second's flops over the first's."""
    assert_close(results(after), results(before), 1e-10)
    return counting.flops(after) / counting.flops(before)


def test_reference_tensors_remove_the_sum_over_points():
    program, _ = built(inner(grad(u), grad(v)) * dx(degree=8))
    rewritten = reference_tensors(program)
    assert share_of_flops(program, rewritten) < 0.1
    assert not any(axis.name == "q" for stage in contractions(rewritten) for x in stage.terms for axis in x.axes)


def test_reference_tensors_leave_factors_that_vary():
    program, _ = built(w * u * v * dx)
    assert reference_tensors(program) == program


def test_modes_are_fewer_than_points():
    program = reference_tensors(built(inner(grad(w), grad(v)) * dx)[0])
    rewritten = in_modes(program)
    assert share_of_flops(program, rewritten) < 0.8
    assert {axis.size for stage in contractions(rewritten) for axis in stage.result.axes if axis.name == "q"} == {10}


def test_modes_do_not_apply_to_a_nonlinear_integrand():
    assert in_modes(reference_tensors(built(w**2 * v * dx)[0])) is None


def test_low_rank_saves_work_on_derivatives():
    _, q, p = functions(FiniteElement("P", tetrahedron, 2))
    program, _ = built(exp(p.dx(0) / 1000) * inner(grad(p), grad(q)) * dx(degree=6))
    assert share_of_flops(program, low_rank(program)) < 0.9


@pytest.mark.parametrize(("job", "most"), [(Job.ACTION, 0.2), (Job.TENSOR, 0.2), (Job.DIAGONAL, 0.2)])
def test_sum_factorisation_saves_most_of_the_work(job, most):
    p, q, f = functions(FiniteElement("Q", hexahedron, 3))
    program, points = built(f * (inner(grad(p), grad(q)) + p.dx(0) * q) * dx(degree=7), job)
    assert sum_factorisation.applies(program, points)
    assert share_of_flops(program, sum_factorisation.sum_factorise(program, points)) < most


def test_sum_factorisation_does_not_apply_to_simplices():
    assert not sum_factorisation.applies(*built(u * v * dx))


def test_hoisting_leaves_only_what_varies_at_the_points():
    program, _ = built(w * inner(grad(w), grad(v)) * dx)
    rewritten = hoist(program)
    assert share_of_flops(program, rewritten) <= 1
    (at_points,) = (stage for stage in rewritten.stages if isinstance(stage, ir.Pointwise) and stage.axes)
    assert not any("coordinates" in load.array.name for load in ir.reads(at_points))


def test_stacking_makes_one_product_of_the_derivatives():
    program, _ = built(w * inner(grad(w), grad(v)) * dx)
    rewritten = stack(program)
    assert share_of_flops(program, rewritten) == pytest.approx(1, abs=0.01)
    assert [len(stage.terms) for stage in contractions(rewritten)] == [1, 1]


def test_a_diagonal_has_one_table_for_each_factor():
    program, _ = built(w * inner(grad(u), grad(v)) * dx, Job.DIAGONAL)
    rewritten = multiply_tables(program)
    assert share_of_flops(program, rewritten) < 1
    assert [len(term.operands) for term in contractions(rewritten)[-1].terms] == [2] * 6


def test_dofs_at_the_points_are_not_multiplied_by_the_identity():
    _, q, p = functions(FiniteElement("Q", quadrilateral, 4))
    program = sum_factorisation.sum_factorise(*built(p**2 * q * dx(degree=7, scheme="GLL")))
    rewritten = drop_identities(program)
    assert share_of_flops(program, rewritten) <= 1
    assert len(contractions(rewritten)) == len(contractions(program)) - 2


def test_unrolling_skips_the_zeros_of_tables():
    p, q, _ = functions(FiniteElement("P", triangle, 2))
    program = reference_tensors(built(inner(grad(p), grad(q)) * dx)[0])
    rewritten = unroll(program)
    assert share_of_flops(program, rewritten) < 0.7
    assert [type(stage) for stage in rewritten.stages] == [ir.Gather, ir.Pointwise, ir.Scatter]


def test_flops_and_traffic_of_a_product_are_those_counted_by_hand():
    program, points = built(w**2 * v * dx(degree=9))
    to_points, to_dofs = map(counting.stage_flops, contractions(program))
    assert to_points == to_dofs == 2 * 20 * points.count
    assert counting.moved_reals(program) == 20 + 4 * 3 + 20
