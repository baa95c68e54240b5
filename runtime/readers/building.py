"""From what a file holds to a mesh."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcfc.cells import Cell, cell_named_by
from mcfc.codegen.fem.quadrature import entities_of, vertices_of
from mcfc.errors import InputError, MeshError
from mcfc.forms.measures import Tag
from mcfc.runtime.meshes import validation
from mcfc.runtime.meshes.connectivity import describe_cell
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.mixed import MixedMesh
from mcfc.runtime.meshes.node_orders import lattice, matching
from mcfc.runtime.meshes.ordering import number_rows
from mcfc.runtime.meshes.tagging import Entity
from mcfc.runtime.meshes.topology import padded
from mcfc.runtime.readers.node_sets import NodeSets
from mcfc.runtime.readers.raw import CellBlock, Groups, RawMesh

_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20), ("prism", 15), ("pyramid", 13)}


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


def _of_one_kind(raw: RawMesh, blocks: list[CellBlock]) -> _Cells:
    starts = np.cumsum([0] + [len(block.nodes) for block in blocks])
    labelled = [block.labels for block in blocks if block.labels is not None]
    labels = np.concatenate(labelled) if len(labelled) == len(blocks) else None
    for block, start in zip(blocks, starts, strict=False):
        if block.nodes.shape[1] != blocks[0].nodes.shape[1]:
            raise MeshError(
                f"mixed degrees are not supported: {describe_cell(int(start), labels)} is a {block.cell} with "
                f"{block.nodes.shape[1]} nodes, and cell 0 one with {blocks[0].nodes.shape[1]}"
            )
    shifted = [
        {tag: rows + start for tag, rows in block.tags.items()} for block, start in zip(blocks, starts, strict=False)
    ]
    rows = np.vstack([block.nodes for block in blocks]).astype(np.int64)
    validation.check_indices(rows, len(raw.points), labels)
    cells = _Cells(Cell(blocks[0].cell), rows, labels, _merged(raw, blocks[0].dimension, shifted))
    return _without_repeats(cells) if raw.repeats_cells else cells


def _top_cells(raw: RawMesh) -> list[_Cells]:
    """Return the cells of the highest dimension, kind by kind."""
    filled = [block for block in raw.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in filled), default=0)
    if not dimension:
        hint = f"; {validation.PHYSICAL_GROUPS}" if raw.node_order == "gmsh" else ""
        raise MeshError(f"the file holds no cells{hint}")
    kinds = dict.fromkeys(block.cell for block in filled if block.dimension == dimension)
    return [_of_one_kind(raw, [block for block in filled if block.cell == kind]) for kind in kinds]


def _without_repeats(cells: _Cells) -> _Cells:
    numbers, count = number_rows(np.sort(cells.rows, axis=1))
    if count == len(numbers):
        return cells
    kept = np.sort(np.unique(numbers, return_index=True)[1])
    position = np.empty(count, np.int64)
    position[numbers[kept]] = np.arange(count)
    tags = {tag: position[numbers[members]] for tag, members in cells.tags.items()}
    return _Cells(cells.cell, cells.rows[kept], None if cells.labels is None else cells.labels[kept], tags)


def _chosen_axes(points: np.ndarray, kinds: list[_Cells], axes: str | None) -> np.ndarray:
    is_used = np.zeros(len(points), bool)
    for cells in kinds:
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
    count = outer.shape[1]
    # The middle of a quadrilateral or a hexahedron is a sum over its vertices and the middles of its edges.
    weights = np.zeros((len(nodes) - count, count))
    corners = vertices_of(cell.name)
    for dimension, of_vertex, of_edge in ((2, -0.25, 0.5), (3, -0.25, 0.25))[: cell.tdim - 1]:
        for entity in entities_of(cell.name, dimension):
            if len(entity) == 2**dimension:
                (row,) = matching(corners[list(entity)].mean(axis=0)[None], nodes) - count
                edges = [edge for edge in entities_of(cell.name, 1) if set(edge) <= set(entity)]
                weights[row, matching(corners[list(entity)], nodes)] = of_vertex
                weights[row, matching(corners[np.array(edges)].mean(axis=1), nodes)] = of_edge
    # Differences are 0 along a flat side, which so stays exactly flat.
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


def _lower_groups(raw: RawMesh, mesh: Mesh, dimension: int) -> dict[Tag, list[np.ndarray]]:
    """Return the vertices of the tagged entities of a dimension."""
    kinds = {cell_named_by(dimension, len(own)) for b in mesh.blocks for own in entities_of(b.cell.name, dimension)}
    groups: dict[Tag, list[np.ndarray]] = {}
    for block in raw.blocks:
        if block.dimension == dimension and block.tags:
            if block.cell not in kinds:
                raise MeshError("the tagged facets are of another kind than the cells' own")
            corners = block.nodes[:, : Cell(block.cell).num_vertices()]
            for tag, rows in _merged(raw, dimension, [block.tags]).items():
                groups.setdefault(tag, []).append(corners[rows])
    return groups


def _lie_on_mesh(mesh: Mesh, dimension: int, rows: np.ndarray) -> np.ndarray:
    validation.check_indices(rows, len(mesh.points), None)
    return np.any([block.connectivity.find(dimension, rows) >= 0 for block in mesh.blocks], axis=0)


def _require_nothing_lost(mesh: Mesh, blocks: list[CellBlock]) -> None:
    """The blocks are of one kind. They are looked up together, since each search passes over the mesh."""
    cell = Cell(blocks[0].cell)
    fits = _lie_on_mesh(mesh, cell.tdim, np.vstack([block.nodes[:, : cell.num_vertices()] for block in blocks]))
    for block, own in zip(blocks, _split_like(fits, [block.nodes for block in blocks]), strict=True):
        if not own.all():
            which = "a cell" if block.labels is None else f"element {block.labels[own.argmin()]}"
            raise MeshError(
                f"cells of several dimensions are not supported: {which} is a {cell} that lies on no {mesh.cell.name}"
            )


def _split_like(whole: np.ndarray, parts: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(whole, np.cumsum(list(map(len, parts)))[:-1])


def _skins(mesh: Mesh, sets: list[np.ndarray]) -> list[np.ndarray]:
    """Return for each set of cells, given by their vertices, the facets that lie on the boundary."""
    dimension = mesh.cell.tdim - 1
    corners = mesh.cells[mesh.order, : mesh.cell.num_vertices()]
    numbers, count = number_rows(np.sort(np.vstack([corners, *sets]), axis=1))
    cell_of = np.empty(count, np.int64)
    cell_of[numbers[: mesh.num_cells]] = np.arange(mesh.num_cells)
    points = mesh.connectivity.entity_points(dimension)
    is_outside = mesh.partition.boundary_facets()
    facets = map(np.unique, _split_like(mesh.topology.entities(dimension)[0][cell_of[numbers[mesh.num_cells :]]], sets))
    return [points[own[is_outside[own]]] for own in facets]


def _stacked(groups: dict[Tag, list[np.ndarray]]) -> Groups:
    filled = {tag: [rows for rows in parts if len(rows)] for tag, parts in groups.items()}
    width = max((rows.shape[1] for parts in filled.values() for rows in parts), default=0)
    return {tag: np.vstack([padded(rows, width) for rows in parts]) for tag, parts in filled.items() if parts}


def _with_lower_tags(mesh: Mesh, raw: RawMesh, file_points: int) -> Mesh:
    tdim = mesh.cell.tdim
    facets = _lower_groups(raw, mesh, tdim - 1)
    edges = _lower_groups(raw, mesh, 1) if tdim == 3 else {}
    vertices = _lower_groups(raw, mesh, 0)
    # A tagged point or curve need not be part of the mesh: it can be the centre of a circle, or an axis.
    for dimension, groups in enumerate((vertices, edges)):
        for tag, parts in groups.items():
            groups[tag] = [rows[_lie_on_mesh(mesh, dimension, rows)] for rows in parts]
    for block in mesh.blocks:
        corners = block.cell.num_vertices()
        sets = [(tag, rows) for tag, parts in raw.skins.items() for rows in parts if rows.shape[1] == corners]
        for (tag, _), skin in zip(sets, _skins(block, [rows for _, rows in sets]) if sets else (), strict=True):
            facets.setdefault(tag, []).append(skin)
    loose = set()
    node_sets = [NodeSets(block, file_points) for block in mesh.blocks]
    for tag, members in raw.node_sets.items():
        found = [own.resolve(members) for own in node_sets]
        on_facets = np.concatenate([own.facets.ravel() for own in found])
        vertices[tag] = [np.unique(np.vstack([own.vertices for own in found]), axis=0)]
        facets.setdefault(tag, [own.facets for own in found])
        # Cells of one kind may touch the facets of another, and would take their chords for edges of the set.
        is_chord = [np.isin(own.edges, on_facets).all(axis=1) & (len(found) > 1) for own in found]
        edges.setdefault(tag, [own.edges[~chords] for own, chords in zip(found, is_chord, strict=True)])
        if any(own.has_loose_nodes for own in found):
            loose.add(tag)
    tags = {Entity.FACET: vertices if tdim == 1 else facets, Entity.EDGE: edges, Entity.VERTEX: vertices}
    return mesh.retagged({kind: _stacked(groups) for kind, groups in tags.items()}, frozenset(loose))


def _mesh(points: np.ndarray, kinds: list[_Cells], node_order: str) -> Mesh:
    if len(kinds) == 1:
        (cells,) = kinds
        return Mesh(points, cells.rows, cells.cell, cells.tags, node_order=node_order, _labels=cells.labels)
    tags: dict[Tag, list[np.ndarray]] = {}
    first = 0
    for cells in kinds:
        for tag, members in cells.tags.items():
            tags.setdefault(tag, []).append(first + members)
        first += len(cells.rows)
    return MixedMesh(
        points,
        {cells.cell: cells.rows for cells in kinds},
        {tag: np.concatenate(parts) for tag, parts in tags.items()},
        node_order=node_order,
        _labels={cells.cell: cells.labels for cells in kinds},
    )


def build(raw: RawMesh, axes: str | None = None) -> Mesh:
    kinds = _top_cells(raw)
    points = _chosen_axes(np.asarray(raw.points, float), kinds, axes)
    for n, cells in enumerate(kinds):
        validation.check_finite(points, cells.rows, cells.labels)
        rows = cells.rows
        if (cells.cell.name, rows.shape[1]) in _SERENDIPITY:
            points, rows = _completed(cells, points, raw.node_order)
        elif (cells.cell.name, rows.shape[1], raw.node_order, points.shape[1]) == ("hexahedron", 27, "vtk", 3):
            rows = _hexahedra_in_vtk_order(rows, points)
        kinds[n] = cells._replace(rows=rows)
    mesh = _mesh(points, kinds, raw.node_order)
    lower = [block for block in raw.blocks if raw.all_cells_count and block.dimension < mesh.cell.tdim]
    for kind in dict.fromkeys(block.cell for block in lower):
        _require_nothing_lost(mesh, [block for block in lower if block.cell == kind])
    return _with_lower_tags(mesh, raw, len(raw.points))
