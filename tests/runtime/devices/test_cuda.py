"""What goes wrong on real CUDA machines, on a stand-in that can be made to go wrong in those ways."""

import itertools
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from support import assert_close, box, cupy_on_host, functions, reference

from mcfc import *
from mcfc import runtime
from mcfc.runtime.cli.main import main
from mcfc.runtime.gradients import operations
from mcfc.runtime.gradients.problems import differentiable_in

pytestmark = pytest.mark.skipif(sys.modules["cupy"] is not cupy_on_host, reason="needs the stand-in for CuPy")
P2 = FiniteElement("P", triangle, 2)
u, v, w = functions(P2)
a = (inner(grad(u), grad(v)) + u * v) * dx


def foreign(array):
    """Return an array as another library would hold it."""
    names = "__cuda_array_interface__", "__dlpack__", "__dlpack_device__"
    return type("Foreign", (), {name: getattr(array, name) for name in names})()


@pytest.mark.parametrize(
    ("compiler", "architecture", "lack"), [(None, 90, "no compiler (NVRTC)"), ((13, 0), 70, "sm_75 and later")]
)
def test_a_device_that_cannot_work_is_not_the_default(machine, capsys, compiler, architecture, lack):
    machine.compiler = compiler
    machine.architecture = architecture
    assert runtime.Assembler(a, box(triangle)).device.kind == "cpu"
    assert not any(name.startswith("cuda") for name in runtime.devices())
    main(["devices"])
    assert lack in capsys.readouterr().out
    with pytest.raises(DeviceError, match=r"\[cuda12\]"):
        runtime.Assembler(a, box(triangle), device="cuda:1")


def test_work_on_the_second_gpu_makes_no_context_on_the_first(machine):
    mesh, x = box(triangle), np.arange(25.0)
    matrix = runtime.assemble(a + u.dx(0) * v * dx, mesh, device="cuda:1")
    assert_close(matrix.rmatvec(x), matrix.to_host().T @ x)
    assert_close(runtime.solve(a == v * dx, mesh, device="cuda:1"), np.ones(25), 1e-8)
    assert machine.contexts == {1}


def test_the_users_current_device_is_kept(machine):
    cupy_on_host.empty(1, float)
    matrix = runtime.assemble(a, box(triangle), device="cuda:1")
    assert_close(matrix.rmatvec(np.ones(25)), matrix.to_host().T @ np.ones(25))
    assert machine.current == 0


def test_foreign_arrays_on_the_second_gpu_are_not_copied(machine):
    cupy_on_host.empty(1, float)
    with cupy_on_host.cuda.Device(1):
        array = cupy_on_host.asarray(np.arange(25.0))
    function = runtime.Function(P2, box(triangle), foreign(array), device="cuda:1")
    assert function.dofs.data.ptr == array.data.ptr
    assert runtime.to_host(foreign(array)).tolist() == list(range(25))


def test_a_failed_launch_is_a_device_error_that_tuning_skips(machine, tmp_path, monkeypatch):
    monkeypatch.setenv("MCFC_CACHE_DIR", str(tmp_path))
    form, mesh = w * v * dx, box(triangle)
    machine.fails = lambda name, block: name.startswith("form") and block != (256, 1)
    with pytest.raises(DeviceError, match="cannot launch form_cells: .*OUT_OF_RESOURCES"):
        runtime.assemble(form, mesh, {w: 1}, schedule="teams4")
    assert_close(runtime.assemble(form, mesh, {w: 1}, tune=True), reference(form, mesh, {w: 1}))


def test_running_out_of_memory_is_a_device_error(machine):
    machine.free_bytes = 100
    with pytest.raises(DeviceError, match="out of memory"):
        runtime.assemble(a, box(triangle))


def test_too_many_arguments_are_refused_with_a_remedy(machine):
    machine.compiler = (12, 0)
    many = [Coefficient(FiniteElement("DG", interval, 0)) for _ in range(520)]
    with pytest.raises(UnsupportedError, match="allows 4096; join coefficients"):
        runtime.assemble(sum(many) * dx, box(interval), dict.fromkeys(many, 1.0))


def counts_per_step(machine, equation, **options):
    """Compare two solves that are cut short after different numbers of steps."""
    mesh, counts = box(triangle, 12), []
    for steps in (7, 23):
        solver = runtime.Solver(equation, mesh, [runtime.DirichletBC(P2, 1.0)], max_iterations=steps, **options)
        machine.launches.clear()
        machine.blocking_reads = 0
        with pytest.raises(ConvergenceError, match=f"{steps} iterations"):
            solver.solve()
        counts.append((len(machine.launches), machine.blocking_reads))
    return np.diff(counts, axis=0)[0] / 16


@pytest.mark.parametrize("preconditioner", ["jacobi", "multigrid"])
@pytest.mark.parametrize("matrix_free", [False, "recomputed", "quadrature"])
def test_a_step_of_cg_is_one_graph_and_no_wait(machine, matrix_free, preconditioner):
    options = {"method": "cg", "matrix_free": matrix_free, "preconditioner": preconditioner, "rtol": 1e-14}
    solver = runtime.Solver(a == triangle.x[0] * v * dx, box(triangle, 12), runtime.DirichletBC(P2, 1.0), **options)
    solver.solve()
    machine.launches.clear()
    machine.blocking_reads = 0
    solver.solve()
    stretches = [len(list(run)) for name, run in itertools.groupby(machine.launches) if name == "graph"]
    assert solver.iterations >= 12 and max(stretches) >= solver.iterations / 2  # nothing lies between these steps
    assert solver.iterations <= sum(stretches) <= 1.2 * solver.iterations + 8
    assert machine.blocking_reads <= 24 + solver.iterations / 4


def test_a_step_of_gmres_waits_once(machine):
    _, reads = counts_per_step(machine, a + u.dx(0) * v * dx == triangle.x[0] * v * dx, method="gmres")
    assert reads == 1


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_solves_are_reproducible_bit_for_bit(machine, method):
    equation = a == triangle.x[0] * v * dx
    first, second = (runtime.solve(equation, box(triangle, 4), method=method).to_host() for _ in range(2))
    assert np.array_equal(first, second)


def test_no_array_visits_the_host_in_a_gradient(machine):
    """Neither framework runs on the stand-in, so the operations that they would call are called directly."""
    k, mesh = Coefficient(FiniteElement("DG", triangle, 0)), box(triangle, 4)
    equation = k * (1 + w**2) * inner(grad(w), grad(v)) * dx - v * dx == 0
    calls = SimpleNamespace(array=lambda value, like=(): value, apply=lambda operation, *arrays: operation)

    def gradients(name):
        options = {"bcs": runtime.DirichletBC(P2, 0), "unknown": w, "device": name}
        root = differentiable_in(calls, equation, mesh, [k], None, options)(np.ones(32))
        device = root.equation.setting.device
        fields, guess = device.to_device(1 + np.arange(96.0).reshape(3, 32) / 50), device.zeros(81, float)
        for _ in range(2):  # the first time sets up
            before = device.transfers
            state = root(fields, guess)
            adjoint = operations.Solve(root.equation, is_transposed=True)(fields, state, state)
            found = operations.Derivative(root.equation, (2,), 0)(fields, state, adjoint)
        return found, device.transfers - before

    found, transfers = gradients("cuda")
    assert transfers == 0
    assert_close(found, gradients("numpy")[0], 1e-8)
