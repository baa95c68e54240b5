"""The counters of bench/gpu, on kernels whose counts follow from the hardware's rules."""

import sys

import numpy as np
import pytest
from support import ROOT

from mcfc.codegen.nvidia import Resources

sys.path.append(str(ROOT / "bench"))
from gpu.residency import resident_threads  # noqa: E402
from gpu.tracing import Tracer  # noqa: E402


def counts(body, kind="double"):
    """Trace two blocks of 64 threads."""
    source = f"""extern "C" __global__ void k({kind} *__restrict__ x, int n)
    {{ __shared__ {kind} s[4096]; const int t = threadIdx.x; {kind} a = 0; {body} }}"""
    return Tracer(source, "k").counts(2, (64, 1), [np.zeros(10_000), np.int32(3)], range(2))


@pytest.mark.parametrize(
    ("index", "kind", "sectors"),
    [
        ("t", "double", 1),
        ("63 - t", "float", 1),
        ("t + 1", "double", 9 / 8),
        ("t + 1", "float", 5 / 4),
        ("2 * t", "double", 2),
        ("100 * t", "float", 8),
        ("t / 8", "double", 1),
        ("n", "double", 4),
    ],
)
def test_sectors(index, kind, sectors):
    assert counts(f"a = x[{index}];", kind)["x"].sectors == sectors


@pytest.mark.parametrize(
    ("index", "kind", "passes"),
    [
        ("t", "float", 1),
        ("2 * t", "float", 2),
        ("32 * t", "float", 32),
        ("33 * t", "float", 1),
        ("n", "float", 1),
        ("t", "double", 1),
        ("16 * t", "double", 16),
        ("17 * t", "double", 1),
    ],
)
def test_bank_conflicts(index, kind, passes):
    assert counts(f"a = s[{index}];", kind)["s"].conflicts == passes


@pytest.mark.parametrize(
    ("body", "active"),
    [
        ("a = x[t];", 1),
        ("if (t < 8) a = x[t];", 1 / 4),
        ("if (t < 32) a = x[t];", 1),
        ("for (int k = 0; k <= t % 2; ++k) a += x[k];", 3 / 4),
        ("for (int k = 0; k < 2; ++k) { if (t % 2 == k) a += x[t]; __syncthreads(); }", 1 / 2),
    ],
)
def test_active_lanes(body, active):
    assert counts(body)["x"].active == active


def test_an_index_inside_an_index_is_counted_too():
    found = counts("s[(int)x[2 * t] + t] = 1;")
    assert (found["x"].sectors, found["s"].conflicts) == (2, 1)


@pytest.mark.parametrize(
    ("registers", "shared", "threads", "resident"),
    [(32, 0, 256, 2048), (33, 0, 256, 1536), (255, 0, 128, 256), (32, 48 * 2**10, 32, 96), (16, 0, 32, 1024)],
)
def test_resident_threads(registers, shared, threads, resident):
    assert resident_threads(Resources(registers, 0, 0, shared), threads, "sm_80") == resident
