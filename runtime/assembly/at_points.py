"""Values at points as a linear map: for probes, for point sources, and for transfer between meshes."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, DTypeLike

from mcfc.codegen.compiler import as_dtype, as_number_type
from mcfc.errors import InputError, UnsupportedError
from mcfc.runtime.arrays import real_array
from mcfc.runtime.devices.device import DeviceChoice
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.location import locate
from mcfc.runtime.spaces.space import ElementLike, Space, space_of


def _pushed(space: Space, field: int, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return (points, functions, components) values of a field's basis, each point in a cell of its own."""
    mesh = space.mesh
    basis = space.layout.fields[field].basis
    values = basis.tabulate(reference)
    if basis.mapping != "identity":
        if basis.mapping.startswith("double") or mesh.cell.tdim < mesh.cell.gdim:
            raise UnsupportedError(f"{basis} has no matrix of its values at points; use Function.at")
        slopes = [mesh.connectivity.basis.tabulate(reference, (axis,))[:, :, 0] for axis in range(mesh.cell.tdim)]
        jacobians = np.einsum("rcn,cnk->ckr", slopes, mesh.cell_nodes(cells))
        determinants = np.linalg.det(jacobians)[:, None, None]
        if basis.mapping.startswith("covariant"):
            values = values @ np.linalg.inv(jacobians)
        else:
            values = (values @ jacobians.swapaxes(1, 2) if basis.value_size > 1 else values) / determinants
    signs = space.numberings[field].signs
    return values if signs is None else values * signs[cells][:, :, None]


def _rows(space: Space, points: np.ndarray, tolerance: float) -> Any:
    """Return a row for each component at each point."""
    if space.mesh.comm is not None or any(field.basis.support for field in space.layout.fields):
        raise UnsupportedError("a matrix of values at points needs a whole mesh, and no parts on submeshes")
    width = len(space.layout.components)
    rows = scipy.sparse.csr_array((len(points) * width, space.size))
    left = np.arange(len(points))
    # A point gets a cell that holds it, if there is one, and else about the nearest.
    for reach in [1e-9, *([tolerance / 16, tolerance / 4, tolerance] if tolerance else [])]:
        for block in space.blocks:
            cells, reference = locate(block.mesh, points[left], reach)
            found, cells, reference, left = left[cells >= 0], cells[cells >= 0], reference[cells >= 0], left[cells < 0]
            values = (
                [_pushed(block, f, cells, reference) for f in range(len(space.layout.fields))] if len(found) else []
            )
            for n, (f, copy, component) in enumerate(space.layout.components if len(found) else ()):
                columns = block.field_dofs(f, block.numberings[f].nodes[cells])[:, :, copy]
                places = np.repeat(found * width + n, columns.shape[1]), columns.ravel()
                rows += scipy.sparse.csr_array((values[f][:, :, component].ravel(), places), rows.shape)
    if len(left):
        raise InputError(f"the point {points[left[0]].tolist()} lies outside the mesh, by more than the tolerance")
    return rows


def _like(space: Space, device: DeviceChoice, dtype: DTypeLike) -> LinearMap:
    return LinearMap(space, space, get_device(device, dtype=as_dtype(dtype)), as_number_type(dtype))


@naming_lack_of_memory
def evaluation(
    element: ElementLike,
    mesh: Mesh,
    points: ArrayLike,
    *,
    tolerance: float = 0.0,
    device: DeviceChoice = None,
    dtype: DTypeLike = "float64",
) -> Matrix:
    """Return the matrix from dofs to the components at points (n, gdim), point by point.

    Its transpose takes the strengths of point sources to their right-hand side. A point may lie outside the mesh by
    `tolerance` times the size of a cell, whose function is then continued.
    """
    space = space_of(mesh, element)
    given = real_array("the points", points).astype(float)
    if given.shape[-1:] != (mesh.cell.gdim,) or given.ndim > 2 or not np.isfinite(given).all():
        raise InputError(f"evaluation: expected finite points of shape (n, {mesh.cell.gdim}), not {given.shape}")
    return Matrix.of_rows(_rows(space, np.atleast_2d(given), tolerance), _like(space, device, dtype), trial=space)


@naming_lack_of_memory
def transfer(
    element: ElementLike,
    mesh: Mesh,
    to_element: ElementLike,
    to_mesh: Mesh,
    *,
    tolerance: float = 0.5,
    device: DeviceChoice = None,
    dtype: DTypeLike = "float64",
) -> Matrix:
    """Return the matrix that interpolates from a space on one mesh to one on another, whose dofs are values at points.

    The meshes' boundaries may differ by `tolerance` times the size of a cell of the first.
    """
    source, target = space_of(mesh, element), space_of(to_mesh, to_element)
    if source.element.value_size() != target.element.value_size() or mesh.cell.gdim != to_mesh.cell.gdim:
        raise InputError(f"transfer: {source.element} and {target.element} differ in their components or dimensions")
    width = len(target.layout.components)
    parts = []
    for f, field in enumerate(target.layout.fields):
        components = [target.layout.components.index((f, copy, 0)) for copy in range(field.copies)]
        points = target.node_points(f)
        parts.append(_rows(source, points, tolerance)[np.add.outer(width * np.arange(len(points)), components).ravel()])
    return Matrix.of_rows(scipy.sparse.vstack(parts), _like(source, device, dtype), target, source)
