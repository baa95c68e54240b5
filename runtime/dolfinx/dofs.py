"""The change of basis from a DOLFINx function space to ours."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import basix
import numpy as np
import scipy.sparse

from mcfc.codegen.fem.basis import Basis
from mcfc.errors import UnsupportedError
from mcfc.runtime.meshes.node_orders import matching
from mcfc.runtime.spaces.orientation import seen_from
from mcfc.runtime.spaces.space import Space


def _leaves(V: Any) -> Iterator[Any]:
    if V.ufl_element().is_mixed:
        for n in range(V.num_sub_spaces):
            yield from _leaves(V.sub(n))
    else:
        yield V


class _Functions:
    """The functions of one of their scalar or Piola-mapped elements, or one component of those of an enriched one."""

    def __init__(self, element: Any, components: slice) -> None:
        self.element, self.components = element, components

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        if self.element.is_quadrature:
            own = self.element.custom_quadrature()[0]
            if not np.allclose(own[matching(points, own)], points, atol=1e-6):
                raise UnsupportedError(
                    "quadrature elements from DOLFINx are not supported where the rule is not symmetric"
                )
            return np.eye(len(own))[matching(points, own), :, None]
        if "Real" in type(self.element).__name__:
            return np.ones((len(points), 1, 1))
        return _in_float64(self.element.basix_element).tabulate(0, np.ascontiguousarray(points))[0][
            ..., self.components
        ]


@functools.lru_cache(maxsize=64)
def _in_float64(element: Any) -> Any:
    """Return a Basix element in double precision. T_apply leaves an array of another precision unchanged."""
    if element.dtype == np.float64:
        return element
    if element.family == basix.ElementFamily.custom:
        return basix.create_custom_element(
            element.cell_type,
            tuple(element.value_shape),
            element.wcoeffs.astype(float),
            [[points.astype(float) for points in entities] for entities in element.x],
            [[weights.astype(float) for weights in entities] for entities in element.M],
            element.interpolation_nderivs,
            element.map_type,
            element.sobolev_space,
            element.discontinuous,
            element.embedded_subdegree,
            element.embedded_superdegree,
            element.polyset_type,
        )
    variants = element.lagrange_variant, element.dpc_variant
    order = list(element.dof_ordering)
    return basix.create_element(
        element.family, element.cell_type, element.degree, *variants, element.discontinuous, order
    )


def _local(basis: Basis, element: Any, components: slice, order: tuple[int, ...], info: int) -> np.ndarray:
    """Return our dofs (columns) of their functions (rows), on a cell with our vertex order and their orientation."""
    block = np.ascontiguousarray(seen_from(basis, _Functions(element, components), order).T)  # type: ignore[arg-type]
    if info:
        _in_float64(element.basix_element).T_apply(block.reshape(-1), block.shape[1], info)
    return np.where(abs(block - block.round()) < 1e-13, block.round(), block)


def change_of_basis(V: Any, space: Space) -> Any:
    """Return the sparse matrix that takes their dofs to ours."""
    mesh, entries = space.mesh, []
    if mesh.cell.gdim > mesh.cell.tdim and any("contravariant" in field.basis.mapping for field in space.layout.fields):
        raise UnsupportedError("H(div) elements on a DOLFINx surface are not supported")
    for f, leaf in enumerate(_leaves(V)):
        field, numbering, element = space.layout.fields[f], space.numberings[f], leaf.ufl_element()
        blocks, base = (element.block_size, element.sub_elements[0]) if element.sub_elements else (1, element)
        theirs = (leaf.dofmap.list[mesh.order, :, None] * leaf.dofmap.bs + np.arange(leaf.dofmap.bs)).reshape(
            mesh.num_cells, -1, blocks
        )
        if element.is_symmetric:  # they store the lower triangle, and we the upper
            rows, columns = np.triu_indices(element.reference_value_shape[0])
            theirs = theirs[:, :, columns * (columns + 1) // 2 + rows]
        info = np.zeros(mesh.num_cells, np.int64)
        if leaf.element.needs_dof_transformations:
            V.mesh.topology.create_entity_permutations()
            info[:] = V.mesh.topology.get_cell_permutation_info()[mesh.order]
        kinds = info * 8**8 + mesh.connectivity.vertex_order @ 8 ** np.arange(mesh.cell.num_vertices())
        _, examples, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        cells, local = np.divmod(np.unique(numbering.nodes, return_index=True)[1], field.basis.size)
        signs = np.ones(len(cells)) if numbering.signs is None else numbering.signs[cells, local]
        for part in range(field.copies // blocks):
            components = slice(part, part + 1) if field.copies > blocks else slice(None)
            table = scipy.sparse.vstack(
                [
                    scipy.sparse.csr_array(
                        _local(field.basis, base, components, tuple(mesh.connectivity.vertex_order[c]), int(info[c])).T
                    )
                    for c in examples
                ],
                "csr",
            )
            found = table[kinds[cells] * field.basis.size + local].tocoo()
            for copy in range(blocks):
                entries.append(
                    (
                        found.data * signs[found.row],
                        space.field_dofs(f, found.row)[:, part + copy],
                        theirs[cells[found.row], found.col, copy],
                    )
                )
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array(
        (data, (rows, columns)), (space.size, V.dofmap.index_map.size_local * V.dofmap.index_map_bs)
    )
