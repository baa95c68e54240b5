"""Assembly of forms."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mcfc.algorithms.preprocessing import preprocess
from mcfc.codegen.compiler import as_dtype, request_key
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.schedules import Schedule, as_schedule
from mcfc.errors import FormError, InputError, UnsupportedError
from mcfc.forms.operators import as_form
from mcfc.runtime.arrays import require_output
from mcfc.runtime.assembly import destinations, tuning
from mcfc.runtime.assembly.constraints import Elimination, constraints_on
from mcfc.runtime.assembly.costs import ProductCosts, product_costs
from mcfc.runtime.assembly.entities import facet_sides
from mcfc.runtime.assembly.jobs import Job, Setup, Work
from mcfc.runtime.assembly.matrix import DistributedMatrix, Matrix
from mcfc.runtime.assembly.operator import Operator, Plan
from mcfc.runtime.assembly.sparsity import Pattern
from mcfc.runtime.assembly.values import Inputs, device_of
from mcfc.runtime.backends.roofline import Cost
from mcfc.runtime.backends.selection import get_device
from mcfc.runtime.memory import require_count
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.meshes.tags import integers
from mcfc.runtime.spaces.function import Function, check_function
from mcfc.runtime.spaces.ghosts import Ghosts
from mcfc.runtime.spaces.space import space_of


class Assembler:
    """A form on a mesh and a device. Kernels and index maps are built once, when they are first needed.

    bcs: conditions whose rows and columns become those of the identity, and whose values go into a vector.
    lifting: for a vector with conditions, the bilinear form whose action on their values is subtracted.
    schedule: a Schedule or its name. With `tune`, the first use times `schedules` and keeps the fastest.
    kernels: kernels of this form, perhaps transformed, for `assemble` to run in place of its own.
    """

    def __init__(
        self,
        form: Any,
        mesh: Mesh,
        *,
        device: Any = None,
        dtype: Any = "float64",
        bcs: Any = (),
        lifting: Any = None,
        schedule: Schedule | str | None = None,
        tune: bool = False,
        kernels: Sequence[Kernel] = (),
    ) -> None:
        self.form = as_form(form)
        self.mesh = require_mesh(mesh, self.form.cell())
        self.dtype = as_dtype(dtype)
        self.device = get_device(device, mesh.partition, self.dtype)
        integrals = preprocess(self.form, mesh.ufl_domain())
        #: The space of each argument, the test function's first.
        self.spaces = tuple(space_of(mesh, argument.ufl_element()) for argument in self.form.arguments())
        if mesh.comm is not None and any(f.basis.shared_by_all for space in self.spaces for f in space.layout.fields):
            raise UnsupportedError("arguments in Real elements are not supported on a distributed mesh")
        self._setup = Setup(integrals, self.spaces, mesh, self.device, self.dtype, bool(kernels))
        self._constraints = constraints_on(bcs, self.spaces, self.device, self.dtype)
        if bool(tune) + (schedule is not None) + bool(kernels) > 1:
            raise InputError("give only one of schedule, tune and kernels")
        self._schedule = self._setup.default_schedule if schedule is None else as_schedule(schedule)
        self._tune, self._kernels, self._lifting = tune, self._checked(kernels), None
        if lifting is not None:
            self._lifting = Assembler(lifting, mesh, device=self.device, dtype=self.dtype)
            if len(self.spaces) != 1 or [s.same_as(self.spaces[0]) for s in self._lifting.spaces] != [True, True]:
                raise FormError(
                    "lifting takes a bilinear form whose arguments are both in the space of the linear form"
                )
        self._job: Job | None = None
        self._plans: dict[str, Plan] = {}
        self._tensor_jobs: dict[bool, tuple[Any, Job]] = {}

    def _checked(self, kernels: Sequence[Kernel]) -> list[Kernel]:
        kernels, integrals = list(kernels), self._setup.integrals
        if not kernels:
            return []
        if len(kernels) != len(integrals) or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise InputError(f"kernels: expected {len(integrals)} kernels, one for each that compile_form gives")
        for kernel, integral in zip(kernels, integrals, strict=True):
            wanted = kernel.request.replace(integral=integral, target=self.device.kind, dtype=self.dtype, job="tensor")
            if kernel.request.coupling is not None:
                wanted = wanted.replace(coupling=self._pattern.coupling)
            if request_key(wanted) != request_key(kernel.request):
                raise InputError(f"kernels: {kernel.name} is not for this form, geometry, target and precision")
        return [k.replace(request=k.request.replace(integral=i)) for k, i in zip(kernels, integrals, strict=True)]

    @property
    def schedules(self) -> list[Schedule]:
        """The schedules that are worth trying on this device, the default first."""
        return tuning.candidates(self._setup)

    @property
    def kernels(self) -> list[Kernel]:
        """The kernels that `assemble` runs."""
        return (self._job or self._build(self._schedule)).kernels

    @property
    def cost(self) -> Cost:
        """The flops and the compulsory bytes of `assemble`."""
        entries = self._pattern.size if len(self.spaces) == 2 else math.prod(space.size for space in self.spaces)
        return (self._job or self._build(self._schedule)).cost(entries)

    @property
    def schedule(self) -> Schedule | None:
        """The schedule of the first kernel, with every choice made."""
        return next((kernel.schedule for kernel in self.kernels), None)

    @cached_property
    def _pattern(self) -> Pattern:
        rows, columns = self._constraints
        test, trial = (space.ghosted for space in self.spaces)
        integrals = list(zip(self._setup.integrals, self._setup.entities, strict=True))
        return Pattern(test, trial, integrals, rows.fields() if rows and rows is columns else [], self.device)

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._pattern, *self._constraints)

    @cached_property
    def product_costs(self) -> ProductCosts:
        return product_costs(self._setup, self._schedule)

    @cached_property
    def _ghosts(self) -> Any:
        return Ghosts(self.spaces[0], self.device, self.dtype)

    def _build(self, schedule: Schedule) -> Job:
        if len(self.spaces) > 2:
            raise UnsupportedError(
                f"a form with {len(self.spaces)} arguments has no global tensor here; use element_tensors"
            )
        pattern = self._pattern if len(self.spaces) == 2 else None
        target = (
            destinations.in_matrix(pattern)
            if pattern
            else (destinations.in_vector(self.spaces[0].ghosted) if self.spaces else None)
        )
        return self._setup.job("tensor", schedule, target, pattern=pattern, kernels=self._kernels)

    def _output(self, out: Any) -> tuple[Any, Any]:
        """Return the result, and the array that kernels add to."""
        if len(self.spaces) == 2:
            out = (
                (Matrix if self.mesh.comm is None else DistributedMatrix)(*self.spaces, self._pattern, self.dtype)
                if out is None
                else out
            )
            if not (isinstance(out, Matrix) and out.dtype == self.dtype and out.pattern.same_as(self._pattern)):
                raise InputError(
                    f"out: expected a {self.dtype} matrix of this form, mesh and device, found {out!r:.80}"
                )
            return out, out.data
        if len(self.spaces) != 1:
            if out is not None:
                raise InputError("out: only vectors and matrices can be assembled in place")
            return None, None
        if isinstance(out, Function):
            check_function("out", out, self.spaces[0], self.device)
        out = self.device.empty(self.spaces[0].size, self.dtype) if out is None else out
        array = out.dofs if isinstance(out, Function) else out
        require_output(array, self.device, self.dtype, self.spaces[0].size)
        return out, array

    def _run(self, job: Job, array: Any, inputs: Inputs) -> Any:
        if array is None:
            return self.mesh.sum_over_ranks(job.run(None, inputs))
        summed = self._ghosts.buffer if self.mesh.comm is not None and len(self.spaces) == 1 else array
        self.device.fill(summed, 0)
        job.run(summed, inputs)
        return array if summed is array else self._ghosts.owned(summed, array)

    def assemble(self, values: Any = None, out: Any = None) -> Any:
        """Return a float, a vector or a Matrix. With `out`, an earlier result is refilled in place."""
        out, array = self._output(out)
        inputs = self._setup.binder.bind(values, array)
        if self._job is None:

            def trial_run(schedule: Schedule) -> Callable[[], Any]:
                job = self._build(schedule)
                return lambda: self._run(job, array, inputs)

            self._job = self._build(tuning.tune(self._setup, "tensor", trial_run) if self._tune else self._schedule)
        fixed = self._fixed_values(values) if len(self.spaces) == 1 and self._constraints[0] else None
        result = self._run(self._job, array, inputs)
        if fixed is not None:
            if fixed[1] is not None:
                self.device.combine(array, -1, fixed[1], 1)
            self._constraints[0].copy(array, fixed[0])
        elif any(self._constraints):
            self._elimination.apply(array)
        return result if out is None else out

    def _fixed_values(self, values: Any) -> tuple[Any, Any]:
        """Return the conditions' values as a vector, and the lifting's action on that."""
        fixed = self._constraints[0].impose(self.device.zeros(self.spaces[0].size, self.dtype), values)
        if self._lifting is not None:
            return fixed, self._lifting.operator(values, "recomputed") @ fixed
        if self.mesh.sum_over_ranks(self.device.dot(fixed, fixed)):
            raise InputError(
                "boundary values other than zero change the other entries of a vector too; "
                "give the bilinear form as lifting=, or use assemble_system"
            )
        return fixed, None

    def operator(self, values: Any = None, storage: str | None = None) -> Operator:
        """Return a matrix-free operator that stores nothing ("recomputed"), "quadrature" data or element "matrices".

        By default a cost model picks one of the first two.
        """
        if len(self.spaces) != 2:
            raise FormError(f"an operator needs a form with 2 arguments, not {len(self.spaces)}")
        storage = storage or self.product_costs.storage
        inputs = self._setup.binder.bind(values, copy=True)
        inputs.wait()

        def make(plan: Plan) -> Operator:
            own = dataclasses.replace(inputs, stashes={})
            plan.store().run(None, own)
            return Operator(plan, own, self._constraints)  # type: ignore[arg-type]

        def trial_run(schedule: Schedule) -> Callable[[], Any]:
            operator = make(Plan(self._setup, storage, schedule))
            x = self.device.to_device(np.random.default_rng(0).random(operator.shape[1]), self.dtype)
            y = operator @ x
            return lambda: operator.apply(x, y)

        if storage not in self._plans:
            schedule = tuning.tune(self._setup, storage, trial_run) if self._tune else self._schedule
            self._plans[storage] = Plan(self._setup, storage, schedule)
        return make(self._plans[storage])

    def _tensors(self, values: Any, facets: bool, slots: np.ndarray) -> Any:
        """Return the tensors of the entities that have a slot: cells, or interior facets."""
        shape = (int(slots.max(initial=-1)) + 1, *((1 + facets) * space.layout.size for space in self.spaces))
        require_count("entries of element tensors", math.prod(shape), 16, "take them in batches, with cells=")

        def slot_of(entities: Any) -> np.ndarray:
            return slots[entities.ids if facets else entities.cells[:, 0]]

        def only(work: Work) -> Work | None:
            if (len(work.integral.sides) > 1) != facets or slot_of(work.entities).max() < 0:
                return None
            return dataclasses.replace(work, entities=work.entities[slot_of(work.entities) >= 0])

        if facets not in self._tensor_jobs or not np.array_equal(self._tensor_jobs[facets][0], slots):
            usable = self._kernels if all(k.schedule.strategy == "two-pass" for k in self._kernels) else ()
            self._setup.forget_batches()
            self._tensor_jobs[facets] = (
                slots,
                self._setup.job(
                    "tensor",
                    self._schedule.replace(strategy="two-pass"),
                    destinations.in_tensors(self.spaces, slot_of),
                    kernels=usable,
                    only=only,
                ),
            )
        result = self.device.zeros(math.prod(shape), self.dtype)
        self._tensor_jobs[facets][1].run(result, self._setup.binder.bind(values))
        return result.reshape(shape)

    def element_tensors(self, values: Any = None, cells: Any = None, *, without_dS: bool = False) -> Any:
        """Return (cells, test dofs, trial dofs, ...) for all cells or a slice or list of them, in the user's order.

        Boundary and vertex terms add to their cell's tensor. `Space.cell_dofs` gives the dof of each row.
        """
        if not without_dS and any(len(integral.sides) > 1 for integral in self._setup.integrals):
            raise UnsupportedError(
                "a dS term couples two cells, so it has no place in a cell's tensor; take it from "
                "facet_tensors, and the rest from element_tensors(without_dS=True)"
            )
        count = self.mesh.num_cells
        chosen = (
            np.arange(count)[cells or slice(None)]
            if cells is None or isinstance(cells, slice)
            else integers("cells", cells)
        )
        if chosen.ndim != 1 or len(np.unique(chosen)) < len(chosen) or ((chosen < 0) | (chosen >= count)).any():
            raise InputError(f"cells: expected distinct indices from 0 to {count - 1}")
        slots = np.full(count, -1)
        slots[chosen] = np.arange(len(chosen))
        return self._tensors(values, False, slots[self.mesh.order])

    def facet_tensors(self, values: Any = None) -> tuple[np.ndarray, Any]:
        """Return the '+' and '-' cell of each interior facet, and its dS tensor, with the '+' dofs first."""
        interior = self.mesh.topology.facet_uses > 1
        cells = self.mesh.order[facet_sides(self.mesh, np.flatnonzero(interior))[0]]
        return cells, self._tensors(values, True, np.where(interior, np.cumsum(interior) - 1, -1))


def assemble(form: Any, mesh: Mesh, values: Any = None, *, out: Any = None, **options: Any) -> Any:
    """Assemble a form once. The options are those of Assembler."""
    options["device"] = device_of(options.get("device"), values, out)
    return Assembler(form, mesh, **options).assemble(values, out)


def assemble_system(
    a: Any, L: Any, mesh: Mesh, values: Any = None, bcs: Any = (), **options: Any
) -> tuple[Matrix, Any]:
    """Return the matrix and the vector of a == L, with the conditions applied so that symmetry is kept."""
    return (
        assemble(a, mesh, values, bcs=bcs, **options),
        assemble(L, mesh, values, bcs=bcs, lifting=a if bcs else None, **options),
    )
