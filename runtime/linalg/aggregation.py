"""Smoothed aggregation. The levels are found on the host, with PyAMG's kernels, and then run on the device."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.runtime import messages
from mcfc.runtime.devices.device import Array
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.linalg.cycles import Chebyshev, Cycle, Transfer, largest_eigenvalue
from mcfc.runtime.linalg.maps import Diagonal, FromFunction, Jacobi, LinearMap, Plain
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.tiles import Shape
from mcfc.runtime.linalg.vectors import reciprocal

#: Up to this many unknowns, a dense inverse is cheaper than another level.
_COARSEST = 300
#: Nodes can share an aggregate if |a_ij| is this part of √(a_ii a_jj). That keeps materials and thin cells apart,
#: and is just below the weakest coupling in a cube.
_STRENGTH = 0.03
#: A level that keeps more than this part of the unknowns above it is not worth having.
_LEAST_COARSENING = 0.7
#: On the coarsest level, with a unit diagonal, singular values below this many roundings are a null space.
_SINGULAR = 1000
#: A product with fewer entries than this for each core is not worth sharing out.
_ENTRIES_PER_CORE = 200_000


class _Coarse(NamedTuple):
    """A level on the host."""

    prolongation: Any
    matrix: Any
    scaling: np.ndarray
    radius: float


def _product(a: Any, b: Any) -> Any:
    """Multiply CSR or BSR matrices, with a range of rows for each core. SciPy lets go of the interpreter's lock."""
    cores = min(os.cpu_count() or 1, math.ceil(a.nnz / _ENTRIES_PER_CORE))
    if cores < 2:
        return a @ b
    rows = len(a.indptr) - 1

    def part(n: int) -> Any:
        starts = a.indptr[rows * n // cores : rows * (n + 1) // cores + 1]
        entries = slice(starts[0], starts[-1])
        shape = (len(starts) - 1) * a.shape[0] // rows, a.shape[1]
        return type(a)((a.data[entries], a.indices[entries], starts - starts[0]), shape) @ b

    with ThreadPoolExecutor(cores) as pool:
        parts = list(pool.map(part, range(cores)))
    starts = np.concatenate([[0], *(np.diff(own.indptr) for own in parts)]).cumsum().astype(np.int32)
    arrays = np.concatenate([own.data for own in parts]), np.concatenate([own.indices for own in parts]), starts
    return type(a)(arrays, (a.shape[0], b.shape[1]))


def galerkin(matrix: Any, prolongation: Any) -> Any:
    """Return Pᵀ A P, for SciPy matrices."""
    return _product(prolongation.T.asformat(matrix.format), _product(matrix, prolongation))


def _aggregates(matrix: Any) -> Any:
    """Return the (nodes, aggregates) matrix of ones. Nodes without a strong neighbour are in none."""
    from pyamg.aggregation import standard_aggregation
    from pyamg.amg_core import symmetric_strength_of_connection

    nodes = len(matrix.indptr) - 1
    sizes = matrix.data if matrix.data.ndim == 1 else np.sqrt(np.einsum("kij,kij->k", matrix.data, matrix.data))
    whole = matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), sizes
    starts, columns, strengths = map(np.empty_like, whole)
    symmetric_strength_of_connection(nodes, _STRENGTH, *whole, starts, columns, strengths)
    graph = scipy.sparse.csr_matrix((strengths[: starts[-1]], columns[: starts[-1]], starts), (nodes, nodes))
    graph.eliminate_zeros()
    return standard_aggregation(graph)[0]


