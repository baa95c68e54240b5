"""Blocks of a GPU add up their own cells, and write what they own with no zeroing and no second pass."""

import numpy as np
import pytest
from support import assert_close, bent, box, cupy_on_host, functions, random_values, reference, shuffled

from mcfc import *
from mcfc import codegen, runtime
from mcfc.runtime.assembly.execution import setup

P1, P2 = (FiniteElement("P", triangle, degree) for degree in (1, 2))
MESH = shuffled(bent(box(triangle, 19)))
MESH = MESH.with_tags(1 + (MESH.points[MESH.cells].mean(axis=1)[:, 0] > 0.4))


def forms():
    u, v, w = functions(P2)
    yield "halo", inner(grad(u), grad(v)) * dx
    yield "a part of the mesh", inner(grad(u), grad(v)) * dx(2)
    yield "terms that add", u * v * dx + exp(w) * u.dx(0) * v * dx(degree=5) + u * v * ds + jump(u.dx(0)) * avg(v) * dS
    yield "vector", sin(w) * v * dx(1) + v * dx(2, degree=1) + avg(w) * jump(v.dx(1)) * dS
    u, v, w = functions(FiniteElement("N1curl", triangle, 2))
    yield "signs", (curl(u) * curl(v) + u[0] * v[1] - u[1] * v[0]) * dx
    (u, p), (v, q) = TrialFunctions(P2 * P1), TestFunctions(P2 * P1)
    yield "fields", (u * v + p * v.dx(0) - q * u.dx(0)) * dx
    space = P1 * FiniteElement("Real", triangle, 0)
    (u, c), (v, d) = TrialFunctions(space), TestFunctions(space)
    yield "a row of all cells", (u * v + c * v + d * u) * dx


@pytest.mark.parametrize(("name", "form"), list(forms()), ids=lambda x: x if isinstance(x, str) else "")
def test_results_are_right_whatever_the_output_held(name, form, monkeypatch):
    monkeypatch.setattr(setup, "_LAUNCH_ENTRIES", 0)  # so that there are several launches
    monkeypatch.setattr(setup, "_FEWEST_BATCHES", 2)
    values = random_values(form, MESH)
    assembler = runtime.Assembler(form, MESH, device="cuda")
    result = assembler.assemble(values)
    entries = result if name == "vector" else result.data
    first = runtime.to_host(entries)
    entries.set(np.full(entries.size, np.nan))
    assembler.assemble(values, out=result)
    assert {kernel.schedule.strategy for kernel in assembler.kernels} == {"blocks"}
    assert np.array_equal(runtime.to_host(entries), first)
    assert_close(result, reference(form, MESH, values))


def launches_of(form):
    assembler = runtime.Assembler(form, MESH, device="cuda")
    result = assembler.assemble()
    cupy_on_host.machine.launches.clear()
    assembler.assemble(out=result)
    return cupy_on_host.machine.launches


def test_a_cheap_matrix_is_one_launch_and_a_vector_two():
    u, v, _ = functions(P2)
    assert launches_of(inner(grad(u), grad(v)) * dx) == ["form_cells"]
    assert launches_of(v * dx) == ["form_cells", "collect"]


def test_a_vertex_with_more_cells_than_a_block_takes_the_second_pass():
    angles = np.linspace(0, 6, 401)
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    fan = runtime.Mesh(points, [[0, n, n + 1] for n in range(1, 401)], "triangle")
    u, v, _ = functions(P1)
    form = inner(grad(u), grad(v)) * dx
    assert_close(runtime.assemble(form, fan, device="cuda"), reference(form, fan))


@pytest.mark.parametrize("schedule", ["teams", "teams7", "teams1"])
def test_lines_are_right_under_any_width(schedule):
    mesh = bent(box(hexahedron, 2))
    u, v, w = functions(VectorElement("Q", hexahedron, 2))
    form = (1 + dot(w, w)) * inner(sym(grad(w)), grad(v)) * dx(degree=6)
    values = random_values(form, mesh)
    assert_close(runtime.assemble(form, mesh, values, device="cuda", schedule=schedule), reference(form, mesh, values))


def test_no_guard_divides_and_shared_memory_is_within_its_limit():
    u, v, w = functions(FiniteElement("P", tetrahedron, 2))
    K = Coefficient(TensorElement("P", tetrahedron, 2))
    for form, schedule in ((dot(K * grad(w), grad(v)) * dx, "teams4"), (w * dot(grad(u), grad(v)) * dx, "teams")):
        (kernel,) = codegen.compile_form(form, "cuda", schedule=schedule)
        lines = [line.strip() for line in kernel.source.splitlines()]
        assert not [line for line in lines if line.startswith("if (") and ("/" in line or "%" in line)]
        sizes = [int(line.split("[")[1].split("]")[0]) for line in lines if line.startswith("__shared__")]
        assert 0 < 8 * sum(sizes) <= 48 * 2**10
