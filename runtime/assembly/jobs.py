"""A form's integrals on a mesh and a device, and the jobs that can be done with them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfc.algorithms.preprocessing import IntegralData
from mcfc.codegen.compiler import check_elements, compile_request, kernel_names
from mcfc.codegen.kernel import Kernel, Request
from mcfc.codegen.schedules import Schedule
from mcfc.runtime.assembly.batches import Batches
from mcfc.runtime.assembly.destinations import Destinations
from mcfc.runtime.assembly.entities import Entities, find_entities
from mcfc.runtime.assembly.origin import centred, origin_of, uses_position
from mcfc.runtime.assembly.reference import ReferenceTerm
from mcfc.runtime.assembly.sparsity import Pattern
from mcfc.runtime.assembly.terms import KernelTerm
from mcfc.runtime.assembly.values import Binder, Inputs
from mcfc.runtime.backends.host import Device
from mcfc.runtime.backends.roofline import Cost
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.space import Space

#: Bytes of element tensors and workspace that one launch may use.
_LAUNCH_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Work:
    """Some of an integral's entities. They are `late` if they read values from other ranks."""

    number: int
    integral: IntegralData
    entities: Entities
    late: bool


@dataclass
class Job:
    terms: list[tuple[Work, Any]]

    @property
    def kernels(self) -> list[Kernel]:
        return list({work.number: term.kernel for work, term in self.terms if isinstance(term, KernelTerm)}.values())

    def cost(self, entries: int) -> Cost:
        """Count the work of a run that gives some entries. Dof maps, vectors and stored data are read once."""
        flops, arrays = 0, dict[Any, int]()
        for work, term in self.terms:
            if isinstance(term, KernelTerm):
                flops += term.kernel.flops * len(work.entities)
                arrays |= term.compulsory_bytes() | {"output": entries * np.dtype(term.dtype).itemsize}
        return Cost(flops, sum(arrays.values()))

    def run(self, output: Any, inputs: Inputs) -> float:
        """Add to the output. Without one, return the integral over this rank's part."""
        total = sum(term.run(output, inputs) for work, term in self.terms if not work.late)
        inputs.wait()
        return float(total + sum(term.run(output, inputs) for work, term in self.terms if work.late))


class Setup:
    """`as_written` keeps the integrands as they are, for kernels that the user has made of them."""

    def __init__(
        self,
        integrals: Sequence[IntegralData],
        spaces: Sequence[Space],
        mesh: Mesh,
        device: Device,
        dtype: str,
        as_written: bool = False,
    ) -> None:
        device.require(dtype)
        for integral in integrals:
            check_elements(integral)
        self.origin = np.zeros(mesh.cell.gdim)
        if dtype == "float32" and device.kind != "numpy" and not (as_written and any(map(uses_position, integrals))):
            self.origin = origin_of(mesh)
            integrals = list(map(centred, integrals))
        self.integrals = tuple(integrals)
        self.spaces = spaces
        self.mesh = mesh
        self.device = device
        self.dtype = dtype
        self.binder = Binder(integrals, mesh, device, dtype, self.origin)
        self.entities = [find_entities(mesh, integral) for integral in integrals]
        self.work = [
            Work(n, integrals[n], entities[chosen], late)
            for n, entities in enumerate(self.entities)
            for late, chosen in mesh.partition.by_lateness(entities.cells)
        ]
        self.work = sorted((work for work in self.work if len(work.entities)), key=lambda work: work.late)
        self._batches: dict[Any, Batches] = {}

    @property
    def default_schedule(self) -> Schedule:
        return Schedule("teams" if self.device.is_gpu else "lanes")

    def request(self, number: int, schedule: Schedule, **options: Any) -> Request:
        return Request(
            self.integrals[number],
            schedule,
            self.device.kind,
            self.dtype,
            name=kernel_names("form", self.integrals)[number],
            vector_bytes=self.device.vector_bytes,
            **options,
        )

    def kernel(self, number: int, schedule: Schedule, **options: Any) -> Kernel:
        return compile_request(self.request(number, schedule, **options), self.device.expect_new_source)

    def _touched(self, entities: Entities) -> np.ndarray:
        """Return for each entity numbers that it has in common with all that share a dof with it."""
        bases = [field.basis for space in self.spaces for field in space.layout.fields]
        if any(basis.shared_by_all for basis in bases):
            return np.zeros((len(entities), 1), np.int8)
        if all(len(basis.entity_dofs[-1][0]) == basis.size for basis in bases):
            return entities.cells
        return self.mesh.topology.vertices[entities.cells].reshape(len(entities), -1)

    def batches(self, work: Work, kernels: Sequence[Kernel]) -> Batches:
        """Return batches that suit all the kernels. The first one's schedule decides."""
        schedule, threads = kernels[0].schedule, self.device.threads * (kernels[0].schedule.mapping == "lanes")
        roles = ("output",) * (schedule.strategy == "two-pass") + ("scratch",) * (not threads)
        entries = max(sum(x.per_batch for x in kernel.inputs if x.role in roles) for kernel in kernels)
        # A functional's tensors are added up in one go.
        most = max(64, _LAUNCH_BYTES // 8 // entries) if entries and self.spaces else 2**31
        most = min(most, max(1, 2**30 // max(entries, 1)))
        key = work, kernels[0].cells, threads, most, schedule.strategy == "patches"
        if key not in self._batches:
            touched = self._touched(work.entities) if schedule.strategy == "patches" else None
            self._batches[key] = Batches(work.entities, kernels[0].cells, threads, touched, most)
        return self._batches[key]

    def job(
        self,
        name: str,
        schedule: Schedule,
        destinations: Destinations | None,
        *,
        transpose: bool = False,
        pattern: Pattern | None = None,
        kernels: Sequence[Kernel] = (),
        only: Callable[[Work], Work | None] = lambda work: work,
    ) -> Job:
        """Return the job "tensor", "action" or "interpolate", or on a device "diagonal". `only` may narrow the work."""
        terms: list[tuple[Work, Any]] = []
        for work in filter(None, map(only, self.work)):
            if self.device.kind == "numpy":
                operand = int(not transpose) if name == "action" else None
                term: Any = ReferenceTerm(
                    self.mesh, work.integral, work.entities, destinations, operand, name == "interpolate"
                )
            else:
                coupling = pattern.coupling if pattern and schedule.strategy != "two-pass" else None
                kernel = (
                    kernels[work.number]
                    if kernels
                    else self.kernel(work.number, schedule, job=name, transpose=transpose, coupling=coupling)
                )
                term = KernelTerm(
                    self.mesh, self.origin, self.device, kernel, self.batches(work, [kernel]), destinations, pattern
                )
            terms.append((work, term))
        return Job(terms)

    def forget_batches(self) -> None:
        """Let go of batches that no job uses any more."""
        self._batches.clear()
