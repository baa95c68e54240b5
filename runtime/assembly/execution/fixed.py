"""The arguments of a kernel that are the same in every run."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfc.codegen.fem.layout import Layout
from mcfc.codegen.fem.quadrature import placements
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.arguments import Input, Role, Source, SourceKind, Subject
from mcfc.codegen.spec.request import Job
from mcfc.runtime.assembly.execution.origin import warn_of_distortion
from mcfc.runtime.assembly.indexing.batches import Batches
from mcfc.runtime.assembly.indexing.block_sums import BlockSums, Planner
from mcfc.runtime.assembly.indexing.destinations import Destinations
from mcfc.runtime.assembly.indexing.entities import Entities
from mcfc.runtime.assembly.indexing.sparsity import Pattern
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.patterns import InKernels
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.moved import Moved
from mcfc.runtime.meshes.quantities import quantity
from mcfc.runtime.spaces.numbering import node_coordinates, numbering_of, points_of_nodes
from mcfc.runtime.spaces.space import Space, space_of

#: The data of so many nodes stays in a core's caches, so no prefetches are planned.
_CACHED_NODES = 10_000


@dataclass(frozen=True)
class Site:
    """Where a kernel runs. Its coordinates are relative to `origin`. One that adds to a matrix needs the `pattern`."""

    mesh: Mesh
    origin: np.ndarray
    device: CompiledDevice
    kernel: Kernel
    batches: Batches
    pattern: Pattern | None = None

    def space_of(self, source: Source) -> Space:
        integral = self.kernel.request.integral
        functions = integral.coefficients() if source.kind == SourceKind.COEFFICIENT else integral.arguments
        return space_of(self.mesh, functions[source.position].ufl_element())

    def _kept(
        self, store: MutableMapping[Hashable, Any], key: Hashable, given: Input, make: Callable[[], np.ndarray]
    ) -> Array:
        key = key, given.role, given.subject, given.dtype, self.device
        if key not in store:
            store[key] = self.device.share(make().astype(given.dtype, copy=False))
        return store[key]

    def _coordinates(self) -> np.ndarray:
        if self.kernel.request.dtype == "float32":
            warn_of_distortion(self.mesh, self.origin)
        return (node_coordinates(self.mesh) - self.origin).ravel()

    def _quantities(self, mesh: Mesh, subject: Subject) -> np.ndarray:
        entities = self.batches.entities
        integral = self.kernel.request.integral
        side = int(subject.side == "-")
        choices = placements(self.mesh.cell, integral.kind, integral.rule)
        values = np.empty(len(entities))
        for alike in entities.by_placement():
            facet = choices[entities.placements[alike[0], side]]
            values[alike] = quantity(mesh, subject.name, entities.cells[alike, side], facet)
        return values[self.batches.slots]

    def _indices(self, given: Input) -> np.ndarray:
        batches = self.batches
        subject = given.subject
        if given.role == Role.COUNTS:
            return batches.counts
        if given.role == Role.REGIONS:
            return batches.entities.regions[batches.slots]
        if given.role == Role.PLACEMENT:
            entities = batches.slots if len(given.shape) > 1 else batches.slots[:, 0]
            return batches.entities.placements[entities, int(subject.side == "-")]
        assert subject.basis is not None
        numbering = numbering_of(self.mesh, subject.basis)
        if given.role == Role.UPCOMING:
            cells = batches.cells(subject.side)
            if numbering.count <= _CACHED_NODES:
                return numbering.nodes[cells, 0]
            return InKernels(self.device).prefetches(cells, numbering.nodes)
        per_cell = numbering.nodes if given.role == Role.NODES else numbering.signs
        assert per_cell is not None
        return batches.interleaved(per_cell, subject.side)

    def _offsets(self, pattern: Pattern, subject: Subject) -> Array:
        @functools.cache
        def dofs(layout: Layout, side: str, field: int, copy: int) -> np.ndarray:
            space = pattern.test if layout == pattern.test.layout else pattern.trial
            numbers = self.batches.interleaved(space.on(self.batches.entities.block).numberings[field].nodes, side)
            numbers *= layout.fields[field].copies
            numbers += space.starts[field] + copy
            return numbers

        known = pattern.derived.setdefault(self.batches, {})
        if subject not in known:
            assert subject.rows is not None
            first = pattern.coupling.copies(subject.rows.field, subject.rows.copy, subject.field)[0]
            columns = dofs(pattern.trial.layout, subject.side, subject.field, first)
            rows = dofs(pattern.test.layout, *subject.rows)
            known[subject] = pattern.offsets(rows, columns, pattern.coupling.offset_dtype)
        return known[subject]

    def _signs_of_dofs(self, argument: int, entities: Entities) -> np.ndarray:
        columns = []
        for cells in entities.cells.T:
            for field in Source(SourceKind.ARGUMENT, argument).layout(self.kernel.request.integral).fields:
                signs = numbering_of(self.mesh, field.basis).signs
                own = np.ones((len(cells), field.basis.size)) if signs is None else signs[cells]
                columns.append(np.repeat(own.astype(np.int8), field.copies, axis=1))
        return np.hstack(columns)

    def _signs_of_entries(self, entities: Entities) -> np.ndarray | None:
        request = self.kernel.request
        first, *others = (self._signs_of_dofs(n, entities) for n in request.output_arguments)
        if request.job == Job.DIAGONAL or all(signs.min(initial=1) > 0 for signs in (first, *others)):
            return None
        return (first[:, :, None] * others[0][:, None]).reshape(len(first), -1) if others else first

    def block_sums(self, destinations: Destinations) -> BlockSums:
        """Kernels whose results lie alike share their words."""
        results = self.kernel.code.results
        assert results is not None
        threads = math.prod(self.kernel.block)
        is_diagonal = self.kernel.request.job == Job.DIAGONAL
        key = results.places.tobytes(), results.signs.tobytes(), results.zero, threads, is_diagonal, self.device
        known = destinations.store(self.batches)
        if key not in known:
            planner = Planner(self.batches, destinations, results, threads, self._signs_of_entries)
            known[key] = planner.block_sums(self.device)
        return known[key]

    def moved_argument(self, given: Input, moved: Moved) -> Array:
        """Return the coordinates or a geometric quantity for other points, one sample after another."""
        block = self.batches.entities.block
        if given.role == Role.COORDINATES:
            key = block, tuple(self.origin)
            return self._kept(
                moved.derived, key, given, lambda: moved.points.take(points_of_nodes(self.mesh), 1) - self.origin
            )
        meshes = (moved.mesh(n).blocks[block] for n in range(len(moved)))
        return self._kept(
            moved.derived, self.batches, given, lambda: np.array([self._quantities(x, given.subject) for x in meshes])
        )

    def argument(self, given: Input) -> Array | np.int32:
        role = given.role
        if role == Role.START:
            assert given.subject.source is not None
            return np.int32(self.space_of(given.subject.source).ghosted.starts[given.subject.field])
        if role == Role.TABLE:
            assert given.values is not None
            return self.device.share(given.values)
        if role == Role.SCRATCH:
            per_group = self.kernel.code.scratch_is_per_group
            parts = max(launch.groups if per_group else launch.size for launch in self.batches.launches)
            return self.device.empty(given.per_batch * parts, given.dtype)
        if role in (Role.ROW_STARTS, Role.OFFSETS):
            assert self.pattern is not None
            return self.pattern.indptr if role == Role.ROW_STARTS else self._offsets(self.pattern, given.subject)
        if role == Role.COORDINATES:
            return self._kept(self.mesh.derived, tuple(self.origin), given, self._coordinates)
        if role == Role.QUANTITY:
            store = self.mesh.derived.setdefault("quantities", weakref.WeakKeyDictionary()).setdefault(self.batches, {})
            return self._kept(store, (), given, lambda: self._quantities(self.mesh, given.subject))
        return self._kept(self.batches.derived, (), given, lambda: self._indices(given))
