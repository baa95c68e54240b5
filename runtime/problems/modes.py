"""The shifts and turns of a space's fields that its conditions allow."""

from __future__ import annotations

import numpy as np

from mcfc.runtime.spaces.rigid_modes import rigid_modes
from mcfc.runtime.spaces.space import Space

#: A combination of modes whose mean square on some dofs is below this part of the largest vanishes there.
_VANISHING = 1e-12


def _is_held(space: Space, field: int, fixed: np.ndarray) -> bool:
    """Tell cheaply whether a field has no mode left: a scalar is fixed somewhere, or a vector on a facet."""
    total = space.mesh.sum_over_ranks
    whole_nodes = np.zeros(space.numberings[field].count, bool)
    whole_nodes[: space.counts[field]] = fixed.reshape(-1, space.layout.fields[field].copies).all(axis=1)
    if space.layout.fields[field].copies != space.mesh.cell.gdim:
        return bool(total(int(whole_nodes.any())))
    is_held = False
    for block in space.blocks:
        corners = [dofs[0] for dofs in block.layout.fields[field].basis.entity_dofs[0] if dofs]
        fixed_corners = whole_nodes[block.numberings[field].nodes[:, corners]].sum(axis=1)
        is_held |= bool((fixed_corners >= space.mesh.cell.gdim).any())
    return bool(total(int(is_held)))


def candidates(space: Space, is_free: np.ndarray) -> list[np.ndarray]:
    """Return for some of the fields (modes, dofs) that vanish at all fixed dofs."""
    groups = []
    for f, field in enumerate(space.layout.fields):
        dofs = slice(space.starts[f], space.starts[f] + space.counts[f] * field.copies)
        if field.basis.mapping != "identity" or _is_held(space, f, ~is_free[dofs]):
            continue
        modes = rigid_modes(space, f)
        at_fixed = modes[~is_free[dofs]]
        squares, combinations = np.linalg.eigh(space.mesh.sum_over_ranks(at_fixed.T @ at_fixed))
        whole = np.zeros((space.size, int((squares <= _VANISHING * squares.max()).sum())))
        whole[dofs] = modes @ combinations[:, : whole.shape[1]]
        groups.append(whole.T * is_free)
    return [group for group in groups if len(group)]
