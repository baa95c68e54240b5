"""A loopy transformation leaves a kernel's result as it was, or is refused."""

import random

import loopy as lp
import pytest
from loopy.kernel.data import ConcurrentTag
from support import assembled, assert_close, bent, box, functions, random_values, reference

from mcfc import *
from mcfc.codegen import compile_form


def problems():
    u, v, w = functions(FiniteElement("P", triangle, 2))
    yield w * inner(grad(u), grad(v)) * dx, bent(box(triangle, 5))
    yield exp(w) * inner(grad(w), grad(v)) * dx(degree=4), bent(box(triangle, 5))
    _, v, w = functions(FiniteElement("Q", quadrilateral, 3))
    yield w * inner(grad(w), grad(v)) * dx(degree=7), bent(box(quadrilateral, 6))


PROBLEMS = list(problems())
SCHEDULES = ["plain", "lanes4+staged", "lanes4", "threads32+staged", "threads32", "teams4", "teams"]


def sequential_loops(kernel):
    return sorted(name for name in kernel.all_inames() if not kernel.iname_tags_of_type(name, ConcurrentTag))


def short_loops(kernel):
    return [name for name in sequential_loops(kernel) if not name.startswith(("batch", "step"))]


def split(unit, choose):
    return lp.split_iname(unit, choose(sequential_loops(unit.default_entrypoint)), choose([2, 3, 4]))


def split_and_unroll(unit, choose):
    return lp.split_iname(unit, choose(short_loops(unit.default_entrypoint)), choose([2, 3]), inner_tag="unr")


def split_with_slabs(unit, choose):
    return lp.split_iname(unit, choose(short_loops(unit.default_entrypoint)), 4, slabs=(0, 1))


def rename(unit, choose):
    name = choose(sequential_loops(unit.default_entrypoint))
    return lp.rename_iname(unit, name, f"{name}_renamed")


def turn_axes(unit, choose):
    arrays = {name: len(x.shape) for name, x in unit.default_entrypoint.temporary_variables.items()}
    name = choose(sorted(name for name, axes in arrays.items() if axes > 1))
    return lp.tag_array_axes(unit, name, ",".join(f"N{n}" for n in range(arrays[name])))


def prefetch(unit, choose):
    kernel = unit.default_entrypoint
    tables = {name for name, x in kernel.temporary_variables.items() if x.initializer is not None}
    loops = set(short_loops(kernel))
    pairs = {
        (table, loop, x.id)
        for x in kernel.instructions
        for table in tables & x.read_dependency_names()
        for loop in loops & (x.within_inames | x.reduction_inames())
        if loop.startswith("k")
    }
    table, loop, label = choose(sorted(pairs))
    return lp.add_prefetch(unit, table, [loop], default_tag=None, within=f"id:{label}")


def interchange(unit, choose):
    kernel = unit.default_entrypoint
    nests = {tuple(sorted(x.within_inames & set(short_loops(kernel)))) for x in kernel.instructions}
    loops = list(choose(sorted(nest for nest in nests if len(nest) > 1)))
    first = choose(loops)
    return lp.prioritize_loops(unit, [first, choose([name for name in loops if name != first])])


def retag(unit, choose):
    """Tags that say that a loop's iterations are independent are given only to loops for which that is true."""
    kernel = unit.default_entrypoint
    loops = [name for name in short_loops(kernel) if not name.startswith("k")]
    return lp.tag_inames(unit, {choose(loops): choose(["ilp", "ilp.seq", "unr", "l.0", "l.1", "g.0", "vec"])})


def join(unit, choose):
    kernel = unit.default_entrypoint
    loops = set(short_loops(kernel)) - {"lane", "entity"}
    nests = {tuple(sorted(x.within_inames & loops)) for x in kernel.instructions}
    return lp.join_inames(unit, choose(sorted(nest for nest in nests if len(nest) > 1))[-2:])


def chunk(unit, choose):
    return lp.chunk_iname(unit, choose(short_loops(unit.default_entrypoint)), 2)


def move(unit, choose):
    variables = unit.default_entrypoint.temporary_variables
    name = choose(sorted(name for name, x in variables.items() if x.shape and x.initializer is None))
    return lp.set_temporary_address_space(unit, name, choose(["local", "private", "global"]))


def inline(unit, choose):
    variables = unit.default_entrypoint.temporary_variables
    return lp.assignment_to_subst(unit, choose(sorted(name for name in variables if name.startswith(("K", "J")))))


EVERYDAY = [split, split_and_unroll, rename, turn_axes, prefetch, interchange]
BOLD = [retag, retag, split_with_slabs, join, chunk, move, inline]


