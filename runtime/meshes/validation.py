"""Checks of a mesh's arrays, and that its cells have a volume and are not inside out or folded over each other."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcfc import cells as symbolic
from mcfc.cells import Cell
from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.layout import coordinate_basis
from mcfc.codegen.fem.quadrature import embedding, entities_of, scaled_normal
from mcfc.errors import MeshError
from mcfc.runtime.memory import require_count
from mcfc.runtime.meshes import node_orders
from mcfc.runtime.meshes.connectivity import Connectivity, describe_cell
from mcfc.runtime.meshes.tags import integers

#: A cell whose volume is less than this part of its size's power is flat but for rounding.
_FLAT = 1e-14
#: Sample points in one piece of work, so that its arrays stay in the cache.
_CHUNK = 2**15
#: Cells that are enough to tell one order of nodes from another.
_SAMPLE = 200
#: A mesh lies in a plane if it is thinner than this part of its width, which allows for coordinates in float32.
_THIN = 1e-6
PHYSICAL_GROUPS = (
    "once a model has physical groups, gmsh saves only their elements, so give the surface or the volume a physical "
    "group too, or set Mesh.SaveAll"
)


def real_points(given: Any) -> np.ndarray:
    """Return a copy of the points that cannot be changed."""
    try:
        points = None if np.iscomplexobj(given) else np.array(given, float, order="C")
    except (TypeError, ValueError):
        points = None
    if points is None:
        raise MeshError("the points must be an array of real numbers")
    points.flags.writeable = False
    return points


def checked_points(given: object, cell: Cell) -> np.ndarray:
    points = real_points(given)
    if points.ndim == 1 and cell.tdim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] not in range(cell.tdim, 4) or cell.gdim not in (cell.tdim, points.shape[1]):
        raise MeshError(f"the points of {cell} cells must have shape (points, {cell.gdim}), not {points.shape}")
    return points


def _geometry_degree(cell: Cell, nodes: int) -> int:
    degrees = range(1, 4 if cell.is_simplex() else 3)
    counts = [len(node_orders.lattice(cell.name, degree, "vtk")) for degree in degrees]
    if nodes not in counts:
        raise MeshError(f"a {cell.name} has {' or '.join(map(str, counts))} nodes, but the cells have {nodes}")
    return degrees[counts.index(nodes)]


def check_finite(points: np.ndarray, rows: np.ndarray, labels: np.ndarray | None) -> None:
    finite = np.isfinite(points).all(axis=1)
    if not finite.all() and not finite[rows].all():
        n, k = np.argwhere(~finite[rows])[0]
        raise MeshError(f"{describe_cell(n, labels)} has a coordinate that is not finite: {points[rows[n, k]]}")


def check_indices(rows: np.ndarray, count: int, labels: np.ndarray | None) -> None:
    if rows.size and (rows.min() < 0 or rows.max() >= count):
        n, k = np.argwhere((rows < 0) | (rows >= count))[0]
        raise MeshError(f"{describe_cell(n, labels)} names point {rows[n, k]}, but there are {count} points")


def checked_cells(
    given: object, cell: Cell, points: np.ndarray, order: str | None, labels: np.ndarray | None
) -> tuple[symbolic.Mesh, np.ndarray]:
    """Return the kind of geometry, and the cells in Basix's order of nodes."""
    rows = integers("the cells", given)
    if rows.shape == (0,):
        rows = rows.reshape(0, cell.num_vertices())
    if rows.ndim != 2:
        raise MeshError(f"the cells must have shape (cells, nodes), not {rows.shape}")
    require_count("nodes of cells", rows.size, 60)
    domain = symbolic.Mesh.of_degree(Cell(cell.name, points.shape[1]), _geometry_degree(cell, rows.shape[1]))
    check_indices(rows, len(points), labels)
    check_finite(points, rows, labels)
    if order not in (None, *node_orders.ORDERS):
        raise MeshError(f"node_order is one of {', '.join(node_orders.ORDERS)}, not {order!r}")
    rows = rows.astype(np.int32)
    if rows.shape[1] > cell.tdim + 1:
        orders = [order] if order else node_orders.ORDERS
        choices = [node_orders.to_basix(cell.name, domain.degree, name) for name in orders]
        sample = rows[:: max(1, len(rows) // _SAMPLE)]
        faults = [_inspect(coordinate_basis(domain), points, sample[:, columns]).tangled.sum() for columns in choices]
        rows = rows[:, choices[int(np.argmin(faults))]]
    rows.flags.writeable = False
    return domain, rows


def _oriented_volume(tangents: list[np.ndarray]) -> np.ndarray:
    """Return the exterior product of tangents (..., gdim), with its components on the last axis."""
    if len(tangents) == 1:
        return tangents[0]
    if tangents[0].shape[-1] == 2:
        return tangents[0][..., :1] * tangents[1][..., 1:] - tangents[0][..., 1:] * tangents[1][..., :1]
    normal = np.cross(tangents[0], tangents[1])
    return normal if len(tangents) == 2 else np.einsum("...k,...k", normal, tangents[2])[..., None]


class _Shapes(NamedTuple):
    """For each cell, whether it is degenerate, whether it is tangled, and the sign of its Jacobian."""

    flat: np.ndarray
    tangled: np.ndarray
    signs: np.ndarray


def _inspect(basis: Basis, points: np.ndarray, cells: np.ndarray) -> _Shapes:
    cell = basis.cell
    degree = basis.element.degree()
    samples = node_orders.lattice(cell.name, 2 * degree, "basix")
    if degree == 1 and cell.is_simplex():
        samples = samples[:1]
    if cell.name == "pyramid":  # its map has no derivative at the apex
        samples = samples[samples[:, 2] < 1]
    tables = [basis.tabulate(samples, (axis,))[:, :, 0] for axis in range(cell.tdim)]
    shapes = _Shapes(np.zeros(len(cells), bool), np.zeros(len(cells), bool), np.ones(len(cells), np.int8))
    step = max(1, _CHUNK // len(samples))
    for start in range(0, len(cells), step):
        chunk = slice(start, start + step)
        nodes = points[cells[chunk].T]
        distance = abs(nodes[0]).max(axis=1)
        nodes = nodes - nodes[0]
        size = abs(nodes).max(axis=0).max(axis=1)
        size[size == 0] = 1
        volumes = _oriented_volume([np.tensordot(table, nodes / size[:, None], 1) for table in tables])
        mean = volumes.mean(axis=0)
        length = np.linalg.norm(mean, axis=1)
        along = np.einsum("pck,ck->pc", volumes, mean)
        # Rounding of the coordinates leaves a flat cell far from the origin some volume.
        tiny = _FLAT + np.finfo(float).eps * distance / size
        shapes.flat[chunk] = abs(volumes).max(axis=(0, 2)) <= tiny
        shapes.tangled[chunk] = (along.min(axis=0) < -1e-9 * length**2) | (length <= tiny)
        shapes.signs[chunk] = np.where(mean[:, 0] < 0, -1, 1)
    return shapes


def _rises_from_lowest(vertices: np.ndarray, facet: tuple[int, ...]) -> np.ndarray:
    """Tell for a facet of a cell that is not sorted whether its own order leads to the lower neighbour first."""
    if len(facet) == 2:
        return vertices[:, facet[0]] < vertices[:, facet[1]]
    cycle = vertices[:, [facet[n] for n in (0, 1, 3, 2) if n < len(facet)]]
    lowest = cycle.argmin(axis=1)
    rows = np.arange(len(cycle))
    return cycle[rows, (lowest + 1) % len(facet)] < cycle[rows, lowest - 1]


def _handedness(cell: Cell, vertices: np.ndarray) -> np.ndarray:
    """Return (cells, facets) signs: whether a facet, by rising vertex number, turns about the outward normal."""
    signs = []
    for facet in entities_of(cell.name, cell.tdim - 1):
        sign = np.sign(np.linalg.det(np.vstack([scaled_normal(cell.name, facet), embedding(cell.name, facet)[1]])))
        turn = np.full(len(vertices), sign, np.int8)
        if not cell.is_simplex():
            turn = np.where(_rises_from_lowest(vertices, facet), turn, -turn)
        signs.append(turn)
    return np.stack(signs, axis=1)


def check_cells(connectivity: Connectivity, points: np.ndarray) -> None:
    cell = connectivity.cell
    topology = connectivity.topology
    shapes = _inspect(connectivity.basis, points, connectivity.nodes)
    repeated = (np.diff(np.sort(topology.ranks, axis=1), axis=1) == 0).any(axis=1)
    for bad, fault in (
        (shapes.flat | repeated, "is degenerate: it has no volume, or repeats a vertex"),
        (shapes.tangled, "is tangled: its Jacobian changes sign"),
    ):
        if bad.any():
            others = f", like {bad.sum() - 1} more" if bad.sum() > 1 else ""
            raise MeshError(f"{connectivity.describe_cell(connectivity.order[bad].min())} {fault}{others}")
    if cell.tdim < cell.gdim or connectivity.seams is not None:  # a seam may mirror its cells
        return
    facets, count = topology.entities(cell.tdim - 1)
    turns = _handedness(cell, topology.vertices) * shapes.signs[:, None]
    for side in (1, -1):
        crowded = np.flatnonzero(np.bincount(facets[turns == side], minlength=count) > 1)
        if len(crowded):
            overlapping = np.sort(connectivity.order[((facets == crowded[0]) & (turns == side)).any(axis=1)])
            first, second = map(connectivity.describe_cell, overlapping[:2])
            raise MeshError(f"the mesh is tangled: {first} and {second} overlap, as they lie on one side of a facet")


def varying_axes(points: np.ndarray) -> str:
    """Name the coordinates that are not the same at all points, such as "xz"."""
    widths = np.ptp(points, axis=0)
    return "".join(name for name, width in zip("xyz", widths, strict=False) if width > _THIN * widths.max())


def remedy_for_mismatch(wanted: Cell, connectivity: Connectivity, points: np.ndarray) -> str:
    """Return the end of a message that says how a mesh could come to have the cells of a form."""
    found = connectivity.cell
    if found.tdim < wanted.tdim:
        return f"; if it is only the boundary, and comes from gmsh: {PHYSICAL_GROUPS}"
    if found.name != wanted.name or found.gdim < wanted.gdim or not len(connectivity.cells):
        return ""
    points = points[connectivity.vertex_points]
    as_it_is = f"write the form for Cell({found.name!r}, {found.gdim})"
    place = "plane" if wanted.gdim == 2 else "line"
    axes = varying_axes(points)
    if len(axes) == wanted.gdim:
        return f"; it lies in a {place} along {' and '.join(axes)}: use read_mesh(path, axes={axes!r}), or {as_it_is}"
    widths = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if (widths[wanted.gdim :] <= _THIN * widths[0]).all():
        return f"; it lies in a tilted {place}: turn its points and drop the last coordinate, or {as_it_is}"
    return f"; it lies in no {place}, so {as_it_is}"
