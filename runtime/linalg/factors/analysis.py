"""The symbolic phase of a factorisation: an ordering and the factors' panels, for all values of a pattern."""

from __future__ import annotations

import functools
import heapq
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.libraries import Library
from mcfc.runtime.linalg.costs import DISSECTION_SECONDS, FactorSize, factor_seconds
from mcfc.runtime.memory import require_count
from mcfc.runtime.ranges import ranges

ANALYSIS = Library(()).adding(__package__, "analysis.c")
#: The most columns of a panel. A tile's operands then fit in the first cache, and its scatter costs little beside them.
PANEL = 128
#: Nested dissection is tried if minimum degree's factors would take this many times as long as finding it.
_WORTH_DISSECTING = 1.5
#: A node with this many times the root of all nodes as neighbours, such as a Real dof, comes last.
_DENSE = 10
#: A subtree is one task if it has at most this part of a core's work.
_TASK_SHARE = 0.25


def _starts(lengths: np.ndarray, dtype: type = np.int32) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]).astype(dtype)


class _Graph(NamedTuple):
    """Nodes without loops. Each stands for some unknowns that have the same neighbours."""

    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, pattern: Any, weights: np.ndarray) -> _Graph:
        rows = np.repeat(np.arange(len(weights)), np.diff(pattern.indptr))
        neighbours = pattern.indices[pattern.indices != rows].astype(np.int32, copy=False)
        return cls(_starts(np.diff(pattern.indptr) - 1), neighbours, weights.astype(np.int32))


