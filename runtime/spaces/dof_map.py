"""The numbers of an element's dofs on each cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcfc.codegen.fem.layout import Layout
from mcfc.runtime.memory import require_count
from mcfc.runtime.meshes.partition import Numbering


class DofMap:
    """Dofs come field by field, then node by node. `counts` has the nodes of each field that count."""

    def __init__(
        self, layout: Layout, numberings: Sequence[Numbering], counts: Sequence[int], blocks: Sequence[DofMap] = ()
    ) -> None:
        self._blocks = blocks
        self.layout = layout
        self.numberings = numberings
        self.counts = counts
        ends = np.cumsum([0] + [n * field.copies for n, field in zip(counts, layout.fields, strict=True)])
        #: Where the dofs of each field start.
        self.starts: list[int] = ends[:-1].tolist()
        self.size = int(ends[-1])
        require_count("dofs", self.size, 8)

    def on(self, block: int) -> DofMap:
        """Return the map of one kind of cell."""
        return self._blocks[block] if self._blocks else self

    def detached(self, counts: Sequence[int]) -> DofMap:
        """Return the numbers alone, which keep no mesh alive."""
        return DofMap(self.layout, self.numberings, counts, [block.detached(counts) for block in self._blocks])

    def field_dofs(self, field: int, nodes: np.ndarray) -> np.ndarray:
        """Return the dofs of some nodes, with a last axis for the copies."""
        copies = self.layout.fields[field].copies
        return (self.starts[field] + copies * nodes)[..., None] + np.arange(copies, dtype=np.int32)

    def components(self) -> list[range]:
        """List the dofs of each copy of each field."""
        return [
            range(start + copy, start + count * field.copies, field.copies)
            for start, count, field in zip(self.starts, self.counts, self.layout.fields, strict=True)
            for copy in range(field.copies)
        ]

    def dofs_on(self, cells: np.ndarray | slice) -> np.ndarray:
        """Return the dofs of cells, by their internal index and in the internal order."""
        parts = [self.field_dofs(f, numbering.nodes[cells]) for f, numbering in enumerate(self.numberings)]
        return np.hstack([part.reshape(len(part), part.shape[1] * part.shape[2]) for part in parts])

    def signs_on(self, cells: np.ndarray | slice) -> np.ndarray:
        parts = []
        for numbering, field in zip(self.numberings, self.layout.fields, strict=True):
            signs = np.ones_like(numbering.nodes[cells]) if numbering.signs is None else numbering.signs[cells]
            parts.append(np.repeat(signs, field.copies, axis=1))
        return np.hstack(parts)

    def active_on(self, cells: np.ndarray) -> np.ndarray:
        """Tell which of `dofs_on` are real: not those of a part of a cell that lies outside their submesh."""
        parts = []
        for numbering, field in zip(self.numberings, self.layout.fields, strict=True):
            is_active = numbering.nodes[cells] >= 0 if numbering.active is None else numbering.active[cells]
            parts.append(np.repeat(is_active, field.copies, axis=1))
        return np.hstack(parts)
