"""The bundled PoCL on processors that its LLVM does not know."""

import ctypes

import pytest
from support import assembled, assert_close, box, reference

from mcfc import *
from mcfc.runtime.devices import pocl, pocl_target
from mcfc.runtime.devices.opencl import OpenCLDevice
from mcfc.runtime.devices.registry import get_device

PLATFORM = "OpenCL 3.0 PoCL 3.0-rc2  Linux, Release, RELOC, LLVM 14.0.6, SLEEF, DISTRO, POCL_DEBUG"
DEVICE = "OpenCL 3.0 PoCL HSTR: pthread-x86_64-unknown-linux-gnu-"
AVX2 = ["sse2", "avx", "avx2"]
AVX512 = [*AVX2, "avx512f"]


class Record(ctypes.Structure):
    """Like the driver's: the name follows the triple, among numbers and other strings."""

    _fields_ = (
        ("numbers", ctypes.c_uint64 * 3),
        ("decoy", ctypes.c_char_p),
        ("triple", ctypes.c_char_p),
        ("name", ctypes.c_char_p),
        ("rest", ctypes.c_uint64 * 128),
    )


def record_of(name):
    return Record((0, 7, 2**64 - 1), name.encode(), b"x86_64-unknown-linux-gnu", name.encode())


@pytest.mark.parametrize(
    ("name", "features", "target"),
    [
        ("generic", AVX512, "skylake-avx512"),
        ("generic", AVX2, "haswell"),
        ("generic", ["sse2"], "x86-64"),
        ("znver3", AVX512, "skylake-avx512"),
        ("znver3", AVX2, None),
        ("icelake-server", AVX512, None),
    ],
)
def test_the_name_is_replaced_only_where_it_does_not_work(name, features, target, monkeypatch):
    monkeypatch.setattr(pocl_target, "_features", lambda: features)
    record = record_of(name)
    for _ in range(2):
        assert pocl_target.retarget(ctypes.addressof(record), PLATFORM, DEVICE + name) == target
        assert record.name.decode() == (target or name)
        assert record.decoy.decode() == name


def test_a_pocl_that_was_built_for_one_machine_is_left_alone(monkeypatch):
    monkeypatch.setattr(pocl_target, "_features", lambda: AVX512)
    record = record_of("znver3")
    assert pocl_target.retarget(ctypes.addressof(record), PLATFORM.replace("DISTRO, ", ""), DEVICE + "znver3") is None
    assert record.name == b"znver3"


def test_a_record_with_another_layout_is_not_written_to():
    record = record_of("generic")
    record.triple = None
    before = bytes(record)
    with pytest.raises(DeviceError, match="does not know this processor.*later PoCL"):
        pocl_target.retarget(ctypes.addressof(record), PLATFORM, DEVICE + "generic")
    assert bytes(record) == before


@pytest.fixture
def bundled():
    device = get_device("opencl")
    if not pocl.is_bundled(device.device.platform.version):
        pytest.skip("needs the bundled PoCL")
    return device


def test_the_real_driver_works_when_it_does_not_know_the_processor(bundled, monkeypatch):
    name = bundled.target or bundled.device.version.rpartition("-linux-gnu-")[2]
    pointer = pocl_target.name_pointer(bundled.device.int_ptr, [name])
    monkeypatch.setattr(type(bundled.device), "version", DEVICE + "generic")
    unknown = ctypes.create_string_buffer(b"generic")
    original = pointer.value
    pointer.value = ctypes.addressof(unknown)
    try:
        device = OpenCLDevice(0, bundled.device)
        v, x = TestFunction(FiniteElement("P", triangle, 1)), triangle.x
        form = exp(x[0]) * sin(x[1]) * v * dx(degree=3)
        mesh = box(triangle, 5)
        assert_close(assembled(form, mesh, device=device, schedule="lanes8"), reference(form, mesh))
    finally:
        pointer.value = original


def test_a_driver_that_cannot_be_told_is_not_usable(bundled, monkeypatch):
    monkeypatch.setattr(type(bundled.device), "version", DEVICE + "generic")
    monkeypatch.setattr(pocl_target, "_TRIPLE_START", b"another layout")
    assert "later PoCL" in OpenCLDevice(0, bundled.device).lack
