"""Linear constraints between dofs: rows C u = c, which a solver takes among its conditions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.geometry import FacetNormal
from mcfc.forms.measures import Tag
from mcfc.runtime.arrays import number_array
from mcfc.runtime.assembly.conditions.constraints import Constraints
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC
from mcfc.runtime.devices.host import HOST
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.space import ElementLike, Space, as_element, space_of

#: A row that the others reduce to this part of itself follows from them.
_DEPENDENT = 1e-8
#: Two dofs are at the same point within this part of the mesh's size.
_SAME_POINT = 1e-8


class LinearConstraint:
    """`rows @ dofs == values` for the dofs of an element. `rows` is a matrix, or a function from the mesh to one."""

    def __init__(self, element: ElementLike, rows: Any, values: ArrayLike = 0.0) -> None:
        self.element = as_element(element)
        self._rows = rows
        self.values = number_array("the values of a constraint", values)

    def rows(self, mesh: Mesh) -> scipy.sparse.csr_array:
        """Return C on a mesh."""
        rows = scipy.sparse.csr_array(self._rows(mesh) if callable(self._rows) else self._rows)
        size = space_of(mesh, self.element).size
        if rows.ndim != 2 or rows.shape[1] != size or self.values.shape not in ((), rows.shape[:1]):
            raise InputError(
                f"a constraint needs rows of {size} dofs and a value for each, not {rows.shape} and {self.values.shape}"
            )
        return rows


def _differences(first: np.ndarray, second: np.ndarray, factor: complex, size: int) -> Any:
    rows = np.tile(np.arange(len(first)), 2)
    entries = np.repeat([1, -factor], len(first))
    return scipy.sparse.csr_array((entries, (rows, np.concatenate([first, second]))), (len(first), size))


def slip(
    element: ElementLike,
    tags: Tag | Sequence[Tag] | None = None,
    where: Callable[..., Any] | None = None,
    sub: int | tuple[int, ...] | None = None,
) -> LinearConstraint:
    """Let a Lagrange vector move only along some boundary facets, which are named as for DirichletBC.

    A node gets the mean normal of its facets. Give each side of a sharp corner a constraint of its own.
    """
    whole = as_element(element)

    def rows(mesh: Mesh) -> Any:
        bc = DirichletBC(whole, FacetNormal(whole.cell()), tags, where, sub)
        location = bc.locate(mesh)
        field, *others = location.space.layout.fields
        if others or field.copies != mesh.cell.gdim or field.basis.nodes is None:
            raise InputError(f"slip: expected a Lagrange vector, not {bc.part}; H(div) needs only a DirichletBC")
        space = space_of(mesh, whole)
        normals = np.zeros(space.size)
        Constraints([bc], space, HOST, "float64").impose(normals, None)
        nodes = np.unique(location.own_dofs // field.copies, return_inverse=True)[1]
        return scipy.sparse.csr_array(
            (normals[location.dofs], (nodes, location.dofs)), (nodes.max(initial=-1) + 1, space.size)
        )

    return LinearConstraint(whole, rows)


def rigid_plate(
    element: ElementLike,
    tags: Tag | Sequence[Tag] | None = None,
    where: Callable[..., Any] | None = None,
    sub: int | tuple[int, ...] | None = None,
) -> LinearConstraint:
    """Give each component one unknown value on some facets, as under a plate that cannot tilt, or an electrode."""
    whole = as_element(element)

    def rows(mesh: Mesh) -> Any:
        location = DirichletBC(whole, 0, tags, where, sub).locate(mesh)
        location.space.dof_coordinates()  # which refuses dofs that are not values at points
        groups = [location.dofs[np.isin(location.own_dofs, own)] for own in location.space.components()]
        size = space_of(mesh, whole).size
        return scipy.sparse.vstack([_differences(own[1:], own[:1].repeat(len(own[1:])), 1, size) for own in groups])

    return LinearConstraint(whole, rows)


def tie(
    element: ElementLike,
    shift: ArrayLike | Callable[..., Any],
    factor: complex = 1.0,
    sub: int | tuple[int, ...] | None = None,
) -> LinearConstraint:
    """Make u(x + shift) = factor × u(x) wherever both points are dofs on the boundary, as for a Bloch wave.

    `shift` may be a function that maps x, of shape (gdim, points), to its image.
    """
    whole = as_element(element)

    def rows(mesh: Mesh) -> Any:
        from scipy.spatial import KDTree

        location = DirichletBC(whole, 0, sub=sub).locate(mesh)
        points = location.space.dof_coordinates()[location.own_dofs]
        images = np.transpose(shift(points.T)) if callable(shift) else points + np.asarray(shift)
        reach = _SAME_POINT * np.ptp(mesh.points, axis=0).max()
        parts = []
        for component in location.space.components():
            own = np.flatnonzero(np.isin(location.own_dofs, component))
            distances, found = KDTree(points[own]).query(images[own])
            pairs = location.dofs[own[found[distances <= reach]]], location.dofs[own[distances <= reach]]
            parts.append(_differences(*pairs, factor, space_of(mesh, whole).size))
        if not any(part.shape[0] for part in parts):
            raise InputError("tie: no dof of the boundary is the image of another; are the two sides meshed alike?")
        return scipy.sparse.vstack(parts)

    return LinearConstraint(whole, rows)


class Ties(NamedTuple):
    """u = `spread` @ x + `offsets`, where x has 0 at the `tied` dofs. `checks` @ u = `values` must hold as well."""

    spread: Any
    offsets: np.ndarray
    tied: np.ndarray
    checks: Any
    values: np.ndarray


def _substituted(row: dict[int, Any], solved: dict[int, dict[int, Any]]) -> dict[int, Any]:
    """Replace the tied dofs in a row by what they stand for. The key −1 is that of its constant."""
    while known := [dof for dof in row if dof in solved]:
        for dof in known:
            factor = row.pop(dof)
            for other, weight in solved[dof].items():
                row[other] = row.get(other, 0) + factor * weight
    return row


def eliminated(constraints: Sequence[LinearConstraint], space: Space, is_free: np.ndarray) -> Ties:
    """Solve each row for its largest free dof."""
    if space.mesh.comm is not None:
        raise UnsupportedError("linear constraints are not supported on a distributed mesh")
    for own in constraints:
        if not space_of(space.mesh, own.element).same_as(space):
            raise InputError(f"a constraint is for {own.element}, but the unknown is in {space.element}")
    parts = [own.rows(space.mesh) for own in constraints]
    rows = scipy.sparse.vstack(parts, "csr")
    values = np.concatenate(
        [np.broadcast_to(own.values, part.shape[0]) for own, part in zip(constraints, parts, strict=True)]
    )
    solved: dict[int, dict[int, Any]] = {}
    left = []
    for n, (start, stop) in enumerate(zip(rows.indptr, rows.indptr[1:], strict=False)):
        given = dict(zip(rows.indices[start:stop].tolist(), rows.data[start:stop].tolist(), strict=True))
        size = max(map(abs, given.values()), default=0)
        row = _substituted(given | {-1: -values[n]}, solved)
        pivot = max(
            (dof for dof in row if dof >= 0 and is_free[dof]), key=lambda dof: (abs(row[dof]), dof), default=None
        )
        if pivot is None or abs(row[pivot]) <= _DEPENDENT * size:
            left.append(n)
        else:
            solved[pivot] = {dof: -weight / row[pivot] for dof, weight in row.items() if dof != pivot and weight}
    entries = [(dof, other, weight) for dof in solved for other, weight in _substituted(solved[dof], solved).items()]
    tied = np.array(sorted(solved), int)
    kept = np.setdiff1d(np.arange(space.size), tied)
    at, others, weights = map(np.array, zip(*entries, strict=True)) if entries else [np.zeros(0, int)] * 3
    places = np.append(kept, at), np.append(kept, others % (space.size + 1))
    whole = scipy.sparse.csr_array((np.append(np.ones(len(kept)), weights), places), (space.size, space.size + 1))
    return Ties(whole[:, :-1], whole[:, [-1]].toarray().ravel(), tied, rows[left], values[left])
