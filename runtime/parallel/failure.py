"""Ending all ranks when one fails. The others would wait for it for ever."""

from __future__ import annotations

import sys
import time
from typing import Any


def abort_on_uncaught_errors() -> None:
    """Extend `sys.excepthook`. Nothing changes for a program that does not run on several MPI ranks."""
    previous = sys.excepthook

    def hook(*error: Any) -> None:
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.size == 1:
            return previous(*error)
        print(f"mcfc: rank {mpi.COMM_WORLD.rank} failed, so all ranks end:", file=sys.stderr)
        previous(*error)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # lets mpiexec pass the message on
        mpi.COMM_WORLD.Abort(1)

    sys.excepthook = hook
