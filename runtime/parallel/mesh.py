"""One rank's part of a mesh.

A node belongs to the lowest rank that owns a cell with it. A rank computes every entity that touches one of its
nodes, so that no sums have to travel: only values do, from owners to ghosts.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from mcfc.codegen.basis import Basis
from mcfc.errors import UnsupportedError
from mcfc.forms.measures import Tag
from mcfc.runtime.backends.selection import HOST
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.parallel.ghosts import Ghosts
from mcfc.runtime.spaces.numbering import Numbering, numbering_of


def lowest_owner(table: np.ndarray, count: int, owners: np.ndarray) -> np.ndarray:
    """Return for each of `count` things the lowest owner of the cells that list it."""
    lowest = np.full(count, np.iinfo(np.int32).max, np.int32)
    for column in table.T:
        np.minimum.at(lowest, column, owners)
    return lowest


def needed_cells(vertices: np.ndarray, owners: np.ndarray, rank: int, facet_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the cells that a rank computes, and of those that it holds: all around those and its own."""

    def shared_vertices(cells: np.ndarray) -> np.ndarray:
        marked = np.zeros(vertices.max(initial=0) + 1, bool)
        marked[vertices[cells]] = True
        return marked[vertices].sum(axis=1, dtype=np.int8)

    near = shared_vertices(owners == rank) > 0
    active = near & (owners >= rank)
    return active, near | (shared_vertices(active) >= facet_size)


class DistributedMesh(Mesh):
    """Cells and points keep their global order. `cell_ids` has each cell's global index, `cell_owners` its rank."""

    def __init__(self, comm: Any, cell_ids: np.ndarray, cell_owners: np.ndarray, *arrays: Any, **options: Any) -> None:
        from mpi4py import MPI

        self.comm, self.cell_ids, self.cell_owners = comm, cell_ids, cell_owners
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank_on_node, self.ranks_on_node = node.rank, node.size
        node.Free()
        super().__init__(*arrays, node_order="basix", **options)
        vertices, self._owners = self.topology.vertices, cell_owners[self.order]
        self._active = needed_cells(vertices, self._owners, comm.rank, 1)[0]
        self._vertex_owners = lowest_owner(vertices, self.num_vertices, self._owners)
        self._late = (self._vertex_owners[vertices] != comm.rank).any(axis=1) | (self._owners != comm.rank)
        self._wanted = [np.flatnonzero((self._owners == rank) & (rank != comm.rank)) for rank in range(comm.size)]
        asked, position = comm.alltoall([cell_ids[self.order[cells]] for cells in self._wanted]), np.argsort(self.order)
        self._asked = [position[np.searchsorted(cell_ids, ids)] for ids in asked]
        numbering_of(self, self.coordinate_basis)  # now, while all ranks are here: one with no cells would never ask

    def _set_tags(self, cells: Any, facets: Any, vertices: Any) -> None:
        super()._set_tags(cells, facets, vertices)
        everywhere = self.comm.allgather({kind: list(groups) for kind, groups in self.groups.items()})
        self._known = {kind: dict.fromkeys(tag for own in everywhere for tag in own[kind]) for kind in self.groups}

    def known_tags(self, kind: str) -> Iterable[Tag]:
        return self._known[kind]

    def renumbered(self, basis: Basis, numbering: Numbering) -> Numbering:
        if basis.shared_by_all:
            return numbering
        if self.cell.gdim > self.cell.tdim and numbering.signs is not None and basis.mapping == "contravariant Piola":
            raise UnsupportedError(f"{basis} on a surface is not supported on a distributed mesh")
        comm, nodes = self.comm, numbering.nodes
        mine = lowest_owner(nodes, numbering.count, self._owners) == comm.rank
        owned, new = int(mine.sum()), np.empty(numbering.count, np.int32)
        new[mine], new[~mine] = np.arange(owned), np.arange(owned, numbering.count)
        nodes = new[nodes]
        # Each node's owner and its number there. One round settles those of a rank's own cells, the next all others.
        homes = np.full((numbering.count, 2), -1, np.int32)
        homes[:owned, 0], homes[:owned, 1] = comm.rank, np.arange(owned)
        for _ in range(2):
            for cells, told in zip(self._wanted, comm.alltoall([homes[nodes[c]] for c in self._asked]), strict=True):
                homes[nodes[cells][told[..., 0] >= 0]] = told[told[..., 0] >= 0]
        received = [owned + np.flatnonzero(homes[owned:, 0] == rank) for rank in range(comm.size)]
        sent = comm.alltoall([homes[ghosts, 1] for ghosts in received])
        return Numbering(
            nodes,
            numbering.signs,
            numbering.count,
            owned,
            *({rank: part for rank, part in enumerate(lists) if len(part)} for lists in (sent, received)),
        )

    def sum_over_ranks(self, value: Any) -> Any:
        return self.comm.allreduce(value)

    def ghosts(self, space: Any, device: Any, dtype: str) -> Ghosts:
        return Ghosts(space, device, dtype)

    def with_ghosts(self, space: Any, dofs: np.ndarray) -> np.ndarray:
        ghosts = Ghosts(space, HOST, dofs.dtype.name)
        ghosts.start(dofs)
        ghosts.finish()
        return ghosts.buffer

    def takes_part(self, kind: str, ids: np.ndarray, cells: np.ndarray, has_arguments: bool) -> np.ndarray:
        if kind == "vertex":
            return self._vertex_owners[ids] == self.comm.rank
        if has_arguments:
            return self._active[cells].any(axis=1)
        return self._owners[cells[:, 0]] == self.comm.rank

    def by_lateness(self, cells: np.ndarray) -> list[tuple[bool, Any]]:
        late = self._late[cells].any(axis=1)
        return [(False, ~late), (True, late)]

    def boundary_facets(self) -> np.ndarray:
        """Leave out where the ghost cells merely end."""
        return super().boundary_facets() & self._active[self.topology.occurrences(self.cell.tdim - 1)[0]]

    @property
    def owned_cells(self) -> np.ndarray:
        return self.cell_owners == self.comm.rank
