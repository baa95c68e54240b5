"""The change of basis from a DOLFINx function space to ours."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.codegen.fem.basis import Basis
from mcfc.elements.special import Recipe
from mcfc.errors import UnsupportedError
from mcfc.runtime.dolfinx.blocks import size_of
from mcfc.runtime.dolfinx.views import View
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
        self.element = element
        self.components = components

    def tabulate(self, points: np.ndarray) -> np.ndarray:
        if self.element.is_quadrature:
            own = self.element.custom_quadrature()[0]
            if not np.allclose(own[matching(points, own)], points, atol=1e-6):
                raise UnsupportedError("a quadrature element on a submesh needs a symmetric rule here")
            return np.eye(len(own))[matching(points, own), :, None]
        if "Real" in type(self.element).__name__:
            return np.ones((len(points), 1, 1))
        (values,) = _in_float64(self.element.basix_element).tabulate(0, np.ascontiguousarray(points))
        return values[..., self.components]


@functools.lru_cache(maxsize=64)
def _in_float64(element: Any) -> Any:
    """Return a Basix element in double precision. T_apply leaves an array of another precision unchanged."""
    return element if element.dtype == np.float64 else Recipe.of(element).build()


def _local(basis: Basis, element: Any, components: slice, order: tuple[int, ...], info: int) -> np.ndarray:
    """Return our dofs (columns) of their functions (rows), on a cell with our vertex order and their orientation."""
    block = np.ascontiguousarray(seen_from(basis, _Functions(element, components), order).T)  # type: ignore[arg-type]
    if info:
        _in_float64(element.basix_element).T_apply(block.reshape(-1), block.shape[1], info)
    # Exact zeros and ones keep the matrix sparse, and show when it is a permutation.
    return np.where(abs(block - block.round()) < 1e-13, block.round(), block)


class _Entries(NamedTuple):
    values: np.ndarray
    ours: np.ndarray
    theirs: np.ndarray


def _their_dofs(leaf: Any, cells: np.ndarray, blocks: int) -> np.ndarray:
    """Return (our cells, functions, blocks) dofs."""
    dof_map = leaf.dofmap
    dofs = dof_map.list[cells, :, None] * dof_map.bs + np.arange(dof_map.bs)
    dofs = dofs.reshape(len(cells), -1, blocks)
    if not leaf.ufl_element().is_symmetric:
        return dofs
    # They store the lower triangle, and we the upper.
    rows, columns = np.triu_indices(leaf.ufl_element().reference_value_shape[0])
    return dofs[:, :, columns * (columns + 1) // 2 + rows]


def _orientations(leaf: Any, cells: np.ndarray) -> np.ndarray:
    """Return the bits in which DOLFINx keeps how each cell's edges and faces are turned, where that matters."""
    if not leaf.element.needs_dof_transformations:
        return np.zeros(len(cells), np.int64)
    leaf.mesh.topology.create_entity_permutations()
    return leaf.mesh.topology.get_cell_permutation_info()[cells].astype(np.int64)


def _field_entries(leaf: Any, space: Space, view: View, f: int) -> Iterator[_Entries]:
    mesh = space.mesh
    field = space.layout.fields[f]
    numbering = space.numberings[f]
    element = leaf.ufl_element()
    blocks = 1
    if element.sub_elements:
        blocks = element.block_size
        element = element.sub_elements[0]
    theirs = _their_dofs(leaf, view.cells, blocks)

    # Cells with the same orientation and order of vertices have the same local matrix. A vertex is an octal digit.
    orientations = _orientations(leaf, view.cells)
    orders = view.vertex_orders
    if field.basis.is_in_user_order:
        orders = np.take_along_axis(orders, np.argsort(mesh.connectivity.vertex_order, axis=1), 1)
    codes = orientations * 8**8 + orders @ 8 ** np.arange(mesh.cell.num_vertices())
    _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)

    # Each of our nodes takes its row from the first cell that has it.
    cells, local = np.divmod(np.unique(numbering.nodes, return_index=True)[1], field.basis.size)
    signs = np.ones(len(cells)) if numbering.signs is None else numbering.signs[cells, local]
    for part in range(field.copies // blocks):
        components = slice(part, part + 1) if field.copies > blocks else slice(None)
        matrices = (_local(field.basis, element, components, tuple(orders[c]), int(orientations[c])) for c in examples)
        table = scipy.sparse.vstack([scipy.sparse.csr_array(matrix.T) for matrix in matrices], "csr")
        found = table[kinds[cells] * field.basis.size + local].tocoo()
        ours = space.field_dofs(f, found.row)
        for copy in range(blocks):
            columns = theirs[cells[found.row], found.col, copy]
            yield _Entries(found.data * signs[found.row], ours[:, part + copy], columns)


def change_of_basis(V: Any, space: Space, view: View) -> scipy.sparse.csr_array:
    """Return the sparse matrix that takes their dofs to ours."""
    cell = space.mesh.cell
    if cell.gdim > cell.tdim and any("contravariant" in field.basis.mapping for field in space.layout.fields):
        raise UnsupportedError("H(div) elements on a DOLFINx surface are not supported")
    parts = [entries for f, leaf in enumerate(_leaves(V)) for entries in _field_entries(leaf, space, view, f)]
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), (space.size, size_of(V)))
