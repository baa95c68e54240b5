"""The assembly of one real form, of which Assembler and Solver are made."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mcfc.codegen.compiler import as_dtype, mappings_of, request_key
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.dialects import DIALECTS
from mcfc.codegen.spec.request import Job
from mcfc.codegen.spec.schedules import Schedule, as_schedule
from mcfc.codegen.terms.factorisation import Merger
from mcfc.elements.classes import FiniteElementBase
from mcfc.errors import FormError, InputError, UnsupportedError
from mcfc.expr.form_arguments import Coefficient
from mcfc.forms.preprocessing import IntegralData, preprocess
from mcfc.operators.algebra import action, adjoint
from mcfc.operators.foreign import as_form
from mcfc.runtime.assembly.conditions.constraints import constraints_on
from mcfc.runtime.assembly.element_tensors import ElementTensors
from mcfc.runtime.assembly.execution.literals import with_changing_numbers_as_parameters
from mcfc.runtime.assembly.execution.setup import Setup
from mcfc.runtime.assembly.execution.tasks import Task
from mcfc.runtime.assembly.execution.values import Batch, Binder, Rows, Values, count_of, with_points_checked
from mcfc.runtime.assembly.global_tensors import GlobalTensor, Lifting, SparseMatrix, global_tensor
from mcfc.runtime.assembly.operators.operator import Operator
from mcfc.runtime.assembly.operators.plan import Plan
from mcfc.runtime.assembly.planning import tuning
from mcfc.runtime.assembly.planning.costs import ProductCosts, Storage, product_costs
from mcfc.runtime.devices.device import Array, Device, DeviceChoice
from mcfc.runtime.devices.registry import device_speaking, get_device
from mcfc.runtime.devices.roofline import Cost
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.spaces.space import Space, space_of


def _as_in_kernel(integral: IntegralData, kernel: object) -> IntegralData:
    """The kernel of another assembler may have parameters in place of numbers."""
    if (
        isinstance(kernel, Kernel)
        and kernel.request.integral.regions[0].parameters[len(integral.regions[0].parameters) :]
    ):
        return with_changing_numbers_as_parameters(integral)
    return integral


def device_for(
    device: DeviceChoice, mesh: Mesh, dtype: str, schedule: Schedule | str | None, kernels: Sequence[Kernel]
) -> Device:
    """A device that was not asked for by name gives way to one that can run the schedule or the kernels."""
    chosen = get_device(device, mesh.partition, dtype)
    if isinstance(device, str) or not (schedule or kernels):
        return chosen
    if kernels:
        return device_speaking([kernel.target for kernel in kernels if isinstance(kernel, Kernel)], chosen)
    mapping = as_schedule(schedule or "").mapping
    return device_speaking([target for target in DIALECTS if mapping in mappings_of(target)], chosen)


class Lowered(NamedTuple):
    """A form's integrals, checked and lowered, and the space of each argument, the test function's first."""

    integrals: tuple[IntegralData, ...]
    spaces: tuple[Space, ...]


class Assembly:
    """It has the options of Assembler. Its values may be a Batch if it `takes_samples`, or if that has one sample."""

    def __init__(
        self,
        form: Any,
        mesh: Mesh,
        *,
        device: DeviceChoice = None,
        dtype: DTypeLike = "float64",
        bcs: Any = (),
        lifting: Any = None,
        schedule: Schedule | str | None = None,
        tune: bool | str = False,
        kernels: Sequence[Kernel] = (),
        lowered: Lowered | None = None,
    ) -> None:
        self.form = as_form(form)
        self.mesh = require_mesh(mesh, self.form.cell())
        self.dtype = as_dtype(dtype)
        self.device = device_for(device, mesh, self.dtype, schedule, kernels)
        self.integrals, self.spaces = lowered or Lowered(
            tuple(own for block in mesh.blocks for own in preprocess(self.form, block.ufl_domain())),
            tuple(space_of(mesh, argument.ufl_element()) for argument in self.form.arguments()),
        )
        if mesh.comm is not None and any(f.basis.shared_by_all for space in self.spaces for f in space.layout.fields):
            raise UnsupportedError("arguments in Real elements are not supported on a distributed mesh")
        if [bool(tune), schedule is not None, bool(kernels)].count(True) > 1:
            raise InputError("give only one of schedule, tune and kernels")
        self._lifting = None if lifting is None else self._lifting_by(lifting)
        integrals = self.integrals
        if len(kernels) == len(integrals):
            integrals = tuple(map(_as_in_kernel, integrals, kernels))
        self._setup = Setup(integrals, self.spaces, self.mesh, self.device, self.dtype, as_written=bool(kernels))
        self._constraints = constraints_on(bcs, self.spaces, self.device, self.dtype)
        self._schedule = self._setup.default_schedule if schedule is None else as_schedule(schedule)
        self._tune = tune
        self.timings: dict[Schedule, float] = {}
        self._kernels = self._checked(list(kernels)) if kernels else []
        self._task: Task | None = None
        self._plans: dict[Storage, Plan] = {}

    def with_integrals(self, integrals: Sequence[IntegralData], element: FiniteElementBase) -> Assembly:
        """Return an assembly like this one, without conditions, for integrals whose arguments are in an element."""
        lowered = Lowered(tuple(integrals), (space_of(self.mesh, element),) * len(self.spaces))
        return Assembly(
            self.form, self.mesh, device=self.device, dtype=self.dtype, schedule=self._schedule, lowered=lowered
        )

    def _lifting_by(self, form: Any) -> Lifting:
        other = Assembly(form, self.mesh, device=self.device, dtype=self.dtype)
        if len(self.spaces) != 1 or [space.same_as(self.spaces[0]) for space in other.spaces] != [True, True]:
            raise FormError("lifting takes a bilinear form whose arguments are both in the space of the linear form")
        return other.action_on

    @cached_property
    def _action(self) -> tuple[Coefficient, Assembly]:
        operand = Coefficient(self.form.arguments()[1].ufl_function_space())
        return operand, Assembly(action(self.form, operand), self.mesh, device=self.device, dtype=self.dtype)

    def action_on(self, values: Values, x: Array) -> Array:
        """Return the product of a bilinear form, without conditions, with a vector for each sample."""
        if not isinstance(values, Batch) or values.count == 1:
            return self.operator(values, Storage.RECOMPUTED) @ x
        operand, assembly = self._action
        return assembly.entries(values | {operand: Rows(x.reshape((values.count, -1)))})

    def _checked(self, kernels: list[Kernel]) -> list[Kernel]:
        integrals = self._setup.integrals
        if len(kernels) != len(integrals) or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise InputError(f"kernels: expected {len(integrals)} kernels, one for each that compile_form gives")
        own = []
        for kernel, integral in zip(kernels, integrals, strict=True):
            wanted = kernel.request.replace(
                integral=integral,
                target=self._setup.compiled_device.language if self.device.is_compiled else "numpy",
                dtype=self.dtype,
                job=Job.TENSOR,
            )
            if kernel.request.coupling is not None and self._tensor.pattern is not None:
                wanted = wanted.replace(coupling=self._tensor.pattern.coupling)
            if request_key(wanted) != request_key(kernel.request):
                raise InputError(f"kernels: {kernel.name} is not for this form, geometry, target and precision")
            own.append(kernel.replace(request=wanted))
        return own

    @cached_property
    def _tensor(self) -> GlobalTensor:
        return global_tensor(self._setup, self._constraints, self._lifting)

    @cached_property
    def _element_tensors(self) -> ElementTensors:
        return ElementTensors(self._setup, self._schedule, self._kernels)

    def _build(self, schedule: Schedule) -> Task:
        tensor = self._tensor
        return self._setup.task(
            Job.TENSOR, schedule, tensor.destinations, pattern=tensor.pattern, kernels=self._kernels
        )

    def _chosen(self, what: str, trial: tuning.Trial) -> Schedule:
        if not self._tune:
            return self._schedule
        self.timings = tuning.tune(self._setup, what, trial, self._tune == "atomics")
        return min(self.timings, key=self.timings.__getitem__, default=self._schedule)

    @property
    def schedules(self) -> list[Schedule]:
        """The schedules that are worth trying on this device, the default first."""
        return tuning.candidates(self._setup)

    @property
    def kernels(self) -> list[Kernel]:
        """The kernels that `assemble` runs."""
        return (self._task or self._build(self._schedule)).kernels

    @property
    def cost(self) -> Cost:
        """The flops and the compulsory bytes of `assemble`."""
        return (self._task or self._build(self._schedule)).cost(self._tensor.size)

    @cached_property
    def product_costs(self) -> ProductCosts:
        return product_costs(self._setup, self._schedule)

    def _fill(self, array: Array | None, values: Values) -> Any:
        tensor = self._tensor
        values = with_points_checked(values, self.mesh)
        inputs = self._setup.binder.bind(values, array)

        def trial(schedule: Schedule) -> Callable[[], Any]:
            task = self._build(schedule)
            return lambda: tensor.add_up(task, array, inputs)

        if self._task is None:
            self._task = self._build(self._chosen("tensor", trial))
        return tensor.assemble(self._task, array, inputs, values)

    def assemble(self, values: Values = None, out: Any = None) -> Any:
        """Return a float, a vector or a Matrix. With `out`, an earlier result is refilled in place."""
        out, array = self._tensor.prepare(out)
        result = self._fill(array, values)
        return result if out is None else out

    @property
    def size(self) -> int:
        """The entries of a result."""
        return self._tensor.size

    @property
    def binder(self) -> Binder:
        return self._setup.binder

    @property
    def takes_samples(self) -> bool:
        return self._setup.takes_samples

    def entries(self, values: Values, out: Array | None = None) -> Array:
        """Return the entries of the result, for one sample after another."""
        out = self.device.empty(count_of(values) * self.size, self.dtype) if out is None else out
        self._fill(out, values)
        return out

    def blank(self, samples: int = 1) -> LinearMap:
        """Return a map that has only the axes, the device and the type of a bilinear form's matrix."""
        test, trial = self.spaces
        return LinearMap(test, trial, self.device, self.dtype, samples)

    def matrix_of(self, entries: Array, samples: int = 1) -> Matrix:
        assert isinstance(self._tensor, SparseMatrix)
        return self._tensor.holding(entries, samples)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether a bilinear form can be seen to equal its adjoint."""
        if not self.spaces[0].same_as(self.spaces[1]):
            return False
        difference = preprocess(self.form - adjoint(self.form), self.mesh.ufl_domain())
        return not any(Merger()({(): integral.integrand}) for integral in difference)

    def operator(self, values: Values = None, storage: str | None = None) -> Operator:
        if len(self.spaces) != 2:
            raise FormError(f"an operator needs a form with 2 arguments, not {len(self.spaces)}")
        kind = Storage.named(storage, "the storage of an operator") if storage else self.product_costs.storage
        inputs = self._setup.binder.bind(values, copy=True)
        inputs.wait()

        def make(plan: Plan) -> Operator:
            own = dataclasses.replace(inputs, stashes={})
            plan.store.run(None, own)
            return Operator(plan, own, self._constraints[0], self._constraints[1])

        def trial(schedule: Schedule) -> Callable[[], Any]:
            operator = make(Plan(self._setup, kind, schedule))
            x = self.device.to_device(np.random.default_rng(0).random(operator.shape[1]), self.dtype)
            y = operator @ x
            return lambda: operator.apply(x, y)

        if kind not in self._plans:
            self._plans[kind] = Plan(self._setup, kind, self._chosen(kind, trial))
        return make(self._plans[kind])

    def plan(self, storage: Storage) -> Plan:
        """Return the tasks of an operator, none of which is built yet."""
        return Plan(self._setup, storage, self._schedule)

    def element_tensors(self, values: Any = None, cells: Any = None, *, without_dS: bool = False) -> Any:
        if not without_dS and any(len(integral.sides) > 1 for integral in self._setup.integrals):
            raise UnsupportedError(
                "a dS term couples two cells, so it has no place in a cell's tensor; take it from "
                "facet_tensors, and the rest from element_tensors(without_dS=True)"
            )
        return self._element_tensors.of_cells(values, cells)

    def facet_tensors(self, values: Values = None) -> tuple[np.ndarray, Array]:
        return self._element_tensors.of_facets(values)
