"""The estimate of a GPU's time keeps its agreement with the simulator."""

import json
import sys

from support import ROOT, run


def test_the_fitted_constants_give_the_simulators_cycles():
    code = """
import json, statistics
from calibrate import SHORT, counts_of
from model.timing import launch_cycles
kernels = [k for run in json.load(open("simulated.json"))["runs"] for k in run["kernels"] if k["cycles"] > SHORT]
print([len(kernels), float(statistics.median(abs(launch_cycles(counts_of(k)) / k["cycles"] - 1) for k in kernels))])
"""
    count, error = json.loads(run(sys.executable, "-c", code, cwd=ROOT / "bench" / "gpu").stdout)
    assert count > 40 and error < 0.06
