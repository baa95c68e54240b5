"""Boundary values that are written with functions on submeshes, which have no values in the cells around."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.traversal import extract_type
from mcfc.codegen.fem.layout import layout_of
from mcfc.codegen.fem.quadrature import embedding, entities_of, scaled_normal
from mcfc.elements.classes import VectorElement
from mcfc.elements.special import supports_of
from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient, name_of
from mcfc.expr.indexing import tabulated
from mcfc.forms.preprocessing import components_in
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.space import space_of


def on_submeshes(expr: Expr) -> list[Coefficient]:
    """List the coefficients of an expression that have a part on a submesh."""
    found = [w for w in extract_type(expr, Coefficient) if any(supports_of(w.ufl_element()))]
    for leaf in (leaf for scalar in Lowering()(expr).values() for leaf in components_in(scalar)):
        if leaf.terminal in found and leaf.derivatives:
            raise UnsupportedError(
                f"DirichletBC: {leaf} is on a submesh, so a value can use it but not its derivatives"
            )
    return sorted(found, key=Coefficient.sort_key)


class Continuation:
    """A discontinuous function in the parent's cells that equals one on a submesh at one facet of each."""

    def __init__(self, original: Coefficient, mesh: Mesh) -> None:
        self.original = original
        self.space = space_of(mesh, original.ufl_element())
        if any(field.basis.mapping != "identity" for field in self.space.layout.fields):
            raise UnsupportedError(f"DirichletBC: {name_of(original)} is Piola-mapped and on a submesh")
        element = original.ufl_element()
        self.stand_in = Coefficient(VectorElement("DG", mesh.cell, max(1, element.degree()), dim=element.value_size()))
        entries = iter(self.stand_in)
        self.value = tabulated(original.ufl_shape, lambda _: next(entries))

    def covers(self) -> np.ndarray:
        """Tell for each cell and local facet whether the original has values there."""
        dimension = self.space.mesh.cell.tdim - 1
        flags = np.ones((self.space.mesh.num_cells, len(entities_of(self.space.mesh.cell.name, dimension))), bool)
        for field, numbering in zip(self.space.layout.fields, self.space.numberings, strict=True):
            if numbering.active is not None and field.basis.is_on_facets:
                flags &= numbering.active[:, [dofs[0] for dofs in field.basis.entity_dofs[dimension]]]
            elif numbering.active is not None:
                flags &= numbering.active[:, :1]
        return flags

    def matrix(self, cells: np.ndarray, local: np.ndarray) -> Any:
        """Return the matrix from the original's dofs to the stand-in's, for one local facet of each of some cells."""
        mesh = self.space.mesh
        target = space_of(mesh, self.stand_in.ufl_element())
        nodes = np.asarray(layout_of(target.element).fields[0].basis.nodes)
        parts = []
        for n, facet in enumerate(entities_of(mesh.cell.name, mesh.cell.tdim - 1)):
            own = cells[local == n]
            heights = (nodes - embedding(mesh.cell.name, facet)[0]) @ scaled_normal(mesh.cell.name, facet)
            on_facet = np.flatnonzero(abs(heights) < 1e-12)
            for component, (f, copy, _) in enumerate(self.space.layout.components):
                table = self.space.layout.fields[f].basis.tabulate(nodes[on_facet])[:, :, 0]
                rows = target.field_dofs(0, target.numberings[0].nodes[own][:, on_facet])[..., component]
                columns = self.space.field_dofs(f, self.space.numberings[f].nodes[own])[..., copy]
                parts.append([x.ravel() for x in np.broadcast_arrays(table, rows[:, :, None], columns[:, None])])
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((values, (rows, columns)), (target.size, self.space.size))


def covered(continuations: list[Continuation], flags: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Narrow (cells, local facets) flags to the sides on which all functions have values. Each facet must keep one."""
    facets = mesh.topology.entities(mesh.cell.tdim - 1)[0]
    for continuation in continuations:
        narrowed = flags & continuation.covers()
        if len(np.unique(facets[narrowed])) < len(np.unique(facets[flags])):
            name = name_of(continuation.original)
            raise InputError(f"DirichletBC: the condition holds on facets that lie outside the submesh of {name}")
        flags = narrowed
    return flags
