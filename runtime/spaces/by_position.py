"""Numbers for dofs that are values at points, by where those lie. This serves any cells, and several kinds at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcfc.codegen.fem.basis import Basis, basis_of
from mcfc.codegen.fem.layout import keeps_user_order
from mcfc.codegen.fem.quadrature import Placement, embedding
from mcfc.errors import UnsupportedError
from mcfc.runtime.meshes.ordering import by_first_use
from mcfc.runtime.meshes.partition import Numbering, Partition
from mcfc.runtime.meshes.topology import Topology
from mcfc.runtime.spaces.orientation import canonical_orders

#: Reference coordinates are compared to this many digits.
_DIGITS = 8


class _Positions:
    """Sorts the dofs of edges and faces, and makes sure that all cells have them at the same points."""

    def __init__(self) -> None:
        #: By the number of an entity's vertices, its points in its own coordinates.
        self._points: dict[int, np.ndarray] = {}

    def _ranks(self, basis: Basis, dofs: list[int], order: Placement) -> np.ndarray:
        if dofs and basis.nodes is None:
            raise UnsupportedError(f"{basis} is not supported on prisms, pyramids or several kinds of cell")
        origin, axes = embedding(basis.cell.name, order)
        nodes = np.zeros((0, len(origin))) if basis.nodes is None else basis.nodes[dofs]
        local = ((nodes - origin) @ np.linalg.pinv(axes)).round(_DIGITS)
        rising = np.lexsort(local.T)
        expected = self._points.setdefault(len(order), local[rising])
        if expected.shape != local.shape or not np.allclose(expected, local[rising], atol=1e-7):
            raise UnsupportedError(
                f"{basis} has other points on an edge or a face than its neighbours; try variant='equispaced'"
            )
        return np.argsort(rising)

    def __call__(self, topology: Topology, basis: Basis, dimension: int, entity: int) -> np.ndarray:
        """Return (cells or 1, dofs) places among the entity's global dofs."""
        dofs = basis.entity_dofs[dimension][entity]
        if dimension in (0, topology.cell.tdim):
            return np.arange(len(dofs))[None]
        orders, chosen = canonical_orders(topology, dimension, entity)
        return np.array([self._ranks(basis, dofs, order) for order in orders])[chosen]


def _entities(blocks: Sequence[Partition], dimension: int) -> tuple[list[np.ndarray], int]:
    """Return for each block the numbers of its cells' entities in the whole mesh, and how many there are."""
    if dimension == blocks[0].connectivity.cell.tdim:
        cells = [block.first_cell + block.connectivity.order[:, None] for block in blocks]
        return cells, sum(map(len, cells))
    shared, count = blocks[0].shared_numbers(dimension)
    return [own[b.connectivity.topology.entities(dimension)[0]] for own, b in zip(shared, blocks, strict=True)], count


def number_by_position(blocks: Sequence[Partition], model: Basis) -> list[Numbering]:
    """Return the numbering of each block, for its like of a basis."""
    bases = [basis_of(model.element.on(block.connectivity.cell)) for block in blocks]
    tables = [
        np.zeros((len(b.connectivity.cells), basis.size), np.int32) for b, basis in zip(blocks, bases, strict=True)
    ]
    if model.shared_by_all:
        return [Numbering(nodes, None, 1, 1) for nodes in tables]
    positions = _Positions()
    count = 0
    for dimension in range(model.cell.tdim + 1):
        if not any(dofs for basis in bases for dofs in basis.entity_dofs[dimension]):
            continue
        entities, total = _entities(blocks, dimension)
        sizes = np.zeros(total, np.int64)
        for ids, basis in zip(entities, bases, strict=True):
            sizes[ids] = list(map(len, basis.entity_dofs[dimension]))
        starts = count + np.cumsum(sizes) - sizes
        for block, basis, ids, nodes in zip(blocks, bases, entities, tables, strict=True):
            for entity, dofs in enumerate(basis.entity_dofs[dimension]):
                own = positions(block.connectivity.topology, basis, dimension, entity)
                nodes[:, dofs] = starts[ids[:, entity], None] + own
        count += int(sizes.sum())
    if not all(map(keeps_user_order, bases)):
        renumbering = by_first_use(np.concatenate([nodes.ravel() for nodes in tables]), count)
        tables = [renumbering[nodes] for nodes in tables]
    return [Numbering(nodes, None, count, count) for nodes in tables]
