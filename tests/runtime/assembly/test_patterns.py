import numpy as np
import pytest
import scipy.sparse
from support import assembled, assert_close, box, reference, shuffled

from mcfc import *
from mcfc.runtime.assembly.indexing import sparsity
from mcfc.runtime.devices.patterns import InKernels, OnHost
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.meshes.ordering import stable_order

P1, P2 = (FiniteElement("P", tetrahedron, degree) for degree in (1, 2))


def stokes():
    W = VectorElement(P2) * P1
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    return (inner(grad(u), grad(v)) + p * div(v) + q * div(u)) * dx


def with_a_mean_value():
    W = P1 * FiniteElement("R", tetrahedron, 0)
    (u, c), (v, d) = TrialFunctions(W), TestFunctions(W)
    return (u * v + c * v + d * u) * dx


def on_facets():
    V = FiniteElement("DG", tetrahedron, 1)
    return jump(TrialFunction(V)) * avg(TestFunction(V)) * dS + TrialFunction(V) * TestFunction(V) * ds


def elasticity():
    V = VectorElement(P2)
    return inner(sym(grad(TrialFunction(V))), grad(TestFunction(V))) * dx


def rectangular():
    return TrialFunction(FiniteElement("P", tetrahedron, 4)) * TestFunction(P1) * dx


@pytest.mark.parametrize("make", [stokes, with_a_mean_value, on_facets, elasticity, rectangular])
def test_kernels_build_the_pattern_that_the_host_does(make, compiled, monkeypatch):
    expected = reference(make(), shuffled(box(tetrahedron, 3)))
    monkeypatch.setattr(sparsity, "_SMALL", 0)
    found = assembled(make(), shuffled(box(tetrahedron, 3)), device=compiled)
    assert np.array_equal(found.indptr, expected.indptr) and np.array_equal(found.indices, expected.indices)
    assert_close(found, expected)


def test_rows_are_joined_in_order_across_all_levels_of_marks(compiled):
    random = np.random.default_rng(0)
    left = scipy.sparse.random_array((300, 200), density=0.02, format="csr", rng=random)
    right = scipy.sparse.random_array((200, 10**6), density=2e-5, format="csr", rng=random)
    device = get_device(compiled)
    found = InKernels(device).join(left, right)
    expected = OnHost().join(left, right)
    assert np.array_equal(found.starts, expected.starts)
    assert np.array_equal(device.to_host(found.nodes), expected.nodes)


@pytest.mark.parametrize("largest", [10, 2**40, 2**62])
def test_keys_of_any_length_are_put_in_a_stable_order(largest):
    keys = np.repeat(np.random.default_rng(0).integers(0, largest, 3000), 2)
    np.random.default_rng(1).shuffle(keys)
    assert np.array_equal(stable_order(keys), np.argsort(keys, kind="stable"))
