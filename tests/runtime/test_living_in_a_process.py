"""Forks, threads, a full disk and a lack of memory give the result or one of our errors."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import assert_close, box, functions, python

from mcfc import *
from mcfc import runtime

V = FiniteElement("P", triangle, 1)
u, v, w = functions(V)
c = Constant(triangle)
FORKS = """
import multiprocessing
from mcfc import runtime
V = FiniteElement("P", triangle, 1)
u, v, c = TrialFunction(V), TestFunction(V), Constant(triangle)
solver = runtime.Solver(u * v * dx == c * v * dx, runtime.unit_square(120), device={device!r})

def mean(level):
    try:
        return round(float(solver.solve({{c: level}}).to_host().mean()), 6)
    except DeviceError as error:
        return "fork" in str(error)

print(mean(1.0))
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(mean, [2.0, 3.0]), mean(4.0))
"""


@pytest.mark.parametrize(("name", "in_workers"), [("cpu", [2.0, 3.0]), ("opencl", [True, True])])
def test_forked_workers_use_their_parents_solver_or_are_told_why_not(name, in_workers):
    assert python(FORKS.format(device=name), timeout=120).stdout == f"1.0\n{in_workers} 4.0\n"


def test_a_fork_while_a_kernel_is_still_being_built(tmp_path):
    code = """
import os
from mcfc import runtime
assembler = runtime.Assembler(sin(triangle.x[0]) * dx, runtime.unit_square(2))
child = os.fork()
print(f"{assembler.assemble():.4f}", flush=True)
os.waitpid(child, 0) if child else os._exit(0)
"""
    assert python(code, MCFC_CACHE_DIR=tmp_path, timeout=120).stdout.split() == ["0.4597"] * 2


@pytest.mark.parametrize("name", ["cpu", "opencl"])
def test_threads_share_a_device_and_a_mesh(name):
    mesh = box(triangle, 100)  # large enough for the device's own threads

    def projected(level):
        return runtime.solve(u * v * dx == c * v * dx, mesh, {c: level}, device=name).to_host() / level

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert_close(np.array(list(pool.map(projected, range(1, 13)))), np.ones((12, 101**2)), 1e-8)
    finally:
        sys.setswitchinterval(interval)


def test_threads_take_turns_in_one_solver_assembler_or_operator():
    mesh = box(triangle, 40)
    solver = runtime.Solver((w**3 + w - c) * v * dx == 0, mesh, unknown=w)
    assembler = runtime.Assembler(c * u * v * dx, mesh)

    def results(root):
        ones = np.ones(41**2)
        solution = solver.solve({c: root**3 + root}).to_host()
        return solution.mean(), assembler.assemble({c: root}).data.sum(), (assembler.operator({c: root}) @ ones).sum()

    roots = np.linspace(0.1, 1, 20)
    with ThreadPoolExecutor(2) as pool:
        assert_close(np.array(list(pool.map(results, roots))), np.outer(roots, np.ones(3)), 1e-8)


def test_a_full_disk_is_a_file_error_and_leaves_the_old_file(tmp_path):
    code = """
import pathlib, resource, signal
from mcfc import runtime
V = FiniteElement("P", triangle, 1)
small, large = (runtime.interpolate(V, runtime.unit_square(n), sin(9 * triangle.x[0]), device="numpy") for n in (1, 99))
series = runtime.TimeSeries("u.pvd")
writers = lambda u: runtime.write("u.vtu", u=u), lambda u: series.write(u.space.size, u=u)
files = lambda: {path: path.read_bytes() for path in pathlib.Path().rglob("*.*")}
for write in writers:
    write(small)
before = files()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for write in writers:
    try:
        write(large)
    except FileError as error:
        print(".vtu" in str(error), files() == before)
"""
    assert python(code, cwd=tmp_path).stdout == "True True\n" * 2


@pytest.mark.parametrize(
    "job",
    [
        "runtime.unit_cube(150)",
        "runtime.assemble(u * v * dx, runtime.unit_cube(40))",
        "runtime.solve(u * v * dx == v * dx, runtime.unit_cube(70))",
    ],
)
def test_a_lack_of_memory_is_one_of_our_errors(job):
    code = f"""
import resource
from mcfc import runtime
V = FiniteElement("P", tetrahedron, 3)
u, v = TrialFunction(V), TestFunction(V)
runtime.solve(u * v * dx == v * dx, runtime.unit_cube(2))
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**28, resource.RLIM_INFINITY))
try:
    {job}
except MCFCError as error:
    print(error)
"""
    assert "memory" in python(code).stdout