def _coarsened(matrix: Any, modes: np.ndarray, scaling: np.ndarray, radius: float) -> Iterator[_Coarse]:
    """P = (1 − 4 / (3 radius) × scaling × A) T, where T holds the modes on each aggregate; and Pᵀ A P."""
    from pyamg.aggregation import fit_candidates

    while matrix.shape[0] > _COARSEST:
        aggregates = _aggregates(matrix)
        if not aggregates.nnz or aggregates.shape[1] * modes.shape[1] > _LEAST_COARSENING * matrix.shape[0]:
            return
        tentative, modes = fit_candidates(aggregates, modes)
        if matrix.format == "csr":
            tentative = tentative.tocsr()
        change = _product(matrix, tentative)
        factors = (
            (4 / (3 * radius) * scaling).reshape(len(change.indptr) - 1, -1).repeat(np.diff(change.indptr), axis=0)
        )
        change.data *= factors[:, 0] if matrix.format == "csr" else factors[:, :, None]
        prolongation = tentative - change
        matrix = galerkin(matrix, prolongation)
        scaling = reciprocal(matrix.diagonal())
        axis = Plain(len(scaling))
        radius = largest_eigenvalue(FromFunction(matrix.dot, LinearMap(axis, axis, HOST, float)), scaling)
        yield _Coarse(prolongation, matrix, scaling, radius)


def _pseudo_inverse(matrix: Any, like: LinearMap) -> LinearMap:
    """Return the coarsest level, which may be singular."""
    roots = np.sqrt(abs(reciprocal(matrix.diagonal())))
    scaled = roots[:, None] * matrix.toarray() * roots
    is_symmetric = np.allclose(scaled, scaled.T, 0, 1e-12)
    inverse = roots[:, None] * np.linalg.pinv(scaled, _SINGULAR * np.finfo(like.dtype).eps, is_symmetric) * roots
    return Transfer(scipy.sparse.csr_array(inverse), like)


def _node_size(matrix: Any) -> int:
    return matrix.blocksize[0] if matrix.format == "bsr" else 1


def _smoother(coarse: _Coarse, like: LinearMap) -> Chebyshev:
    matrix = Transfer(coarse.matrix, like, tile=Shape(*[_node_size(coarse.matrix)] * 2))
    return Chebyshev(matrix, Diagonal(coarse.scaling, matrix), radius=coarse.radius)


class _OverRanks(LinearMap):
    """Each rank has its own rows of a prolongation, and the whole of the level below."""

    def __init__(self, own: LinearMap, comm: Any, is_turned: bool = False) -> None:
        super().__init__(own.test, own.trial, own.device, own.dtype)
        self._own = own
        self._comm = comm
        self._is_turned = is_turned

    def map_into(self, x: Array, y: Array) -> None:
        self._own.map_into(x, y)
        if self._is_turned:
            self.device.upload(y, self._comm.allreduce(self.device.to_host(y)))

    @property
    def T(self) -> LinearMap:
        return _OverRanks(self._own.T, self._comm, not self._is_turned)


class _Part(NamedTuple):
    """One rank's rows."""

    matrix: Any
    modes: np.ndarray
    scaling: np.ndarray
    #: The rows in an order that keeps neighbours close.
    order: np.ndarray


def _keeps_neighbours_close(matrix: Any) -> bool:
    """Tell whether nearly every row starts in the cache line where the row before it does."""
    firsts = matrix.indices.take(matrix.indptr[:-1], mode="clip")
    return np.mean(abs(np.diff(firsts)) <= 8) > 0.9


def _in_nodes(matrix: Any, size: int) -> Any:
    """Return it with the types that PyAMG takes, and in blocks if a node has several unknowns."""
    indices = (array.astype(np.int32, copy=False) for array in (matrix.indices, matrix.indptr))
    matrix = scipy.sparse.csr_array((matrix.data.astype(float, copy=False), *indices), matrix.shape)
    return matrix.tobsr((size, size)) if size > 1 else matrix


