"""One rank's part of a mesh.

A node belongs to the lowest rank that owns a cell with it. A rank computes every entity that touches one of its
nodes, so that no sums have to travel: only values do, from owners to ghosts.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mcfc.codegen.fem.basis import Basis
from mcfc.errors import UnsupportedError
from mcfc.runtime import messages
from mcfc.runtime.meshes.connectivity import Connectivity
from mcfc.runtime.meshes.partition import Numbering, Partition


def lowest_owner(table: np.ndarray, count: int, owners: np.ndarray) -> np.ndarray:
    """Return for each of `count` things the lowest owner of the cells that list it."""
    lowest = np.full(count, np.iinfo(np.int32).max, np.int32)
    for column in table.T:
        np.minimum.at(lowest, column, owners)
    return lowest


class Needed(NamedTuple):
    """Masks of the cells that a rank computes, and of those that it holds: all around those and its own."""

    active: np.ndarray
    held: np.ndarray


def needed_cells(vertices: np.ndarray, owners: np.ndarray, rank: int, facet_size: int) -> Needed:
    def shared_vertices(cells: np.ndarray) -> np.ndarray:
        marked = np.zeros(vertices.max(initial=0) + 1, bool)
        marked[vertices[cells]] = True
        return marked[vertices].sum(axis=1, dtype=np.int8)

    near = shared_vertices(owners == rank) > 0
    active = near & (owners >= rank)
    return Needed(active, near | (shared_vertices(active) >= facet_size))


class RankPartition(Partition):
    """Cells and points keep their global order. `cell_ids` has each cell's global index, `cell_owners` its rank."""

    def __init__(self, comm: Any, cell_ids: np.ndarray, cell_owners: np.ndarray, connectivity: Connectivity) -> None:
        from mpi4py import MPI

        super().__init__(connectivity)
        self.comm = comm
        self.channel = messages.own_channel(comm)
        self.cell_owners = cell_owners
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank_on_node = machine.rank
        self.ranks_on_node = machine.size
        machine.Free()
        order = connectivity.order
        vertices = connectivity.topology.vertices
        self._owners = cell_owners[order]
        self._active = needed_cells(vertices, self._owners, comm.rank, 1).active
        self._vertex_owners = lowest_owner(vertices, len(connectivity.vertex_points), self._owners)
        self._late = (self._vertex_owners[vertices] != comm.rank).any(axis=1) | (self._owners != comm.rank)
        #: For each rank, its cells that are ghosts here; and our cells that are ghosts there.
        self._wanted = [np.flatnonzero((self._owners == rank) & (rank != comm.rank)) for rank in range(comm.size)]
        asked = comm.alltoall([cell_ids[order[cells]] for cells in self._wanted])
        position = np.argsort(order)
        self._asked = [position[np.searchsorted(cell_ids, ids)] for ids in asked]

    def sum(self, value: Any) -> Any:
        return self.comm.allreduce(value)

    def max(self, values: np.ndarray) -> np.ndarray:
        return np.max(self.comm.allgather(values), axis=0)  # MPI's own maximum may lose a NaN

    def union(self, items: Iterable[Any]) -> list[Any]:
        return list(dict.fromkeys(item for own in self.comm.allgather(list(items)) for item in own))

    def owned_cells(self) -> np.ndarray:
        return self.cell_owners == self.comm.rank

    def renumbered(self, basis: Basis, numbering: Numbering) -> Numbering:
        if basis.shared_by_all:
            return numbering
        cell = self.connectivity.cell
        if cell.gdim > cell.tdim and numbering.signs is not None and basis.mapping == "contravariant Piola":
            raise UnsupportedError(f"{basis} on a surface is not supported on a distributed mesh")
        comm = self.comm
        mine = lowest_owner(numbering.nodes, numbering.count, self._owners) == comm.rank
        owned = int(mine.sum())
        new = np.empty(numbering.count, np.int32)
        new[mine] = np.arange(owned)
        new[~mine] = np.arange(owned, numbering.count)
        nodes = new[numbering.nodes]
        # Each node's owner and its number there. One round settles those of a rank's own cells, the next all others.
        homes = np.full((numbering.count, 2), -1, np.int32)
        homes[:owned, 0] = comm.rank
        homes[:owned, 1] = np.arange(owned)
        for _ in range(2):
            answers = comm.alltoall([homes[nodes[cells]] for cells in self._asked])
            for cells, told in zip(self._wanted, answers, strict=True):
                is_known = told[..., 0] >= 0
                homes[nodes[cells][is_known]] = told[is_known]
        received = [owned + np.flatnonzero(homes[owned:, 0] == rank) for rank in range(comm.size)]
        sent = comm.alltoall([homes[ghosts, 1] for ghosts in received])
        return Numbering(nodes, numbering.signs, numbering.count, owned, _by_neighbour(sent), _by_neighbour(received))

    def takes_part(self, kind: str, ids: np.ndarray, cells: np.ndarray, has_arguments: bool) -> np.ndarray:
        if kind == "ridge":
            raise UnsupportedError("dr is not supported on a distributed mesh")
        if kind == "vertex":
            return self._vertex_owners[ids] == self.comm.rank
        if has_arguments:
            return self._active[cells].any(axis=1)
        return self._owners[cells[:, 0]] == self.comm.rank

    def by_lateness(self, cells: np.ndarray) -> list[tuple[bool, slice | np.ndarray]]:
        late = self._late[cells].any(axis=1)
        return [(False, ~late), (True, late)]

    def boundary_facets(self) -> np.ndarray:
        """Leave out where the ghost cells merely end."""
        topology = self.connectivity.topology
        return super().boundary_facets() & self._active[topology.occurrences(topology.cell.tdim - 1)[0]]


def _by_neighbour(lists: list[np.ndarray]) -> dict[int, np.ndarray]:
    return {rank: nodes for rank, nodes in enumerate(lists) if len(nodes)}
