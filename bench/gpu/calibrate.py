"""Fit the constants of model/timing.py to half of simulated.json, and tell the error on the other half."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.optimize
from model import card
from model.caches import Traffic
from model.counts import Counts
from model.timing import FITTED, Fit, launch_cycles

#: Kernels of fewer cycles, most of which only zero a result, count in their jobs but not among the kernels' errors.
SHORT = 65_000


def counts_of(kernel: dict) -> Counts:
    fields = kernel["counts"]
    parts = {name: Counter(fields[name]) for name in ("instructions", "wavefronts")}
    return Counts(**fields | parts | {"traffic": Traffic(**fields["traffic"])})


def cycles_of(kernels: list[dict], fit: Fit) -> tuple[float, float]:
    """Return the estimated and the simulated cycles of some kernels."""
    return sum(launch_cycles(counts_of(kernel), fit) for kernel in kernels), sum(kernel["cycles"] for kernel in kernels)


def fitted(runs: list[dict]) -> Fit:
    """Minimise the squares of the kernels' relative errors. Short kernels weigh less."""
    kernels = [kernel for run in runs for kernel in run["kernels"]]

    def errors(logarithms: np.ndarray) -> list[float]:
        pairs = (cycles_of([kernel], Fit(*np.exp(logarithms))) for kernel in kernels)
        return [np.log((estimated + SHORT / 4) / (simulated + SHORT / 4)) for estimated, simulated in pairs]

    return Fit(*np.exp(scipy.optimize.least_squares(errors, np.log(FITTED)).x).round(2).tolist())


def summary(pairs: list[tuple[float, float]]) -> str:
    errors = [abs(estimated / simulated - 1) for estimated, simulated in pairs]
    return f"{len(errors):3}: median error {np.median(errors):5.1%}, worst {max(errors):5.1%}"


def print_errors(runs: list[dict]) -> None:
    kernels = [kernel for run in runs for kernel in run["kernels"] if kernel["cycles"] > SHORT]
    traffic = [(counts_of(kernel).traffic, kernel["dram_read"] + kernel["dram_written"]) for kernel in kernels]
    print("    kernels   ", summary([cycles_of([kernel], FITTED) for kernel in kernels]))
    print("    jobs      ", summary([cycles_of(run["kernels"], FITTED) for run in runs]))
    moved = [(card.SECTOR_BYTES * (ours.dram_read + ours.dram_written), theirs) for ours, theirs in traffic]
    print("    DRAM bytes", summary(moved))


def print_ranking(runs: list[dict]) -> None:
    defaults = {run["job"]: cycles_of(run["kernels"], FITTED) for run in runs if run["variant"] == "default"}
    print(f"{'':58}{'GDoF/s':>20}{'over the default':>20}\n{'':58}{'estimate simulator':>20}{'estimate simulator':>20}")
    for run in sorted((run for run in runs if run["job"] in defaults), key=lambda run: run["job"]):
        cycles = np.array(cycles_of(run["kernels"], FITTED))
        rates = run["dofs"] * card.SLICES * card.CLOCK / cycles / 1e9
        figures = "".join(f"{figure:10.3f}" for figure in (*rates, *defaults[run["job"]] / cycles))
        print(f"{run['job']:30}{run['variant']:20}{run['use']:8}{figures}")


if __name__ == "__main__":
    runs = json.loads(Path(__file__).with_name("simulated.json").read_text())["runs"]
    print("In use:", FITTED)
    print("Fitted:", fitted([run for run in runs if run["use"] == "fit"]))
    for use in dict.fromkeys(run["use"] for run in runs):
        print(use)
        print_errors([run for run in runs if run["use"] == use])
    print_ranking(runs)
