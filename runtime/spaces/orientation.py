"""How the dofs on an edge or a face depend on the order of its vertices, where sorting them is impossible."""

from __future__ import annotations

import functools

import numpy as np

from mcfc.cells import cell_named_by
from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.quadrature import Placement, embedding, entities_of, scaled_normal, symmetries
from mcfc.errors import UnsupportedError
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.topology import Topology


def _mapped_values(basis: Basis, other: Basis, symmetry: Placement, points: np.ndarray) -> np.ndarray:
    origin, axes = embedding(basis.cell.name, symmetry)
    values = other.tabulate(origin + points @ axes)
    if basis.mapping == "L2 Piola":
        values = values * np.linalg.det(axes)
    elif basis.mapping != "identity":
        single = axes.T if "covariant" in basis.mapping else np.linalg.det(axes) * np.linalg.inv(axes)
        values = values @ (np.kron(single, single) if basis.mapping.startswith("double") else single)
    return values


def seen_from(basis: Basis, other: Basis, symmetry: Placement) -> np.ndarray:
    """Return the dofs (rows) of the functions of `other` (columns), on a cell whose vertices are taken in an order."""
    points, matrix = basis.dual()
    return np.tensordot(matrix, _mapped_values(basis, other, symmetry, points), ([2, 1], [0, 2]))


@functools.cache
def require_symmetry(basis: Basis) -> None:
    """Sorting the vertices of a simplex must leave an element's functions as they are."""
    points = np.random.default_rng(0).dirichlet(np.ones(basis.cell.tdim + 1), basis.size + 5)[:, 1:]
    own = basis.tabulate(points)
    for symmetry in symmetries(basis.cell.name):
        turned = _mapped_values(basis, basis, symmetry, points)
        # An element in float32 gives its coefficients to 7 digits.
        if abs(np.einsum("pic,ij->pjc", own, seen_from(basis, basis, symmetry)) - turned).max() > 1e-4 * abs(own).max():
            raise UnsupportedError(f"{basis} is not supported: its functions depend on the order of a cell's vertices")


def signed_permutation(basis: Basis, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the sign of the one entry in each column."""
    if not (np.allclose(block, block.round(), atol=1e-8) and (abs(block.round()).sum(axis=0) == 1).all()):
        raise UnsupportedError(f"{basis} is not supported: turning a face mixes its dofs")
    return abs(block).argmax(axis=0), block.round().sum(axis=0).astype(np.int8)


@functools.cache
def _reordering(basis: Basis, dimension: int, entity: int, vertices: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Return the position and sign of an entity's dofs among those that are defined by an order of its vertices.

    The latter are the dofs of the cell's first such entity, after a symmetry has moved that onto this one.
    """
    first = entities_of(basis.cell.name, dimension)[0]
    symmetry = next(s for s in symmetries(basis.cell.name) if tuple(s[v] for v in first) == vertices)
    dofs = basis.entity_dofs[dimension]
    return signed_permutation(basis, seen_from(basis, basis, symmetry)[np.ix_(dofs[0], dofs[entity])])


def canonical_orders(topology: Topology, dimension: int, entity: int) -> tuple[list[Placement], np.ndarray]:
    """List an entity's vertex orders, and pick for each cell the one that starts at the lowest global vertices."""
    local = entities_of(topology.cell.name, dimension)[entity]
    orders = [tuple(local[n] for n in order) for order in symmetries(cell_named_by(dimension, len(local)))]
    vertices = topology.ranks
    count = int(vertices.max(initial=0)) + 1
    return orders, np.argmin([vertices[:, o[0]].astype(np.int64) * count + vertices[:, o[1]] for o in orders], axis=0)


def entity_dof_order(mesh: Mesh, basis: Basis, dimension: int, entity: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (cells or 1, dofs) positions and signs of an entity's dofs among its global ones."""
    cell = mesh.cell
    count = len(basis.entity_dofs[dimension][entity])
    positions = np.arange(count)[None]
    signs = np.ones((1, count), np.int8)
    if dimension in (0, cell.tdim):
        return positions, signs
    orders = [entities_of(cell.name, dimension)[entity]]
    chosen = np.zeros(mesh.num_cells, np.int8)
    if not cell.is_simplex():
        orders, chosen = canonical_orders(mesh.topology, dimension, entity)
        tables = [_reordering(basis, dimension, entity, order) for order in orders]
        positions, signs = (np.array(column)[chosen] for column in zip(*tables, strict=True))
    if cell.gdim > cell.tdim and basis.mapping == "contravariant Piola":
        # A surface has no orientation to go by. The flux counts as leaving the first of an edge's cells.
        leaves = [np.linalg.det([scaled_normal(cell.name, o), embedding(cell.name, o)[1][0]]) > 0 for o in orders]
        is_first = mesh.connectivity.first_cells_of_facets()[mesh.topology.entities(1)[0][:, entity]] == mesh.order
        signs = signs * np.where(np.array(leaves)[chosen] == is_first, 1, -1).astype(np.int8)[:, None]
    return positions, signs
