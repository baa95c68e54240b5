"""The record of a machine and its software."""

from __future__ import annotations

import contextlib
import datetime
import importlib.metadata
import os
import platform

import mcfc
from mcfc.runtime.devices.toolchain import processor_facts

_PACKAGES = (
    "numpy",
    "scipy",
    "fenics-basix",
    "loopy",
    "pyopencl",
    "pocl-binary-distribution",
    "cupy-cuda12x",
    "cupy-cuda13x",
)


def versions() -> dict[str, str]:
    found = {"mcfc": mcfc.__version__, "Python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found


def this_machine(name: str | None = None) -> dict[str, str]:
    """Return the members of a Measurement that tell where it was made. The default name gives away no host's."""
    processor = f"{processor_facts()['name']}, {os.cpu_count()} cores"
    return {
        "machine": name or processor,
        "processor": processor,
        "system": platform.platform(),
        "versions": ", ".join(f"{package} {version}" for package, version in versions().items()),
        "date": datetime.date.today().isoformat(),
    }
