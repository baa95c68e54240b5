"""Structured meshes of the unit interval, square and cube."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

from mcfc.cells import CellLike, as_cell
from mcfc.errors import InputError
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes.lattices import box_arrays
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.parallel.distribution import distributed_box

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


def _box(n: Any, cell: CellLike, tdim: int, comm: Any) -> Mesh:
    kind = as_cell(cell)
    counts = list(n) if isinstance(n, tuple | list) else [n] * tdim
    if kind.tdim != tdim or kind.gdim != tdim or kind.name == "pyramid":
        raise InputError(f"a box in {tdim}D cannot be made of {kind} cells")
    if len(counts) != tdim or not all(isinstance(count, Integral) and int(count) > 0 for count in counts):
        raise InputError(f"the number of boxes along an axis is a positive integer, or {tdim} of them; found {n!r}")
    counts = list(map(int, counts))
    if comm is not None:
        return distributed_box(counts, kind, comm)
    return Mesh(*box_arrays(counts, kind, [range(count) for count in counts]), kind, node_order="basix")


@naming_lack_of_memory
def unit_interval(n: int, *, comm: Comm | None = None) -> Mesh:
    """Return [0, 1] in n cells. With an MPI communicator, each rank makes only its own part."""
    return _box(n, "interval", 1, comm)


@naming_lack_of_memory
def unit_square(n: int | Sequence[int], cell: CellLike = "triangle", *, comm: Comm | None = None) -> Mesh:
    """Return the unit square in n × n quadrilaterals, or with each of them cut in two triangles."""
    return _box(n, cell, 2, comm)


@naming_lack_of_memory
def unit_cube(n: int | Sequence[int], cell: CellLike = "tetrahedron", *, comm: Comm | None = None) -> Mesh:
    """Return the unit cube in n × n × n hexahedra, or with each of them cut in six tetrahedra or two prisms."""
    return _box(n, cell, 3, comm)
