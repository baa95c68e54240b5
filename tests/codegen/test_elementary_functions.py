import numpy as np
import pytest
import scipy.special

from mcfc import *
from mcfc import runtime

V = FiniteElement("DG", interval, 0)
w, y = Coefficient(V), Coefficient(V)
RANDOM = np.random.default_rng(0)
SPECIAL = [0, np.inf, np.nan, 5e-324, 1e-310, 1e-200, 1, 709.7, 709.9, 745, 746, 1e5, 1e22, 1e308]
ORDINARY = np.r_[10 ** RANDOM.uniform(-30, 30, 2000), RANDOM.uniform(0, 30, 2000), np.pi / 2 * np.arange(1, 201)]
ARGUMENTS = np.r_[ORDINARY, -ORDINARY, 1 + RANDOM.uniform(-1e-3, 1e-3, 200), SPECIAL, np.negative(SPECIAL)]


def on_the_device(expression, values, **options):
    mesh = runtime.Mesh(np.arange(len(ARGUMENTS) + 1), np.arange(len(ARGUMENTS))[:, None] + [0, 1], interval)
    return runtime.to_host(runtime.assemble(expression * TestFunction(V) * dx(degree=0), mesh, values, **options))


@pytest.mark.parametrize(
    "ours, exact",
    [(exp, np.exp), (ln, np.log), (tanh, np.tanh), (sin, np.sin), (cos, np.cos)],
    ids=lambda f: f.__name__,
)
def test_functions_on_vectors_are_accurate_at_all_arguments(ours, exact):
    with np.errstate(all="ignore"):
        expected = exact(ARGUMENTS.astype(np.longdouble)).astype(float)
    np.testing.assert_allclose(on_the_device(ours(w), {w: ARGUMENTS}), expected, rtol=7e-16, atol=1e-323)


@pytest.mark.parametrize("exponent", [0.35, -2 / 3, -5 / 3, 2.5, -0.5, -1.5, 7.3, 70.5])
def test_powers_are_accurate_and_right_at_zero_and_infinity(exponent):
    with np.errstate(all="ignore"):
        expected = np.power(abs(ARGUMENTS).astype(np.longdouble), exponent).astype(float)
    values = {w: abs(ARGUMENTS), y: exponent}
    np.testing.assert_allclose(on_the_device(w**y, values), expected, rtol=2e-15, atol=1e-300)
    # A literal that is a simple fraction but for rounding is taken for that fraction.
    np.testing.assert_allclose(on_the_device(w**exponent, values), expected, rtol=2e-13, atol=1e-300)
    assert np.isnan(on_the_device(w**exponent, {w: -2})).all()


@pytest.mark.parametrize("exponent", [2.5, 0.35, 0, -1.5])
def test_powers_of_zeros_among_ordinary_numbers(exponent):
    bases = np.arange(len(ARGUMENTS)) % 3 / 3
    with np.errstate(divide="ignore"):
        expected = bases ** float(exponent)
    np.testing.assert_allclose(on_the_device(w**y, {w: bases, y: exponent}), expected, rtol=2e-15)


@pytest.mark.parametrize("dtype, rtol", [("float64", 1e-13), ("float32", 1e-5)])
@pytest.mark.parametrize(
    "ours, exact",
    [
        pytest.param(lambda x: x**0.35, lambda x: x**0.35, id="pow"),
        pytest.param(lambda x: atan2(x, 2), lambda x: np.arctan2(x, 2), id="atan2"),
        (sqrt, np.sqrt),
        (exp, np.exp),
        (ln, np.log),
        (erf, scipy.special.erf),
        (sin, np.sin),
        (cos, np.cos),
        (tan, np.tan),
        (asin, np.arcsin),
        (acos, np.arccos),
        (atan, np.arctan),
        (sinh, np.sinh),
        (cosh, np.cosh),
        (tanh, np.tanh),
    ],
    ids=lambda f: f.__name__,
)
def test_a_rare_argument_leaves_the_neighbouring_cells_alone(ours, exact, dtype, rtol):
    random = np.random.default_rng(1)
    ordinary = (10 ** random.uniform(-8, 0, len(ARGUMENTS))).astype(dtype)
    limits = np.finfo(dtype)
    rare = random.choice([0, limits.smallest_subnormal, 2**23, 1e30, limits.max, np.inf, np.nan], len(ordinary))
    is_rare = random.random(len(ordinary)) < 0.2
    values = {w: np.where(is_rare, rare, ordinary)}
    found = on_the_device(ours(w), values, dtype=dtype, device="opencl", schedule="lanes8")
    np.testing.assert_allclose(found[~is_rare], exact(ordinary[~is_rare].astype(float)), rtol=rtol)
