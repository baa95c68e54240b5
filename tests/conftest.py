import functools
import os
import sys
from pathlib import Path

import pytest
from support import cupy_on_host

os.environ.setdefault("MCFC_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "kernels"))
os.environ["MCFC_DEVICE"] = "cpu"
cupy_on_host.install()


def pytest_addoption(parser):
    parser.addoption("--all-forms", action="store_true", help="run every conformance form on every device")
    parser.addoption("--random-forms", type=int, default=6, help="how many random forms to compare with the reference")
    parser.addoption("--first-seed", type=int, default=0, help="the seed of the first random form")
    parser.addoption("--random-transformations", type=int, default=10, help="how many to try under each schedule")


@pytest.fixture(params=["numpy", "cpu", "opencl", "cuda"])
def device(request):
    """Each back end. Without a GPU, "cuda" is the generated CUDA text run on the host."""
    return request.param


@pytest.fixture(params=["cpu", "opencl", "cuda"])
def compiled(request):
    return request.param


@pytest.fixture
def machine(monkeypatch):
    """A new machine of the stand-in for CuPy, whose devices nobody has looked for yet."""
    from mcfc.runtime.devices import registry

    if sys.modules["cupy"] is not cupy_on_host:
        pytest.skip("needs the stand-in for CuPy")
    monkeypatch.setattr(cupy_on_host, "machine", cupy_on_host.Machine())
    known = registry._found
    fresh = functools.cache(known.__wrapped__)
    monkeypatch.setattr(registry, "_found", lambda kind: (fresh if kind in ("cuda", "hip") else known)(kind))
    monkeypatch.delenv("MCFC_DEVICE")
    return cupy_on_host.machine
