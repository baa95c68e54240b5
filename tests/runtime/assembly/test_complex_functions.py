"""Complex functions against mpmath, over the whole range of each type and on every branch."""

import itertools

import mpmath
import numpy as np
import pytest

from mcfc import *
from mcfc import runtime

FUNCTIONS = {
    "sqrt": (sqrt, mpmath.sqrt),
    "ln": (ln, mpmath.log),
    "abs": (abs, abs),
    "sign": (sign, mpmath.sign),
    "reciprocal": (lambda z: 1 / z, lambda z: 1 / z),
    "quotient": (lambda z: conj(z) / z, lambda z: mpmath.conj(z) / z),
    "inverse square": (lambda z: z**-2, lambda z: z**-2),
    "asin": (asin, mpmath.asin),
    "acos": (acos, mpmath.acos),
    "atan": (atan, mpmath.atan),
    **{name: (globals()[name], getattr(mpmath, name)) for name in "exp sin cos tan sinh cosh tanh".split()},
}
WAVES = "exp sin cos tan sinh cosh tanh".split()


def arguments(dtype):
    info = np.finfo(dtype)
    sizes = [info.tiny * 1e3, info.tiny**0.6, info.eps, 1e-3, 0.6, 0.8, 1 - 1e-4, 1.5, 30, np.log(info.max) + 0.2]
    sizes += [info.max**0.6, info.max / 1e3]
    parts = [sign * size for size in sizes for sign in (1, -1)]
    return np.array([complex(a, b) for a, b in itertools.product(parts, parts)], dtype)


def evaluated(functions, z, device):
    mesh, w = runtime.unit_interval(len(z)), Coefficient(FiniteElement("DG", interval, 0))
    element = VectorElement("DG", interval, 0, dim=len(functions))
    found = runtime.interpolate(
        element, mesh, as_vector([f(w) for f in functions]), {w: z}, device=device, dtype=z.dtype
    )
    return found.to_host().reshape(len(z), -1).T


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
def test_functions_keep_their_digits_over_the_whole_range(dtype, compiled):
    z, info = arguments(dtype), np.finfo(dtype)
    found = evaluated([ours for ours, _ in FUNCTIONS.values()], z, compiled)
    with mpmath.workdps(700):
        for (name, (_, exact)), row in zip(FUNCTIONS.items(), found, strict=True):
            for argument, value in zip(z.tolist(), row.tolist(), strict=True):
                if name in WAVES and abs(argument) > 1e4:
                    continue
                expected = exact(mpmath.mpc(argument))
                if float(info.tiny) / float(info.eps) < abs(expected) < float(info.max):
                    assert abs(value - expected) <= 16 * float(info.eps) * abs(expected), (name, argument, value)


def test_cuts_are_reached_from_the_side_that_numpy_takes():
    z = np.array([-4, 2, -2, 0.5, 2j, -2j, 0.5j], complex) + 0.0
    pairs = [(sqrt, np.sqrt), (ln, np.log), (asin, np.arcsin), (acos, np.arccos), (atan, np.arctan)]
    found = evaluated([ours for ours, _ in pairs], z, "numpy")
    assert found == pytest.approx(np.array([theirs(z) for _, theirs in pairs]), abs=1e-14)
    x = SpatialCoordinate(interval)
    assert runtime.assemble(
        asin(2 + 0 * x[0]) * dx(interval), runtime.unit_interval(1), dtype=complex
    ) == pytest.approx(np.arcsin(2 + 0j))


def test_the_modulus_has_two_derivatives():
    V, mesh = FiniteElement("P", triangle, 1), runtime.unit_square(2)
    w, h = Coefficient(V), Coefficient(V)
    first = derivative(abs(w) * dx, w, h)
    values = {w: 3 + 4j, h: 1 - 2j}
    assert runtime.assemble(first, mesh, values, dtype=complex) == pytest.approx(-1)
    assert runtime.assemble(derivative(first, w, h), mesh, values, dtype=complex) == pytest.approx(4 / 5)
    assert runtime.assemble(derivative(first, w, h) + first, mesh, {w: -3, h: 2}) == pytest.approx(-2)
