import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
from support import ROOT, assert_close, box, functions, python, reference, run

from mcfc import *
from mcfc import codegen, runtime
from mcfc.runtime.devices import pocl, registry
from mcfc.runtime.devices.libraries import VECTORS
from mcfc.runtime.devices.registry import get_device

ASSEMBLE = (
    "from mcfc import runtime; print(runtime.assemble(interval.x[0] * dx, runtime.unit_interval(2), device={!r}))"
)
mesh, P1 = box(triangle, 3), FiniteElement("P", triangle, 1)
u, v, w = functions(P1)
a = (u.dx(0) + 9 * u) * v * dx


def test_devices_are_listed_and_chosen_by_name(monkeypatch):
    assert {"opencl:0", "numpy"} <= set(runtime.devices()) and runtime.devices()[-1] == "numpy"
    monkeypatch.setenv("MCFC_DEVICE", "numpy")
    assert runtime.Assembler(a, mesh).device.name == "numpy"
    for name in ("opencl:99", "metal"):
        with pytest.raises(DeviceError, match="here are .*opencl:0"):
            runtime.Assembler(a, mesh, device=name)


@pytest.mark.skipif(get_device("opencl").is_gpu, reason="only PoCL needs a linker")
def test_without_a_linker_numpy_takes_over_unless_opencl_was_asked_for():
    hidden = "import sys; sys.modules['cupy'] = None\n"
    done = python(hidden + ASSEMBLE.format(None), PATH="", MCFC_DEVICE="")
    assert done.stdout == "0.5\n" and "install binutils" in done.stderr
    assert "install binutils" in python(ASSEMBLE.format("opencl"), PATH="", succeeds=False).stderr
    assert "[cuda12]" in python(hidden + ASSEMBLE.format("cuda"), succeeds=False).stderr


def test_vector_operations_match_numpy(compiled):
    def results(device):
        random = np.random.default_rng(0)
        x, r, p, q, d = (device.to_device(random.standard_normal(150_001)) for _ in range(5))
        at = device.share(random.permutation(x.size)[:999].astype(np.int32))
        device.fill_at(d, at, 0)
        device.invert(d, d)
        device.move(x, at, r, None)
        device.multiply(p, d, q, 2)
        device.combine(q, 3, r, -1)
        w = device.copy(x)
        device.root(w, q)
        device.keep_larger(w, 0.5, r)
        device.drop_small(w, x, 0.1)
        device.replace_zeros(w, r)
        device.scramble(w, range(5, 999, 3), 1, 0.5, 7)
        sums = [device.total(x), device.dot(p, q), device.largest(w, range(1, 9999, 2))]
        sums += device.sign_counts(x)
        return [*sums, *map(device.to_host, (x, r, w))]

    for found, expected in zip(results(get_device(compiled)), results(get_device("numpy")), strict=True):
        assert_close(found, expected, 1e-10)


def test_scipy_solves_with_our_matrices_and_operators(device):
    assembler, expected = runtime.Assembler(a, mesh, device=device), reference(a, mesh)
    matrix, x = assembler.assemble(), np.arange(16.0)
    for operator in (matrix.to_scipy(), matrix.as_scipy_operator(), assembler.operator().as_scipy_operator()):
        assert_close(scipy.sparse.linalg.gmres(operator, expected @ x, rtol=1e-13)[0], x, 1e-10)
        assert_close(operator.T @ x, expected.T @ x)
    if device == "numpy":
        assert np.shares_memory(matrix.to_scipy().data, matrix.data)


def test_cupy_gets_our_arrays_without_a_copy():
    import cupy

    assembler, x = runtime.Assembler(a, mesh, device="cuda"), np.arange(16.0)
    matrix = assembler.assemble()
    assert matrix.to_cupy().data.data.ptr == matrix.data.data.ptr
    for operator in (matrix.to_cupy(), assembler.operator().as_cupy_operator()):
        assert_close(operator @ cupy.asarray(x), reference(a, mesh) @ x)
    with pytest.raises(DeviceError, match="CUDA device"):
        runtime.assemble(a, mesh, device="numpy").to_cupy()


