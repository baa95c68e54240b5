import gc
import os
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from support import assembled, assert_close, bent, box, functions, python, random_values, reference, shuffled

from mcfc import *
from mcfc import runtime

mesh, P2 = shuffled(bent(box(triangle, 12))), FiniteElement("P", triangle, 2)
u, v, kappa = functions(P2)
c = VectorConstant(triangle)
a, L = (kappa * inner(grad(u), grad(v)) + dot(c, grad(u)) * v) * dx, kappa * v * dx + c[0] * v * ds
values = random_values(a, mesh) | {c: (1, -2)}
A, b = reference(a, mesh, values), reference(L, mesh, values)


def test_results_stay_on_the_device_and_are_refilled_with_no_transfer(device):
    k = runtime.interpolate(P2, mesh, 2.0, device=device)
    for form, expected in ((a, A), (L, b)):
        assembler = runtime.Assembler(form, mesh, device=device)
        k.assign(2.0)
        result = assembler.assemble(values | {kappa: k})
        assert assembler.device.holds(getattr(result, "data", None) if form is a else result)
        k.assign(values[kappa])
        before = assembler.device.transfers
        assert assembler.assemble(values | {kappa: k}, out=result) is result
        assert assembler.device.transfers == before
        assert_close(result, expected)
    assert isinstance(A, scipy.sparse.csr_array) and A.has_canonical_format


@pytest.mark.parametrize(
    "schedule",
    [
        "lanes",
        "lanes1",
        "lanes16+staged",
        "lanes+two-pass",
        "lanes+atomics",
        "threads",
        "threads64+atomics+staged",
        "teams",
        "teams3+atomics",
    ],
)
def test_schedules_give_the_same_numbers(schedule):
    assert_close(assembled(a, mesh, values, schedule=schedule), A)
    assert_close(assembled(kappa * v * dx, mesh, values, schedule=schedule), reference(kappa * v * dx, mesh, values))


def test_cuda_atomics():
    assert_close(assembled(a, mesh, values, device="cuda", schedule="teams8+atomics"), A)


def test_single_precision(device):
    found = assembled(a, mesh, values, device=device, dtype="float32")
    assert found.dtype == np.float32
    assert_close(found, A, 1e-5)


def test_a_large_mesh_is_right_and_the_same_bit_for_bit():
    """It is large enough for several patches, and for the device to find the places of entries."""
    large, V = runtime.unit_cube(24), FiniteElement("P", tetrahedron, 2)
    form, x = (
        inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx,
        runtime.interpolate(V, large, lambda x: x[0] * x[1]),
    )
    first, second, two_pass = (runtime.assemble(form, large, schedule=s) for s in (None, None, "lanes+two-pass"))
    assert first.nnz > 2**21 and np.array_equal(first.data, second.data)
    assert first.device.dot(x.dofs, first @ x) == pytest.approx(2 / 3, rel=1e-12)
    assert_close(two_pass.data, first.data)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_products_with_matrices_of_dense_blocks(device, size):
    z, y, _ = functions(VectorElement("P", triangle, 1, dim=size))
    matrix = runtime.assemble(
        sum((1 + m + 5 * n) * z[m].dx(0) * y[n] for m, n in np.ndindex(size, size)) * dx, mesh, device=device
    )
    x = np.sin(np.arange(matrix.shape[1]))
    assert_close(matrix @ x, runtime.to_host(matrix) @ x)


def test_zero_blocks_are_not_stored():
    z, y, _ = functions(VectorElement(P2))
    assert reference(inner(grad(z), grad(y)) * dx, mesh).nnz == 2 * A.nnz


def test_element_tensors_come_in_the_users_order(device):
    assembler = runtime.Assembler(a, mesh, device=device)
    tensors, dofs = runtime.to_host(assembler.element_tensors(values)), assembler.spaces[0].cell_dofs
    rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
    assert_close(scipy.sparse.csr_array((tensors.ravel(), (rows.ravel(), columns.ravel()))), A)
    assert_close(assembler.element_tensors(values, cells=[7, 2]), tensors[[7, 2]])
    assert_close(assembler.spaces[0].dof_coordinates()[dofs[:, :3]], mesh.points[mesh.cells])


def test_element_tensors_of_arity_three(device):
    P1 = FiniteElement("P", interval, 1)
    form = Argument(P1, 0) * Argument(P1, 1) * Argument(P1, 2).dx(0) * dx
    assembler = runtime.Assembler(form, runtime.Mesh([0, 2], [[1, 0]], interval), device=device)
    assert_close(assembler.element_tensors(), np.multiply.outer([[[2, 1], [1, 2]]], [1, -1]) / 6)
    with pytest.raises(UnsupportedError, match="element_tensors"):
        assembler.assemble()


def test_interior_facets_have_their_own_tensors(device):
    d, e, _ = functions(FiniteElement("DG", interval, 0))
    assembler = runtime.Assembler(d * e * dx + jump(d) * avg(e) * dS, runtime.unit_interval(2), device=device)
    with pytest.raises(UnsupportedError, match="facet_tensors"):
        assembler.element_tensors()
    cells, tensors = assembler.facet_tensors()
    assert cells.tolist() == [[0, 1]] and runtime.to_host(tensors).tolist() == [[[0.5, -0.5], [0.5, -0.5]]]
    assert_close(assembler.element_tensors(without_dS=True), np.full((2, 1, 1), 0.5))


