"""Pointwise laws in NumPy, against the same laws in UFL."""

import numpy as np
import pytest
from support import assert_close, bent, box, functions

from mcfc import *
from mcfc import runtime

MESH = bent(box(triangle, 4))
V = FiniteElement("P", triangle, 2)
_, v, w = functions(V)
c = Constant(triangle)
BC = runtime.DirichletBC(V, 0)
RULE = dx(degree=3)
WRITTEN_OUT = ((1 + w**2 + dot(grad(w), grad(w))) * dot(grad(w), grad(v)) - c * v) * RULE


def flux(gradient, value):
    return (1 + value**2 + (gradient**2).sum(axis=1))[:, None] * gradient


def slopes(gradient, value):
    factor = 1 + value**2 + (gradient**2).sum(axis=1)
    by_gradient = factor[:, None, None] * np.eye(2) + 2 * gradient[:, :, None] * gradient[:, None]
    return by_gradient, 2 * value[:, None] * gradient


def solver_of(law, **options):
    return runtime.Solver((dot(law.value, grad(v)) - c * v) * RULE == 0, MESH, BC, unknown=w, laws=[law], **options)


@pytest.mark.parametrize("tangent", [None, slopes])
def test_newton_takes_the_tangent(device, tangent):
    expected = runtime.Solver(WRITTEN_OUT == 0, MESH, BC, unknown=w)
    found = solver_of(runtime.Law(flux, [grad(w), w], (2,), degree=3, tangent=tangent), device=device)
    assert_close(found.solve({c: 8}), expected.solve({c: 8}), 1e-9)
    assert found.iterations <= expected.iterations + 1


def test_samples_and_single_precision():
    law = runtime.Law(flux, [grad(w), w], (2,), degree=3)
    expected = [runtime.solve(WRITTEN_OUT == 0, MESH, {c: own}, BC, unknown=w).to_host() for own in (1, 8)]
    assert_close(solver_of(law, dtype="float32").solve_samples({c: [1.0, 8.0]}), expected, 1e-4)


def test_a_law_of_the_wrong_shape_or_rule_is_named():
    with pytest.raises(InputError, match=r"has to return shape \(192, 2\)"):
        solver_of(runtime.Law(lambda value: value, [w], (2,), degree=3)).solve({c: 1})
    with pytest.raises(FormError, match="degree|rule"):
        solver_of(runtime.Law(flux, [grad(w), w], (2,), degree=5)).solve({c: 1})
