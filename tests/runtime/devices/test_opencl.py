"""What differs between OpenCL's drivers, on the one that is here with some of its answers changed."""

import gc
import re
import weakref

import numpy as np
import pyopencl
import pytest
from support import assembled, assert_close, box, reference

from mcfc import *
from mcfc import codegen, runtime
from mcfc.runtime.cli.main import main
from mcfc.runtime.devices import registry
from mcfc.runtime.devices.opencl import OpenCLDevice


def new_device(kind=OpenCLDevice):
    return kind(0, registry.get_device("opencl").device)


class SinglePrecision(OpenCLDevice):
    """Like an integrated GPU, it builds no source that uses a double."""

    def supports(self, dtype):
        return dtype == "float32"

    def _built(self, context, source):
        source = "#undef cl_khr_fp64\n#define double no_double\n" + source
        return self.cl.Program(context, source).build(["-w", "-cl-single-precision-constant"], cache_dir=False)


class Changed:
    def __init__(self, original, **changes):
        vars(self).update(changes, original=original)

    def __getattr__(self, name):
        return getattr(self.original, name)


@pytest.mark.parametrize("function", [bessel_J, bessel_Y, bessel_I, bessel_K])
def test_bessel_functions_need_no_float64(function):
    device, mesh = new_device(SinglePrecision), box(interval, 40)
    v, x = TestFunction(FiniteElement("DG", interval, 0)), interval.x[0]
    for order, argument in ((0, 0.01 + 3 * x), (1, 2 + 35 * x), (5, 1 + 30 * x)):
        form = function(order, argument) * v * dx(degree=1)
        assert_close(assembled(form, mesh, device=device, dtype="float32"), reference(form, mesh), 2e-5)


def test_check_tests_a_device_without_float64_in_float32(monkeypatch, capsys):
    found = {"cuda": [], "opencl": [new_device(SinglePrecision)], "numpy": [registry.HOST]}
    monkeypatch.setattr(registry, "probe", lambda kind: registry.Found(found.get(kind, [])))
    assert main(["check", "--device", "opencl", "functions", "conjugate", "GMRES", "hyperelastic residual"]) == 0
    assert re.search("all tests are in float32.*4 passed", capsys.readouterr().out, re.DOTALL)
    main(["devices"])
    assert "lacks float64" in capsys.readouterr().out


def test_the_context_lives_as_long_as_the_device(monkeypatch):
    made = []

    class Context(pyopencl.Context):
        def __init__(self, devices):
            super().__init__(devices)
            made.append(weakref.ref(self))

    monkeypatch.setattr(pyopencl, "Context", Context)
    device = new_device()
    device.synchronize()
    gc.collect()
    assert [context() is not None for context in made] == [True]


def test_running_out_of_memory_is_a_device_error():
    device = new_device()
    device.largest_array = np.inf
    with pytest.raises(DeviceError, match="cannot allocate|out of memory"):
        device.empty(2**44, "float64")


def test_binaries_are_kept_for_a_driver_that_keeps_none(monkeypatch, tmp_path):
    monkeypatch.setenv("MCFC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(pyopencl.characterize, "has_src_build_cache", lambda device: False)
    assert assembled(interval.x[0] * dx, box(interval), device=new_device()) == pytest.approx(0.5)
    assert list((tmp_path / "binaries").rglob("binary"))


@pytest.mark.parametrize(
    ("changes", "lack"),
    [
        ({"name": "llvmpipe (LLVM 15)"}, "cuts long loops short"),
        ({"compiler_available": False}, "no compiler"),
        ({"type": pyopencl.device_type.GPU, "max_work_group_size": 64}, "at most 64 threads"),
    ],
)
def test_a_device_that_cannot_work_is_passed_over(monkeypatch, changes, lack):
    good = registry.get_device("opencl")
    bad = OpenCLDevice(0, Changed(good.device, **changes))
    monkeypatch.setattr(registry, "probe", lambda kind: registry.Found([bad, good]))
    assert registry.get_device("opencl") is good
    with pytest.raises(DeviceError, match=lack):
        registry.get_device("opencl:0")


def test_a_source_has_no_more_constant_variables_than_opencl_promises():
    v = TestFunction(FiniteElement("P", triangle, 2))
    many = [Coefficient(FiniteElement("DG", triangle, degree)) for degree in range(1, 7)]
    form, mesh = sum(w * w.dx(0) * w.dx(1) for w in many) * v * dx(degree=3), box(triangle)
    (kernel,) = codegen.compile_form(form, schedule="lanes+staged")
    variables = kernel.loopy.default_entrypoint.temporary_variables.values()
    assert sum(variable.initializer is not None for variable in variables) >= 8 > kernel.source.count("__constant")
    values = dict.fromkeys(many, lambda x: x[0] + 2 * x[1])
    assert_close(runtime.assemble(form, mesh, values, kernels=[kernel]), reference(form, mesh, values))
