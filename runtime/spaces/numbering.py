"""Global numbers for the functions of a basis."""

from __future__ import annotations

import dataclasses

import numpy as np

from mcfc.codegen.fem.basis import Basis, basis_of
from mcfc.codegen.fem.layout import keeps_user_order, needs_signs
from mcfc.codegen.fem.quadrature import symmetries
from mcfc.runtime.memory import require_count
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.ordering import by_first_use
from mcfc.runtime.meshes.partition import Numbering
from mcfc.runtime.meshes.submeshes import Submesh, submesh_of
from mcfc.runtime.meshes.topology import padded
from mcfc.runtime.spaces.by_position import number_by_position
from mcfc.runtime.spaces.orientation import entity_dof_order, require_symmetry, seen_from, signed_permutation


def _number(mesh: Mesh, basis: Basis) -> Numbering:
    shape = (mesh.num_cells, basis.size)
    tdim = mesh.cell.tdim
    require_count("dofs of cells", shape[0] * shape[1], 24)
    if not mesh.cell.is_simplex() and not mesh.cell.is_cube():
        return number_by_position([mesh.partition], basis)[0]
    if mesh.cell.is_simplex() and basis.element.family() == "Basix":
        require_symmetry(basis)
    dimensions = [d for d in range(tdim + 1) if basis.entity_dofs[d][0]]
    if basis.shared_by_all:
        return Numbering(np.zeros(shape, np.int32), None, 1, 1)
    if keeps_user_order(basis) and dimensions == [0]:
        return Numbering(mesh.topology.vertices, None, mesh.num_vertices, mesh.num_vertices)
    if keeps_user_order(basis):
        return Numbering(mesh.order[:, None], None, mesh.num_cells, mesh.num_cells)
    nodes = np.empty(shape, np.int32)
    count = 0
    signs = np.ones(shape, np.int8) if needs_signs(basis, mesh.cell) else None
    for dimension in dimensions:
        entities, total = mesh.topology.entities(dimension)
        for entity, dofs in enumerate(basis.entity_dofs[dimension]):
            positions, flips = entity_dof_order(mesh, basis, dimension, entity)
            nodes[:, dofs] = count + entities[:, entity, None] * len(dofs) + positions
            if signs is not None:
                signs[:, dofs] = flips
        count += total * len(basis.entity_dofs[dimension][0])
    return Numbering(nodes if dimensions == [tdim] else by_first_use(nodes, count)[nodes], signs, count, count)


def _on_facets(mesh: Mesh, submesh: Submesh, inner: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return for each cell and facet the nodes of the submesh's cell there, and their signs. Others get any."""
    own = numbering_of(submesh.mesh, inner)
    cells = submesh.cell_of[mesh.topology.entities(inner.cell.tdim)[0]]
    nodes = own.nodes[cells]
    signs = np.ones(nodes.shape, np.int8) if own.signs is None else own.signs[cells]
    corners = mesh.connectivity.nodes[:, mesh.topology.local(inner.cell.tdim)]
    for order in () if mesh.cell.is_simplex() else symmetries(inner.cell.name)[1:]:
        is_turned = (submesh.mesh.connectivity.nodes[cells][..., list(order)] == corners).all(axis=2)
        if is_turned.any():
            columns, flips = signed_permutation(inner, seen_from(inner, inner, order).T)
            nodes[is_turned] = nodes[is_turned][:, columns]
            signs[is_turned] = signs[is_turned][:, columns] * flips
    return nodes.reshape(len(cells), -1), signs.reshape(len(cells), -1)


def _on_submesh(mesh: Mesh, submesh: Submesh, basis: Basis) -> Numbering:
    own = numbering_of(submesh.mesh, basis.inner)
    cells = submesh.cell_of[mesh.topology.entities(basis.inner.cell.tdim)[0]]
    active = np.repeat(cells >= 0, basis.inner.size, axis=1)
    signs: np.ndarray | None
    if basis.is_on_facets:
        nodes, signs = _on_facets(mesh, submesh, basis.inner)
    else:
        nodes = own.nodes[cells[:, 0]]
        signs = None if own.signs is None else own.signs[cells[:, 0]]
    # A node of the same cell adds no entry to a matrix's rows, and no conflict between cores.
    nodes = np.where(active, nodes, np.take_along_axis(nodes, active.argmax(axis=1)[:, None], 1))
    return Numbering(nodes, signs if needs_signs(basis, mesh.cell) else None, own.count, own.count, active=active)


def _of_blocks(mesh: Mesh, basis: Basis) -> Numbering:
    """The whole of a mixed mesh gets a table with the rows of all blocks, which repeat a node to be as long."""
    blocks = mesh.partition.blocks
    known = blocks[0].connectivity.derived
    key = "blocks", basis_of(basis.element.on(blocks[0].connectivity.cell))
    if key not in known:
        parts = number_by_position(blocks, basis)
        width = max(part.nodes.shape[1] for part in parts)
        whole = dataclasses.replace(parts[0], nodes=np.vstack([padded(p.nodes, width) for p in parts]))
        known.setdefault(key, (parts, whole))
    parts, whole = known[key]
    return whole if len(mesh.blocks) > 1 else parts[mesh.partition.block]


def numbering_of(mesh: Mesh, basis: Basis) -> Numbering:
    """Numberings are compared by identity, so of those that threads make at the same time, the first stays."""
    if len(mesh.partition.blocks) > 1 and not basis.support:
        return _of_blocks(mesh, basis)
    known = mesh.connectivity.derived
    if basis.support:
        submesh = submesh_of(mesh, basis.support)
        if submesh.mesh is mesh:
            return numbering_of(mesh, basis.inner)
        if (submesh.mesh.partition, basis) not in known:
            known.setdefault((submesh.mesh.partition, basis), _on_submesh(mesh, submesh, basis))
        return known[submesh.mesh.partition, basis]
    if ("numbering", basis) not in known:
        known.setdefault(("numbering", basis), mesh.partition.renumbered(basis, _number(mesh, basis)))
    return known["numbering", basis]


def points_of_nodes(mesh: Mesh) -> np.ndarray:
    """Return for each node of the geometry's element the index of its point; 0 if only other kinds of cell have it."""
    connectivity = mesh.connectivity
    if "points of nodes" not in connectivity.derived:
        numbering = numbering_of(mesh, connectivity.basis)
        points = np.zeros(numbering.count, np.int32)
        points[numbering.nodes] = connectivity.nodes
        connectivity.derived["points of nodes"] = points
    return connectivity.derived["points of nodes"]


def node_coordinates(mesh: Mesh) -> np.ndarray:
    """Return the geometry as the (nodes, gdim) dofs of its own element."""
    return mesh.points[points_of_nodes(mesh)]