@pytest.mark.parametrize("protocol", [["__cuda_array_interface__"], ["__dlpack__", "__dlpack_device__"]])
def test_foreign_arrays_go_in_and_out_without_a_copy(protocol):
    import cupy

    array = cupy.asarray(np.arange(16.0))
    foreign = type("Foreign", (), {name: getattr(array, name) for name in protocol})()
    f = runtime.Function(P1, mesh, foreign, device="cuda")
    assert f.dofs.data.ptr == array.data.ptr == cupy.from_dlpack(f).data.ptr == f.__cuda_array_interface__["data"][0]


def test_dlpack_on_the_host(device):
    f = runtime.interpolate(P1, mesh, np.arange(16.0), device=device)
    assert np.asarray(f).tolist() == list(range(16))
    if device != "cuda":
        assert np.from_dlpack(f).tolist() == list(range(16))


def test_an_array_past_the_devices_memory_is_refused(compiled):
    with pytest.raises(DeviceError, match="past the limit"):
        get_device(compiled).empty(2**40, "float64")


@pytest.mark.skipif(not shutil.which("oclgrind"), reason="needs Oclgrind")
def test_oclgrind_finds_no_race_and_no_bad_access(tmp_path, request):
    log = tmp_path / "oclgrind.log"
    log.touch()
    keys = [""] if request.config.getoption("--all-forms") else ["first_laplace_p3", "paper_poisson_dg/triangles/a"]
    run(
        "oclgrind",
        "--data-races",
        "--uniform-writes",
        "--log",
        log,
        sys.executable,
        ROOT / "tests/support/under_oclgrind.py",
        *keys,
        timeout=7200,
    )
    assert log.read_text() == ""


def test_pocl_is_spared_its_header_where_a_source_can_do_without():
    (kernel,) = codegen.compile_form(atan2(w, 2) * exp(w) * v * dx, schedule="lanes4")
    (single,) = codegen.compile_form(tan(w) * w**0.35 * v * dx, schedule="lanes8", dtype="float32")
    (double,) = codegen.compile_form(sin(w) * w**0.35 * v * dx, schedule="lanes4")
    for source in (
        kernel.source,
        single.source,
        double.source,
        get_device("opencl").library_source(VECTORS, "float32"),
    ):
        assert pocl.without_header(source)[1]
    other = kernel.source.replace("atan2(", "atan2pi(")
    assert pocl.without_header(other) == (other, [])


def test_the_default_device_has_the_precision_that_is_needed(monkeypatch):
    cpu, pocl_device = get_device("cpu"), get_device("opencl")
    gpu = SimpleNamespace(kind="opencl", is_gpu=True, threads=1, lack="", supports=lambda dtype: dtype == "float32")
    present = {"cpu": [cpu], "opencl": [gpu, pocl_device], "numpy": [get_device("numpy")]}
    monkeypatch.setattr(registry, "probe", lambda kind: registry.Found(present.get(kind, [])))
    monkeypatch.setitem(registry.KINDS, "opencl", registry.KINDS["opencl"]._replace(may_have_gpu=lambda: True))
    monkeypatch.delenv("MCFC_DEVICE")
    assert [get_device(), get_device("opencl"), get_device(dtype="float32")] == [cpu, pocl_device, gpu]
    present |= {"cpu": [], "opencl": [gpu]}
    with pytest.warns(MCFCWarning, match="no other device has float64"):
        assert get_device().kind == "numpy"


@pytest.mark.parametrize("longest", [3, 40, 700, 9000])
def test_sparse_products_take_rows_of_any_length(compiled, longest):
    random = np.random.default_rng(0)
    starts = np.append(0, np.cumsum(random.integers(0, longest, 20_000 // longest + 300))).astype(np.int32)
    columns = random.integers(0, 50, starts[-1], np.int32)
    values, x = random.standard_normal(starts[-1]), random.standard_normal(50)
    device = get_device(compiled)
    y = device.empty(len(starts) - 1, "float64")
    device.product(y, *map(device.to_device, (starts, columns, values, x)))
    assert_close(y, scipy.sparse.csr_array((values, columns, starts), (y.size, 50)) @ x)


def test_a_script_ends_without_a_report_of_leaks():
    assert "leaked" not in python("from mcfc import runtime; mesh = runtime.unit_square(2)").stderr
