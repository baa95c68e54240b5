"""A kernel with its arguments in place, ready to run."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from mcfc.codegen.spec.arguments import Input, Role, constants_layout
from mcfc.codegen.spec.schedules import Mapping, Strategy
from mcfc.forms.preprocessing import components_in
from mcfc.runtime.assembly.execution.fixed import Site
from mcfc.runtime.assembly.execution.values import Inputs
from mcfc.runtime.assembly.indexing.batches import Launch
from mcfc.runtime.assembly.indexing.block_sums import BlockSums
from mcfc.runtime.assembly.indexing.destinations import Collection, Destinations
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.libraries import SAMPLES

#: The arrays that change from run to run, and the numbers that change from launch to launch.
_PER_RUN = (Role.OUTPUT, Role.COEFFICIENT, Role.OPERAND, Role.CONSTANTS, Role.STASH, Role.STASH_OUT, Role.PARTIALS)
_PER_LAUNCH = (Role.FIRST, Role.STEPS, Role.SAMPLE_GROUPS, Role.WORDS, Role.PAIRS, Role.PLACES, Role.CHAINS, Role.ADDS)
_GEOMETRY = (Role.COORDINATES, Role.QUANTITY)


class KernelTerm:
    """Without `destinations` it computes a functional. `part` names the stash of a stored operator.

    With several `samples` the kernel must be made for that, and a functional too has an output.
    """

    def __init__(self, site: Site, destinations: Destinations | None, part: int = 0, samples: int = 1) -> None:
        self.samples = samples
        self.site = site
        self.device = site.device
        self.kernel = site.kernel
        self.batches = site.batches
        self.part = part
        self.dtype = self.kernel.request.dtype
        integral = self.kernel.request.integral
        inputs = self.kernel.inputs
        self.coefficients = integral.coefficients()
        self._constants = [self.coefficients[n] for n in constants_layout(integral).starts]
        self._parameters = [value for region in integral.regions for value in region.parameters]
        #: The constants that are on the device, and their array there.
        self._sent = b""
        self._on_device: Array | None = None
        scalars = [None if given.shape else np.dtype(given.dtype) for given in inputs]
        self._launch = self.device.build(self.kernel.source, self.kernel.name, scalars)
        if self.kernel.schedule.mapping == Mapping.LANES and samples == 1:  # with samples, it would divide by 0
            self.device.finish_building(self.kernel.source, self.kernel.name, scalars)
        self.arguments: list[Any] = list(map(self._lasting, inputs))
        self._geometry = [(n, given) for n, given in enumerate(inputs) if given.role in _GEOMETRY]
        places = {given.name: n for n, given in enumerate(inputs)}
        #: The place of each stride among the arguments, and that of its array.
        self._strides = [(n, places[given.subject.name]) for n, given in enumerate(inputs) if given.role == Role.STRIDE]
        self._per_run = [(n, given) for n, given in enumerate(inputs) if given.role in _PER_RUN]
        self._per_launch = [(n, given.role) for n, given in enumerate(inputs) if given.role in _PER_LAUNCH]
        self.tensors: Array | None = None
        self.collections: list[Collection | None] = []
        self._block_sums: BlockSums | None = None
        output = next((given for given in inputs if given.role == Role.OUTPUT), None)
        if output is not None and self.kernel.schedule.strategy == Strategy.TWO_PASS:
            most = max(launch.size for launch in self.batches.launches)
            self.tensors = self.device.zeros(samples * most * output.per_batch, self.dtype)
            if destinations is not None:
                self.collections = list(destinations.collections(self.batches, self.device))
        elif destinations is not None and self.kernel.code.results:
            self._block_sums = site.block_sums(destinations)
            self.collections = [words.collection for words in self._block_sums.launches]
            most = max(words.partials for words in self._block_sums.launches)
            self.tensors = self.device.empty(samples * max(most, 1), self.dtype)

    @property
    def written(self) -> int:
        """The entries of the output that a run sets, if it is told that they hold nothing."""
        return self._block_sums.written if self._block_sums else 0

    def _lasting(self, given: Input) -> Any:
        if given.role in (*_PER_RUN, *_PER_LAUNCH, Role.STRIDE):
            return None
        argument = self.site.argument(given)
        return self.device.empty(self.samples * argument.size, given.dtype) if given.role == Role.SCRATCH else argument

    def reads_samples(self, inputs: Inputs) -> bool:
        """Tell whether anything that it reads differs between the samples."""
        in_parameters = {leaf.terminal for value in self._parameters for leaf in components_in(value)}
        return len(inputs.moved or ()) > 1 or not inputs.sampled.isdisjoint({*self.coefficients, *in_parameters})

    def compulsory_bytes(self) -> dict[Hashable, int]:
        """Return the size of each input that no schedule could do without."""
        sizes: dict[Hashable, int] = {}
        for given, array in zip(self.kernel.inputs, self.arguments, strict=True):
            itemsize = np.dtype(given.dtype).itemsize
            source = given.subject.source
            if given.role in (Role.COEFFICIENT, Role.OPERAND) and source is not None:
                function = self.coefficients[source.position] if given.role == Role.COEFFICIENT else source
                sizes[function] = itemsize * self.site.space_of(source).size
            elif given.role in (Role.NODES, Role.QUANTITY, Role.STASH):
                sizes[self, given.name] = itemsize * given.per_batch * len(self.batches.entities) // self.batches.width
            elif given.role == Role.COORDINATES:
                sizes[given.role] = array.nbytes
        return sizes

    def constants(self, inputs: Inputs) -> list[Any]:
        """List the entries of the array of constants."""
        dofs = [dof for w in self._constants for dof in inputs.constants[w]]
        return dofs + [inputs.constant(value) for value in self._parameters]

    def _uploaded(self, inputs: Inputs) -> Array | None:
        entries = self.constants(inputs)
        if self.samples > 1:
            entries = list(np.stack([np.broadcast_to(entry, self.samples) for entry in entries], axis=1).ravel())
        values = np.array(entries, float)
        if values.tobytes() != self._sent:
            self._sent = values.tobytes()
            self._on_device = self.device.to_device(values, self.dtype)
        return self._on_device

    def _current(self, given: Input, output: Array | None, inputs: Inputs) -> Array | None:
        role = given.role
        if role == Role.OUTPUT:
            return output if self.tensors is None or self._block_sums else self.tensors
        if role == Role.PARTIALS:
            return self.tensors
        if role == Role.COEFFICIENT:
            assert given.subject.source is not None
            return inputs.vectors[self.coefficients[given.subject.source.position]]
        if role == Role.CONSTANTS:
            return self._uploaded(inputs)
        if role == Role.OPERAND:
            return inputs.operand
        if role == Role.STASH_OUT and self.part not in inputs.stashes:
            inputs.stashes[self.part] = self.device.empty(given.per_batch * len(self.batches.slots), self.dtype)
        return inputs.stashes[self.part]

    def _shaped(self, launch: Launch) -> Launch:
        """A plain kernel is told the batches of the whole launch, and shares them out as its user has mapped it."""
        if self.kernel.schedule.mapping != Mapping.PLAIN:
            return launch
        share = self.kernel.code.batches_per_group or launch.size
        return Launch(launch.first, math.ceil(launch.size / share), launch.size)

    def _stride(self, given: Input, array: Array, inputs: Inputs) -> int:
        is_shared = given.role in _GEOMETRY and len(inputs.moved or ()) < 2
        if given.role == Role.COEFFICIENT:
            assert given.subject.source is not None
            is_shared = self.coefficients[given.subject.source.position] not in inputs.sampled
        return 0 if is_shared else array.size // self.samples

    def _collect(self, output: Array, collection: Collection, tensors: Array) -> None:
        if self.samples == 1:
            self.device.collect(output, tensors, *collection)
            return
        targets, starts, sources, _ = collection
        arrays = output, output.size // self.samples, targets, targets.size, starts, sources, tensors
        count = self.samples * targets.size
        self.device.run("collect_each", self.dtype, count, *arrays, tensors.size // self.samples, library=SAMPLES)

    def _of_launch(self, k: int, launch: Launch, is_first: bool) -> dict[Role, Any]:
        own = {Role.FIRST: launch.first, Role.STEPS: launch.steps, Role.SAMPLE_GROUPS: launch.groups}
        if self._block_sums is None:
            return own
        words, pairs, places, chains, *_ = self._block_sums.launches[k]
        return {
            **own,
            Role.WORDS: words,
            Role.PAIRS: pairs,
            Role.PLACES: places,
            Role.CHAINS: chains,
            Role.ADDS: int(not is_first),
        }

    def run(self, output: Array | None, inputs: Inputs, is_first: bool = False) -> float:
        """Add to the output, which is 0 or of no account if this term `is_first`. Without one, return the integral."""
        arguments = self.arguments.copy()
        for n, given in self._per_run:
            arguments[n] = self._current(given, output, inputs)
        if inputs.moved:
            for n, given in self._geometry:
                arguments[n] = self.site.moved_argument(given, inputs.moved)
        for n, array in self._strides:
            arguments[n] = self._stride(self.kernel.inputs[array], arguments[array], inputs)
        for k, launch in enumerate(map(self._shaped, self.batches.launches)):
            own = self._of_launch(k, launch, is_first)
            for n, role in self._per_launch:
                arguments[n] = own[role]
            self._launch(self.samples * launch.groups, self.kernel.block, arguments)
            collection = self.collections[k] if self.collections else None
            if collection and output is not None and self.tensors is not None:
                self._collect(output, collection, self.tensors)
        if self.tensors is None or self.collections:
            return 0.0
        if output is None:
            return self.device.total(self.tensors)
        size = self.tensors.size // self.samples
        self.device.run("add_totals", self.dtype, size, output, self.tensors, groups=self.samples, library=SAMPLES)
        return 0.0
