"""A DOLFINx mesh as ours, with the tags and the rules of a form's measures."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcfc.algorithms.degree import is_affine, is_polynomial
from mcfc.codegen.fem.quadrature import entity_cell, make_rule, place, symmetries
from mcfc.errors import InputError, UnsupportedError
from mcfc.forms.form import Form, Integral
from mcfc.forms.measures import Tag
from mcfc.forms.preprocessing import dimension_of, rules_and_integrands
from mcfc.runtime.assembly.indexing.entities import entity_of
from mcfc.runtime.dolfinx.owned import EVERYWHERE, owned_entities, tags_of
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.node_orders import lattice, matching
from mcfc.runtime.meshes.tagging import Entity, Occurrences

_meshes: weakref.WeakKeyDictionary[Any, tuple[np.ndarray, Mesh]] = weakref.WeakKeyDictionary()


def cell_nodes(source: Any) -> np.ndarray:
    """Return the points of each cell of a DOLFINx mesh."""
    return source.geometry.dofmaps[0] if hasattr(source.geometry, "dofmaps") else source.geometry.dofmap


def mesh_of(domain: Any) -> Mesh:
    """Return this rank's cells of a UFL domain from DOLFINx, with its ghosts. It stays the same until a point moves."""
    source = domain.ufl_cargo()
    if source is None:
        raise InputError("the form is not built on a DOLFINx mesh; give it to runtime.assemble with a mesh")
    points = source.geometry.x
    element = domain.ufl_coordinate_element()
    if domain not in _meshes or not np.array_equal(_meshes[domain][0], points):
        from mcfc.fenicsx.elements import translate_domain

        own = translate_domain(domain)
        nodes = lattice(own.cell.name, own.degree, "basix")
        theirs = element.basix_element.points
        if theirs.shape != nodes.shape or not np.allclose(theirs[matching(nodes, theirs)], nodes, atol=1e-6):
            raise UnsupportedError("a geometry whose nodes are not equispaced Lagrange points is not supported")
        table = cell_nodes(source)
        mesh = Mesh(points[:, : own.cell.gdim], table[:, matching(nodes, theirs)], own.cell, node_order="basix")
        _meshes[domain] = points.copy(), mesh
    return _meshes[domain][1]


def _label(kind: str, tag: Any, form: int) -> str:
    """Tags become names, as a number would choose the '+' side, and each measure of each form can have its own."""
    return f"{tag} ({kind.replace('_', ' ')}{f' of block {form}' if form else ''})"


def entity_points(mesh: Mesh, source: Any, dimension: int) -> np.ndarray:
    """Return the vertices of each of DOLFINx's entities of a dimension."""
    local = mesh.topology.local(dimension)
    source.topology.create_entities(dimension)
    source.topology.create_connectivity(mesh.cell.tdim, dimension)
    numbers = source.topology.connectivity(mesh.cell.tdim, dimension).array
    rows = np.empty((numbers.max() + 1, local.shape[1]), np.int32)
    rows[numbers] = mesh.cells[:, local].reshape(-1, local.shape[1])
    return rows


def _named(mesh: Mesh, source: Any, dimension: int, indices: np.ndarray) -> np.ndarray:
    """Return DOLFINx's entities as our tags name them: cells by their index, and others by their vertices."""
    return indices if dimension == mesh.cell.tdim else entity_points(mesh, source, dimension)[indices]


def _occurrences(mesh: Mesh, kind: str, entities: Any) -> Occurrences:
    """Read DOLFINx's list of cells, or of a cell and a local entity for each side."""
    numbers = np.asarray(entities, np.int64)
    if kind == "cell":
        numbers = np.stack([numbers, np.zeros_like(numbers)], axis=-1)
    pairs = numbers.reshape(-1, 2 if kind == "interior_facet" else 1, 2)
    dimension = dimension_of(kind, mesh.ufl_domain())
    if ((pairs < 0) | (pairs >= [mesh.num_cells, len(mesh.topology.local(dimension))])).any():
        raise InputError(f"the subdomain_data of {kind} integrals names a cell or a local entity that does not exist")
    return Occurrences(*mesh.connectivity.from_user(dimension, pairs[..., 0], pairs[..., 1]))


