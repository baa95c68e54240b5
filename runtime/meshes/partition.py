"""How cells are a part of a whole mesh. Here they are all of it; `parallel` and `mixed` have the other cases."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcfc.cells import Cell
from mcfc.codegen.fem.basis import Basis
from mcfc.runtime.meshes.connectivity import Connectivity


@dataclass(frozen=True, eq=False)
class Numbering:
    """Global numbers, called nodes, for the functions of a basis."""

    #: The node of each function on each cell, in the internal order of cells, and its sign if that can be −1.
    nodes: np.ndarray
    signs: np.ndarray | None
    count: int
    #: The nodes below this number belong to this rank.
    owned: int
    #: For each neighbouring rank the nodes that it has as ghosts, and the ghosts that it owns.
    sent: dict[int, np.ndarray] = field(default_factory=dict)
    received: dict[int, np.ndarray] = field(default_factory=dict)
    #: On a submesh, which functions of each cell it has. The others get some node near by, to which they add 0.
    active: np.ndarray | None = None


class Partition:
    #: An mpi4py communicator, if the mesh is distributed.
    comm: Any = None
    #: Its duplicate for our own messages, which none of the user's receives can take.
    channel: Any = None
    #: This rank's place among those of its machine.
    rank_on_node = 0
    ranks_on_node = 1
    #: On a mesh of several kinds of cell, this kind's place among them, and the cells of the kinds before it.
    block = 0
    first_cell = 0

    def __init__(self, connectivity: Connectivity) -> None:
        self.connectivity = connectivity

    @property
    def blocks(self) -> list[Partition]:
        return [self]

    def accepts(self, cell: Cell) -> bool:
        """Tell whether forms and elements that are written for a cell serve here."""
        return cell == self.connectivity.cell

    def shared_numbers(self, dimension: int) -> tuple[list[np.ndarray], int]:
        """Return for each block the numbers that its entities have in the whole mesh, and how many there are."""
        count = self.connectivity.topology.entities(dimension)[1]
        return [np.arange(count)], count

    def sum(self, value: Any) -> Any:
        return value

    def max(self, values: np.ndarray) -> np.ndarray:
        return values

    def union(self, items: Iterable[Any]) -> list[Any]:
        """List the items of all ranks, each once."""
        return list(items)

    def owned_cells(self) -> np.ndarray:
        return np.ones(len(self.connectivity.cells), bool)

    def renumbered(self, basis: Basis, numbering: Numbering) -> Numbering:
        """Return a numbering in which this rank's own nodes come first."""
        return numbering

    def takes_part(self, kind: str, ids: np.ndarray, cells: np.ndarray, has_arguments: bool) -> slice | np.ndarray:
        """Pick the entities of a kind of integral that this rank computes."""
        return slice(None)

    def by_lateness(self, cells: np.ndarray) -> list[tuple[bool, slice | np.ndarray]]:
        """Split entities by whether they must wait for values from other ranks."""
        return [(False, slice(None))]

    def boundary_facets(self) -> np.ndarray:
        return self.connectivity.topology.facet_uses == 1
