"""The tensors of single cells and facets, kept apart."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.request import Job
from mcfc.codegen.spec.schedules import Schedule, Strategy
from mcfc.errors import InputError
from mcfc.runtime.assembly.execution.setup import Setup
from mcfc.runtime.assembly.execution.tasks import Task, Work
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.indexing import destinations
from mcfc.runtime.assembly.indexing.entities import Entities, facet_sides
from mcfc.runtime.devices.device import Array
from mcfc.runtime.memory import require_count
from mcfc.runtime.meshes.tags import integers


class ElementTensors:
    """A slot is an entity's place in the result, or −1 if it has none."""

    def __init__(self, setup: Setup, schedule: Schedule, kernels: Sequence[Kernel]) -> None:
        self.setup = setup
        self.schedule = schedule.replace(strategy=Strategy.TWO_PASS)
        self.kernels = kernels if all(kernel.schedule.strategy == Strategy.TWO_PASS for kernel in kernels) else ()
        #: For cells and for interior facets, the slots of the last call and its task.
        self._last: dict[bool, tuple[np.ndarray, Task]] = {}

    def _task(self, slots: np.ndarray, of_facets: bool) -> Task:
        def slot_of(entities: Entities) -> np.ndarray:
            return slots[entities.ids if of_facets else entities.cells[:, 0]]

        def only(work: Work) -> Work | None:
            has_two_sides = len(work.integral.sides) > 1
            return work.narrowed(slot_of(work.entities) >= 0) if has_two_sides == of_facets else None

        if of_facets not in self._last or not np.array_equal(self._last[of_facets][0], slots):
            target = destinations.in_tensors(self.setup.spaces, slot_of)
            self._last[of_facets] = (
                slots,
                self.setup.task(Job.TENSOR, self.schedule, target, kernels=self.kernels, only=only),
            )
        return self._last[of_facets][1]

    def _tensors(self, values: Values, slots: np.ndarray, of_facets: bool) -> Array:
        setup = self.setup
        sides = 2 if of_facets else 1
        shape = (int(slots.max(initial=-1)) + 1, *(sides * space.layout.size for space in setup.spaces))
        require_count("entries of element tensors", math.prod(shape), 16, "take them in batches, with cells=")
        task = self._task(slots, of_facets)
        result = setup.device.zeros(math.prod(shape), setup.dtype)
        task.run(result, setup.binder.bind(values))
        return result.reshape(shape)

    def of_cells(self, values: Values, cells: ArrayLike) -> Array:
        mesh = self.setup.mesh
        count = mesh.num_cells
        if cells is None or isinstance(cells, slice):
            chosen = np.arange(count)[cells or slice(None)]
        else:
            chosen = integers("cells", cells)
        if chosen.ndim != 1 or len(np.unique(chosen)) < len(chosen) or ((chosen < 0) | (chosen >= count)).any():
            raise InputError(f"cells: expected distinct indices from 0 to {count - 1}")
        slots = np.full(count, -1)
        slots[chosen] = np.arange(len(chosen))
        return self._tensors(values, slots[mesh.order], of_facets=False)

    def of_facets(self, values: Values) -> tuple[np.ndarray, Array]:
        mesh = self.setup.mesh
        interior = mesh.topology.facet_uses > 1
        cells = mesh.order[facet_sides(mesh, np.flatnonzero(interior)).cells]
        return cells, self._tensors(values, np.where(interior, np.cumsum(interior) - 1, -1), of_facets=True)
