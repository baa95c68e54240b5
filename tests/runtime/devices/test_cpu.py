"""The native device: its compiler, its threads and its arrays."""

import os
import shutil

import numpy as np
import pytest
from support import assert_close, box, functions, python, reference

from mcfc import *
from mcfc import runtime
from mcfc.runtime.devices.cpu import usable_cores

V = FiniteElement("P", triangle, 2)
u, v, w = functions(V)
AREA = """
import sys
sys.modules["cupy"] = sys.modules["ziglang"] = None
from mcfc import runtime
assembler = runtime.Assembler(exp(triangle.x[0]) * dx(degree=8), runtime.unit_square(2))
print(f"{assembler.assemble():.6f}", assembler.device.kind, "libpocl" in open("/proc/self/maps").read())
"""


def test_it_is_the_default_and_leaves_opencl_alone():
    assert python(AREA, MCFC_DEVICE="").stdout == "1.718282 cpu False\n"


@pytest.mark.parametrize("compiler", ["absent", "false"])
def test_without_a_working_compiler_opencl_takes_over_with_the_remedy(compiler):
    done = python(AREA, MCFC_DEVICE="", CC=compiler)
    assert done.stdout == "1.718282 opencl True\n" and "[compiler]" in done.stderr
    assert "[compiler]" in python(AREA, CC=compiler, succeeds=False).stderr


def test_clang_gives_the_same():
    clang = next(filter(shutil.which, ["clang", *(f"clang-{n}" for n in range(14, 25))]), None)
    if clang is None:
        pytest.skip("needs clang")
    assert python(AREA, CC=clang).stdout == "1.718282 cpu False\n"


def test_threads_honour_affinity_and_the_variable(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3}, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert usable_cores() == 1
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setenv("OMP_NUM_THREADS", "1,8")
    assert usable_cores() == 1


def test_results_have_the_same_bits_on_any_number_of_threads(monkeypatch):
    assembler = runtime.Assembler(exp(triangle.x[0]) * dot(grad(u), grad(v)) * dx, box(triangle, 80))
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(assembler.device, "threads", threads)
        results.append(assembler.assemble().to_host().data)
    assert np.array_equal(results[0], results[1]) and np.array_equal(results[0], results[2])


def test_scipy_shares_a_matrix():
    matrix = runtime.assemble(u * v * dx, box(triangle))
    assert np.shares_memory(matrix.to_scipy().data, matrix.data)


def test_a_program_may_mix_opencl_with_the_default():
    mesh = box(triangle, 3)
    here, there = (runtime.interpolate(V, mesh, lambda x: x[0] ** 2, device=name) for name in (None, "opencl"))
    expected = reference(w * v * dx, mesh, {w: here.to_host()})
    assert_close(runtime.assemble(w * v * dx, mesh, {w: there}), expected)
    assert_close(runtime.assemble(w * v * dx, mesh, {w: here}, device="opencl"), expected)
    assert_close(runtime.assemble(u * v * dx, mesh) @ there, expected)
    assert_close(runtime.assemble(u * v * dx, mesh, device="opencl") @ here.dofs, expected)
    assert_close(runtime.solve(u * v * dx == w * v * dx, mesh, {w: here}, out=there), here, 1e-8)
