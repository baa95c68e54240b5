"""The forms of tests/conformance against DOLFINx's values, and their CUDA kernels through NVIDIA's compiler."""

import json

import pytest
from conformance.check import check
from support import CONFORMANCE, shared_mesh

from mcfc import load_ufl_file
from mcfc.codegen import compile_form
from mcfc.codegen.nvidia import resources

EXPECTED = json.loads((CONFORMANCE / "expected.json").read_text())
KEYS = sorted(EXPECTED)
FIRST = [key for key in KEYS if key.startswith("first_")]
#: A device, a schedule, and the forms that they take in a default run.
RUNS = [
    ("numpy", None, KEYS),
    ("cpu", None, FIRST + KEYS[::3]),
    ("opencl", None, FIRST + KEYS[::8]),
    ("cuda", None, FIRST + KEYS[1::6]),
    ("hip", None, KEYS[4::40]),
    ("opencl", "teams", KEYS[2::16]),
    ("opencl", "threads", KEYS[3::24]),
    ("opencl", "plain", KEYS[7::24]),
]


def pytest_generate_tests(metafunc):
    def chosen(spread):
        return KEYS if metafunc.config.getoption("--all-forms") else sorted(set(spread))

    if "schedule" in metafunc.fixturenames:
        metafunc.parametrize("device,schedule,key", [(*run[:2], key) for run in RUNS for key in chosen(run[2])])
    else:
        cubins = [("sm_80", key) for key in FIRST] + [("sm_90", key) for key in chosen(FIRST + KEYS[5::12])]
        metafunc.parametrize("architecture,key", cubins)


def test_form_has_its_value(device, schedule, key, request):
    if device == "hip":
        request.getfixturevalue("machine").is_hip = True
    assert check(CONFORMANCE, key, EXPECTED[key], device, schedule) is None


def test_kernels_compile_to_cubins(architecture, key):
    case, mesh, name = key.split("/")
    form = load_ufl_file(CONFORMANCE / "cases" / f"{case}.ufl").forms[name]
    for kernel in compile_form(form, "cuda", geometry_degree=shared_mesh(mesh).degree):
        used = resources(kernel.source, architecture)
        if used is None:
            pytest.skip("there is no CUDA compiler")
        assert used.registers > 0 and used.shared <= 48 * 1024
