"""Speed, memory and halo sizes of a P2 action on MPI ranks with one thread each. It needs the extra [mpi]."""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from cases import CASES
from harness import peak_memory
from ours import form_of
from peers.timing import least_time

from mcfc import runtime
from mcfc.runtime.spaces.ghosts import traffic


def on_a_rank(size: int) -> None:
    from mpi4py import MPI

    comm, cores = MPI.COMM_WORLD, sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[comm.rank % len(cores)]})
    form = form_of(next(case for case in CASES if case.name == "Poisson P2"), "action")[0]
    for boxes in (4, size):  # the small mesh loads all that the interpreter needs
        idle, mesh = peak_memory(), runtime.unit_cube(boxes, comm=comm)
        operator = runtime.Assembler(form, mesh).operator()
        x = runtime.interpolate(operator.trial.element, mesh, lambda x: x[0] * x[1]).dofs
        y = operator @ x

    def product() -> None:
        operator.apply(x, y)
        operator.device.synchronize()

    ghosts, received = traffic(operator.trial.ghosted, [n.received for n in operator.trial.numberings])
    row = {
        "seconds": min(least_time(product, lambda t: comm.allreduce(t, MPI.MAX)) for _ in range(5)),
        "memory": peak_memory() - idle,
        "dofs": x.size,
        "halo": len(ghosts),
        "neighbours": len(received),
        "value": mesh.sum_over_ranks(operator.device.dot(x, y)),
    }
    row = {name: comm.allreduce(value, MPI.MAX) for name, value in row.items()}
    if comm.rank == 0:
        print(json.dumps(row))


def on_ranks(count: int, size: int) -> dict[str, Any]:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [mpiexec, "-n", str(count), sys.executable, __file__, "--size", str(size), "--rank"]
    variables = os.environ | {"POCL_MAX_PTHREAD_COUNT": "1", "OPENBLAS_NUM_THREADS": "1"}
    row = json.loads(subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True).stdout)
    if not np.isclose(row["value"], 2 / 3, 1e-10):
        raise SystemExit(f"{count} ranks give the energy {row['value']}, not 2/3")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64, help="boxes along a side of the cube")
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank:
        return on_a_rank(options.size)
    rounds = [{count: on_ranks(count, options.size) for count in (1, 2, 4)} for _ in range(3)]
    best = {count: min((rows[count] for rows in rounds), key=lambda row: row["seconds"]) for count in rounds[0]}
    print(
        "| Ranks | ms | Speed-up | MB per rank | Of one rank's | Dofs per rank | Halo dofs | Neighbours |\n"
        + "| --- " * 8
        + "|"
    )
    for count, row in best.items():
        print(
            f"| {count} | {1e3 * row['seconds']:.1f} | {best[1]['seconds'] / row['seconds']:.2f}× | "
            f"{row['memory'] / 1e6:.0f} | "
            f"{row['memory'] / best[1]['memory']:.0%} | {row['dofs']:,} | {row['halo']:,} | {row['neighbours']} |"
        )


if __name__ == "__main__":
    main()
