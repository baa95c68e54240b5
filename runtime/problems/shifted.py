"""Multigrid for a complex symmetric matrix, through a real and positive one that is like it.

With K the terms that have derivatives and M the others, that is |Re K| + |Im K| + |Re M| + |Im M|, where each part has
the sign that makes it positive. For eddy currents this is equivalent to the matrix, whatever the frequency. For waves
it is the shifted Laplacian K + k² M.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.runtime.linalg.cycles import Chebyshev
from mcfc.runtime.linalg.factors.direct import complex_of_pairs
from mcfc.runtime.linalg.maps import LinearMap, Selection, SideBySide
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.problems.multigrid import auxiliary
from mcfc.runtime.problems.multigrid.hierarchy import aggregate_below, jacobi_on
from mcfc.runtime.spaces.space import Space


def applies(space: Space) -> bool:
    field, *others = space.layout.fields
    has_nodes = field.basis.mapping == "identity" and field.basis.nodes is not None and not field.basis.support
    return auxiliary.applies(space) or (has_nodes and not others and space.mesh.comm is None)


def _positive(part: Any) -> Any:
    return sum(np.sign(own.diagonal().sum()) * own for own in (part.real, part.imag))


def shifted_multigrid(space: Space, whole: Matrix, weak: Matrix | None, is_free: np.ndarray) -> LinearMap:
    """Take the real maps of the parts, for the whole form and for its terms without derivatives."""
    rows = complex_of_pairs(whole.entries())
    masses = 0 * rows if weak is None else complex_of_pairs(weak.entries())
    matrix = Matrix.of_rows(_positive(rows - masses) + _positive(masses), whole, space, space)
    smoother = Chebyshev(matrix, jacobi_on(matrix, ~is_free[::2]))
    below = auxiliary.spaces_below if auxiliary.applies(space) else aggregate_below
    cycle = below(matrix, smoother).under(smoother)
    return SideBySide([Selection(np.arange(part, whole.shape[0], 2), whole) for part in range(2)], [cycle, cycle])