@pytest.mark.parametrize("storage", [None, "recomputed", "quadrature", "matrices"])
@pytest.mark.parametrize("cell", [triangle, hexahedron], ids=str)
def test_operators_match_the_matrix(device, cell, storage):
    own, (p, q, w) = shuffled(bent(box(cell, 3))), functions(FiniteElement("P", cell, 2))
    form = (w * inner(grad(p), grad(q)) + p.dx(0) * q) * dx(degree=4)
    given, bcs = random_values(form, own), [runtime.DirichletBC(w.ufl_element(), 0, where=lambda x: x[0] < 0.1)]
    matrix = reference(form, own, given, bcs=bcs)
    operator, x = (
        runtime.Assembler(form, own, device=device, bcs=bcs).operator(given, storage),
        np.sin(np.arange(matrix.shape[0])),
    )
    assert_close(operator @ x, matrix @ x)
    assert_close(operator.T @ x, matrix.T @ x)
    assert_close(operator.diagonal(), matrix.diagonal())


def test_quadrature_data_is_stored_by_default_where_it_is_small():
    p, q, _ = functions(FiniteElement("Q", hexahedron, 4))
    forms = p * q * dx(degree=10), inner(grad(p), grad(q)) * dx(degree=10)
    assert [runtime.Assembler(form, box(hexahedron)).operator().storage for form in forms] == [
        "quadrature",
        "recomputed",
    ]


def test_an_operator_keeps_the_values_that_it_was_made_with(device):
    k, x = runtime.Function(P2, mesh, values[kappa].copy(), device=device), np.cos(np.arange(len(b)))
    operator = runtime.Assembler(a, mesh, device=device).operator(values | {kappa: k}, "recomputed")
    k.assign(0)
    assert_close(operator @ x, A @ x)


def test_tuning_checks_and_remembers(tmp_path, monkeypatch):
    from mcfc.runtime.assembly.planning import tuning

    monkeypatch.setenv("MCFC_CACHE_DIR", str(tmp_path))
    form, timed = kappa * v * dx, []
    monkeypatch.setattr(tuning, "best_time", lambda *_: timed.append(1) or abs(len(timed) - 3))
    first = runtime.Assembler(form, mesh, tune=True)
    assert_close(first.assemble(values), reference(form, mesh, values))
    assert first.schedules[2].body == first.schedule.body == "staged" and len(timed) > 3
    timed.clear()
    second = runtime.Assembler(form, mesh, tune=True)
    second.assemble(values)
    assert second.schedule == first.schedule and not timed


def test_tuning_rejects_a_wrong_schedule(tmp_path, monkeypatch):
    from mcfc.runtime.assembly.execution.terms import KernelTerm

    monkeypatch.setenv("MCFC_CACHE_DIR", str(tmp_path))
    run = KernelTerm.run
    monkeypatch.setattr(
        KernelTerm, "run", lambda term, *rest: 0 if term.kernel.schedule.body == "staged" else run(term, *rest)
    )
    with pytest.warns(MCFCWarning, match="rejects the schedule lanes\\+staged"):
        assert_close(assembled(kappa * v * dx, mesh, values, tune=True), reference(kappa * v * dx, mesh, values))


def test_arrays_of_any_stride_or_precision_are_read_correctly(device):
    dofs, assembler = np.arange(len(b)) % 7, runtime.Assembler(L, mesh, device=device)
    expected, doubled = reference(L, mesh, values | {kappa: dofs * 1.0}), np.repeat(dofs, 2)
    on_device = [assembler.device.to_device(doubled, "float64")[::2], assembler.device.to_device(dofs, "float32")]
    for given in (
        dofs,
        dofs.tolist(),
        dofs.astype(">f8"),
        dofs.astype("float32"),
        doubled[::2],
        dofs[::-1].copy()[::-1],
        *on_device,
    ):
        assert_close(assembler.assemble(values | {kappa: given}), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {kappa: None}, "kappa"),
        (lambda: {kappa: np.ones(5)}, r"kappa.*625 dofs, found shape \(5,\)"),
        (lambda: {c: (1, 2, 3)}, r"c: .*\(2,\), found shape \(3,\)"),
        (lambda: {c: 1.0}, r"c: .*\(2,\)"),
        (lambda: {kappa: 1j}, "kappa.*complex"),
        (lambda: {kappa: lambda x: 1j * x[0]}, "kappa.*complex"),
        (lambda: {kappa: lambda x: x}, "kappa.*must return shape"),
        (lambda: {kappa: "one"}, "kappa.*not str"),
        (lambda: {kappa: runtime.Function(P2, box(triangle, 12))}, "kappa.*another mesh"),
        (lambda: {kappa: runtime.Function(FiniteElement("P", triangle, 1), mesh)}, "kappa.*interpolate it"),
        (lambda: {kappa: runtime.Function(P2, mesh, device="cuda")}, "kappa.*device cuda"),
        (lambda: {kappa: runtime.Function(P2, mesh, device="cuda").dofs}, "kappa.*another device"),
    ],
)
def test_bad_values_are_named_and_leave_the_result_alone(change, message):
    assembler = runtime.Assembler(L, mesh, device="opencl")
    result = assembler.assemble(values)
    with pytest.raises(InputError, match=message):
        assembler.assemble(values | change(), out=result)
    assert_close(result, b)


