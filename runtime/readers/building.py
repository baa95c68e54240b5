"""From what a file holds to a mesh."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcfc.cells import Cell
from mcfc.codegen.fem.quadrature import entity_cell
from mcfc.errors import InputError, MeshError
from mcfc.forms.measures import Tag
from mcfc.runtime.meshes import validation
from mcfc.runtime.meshes.connectivity import describe_cell
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.node_orders import lattice, matching
from mcfc.runtime.meshes.ordering import number_rows
from mcfc.runtime.meshes.tagging import Entity
from mcfc.runtime.readers.node_sets import NodeSets
from mcfc.runtime.readers.raw import CellBlock, Groups, RawMesh

_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}


class _Cells(NamedTuple):
    cell: Cell
    rows: np.ndarray
    labels: np.ndarray | None
    tags: Groups


def _merged(raw: RawMesh, dimension: int, parts: Iterable[Groups]) -> Groups:
    """Join the groups of several blocks, under their numbers and their names."""
    collected: dict[Tag, list[np.ndarray]] = {}
    for part in parts:
        for tag, members in part.items():
            name = raw.names.get((dimension, tag)) if isinstance(tag, int) else None
            for key in (tag, name):
                if key is not None and len(members):
                    collected.setdefault(key, []).append(members)
    return {tag: np.concatenate(members) for tag, members in collected.items()}


def _top_cells(raw: RawMesh) -> _Cells:
    filled = [block for block in raw.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in filled), default=0)
    if not dimension:
        hint = f"; {validation.PHYSICAL_GROUPS}" if raw.node_order == "gmsh" else ""
        raise MeshError(f"the file holds no cells{hint}")
    blocks = [block for block in filled if block.dimension == dimension]
    starts = np.cumsum([0] + [len(block.nodes) for block in blocks])
    labelled = [block.labels for block in blocks if block.labels is not None]
    labels = np.concatenate(labelled) if len(labelled) == len(blocks) else None
    kinds = [f"{block.cell} with {block.nodes.shape[1]} nodes" for block in blocks]
    for kind, start in zip(kinds, starts, strict=False):
        if kind != kinds[0]:
            raise MeshError(
                f"mixed kinds of cell are not supported: {describe_cell(int(start), labels)} is a {kind}, "
                f"cell 0 a {kinds[0]}"
            )
    if blocks[0].cell in ("prism", "pyramid"):
        raise MeshError(f"cell 0 is a {blocks[0].cell}, which is not supported")
    shifted = [
        {tag: rows + start for tag, rows in block.tags.items()} for block, start in zip(blocks, starts, strict=False)
    ]
    rows = np.vstack([block.nodes for block in blocks]).astype(np.int64)
    validation.check_indices(rows, len(raw.points), labels)
    return _Cells(Cell(blocks[0].cell), rows, labels, _merged(raw, dimension, shifted))


def _without_repeats(cells: _Cells) -> _Cells:
    numbers, count = number_rows(np.sort(cells.rows, axis=1))
    if count == len(numbers):
        return cells
    kept = np.sort(np.unique(numbers, return_index=True)[1])
    position = np.empty(count, np.int64)
    position[numbers[kept]] = np.arange(count)
    tags = {tag: position[numbers[members]] for tag, members in cells.tags.items()}
    return _Cells(cells.cell, cells.rows[kept], None if cells.labels is None else cells.labels[kept], tags)


def _chosen_axes(points: np.ndarray, cells: _Cells, axes: str | None) -> np.ndarray:
    is_used = np.zeros(len(points), bool)
    is_used[cells.rows] = True
    if axes is None:
        while points.shape[1] > cells.cell.tdim and not points[is_used, -1].any():
            points = points[:, :-1]
        return points
    if not isinstance(axes, str) or not set(axes) <= set("xyz") or not cells.cell.tdim <= len(set(axes)) == len(axes):
        raise InputError(f"axes: expected at least {cells.cell.tdim} of the letters x, y and z, not {axes!r}")
    dropped = sorted(set(validation.varying_axes(points[is_used])) - set(axes))
    if dropped:
        raise MeshError(f"axes={axes!r} would drop {dropped[0]}, which varies over the mesh")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[:, ["xyz".index(axis) for axis in axes]]


def _inner_nodes(cell: Cell, outer: np.ndarray, order: str) -> np.ndarray:
    """Return the middles of faces and cells, from the (cells, nodes, gdim) nodes of serendipity cells."""
    nodes = lattice(cell.name, 2, order)
    powers = np.array([p for p in np.ndindex((3,) * cell.tdim) if p.count(2) < 2])
    monomials = (nodes[:, None] ** powers).prod(axis=2)
    weights = monomials[len(powers) :] @ np.linalg.inv(monomials[: len(powers)])
    # These weights are quarters, and differences are 0 along a flat side, which so stays exactly flat.
    weights = np.round(4 * weights) / 4
    origins = outer[:, abs(weights).argmax(axis=1)]
    inner = [origins[:, n] + row @ (outer - origins[:, n, None]) for n, row in enumerate(weights)]
    return np.stack(inner, axis=1)


def _completed(cells: _Cells, points: np.ndarray, order: str) -> tuple[np.ndarray, np.ndarray]:
    """Add to serendipity cells the nodes in the middle of faces and cells, which leaves their shape as it is."""
    added = _inner_nodes(cells.cell, points[cells.rows], order)
    new = len(points) + np.arange(added.shape[0] * added.shape[1]).reshape(added.shape[:2])
    return np.vstack([points, added.reshape(-1, points.shape[1])]), np.hstack([cells.rows, new])


def _hexahedra_in_vtk_order(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Put the nodes of 27-node hexahedra in VTK's order.

    Abaqus, MED and the versions of VTK's format agree on the vertices alone, and their writers do not always follow
    them. So the order is read off the cell that is most like a parallelepiped.
    """
    nodes = lattice("hexahedron", 2, "vtk")
    corners = np.hstack([nodes[:8], np.ones((8, 1))])
    sample = points[rows[:: max(1, len(rows) // 200)]]
    affine = np.hstack([nodes, np.ones((27, 1))]) @ np.linalg.pinv(corners) @ sample[:, :8]
    gaps = np.linalg.norm(affine[:, :, None] - sample[:, None], axis=3).min(axis=2).max(axis=1)
    best = int(np.argmin(gaps / np.maximum(np.ptp(sample, axis=1).max(axis=1), np.finfo(float).tiny)))
    columns = matching(affine[best], sample[best])
    is_permutation = len(set(columns)) == 27 and (columns[:8] == np.arange(8)).all()
    return rows[:, columns] if is_permutation else rows


def _lower_groups(raw: RawMesh, cell: Cell, dimension: int) -> Groups:
    """Return the vertices of the tagged entities of a dimension."""
    kind = entity_cell(cell.name, dimension)
    blocks = [block for block in raw.blocks if block.dimension == dimension and block.tags]
    if any(block.cell != kind for block in blocks):
        raise MeshError("the tagged facets are of another kind than the cells' own")
    corners = Cell(kind).num_vertices()
    return _merged(raw, dimension, [{t: b.nodes[rows, :corners] for t, rows in b.tags.items()} for b in blocks])


def _lie_on_mesh(mesh: Mesh, dimension: int, rows: np.ndarray) -> np.ndarray:
    validation.check_indices(rows, len(mesh.points), None)
    return mesh.topology.find(dimension, mesh.connectivity.point_vertices[rows]) >= 0


def _require_nothing_lost(mesh: Mesh, block: CellBlock) -> None:
    fits = np.zeros(len(block.nodes), bool)
    if block.cell == entity_cell(mesh.cell.name, block.dimension):
        fits = _lie_on_mesh(mesh, block.dimension, block.nodes[:, : Cell(block.cell).num_vertices()])
    if not fits.all():
        which = "a cell" if block.labels is None else f"element {block.labels[fits.argmin()]}"
        raise MeshError(
            f"cells of several dimensions are not supported: {which} is a {block.cell} that lies on no {mesh.cell.name}"
        )


def _skin(mesh: Mesh, rows: np.ndarray) -> np.ndarray:
    """Return the facets of some cells that lie on the boundary."""
    dimension = mesh.cell.tdim - 1
    numbers, _ = number_rows(np.sort(np.vstack([mesh.cells[:, : rows.shape[1]], rows]), axis=1))
    chosen = np.isin(numbers[: mesh.num_cells], numbers[mesh.num_cells :])
    facets = np.unique(mesh.topology.entities(dimension)[0][chosen[mesh.order]])
    return mesh.connectivity.entity_points(dimension)[facets[mesh.topology.facet_uses[facets] == 1]]


def _with_lower_tags(mesh: Mesh, raw: RawMesh, file_points: int) -> Mesh:
    tdim = mesh.cell.tdim
    facets = _lower_groups(raw, mesh.cell, tdim - 1)
    edges = _lower_groups(raw, mesh.cell, 1) if tdim == 3 else {}
    vertices = _lower_groups(raw, mesh.cell, 0)
    # A tagged point or curve need not be part of the mesh: it can be the centre of a circle, or an axis.
    for dimension, groups in enumerate((vertices, edges)):
        for tag, rows in list(groups.items()):
            groups[tag] = rows[_lie_on_mesh(mesh, dimension, rows)]
    for tag, rows in raw.skins.items():
        facets[tag] = np.vstack([_skin(mesh, rows), *([facets[tag]] if tag in facets else [])])
    loose = set()
    node_sets = NodeSets(mesh, file_points)
    for tag, members in raw.node_sets.items():
        found = node_sets.resolve(members)
        vertices[tag] = found.vertices
        facets.setdefault(tag, found.facets)
        edges.setdefault(tag, found.edges)
        if found.has_loose_nodes:
            loose.add(tag)
    tags = {Entity.FACET: vertices if tdim == 1 else facets, Entity.EDGE: edges, Entity.VERTEX: vertices}
    filled = {kind: {tag: rows for tag, rows in groups.items() if len(rows)} for kind, groups in tags.items()}
    return mesh.with_tagging(mesh.tagging.replaced(mesh.points, filled, frozenset(loose)))


def build(raw: RawMesh, axes: str | None = None) -> Mesh:
    cells = _top_cells(raw)
    if raw.repeats_cells:
        cells = _without_repeats(cells)
    points = _chosen_axes(np.asarray(raw.points, float), cells, axes)
    validation.check_finite(points, cells.rows, cells.labels)
    rows = cells.rows
    if (cells.cell.name, rows.shape[1]) in _SERENDIPITY:
        points, rows = _completed(cells, points, raw.node_order)
    elif (cells.cell.name, rows.shape[1], raw.node_order, points.shape[1]) == ("hexahedron", 27, "vtk", 3):
        rows = _hexahedra_in_vtk_order(rows, points)
    mesh = Mesh(points, rows, cells.cell, cells.tags, node_order=raw.node_order, _labels=cells.labels)
    for block in raw.blocks:
        if raw.all_cells_count and block.dimension < mesh.cell.tdim:
            _require_nothing_lost(mesh, block)
    return _with_lower_tags(mesh, raw, len(raw.points))
