"""Meshes that are made of some cells or facets of another."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import numpy as np

from mcfc.cells import Cell, Support
from mcfc.codegen.fem.quadrature import entities_of, place
from mcfc.errors import InputError, MeshError, UnsupportedError
from mcfc.forms.measures import SYMBOLS, Measure, MeasureSum
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes.mesh import CutFrom, Mesh, require_mesh
from mcfc.runtime.meshes.node_orders import lattice, matching
from mcfc.runtime.meshes.tagging import Entity


class Submesh(NamedTuple):
    mesh: Mesh
    #: For each cell or facet of the parent, the cell of the submesh or −1. Both are internal numbers.
    cell_of: np.ndarray


def entities_in(mesh: Mesh, support: Support) -> np.ndarray:
    """Return the cells or the facets that a submesh is made of."""
    entity = Entity.FACET if support.of_facets else Entity.CELL
    chosen = np.zeros(mesh.topology.entities(entity.dimension(mesh.cell.tdim))[1], bool)
    for kind, tags in support.regions:
        mesh.tagging.warn_of_missing(entity, tags or (), SYMBOLS[kind])
        found = np.arange(len(chosen)) if tags is None else mesh.tagging.tagged(entity, tags)
        if support.of_facets:
            found = found[(mesh.topology.facet_uses[found] == 1) == (kind == "exterior_facet")]
        chosen[found] = True
    if not chosen.any():
        raise MeshError(f"a submesh of the {support} would have no cells")
    ids = np.flatnonzero(chosen)
    return ids if support.of_facets else ids[np.argsort(mesh.order[ids])]


def _untagged(mesh: Mesh, ids: np.ndarray, of_facets: bool) -> Mesh:
    """Return the mesh of some entities. It keeps all points, so that sorted simplices agree with the parent's."""
    if not of_facets:
        return Mesh(mesh.points, mesh.cells[mesh.order[ids]], mesh.cell, node_order="basix")
    name = mesh.cell.name
    kind = Cell(mesh.cell.facet_cellname(), mesh.cell.gdim)
    own = lattice(kind.name, mesh.degree, "basix")
    whole = lattice(name, mesh.degree, "basix")
    columns = np.array([matching(place(name, facet, own), whole) for facet in entities_of(name, kind.tdim)])
    cells, local = mesh.topology.occurrences(kind.tdim)
    return Mesh(mesh.points, mesh.connectivity.nodes[cells[ids, None], columns[local[ids]]], kind, node_order="basix")


def _inherited_tags(mesh: Mesh, sub: Mesh, cell_of: np.ndarray) -> dict[Entity, Any]:
    """Each entity of the submesh keeps the tags that it has in the parent."""
    tags: dict[Entity, Any] = {}
    for kind in Entity:
        dimension = kind.dimension(sub.cell.tdim)
        if kind == Entity.EDGE and sub.cell.tdim < 3:
            continue
        source = next(own for own in Entity if own.dimension(mesh.cell.tdim) == dimension)
        if kind == Entity.CELL:
            cells = {tag: cell_of[group] for tag, group in mesh.tagging.groups[source].items()}
            tags[kind] = {tag: sub.order[own[own >= 0]] for tag, own in cells.items()}
        else:
            rows = {tag: group[:, None] if group.ndim == 1 else group for tag, group in mesh.tags(source).items()}
            tags[kind] = {tag: own[sub.connectivity.find(dimension, own) >= 0] for tag, own in rows.items()}
    return tags


def _tagged(mesh: Mesh, support: Support) -> Submesh:
    if mesh.comm is not None or mesh.ufl_domain().is_periodic:
        raise UnsupportedError("submeshes of a distributed or a periodic mesh are not supported")
    if support.of_facets and (len(mesh.cell.facet_cellnames()) > 1 or mesh.cell.tdim == 1):
        raise UnsupportedError(f"submeshes of the facets of {mesh.cell.name} cells are not supported")
    ids = entities_in(mesh, support)
    # Meshes that differ in their tags or points share a submesh's numbering if it has the same entities.
    key = "submesh", support.of_facets, hashlib.sha256(ids.tobytes()).digest()
    known = mesh.connectivity.derived
    if key not in known:
        plain = _untagged(mesh, ids, support.of_facets)
        cell_of = np.full(mesh.topology.entities(plain.cell.tdim)[1], -1, np.int32)
        cell_of[ids[plain.order]] = np.arange(len(ids))
        known.setdefault(key, Submesh(plain, cell_of))
    plain, cell_of = known[key]
    return Submesh(plain.retagged(_inherited_tags(mesh, plain, cell_of), frozenset()), cell_of)


def submesh_of(mesh: Mesh, support: Support) -> Submesh:
    if mesh.cut_from is not None and mesh.cut_from.support == support:
        return Submesh(mesh, np.arange(mesh.num_cells))
    if support not in mesh.submeshes:
        if support not in mesh.tagging.derived:
            mesh.tagging.derived.setdefault(support, _tagged(mesh, support))
        tagged, cell_of = mesh.tagging.derived[support]
        own = Mesh.of_tagging(mesh.points, tagged.tagging, {})
        own.cut_from = CutFrom(mesh, support, _pickled)
        mesh.submeshes.setdefault(support, Submesh(own, cell_of))
    return mesh.submeshes[support]


@naming_lack_of_memory
def submesh(mesh: Mesh, measure: Measure | MeasureSum) -> Mesh:
    """Return the mesh of what a measure runs over: dx("steel"), ds(1), dS("interface"), or ds + dS for all facets."""
    measures = measure.measures if isinstance(measure, MeasureSum) else [measure]
    kinds = {getattr(own, "kind", "").split("_")[-1] for own in measures}
    if kinds not in ({"cell"}, {"facet"}) or (kinds == {"cell"} and len(measures) > 1):
        raise InputError(f"submesh: expected a measure such as dx((1, 2)), ds('top') or ds + dS, not {measure!r:.60}")
    cut_from = require_mesh(mesh).cut_from
    depth = 0 if cut_from is None else cut_from.support.depth + 1
    return submesh_of(mesh, Support(tuple((own.kind, own.tags) for own in measures), depth)).mesh


def restore_submesh(parent: Mesh, support: Support, tags: dict[Entity, Any] | None) -> Mesh:
    """Unpickle a submesh as one of the parent that was pickled with it. `tags` are its own, if it was given any."""
    mesh = submesh_of(parent, support).mesh
    return mesh if tags is None else mesh.retagged(tags, frozenset())


def _pickled(mesh: Mesh) -> tuple[Any, ...]:
    assert mesh.cut_from is not None
    parent, support, _ = mesh.cut_from
    is_as_cut = mesh.tagging is submesh_of(parent, support).mesh.tagging
    return restore_submesh, (parent, support, None if is_as_cut else {kind: dict(mesh.tags(kind)) for kind in Entity})
