"""Periodic meshes: points that are images of each other count as one vertex, so the cells at them are neighbours."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mcfc.errors import InputError, MeshError, UnsupportedError
from mcfc.runtime.arrays import real_array
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.meshes.seams import Seams
from mcfc.runtime.meshes.tagging import Entity
from mcfc.runtime.spaces.location import locate

#: An image is a vertex if it is nearer to that than this part of the distance to the next. Files round coordinates.
_MATCH = 1e-4


def _images(given: Any, points: np.ndarray) -> np.ndarray:
    if callable(given):
        images = real_array("periodic", given(points.T.copy())).T
    else:
        shift = np.atleast_1d(real_array("periodic", given))
        images = points + shift if shift.shape == points.shape[1:] else shift
    if images.shape != points.shape or not np.isfinite(images).all():
        gdim = points.shape[1]
        raise InputError(f"periodic: a map is {gdim} numbers to shift by, or takes x of shape ({gdim}, points) to such")
    return images


def _pairs(mesh: Mesh, given: Any) -> np.ndarray:
    """Return rows of a vertex on the boundary and its image. On the axis of a turn they are the same."""
    from scipy.spatial import KDTree

    boundary = np.unique(mesh.connectivity.entity_points(mesh.cell.tdim - 1)[mesh.partition.boundary_facets()])
    images = _images(given, mesh.points[boundary])
    distances, nearest = KDTree(mesh.points[boundary]).query(images, 2)
    is_matched = distances[:, 0] <= _MATCH * distances[:, 1]
    strays = np.flatnonzero(~is_matched)[locate(mesh, images[~is_matched])[0] >= 0]
    if len(strays):
        point = mesh.points[boundary[strays[0]]].tolist()
        raise MeshError(
            f"periodic: the map takes the vertex {point} to {images[strays[0]].tolist()}, which is in the mesh but is "
            "no vertex on its boundary; opposite sides must be meshed alike"
        )
    pairs = np.stack([boundary, boundary[nearest[:, 0]]], axis=1)[is_matched]
    if (pairs[:, 0] == pairs[:, 1]).all():
        raise MeshError("periodic: a map takes no vertex on the boundary to another")
    return pairs


def _require_width(mesh: Mesh, masters: np.ndarray, sides: np.ndarray, has_axis: bool) -> None:
    """Joined edges and faces are known by their vertices, which fails if the sides are too close for their cells."""
    corners = mesh.cells[:, : mesh.cell.num_vertices()]
    if has_axis and not (mesh.cell.is_simplex() or mesh.cell.is_cube()):
        raise UnsupportedError(f"periodic: a turn about an axis inside a mesh of {mesh.cell.name}s is not supported")
    corners = corners[(np.bincount(masters)[masters[corners]] > 1).any(axis=1)]
    pairs = np.stack(np.broadcast_arrays(corners[:, :, None], corners[:, None]), axis=-1).reshape(-1, 2)
    if has_axis:  # the sides meet there, so only what lies within one of them can be asked to be distinct
        is_on_axis = (sides[:, 0::2] & sides[:, 1::2]).any(axis=1)
        pairs = pairs[sides[pairs].all(axis=1).any(axis=1) & (is_on_axis[pairs[:, 0]] == is_on_axis[pairs[:, 1]])]
    pairs = np.unique(pairs, axis=0)
    if len(np.unique(np.stack([pairs[:, 0], masters[pairs[:, 1]]], axis=1), axis=0)) < len(pairs):
        raise MeshError("periodic: there must be at least three cells between a side and its image")


def _require_closed(mesh: Mesh, closed: Mesh, pairs: np.ndarray) -> None:
    dimension = mesh.cell.tdim - 1
    facets = mesh.connectivity.entity_points(dimension)[mesh.partition.boundary_facets()]
    for side in pairs.T:
        on_side = facets[np.isin(facets, side).all(axis=1)]
        is_open = closed.topology.facet_uses[closed.connectivity.find(dimension, on_side)] != 2
        if is_open.any():
            centre = mesh.points[on_side[is_open.argmax()]].mean(axis=0).tolist()
            raise MeshError(f"periodic: the facet at {centre} has no image; opposite sides must be meshed alike")


def joined(mesh: Mesh, links: Sequence[np.ndarray]) -> Mesh:
    """Return the mesh in which the two points of each row of each link are one."""
    from scipy.sparse.csgraph import connected_components

    count = len(mesh.points)
    links = [pairs[(mesh.connectivity.point_vertices[pairs] >= 0).all(axis=1)] for pairs in links]
    pairs = np.vstack(links)
    _, classes = connected_components(scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), (count, count)), False)
    masters = np.unique(classes, return_index=True)[1][classes]
    sides = np.zeros((count, 2 * len(links)), bool)
    for n, side in enumerate(side for link in links for side in link.T):
        sides[side, n] = True
    _require_width(mesh, masters, sides, has_axis=bool((pairs[:, 0] == pairs[:, 1]).any()))
    tags: dict[str, Any] = {kind.argument: dict(mesh.tags(kind)) for kind in Entity}
    closed = Mesh(
        mesh.points,
        mesh.cells,
        mesh.cell,
        node_order="basix",
        _labels=mesh.connectivity.labels,
        _seams=Seams(masters, np.packbits(sides, axis=1)),
        _loose_node_sets=mesh.tagging.loose_node_sets,
        **tags,
    )
    for link in links:
        _require_closed(mesh, closed, link)
    return closed


@naming_lack_of_memory
def periodic(mesh: Mesh, *maps: ArrayLike | Callable[[np.ndarray], ArrayLike]) -> Mesh:
    """Return the mesh with sides joined. A map takes a side to its image: it is a shift, or a function of x.

    Every function on the result is periodic. The joined facets are interior ones, for `ds`, `dS` and conditions.
    """
    if require_mesh(mesh).comm is not None or mesh.ufl_domain().is_periodic:
        raise UnsupportedError("periodic: the mesh must be whole, and not periodic yet; give all maps in one call")
    if not maps:
        raise InputError("periodic: give at least one map, such as the shift (1, 0)")
    return joined(mesh, [_pairs(mesh, given) for given in maps])
