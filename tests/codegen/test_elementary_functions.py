import numpy as np
import pytest

from mcfc import *
from mcfc import runtime

V = FiniteElement("DG", interval, 0)
w, y = Coefficient(V), Coefficient(V)
RANDOM = np.random.default_rng(0)
SPECIAL = [0, np.inf, np.nan, 5e-324, 1e-310, 1e-200, 1, 709.7, 709.9, 745, 746, 1e5, 1e22, 1e308]
ORDINARY = np.r_[10 ** RANDOM.uniform(-30, 30, 2000), RANDOM.uniform(0, 30, 2000), np.pi / 2 * np.arange(1, 201)]
ARGUMENTS = np.r_[ORDINARY, -ORDINARY, 1 + RANDOM.uniform(-1e-3, 1e-3, 200), SPECIAL, np.negative(SPECIAL)]


def on_the_device(expression, values):
    mesh = runtime.Mesh(np.arange(len(ARGUMENTS) + 1), np.arange(len(ARGUMENTS))[:, None] + [0, 1], interval)
    return runtime.to_host(runtime.assemble(expression * TestFunction(V) * dx(degree=0), mesh, values))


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
