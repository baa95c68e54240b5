"""Multigrid for H(curl) and H(div) through auxiliary spaces, after Hiptmair and Xu.

A smoother misses two kinds of error: smooth fields, and the kernel of the derivative. The first are corrected in a
Lagrange space for each component, and the second in the space of potentials.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.quadrature import vertices_of
from mcfc.elements.classes import FiniteElement
from mcfc.runtime.linalg.aggregation import Aggregates, galerkin, smoothed_aggregation
from mcfc.runtime.linalg.cycles import Chebyshev, Transfer
from mcfc.runtime.linalg.maps import Diagonal, LinearMap, Selection, SideBySide
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.vectors import reciprocal
from mcfc.runtime.spaces.space import Space, space_of

#: Entries of a table below this are rounding noise.
_NOISE = 1e-11
#: A potential whose energy is within this many roundings of its terms has none: the matrix is singular there.
_ROUNDINGS = 100


def _is_covariant(space: Space) -> bool:
    return space.layout.fields[0].basis.mapping.startswith("covariant")


def applies(space: Space) -> bool:
    mesh = space.mesh
    (field, *others) = space.layout.fields
    is_vector = field.basis.mapping.startswith(("covariant", "contravariant")) and field.copies == 1 and not others
    is_continuous = len(field.basis.entity_dofs[-1][0]) < field.basis.size
    is_plain = (
        len(mesh.blocks) == 1 and mesh.comm is None and mesh.cell.tdim == mesh.cell.gdim and not field.basis.support
    )
    has_cell = mesh.cell.name in ("triangle", "tetrahedron", "quadrilateral", "hexahedron")
    return is_vector and is_continuous and is_plain and has_cell


def _sparse(fine: Space, coarse: Space, table: np.ndarray, factors: np.ndarray | None = None) -> Any:
    """Return the matrix of a (fine, coarse, terms) table whose terms have (cells, terms) factors.

    A dof takes its row from any of its cells.
    """
    (above,), (below,) = fine.numberings, coarse.numberings
    places = np.empty(above.count, np.int64)
    places[above.nodes.ravel()] = np.arange(above.nodes.size)
    cells, local = np.divmod(places, above.nodes.shape[1])
    rows, own = np.nonzero((abs(table).max(axis=2) > _NOISE)[local])
    cells, local = cells[rows], local[rows]
    values = (table[local, own] * (1 if factors is None else factors[cells])).sum(axis=1)
    for numbering, functions in ((above, local), (below, own)):
        values = values if numbering.signs is None else values * numbering.signs[cells, functions]
    return scipy.sparse.csr_array((values, (rows, below.nodes[cells, own])), (above.count, below.count))


def _has_vector_potentials(space: Space) -> bool:
    return space.mesh.cell.tdim == 3 and not _is_covariant(space)


def _potential_space(space: Space) -> Space:
    cell = space.mesh.cell
    element = space.layout.fields[0].basis.element
    is_full = element.family() in ("Brezzi-Douglas-Marini", "Nedelec 2nd kind H(curl)")
    family = ("N1curl" if cell.is_simplex() else "NCE") if _has_vector_potentials(space) else "Lagrange"
    return space_of(space.mesh, FiniteElement(family, cell, element.degree() + is_full))


def _potentials(space: Space) -> Any:
    """Return the gradient, or the curl, as a matrix. In reference terms it is the same in every cell."""
    mesh = space.mesh
    basis: Basis = space.layout.fields[0].basis
    potentials = _potential_space(space)
    points, dual = basis.dual()
    slopes = np.array([potentials.layout.fields[0].basis.tabulate(points, (axis,)) for axis in range(mesh.cell.tdim)])
    if _has_vector_potentials(space):
        values = [slopes[k - 2, :, :, k - 1] - slopes[k - 1, :, :, k - 2] for k in range(3)]
    else:
        values = list(slopes[..., 0]) if _is_covariant(space) else [slopes[1, :, :, 0], -slopes[0, :, :, 0]]
    return _sparse(space, potentials, np.einsum("irq,rqj->ij", dual, values)[:, :, None])


def _components(space: Space) -> list[Any]:
    """Return for each axis the interpolation of a linear Lagrange function times its unit vector."""
    mesh = space.mesh
    linear = space_of(mesh, FiniteElement("Lagrange", mesh.cell, 1))
    points, dual = space.layout.fields[0].basis.dual()
    table = np.einsum("irq,qj->ijr", dual, linear.layout.fields[0].basis.tabulate(points)[:, :, 0])
    centre = vertices_of(mesh.cell.name).mean(axis=0)[None]
    slopes = np.array([mesh.connectivity.basis.tabulate(centre, (axis,))[0, :, 0] for axis in range(mesh.cell.tdim)])
    pulled = slopes @ mesh.cell_nodes(slice(None))  # the transposed Jacobians
    if not _is_covariant(space):
        pulled = np.linalg.det(pulled)[:, None, None] * np.linalg.inv(pulled).swapaxes(1, 2)
    return [_sparse(space, linear, table, pulled[:, :, axis]) for axis in range(mesh.cell.gdim)]


def _auxiliary_spaces(space: Space) -> list[tuple[Any, bool]]:
    """Return the matrix that embeds each, and whether it gets only a smoother."""
    potentials = _potentials(space)
    if not _has_vector_potentials(space):
        return [(transfer, False) for transfer in (potentials, *_components(space))]
    # These potentials are edge elements, and so need components of their own. Their gradients have no curl.
    smooth = [potentials @ component for component in _components(_potential_space(space))]
    return [(potentials, True), *((transfer, False) for transfer in (*smooth, *_components(space)))]


def spaces_below(matrix: Matrix, smoother: Chebyshev) -> Aggregates:
    """Return the auxiliary spaces as one level below a matrix."""
    space = matrix.test
    rows = matrix.entries()
    is_fixed = matrix.device.to_host(smoother.scaling.entries) == 0
    transfers = []
    solvers: list[LinearMap] = []
    for transfer, is_smoothed in _auxiliary_spaces(space):
        is_free = abs(transfer).T @ is_fixed.astype(float) == 0
        transfer = transfer[:, is_free]
        coarse = galerkin(rows, transfer)
        noise = _ROUNDINGS * np.finfo(matrix.dtype).eps * (transfer.power(2).T @ abs(rows.diagonal()))
        diagonal = np.where(abs(coarse.diagonal()) > noise, coarse.diagonal(), 0)
        if not diagonal.any():
            continue
        own = Matrix.of_rows(coarse, matrix)
        scaling = Diagonal(reciprocal(diagonal), own)
        solvers.append(Chebyshev(own, scaling) if is_smoothed else smoothed_aggregation(own, scaling=scaling))
        transfers.append(transfer)
    if not transfers:
        return Aggregates(None, None, [])
    whole = Transfer(scipy.sparse.hstack(transfers, "csr"), matrix)
    sizes = [solver.shape[0] for solver in solvers]
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return Aggregates(whole, SideBySide([Selection(part, whole) for part in parts], solvers), sizes)