def _nodes(pattern: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the node of each unknown, and an unknown of each node. Sums of random keys tell rows apart."""
    keys = np.random.default_rng(0).integers(0, 2**64, pattern.shape[0], np.uint64)
    sums = np.add.reduceat(keys[pattern.indices], pattern.indptr[:-1])
    _, firsts, nodes = np.unique(sums, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return np.argsort(order)[nodes], firsts[order]


class _Supernodes(NamedTuple):
    """In terms of nodes, by their place in `order`. `below` has a row for each, with the nodes of the rows under it."""

    order: np.ndarray
    firsts: np.ndarray
    below: Any
    size: FactorSize


class Schedule(NamedTuple):
    """How some cores share the panels."""

    #: Ranges of panels, in an order in which they can be taken.
    tasks: np.ndarray
    #: For each core the panels of its subtrees, and then those above all subtrees.
    list_starts: np.ndarray
    lists: np.ndarray


class Panels(NamedTuple):
    """Panel p has the columns from firsts[p] and the rows from row_starts[p]. It lies at offsets[p], by columns."""

    firsts: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray


class Analysis:
    """`pattern` is a symmetric SciPy CSR matrix that has its whole diagonal."""

    def __init__(self, pattern: Any, cpu: CompiledDevice) -> None:
        self._cpu = cpu
        self.unknowns = pattern.shape[0]
        self._node_of, models = _nodes(pattern)
        nodes = pattern if len(models) == self.unknowns else pattern[models][:, models]
        self._graph = _Graph.of(nodes, np.bincount(self._node_of))
        is_dense = np.diff(nodes.indptr) > _DENSE * np.sqrt(len(models)) + PANEL
        self._last = np.flatnonzero(is_dense)
        self._others = np.flatnonzero(~is_dense)
        sparse = self._graph
        if len(self._last):
            sparse = _Graph.of(nodes[self._others][:, self._others], sparse.weights[self._others])
        self._best = self._supernodes(self._minimum_degree(sparse))
        self.ordering = "minimum degree"
        if factor_seconds(self.size, cpu.threads) > _WORTH_DISSECTING * DISSECTION_SECONDS * len(sparse.neighbours):
            dissected = self._supernodes(self._dissection(sparse))
            if dissected.size.flops < self.size.flops:
                self._best = dissected
                self.ordering = "nested dissection"
        self._schedules: dict[int, Schedule] = {}

    @property
    def size(self) -> FactorSize:
        return self._best.size

    def _run(self, name: str, *arguments: Any, groups: int = 1) -> None:
        self._cpu.run(name, "float64", *arguments, groups=groups, library=ANALYSIS)

    def _minimum_degree(self, graph: _Graph) -> np.ndarray:
        count = len(graph.weights)
        order = np.empty(count, np.int32)
        lists = np.concatenate([graph.neighbours, np.zeros(len(graph.neighbours) // 2 + 3 * count, np.int32)])
        require_count("entries of a graph", len(lists), 4)
        total = int(graph.weights.sum())
        work = np.zeros(12 * count, np.int32), np.zeros(total + 1, np.int32)
        self._run("minimum_degree", count, order, graph.starts, lists, len(lists), graph.weights, total, *work)
        return order

    def _dissection(self, graph: _Graph) -> np.ndarray:
        import pymetis

        index = pymetis.zero_copy_dtype()
        adjacency = pymetis.CSRAdjacency(graph.starts.astype(index), graph.neighbours.astype(index))
        return np.asarray(pymetis.nested_dissection(adjacency, vweights=graph.weights.astype(index))[0])

    def _supernodes(self, sparse_order: np.ndarray) -> _Supernodes:
        graph = self._graph
        count = len(graph.weights)
        order = np.concatenate([self._others[sparse_order], self._last]).astype(np.int32)
        parents, found, firsts, starts = (np.empty(count + 1, np.int32) for _ in range(4))
        work = np.empty(6 * count, np.int32)
        self._run("postorder", count, order, parents, graph.starts, graph.neighbours, work)
        places = np.argsort(order).astype(np.int32)
        room = 2 * len(graph.neighbours) + 8 * count
        found[0] = -1
        while found[0] < 0:
            require_count("rows of the factors' panels", room, 4, "use an iterative method")
            rows = np.empty(room, np.int32)
            self._run("supernodes", count, found, firsts, starts, rows, room, order, places, parents, *graph, work)
            room *= 3
        firsts, starts = firsts[: found[0] + 1], starts[: found[0] + 1]
        rows = rows[: starts[-1]]
        is_below = rows >= np.repeat(firsts[1:], np.diff(starts))
        below = scipy.sparse.csr_array((is_below, rows, starts), (found[0], count))
        below.eliminate_zeros()
        weights = graph.weights[order].astype(float)
        widths = np.add.reduceat(weights, firsts[:-1])
        heights = below @ weights
        entries = widths * (heights + (widths + np.minimum(widths, PANEL)) / 2)
        flops = widths * (heights**2 + heights * widths + widths**2 / 3)
        return _Supernodes(order, firsts, below, FactorSize(self.unknowns, float(entries.sum()), float(flops.sum())))

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The unknowns, in the order of their pivots."""
        return np.argsort(np.argsort(self._best.order)[self._node_of], kind="stable").astype(np.int32)

    @functools.cached_property
    def panels(self) -> Panels:
        _, node_firsts, below, _ = self._best
        weights = self._graph.weights[self._best.order]
        columns = _starts(weights)
        below.sort_indices()
        under = ranges(columns[below.indices], weights[below.indices]).astype(np.int32)
        under_starts = _starts(weights[below.indices], np.int64)[below.indptr]
        bounds = columns[node_firsts]
        counts = -(-np.diff(bounds) // PANEL)
        owners = np.repeat(np.arange(len(counts)), counts)
        firsts = np.append(bounds[owners] + PANEL * ranges(0 * counts, counts), self.unknowns).astype(np.int32)
        # A panel has the rest of its supernode's own rows, and then those under that.
        starts = np.stack([firsts[:-1], self.unknowns + under_starts[owners]], axis=1)
        lengths = np.stack([bounds[owners + 1] - firsts[:-1], np.diff(under_starts)[owners]], axis=1)
        rows = np.concatenate([np.arange(self.unknowns, dtype=np.int32), under])[
            ranges(starts.ravel(), lengths.ravel())
        ]
        heights = lengths.sum(axis=1)
        return Panels(firsts, _starts(heights, np.int64), rows, _starts(heights * np.diff(firsts), np.int64))

    @functools.cached_property
    def _panel_of(self) -> np.ndarray:
        widths = np.diff(self.panels.firsts)
        return np.repeat(np.arange(len(widths), dtype=np.int32), widths)

    @functools.cached_property
    def updates(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the list of each panel starts, and the lists: pairs of an earlier panel and its first row in it."""
        layout = *self.panels[:3], self._panel_of
        counts = np.zeros(len(self.panels.firsts) - 1, np.int32)
        self._run("list_updates", len(counts), counts, counts, 0, *layout)
        starts = _starts(counts)
        pairs = np.empty(2 * int(starts[-1]), np.int32)
        self._run("list_updates", len(counts), starts.copy(), pairs, 1, *layout)
        return starts, pairs

    def places(self, starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where the entries of a CSR matrix in the order of the pivots, or their mirror images, lie."""
        places = np.empty(len(columns), np.int64)
        groups = self._cpu.groups(len(columns))
        self._run("place_entries", self.unknowns, places, starts, columns, *self.panels, self._panel_of, groups=groups)
        return places

    def _subtrees(self, cores: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ranges of the largest subtrees that are small beside a core's work, and their entries."""
        firsts, row_starts, rows, offsets = self.panels
        count = len(firsts) - 1
        ends = row_starts[:-1] + np.diff(firsts)
        parents = np.where(ends < row_starts[1:], self._panel_of[rows[np.minimum(ends, len(rows) - 1)]], count)
        lowest = list(range(count + 1))
        for panel, parent in enumerate(parents.tolist()):
            lowest[parent] = min(lowest[parent], lowest[panel])
        entries = offsets[1:] - offsets[lowest[:-1]]
        is_small = np.append(entries <= _TASK_SHARE * offsets[-1] / cores, False)
        roots = np.flatnonzero(is_small[:-1] & ~is_small[parents])
        return np.stack([np.array(lowest)[roots], roots + 1], axis=1), entries[roots]

    def _schedule(self, cores: int) -> Schedule:
        count = len(self.panels.firsts) - 1
        subtrees, entries = self._subtrees(cores) if cores > 1 else (np.array([[0, count]]), np.ones(1))
        largest_first = np.argsort(-entries, kind="stable")
        owners = np.full(count, cores)
        loads = [(0.0, core) for core in range(cores)]
        for (start, stop), size in zip(subtrees[largest_first].tolist(), entries[largest_first].tolist(), strict=True):
            load, core = loads[0]
            heapq.heapreplace(loads, (load + size, core))
            owners[start:stop] = core
        above = np.flatnonzero(owners == cores)
        tasks = np.concatenate([subtrees[largest_first], np.stack([above, above + 1], axis=1)]).astype(np.int32)
        lists = np.argsort(owners, kind="stable").astype(np.int32)
        return Schedule(tasks.ravel(), _starts(np.bincount(owners, minlength=cores + 1)), lists)

    def schedule(self, cores: int) -> Schedule:
        if cores not in self._schedules:
            self._schedules[cores] = self._schedule(cores)
        return self._schedules[cores]
