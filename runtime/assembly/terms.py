"""A kernel with its arguments in place, ready to run."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from mcfc.codegen.kernel import Input, Kernel
from mcfc.codegen.pullback import constant_starts
from mcfc.codegen.quadrature import placements
from mcfc.runtime.assembly.batches import Batches, Launch
from mcfc.runtime.assembly.destinations import Destinations
from mcfc.runtime.assembly.origin import warn_of_distortion
from mcfc.runtime.assembly.sparsity import Pattern
from mcfc.runtime.assembly.values import Inputs
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.quantities import quantity
from mcfc.runtime.spaces.numbering import node_coordinates, numbering_of
from mcfc.runtime.spaces.space import space_of

#: The roles of arguments that change from run to run.
_CHANGING = ("output", "first", "steps", "coefficient", "operand", "constants", "stash", "stash_out")


class KernelTerm:
    """`part` names the stash of a stored operator. A kernel that adds to a matrix needs its `pattern`."""

    def __init__(
        self,
        mesh: Mesh,
        origin: np.ndarray,
        device: Any,
        kernel: Kernel,
        batches: Batches,
        destinations: Destinations | None,
        pattern: Pattern | None = None,
        part: int = 0,
    ) -> None:
        self.mesh, self.device, self.kernel, self.batches = mesh, device, kernel, batches
        self.origin = origin
        self.pattern, self.part = pattern, part
        self.integral, self.dtype = kernel.request.integral, kernel.request.dtype
        self.coefficients = self.integral.coefficients()
        self._constant = [self.coefficients[n] for n in constant_starts(self.coefficients)[0]]
        self._parameters = [leaf for region in self.integral.regions for leaf in region.parameters]
        self._constants: tuple[bytes, Any] = b"", None
        scalars = [None if given.shape else np.dtype(given.dtype) for given in kernel.inputs]
        self._launch = device.build(kernel.source, kernel.name, scalars)
        self._arguments: list[Any] = [
            None if given.role in _CHANGING else self._fixed(given) for given in kernel.inputs
        ]
        self._changing = [(n, given) for n, given in enumerate(kernel.inputs) if given.role in _CHANGING]
        self._tensors, self._maps = None, []
        output = next((given for given in kernel.inputs if given.role == "output"), None)
        if output is not None and kernel.schedule.strategy == "two-pass":
            most = max(launch.groups * launch.steps for launch in batches.launches)
            self._tensors = device.zeros(most * output.per_batch, self.dtype)
            self._maps = [self._transposed(launch, destinations) for launch in batches.launches] if destinations else []
        self._is_functional = output is not None and destinations is None

    def _transposed(self, launch: Launch, destinations: Destinations) -> tuple[int, list[Any]]:
        """List for each place in the output the entries of one launch's element tensors that add to it."""
        slots = self.batches.slots[launch.batches]
        index = destinations(self.batches.entities[slots.ravel()]).reshape(*slots.shape, -1)
        index[np.arange(slots.shape[1]) >= self.batches.counts[launch.batches, None]] = -1
        index = index.swapaxes(1, 2).ravel()
        sources = np.flatnonzero(index >= 0).astype(np.int32)
        if not len(sources):
            return 0, []
        index = index[sources]
        low, steps = index.min(), np.arange(len(index) + 1, dtype=np.int32)
        table = scipy.sparse.csc_array((sources, index - low, steps), (index.max() - low + 1, len(index))).tocsr()
        targets = np.flatnonzero(np.diff(table.indptr))
        arrays = targets + low, np.append(table.indptr[targets], len(index)), table.data
        return len(targets), [self.device.share(array.astype(np.int32)) for array in arrays]

    def _fixed(self, given: Input) -> Any:
        mesh, device, role = self.mesh, self.device, given.role
        if role == "start":
            source, field = given.key
            function = (self.coefficients if source.role == "coefficient" else self.integral.arguments)[source.position]
            return np.int32(space_of(mesh, function.ufl_element()).ghosted.starts[field])
        if role == "table":
            return device.share(given.values)
        if role == "scratch":
            return device.empty(given.per_batch * max(launch.groups for launch in self.batches.launches), self.dtype)
        if role in ("row_starts", "offsets"):
            assert self.pattern is not None
            return self.pattern.indptr if role == "row_starts" else self._offsets(self.pattern, *given.key)
        cache, key = (
            (mesh.derived, (role, device, self.dtype, tuple(self.origin)))
            if role == "coordinates"
            else (self.batches.arrays, (role, given.key))
        )
        if key not in cache:
            cache[key] = device.share(self._on_host(role, *given.key).astype(given.dtype, copy=False))
        return cache[key]

    def _on_host(self, role: str, *key: Any) -> np.ndarray:
        mesh, batches, entities = self.mesh, self.batches, self.batches.entities
        if role == "coordinates":
            if self.dtype == "float32":
                warn_of_distortion(mesh, self.origin)
            return (node_coordinates(mesh) - self.origin).ravel()
        if role in ("nodes", "signs"):
            return batches.interleaved(getattr(numbering_of(mesh, key[0]), role), key[1])
        if role == "placement":
            return entities.placements[batches.slots[:, 0], int(key[0] == "-")]
        if role == "quantity":
            values, side = np.empty(len(entities)), int(key[1] == "-")
            choices = placements(mesh.cell, self.integral.kind, self.integral.rule)
            for alike in entities.by_placement():
                values[alike] = quantity(
                    mesh, key[0], entities.cells[alike, side], choices[entities.placements[alike[0], side]]
                )
            return values[batches.slots]
        return batches.counts if role == "counts" else entities.regions[batches.slots]

    def _offsets(self, pattern: Pattern, test: Any, trial: tuple[str, int]) -> Any:
        first = pattern.coupling.copies(test.field, test.copy, trial[1])[0]
        rows, columns = (
            space.starts[field]
            + copy
            + space.layout.fields[field].copies * self.batches.interleaved(space.numberings[field].nodes, side)
            for space, (side, field, copy) in ((pattern.test, test), (pattern.trial, (*trial, first)))
        )
        return pattern.offsets(rows, columns, pattern.coupling.offset_dtype)

    def compulsory_bytes(self) -> dict[Any, int]:
        """Return the size of each input that no schedule could do without."""
        sizes: dict[Any, int] = {}
        for given, array in zip(self.kernel.inputs, self._arguments, strict=True):
            itemsize = np.dtype(given.dtype).itemsize
            if given.role in ("coefficient", "operand"):
                function = (self.coefficients if given.role == "coefficient" else self.integral.arguments)[given.key[0]]
                sizes[function] = itemsize * space_of(self.mesh, function.ufl_element()).size
            elif given.role in ("nodes", "quantity", "stash"):
                sizes[self, given.name] = itemsize * given.per_batch * len(self.batches.entities) // self.batches.width
            elif given.role == "coordinates":
                sizes[given.role] = array.nbytes
        return sizes

    def _uploaded(self, inputs: Inputs) -> Any:
        values = np.concatenate(
            [*(inputs.constants[w] for w in self._constant), list(map(inputs.constant, self._parameters))]
        )
        if values.tobytes() != self._constants[0]:
            self._constants = values.tobytes(), self.device.to_device(values, self.dtype)
        return self._constants[1]

    def _current(self, given: Input, output: Any, inputs: Inputs) -> Any:
        role = given.role
        if role == "output":
            return output if self._tensors is None else self._tensors
        if role == "coefficient":
            return inputs.vectors[self.coefficients[given.key[0]]]
        if role == "constants":
            return self._uploaded(inputs)
        if role == "stash_out" and self.part not in inputs.stashes:
            inputs.stashes[self.part] = self.device.empty(given.per_batch * len(self.batches.slots), self.dtype)
        return inputs.operand if role == "operand" else inputs.stashes[self.part]

    def run(self, output: Any, inputs: Inputs) -> float:
        """Add to the output. Without one, return the integral."""
        arguments, counters = self._arguments.copy(), []
        for n, given in self._changing:
            if given.shape:
                arguments[n] = self._current(given, output, inputs)
            else:
                counters.append((n, given.role))
        for k, launch in enumerate(self.batches.launches):
            for n, role in counters:
                arguments[n] = np.int32(getattr(launch, role))
            self._launch(launch.groups, self.kernel.block, arguments)
            if self._maps:
                self.device.run("collect", self.dtype, self._maps[k][0], output, *self._maps[k][1], self._tensors)
        return self.device.total(self._tensors) if self._is_functional else 0.0
