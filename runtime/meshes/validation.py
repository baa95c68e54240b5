"""Checks that cells have a volume, and are not turned inside out or folded over their neighbours."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mcfc.cells import Cell
from mcfc.codegen.basis import Basis
from mcfc.codegen.quadrature import embedding, entities_of, scaled_normal
from mcfc.errors import MeshError
from mcfc.runtime.meshes.node_orders import lattice

if TYPE_CHECKING:
    from mcfc.runtime.meshes.mesh import Mesh

_FLAT = 1e-14


def _oriented_volume(tangents: list[np.ndarray]) -> np.ndarray:
    """Return the exterior product of tangents (..., gdim), with its components on the last axis."""
    if len(tangents) == 1:
        return tangents[0]
    if tangents[0].shape[-1] == 2:
        return tangents[0][..., :1] * tangents[1][..., 1:] - tangents[0][..., 1:] * tangents[1][..., :1]
    normal = np.cross(tangents[0], tangents[1])
    return normal if len(tangents) == 2 else np.einsum("...k,...k", normal, tangents[2])[..., None]


def inspect_cells(basis: Basis, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each cell whether it is degenerate, whether it is tangled, and the sign of its Jacobian."""
    cell, degree = basis.cell, basis.element.degree()
    samples = lattice(cell.name, 2 * degree, "basix")[: 1 if degree == 1 and cell.is_simplex() else None]
    tables = [basis.tabulate(samples, (axis,))[:, :, 0] for axis in range(cell.tdim)]
    flat, tangled, signs = np.zeros(len(cells), bool), np.zeros(len(cells), bool), np.ones(len(cells), np.int8)
    step = max(1, 2**15 // len(samples))
    for start in range(0, len(cells), step):
        nodes = points[cells[start : start + step].T]
        noise = abs(nodes[0]).max(axis=1)
        nodes = nodes - nodes[0]
        size = abs(nodes).max(axis=0).max(axis=1)
        nodes /= np.where(size > 0, size, 1)[:, None]
        volumes = _oriented_volume([np.tensordot(table, nodes, 1) for table in tables])
        mean = volumes.mean(axis=0)
        length = np.linalg.norm(mean, axis=1)
        along = np.einsum("pck,ck->pc", volumes, mean)
        # Rounding of the coordinates leaves a flat cell far from the origin some volume.
        tiny = _FLAT + 2e-16 * noise / np.where(size > 0, size, 1)
        flat[start : start + step] = abs(volumes).max(axis=(0, 2)) <= tiny
        tangled[start : start + step] = (along.min(axis=0) < -1e-9 * length**2) | (length <= tiny)
        signs[start : start + step] = np.where(mean[:, 0] < 0, -1, 1)
    return flat, tangled, signs


def _handedness(cell: Cell, vertices: np.ndarray) -> np.ndarray:
    """Return (cells, facets) signs: whether a facet, by rising vertex number, turns about the outward normal."""
    signs = []
    for facet in entities_of(cell.name, cell.tdim - 1):
        sign = np.sign(np.linalg.det(np.vstack([scaled_normal(cell.name, facet), embedding(cell.name, facet)[1]])))
        turn = np.full(len(vertices), sign, np.int8)
        if not cell.is_simplex():
            cycle = vertices[:, [facet[n] for n in ((0, 1) if len(facet) == 2 else (0, 1, 3, 2))]]
            lowest, rows = cycle.argmin(axis=1), np.arange(len(cycle))
            forward = lowest == 0 if len(facet) == 2 else cycle[rows, (lowest + 1) % 4] < cycle[rows, lowest - 1]
            turn = np.where(forward, turn, -turn)
        signs.append(turn)
    return np.stack(signs, axis=1)


def check_mesh(mesh: Mesh) -> None:
    flat, tangled, signs = inspect_cells(mesh.coordinate_basis, mesh.points, mesh.nodes)
    repeated = (np.diff(np.sort(mesh.topology.vertices, axis=1), axis=1) == 0).any(axis=1)
    for bad, fault in (
        (flat | repeated, "is degenerate: it has no volume, or repeats a vertex"),
        (tangled, "is tangled: its Jacobian changes sign"),
    ):
        if bad.any():
            others = f", like {bad.sum() - 1} more" if bad.sum() > 1 else ""
            raise MeshError(f"{mesh.describe_cell(mesh.order[bad].min())} {fault}{others}")
    if mesh.cell.tdim == mesh.cell.gdim:
        facets, count = mesh.topology.entities(mesh.cell.tdim - 1)
        turns = _handedness(mesh.cell, mesh.topology.vertices) * signs[:, None]
        for side in (1, -1):
            crowded = np.flatnonzero(np.bincount(facets[turns == side], minlength=count) > 1)
            if len(crowded):
                a, b = np.sort(mesh.order[((facets == crowded[0]) & (turns == side)).any(axis=1)])[:2]
                raise MeshError(
                    f"the mesh is tangled: {mesh.describe_cell(a)} and {mesh.describe_cell(b)} overlap, "
                    "as they lie on the same side of a facet"
                )
