"""Building the structure of sparse matrices: with SciPy on the host, or with the kernels of `patterns.c`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.devices.libraries import PATTERNS
from mcfc.runtime.memory import require_count
from mcfc.runtime.ranges import ranges

REMEDY = "use a matrix-free operator, or distribute the mesh"
#: Entries that the host expands from nodes to dofs at a time, which bounds the memory for it.
_CHUNK = 2**20
#: The nodes that one word of the coarsest marks stands for, and the words of all three levels that go with it.
_NODES_PER_WORD, _WORDS = 64**3, 1 + 64 + 64**2
#: A GPU's thread takes quadratic time for a row. One with more groups, as that of a Real dof, is left to the host.
_MOST_GROUPS = 1000


class Graph(NamedTuple):
    """For each row, rising numbers of nodes. The starts are on the host."""

    starts: np.ndarray
    nodes: Any


class Expansion(NamedTuple):
    """Each node of a graph's row becomes the columns stride × node + shifts, written from the row's place on."""

    graph: Graph
    places: np.ndarray
    stride: int
    shifts: np.ndarray


class Structures(Protocol):
    #: Where its arrays are.
    device: Device

    def join(self, groups_of_rows: Any, members: Any) -> Graph:
        """Return the structure of the product of two SciPy CSR arrays."""

    def expand(self, size: int, expansions: Sequence[Expansion]) -> Array:
        """Return the columns that some expansions write between them."""


class OnHost(Structures):
    device = HOST

    def join(self, groups_of_rows: Any, members: Any) -> Graph:
        product = groups_of_rows @ members
        product.sort_indices()
        return Graph(product.indptr, product.indices.astype(np.int32, copy=False))

    def expand(self, size: int, expansions: Sequence[Expansion]) -> Array:
        columns = np.empty(size, np.int32)
        for graph, places, stride, shifts in expansions:
            step = max(1, _CHUNK * len(places) // max(len(graph.nodes), 1))
            for start in range(0, len(places), step):
                bounds = graph.starts[start : start + step + 1]
                at = ranges(places[start : start + step], len(shifts) * np.diff(bounds))
                columns[at] = np.add.outer(stride * graph.nodes[bounds[0] : bounds[-1]], shifts).ravel()
        return columns


class InKernels(Structures):
    device: CompiledDevice

    def __init__(self, device: CompiledDevice) -> None:
        self.device = device

    def _run(self, name: str, n: int, *arguments: Array | int) -> None:
        self.device.run(
            name, "float64" if self.device.supports("float64") else "float32", n, *arguments, library=PATTERNS
        )

    def _shared(self, *arrays: np.ndarray) -> list[Array]:
        return [self.device.share(array.astype(np.int32, copy=False)) for array in arrays]

    def join(self, groups_of_rows: Any, members: Any) -> Graph:
        device = self.device
        rows = groups_of_rows.shape[0]
        if not groups_of_rows.nnz or (device.is_gpu and np.diff(groups_of_rows.indptr).max() > _MOST_GROUPS):
            starts, nodes = OnHost().join(groups_of_rows, members)
            return Graph(starts, device.share(nodes))
        words = math.ceil(members.shape[1] / _NODES_PER_WORD)
        marks = device.empty(1, np.int32)  # a GPU's kernel needs none
        if not device.is_gpu:
            marks = device.empty(device.groups(rows) * words * _WORDS, np.uint64)
        meetings = self._shared(groups_of_rows.indptr, groups_of_rows.indices, members.indptr, members.indices)
        counts = device.empty(rows, np.int32)
        self._run("join", rows, counts, 0, meetings[0], *meetings, marks, words)
        starts = np.concatenate([[0], np.cumsum(device.to_host(counts), dtype=np.int64)])
        require_count("matrix entries", int(starts[-1]), 16, REMEDY)
        nodes = device.empty(int(starts[-1]), np.int32)
        self._run("join", rows, nodes, 1, *self._shared(starts), *meetings, marks, words)
        return Graph(starts, nodes)

    def expand(self, size: int, expansions: Sequence[Expansion]) -> Array:
        columns = self.device.empty(size, np.int32)
        for graph, places, stride, shifts in expansions:
            if graph.nodes.size:
                rows = self._shared(places, graph.starts)
                self._run(
                    "expand", len(places), columns, *rows, graph.nodes, stride, *self._shared(shifts), len(shifts)
                )
        return columns

    def locate(self, rows: np.ndarray, wanted: np.ndarray, starts: Array, columns: Array, dtype: str) -> Array:
        """Find columns (batch, j, lane) in the rows (batch, i, lane) of a pattern. Return (batch, i, j, lane)."""
        batches, height, lanes = rows.shape
        offsets = self.device.empty(rows.size * wanted.shape[1], dtype)
        sizes = offsets.dtype.itemsize, height, wanted.shape[1], lanes
        indices = self._shared(rows) * 2 if wanted is rows else self._shared(rows, wanted)
        self._run("locate", batches * lanes, offsets, *sizes, *indices, starts, columns)
        return offsets

    def prefetches(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return a node to prefetch at each of a sequence of cells. `nodes` has a row for each cell of the mesh."""
        device = self.device
        result = device.empty(cells.size, np.int32)
        last_uses = device.to_device(np.zeros(nodes.max() + 1, np.int32))
        misses = device.empty(cells.size * nodes.shape[1], np.int32)
        self._run("plan_prefetches", cells.size, result, *self._shared(cells, nodes), nodes.shape[1], last_uses, misses)
        return device.to_host(result).reshape(cells.shape)