def test_bad_meshes_and_outputs_are_named():
    with pytest.raises(MeshError, match="triangle cells, but the mesh has quadrilateral"):
        runtime.assemble(a, box(quadrilateral), values)
    with pytest.raises(InputError, match="out: expected a float64 matrix"):
        runtime.assemble(a, mesh, values, out=runtime.assemble(u * v * ds, mesh))
    with pytest.raises(InputError, match="out: expected a contiguous vector"):
        runtime.assemble(L, mesh, values, out=np.zeros(len(b) + 1))


@pytest.mark.parametrize("name", ["double", "κ", "a*/b\n#error", "lane"])
def test_any_name_works_for_a_coefficient(compiled, name):
    named = Coefficient(P2, name=name)
    assert assembled(named * dx, box(triangle), {name: 2.0}, device=compiled) == pytest.approx(2)


def _resident_bytes():
    gc.collect()
    with open("/proc/self/statm") as status:
        return int(status.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads Linux's account of memory")
def test_ten_thousand_reassemblies_leak_nothing():
    """PoCL's device memory is the process's too."""
    assembler = runtime.Assembler(a, mesh, device="opencl")
    result = assembler.assemble(values)

    def reassemble(count):
        for n in range(count):
            assembler.assemble(values | {c: (n, 0)}, out=result if n % 2 else None)
            assembler.device.synchronize()

    reassemble(500)
    before = _resident_bytes()
    reassemble(10_000)
    assert _resident_bytes() - before < 2**21
    tracemalloc.start()
    reassemble(1000)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 20_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("runtime.assemble(v(hexahedron, 32) * dx, runtime.unit_cube(1, hexahedron))", "limit of degree 10"),
        ("runtime.assemble(v(tetrahedron, 1) * dx(degree=500), runtime.unit_cube(1))", "limit of 60"),
        ("runtime.assemble(v(hexahedron, 6) * v(hexahedron, 6, 1) * dx, runtime.unit_cube(28, hexahedron))", "2³¹"),
        ("runtime.unit_cube(2000)", "2³¹"),
        ("runtime.unit_cube(300)", "GiB of memory"),
        ("Identity(10**6)", "components"),
        (
            "runtime.assemble(sum(sin(n * interval.x[0]) for n in range(40000)) * dx, runtime.unit_interval(1))",
            "operations",
        ),
    ],
)
def test_limits_refuse_under_a_cap_on_memory_and_time(text, message):
    done = python(
        f"""
import resource
from mcfc import runtime
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2), resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
v = lambda cell, degree, number=0: Argument(FiniteElement("P", cell, degree), number)
try:
    {text}
except UnsupportedError as error:
    print(error)
""",
        POCL_MAX_PTHREAD_COUNT=2,
        OPENBLAS_NUM_THREADS=1,
    )
    assert message in done.stdout


def test_stored_element_matrices_keep_their_blocks_apart(compiled):
    """Blocks with the same tables are computed together, and so not in their own order."""
    z, y, _ = functions(VectorElement("P", triangle, 1, dim=6))
    form = sum((288 * triangle.volume) ** n * (z[n].dx(0) if n % 2 else z[n]) * y[n] for n in range(6)) * dx
    schedule = "lanes+staged" if compiled == "cpu" else "teams+staged"
    operator = runtime.Assembler(form, mesh, device=compiled, schedule=schedule).operator(storage="matrices")
    x = np.sin(np.arange(operator.shape[1]))
    assert_close(operator @ x, reference(form, mesh) @ x)


@pytest.mark.parametrize("family", ["P", "DG"])
def test_patches_of_many_cores_share_no_dof(monkeypatch, family):
    large, (p, q, _) = shuffled(box(triangle, 40)), functions(FiniteElement(family, triangle, 1))
    form = p * q * dx + p("+") * q("-") * dS
    assembler = runtime.Assembler(form, large, device="opencl", schedule="lanes")
    monkeypatch.setattr(assembler.device, "threads", 24)
    assert_close(assembler.assemble(), reference(form, large))
    for _, term in assembler.layout._task.terms:
        batches = term.batches
        assert batches.launches[0].groups == 24
        for launch in batches.launches:
            filled = np.arange(batches.width) < batches.counts[launch.batches, None]
            patches = zip(*(np.split(x, launch.groups) for x in (batches.slots[launch.batches], filled)), strict=True)
            dofs = [np.unique(assembler.spaces[0].dofs_on(batches.entities.cells[s[f]].ravel())) for s, f in patches]
            assert len(np.unique(np.concatenate(dofs))) == sum(map(len, dofs))