def subdomain_data(form: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for integral in form.integrals():
        kind = integral.integral_type()
        data = integral.subdomain_data()
        if data is not None and found.setdefault(kind, data) is not data:
            raise InputError(f"all {kind} integrals of a form must have the same subdomain_data")
    return found


def tagged_mesh(domain: Any, forms: Sequence[Any], related: Mapping[Any, np.ndarray]) -> Mesh:
    """Return the mesh with the subdomain data of some forms, and a tag for the entities of each related domain."""
    from mcfc.fenicsx import label_of

    mesh = mesh_of(domain)
    source = domain.ufl_cargo()
    tdim = mesh.cell.tdim
    tags: dict[Entity, dict[Tag, np.ndarray]] = {}
    listed: dict[Tag, Occurrences] = {}
    for other, entities in related.items():
        dimension = other.ufl_cargo().topology.dim
        entity = Entity.CELL if dimension == tdim else Entity.FACET
        tags.setdefault(entity, {})[label_of(other)] = _named(mesh, source, dimension, entities)
    for n, form in enumerate(forms):
        given = subdomain_data(form)
        if source.comm.size > 1:  # every integral gets a list, without the ghosts
            for kind, tag in dict.fromkeys((x.integral_type(), tag) for x in form.integrals() for tag in tags_of(x)):
                entities = owned_entities(source, kind, given.get(kind), tag)
                listed[_label(kind, tag, n)] = _occurrences(mesh, kind, entities)
            continue
        for kind, data in given.items():
            dimension = dimension_of(kind, mesh.ufl_domain())
            if isinstance(data, list | tuple):
                listed |= {_label(kind, tag, n): _occurrences(mesh, kind, entities) for tag, entities in data}
                continue
            if data.dim != dimension:
                raise InputError(
                    f"the subdomain_data of {kind} integrals must tag entities of dimension {dimension}, not {data.dim}"
                )
            rows = _named(mesh, source, dimension, data.indices)
            groups = {_label(kind, tag, n): rows[data.values == tag] for tag in np.unique(data.values)}
            tags.setdefault(entity_of(kind, tdim), {}).update(groups.items())
    return mesh.with_tagging(dataclasses.replace(mesh.retagged(tags, frozenset()).tagging, listed=listed))


def _is_symmetric(cell: str, points: np.ndarray, weights: np.ndarray) -> bool:
    for order in symmetries(cell):
        image = place(cell, order, points)
        at = matching(image, points)
        if not np.allclose(points[at], image) or not np.allclose(weights[at], weights):
            return False
    return True


def as_in_dolfinx(form: Form, mesh: Mesh, number: int) -> Form:
    """Use the names of `tagged_mesh`. Where a rule is inexact and its points matter, place them as DOLFINx does."""
    integrals = []
    domain = mesh.ufl_domain()
    for integral in form.integrals():
        measure = integral.measure
        if measure.tags is not None or _label(measure.kind, EVERYWHERE, number) in mesh.tagging.listed:
            measure = measure([_label(measure.kind, tag, number) for tag in measure.tags or [EVERYWHERE]])
        dimension = dimension_of(measure.kind, domain)
        if mesh.cell.is_simplex() and dimension > 1 and measure.kind != "interior_facet" and measure.metadata():
            for _, rule, integrand in rules_and_integrands(Form([integral]), domain):
                cell = entity_cell(mesh.cell.name, dimension)
                points, weights = make_rule(cell, rule)
                exact = is_affine(domain) and is_polynomial(integrand, domain, rule.degree or 0)
                if not exact and not _is_symmetric(cell, points, weights):
                    # A custom rule follows the user's order of vertices, as all of DOLFINx's do.
                    measure = measure(metadata={"quadrature_points": points, "quadrature_weights": weights})
        integrals.append(Integral(integral.expr, measure, integral.location))
    return Form(integrals)
