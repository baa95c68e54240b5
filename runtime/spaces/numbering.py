"""Global numbers for the functions of a basis."""

from __future__ import annotations

import numpy as np

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.layout import keeps_user_order, needs_signs
from mcfc.runtime.memory import require_count
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.ordering import by_first_use
from mcfc.runtime.meshes.partition import Numbering
from mcfc.runtime.spaces.orientation import entity_dof_order


def _number(mesh: Mesh, basis: Basis) -> Numbering:
    shape = (mesh.num_cells, basis.size)
    tdim = mesh.cell.tdim
    require_count("dofs of cells", shape[0] * shape[1], 24)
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


def numbering_of(mesh: Mesh, basis: Basis) -> Numbering:
    known = mesh.connectivity.derived
    if ("numbering", basis) not in known:
        known["numbering", basis] = mesh.partition.renumbered(basis, _number(mesh, basis))
    return known["numbering", basis]


def node_coordinates(mesh: Mesh) -> np.ndarray:
    """Return the geometry as the (nodes, gdim) dofs of its own element."""
    connectivity = mesh.connectivity
    if "points of nodes" not in connectivity.derived:
        numbering = numbering_of(mesh, connectivity.basis)
        points = np.empty(numbering.count, np.int32)
        points[numbering.nodes] = connectivity.nodes
        connectivity.derived["points of nodes"] = points
    return mesh.points[connectivity.derived["points of nodes"]]
