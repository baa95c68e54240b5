"""Gradients in JAX and PyTorch, against central differences. `.ci/run` has an environment with both."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest
from support import assert_close, bent, box, functions, mixed_box, python, shared_mesh, shuffled

from mcfc import *
from mcfc import runtime

pytestmark = pytest.mark.frameworks

MESH = shuffled(bent(box("triangle", 3))).with_tags(facet_tags={1: lambda x: x[0] < 0.2, 2: lambda x: x[1] < 0.2})
V, x, n = FiniteElement("P", triangle, 2), SpatialCoordinate(triangle), FacetNormal(triangle)
u, v, w = functions(V)
k, g, b = (
    Coefficient(FiniteElement("DG", triangle, 0)),
    Coefficient(FiniteElement("P", triangle, 1)),
    VectorConstant(triangle),
)
RANDOM = np.random.default_rng(0)
ARRAYS = {k: 1 + RANDOM.random(18), g: RANDOM.random(16), b: np.array([0.7, -0.4]), x: MESH.points.copy()}
BCS = [runtime.DirichletBC(V, g * x[1] + b[0], 1), runtime.DirichletBC(V, 0.3, lambda x: x[1] < 0.2)]
SHARED = "grad", "vmap", "jvp", "hessian"


def transport():
    a = (k * inner(grad(u), grad(v)) + dot(b, grad(u)) * v) * dx
    return a == sin(x[0]) * v * dx + dot(b, n) * v * ds, {"bcs": BCS}


def nonlinear():
    return ((k + w**2) * inner(grad(w), grad(v)) + exp(w) * dot(b, grad(v))) * dx == 0, {"bcs": BCS, "unknown": w}


def mixed():
    W = FiniteElement("RT", triangle, 1) * FiniteElement("DG", triangle, 0)
    (z, p), (y, q) = TrialFunctions(W), TestFunctions(W)
    a = (dot(z, y) / k + div(y) * p + 2 * div(z) * q) * dx
    return a == g * dot(y, n) * ds, {"bcs": [runtime.DirichletBC(W, g * b + x, 1, sub=0)]}


def symmetric():
    return k * inner(grad(u), grad(v)) * dx == dot(b, x) * v * dx, {"bcs": BCS}


def vector():
    return k * cos(g) * dot(b, grad(v)) * dx, {}


def functional():
    return exp(g) * k * dot(b, n) ** 2 * ds, {}


@pytest.fixture(params=["jax", "torch"])
def framework(request):
    module = pytest.importorskip(request.param)
    if request.param == "jax":
        from mcfc.runtime import jax as ours

        module.config.update("jax_enable_x64", True)
        return SimpleNamespace(
            ours=ours, array=module.numpy.asarray, jit=module.jit, **{name: getattr(module, name) for name in SHARED}
        )
    from mcfc.runtime import pytorch as ours

    return SimpleNamespace(
        ours=ours, array=module.tensor, jit=lambda f: f, **{name: getattr(module.func, name) for name in SHARED}
    )


def loss_of(framework, problem, **more):
    form, options = problem()
    tolerance = {"rtol": 1e-13} if options else {}
    function = framework.ours.differentiable(form, MESH, inputs=list(ARRAYS), **options, **tolerance, **more)
    return lambda *arrays: ((function(*arrays) + 0.5) ** 3).sum()


def assert_gradients_fit(framework, loss, arrays, step=1e-5):
    gradients = framework.jit(framework.grad(loss, tuple(range(len(arrays)))))(*map(framework.array, arrays))
    for n, gradient in enumerate(gradients):
        change = np.random.default_rng(n).standard_normal(arrays[n].shape) * 0.1
        ends = [
            loss(*(framework.array(a + h * change if m == n else a) for m, a in enumerate(arrays)))
            for h in (step, -step)
        ]
        assert np.vdot(np.asarray(gradient), change) == pytest.approx(float(ends[0] - ends[1]) / (2 * step), 1e-6)


@pytest.mark.parametrize("problem", [transport, nonlinear, mixed, symmetric, vector, functional])
def test_gradients_by_every_kind_of_input(framework, problem):
    assert_gradients_fit(framework, loss_of(framework, problem), list(ARRAYS.values()))


@pytest.mark.parametrize(
    "make", [lambda: shared_mesh("curved_triangles"), lambda: mixed_box(2, 3)], ids=["curved", "mixed"]
)
def test_point_values_of_a_solution_on_a_moving_mesh(framework, make):
    mesh = make()
    equation = inner(grad(u), grad(v)) * dx == b[1] * v * dx
    state = framework.ours.differentiable(
        equation, mesh, [b, x], bcs=runtime.DirichletBC(V, x[0] * b[0]), device="numpy", rtol=1e-13
    )
    points = [np.average(block.points[block.cells[1]], 0, 1 + np.arange(block.cells.shape[1])) for block in mesh.blocks]
    probe = framework.ours.point_values(points, mesh, [w, x])
    arrays = [ARRAYS[b], mesh.points.copy()]
    assert_close(
        np.asarray(probe(state(*arrays), arrays[1])), runtime.Function(V, mesh, np.asarray(state(*arrays))).at(points)
    )
    assert_gradients_fit(framework, lambda b, x: (probe(state(b, x), x) ** 2).sum(), arrays, 1e-6)


@pytest.mark.parametrize("problem", [transport, nonlinear, functional])
def test_vmap_equals_the_loop_and_compiles_once(framework, problem, caplog):
    loss, (_, *others) = loss_of(framework, problem), map(framework.array, ARRAYS.values())
    samples = framework.array(1 + RANDOM.random((3, 18)))
    slope = framework.grad(loss, (0, 2))
    found = framework.jit(framework.vmap(slope, (0, None, None, None)))(samples, *others)
    expected = [slope(row, *others) for row in samples]
    for n in range(2):
        assert_close(np.asarray(found[n]), np.array([np.asarray(own[n]) for own in expected]), 1e-9)
    total = framework.grad(lambda b: framework.vmap(lambda k: loss(k, others[0], b, others[2]))(samples).sum())
    assert_close(np.asarray(total(others[1])), np.asarray(found[1]).sum(axis=0), 1e-9)
    with caplog.at_level(logging.INFO, "mcfc"):
        slope(samples[0] + 1, others[0], 2 * others[1], 1.1 * others[2])
    assert "generating" not in caplog.text


def test_torch_s_gradcheck():
    torch = pytest.importorskip("torch")
    from mcfc.runtime.pytorch import differentiable

    equation, options = transport()
    function = differentiable(equation, MESH, list(ARRAYS), device="numpy", rtol=1e-13, method="direct", **options)
    assert torch.autograd.gradcheck(function, [torch.tensor(array, requires_grad=True) for array in ARRAYS.values()])


def test_failures_raise_and_give_no_gradient(framework):
    loss, (own, *others, points) = loss_of(framework, symmetric), map(framework.array, ARRAYS.values())
    with pytest.raises(ConvergenceError):
        framework.grad(loss)(0 * own, *others, points)
    with pytest.raises(Exception, match="tangled"):
        framework.jit(framework.grad(loss))(own, *others, points[np.roll(np.arange(16), 1)])
    with pytest.raises(InputError, match=r"expected shape \(18,\)"):
        loss(own[1:], *others, points)


@pytest.mark.parametrize("problem", [transport, nonlinear, mixed])
def test_forward_and_second_derivatives(framework, problem, step=1e-5):
    loss, arrays = loss_of(framework, problem), tuple(map(framework.array, ARRAYS.values()))
    changes = tuple(framework.array(0.1 * RANDOM.standard_normal(own.shape)) for own in ARRAYS.values())
    slope = framework.grad(loss, (0, 1, 2, 3))

    def along(*given):
        return sum((gradient * change).sum() for gradient, change in zip(slope(*given), changes, strict=True))

    ends = [[array + h * change for array, change in zip(arrays, changes, strict=True)] for h in (step, -step)]
    difference = float(loss(*ends[0]) - loss(*ends[1])) / (2 * step)
    assert float(framework.jvp(loss, arrays, changes)[1]) == pytest.approx(difference, 1e-6)
    forward = framework.jvp(slope, arrays, changes)[1]
    backward = framework.grad(along, (0, 1, 2, 3))(*arrays)
    for n, (above, below) in enumerate(zip(*(slope(*end) for end in ends), strict=True)):
        for product in (forward[n], backward[n]):
            assert_close(np.asarray(product), np.asarray(above - below) / (2 * step), 1e-6)


def test_the_hessian_of_a_quadratic_functional(framework):
    function = framework.ours.differentiable(g**2 * dx, MESH, [g])
    mass = runtime.assemble(derivative(derivative(g**2 * dx, g), g), MESH, device="numpy").toarray()
    assert_close(np.asarray(framework.hessian(function)(framework.array(ARRAYS[g]))), mass)


def test_a_failed_sample_need_not_end_the_others(framework):
    c = Constant(triangle)
    root = framework.ours.differentiable((w**2 - c) * v * dx == 0, MESH, [c, w], unknown=w, on_failure="nan")
    guess = framework.array(np.full(49, -1.3))
    slopes = framework.vmap(framework.grad(lambda c: root(c, guess).mean()))(framework.array(np.array([4.0, -1, 1])))
    assert np.asarray(slopes) == pytest.approx([-0.25, np.nan, -0.5], nan_ok=True)


def test_load_steps_in_a_scan():
    jax = pytest.importorskip("jax")
    from mcfc.runtime.jax import differentiable

    c = Constant(triangle)
    root = differentiable((w**2 - c) * v * dx == 0, MESH, [c, w], unknown=w)

    def last(scale):
        loads = scale * jax.numpy.arange(1, 5, dtype="float32")
        return jax.lax.scan(lambda old, load: (root(load, old), None), np.ones(49, "float32"), loads)[0].mean()

    value, slope = jax.jit(jax.value_and_grad(last))(np.float32(4))
    assert value.dtype == slope.dtype == "float32" and [value, slope] == pytest.approx([4, 0.5], 1e-6)


def test_torch_compiles_around_a_solve():
    torch = pytest.importorskip("torch")
    from mcfc.runtime.pytorch import differentiable

    function = differentiable(k**2 * dx, MESH, [k])
    given = torch.ones(18, requires_grad=True)
    value = torch.compile(lambda own: 3 * function(2 * own), backend="aot_eager")(given)
    value.backward()
    assert value.dtype == torch.float32 and given.grad.sum().item() == pytest.approx(2 * value.item(), 1e-6)


def test_gradients_reach_a_laws_parameters_and_the_other_inputs(framework):
    law = framework.ours.law(lambda e, own: (own[0] + own[1] ** 2 * (e * e).sum()) * e, [k * grad(w)], (2,), degree=2)
    F = (dot(law.value, grad(v)) - g * v) * dx(degree=2)
    state = framework.ours.differentiable(F == 0, MESH, [law, *ARRAYS], unknown=w, laws=[law], bcs=BCS, rtol=1e-13)
    assert_gradients_fit(framework, lambda *arrays: (state(*arrays) ** 2).sum(), [np.array([1, 0.5]), *ARRAYS.values()])


def test_neither_framework_is_imported_unasked():
    python("import sys\nfrom mcfc import runtime\nassert not {'jax', 'torch'} & set(sys.modules)")
