"""The tasks of matrix-free operators."""

from __future__ import annotations

import functools

from mcfc.codegen.compiler import compile_request
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.locks import ForkSafeLock
from mcfc.codegen.spec.request import Job
from mcfc.codegen.spec.schedules import Schedule, Strategy
from mcfc.runtime.assembly.execution.setup import Setup
from mcfc.runtime.assembly.execution.tasks import Task, Term, Work
from mcfc.runtime.assembly.indexing import destinations
from mcfc.runtime.assembly.planning.costs import Storage

#: The jobs that store an operator's data, and that apply it.
_STORED = {
    Storage.QUADRATURE: (Job.STORE_FACTORS, Job.APPLY_FACTORS),
    Storage.MATRICES: (Job.STORE_MATRICES, Job.APPLY_MATRICES),
}


class Plan:
    """For the operators of a form with one storage and one schedule. Each task is built on its first use."""

    def __init__(self, setup: Setup, storage: Storage, schedule: Schedule) -> None:
        self.setup = setup
        self.storage = storage
        self.schedule = schedule
        #: Its operators share the tasks' workspace, and so take turns.
        self.lock = ForkSafeLock()
        self._stores = setup.is_compiled and storage in _STORED
        self._products: dict[bool, Task] = {}

    def _like(self, model: Kernel, job: Job, transpose: bool) -> Kernel:
        """Return a kernel with the batches of the plain product's, so that both find the same data in the stash."""
        if (job, transpose) == (model.request.job, False):
            return model
        schedule = model.schedule if job.is_product else model.schedule.replace(body=self.schedule.body)
        return compile_request(
            model.request.replace(job=job, transpose=transpose, cells=model.cells, schedule=schedule)
        )

    def _stored_task(self, job: Job, transpose: bool) -> Task:
        setup = self.setup
        store, apply = _STORED[self.storage]
        target = destinations.in_vector(setup.spaces[transpose].ghosted)
        terms: list[tuple[Work, Term]] = []
        for part, work in enumerate(setup.work):
            model = setup.kernel(work.number, self.schedule, job=apply)
            batches = setup.batches(work, [model, self._like(model, store, False)])
            terms.append((work, setup.term(self._like(model, job, transpose), batches, target, part=part)))
        return Task(terms)

    @functools.cached_property
    def store(self) -> Task:
        return self._stored_task(_STORED[self.storage][0], False) if self._stores else Task([])

    def product(self, transpose: bool) -> Task:
        if transpose not in self._products:
            if self._stores:
                task = self._stored_task(_STORED[self.storage][1], transpose)
            else:
                target = destinations.in_vector(self.setup.spaces[transpose].ghosted)
                task = self.setup.task(Job.ACTION, self.schedule, target, transpose=transpose)
            self._products[transpose] = task
        return self._products[transpose]

    @functools.cached_property
    def diagonal(self) -> Task:
        setup = self.setup
        space = setup.spaces[0].ghosted
        bases = [field.basis for field in space.layout.fields]
        is_discontinuous = all(basis.is_discontinuous for basis in bases)

        def needs_whole_tensor(work: Work) -> bool:
            """Where two sides share a dof, entries off the element tensor's diagonal count too."""
            if any(block.topology.repeats_vertices for block in setup.mesh.blocks):
                return True
            return not setup.is_compiled or (len(work.integral.sides) > 1 and not is_discontinuous)

        quick = setup.task(
            Job.DIAGONAL,
            self.schedule,
            destinations.in_vector(space),
            only=lambda work: None if needs_whole_tensor(work) else work,
        )
        slow = setup.task(
            Job.TENSOR,
            self.schedule.replace(strategy=Strategy.TWO_PASS),
            destinations.on_diagonal(space),
            only=lambda work: work if needs_whole_tensor(work) else None,
        )
        return Task(quick.terms + slow.terms)
