"""Making distributed meshes: by cutting one up, or each part on its own."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mcfc.cells import Cell
from mcfc.errors import InputError, MCFCError, UnsupportedError
from mcfc.runtime import messages
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes.lattices import box_arrays, lattice_indices, pattern
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.meshes.tagging import Entity
from mcfc.runtime.meshes.tags import integers
from mcfc.runtime.parallel.partition import RankPartition, needed_cells
from mcfc.runtime.spaces.numbering import numbering_of

if TYPE_CHECKING:
    pass


def _require_comm(comm: Any) -> None:
    if not hasattr(comm, "Split_type"):
        raise InputError(f"expected an mpi4py communicator, such as MPI.COMM_WORLD, not {type(comm).__name__}")


def _partition(mesh: Mesh, parts: int) -> np.ndarray:
    """Return a rank for each cell, so that few facets are cut."""
    owners = np.empty(mesh.num_cells, np.int32)
    owners[mesh.order] = np.arange(mesh.num_cells) * parts // max(mesh.num_cells, 1)
    if parts == 1 or mesh.num_cells < 8 * parts:
        return owners
    try:
        import pymetis
    except ImportError:
        raise InputError("distribute needs pymetis; install the extra [mpi]") from None
    first, last = (mesh.topology.occurrences(mesh.cell.tdim - 1, end)[0] for end in (False, True))
    pairs = np.array([first, last])[:, first != last]
    graph = scipy.sparse.csr_array(
        (np.ones(2 * pairs.shape[1], bool), np.hstack([pairs, pairs[::-1]])), (mesh.num_cells,) * 2
    )
    owners[mesh.order] = pymetis.part_graph(parts, pymetis.CSRAdjacency(graph.indptr, graph.indices))[1]
    return owners


def _compacted(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Drop unused points. Also return the new index of each old point."""
    used = np.zeros(len(points), bool)
    used[cells] = True
    new = np.cumsum(used, dtype=np.int32) - 1
    return points[used], new[cells], new


class _Piece(NamedTuple):
    """One rank's cells, with their global indices and their owners, and the other arguments of its mesh."""

    cell_ids: np.ndarray
    owners: np.ndarray
    points: np.ndarray
    cells: np.ndarray
    cell: Cell
    options: dict[str, Any]

    def mesh(self, comm: Any) -> Mesh:
        partition = functools.partial(RankPartition, comm, self.cell_ids, self.owners)
        mesh = Mesh(self.points, self.cells, self.cell, node_order="basix", _partition=partition, **self.options)
        numbering_of(mesh, mesh.connectivity.basis)  # now, while all ranks are here: one with no cells would never ask
        return mesh


def _piece(mesh: Mesh, owners: np.ndarray, rank: int) -> _Piece:
    topology = mesh.topology
    facet_size = min(Cell(kind).num_vertices() for kind in mesh.cell.facet_cellnames())
    held = needed_cells(mesh.cells[:, : mesh.cell.num_vertices()], owners, rank, facet_size).held
    points, cells, new_points = _compacted(mesh.points, mesh.cells[held])
    new_cells = np.cumsum(held) - 1
    options: dict[str, Any] = {"_loose_node_sets": mesh.tagging.loose_node_sets}
    options["cell_tags"] = {tag: new_cells[group[held[group]]] for tag, group in mesh.cell_tags.items()}
    for kind in (Entity.FACET, Entity.EDGE, Entity.VERTEX):
        if mesh.tagging.groups[kind]:
            entities, count = topology.entities(kind.dimension(mesh.cell.tdim))
            present = np.zeros(count, bool)
            present[entities[held[mesh.order]]] = True
            given = mesh.tagging.given[kind]
            groups = mesh.tagging.groups[kind].items()
            options[kind.argument] = {tag: new_points[given[tag][present[numbers]]] for tag, numbers in groups}
    return _Piece(np.flatnonzero(held), owners[held], points, cells, mesh.cell, options)


@naming_lack_of_memory
def distribute(mesh: Mesh | None, comm: Any, *, owners: ArrayLike | None = None) -> Mesh:
    """Return this rank's part of the mesh that rank 0 gives. `owners` there may set the rank of each cell."""
    _require_comm(comm)
    pieces: list[_Piece | MCFCError] = []
    if comm.rank == 0:
        try:
            mesh = require_mesh(mesh)
            if mesh.comm is not None:
                raise InputError("the mesh is distributed already")
            if mesh.connectivity.seams is not None:
                raise UnsupportedError("a periodic mesh cannot be distributed")
            owners = _partition(mesh, comm.size) if owners is None else integers("owners", owners).astype(np.int32)
            if owners.shape != (mesh.num_cells,) or ((owners < 0) | (owners >= comm.size)).any():
                raise InputError(f"owners: expected a rank below {comm.size} for each of {mesh.num_cells} cells")
            pieces = [_piece(mesh, owners, rank) for rank in range(comm.size)]
        except MCFCError as error:
            pieces = [error] * comm.size
    piece = messages.scatter(comm, pieces)
    if isinstance(piece, MCFCError):
        raise piece
    return piece.mesh(comm)


def _blocks(counts: Sequence[int], ranks: int) -> list[int]:
    """Return the blocks along each axis: each prime factor of the ranks cuts the longest side."""
    blocks = [1] * len(counts)
    factors = []
    for factor in range(2, ranks + 1):
        while ranks % factor == 0:
            factors.append(factor)
            ranks //= factor
    for factor in reversed(factors):
        blocks[int(np.argmax(np.divide(counts, blocks)))] *= factor
    return blocks


def distributed_box(counts: Sequence[int], cell: Cell, comm: Any) -> Mesh:
    _require_comm(comm)
    blocks = _blocks(counts, comm.size)
    per_box = len(pattern(cell))
    cuts = [np.arange(n + 1) * count // n for n, count in zip(blocks, counts, strict=True)]
    own = np.unravel_index(comm.rank, blocks, order="F")
    part = [range(max(cut[k] - 2, 0), min(cut[k + 1] + 2, cut[-1])) for cut, k in zip(cuts, own, strict=True)]
    points, cells = box_arrays(counts, cell, part)
    boxes = lattice_indices(part)
    ranks = np.ravel_multi_index(
        [np.searchsorted(cut, axis, "right") - 1 for cut, axis in zip(cuts, boxes.T, strict=True)], blocks, order="F"
    )
    owners = np.repeat(ranks.astype(np.int32), per_box)
    held = needed_cells(cells, owners, comm.rank, Cell(cell.facet_cellname()).num_vertices()).held
    ids = (per_box * np.ravel_multi_index(boxes.T, counts, order="F")[:, None] + np.arange(per_box)).ravel()[held]
    points, cells, _ = _compacted(points, cells[held])
    return _Piece(ids, owners[held], points, cells, cell, {}).mesh(comm)
