"""Smoothed aggregation. The levels are found on the host, with PyAMG's kernels, and then run on the device."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.runtime.assembly.operators.matrix import Matrix
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.devices.multigrid_steps import Rows
from mcfc.runtime.devices.tiles import Shape, Tiles
from mcfc.runtime.meshes.ordering import by_first_use, stable_order
from mcfc.runtime.parallel import messages
from mcfc.runtime.solvers.multigrid.levels import Level, Product, Solving, Transfer, largest_eigenvalue
from mcfc.runtime.solvers.multigrid.transfers import ToAggregates
from mcfc.runtime.spaces.rigid_modes import rigid_modes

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


def _inverted(diagonal: np.ndarray) -> np.ndarray:
    return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)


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


def _aggregates(matrix: Any) -> Any:
    """Return the (nodes, aggregates) matrix of ones. Nodes without a strong neighbour are in none."""
    from pyamg.aggregation import standard_aggregation

    nodes = len(matrix.indptr) - 1
    sizes = abs(matrix.data) if matrix.data.ndim == 1 else np.sqrt(np.einsum("kij,kij->k", matrix.data, matrix.data))
    graph = scipy.sparse.csr_array((sizes, matrix.indices.copy(), matrix.indptr.copy()), (nodes, nodes))
    roots = np.sqrt(graph.diagonal())
    graph.data[sizes < np.repeat(_STRENGTH * roots, np.diff(graph.indptr)) * roots[graph.indices]] = 0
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
        matrix = _product(prolongation.T.asformat(matrix.format), _product(matrix, prolongation))
        scaling = _inverted(matrix.diagonal())
        radius = largest_eigenvalue(lambda x, y, a=matrix: np.copyto(y, a @ x), scaling, HOST, float)  # type: ignore[misc]
        yield _Coarse(prolongation, matrix, scaling, radius)


class _Inverse:
    """The coarsest level. A singular matrix gets its pseudo-inverse."""

    def __init__(self, matrix: Any, device: Device, dtype: str) -> None:
        self.device = device
        self.b, self.x = (device.zeros(matrix.shape[0], dtype) for _ in range(2))
        roots = np.sqrt(abs(_inverted(matrix.diagonal())))
        scaled = roots[:, None] * matrix.toarray() * roots
        inverse = roots[:, None] * np.linalg.pinv(scaled, _SINGULAR * np.finfo(dtype).eps) * roots
        self._rows = Rows.of(scipy.sparse.csr_array(inverse), device, dtype)

    def solve(self, b: Array, x: Array) -> None:
        self.device.product(x, *self._rows, b)


def _product_on(device: Device, matrix: Any, dtype: str) -> Product:
    tiles = Tiles.if_faster(matrix, Shape(*[_node_size(matrix)] * 2), device, dtype)
    if tiles is not None:
        return tiles.apply
    rows = Rows.of(matrix, device, dtype)
    return lambda x, y: device.product(y, *rows, x)


def _node_size(matrix: Any) -> int:
    return matrix.blocksize[0] if matrix.format == "bsr" else 1


def _on_device(coarse: _Coarse, device: Device, dtype: str) -> Level:
    level = Level(device, coarse.matrix.shape[0], dtype)
    scaling = device.share(coarse.scaling.astype(dtype))
    level.set_matrix(_product_on(device, coarse.matrix, dtype), scaling, coarse.radius)
    return level


class _Part(NamedTuple):
    """One rank's rows."""

    matrix: Any
    modes: np.ndarray
    scaling: np.ndarray
    #: The rows in an order that keeps neighbours close.
    order: np.ndarray


def _hierarchy(parts: list[_Part], block: int, radius: float) -> list[_Coarse]:
    matrix = parts[0].matrix if len(parts) == 1 else scipy.sparse.vstack([part.matrix for part in parts], "csr")
    modes = np.vstack([part.modes for part in parts])
    scaling = np.concatenate([part.scaling for part in parts])
    if matrix.shape[0] <= _COARSEST:
        free = scipy.sparse.diags_array((scaling != 0) * 1.0, format="csr")
        return [_Coarse(free, free @ matrix @ free, scaling, radius)]
    # In a mesh generator's order of vertices, the products would spend most of their time waiting for memory.
    starts = np.cumsum([0, *(len(part.order) for part in parts)])
    order = np.concatenate([start + part.order for start, part in zip(starts, parts, strict=False)])
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    rows = matrix[order]
    arrays = rows.data.astype(float, copy=False), places[rows.indices], rows.indptr.astype(np.int32)
    matrix = scipy.sparse.csr_array(arrays, matrix.shape)
    levels = list(
        _coarsened(matrix.tobsr((block, block)) if block > 1 else matrix, modes[order], scaling[order], radius)
    )
    return [top._replace(prolongation=top.prolongation.tocsr()[places]) for top in levels[:1]] + levels[1:]


def aggregate_below(level: Level, matrix: Matrix) -> list[int]:
    """Give a level that has a matrix the algebraic levels below it, and return their sizes.

    Under MPI the first rank finds them, and each rank gets a copy. So they hardly depend on the number of ranks.
    """
    device = level.device
    dtype = matrix.dtype.name
    space = matrix.test
    comm = space.mesh.comm
    scaling = device.to_host(level.scaling).astype(float)
    # Components that do not meet, as in a vector Laplacian, need no rotations, and fall into aggregates of their own.
    are_coupled = any(block.test_copy != block.trial_copy for block in matrix.pattern.coupling.blocks)
    modes = rigid_modes(space, 0) if are_coupled else np.ones((space.size, 1))
    (numbering,) = space.numberings
    nodes = stable_order(by_first_use(numbering.nodes, numbering.count)[: numbering.owned])
    own = _Part(matrix.to_host(), modes * (scaling != 0)[:, None], scaling, space.field_dofs(0, nodes).ravel())
    parts = messages.gather(comm, own)
    node_size = space.layout.fields[0].copies if are_coupled else 1
    shares = []
    if parts:
        hierarchy = _hierarchy(parts, node_size, level.radius)
        shares = [hierarchy] * len(parts)
        if hierarchy and len(parts) > 1:
            ends = np.cumsum([0, *(len(part.scaling) for part in parts)])
            whole = hierarchy[0].prolongation
            tops = (hierarchy[0]._replace(prolongation=whole[a:b]) for a, b in zip(ends, ends[1:], strict=False))
            shares = [[top, *hierarchy[1:]] for top in tops]
    hierarchy = messages.scatter(comm, shares)
    level.below = None
    for n, coarse in enumerate(hierarchy):
        shape = Shape(node_size, _node_size(coarse.matrix))
        node_size = shape.width
        transfer: Transfer = ToAggregates(coarse.prolongation, shape, device, dtype, None if n else comm)
        is_small = coarse.matrix.shape[0] <= _COARSEST
        below: Solving = _Inverse(coarse.matrix, device, dtype) if is_small else _on_device(coarse, device, dtype)
        level.below = transfer, below
        if isinstance(below, Level):
            level = below
    return [coarse.matrix.shape[0] for coarse in hierarchy]
