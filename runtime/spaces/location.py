"""Values of functions at reference points of cells, and at any point."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcfc.codegen.fem.quadrature import entities_of, scaled_normal, vertices_of
from mcfc.errors import InputError, UnsupportedError
from mcfc.runtime.arrays import real_array
from mcfc.runtime.meshes.mapping import Field, Mapping
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.space import Space

#: A point lies in a cell if it is outside by less than this part of the cell's size.
_TOLERANCE = 1e-9
#: Newton's steps for the reference point in a cell that is not affine. It converges in a few, if at all.
_NEWTON_STEPS = 20
#: A curved cell bulges past its nodes, but not to this many times their distance from its centre.
_BULGE = 1.5
#: Points whose values are found together. All of their cells are evaluated at all of them, so few are quicker.
_CHUNK = 16


def local_dofs(space: Space, dofs: np.ndarray, field: int, cells: Any) -> np.ndarray:
    """Return a field's (cells, functions, copies) weights."""
    numbering = space.numberings[field]
    values = dofs[space.field_dofs(field, numbering.nodes[cells])].astype(float)
    return values if numbering.signs is None else values * numbering.signs[cells][:, :, None]


def field_values(space: Space, dofs: np.ndarray, field: int, cells: ArrayLike, mapping: Mapping) -> Field:
    """Return one field as (cells, points, copies, components)."""
    basis = space.layout.fields[field].basis
    weights = local_dofs(space, dofs, field, cells)
    reference = mapping.tabulated(basis).map(lambda t: np.tensordot(weights, t[0], (1, 1)).swapaxes(1, 2))
    return mapping.push_forward(basis.mapping, reference)


def values_in_cells(space: Space, dofs: np.ndarray, cells: ArrayLike, points: np.ndarray) -> np.ndarray:
    """Return (cells, points, components) values at the same reference points in some cells."""
    if any(field.basis.support for field in space.layout.fields):
        raise UnsupportedError("a part of this Function is on a submesh; take the parts one by one, with sub or split")
    mapping = space.mesh.mapping(cells, points)
    fields = [field_values(space.ghosted, dofs, f, cells, mapping).value for f in range(len(space.layout.fields))]
    return np.stack([fields[f][:, :, copy, c] for f, copy, c in space.layout.components], axis=-1)


def _invert(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's reference coordinates in its cell, and how far outside it is, in sizes of the cell."""
    basis = mesh.connectivity.basis
    tdim = mesh.cell.tdim
    nodes = mesh.cell_nodes(cells) - points[:, None]
    reference = np.tile(vertices_of(mesh.cell.name).mean(axis=0), (len(cells), 1))

    def at(*derivatives: int) -> np.ndarray:
        return np.einsum("cn,cnk->ck", basis.tabulate(reference, derivatives)[:, :, 0], nodes)

    for _ in range(1 if basis.size == tdim + 1 else _NEWTON_STEPS):
        jacobian = np.stack([at(axis) for axis in range(tdim)], axis=2)
        step = (np.linalg.pinv(jacobian) @ at()[:, :, None])[:, :, 0]
        reference = np.clip(reference - step, -1, 2)  # far outside, a curved cell's map folds over
        if mesh.cell.name == "pyramid":  # the map has a pole at the height of the apex
            reference[:, 2] = np.minimum(reference[:, 2], 1 - 1e-13)
        if abs(step).max(initial=0) < 1e-14:
            break
    name = mesh.cell.name
    facets = entities_of(name, tdim - 1)
    beyond = np.max([(reference - vertices_of(name)[f[0]]) @ scaled_normal(name, f) for f in facets], axis=0)
    gap = np.linalg.norm(at(), axis=1) / np.ptp(nodes, axis=1).max(axis=1)
    # A point on the boundary may lie outside by the rounding of its coordinates, which grows with their size.
    slopes = abs(np.linalg.pinv(jacobian)).sum(axis=(1, 2))
    rounding = 4 * np.finfo(float).eps * abs(points).max(axis=1, initial=0) * slopes
    return reference, np.max([beyond, gap], axis=0) - rounding


def locate(mesh: Mesh, points: np.ndarray, tolerance: float = _TOLERANCE) -> tuple[np.ndarray, np.ndarray]:
    """Return for each point a cell that holds it, or −1, and its reference coordinates.

    A point may lie outside the cell by the tolerance, in sizes of the cell.
    """
    from scipy.spatial import KDTree

    cells = np.full(len(points), -1)
    reference = np.zeros((len(points), mesh.cell.tdim))
    if not mesh.num_cells:
        return cells, reference
    if "tree" not in mesh.derived:
        nodes = mesh.cell_nodes(slice(None))
        centres = nodes.mean(axis=1)
        mesh.derived["tree"] = KDTree(centres), _BULGE * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
    tree, radii = mesh.derived["tree"]
    radii = radii * (1 + 2 * tolerance)
    pending = np.arange(len(points))
    tried = 0
    while len(pending) and tried < mesh.num_cells:
        # Try the cells with the nearest centres, and four times as many for the points that none of them holds.
        upto = min(mesh.num_cells, 4 * tried + 4)
        distances, near = tree.query(points[pending], range(1, upto + 1))
        rows, columns = np.nonzero(distances <= radii[near])
        found, outside = _invert(mesh, near[rows, columns], points[pending[rows]])
        hits = np.flatnonzero(outside < tolerance)[::-1]  # the nearest is written last, and so wins
        cells[pending[rows[hits]]] = near[rows, columns][hits]
        reference[pending[rows[hits]]] = found[hits]
        pending = pending[(cells[pending] < 0) & (distances[:, -1] <= radii.max())]
        tried = upto
    return cells, reference


def values_at(space: Space, dofs: np.ndarray, given: object) -> Any:
    mesh = space.mesh
    gdim = space.mesh.cell.gdim
    points = real_array("the points", given).astype(float)
    single = points.ndim == 0 or points.shape == (gdim,)
    if not (points.shape[1:] == (gdim,) or points.shape == (gdim,) or (gdim == 1 and points.ndim < 2)):
        raise InputError(f"expected one point of {gdim} coordinates, or shape (n, {gdim}); found shape {points.shape}")
    if not np.isfinite(points).all():
        raise InputError("the points have a coordinate that is not finite")
    points = points.reshape(-1, gdim)
    # Column 0 counts the ranks and the kinds of cell that hold a point, so that the sum gives their mean.
    values = np.zeros((len(points), 1 + space.element.value_size()))
    for block in space.blocks:
        cells, reference = locate(block.mesh, points)
        inside = np.flatnonzero(cells >= 0)
        for start in range(0, len(inside), _CHUNK):
            chunk = inside[start : start + _CHUNK]
            values[chunk, 0] += 1
            values[chunk, 1:] += np.diagonal(values_in_cells(block, dofs, cells[chunk], reference[chunk])).T
    values = mesh.sum_over_ranks(values)
    if not values[:, 0].all():
        raise InputError(f"the point {points[values[:, 0].argmin()].tolist()} lies outside the mesh")
    result = (values[:, 1:] / values[:, :1]).reshape(len(points), *space.element.value_shape())
    return result[0] if single else result
