"""Matrix-free operators."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mcfc.codegen.compiler import compile_request
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.schedules import Schedule
from mcfc.errors import InputError
from mcfc.runtime.assembly import destinations
from mcfc.runtime.assembly.constraints import Constraints
from mcfc.runtime.assembly.jobs import Job, Setup, Work
from mcfc.runtime.assembly.linear import LinearMap
from mcfc.runtime.assembly.terms import KernelTerm
from mcfc.runtime.assembly.values import Inputs
from mcfc.runtime.backends.roofline import Cost
from mcfc.runtime.spaces.ghosts import Ghosts

#: For each kind of storage, what its kernels are named after.
STORAGES = {"recomputed": "", "quadrature": "factors", "matrices": "matrices"}


class Plan:
    """The jobs of the operators with one storage and one schedule. Each is built on its first use."""

    def __init__(self, setup: Setup, storage: str, schedule: Schedule) -> None:
        if storage not in STORAGES:
            raise InputError(f"the storage of an operator is one of {', '.join(STORAGES)}, not {storage!r}")
        self.setup, self.storage, self.schedule = setup, storage, schedule
        self.stored = STORAGES[storage] if setup.device.kind != "numpy" else ""
        self._jobs: dict[Any, Job] = {}

    def _cached(self, key: Any, make: Callable[[], Job]) -> Job:
        if key not in self._jobs:
            self._jobs[key] = make()
        return self._jobs[key]

    def _stored_job(self, stage: str, transpose: bool) -> Job:
        """All kernels of a stored operator follow the layout of the plain product's."""
        setup, terms = self.setup, []
        target = destinations.in_vector(setup.spaces[transpose].ghosted)
        for part, work in enumerate(setup.work):
            model = setup.kernel(work.number, self.schedule, job=f"apply_{self.stored}")

            def like(stage: str, transpose: bool, model: Kernel = model) -> Kernel:
                body = self.schedule.body if stage == "store" else model.schedule.body
                return compile_request(
                    model.request.replace(
                        job=f"{stage}_{self.stored}",
                        transpose=transpose,
                        cells=model.cells,
                        schedule=model.schedule.replace(body=body),
                    )
                )

            kernel = model if stage == "apply" and not transpose else like(stage, transpose)
            batches = setup.batches(work, [model, like("store", False)])
            terms.append((work, KernelTerm(setup.mesh, setup.origin, setup.device, kernel, batches, target, part=part)))
        return Job(terms)

    def store(self) -> Job:
        return self._cached("store", lambda: self._stored_job("store", False) if self.stored else Job([]))

    def product(self, transpose: bool) -> Job:
        if self.stored:
            return self._cached(transpose, lambda: self._stored_job("apply", transpose))
        target = destinations.in_vector(self.setup.spaces[transpose].ghosted)
        return self._cached(transpose, lambda: self.setup.job("action", self.schedule, target, transpose=transpose))

    def diagonal(self) -> Job:
        setup, space = self.setup, self.setup.spaces[0].ghosted
        separate = all(
            len(field.basis.entity_dofs[-1][0]) == field.basis.size and not field.basis.shared_by_all
            for field in space.layout.fields
        )

        def whole(work: Work) -> bool:
            """Where two sides share a dof, entries off the element tensor's diagonal count too."""
            return setup.device.kind == "numpy" or (len(work.integral.sides) > 1 and not separate)

        def make() -> Job:
            quick = setup.job(
                "diagonal", self.schedule, destinations.in_vector(space), only=lambda w: None if whole(w) else w
            )
            slow = setup.job(
                "tensor",
                self.schedule.replace(strategy="two-pass"),
                destinations.on_diagonal(space),
                only=lambda work: work if whole(work) else None,
            )
            return Job(quick.terms + slow.terms)

        return self._cached("diagonal", make)


class Operator(LinearMap):
    """A bilinear form's matrix, never formed. It keeps the values that its coefficients had when it was made."""

    def __init__(
        self, plan: Plan, inputs: Inputs, constraints: tuple[Constraints, Constraints], transpose: bool = False
    ) -> None:
        setup = plan.setup
        super().__init__(setup.spaces[transpose], setup.spaces[not transpose], setup.device, setup.dtype)
        self._plan, self._inputs, self._constraints, self._transpose = plan, inputs, constraints, transpose
        self._job = plan.product(transpose)
        self._masked = self._ghosts = None
        if setup.mesh.comm is not None:
            self._ghosts = [Ghosts(space, self.device, setup.dtype) for space in (self.test, self.trial)]

    @property
    def storage(self) -> str:
        return self._plan.storage

    @property
    def kernels(self) -> list[Kernel]:
        """The kernels of a product."""
        return self._job.kernels

    @property
    def cost(self) -> Cost:
        """The flops and the compulsory bytes of a product."""
        return self._job.cost(self.shape[0])

    @property
    def T(self) -> Operator:
        """The transpose, which shares all stored data."""
        return Operator(self._plan, self._inputs, self._constraints, not self._transpose)

    def transpose(self) -> Operator:
        return self.T

    def _transposed_product(self, x: Any) -> Any:
        return self.T @ x

    def _apply(self, x: Any, y: Any) -> None:
        device, inputs = self.device, self._inputs
        rows, columns = self._constraints[:: -1 if self._transpose else 1]
        inputs.operand, output = x, y
        if columns:
            self._masked = device.empty(x.size, self.dtype) if self._masked is None else self._masked
            device.combine(self._masked, 1, x, 0)
            inputs.operand = columns.fill(self._masked, 0)
        if self._ghosts:
            inputs.operand, output = self._ghosts[1].start(inputs.operand), self._ghosts[0].buffer
            inputs.pending.append(self._ghosts[1])
        device.fill(output, 0)
        self._job.run(output, inputs)
        inputs.operand = None
        if self._ghosts:
            self._ghosts[0].owned(output, y)
        if rows is columns:
            rows.copy(y, x)
        else:
            rows.fill(y, 0)

    def diagonal(self) -> Any:
        self._require_square()
        result = self.device.zeros(self.test.ghosted.size, self.dtype)
        self._plan.diagonal().run(result, self._inputs)
        return self._constraints[0].fill(self._ghosts[0].owned(result) if self._ghosts else result, 1)
