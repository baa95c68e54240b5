"""What a product with a bilinear form costs in each of its shapes. A byte counts as a few flops."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcfc.codegen.spec.request import Job
from mcfc.codegen.spec.schedules import Choice, Schedule
from mcfc.errors import UnsupportedError
from mcfc.runtime.assembly.execution.setup import Setup
from mcfc.runtime.assembly.indexing.sparsity import coupled_parts

#: On a CPU, as measured; and on a GPU in float32, by the balance that our kernels reach on a V100.
_CPU_FLOPS_PER_BYTE, _GPU_FLOPS_PER_BYTE = 2.5, 10.0
#: Storing data costs memory, and a pass whenever the coefficients change, so it has to be clearly faster.
_STORING_MARGIN = 0.85


class Storage(Choice):
    """What an operator keeps between products."""

    RECOMPUTED = "recomputed"
    QUADRATURE = "quadrature"
    MATRICES = "matrices"


class ProductCosts(NamedTuple):
    recomputed: float
    quadrature: float
    matrix: float

    @property
    def storage(self) -> Storage:
        return Storage.QUADRATURE if self.quadrature < _STORING_MARGIN * self.recomputed else Storage.RECOMPUTED

    @property
    def favours_operator(self) -> bool:
        operator = self.quadrature if self.storage == Storage.QUADRATURE else self.recomputed
        return operator < self.matrix


def _matrix_entries(setup: Setup) -> float:
    """Estimate the stored entries. The share of element entries that are distinct is about the root of the dofs'."""
    test, trial = (space.layout.fields for space in setup.spaces)
    entries = sum(
        len(domain.entities) * test[a.field].basis.size * trial[b.field].basis.size
        for integral, domain in zip(setup.integrals, setup.domains, strict=True)
        for a, b in coupled_parts(integral)
        if a.side != b.side or integral.kind == "cell"
    )
    return entries * math.sqrt(setup.spaces[0].size / max(1, setup.mesh.num_cells * setup.spaces[0].layout.size))


def _operator_cost(setup: Setup, schedule: Schedule, job: Job, flops_per_byte: float) -> float:
    try:
        kernels = [(len(work.entities), setup.kernel(work.number, schedule, job=job)) for work in setup.work]
    except UnsupportedError:  # past a limit, which the other shapes need not be
        return math.inf
    traffic = sum(count * kernel.bytes for count, kernel in kernels)
    if job == Job.APPLY_FACTORS and traffic > setup.compiled_device.largest_array / 4:
        return math.inf
    return sum(count * kernel.flops for count, kernel in kernels) + flops_per_byte * traffic


def product_costs(setup: Setup, schedule: Schedule) -> ProductCosts:
    if not setup.is_compiled:
        return ProductCosts(math.inf, math.inf, 0)
    slowdown = setup.compiled_device.processor.float64_slowdown if setup.dtype == "float64" else 1
    weight = _GPU_FLOPS_PER_BYTE / slowdown if setup.device.is_gpu else _CPU_FLOPS_PER_BYTE
    costs = [_operator_cost(setup, schedule, job, weight) for job in (Job.ACTION, Job.APPLY_FACTORS)]
    entry_bytes = np.dtype(setup.dtype).itemsize + np.dtype(np.int32).itemsize
    costs.append(weight * entry_bytes * _matrix_entries(setup))
    return ProductCosts(*setup.mesh.sum_over_ranks(np.array(costs)).tolist())
