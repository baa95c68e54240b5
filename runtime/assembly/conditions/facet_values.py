"""Interpolation on boundary facets, of expressions that use the facet's normal or size, or functions on submeshes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mcfc.algorithms.traversal import traverse_terminals
from mcfc.codegen.fem.quadrature import entities_of, scaled_normal
from mcfc.elements.classes import FiniteElement
from mcfc.errors import FormError, InputError, UnsupportedError
from mcfc.expr.core import ON_FACET, Expr
from mcfc.expr.differential import grad
from mcfc.expr.form_arguments import Coefficient, name_of
from mcfc.expr.functions import sqrt
from mcfc.expr.geometry import FacetNormal
from mcfc.expr.tensor_algebra import dot
from mcfc.operators.algebra import replace
from mcfc.runtime.assembly.conditions.dirichlet import Location
from mcfc.runtime.assembly.conditions.submesh_values import Continuation, covered, on_submeshes
from mcfc.runtime.assembly.execution.interpolator import Interpolator, Patch
from mcfc.runtime.assembly.execution.values import Values, as_values, lookup
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.linalg.maps import LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.meshes.quantities import quantity
from mcfc.runtime.meshes.submeshes import entities_in
from mcfc.runtime.meshes.tagging import Entity
from mcfc.runtime.spaces.function import dofs_of
from mcfc.runtime.spaces.space import Space, space_of


def _facets(location: Location, needs_boundary: bool) -> np.ndarray:
    """Return (cells, local facets) flags, after making sure that each fixed dof lies on a facet with one normal."""
    mesh = location.space.mesh
    dimension = mesh.cell.tdim - 1
    marked = location.marks[Entity.FACET].copy()
    if dimension == 0:
        marked |= location.marks.get(Entity.VERTEX, False)
    flags = marked[mesh.topology.entities(dimension)[0]]
    reached = np.zeros(location.space.ghosted.size, bool)
    cells, local = np.nonzero(flags)
    for f, field in enumerate(location.space.layout.fields):
        nodes = location.space.numberings[f].nodes[cells][field.basis.closure(dimension)[local]]
        reached[location.space.ghosted.field_dofs(f, nodes)] = True
    is_inside = needs_boundary and (marked & (mesh.topology.facet_uses > 1)).any()
    is_alone = not reached[location.space.owned_dofs()[location.own_dofs]].all()
    if mesh.sum_over_ranks(int(is_inside or is_alone)):
        raise InputError(
            "DirichletBC: a value that uses the facet normal or a facet's size needs facets on the boundary, and one "
            "on a submesh needs facets, but the condition also holds on interior facets, or on edges or vertices alone"
        )
    return flags


def whole_of(space: Space) -> Location:
    """Return all dofs of a space on a submesh of facets."""
    mesh = space.mesh
    supports = {field.basis.support for field in space.layout.fields}
    support = supports.pop()
    if supports or support is None or not support.of_facets:
        raise FormError("interpolate: the normal and the size of a facet exist only on a submesh of boundary facets")
    marked = np.zeros(mesh.topology.entities(mesh.cell.tdim - 1)[1], bool)
    marked[entities_in(mesh, support)] = True
    if (mesh.topology.facet_uses[marked] > 1).any():
        raise InputError("interpolate: the submesh has interior facets, where the normal has two directions")
    dofs = np.arange(space.size, dtype=np.int32)
    return Location(space, {Entity.FACET: marked}, np.arange(mesh.num_cells), dofs, dofs)


def _stand_in(mesh: Mesh, terminal: Expr, cells: np.ndarray, local: np.ndarray) -> tuple[FiniteElement, np.ndarray]:
    """Return a discontinuous function that gives a facet quantity in cells, for one local facet of each.

    For the normal it is the height over the facet in the reference cell, whose gradient is normal to it in any cell.
    """
    is_normal = isinstance(terminal, FacetNormal)
    if terminal.ufl_shape and not is_normal:
        raise UnsupportedError(f"DirichletBC: {type(terminal).__name__} is not supported in a value")
    space = space_of(mesh, FiniteElement("DG", mesh.cell, int(is_normal))).ghosted
    dofs = np.zeros(space.size)
    for n, facet in enumerate(entities_of(mesh.cell.name, mesh.cell.tdim - 1)):
        own = cells[local == n]
        if is_normal:
            dofs[space.dofs_on(own)] = space.layout.fields[0].basis.dual()[0] @ scaled_normal(mesh.cell.name, facet)
        elif len(own):
            dofs[space.dofs_on(own)[:, 0]] = quantity(mesh, type(terminal).__name__, own, facet)
    return space.element, dofs  # type: ignore[return-value]


def facet_interpolator(location: Location, expr: Expr, device: Device, dtype: str) -> Callable[[Values], Array]:
    """Where facets disagree on a dof, as at a corner, it gets their mean."""
    mesh = location.space.mesh
    continuations = [Continuation(w, mesh) for w in on_submeshes(expr)]
    terminals = [x for x in traverse_terminals(expr) if x.flags & ON_FACET and not isinstance(x, Coefficient)]
    flags = covered(continuations, _facets(location, bool(terminals)), mesh)
    # What fills the vector of each continuation on each patch.
    products: list[tuple[Continuation, Matrix, Array]] = []
    # A cell may have several of the facets. Each patch takes one of them.
    rank_in_cell = np.cumsum(flags, axis=1) * flags
    stand_ins: dict[Expr, Coefficient] = {}
    patches = []
    for rank in range(1, int(mesh.partition.max(rank_in_cell.max(initial=1))) + 1):
        cells, local = np.nonzero(rank_in_cell == rank)
        vectors: dict[Any, Any] = {}
        for terminal in terminals:
            element, dofs = _stand_in(mesh, terminal, cells, local)
            vectors[stand_ins.setdefault(terminal, Coefficient(element))] = device.to_device(dofs, dtype)
        for own in continuations:
            matrix = own.matrix(cells, local)
            vectors[own.stand_in] = device.empty(matrix.shape[0], dtype)
            products.append(
                (
                    own,
                    Matrix.of_rows(matrix, LinearMap(location.space, location.space, device, dtype)),
                    vectors[own.stand_in],
                )
            )
        facet_of = np.zeros(mesh.num_cells, np.int8)
        facet_of[cells] = local
        patches.append(Patch(cells, facet_of, vectors))
    replacements: dict[Expr, Expr] = dict(stand_ins)
    for terminal, height in stand_ins.items():
        if isinstance(terminal, FacetNormal):
            replacements[terminal] = grad(height) / sqrt(dot(grad(height), grad(height)))
    replacements |= {own.original: own.value for own in continuations}
    interpolator = Interpolator(location.space, replace(expr, replacements), device, dtype, patches)

    def interpolate(values: Values) -> Array:
        for own, rows, vector in products:
            name = name_of(own.original)
            value = lookup(as_values(values), own.original)
            if value is None:
                raise InputError(f"no value was given for {name} in {own.original.ufl_element()}")
            rows.map_into(dofs_of(name, own.space, value, device, dtype), vector)
        return interpolator(values)

    return interpolate
