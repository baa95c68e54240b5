"""What a product with a bilinear form costs in each of its shapes. A byte counts as a few flops."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mcfc.codegen.schedules import Schedule
from mcfc.errors import UnsupportedError
from mcfc.runtime.assembly.jobs import Setup
from mcfc.runtime.assembly.sparsity import coupled_parts

#: On a CPU, as measured; and on a GPU, by the balance of data centre models.
_FLOPS_PER_BYTE = {False: 2.5, True: 5.0}


class ProductCosts(NamedTuple):
    recomputed: float
    quadrature: float
    matrix: float

    @property
    def storage(self) -> str:
        """An operator stores data only if that is clearly faster."""
        return "quadrature" if self.quadrature < 0.8 * self.recomputed else "recomputed"

    @property
    def favours_operator(self) -> bool:
        return getattr(self, self.storage) < self.matrix


def _matrix_entries(setup: Setup) -> float:
    """Estimate the stored entries. The share of element entries that are distinct is about the root of the dofs'."""
    test, trial = (space.layout.fields for space in setup.spaces)
    entries = sum(
        len(entities) * test[a.field].basis.size * trial[b.field].basis.size
        for integral, entities in zip(setup.integrals, setup.entities, strict=True)
        for a, b in coupled_parts(integral)
        if a.side != b.side or integral.kind == "cell"
    )
    return entries * math.sqrt(setup.spaces[0].size / max(1, setup.mesh.num_cells * setup.spaces[0].layout.size))


def product_costs(setup: Setup, schedule: Schedule) -> ProductCosts:
    device: Any = setup.device
    if device.kind == "numpy":
        return ProductCosts(math.inf, math.inf, 0)
    costs, weight = np.zeros(3), _FLOPS_PER_BYTE[device.is_gpu]
    for n, job in enumerate(("action", "apply_factors")):
        try:
            kernels = [(len(work.entities), setup.kernel(work.number, schedule, job=job)) for work in setup.work]
        except UnsupportedError:  # past a limit, which the other shapes need not be
            costs[n] = math.inf
            continue
        traffic = sum(count * kernel.bytes for count, kernel in kernels)
        fits = job == "action" or traffic < device.largest_array / 4
        costs[n] = sum(count * kernel.flops for count, kernel in kernels) + weight * traffic if fits else math.inf
    costs[2] = weight * (np.dtype(setup.dtype).itemsize + 4) * _matrix_entries(setup)
    return ProductCosts(*setup.mesh.sum_over_ranks(costs).tolist())
