"""A form's integrals on a mesh and a device, and the tasks that can be made of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcfc.codegen.compiler import check_elements, compile_request, kernel_names
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.arguments import Role
from mcfc.codegen.spec.request import Job, Request
from mcfc.codegen.spec.schedules import Mapping, Schedule, Strategy
from mcfc.forms.preprocessing import IntegralData
from mcfc.runtime.assembly.execution.fixed import Site
from mcfc.runtime.assembly.execution.literals import with_changing_numbers_as_parameters
from mcfc.runtime.assembly.execution.origin import centred, origin_of, uses_position
from mcfc.runtime.assembly.execution.reference import ReferenceTerm
from mcfc.runtime.assembly.execution.seams import across_seams
from mcfc.runtime.assembly.execution.tasks import Task, Term, Work
from mcfc.runtime.assembly.execution.terms import KernelTerm
from mcfc.runtime.assembly.execution.values import Binder
from mcfc.runtime.assembly.indexing.batches import Batches, halo_of
from mcfc.runtime.assembly.indexing.destinations import Destinations, Rows
from mcfc.runtime.assembly.indexing.domains import domain_of
from mcfc.runtime.assembly.indexing.entities import Entities
from mcfc.runtime.assembly.indexing.sparsity import Pattern
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Device
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.space import Space

#: Entries of element tensors and workspaces that one launch aims at, which is 64 MiB; and the most that it can index.
_LAUNCH_ENTRIES, _INDEXED_ENTRIES = 2**23, 2**30
#: Batches in a launch below which a GPU would idle, however large the element.
_FEWEST_BATCHES = 64
#: In float32 flops. A halo computes an entry three more times, and saves it some 8 bytes, each worth 18 such flops.
_CHEAP_ENTRY = 48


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
        integrals = list(map(across_seams, integrals))
        self.origin = np.zeros(mesh.cell.gdim)
        self.is_compiled = isinstance(device, CompiledDevice)
        if self.is_compiled and not as_written:
            integrals = list(map(with_changing_numbers_as_parameters, integrals))
        if dtype == "float32" and self.is_compiled and not (as_written and any(map(uses_position, integrals))):
            self.origin = origin_of(mesh)
            integrals = list(map(centred, integrals))
        self.integrals = tuple(integrals)
        #: Whether one launch can serve many samples.
        self.takes_samples = self.is_compiled and mesh.comm is None and not as_written
        self.spaces = spaces
        self.mesh = mesh
        self.device = device
        self.dtype = dtype
        self.binder = Binder(integrals, mesh, device, dtype, self.origin)
        self.domains = [domain_of(mesh.block_of(integral.domain.cell), integral) for integral in integrals]
        work = [Work(n, integrals[n], portion) for n, domain in enumerate(self.domains) for portion in domain.portions]
        self.work = sorted(work, key=lambda work: work.portion.late)

    @property
    def compiled_device(self) -> CompiledDevice:
        assert isinstance(self.device, CompiledDevice)
        return self.device

    @property
    def default_schedule(self) -> Schedule:
        return Schedule(Mapping.TEAMS if self.device.is_gpu else Mapping.LANES)

    def request(self, number: int, schedule: Schedule, **options: Any) -> Request:
        device = self.compiled_device
        name = kernel_names("form", self.integrals)[number]
        return Request(
            self.integrals[number], schedule, device.language, self.dtype, name=name, device=device.processor, **options
        )

    def kernel(self, number: int, schedule: Schedule, **options: Any) -> Kernel:
        return compile_request(self.request(number, schedule, **options), self.compiled_device.expect_new_source)

    def _sharing(self) -> str:
        """Tell what entities have in common if they share a dof: "everything", a "cell" or a "vertex"."""
        bases = [field.basis for space in self.spaces for field in space.layout.fields]
        if any(basis.shared_by_all for basis in bases):
            return "everything"
        return "cell" if all(len(basis.entity_dofs[-1][0]) == basis.size for basis in bases) else "vertex"

    def _touched(self, entities: Entities, sharing: str) -> np.ndarray:
        if sharing == "everything":
            return np.zeros((len(entities), 1), np.int8)
        if sharing == "cell":
            return entities.cells
        return (
            self.mesh.blocks[entities.block].topology.vertices.take(entities.cells, axis=0).reshape(len(entities), -1)
        )

    def _batches_per_launch(self, kernels: Sequence[Kernel]) -> int:
        roles = [] if kernels[0].code.scratch_is_per_group else [Role.SCRATCH]
        if kernels[0].schedule.strategy == Strategy.TWO_PASS:
            roles.append(Role.OUTPUT)
        entries = max(sum(given.per_batch for given in kernel.inputs if given.role in roles) for kernel in kernels)
        if results := kernels[0].code.results:  # the partial sums take no more than the tensors would
            entries += kernels[0].cells * len(results.signs)
        most = max(1, _INDEXED_ENTRIES // max(entries, 1))
        if not entries or not self.spaces:  # a functional's tensors are added up in one go
            return most
        return min(most, max(_FEWEST_BATCHES, _LAUNCH_ENTRIES // entries))

    def _recomputes_halo(self, work: Work, kernel: Kernel) -> bool:
        """A matrix of cheap entries is best computed again by each block that has rows of it, and written only once."""
        results = kernel.code.results
        if results is None or len(kernel.request.output_arguments) != 2 or work.integral.kind != "cell":
            return False
        slowdown = kernel.request.processor.float64_slowdown if self.dtype == "float64" else 1
        is_cheap = slowdown * kernel.flops <= _CHEAP_ENTRY * int(np.count_nonzero(results.signs))
        return is_cheap and kernel.schedule.mapping == Mapping.THREADS

    def batches(self, work: Work, kernels: Sequence[Kernel], rows: Rows | None = None) -> Batches:
        """Return batches that suit all the kernels. The first one's schedule decides."""
        schedule = kernels[0].schedule
        cells = kernels[0].cells
        threads = self.device.threads if schedule.mapping == Mapping.LANES else 0
        most = min(self._batches_per_launch(kernels), len(work.entities))
        sharing = self._sharing() if schedule.strategy == Strategy.PATCHES else None

        owned = self.spaces[0].layout if rows and self._recomputes_halo(work, kernels[0]) else None
        placements = [given for kernel in kernels for given in kernel.inputs if given.role == Role.PLACEMENT]
        may_mix = bool(placements) and all(len(given.shape) > 1 for given in placements)

        def make() -> Batches:
            touched = None if sharing is None else self._touched(work.entities, sharing)
            halo = halo_of(rows.of(work.entities), rows.count, cells) if rows and owned else None
            return Batches(work.entities, cells, threads, touched, most, halo, may_mix)

        return work.portion.batches.get((cells, threads, most, sharing, owned, may_mix), make)

    def term(
        self,
        kernel: Kernel,
        batches: Batches,
        destinations: Destinations | None,
        pattern: Pattern | None = None,
        part: int = 0,
        samples: int = 1,
    ) -> KernelTerm:
        site = Site(
            self.mesh.blocks[batches.entities.block], self.origin, self.compiled_device, kernel, batches, pattern
        )
        return KernelTerm(site, destinations, part, samples)

    def task(
        self,
        job: Job,
        schedule: Schedule,
        destinations: Destinations | None,
        *,
        transpose: bool = False,
        pattern: Pattern | None = None,
        kernels: Sequence[Kernel] = (),
        only: Callable[[Work], Work | None] = lambda work: work,
    ) -> Task:
        """`only` may narrow the work. The reference knows the jobs tensor, action and interpolate."""
        coupling = pattern.coupling if pattern and schedule.strategy != Strategy.TWO_PASS else None

        def term(work: Work) -> Term:
            if not self.is_compiled:
                operand = int(not transpose) if job == Job.ACTION else None
                is_dual = job == Job.INTERPOLATE
                block = self.mesh.blocks[work.entities.block]
                return ReferenceTerm(block, work.integral, work.entities, destinations, operand, is_dual)
            if kernels:
                kernel = kernels[work.number]
            else:
                kernel = self.kernel(work.number, schedule, job=job, transpose=transpose, coupling=coupling)
            return self.term(
                kernel, self.batches(work, [kernel], destinations and destinations.rows), destinations, pattern
            )

        def sampled(work: Work, single: KernelTerm, samples: int) -> KernelTerm:
            """On a CPU a core takes whole samples, and so needs no patches that keep it apart from the others."""
            kernel = compile_request(single.kernel.request.replace(has_samples=True))
            batches = single.batches
            if kernel.schedule.mapping == Mapping.LANES and single.tensors is None:
                batches = Batches(work.entities, kernel.cells, 1, None, len(work.entities))
            return self.term(kernel, batches, destinations, pattern, samples=samples)

        return Task([(work, term(work)) for work in map(only, self.work) if work is not None], sampled)

    def forget_batches(self) -> None:
        """Let go of batches that no task uses any more."""
        for work in self.work:
            work.portion.batches.clear()
