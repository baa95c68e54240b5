"""Interpolation of numbers and Python functions, on the host."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mcfc.codegen.fem.layout import layout_of
from mcfc.elements.classes import FiniteElementBase
from mcfc.errors import InputError
from mcfc.runtime.arrays import real_array
from mcfc.runtime.spaces.space import Space

_POINTS = 2**18


def _stacked(what: str, result: object, count: int, kind: type) -> np.ndarray:
    """Make an array of nested lists, in which some components may be plain numbers."""
    if isinstance(result, list | tuple) and result and not (len(result) == count > 9 and np.ndim(result[0]) == 0):
        parts = [_stacked(what, part, count, kind) for part in result]
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{what}: the function returns components of different shapes")
        return np.stack(parts)
    array = real_array(what, result, kind)
    return np.broadcast_to(array, count) if not array.ndim else array


def sample(what: str, element: FiniteElementBase, value: Any, points: np.ndarray, kind: type = float) -> np.ndarray:
    """Return (components, points) values of a constant or a function at points (n, gdim)."""
    shape = element.value_shape()
    size = element.value_size()
    count = len(points)
    if not callable(value):
        return np.broadcast_to(uniform_value(what, element, value, kind)[:, None], (size, count))
    if not count:
        return np.zeros((size, 0))
    # An extra point keeps the axis of the points from being taken for one of the value's.
    padded = np.vstack([points, *[points[:1]] * (max(10, size + 1) - count)])
    array = _stacked(what, value(padded.T.copy()), len(padded), kind)
    if array.shape == shape:
        array = np.broadcast_to(array[..., None], (*shape, len(padded)))
    if array.shape not in ((*shape, len(padded)), (size, len(padded))):
        found = tuple("points" if n == len(padded) else n for n in array.shape)
        raise InputError(
            f"{what}: for x of shape (gdim, points) the function must return shape "
            f"{(*shape, 'points')}, not {found}".replace("'points'", "points")
        )
    return _consistent(what, element, array.reshape(size, -1)[:, :count].astype(kind))


def _consistent(what: str, element: FiniteElementBase, values: np.ndarray) -> np.ndarray:
    components = layout_of(element).components
    if len(set(components)) < len(components):
        first = [components.index(component) for component in components]
        if (abs(values - values[first]) > 1e-10 * abs(values).max(initial=0)).any():
            raise InputError(f"{what}: the element is symmetric, but the value is not")
    return values


def is_uniform(element: FiniteElementBase, array: np.ndarray) -> bool:
    return array.shape == element.value_shape() or (not array.ndim and (array == 0 or element.value_size() == 1))


def uniform_value(what: str, element: FiniteElementBase, value: Any, kind: type = float) -> np.ndarray:
    """Return the flattened components of a value that is the same everywhere."""
    array = real_array(what, value, kind)
    if not is_uniform(element, array):
        raise InputError(f"{what}: expected a value of shape {element.value_shape()}, found shape {array.shape}")
    return _consistent(what, element, np.broadcast_to(array, element.value_shape()).astype(kind).ravel())


def _in_cells(
    space: Space, f: int, values_at: Callable[[np.ndarray], np.ndarray], cells: np.ndarray, dofs: np.ndarray
) -> None:
    """Set a field's (nodes, copies) dofs on some cells of one kind."""
    field = space.layout.fields[f]
    numbering = space.numberings[f]
    points, matrix = field.basis.dual()
    if numbering.active is not None:
        cells = cells[numbering.active[cells].any(axis=1)]
    for chunk in np.array_split(cells, len(cells) * len(points) // _POINTS + 1):
        for part, mapping in space.mesh.mappings(chunk, field.basis, points):
            values = values_at(mapping.positions().reshape(-1, space.mesh.cell.gdim))
            values = values.T.reshape(len(part), len(points), field.copies, len(values) // field.copies)
            pulled = mapping.pull_back(field.basis.mapping, values)
            if field.basis.nodes is None:
                local = np.tensordot(pulled, matrix, ([1, 3], [2, 1])).swapaxes(1, 2)
            else:
                local = pulled[..., 0][:, matrix[:, 0].argmax(axis=1)]
            if numbering.signs is not None:
                local = local * numbering.signs[part][:, :, None]
            kept = numbering.nodes[part] < len(dofs)
            if numbering.active is not None:
                kept &= numbering.active[part]
            dofs[numbering.nodes[part][kept]] = local[kept]


def interpolate_on_host(what: str, space: Space, value: Any, cells: np.ndarray | None = None) -> np.ndarray:
    """Return the dofs of a constant or a function. With `cells`, only the dofs of those are sure to be set."""
    layout = space.layout
    dofs = np.zeros(space.size)
    for f, field in enumerate(layout.fields):
        rows = {(copy, c): n for n, (own, copy, c) in enumerate(layout.components) if own == f}
        chosen = [n for _, n in sorted(rows.items())]
        own = dofs[space.starts[f] :][: space.counts[f] * field.copies].reshape(-1, field.copies)
        if field.basis.nodes is not None and not callable(value):
            own[:] = uniform_value(what, space.element, value)[chosen]
        elif field.basis.nodes is not None and cells is None:
            own[:] = sample(what, space.element, value, space.node_points(f))[chosen].T
        else:
            wanted = np.arange(space.mesh.num_cells) if cells is None else cells
            for block in space.blocks:
                local = wanted - block.mesh.partition.first_cell
                local = local[(local >= 0) & (local < block.mesh.num_cells)]
                _in_cells(block, f, lambda x, chosen=chosen: sample(what, space.element, value, x)[chosen], local, own)  # type: ignore[misc]
    return dofs
