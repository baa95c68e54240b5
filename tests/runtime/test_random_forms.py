"""Random forms against the NumPy reference. `--random-forms N` sets how many."""

import random

import numpy as np
from support import assembled, reference
from support.random_forms import random_interpolation, random_problem, random_wider_problem

from mcfc import runtime

SCHEDULES = ["lanes+staged", "lanes2+two-pass", "threads32", "teams", "teams4+atomics", "plain"]


def pytest_generate_tests(metafunc):
    first = metafunc.config.getoption("--first-seed")
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(first, first + metafunc.config.getoption("--random-forms")))


def agree(found, expected):
    """Allow for forms that vanish but for rounding, as the second derivative of a linear function does."""
    found, expected = (
        x.toarray() if hasattr(x, "toarray") else np.asarray(x) for x in map(runtime.to_host, (found, expected))
    )
    return abs(found - expected).max() <= 1e-10 * max(abs(expected).max(), 0.1)


def test_kernels_agree_with_the_reference(seed):
    (form, mesh, values), source = random_problem(seed), random.Random(seed)
    schedule = source.choice([None] * 5 + SCHEDULES)
    device = "opencl" if schedule and schedule.startswith("t") else "cpu"  # C has no schedules for GPUs
    expected = reference(form, mesh, values)
    if len(form.arguments()) < 2 or source.random() < 0.5:
        assert agree(assembled(form, mesh, values, device=device, schedule=schedule), expected)
        return
    assembler = runtime.Assembler(form, mesh, device=device, schedule=schedule)
    operator = assembler.operator(values, source.choice(["recomputed", "quadrature", "matrices"]))
    if operator.test.same_as(operator.trial) and source.random() < 0.3:
        assert agree(operator.diagonal(), expected.diagonal())
    operator, expected = source.choice([(operator, expected), (operator.T, expected.T)])
    x = np.sin(np.arange(operator.shape[1]) + 1)
    assert agree(operator @ x, expected @ x)


def test_element_tensors_agree_with_the_reference(seed):
    form, mesh, values = random_problem(seed)
    found, expected = (runtime.Assembler(form, mesh, device=device) for device in ("cpu", "numpy"))
    assert agree(*(own.element_tensors(values, without_dS=True) for own in (found, expected)))
    assert agree(*(own.facet_tensors(values)[1] for own in (found, expected)))


def test_interpolation_agrees_with_the_reference(seed):
    problem = random_interpolation(seed)
    assert agree(*(runtime.interpolate(*problem, device=device) for device in ("cpu", "numpy")))


def test_wider_forms_agree_with_the_reference(seed):
    form, mesh, values, dtype = random_wider_problem(seed)
    found = assembled(form, mesh, values, dtype=dtype, schedule=random.Random(seed).choice([None] * 5 + SCHEDULES))
    assert agree(found, reference(form, mesh, values, dtype=dtype))


def test_a_teams_joined_loop_shares_no_name_with_a_stages_own():
    """These stored matrices are written in a loop over items, after a nest whose loops a team joins."""
    form, mesh, values = random_problem(5021)
    operator = runtime.Assembler(form, mesh, device="opencl", schedule="teams4").operator(values, "matrices")
    x = np.arange(operator.shape[1]) + 1.0
    assert agree(operator @ x, reference(form, mesh, values) @ x)