def _hierarchy(parts: list[_Part], block: int, radius: float) -> list[_Coarse]:
    matrix = parts[0].matrix if len(parts) == 1 else scipy.sparse.vstack([part.matrix for part in parts], "csr")
    modes = np.vstack([part.modes for part in parts])
    scaling = np.concatenate([part.scaling for part in parts])
    if matrix.shape[0] <= _COARSEST:
        free = scipy.sparse.diags_array((scaling != 0) * 1.0, format="csr")
        return [_Coarse(free, free @ matrix @ free, scaling, radius)]
    if _keeps_neighbours_close(matrix):
        return list(_coarsened(_in_nodes(matrix, block), modes, scaling, radius))
    # In a mesh generator's order of vertices, the products would spend most of their time waiting for memory.
    starts = np.cumsum([0, *(len(part.order) for part in parts)])
    order = np.concatenate([start + part.order for start, part in zip(starts, parts, strict=False)])
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    matrix = matrix[order]
    matrix.eliminate_zeros()
    matrix = scipy.sparse.csr_array((matrix.data, places.take(matrix.indices), matrix.indptr), matrix.shape)
    levels = list(_coarsened(_in_nodes(matrix, block), modes[order], scaling[order], radius))
    return [top._replace(prolongation=top.prolongation.tocsr()[places]) for top in levels[:1]] + levels[1:]


class Aggregates(NamedTuple):
    """The algebraic levels below a matrix. They may serve later matrices that are not too different."""

    transfer: LinearMap | None
    below: LinearMap | None
    sizes: list[int]

    def under(self, smoother: Chebyshev) -> LinearMap:
        if self.transfer is None or self.below is None:
            return smoother
        return Cycle(smoother.matrix, smoother, self.transfer, self.below)


def _shared_out(parts: list[_Part], node_size: int, radius: float) -> list[list[_Coarse]]:
    if not parts:
        return []
    hierarchy = _hierarchy(parts, node_size, radius)
    if not hierarchy or len(parts) == 1:
        return [hierarchy] * len(parts)
    ends = np.cumsum([0, *(len(part.scaling) for part in parts)])
    whole = hierarchy[0].prolongation.tocsr()
    tops = (hierarchy[0]._replace(prolongation=whole[a:b]) for a, b in zip(ends, ends[1:], strict=False))
    return [[top, *hierarchy[1:]] for top in tops]


def aggregates_of(
    matrix: Matrix, smoother: Chebyshev, modes: np.ndarray, node_size: int = 1, order: np.ndarray | None = None
) -> Aggregates:
    """`modes` (rows, count) cost the matrix little energy. `order` lists the rows so that neighbours are close.

    Under MPI the first rank finds the levels, and each rank gets a copy. So they hardly depend on the number of ranks.
    """
    comm = matrix.test.ranks.comm
    scaling = matrix.device.to_host(smoother.scaling.entries).astype(float)
    rows = matrix.entries() if comm is None else matrix.to_host()
    own = _Part(rows, modes * (scaling != 0)[:, None], scaling, np.arange(len(modes)) if order is None else order)
    hierarchy = messages.scatter(comm, _shared_out(messages.gather(comm, own), node_size, smoother.radius))
    node_sizes = [node_size, *(_node_size(coarse.matrix) for coarse in hierarchy)]
    found = Aggregates(None, None, [coarse.matrix.shape[0] for coarse in hierarchy])
    for n, coarse in reversed(list(enumerate(hierarchy))):
        is_small = coarse.matrix.shape[0] <= _COARSEST
        below = _pseudo_inverse(coarse.matrix, matrix) if is_small else found.under(_smoother(coarse, matrix))
        # Rounding a transfer changes a mode's energy only by the square of the error, and keeps the cycle symmetric.
        transfer = Transfer(coarse.prolongation, matrix, tile=Shape(*node_sizes[n : n + 2]), is_rounded=True)
        found = found._replace(transfer=transfer if n or comm is None else _OverRanks(transfer, comm), below=below)
    return found


def smoothed_aggregation(matrix: Matrix, modes: np.ndarray | None = None, scaling: Diagonal | None = None) -> LinearMap:
    """Return one V-cycle of algebraic multigrid for a real matrix.

    `modes` (rows, count) are the vectors that cost it little energy; by default the constant. `scaling` is Jacobi's.
    """
    smoother = Chebyshev(matrix, scaling or Jacobi(matrix))
    return aggregates_of(matrix, smoother, np.ones((matrix.shape[0], 1)) if modes is None else modes).under(smoother)
