"""Seeded random expressions, against finite differences and against FEniCSx's UFL."""

import random
import warnings

import numpy as np
import pytest
from support.random_forms import Expressions

import mcfc

POINT = np.array([0.31, 0.57, 0.83])
SHAPES = [(), (3,), (3, 3)]


def expression(language, x, seed, depth=3):
    leaves = [x, x[0] * x[1], language.outer(x, language.as_vector([x[1], 1, x[2]]))]
    return Expressions(language, random.Random(seed), leaves, 3, derivatives=True).make(SHAPES[seed % 3], depth) * x[2]


@pytest.mark.parametrize("seed", range(60))
def test_gradients_match_finite_differences(seed):
    e, steps = expression(mcfc, mcfc.tetrahedron.x, seed), 1e-6 * np.eye(3)
    expected = np.stack([(np.array(e(POINT + h)) - e(POINT - h)) / 2e-6 for h in steps], axis=-1)
    np.testing.assert_allclose(mcfc.grad(e)(POINT), expected, atol=1e-7 * max(1, abs(expected).max()))


@pytest.mark.parametrize("seed", range(100, 130))
def test_gateaux_derivatives_match_finite_differences(seed):
    w, direction = mcfc.VectorConstant(mcfc.tetrahedron), np.array([0.3, -0.2, 0.7])
    e = Expressions(mcfc, random.Random(seed), [w, w[0], mcfc.outer(w, w)], 3).make(SHAPES[seed % 3], 3) * w[1]
    expected = (np.array(e((), {w: POINT + 1e-6 * direction})) - e((), {w: POINT - 1e-6 * direction})) / 2e-6
    for derived in (
        mcfc.derivative(e, w, mcfc.as_vector(direction)),
        mcfc.dot(mcfc.diff(e, w), mcfc.as_vector(direction)),
    ):
        np.testing.assert_allclose(derived((), {w: POINT}), expected, atol=1e-7 * max(1, abs(expected).max()))


@pytest.mark.parametrize("seed", range(200, 290))
def test_values_match_fenics_ufl(seed):
    ufl, basix_ufl = pytest.importorskip("ufl"), pytest.importorskip("basix.ufl")
    theirs = expression(
        ufl, ufl.SpatialCoordinate(ufl.Mesh(basix_ufl.element("P", "tetrahedron", 1, shape=(3,)))), seed, 2
    )
    with warnings.catch_warnings(action="ignore"):
        expected = [float(theirs(tuple(POINT), {}, index)) for index in np.ndindex(theirs.ufl_shape)]
    np.testing.assert_allclose(
        np.ravel(expression(mcfc, mcfc.tetrahedron.x, seed, 2)(POINT)), expected, rtol=1e-11, atol=1e-12
    )
