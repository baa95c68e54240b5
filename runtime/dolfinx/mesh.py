"""A DOLFINx mesh as ours, with the tags and the rules of a form's measures."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from mcfc.algorithms.degree import is_affine, is_polynomial
from mcfc.codegen.fem.quadrature import entity_cell, make_rule, place, symmetries
from mcfc.errors import InputError, UnsupportedError
from mcfc.forms.form import Form, Integral
from mcfc.forms.preprocessing import dimension_of, preprocess
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.node_orders import lattice, matching

_meshes: weakref.WeakKeyDictionary[Any, tuple[np.ndarray, Mesh]] = weakref.WeakKeyDictionary()


def mesh_of(domain: Any) -> Mesh:
    """Return our mesh for a UFL domain from DOLFINx. It is the same one for as long as no point moves."""
    source = domain.ufl_cargo()
    if source is None:
        raise InputError("the form is not built on a DOLFINx mesh; give it to runtime.assemble with a mesh")
    if source.comm.size > 1:
        raise UnsupportedError("a DOLFINx mesh on several ranks is not supported; use runtime.distribute")
    points = source.geometry.x
    element = domain.ufl_coordinate_element()
    if domain not in _meshes or not np.array_equal(_meshes[domain][0], points):
        from mcfc.fenicsx.elements import translate_domain

        own = translate_domain(domain)
        nodes = lattice(own.cell.name, own.degree, "basix")
        theirs = element.basix_element.points
        if theirs.shape != nodes.shape or not np.allclose(theirs[matching(nodes, theirs)], nodes, atol=1e-6):
            raise UnsupportedError("a geometry whose nodes are not equispaced Lagrange points is not supported")
        table = source.geometry.dofmaps[0] if hasattr(source.geometry, "dofmaps") else source.geometry.dofmap
        mesh = Mesh(points[:, : own.cell.gdim], table[:, matching(nodes, theirs)], own.cell, node_order="basix")
        _meshes[domain] = points.copy(), mesh
    return _meshes[domain][1]


def _label(kind: str, tag: Any) -> str:
    """Tags become names, as a number would choose the '+' side, and ds and dS can have different ones."""
    return f"{tag} ({kind.replace('_', ' ')})"


def _groups(mesh: Mesh, source: Any, kind: str, data: Any) -> dict[str, np.ndarray]:
    dimension = dimension_of(kind, mesh.ufl_domain())
    local = mesh.topology.local(dimension)
    topology = source.topology
    if isinstance(data, list | tuple):  # pairs of a tag and its cells, or its cells and local entities
        # An interior facet is listed with both of its cells, of which the first is enough.
        width = {"cell": 1, "interior_facet": 4}.get(kind, 2)
        listed = {_label(kind, tag): np.reshape(entities, (-1, width)) for tag, entities in data}
        if kind == "cell":
            return {label: rows[:, 0] for label, rows in listed.items()}
        return {label: mesh.cells[rows[:, :1], local[rows[:, 1]]] for label, rows in listed.items()}
    if data.dim != dimension:
        raise InputError(
            f"the subdomain_data of {kind} integrals must tag entities of dimension {dimension}, not {data.dim}"
        )
    entities = np.arange(mesh.num_cells)
    if kind != "cell":  # our tags name such an entity by its vertices
        topology.create_connectivity(mesh.cell.tdim, dimension)
        numbers = topology.connectivity(mesh.cell.tdim, dimension).array
        entities = np.empty((numbers.max() + 1, local.shape[1]), np.int32)
        entities[numbers] = mesh.cells[:, local].reshape(-1, local.shape[1])
    return {_label(kind, tag): entities[data.indices[data.values == tag]] for tag in np.unique(data.values)}


def tagged_mesh(form: Any) -> Mesh:
    """Return the mesh of a UFL form, with the subdomain data of its measures."""
    mesh = mesh_of(form.ufl_domain())
    tags = dict[str, dict[str, np.ndarray]]()
    seen = dict[str, Any]()
    for integral in form.integrals():
        kind = integral.integral_type()
        data = integral.subdomain_data()
        if data is not None and kind not in seen:
            seen[kind] = data
            tags.setdefault(f"{kind.split('_')[-1]}_tags", {}).update(
                _groups(mesh, form.ufl_domain().ufl_cargo(), kind, data)
            )
        elif data is not None and seen[kind] is not data:
            raise InputError(f"all {kind} integrals of a form must have the same subdomain_data")
    return mesh.with_tags(**tags)


def _is_symmetric(cell: str, points: np.ndarray, weights: np.ndarray) -> bool:
    for order in symmetries(cell):
        image = place(cell, order, points)
        at = matching(image, points)
        if not np.allclose(points[at], image) or not np.allclose(weights[at], weights):
            return False
    return True


def as_in_dolfinx(form: Form, mesh: Mesh) -> Form:
    """Use the names of `tagged_mesh`. Where a rule is inexact and its points matter, place them as DOLFINx does."""
    integrals = []
    domain = mesh.ufl_domain()
    for integral in form.integrals():
        measure = integral.measure
        if measure.tags is not None:
            measure = measure([_label(measure.kind, tag) for tag in measure.tags])
        dimension = dimension_of(measure.kind, domain)
        if mesh.cell.is_simplex() and dimension > 1 and measure.kind != "interior_facet" and measure.metadata():
            for data in preprocess(Form([integral]), domain):
                cell = entity_cell(mesh.cell.name, dimension)
                points, weights = make_rule(cell, data.rule)
                exact = is_affine(domain) and is_polynomial(data.integrand, domain, data.rule.degree or 0)
                if not exact and not _is_symmetric(cell, points, weights):
                    # A custom rule follows the user's order of vertices, as all of DOLFINx's do.
                    measure = measure(metadata={"quadrature_points": points, "quadrature_weights": weights})
        integrals.append(Integral(integral.expr, measure, integral.location))
    return Form(integrals)