def transformed(kernel, transformations, generator):
    """Apply one or two transformations that have something to act on. Return the unit and their names."""
    unit = kernel.loopy
    names = []
    for transformation in generator.sample(transformations, len(transformations)):
        try:
            unit = transformation(unit, generator.choice)
        except IndexError:  # there was nothing to choose from
            continue
        names.append(transformation.__name__)
        if len(names) == 2 or generator.random() < 0.6:
            break
    return unit, names


def refusals(schedule, transformations, count):
    """Check the results of random transformations, and return the errors of those that were refused."""
    refused = []
    for seed in range(count):
        form, mesh = PROBLEMS[seed % len(PROBLEMS)]
        values = random_values(form, mesh)
        (kernel,) = compile_form(form, schedule=schedule)
        try:
            unit, names = transformed(kernel, transformations, random.Random(f"{schedule} {seed}"))
        except (lp.LoopyError, RuntimeError, NotImplementedError) as error:
            refused.append(f"{seed}, by loopy: {error}")
            continue
        try:
            kernel = kernel.with_loopy(unit)
        except InputError as error:
            refused.append(f"{seed}, {names}: {error}")
            continue
        print(seed, names, flush=True)
        assert_close(assembled(form, mesh, values, kernels=[kernel]), reference(form, mesh, values))
    return refused


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_everyday_transformations_are_right_and_seldom_refused(schedule, request):
    count = request.config.getoption("--random-transformations")
    assert len(refusals(schedule, EVERYDAY, count)) <= count / 5


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_bold_transformations_are_right_or_refused(schedule, request):
    count = 2 * request.config.getoption("--random-transformations")  # their refusals vary more
    assert len(refusals(schedule, BOLD, count)) <= count / 2


@pytest.mark.parametrize("schedule", ["plain", "lanes+staged", "threads32+staged"])
@pytest.mark.parametrize(
    "transformation",
    [
        lambda unit: lp.split_iname(unit, "k", 4),
        lambda unit: lp.add_prefetch(unit, "phi_table", ["k"], default_tag=None),
        lambda unit: lp.tag_array_axes(unit, "phi_table", "N0,N1"),
    ],
    ids=["split", "prefetch", "turn"],
)
def test_everyday_transformations_work(schedule, transformation):
    form, mesh = PROBLEMS[0]
    values = random_values(form, mesh)
    (kernel,) = compile_form(form, schedule=schedule)
    changed = kernel.with_loopy(transformation(kernel.loopy))
    assert changed.source != kernel.source
    assert_close(assembled(form, mesh, values, kernels=[changed]), reference(form, mesh, values))


def test_a_plain_kernel_has_reductions_and_no_mapped_loop():
    kernel = compile_form(PROBLEMS[0][0], schedule="plain")[0].loopy.default_entrypoint
    assert any(x.reduction_inames() for x in kernel.instructions)
    assert not any(kernel.iname_tags(name) for name in kernel.all_inames())


@pytest.mark.parametrize("compiled", ["opencl", "cuda"])
def test_a_plain_kernel_can_be_mapped_by_hand(compiled):
    form, mesh = PROBLEMS[0][0], bent(box(triangle, 11))
    values = random_values(form, mesh)
    (kernel,) = compile_form(form, compiled, schedule="plain")
    unit = lp.split_iname(kernel.loopy, "batch", 3, outer_tag="g.0")
    mapped = kernel.with_loopy(lp.tag_inames(unit, {"lane": "l.0"}))
    assert mapped.block == (32, 1)
    assert_close(assembled(form, mesh, values, device=compiled, kernels=[mapped]), reference(form, mesh, values))


@pytest.mark.parametrize(
    ("schedule", "transformation", "message"),
    [
        ("plain", lambda unit: lp.tag_inames(unit, {"lane": "g.0"}), "only the loop over the batches"),
        ("plain", lambda unit: lp.tag_inames(unit, {"lane": "l.2"}), "launched over"),
        ("plain", lambda unit: lp.tag_inames(unit, {"q": "l.0"}), "private to a thread"),
        ("threads32+staged", lambda unit: lp.tag_array_axes(unit, "nodes", "N2,N0,N1"), "layout"),
        ("lanes4+staged", lambda unit: lp.tag_inames(unit, {"lane": "vec"}), "tagged 'vec'"),
    ],
)
def test_what_cannot_be_launched_is_refused(schedule, transformation, message):
    (kernel,) = compile_form(PROBLEMS[0][0], schedule=schedule)
    with pytest.raises(InputError, match=message):
        kernel.with_loopy(transformation(kernel.loopy))
