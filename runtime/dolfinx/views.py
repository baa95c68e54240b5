"""How the cells of a DOLFINx mesh lie in ours, which may be made of another: its parent, or a submesh of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcfc.errors import InputError, MeshError
from mcfc.runtime.dolfinx.mesh import cell_nodes, entity_points
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.submeshes import submesh_of

#: The vertices of a cell and of its twin in another mesh may differ by this part of its size, as in float32.
_SAME_PLACE = 1e-3


class View(NamedTuple):
    """For each cell of a mesh of ours, their cell, and which of its vertices is our first, second and so on."""

    mesh: Mesh
    cells: np.ndarray
    vertex_orders: np.ndarray


class Related(NamedTuple):
    """Cells or facets of the mesh that is integrated over, and the cells of another mesh that they are."""

    entities: np.ndarray
    cells: np.ndarray


def related_entities(domain: Any, other: Any, entity_maps: Sequence[Any]) -> Related:
    """Take UFL's domains, and DOLFINx's entity maps."""
    if other.ufl_cargo() is None:
        raise InputError("every function and argument of the form must be on a DOLFINx mesh")
    here = domain.ufl_cargo().topology
    there = other.ufl_cargo().topology
    if here is there:
        return Related(*[np.arange(len(cell_nodes(domain.ufl_cargo())))] * 2)
    for given in entity_maps:
        if not hasattr(given, "sub_topology_to_topology"):
            raise InputError(f"entity_maps: expected those of dolfinx.mesh.create_submesh, not {type(given).__name__}")
        parent, child = (getattr(own, "_cpp_object", own) for own in (given.topology, given.sub_topology))
        if given.dim == child.dim and {id(parent), id(child)} == {id(here), id(there)}:
            counts = child.index_map(child.dim)
            cells = np.arange(counts.size_local + counts.num_ghosts, dtype=np.int32)
            entities = np.asarray(given.sub_topology_to_topology(cells, False))
            return Related(entities, cells) if parent is here else Related(cells, entities)
    raise InputError("the form has functions on several meshes; give the map between each two as entity_maps=[...]")


def view_of(mesh: Mesh, domain: Any, other: Any, related: Related) -> View:
    """`mesh` is ours for `domain`, and has a tag for the related entities."""
    from mcfc.fenicsx import support_in

    support = support_in(domain, other)
    own, cell_of = submesh_of(mesh, support)
    if support.of_facets:
        dimension = own.cell.tdim
        entities = mesh.connectivity.find(
            dimension, entity_points(mesh, domain.ufl_cargo(), dimension)[related.entities]
        )
    else:
        entities = np.argsort(mesh.order)[related.entities]
    cells = np.empty(own.num_cells, np.int64)
    cells[cell_of[entities]] = related.cells
    corners = own.cell.num_vertices()
    source = other.ufl_cargo()
    ours = own.cell_nodes(slice(None))[:, :corners]
    theirs = source.geometry.x[cell_nodes(source)[cells, :corners], : own.cell.gdim]
    distances = np.linalg.norm(ours[:, :, None] - theirs[:, None], axis=3)
    if (distances.min(axis=2).max(axis=1) > _SAME_PLACE * distances.max(axis=(1, 2))).any():
        raise MeshError("a submesh and its parent have their points in different places; move both alike")
    return View(own, cells, distances.argmin(axis=2))
