"""A form's kernels, run for all samples at once."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.codegen.fem.layout import layout_of
from mcfc.codegen.samples import SAMPLED_ROLES, source_for_samples
from mcfc.codegen.spec.arguments import Input, Role
from mcfc.codegen.spec.schedules import Mapping
from mcfc.errors import InputError
from mcfc.expr.form_arguments import Coefficient, name_of
from mcfc.forms.preprocessing import IntegralData, components_in
from mcfc.runtime.arrays import real_array
from mcfc.runtime.assembly.execution.setup import Setup
from mcfc.runtime.assembly.execution.tasks import Task, Work
from mcfc.runtime.assembly.execution.terms import KernelTerm
from mcfc.runtime.assembly.execution.values import Inputs
from mcfc.runtime.assembly.global_tensors import GlobalTensor
from mcfc.runtime.assembly.indexing.batches import Batches
from mcfc.runtime.assembly.samples.values import Samples
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.libraries import SAMPLES
from mcfc.runtime.spaces.interpolation import interpolate_on_host

#: The entries that the arrays of the samples in one launch may have together, which is 256 MiB.
_ENTRIES = 2**25


def _coefficients(integral: IntegralData) -> set[Coefficient]:
    parameters = [value for region in integral.regions for value in region.parameters]
    return {*integral.coefficients(), *(leaf.terminal for value in parameters for leaf in components_in(value))}


class _SampledTerm:
    def __init__(self, term: KernelTerm) -> None:
        self.term = term
        self.device = term.device
        kernel = term.kernel
        self._sampled = [(n, given) for n, given in enumerate(kernel.inputs) if given.role in SAMPLED_ROLES]
        scalars = [None if given.shape else np.dtype(given.dtype) for given in kernel.inputs]
        scalars += [np.dtype("int32")] * (1 + len(self._sampled))
        self._launch = self.device.build(source_for_samples(kernel), kernel.name, scalars)

    @property
    def workspace(self) -> int:
        """The entries that a sample needs on the way."""
        scratch = [self.term.arguments[n].size for n, given in self._sampled if given.role == Role.SCRATCH]
        return sum(scratch) + (0 if self.term.tensors is None else self.term.tensors.size)

    def _array(
        self, n: int, given: Input, count: int, output: Array, inputs: Inputs, stacked: set[Any]
    ) -> tuple[Any, int]:
        """Return an argument for all samples, and its stride."""
        term = self.term
        if given.role == Role.OUTPUT and term.tensors is None:
            return output, output.size // count
        if given.role in (Role.OUTPUT, Role.SCRATCH):
            size = (term.arguments[n] if term.tensors is None or given.role == Role.SCRATCH else term.tensors).size
            return self.device.zeros(count * size, given.dtype), size
        if given.role == Role.CONSTANTS:
            columns = [np.broadcast_to(column, count) for column in term.constants(inputs)]
            return self.device.to_device(np.stack(columns, axis=1).ravel(), term.dtype), len(columns)
        assert given.subject.source is not None
        coefficient = term.coefficients[given.subject.source.position]
        vector = inputs.vectors[coefficient]
        return vector, vector.size // count if coefficient in stacked else 0

    def run(self, count: int, output: Array, inputs: Inputs, stacked: set[Any]) -> None:
        term = self.term
        arguments = term.arguments.copy()
        strides = []
        for n, given in self._sampled:
            arguments[n], stride = self._array(n, given, count, output, inputs, stacked)
            strides.append(np.int32(stride))
        tensors = arguments[0]  # the output comes first
        size = output.size // count
        for k, launch in enumerate(term.launches(arguments)):
            self._launch(count * launch.groups, term.kernel.block, [*arguments, np.int32(launch.groups), *strides])
            if term.collections:
                targets, starts, sources = term.collections[k]
                arrays = output, size, targets, targets.size, starts, sources, tensors, tensors.size // count
                self.device.run("collect_each", term.dtype, count * targets.size, *arrays, library=SAMPLES)
        if term.tensors is not None and not term.collections:
            self.device.run("add_totals", term.dtype, term.tensors.size, output, tensors, groups=count, library=SAMPLES)


class SampledTask:
    """A task for many samples. An integral that is the same for all of them is computed once."""

    def __init__(self, setup: Setup, tensor: GlobalTensor, task: Task) -> None:
        self.setup = setup
        self.tensor = tensor
        self.device = setup.compiled_device
        self._task = task
        self._terms: dict[int, _SampledTerm] = {}

    def _term(self, n: int) -> _SampledTerm:
        """On a CPU a core takes whole samples, and so needs no patches that keep it apart from the others."""
        if n not in self._terms:
            work, term = self._task.terms[n]
            assert isinstance(term, KernelTerm)
            if term.kernel.schedule.mapping == Mapping.LANES and term.tensors is None:
                batches = Batches(work.entities, term.kernel.cells, 1, None, len(work.entities))
                term = self.setup.term(term.kernel, batches, self.tensor.destinations, self.tensor.pattern)
            self._terms[n] = _SampledTerm(term)
        return self._terms[n]

    def _varies(self, work: Work, samples: Samples) -> bool:
        return not _coefficients(work.integral).isdisjoint(samples.varying)

    def samples_in_a_piece(self, samples: Samples) -> int:
        terms = [self._term(n) for n, (work, _) in enumerate(self._task.terms) if self._varies(work, samples)]
        entries = self.tensor.size + max((term.workspace for term in terms), default=0)
        entries += sum(space.size for w, space in self.setup.binder.spaces.items() if w in samples.varying)
        room = min(_ENTRIES, self.device.largest_array // np.dtype(self.setup.dtype).itemsize)
        return max(1, int(room // entries))

    def _dofs(self, w: Coefficient, rows: np.ndarray) -> np.ndarray:
        """Return a row of dofs for each sample."""
        element = w.ufl_element()
        space = self.setup.binder.spaces.get(w)
        rows = real_array(name_of(w), rows)
        if rows.shape[1:] != element.value_shape():
            return rows
        if space is not None:
            return np.array([interpolate_on_host(name_of(w), space, row) for row in rows])
        layout = layout_of(element)
        places = [layout.start(field) + copy for field, copy, _ in layout.components]
        dofs = np.empty((len(rows), layout.size))
        dofs[:, places] = rows.reshape(len(rows), -1)
        if not np.allclose(dofs[:, places], rows.reshape(len(rows), -1), rtol=1e-10, atol=0, equal_nan=True):
            raise InputError(f"{name_of(w)}: the element is symmetric, but the value is not")
        return dofs

    def run(self, samples: Samples) -> Array:
        """Return the entries of one sample after another, without conditions."""
        device = self.device
        setup = self.setup
        size = self.tensor.size
        inputs = setup.binder.bind(samples.one(0))
        same = Task([(work, term) for work, term in self._task.terms if not self._varies(work, samples)])
        output = device.zeros(samples.count * size, setup.dtype)
        if same.terms:
            common = device.zeros(size, setup.dtype)
            total = same.run(common if setup.spaces else None, inputs)
            common = common if setup.spaces else device.to_device(np.array([total]), setup.dtype)
            device.run("repeat", setup.dtype, output.size, output, common, size, library=SAMPLES)
        for w, rows in samples.varying.items():
            if w in inputs.vectors:
                inputs.vectors[w] = device.to_device(self._dofs(w, rows).ravel(), setup.dtype)
            elif w in inputs.constants:
                inputs.constants[w] = self._dofs(w, rows).T
        for n, (work, _) in enumerate(self._task.terms):
            if self._varies(work, samples):
                self._term(n).run(samples.count, output, inputs, set(samples.varying))
        return output
