"""What a field can do at no cost in energy: shift each component, and for a displacement turn."""

from __future__ import annotations

import numpy as np

from mcfc.runtime.spaces.space import Space


def _constant(space: Space, field: int) -> np.ndarray:
    """Return the dof of the function 1 at each node."""
    basis = space.layout.fields[field].basis
    numbering = space.numberings[field]
    dofs = np.ones(numbering.count)
    if (
        basis.nodes is None
        and len(space.blocks) == 1
        and not basis.support
        and basis.value_size == 1
        and basis.mapping == "identity"
    ):
        dofs[numbering.nodes] = basis.dual()[1][:, 0].sum(axis=1) * (1 if numbering.signs is None else numbering.signs)
    return dofs[: space.counts[field]]


def rigid_modes(space: Space, field: int) -> np.ndarray:
    """Return (dofs of the field, modes). Turns are about the middle of the mesh, and are at most about 1 in size."""
    mesh = space.mesh
    basis = space.layout.fields[field].basis
    copies = space.layout.fields[field].copies
    can_turn = copies == mesh.cell.gdim > 1 and basis.nodes is not None
    planes = list(zip(*np.triu_indices(copies, 1), strict=True)) if can_turn else []
    modes = np.zeros((space.counts[field], copies, copies + len(planes)))
    modes[:, range(copies), range(copies)] = _constant(space, field)[:, None]
    if planes:
        vertices = mesh.vertex_coordinates()
        high = mesh.partition.max(vertices.max(axis=0, initial=-np.inf))
        low = -mesh.partition.max(-vertices.min(axis=0, initial=np.inf))
        x = (space.node_points(field) - (low + high) / 2) / (high - low).max()
        for n, (a, b) in enumerate(planes, copies):
            modes[:, a, n] = -x[:, b]
            modes[:, b, n] = x[:, a]
    return modes.reshape(-1, modes.shape[2])
