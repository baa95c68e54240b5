import pickle
import sys

import pytest
from support import functions, python

from mcfc import *
from mcfc import algorithms, classes

P = FiniteElement("P", triangle, 1)
u, v, w = functions(P)
x = triangle.x
shared = sin(x[0])
e = shared * shared + x[1]


def test_traversals_visit_each_node_once_in_order():
    after, before = list(algorithms.post_traversal(e)), list(algorithms.pre_traversal(e))
    assert len(after) == len(set(after)) and set(after) == set(before)
    assert after[-1] is before[0] is e
    assert all(after.index(operand) < n for n, node in enumerate(after) for operand in node.operands())


def test_the_graph_lists_vertices_and_edges():
    vertices, edges = algorithms.build_graph(e)
    assert [vertices[j] for i, j in edges if vertices[i] is shared * shared] == [shared, shared]
    assert len(edges) == sum(len(vertex.operands()) for vertex in vertices)


def test_a_multifunction_falls_back_on_base_classes():
    class Kind(MultiFunction):
        def sum(self, node):
            return "sum"

        def operator(self, node):
            return "operator"

    assert [Kind()(node) for node in (e, shared)] == ["sum", "operator"]
    with pytest.raises(FormError, match="no handler for SpatialCoordinate"):
        Kind()(x)


def test_transformers_rewrite_and_reuse():
    class SinToCos(ReuseTransformer):
        def sin(self, node, operand):
            return cos(operand)

    class Depth(Transformer):
        def expr(self, node, *depths):
            return 1 + max(depths, default=0)

    assert SinToCos().visit(e) is cos(x[0]) * cos(x[0]) + x[1]
    assert SinToCos().visit(w * x[1]) is w * x[1]
    assert Depth().visit(e) == 5
    assert isinstance(e, classes.Sum)


def test_text_and_latex():
    kappa = Coefficient(P, name="kappa")
    form = kappa * inner(grad(u), grad(v)) * dx(1)
    assert "inner(grad(v_1), grad(v_0))" in str(form) and "kappa" in str(form) and str(form).endswith("*dx(1)")
    assert form._repr_latex_().startswith(r"$\int_{1}") and r"\nabla" in form._repr_latex_()


def test_degrees_are_estimated():
    assert algorithms.estimate_total_polynomial_degree(w**2 * u.dx(0) * v * dx) == 3


FORM = """
P = FiniteElement("P", triangle, 2)
f, g, v, (m, n) = Coefficient(P), Coefficient(P), TestFunction(P), indices(2)
z = variable(f * g)
form = derivative(diff(z**3, z) * f.dx(m) * g.dx(m) * dx + (g + f) * f.dx(n, n) * ds(2), f, v)
"""


def test_signatures_agree_between_processes_and_survive_pickling():
    scope = dict(globals())
    exec(FORM, scope)
    noise = "junk = [Coefficient(FiniteElement('P', triangle, 1)) for _ in range(7)], indices(5)"
    done = python(
        f"{noise}\n{FORM}\nimport pickle; print(form.signature(), pickle.dumps(form).hex())", PYTHONHASHSEED=5
    )
    signature, pickled = done.stdout.split()
    assert signature == scope["form"].signature() == pickle.loads(bytes.fromhex(pickled)).signature()


def test_signatures_differ_with_anything_that_matters():
    f, g = Coefficient(P), Coefficient(P)
    forms = [
        f * v * dx,
        f * v * ds,
        f * v * dx(1),
        f * v * dx(degree=1),
        2 * f * v * dx,
        f * f * v * dx,
        f * g * v * dx,
    ]
    assert len({form.signature() for form in forms}) == len(forms)


def _calls(build, size):
    """Count the Python calls that it takes to build, differentiate and sign an expression."""
    count = 0

    def counter(*_):
        nonlocal count
        count += 1

    sys.setprofile(counter)
    try:
        algorithms.expand_derivatives(derivative(build(size) * dx, w)).signature()
    finally:
        sys.setprofile(None)
    return count


def long_sum(size):
    return sum(sin(n * w) for n in range(1, size + 1))


def deep_chain(size):
    e = w
    for _ in range(size):
        e = sin(e) * e
    return e


@pytest.mark.parametrize("build", [long_sum, deep_chain])
def test_work_is_linear_in_the_dag(build):
    assert _calls(build, 1000) < 10.5 * _calls(build, 100)


@pytest.mark.parametrize("build", [long_sum, deep_chain])
def test_depth_needs_no_recursion(build):
    form = derivative(build(10_000) * dx, w)
    assert pickle.loads(pickle.dumps(form)).signature() == form.signature()
    assert algorithms.expand_derivatives(form).arguments() == (v,)
    assert len(str(form)) < 10**6


def test_the_language_loads_no_compiler_or_device_library():
    python("import sys; assert not {'loopy', 'pyopencl', 'cupy', 'ufl', 'mpi4py'} & set(sys.modules)")
