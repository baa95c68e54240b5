"""The peers' environments and processes, and the meshes that all share."""

from __future__ import annotations

import atexit
import functools
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import Listener
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from mcfc import runtime

HERE = Path(__file__).resolve().parent
WORK = Path(os.environ.get("MCFC_BENCH_DIR") or HERE / ".work")
CORES = len(os.sched_getaffinity(0))
#: The wheel of libCEED 0.12.0 needs AVX-512, and its source package does not build. That of 0.11.0 needs AVX2.
LIBCEED = "0.12.0" if "avx512vl" in Path("/proc/cpuinfo").read_text() else "0.11.0"
#: DOLFINx has wheels for Python 3.12, and libCEED for 3.11.
ENVIRONMENTS = {
    "3.12": ["dolfinx-solver-real", "mpi4py", "ngsolve", "scikit-fem", "scipy", "gmsh", "setuptools"],
    "3.11": [f"libceed=={LIBCEED}", "numpy", "cffi"],
    "3.11-gradients": ["torch==2.13.0", "torch-fem", "pypardiso", "feax[amg]"],
}
_HOMES = {"libceed": "3.11", "feax": "3.11-gradients", "torchfem": "3.11-gradients"}


def _interpreter(version: str) -> str:
    installed = sorted(
        Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv").glob(f"versions/{version}.*/bin/python")
    )
    for candidate in (sys.executable, shutil.which(f"python{version}"), *installed):
        if candidate and f" {version}." in subprocess.run([candidate, "-V"], capture_output=True, text=True).stdout:
            return str(candidate)
    sys.exit(f"the peers need Python {version}, on PATH or in pyenv")


def environment(version: str) -> Path:
    """Return the folder of programs of the peers' environment for a version of Python, made on first use."""
    folder = WORK / f"python{version}"
    if not (folder / "ready").exists():
        print(f"installing {', '.join(ENVIRONMENTS[version])}", flush=True)
        subprocess.run([_interpreter(version.partition("-")[0]), "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "-q", *ENVIRONMENTS[version]], check=True)
        (folder / "ready").touch()
    return folder / "bin"


class Peer:
    """The processes of one peer."""

    def __init__(self, name: str, ranks: int = CORES) -> None:
        is_mpi = name.startswith("dolfinx")
        programs, count = environment(_HOMES.get(name, "3.12")), ranks if is_mpi or name == "libceed" else 1
        threads = str(CORES if name in ("feax", "torchfem") else 1)
        variables = os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads, "PEER_SIZE": str(count)}
        with tempfile.TemporaryDirectory() as folder, Listener(f"{folder}/socket", backlog=count) as listener:
            command = [programs / "python", HERE / "peers/worker.py", f"with_{name}", listener.address]
            commands = [[programs / "mpiexec", "-n", str(count), *command]] if is_mpi else [command] * count
            self.processes = [
                subprocess.Popen(c, env=variables | {"PEER_RANK": str(n)}, stdin=subprocess.DEVNULL)
                for n, c in enumerate(commands)
            ]
            self.connections = [listener.accept() for _ in range(count)]
        atexit.register(self.close)

    def __call__(self, name: str, *arguments: Any) -> list[Any]:
        """Make a problem, or call a method of the last one. Return each process's answer."""
        for connection in self.connections:
            connection.send((name, arguments))
        answers = [connection.recv() for connection in self.connections]
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return answers

    def close(self) -> None:
        for connection, process in zip(self.connections, self.processes * len(self.connections), strict=False):
            if process.poll() is None:
                connection.send(None)


peer = functools.cache(Peer)


def in_new_process(function: Any, *arguments: Any, **variables: str) -> Any:
    with mock.patch.dict(os.environ, variables), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_memory() -> int:
    """Return the most bytes that this process has had resident."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def mesh_file(kind: str, cell: str, count: int) -> str:
    """Return a file with the points and about `count` cells of a "structured" or an "unstructured" mesh."""
    path = WORK / f"{kind}-{cell}-{count}.npz"
    if not path.exists():
        WORK.mkdir(parents=True, exist_ok=True)
        partial = str(path.with_suffix(".partial.npz"))
        if kind == "structured":
            mesh = runtime.unit_cube(round((count / (6 if cell == "tetrahedron" else 1)) ** (1 / 3)), cell)
            np.savez(partial, points=mesh.points, cells=mesh.cells)
        else:
            peer("gmsh")("Mesh", cell, count, partial)
        os.replace(partial, path)
    return str(path)


@functools.lru_cache(maxsize=1)
def load_mesh(path: str) -> Any:
    with np.load(path) as arrays:
        cells = arrays["cells"]
        return runtime.Mesh(arrays["points"], cells, "tetrahedron" if cells.shape[1] == 4 else "hexahedron")
