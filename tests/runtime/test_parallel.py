import os
import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, run

from mcfc.runtime.devices import registry

pytest.importorskip("mpi4py")
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(not MPIEXEC, reason="needs mpiexec")


@pytest.mark.parametrize(("ranks", "device"), [(1, "numpy"), (2, "cpu"), (2, "opencl"), (3, "numpy"), (4, "numpy")])
def test_ranks_agree_with_one_process(tmp_path, ranks, device):
    if ranks > max(3, os.cpu_count() or 1):
        pytest.skip("ranks that share cores take minutes, so only three of them do")
    done = run(
        MPIEXEC,
        "-n",
        ranks,
        sys.executable,
        ROOT / "tests/support/on_ranks.py",
        device,
        tmp_path,
        OPENBLAS_NUM_THREADS=1,
    )
    assert done.stdout.count("agreed") == ranks


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("mesh = runtime.distribute(runtime.read_mesh('absent.msh') if comm.rank == 0 else None, comm)", "absent.msh"),
        ("value = 1j if comm.rank == 1 else 1", "complex"),
    ],
)
def test_an_error_on_one_rank_ends_all(fault, message):
    code = f"""
from mpi4py import MPI
from mcfc import *
from mcfc import runtime
comm, value, c = MPI.COMM_WORLD, 1, Constant(interval)
mesh = runtime.unit_interval(9, comm=comm)
{fault}
runtime.assemble(c * dx, mesh, {{c: value}}, device="numpy")
"""
    assert message in run(MPIEXEC, "-n", 3, sys.executable, "-c", code, succeeds=False, timeout=120).stderr


def test_ranks_of_a_machine_take_its_gpus_in_turn(monkeypatch):
    from types import SimpleNamespace

    gpus = [SimpleNamespace(is_gpu=True, threads=1, lack="", index=n, supports=bool) for n in range(2)]
    monkeypatch.setattr(registry, "probe", lambda kind: registry.Found(gpus))
    assert [registry.get_device("cuda", SimpleNamespace(rank_on_node=n, ranks_on_node=1)).index for n in range(3)] == [
        0,
        1,
        0,
    ]


def test_nothing_else_needs_mpi():
    run(
        sys.executable,
        "-c",
        "import sys, mcfc.runtime; assert not {'mpi4py', 'pymetis', 'ufl', 'scipy.sparse'} & set(sys.modules)",
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_dolfinx_scripts_give_the_same_with_one_import_changed(ranks):
    pytest.importorskip("mpi4py.MPI"), pytest.importorskip("dolfinx")
    done = run(MPIEXEC, "-n", ranks, sys.executable, "-m", "mpi4py", ROOT / "tests/support/dolfinx_scripts.py")
    assert done.stdout.count("agrees") == 6 * ranks


def test_a_users_pending_receive_takes_none_of_our_messages():
    code = """
import numpy as np
from mpi4py import MPI
from mcfc import *
from mcfc import runtime
comm, letter = MPI.COMM_WORLD, np.zeros(99)
request = comm.Irecv(letter)
V, mesh = FiniteElement("P", triangle, 1), runtime.unit_square(4, comm=comm)
w, v = Coefficient(V), TestFunction(V)
found = runtime.solve(TrialFunction(V) * v * dx == triangle.x[0] * v * dx, mesh)
assert abs(runtime.assemble(w * dx, mesh, {w: found}) - 0.5) < 1e-9
comm.Send(np.ones(99), 1 - comm.rank)
request.Wait()
print(letter.sum())
"""
    assert run(MPIEXEC, "-n", 2, sys.executable, "-c", code, timeout=120).stdout.count("99.0") == 2
