"""SciPy's SuperLU: slower than our supernodal factors, but it chooses pivots, and needs no compiler."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.errors import UnsupportedError

#: What is added to the diagonal of a singular matrix, whose largest entries are 1.
SHIFT = 1e-11
#: A matrix whose inverse magnifies a random vector by more than this is singular but for rounding.
_SINGULAR_GROWTH = 1e13
#: As in our own factors, a row without a diagonal entry may get this one, so that any order of the pivots serves.
_STATIC_SHIFT = 1e-8
#: Unknowns from which nested dissection gains more than it costs.
_DISSECTED_FROM = 5000
#: Each sweep halves the logarithm of what is left to balance.
_SWEEPS = 8


class _Scaling(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray

    def apply(self, matrix: Any) -> Any:
        return scipy.sparse.diags_array(self.rows) @ matrix @ scipy.sparse.diags_array(self.columns)


def _block_sizes(matrix: Any, components: np.ndarray, count: int) -> np.ndarray:
    """Return for each pair of components the size of their block's entries in a typical row."""
    sizes = np.zeros((count, count))
    magnitudes = abs(matrix).tocsc()
    for column in np.unique(components):
        largest = np.ravel(magnitudes[:, components == column].tocsr().max(axis=1).toarray())
        for row in np.unique(components[largest > 0]):
            sizes[row, column] = np.median(largest[(components == row) & (largest > 0)])
    return sizes


def _component_scaling(sizes: np.ndarray, order: np.ndarray) -> _Scaling:
    """Take the units out of the blocks: scale each component in turn, so that its largest block so far has size 1.

    Balancing single rows cannot do that. It finds nothing to change in [[1e-20 A, Bᵀ], [B, 0]].
    """
    rows = np.zeros(len(sizes))
    columns = np.zeros(len(sizes))
    for n in order:
        beside = (sizes[n] * columns).max()
        above = (sizes[:, n] * rows).max()
        own = sizes[n, n]
        if own > 0 and not beside and not above:
            beside = above = math.sqrt(own)
        elif own > 0:
            beside = beside or own / above
            above = above or own / beside
            excess = math.sqrt(max(1, own / beside / above))
            beside *= excess
            above *= excess
        rows[n] = 1 / (beside or 1)
        columns[n] = 1 / (above or 1)
    return _Scaling(rows, columns)


def _equilibrated(matrix: Any, components: np.ndarray, order: np.ndarray) -> tuple[Any, _Scaling]:
    """Scale rows and columns until their largest entries are near 1, so that units do not choose the pivots."""
    total = _Scaling(np.ones(len(components)), np.ones(len(components)))
    if len(order) > 1:
        blocks = _component_scaling(_block_sizes(matrix, components, len(order)), order)
        total = _Scaling(blocks.rows[components], blocks.columns[components])
        matrix = total.apply(matrix)
    for _ in range(_SWEEPS):
        largest = [np.ravel(abs(matrix).max(axis=axis).toarray()) for axis in (1, 0)]
        sweep = _Scaling(*(np.where(sizes > 0, sizes, 1) ** -0.5 for sizes in largest))
        matrix = sweep.apply(matrix)
        total = _Scaling(total.rows * sweep.rows, total.columns * sweep.columns)
        if abs(np.log2(sweep)).max() < 0.1:
            break
    return matrix.tocsc(), total


class Solves(NamedTuple):
    """From a right-hand side and whether to transpose, to the solution."""

    solve: Callable[[np.ndarray, bool], np.ndarray]
    #: A singular matrix is shifted, which suits a solvable system.
    is_singular: bool = False


def _splu(matrix: Any, **options: Any) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), **options)
    except MemoryError:
        raise UnsupportedError("SuperLU is out of memory, or past its limit of 71 million entries") from None


def _in_dissection_order(matrix: Any) -> Solves:
    import pymetis

    graph = (abs(matrix) + abs(matrix.T)).tocsr()
    graph = (scipy.sparse.triu(graph, 1) + scipy.sparse.tril(graph, -1)).tocsr()
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    order = np.asarray(pymetis.nested_dissection(adjacency)[0])
    back = np.argsort(order)
    diagonal = matrix.diagonal()
    shifts = scipy.sparse.diags_array(-_STATIC_SHIFT * (diagonal == 0) * (np.sign(diagonal.real.sum()) or 1))
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = _splu((matrix + shifts).tocsr()[order][:, order], **options)
    return Solves(lambda b, turned: factors.solve(b[order], "NT"[turned])[back])


def _with_pivoting(matrix: Any) -> Solves:
    options = {}
    if (abs(matrix.diagonal()) > 0.1).all():
        # A symmetric ordering halves the fill, but only while pivots stay on the diagonal.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    probe = np.random.default_rng(0).random(matrix.shape[0])
    try:
        factors = _splu(matrix, **options)
        is_singular = not np.linalg.norm(factors.solve(probe)) < _SINGULAR_GROWTH * np.linalg.norm(probe)
    except RuntimeError:
        is_singular = True
    if is_singular:
        factors = _splu(matrix + SHIFT * scipy.sparse.eye_array(matrix.shape[0]))
    return Solves(lambda b, turned: factors.solve(b, "NT"[turned]), is_singular)


def superlu(matrix: Any, components: np.ndarray, is_static: bool) -> Solves:
    """`is_static` keeps the pivots of a large matrix on the diagonal, in the order of nested dissection."""
    # The component with the most entries comes first: in a saddle point, its own block is the pivot.
    counts = np.bincount(components)
    has_diagonal = np.bincount(components, matrix.diagonal() != 0) > 0
    order = np.lexsort((-counts, ~has_diagonal))
    scaled, (rows, columns) = _equilibrated(matrix.astype(np.result_type(matrix.dtype, float)), components, order)
    inner = None
    if is_static and len(components) >= _DISSECTED_FROM:
        with contextlib.suppress(RuntimeError):  # a pivot is exactly 0
            inner = _in_dissection_order(scaled)
    solve, is_singular = inner or _with_pivoting(scaled)
    return Solves(
        lambda b, turned: rows * solve(columns * b, True) if turned else columns * solve(rows * b, False), is_singular
    )
