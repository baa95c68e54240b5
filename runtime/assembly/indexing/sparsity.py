"""Which entries a matrix stores, and where."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Hashable, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.algorithms.traversal import fold
from mcfc.codegen.fem.layout import layout_of
from mcfc.codegen.spec.arguments import Part
from mcfc.codegen.spec.request import Coupling, StoredBlock
from mcfc.expr.arithmetic import Product
from mcfc.expr.literals import Zero
from mcfc.forms.preprocessing import IntegralData
from mcfc.runtime.assembly.indexing.batches import Batches
from mcfc.runtime.assembly.indexing.entities import Entities
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.patterns import REMEDY, Expansion, Graph, InKernels, OnHost, Structures
from mcfc.runtime.linalg.structure import Structure
from mcfc.runtime.memory import require_count
from mcfc.runtime.spaces.dof_map import DofMap

#: Up to this many entries of element tensors, the host is quicker than building kernels.
_SMALL = 2**20
#: Past this many entries of element tensors, the size of a pattern is estimated from some rows before it is built.
_LARGE, _SAMPLED_ROWS = 2**27, 2000


def coupled_parts(integral: IntegralData) -> set[tuple[Part, Part]]:
    """Return the pairs of a test and a trial part whose product the integrand holds."""

    def rule(node: Any, *operands: set[Any]) -> set[Any]:
        if isinstance(node, Zero) or not node.depends:
            return set()
        if not operands:
            field, copy, _ = layout_of(node.terminal.ufl_element()).components[node.flat_index]
            return {((node.terminal.number(), Part(node.side, field, copy)),)}
        if isinstance(node, Product) and all(operands):
            return {tuple(sorted(a + b)) for a in operands[0] for b in operands[1]}
        return set().union(*operands)

    found = fold(integral.integrand, rule, children=lambda node: node.ufl_operands if node.depends else ())
    return {(test, trial) for (_, test), (_, trial) in found}


def _incidence(nodes: Sequence[np.ndarray], count: int) -> Any:
    """Return the matrix (groups, count) with a row for each row of nodes."""
    flat = nodes[0].ravel() if len(nodes) == 1 else np.concatenate([part.ravel() for part in nodes])
    require_count("dofs of cells", len(flat), 12, REMEDY)
    lengths = np.concatenate([[0], *(np.full(len(part), part.shape[1]) for part in nodes)])
    starts = np.cumsum(lengths).astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(flat), bool), flat, starts), (len(starts) - 1, count))


class _Groups(NamedTuple):
    """The nodes of a test and of a trial field that meet: arrays with a row for each cell, or pair of cells."""

    rows: list[np.ndarray]
    columns: list[np.ndarray]
    #: The entries of the matrix that a pair of nodes stands for.
    weight: int

    @property
    def entries(self) -> int:
        return self.weight * sum(a.size * b.shape[1] for a, b in zip(self.rows, self.columns, strict=True))

    def _sorted_pairs(self, shape: tuple[int, int]) -> Graph:
        """For a small pattern, this takes less time than importing SciPy."""
        pairs = [a[:, :, None] * np.int64(shape[1]) + b[:, None] for a, b in zip(self.rows, self.columns, strict=True)]
        keys = np.sort(np.concatenate([part.ravel() for part in pairs]))
        rows, columns = np.divmod(keys[np.diff(keys, prepend=-1) != 0], max(shape[1], 1))
        return Graph(np.searchsorted(rows, np.arange(shape[0] + 1)), columns.astype(np.int32))

    def graph(self, shape: tuple[int, int], structures: Structures) -> Graph:
        if self.entries <= _SMALL and isinstance(structures, OnHost):
            return self._sorted_pairs(shape)
        left = _incidence(self.rows, shape[0]).T.tocsr()
        right = _incidence(self.columns, shape[1])
        if self.entries > _LARGE:
            sample = np.random.default_rng(0).integers(0, shape[0], _SAMPLED_ROWS)
            estimate = (left[sample] @ right).nnz / _SAMPLED_ROWS * shape[0] * self.weight
            require_count("matrix entries", estimate, 20, REMEDY)
        return structures.join(left, right)


class _Meeting(NamedTuple):
    """For some entities, the cell of the test function and that of the trial function."""

    test_cells: np.ndarray
    trial_cells: np.ndarray


def _offset_dtype(longest_row: int) -> str:
    if longest_row <= 2**8:
        return "uint8"
    return "uint16" if longest_row <= 2**16 else "int32"


class Pattern(Structure):
    """The CSR structure of some pairs of parts on some entities. The fields in `diagonal` get all of theirs as well.

    `in_pairs` says that the columns 2j and 2j + 1 are the parts of a complex one, and so are stored together.
    """

    def __init__(
        self,
        test: DofMap,
        trial: DofMap,
        couplings: Sequence[tuple[Set[tuple[Part, Part]], Entities]],
        diagonal: Sequence[int],
        device: Device,
        in_pairs: bool = False,
    ) -> None:
        self._width = 2 if in_pairs else 1
        self.test = test
        self.trial = trial
        #: What others have derived from this pattern for some batches, such as the offsets of their entries.
        self.derived: weakref.WeakKeyDictionary[Batches, dict[Hashable, Any]] = weakref.WeakKeyDictionary()
        blocks = {StoredBlock(f, c, f, self._width * c) for f in diagonal for c in range(test.layout.fields[f].copies)}
        meetings: dict[tuple[int, int], list[_Meeting]] = {}
        for pairs, entities in couplings:
            blocks |= {StoredBlock(a.field, a.copy, b.field, b.copy) for a, b in pairs}
            for f, g, s, t in sorted({(a.field, b.field, a.side == "-", b.side == "-") for a, b in pairs}):
                cells = entities.first_cell + entities.cells
                meetings.setdefault((f, g), []).append(_Meeting(cells[:, int(s)], cells[:, int(t)]))
        if in_pairs:
            blocks |= {block._replace(trial_copy=block.trial_copy ^ 1) for block in blocks}
        groups = {}
        for f, g in sorted({(block.test_field, block.trial_field) for block in blocks}):
            rows, columns = self._nodes(f, g, meetings.get((f, g), []))
            if f == g and f in diagonal:
                rows.append(np.arange(test.counts[f], dtype=np.int32)[:, None])
                columns.append(rows[-1])
            weight = sum((block.test_field, block.trial_field) == (f, g) for block in blocks)
            groups[f, g] = _Groups(rows, columns, weight)
        is_large = sum(own.entries for own in groups.values()) > _SMALL
        self._kernels = InKernels(device) if is_large and isinstance(device, CompiledDevice) else None
        structures = self._kernels or OnHost()
        graphs = {(f, g): own.graph((test.counts[f], trial.counts[g]), structures) for (f, g), own in groups.items()}
        super().__init__(
            *self._expand(graphs, Coupling(tuple(sorted(blocks))), structures), (test.size, trial.size), device
        )
        self.coupling = Coupling(tuple(sorted(blocks)), _offset_dtype(np.diff(self.row_starts).max(initial=0)))
        #: For a matrix of dense squares on a CPU, their size and the node of each. Reading all indices is a
        #: third of a product's time. A GPU would get too few threads from whole nodes.
        self._square = 0
        copies = [field.copies for space in (test, trial) for field in space.layout.fields]
        is_cpu = isinstance(device, CompiledDevice) and not device.is_gpu
        if is_cpu and copies in ([2, 2], [3, 3]) and len(blocks) == copies[0] ** 2:
            self._square = copies[0]
            self._nodes_of_squares = graphs[0, 0].nodes if self._kernels else device.share(graphs[0, 0].nodes)

    def product(self, y: Array, values: Array, x: Array) -> None:
        """y = A x, for the matrix with these entries."""
        if self._square and isinstance(self.device, CompiledDevice):
            self.device.product_of_blocks(y, self.indptr, self._nodes_of_squares, values, x, self._square)
        else:
            self.device.product(y, self.indptr, self.indices, values, x)

    def _nodes(self, f: int, g: int, meetings: list[_Meeting]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the nodes of two fields on each distinct pair of cells."""
        count = len(self.test.numberings[f].nodes)
        meets_itself = np.zeros(count, bool)
        codes = [np.zeros(0, np.int64)]
        for a, b in meetings:
            meets_itself[a[a == b]] = True
            codes.append(a[a != b] * np.int64(count) + b[a != b])
        first, second = np.divmod(np.unique(np.concatenate(codes)), max(count, 1))

        def nodes(table: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
            own = table if meets_itself.all() else table[meets_itself]
            return [own, table[cells]] if len(cells) else [own]

        return nodes(self.test.numberings[f].nodes, first), nodes(self.trial.numberings[g].nodes, second)

    def _expand(
        self, graphs: dict[tuple[int, int], Graph], coupling: Coupling, structures: Structures
    ) -> tuple[np.ndarray, Any]:
        """Return the row starts and the columns of dofs, from those of nodes."""
        test = self.test
        trial = self.trial
        runs = [
            (graph, test.field_dofs(f, np.arange(test.counts[f]))[:, c], g, coupling.copies(f, c, g))
            for (f, g), graph in graphs.items()
            for c in range(test.layout.fields[f].copies)
        ]
        lengths = np.zeros(test.size + 1, np.int64)
        for graph, rows, _, copies in runs:
            lengths[rows + 1] += len(copies) * np.diff(graph.starts)
        require_count("matrix entries", int(lengths.sum()), 16, REMEDY)
        starts = np.cumsum(lengths).astype(np.int32)
        if len(runs) == 1 and len(trial.layout.fields) == 1 == trial.layout.fields[0].copies:
            return starts, runs[0][0].nodes
        expansions = []
        filled = starts[:-1].copy()
        for graph, rows, g, copies in runs:
            if copies:
                shifts = trial.starts[g] + np.array(copies, np.int32)
                expansions.append(Expansion(graph, filled[rows], trial.layout.fields[g].copies, shifts))
                filled[rows] += len(copies) * np.diff(graph.starts)
        return starts, structures.expand(int(starts[-1]), expansions)

    @functools.cached_property
    def of_complex_entries(self) -> Structure:
        """The structure in which each pair of columns is one."""
        return Structure(
            self.row_starts // 2, self.columns()[::2] // 2, (self.shape[0], self.shape[1] // 2), self.device
        )

    @functools.cached_property
    def _sorted_keys(self) -> np.ndarray:
        return np.append(self._keys(), np.iinfo(np.int64).max)

    def _search(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        wanted = rows[:, :, None] * np.int64(self.shape[1]) + columns[:, None]
        found = np.searchsorted(self._sorted_keys, wanted)
        return np.where(self._sorted_keys[found] == wanted, found - self.row_starts[rows][:, :, None], -1)

    def offsets(self, rows: np.ndarray, columns: np.ndarray, dtype: str) -> Array:
        """Return on the device where columns (batch, j, lane) lie in rows (batch, i, lane), as (batch, i, j, lane)."""
        if self._kernels:
            return self._kernels.locate(rows, columns, self.indptr, self.indices, dtype)
        return self.device.share(self._search(rows, columns).astype(dtype))

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return for rows (n, i) and columns (n, j) the index of each entry (n, i, j), or −1 if it is not stored."""
        if not self._kernels:
            found = self._search(rows, columns)
        else:
            found = self.device.to_host(self.offsets(rows[..., None], columns[..., None], "int32"))
            found = found.reshape(*rows.shape, columns.shape[1])
        return np.where(found < 0, -1, found + self.row_starts[rows][:, :, None])

    @functools.cached_property
    def diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that store their diagonal entry, and its index."""
        rows = np.arange(min(self.shape[0], self.shape[1] // self._width), dtype=np.int32)
        found = self.positions(rows[:, None], self._width * rows[:, None]).ravel().astype(np.int32)
        return rows[found >= 0], found[found >= 0]
