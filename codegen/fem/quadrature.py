"""Reference cells, quadrature rules, and where a rule's points lie in a cell."""

from __future__ import annotations

import functools
import itertools

import basix
import numpy as np

from mcfc.cells import Cell, Mesh, cell_named_by
from mcfc.errors import UnsupportedError
from mcfc.forms.measures import Rule
from mcfc.forms.preprocessing import dimension_of

#: The cell's vertices that are the entity's first, second, ... vertex.
Placement = tuple[int, ...]
#: By their number of vertices, those one step along each axis in a quadrilateral, pyramid, prism and hexahedron.
_ENDS_OF_AXES = {4: (1, 2), 5: (1, 2, 4), 6: (1, 2, 3), 8: (1, 2, 4)}
#: The schemes that are products of one rule along each axis of a quadrilateral or a hexahedron.
PRODUCT_SCHEMES = ("default", "gauss", "gll", "vertex")
_BASIX_SCHEMES = {"gauss": "gauss_jacobi", "xiao_gimbutas": "xiao_gimbutas"}


def vertices_of(cell: str) -> np.ndarray:
    return np.zeros((1, 0)) if cell == "vertex" else np.asarray(basix.geometry(basix.CellType[cell]), float)


def volume_of(cell: str) -> float:
    return 1.0 if cell == "vertex" else basix.cell.volume(basix.CellType[cell])


@functools.cache
def entities_of(cell: str, dimension: int) -> tuple[Placement, ...]:
    return tuple(map(tuple, basix.topology(basix.CellType[cell])[dimension]))


def entity_cell(cell: str, dimension: int, rule: Rule | None = None) -> str:
    """Return the kind of a cell's entities of a dimension. Where there are two, the rule says which is meant."""
    kinds = {cell_named_by(dimension, len(entity)) for entity in entities_of(cell, dimension)}
    if len(kinds) == 1:
        return kinds.pop()
    if rule is None or not rule.facet:
        raise UnsupportedError(f"this needs facets of one kind, but those of a {cell} are triangles and quadrilaterals")
    return rule.facet


@functools.cache
def symmetries(cell: str) -> tuple[Placement, ...]:
    """List the orders of a cell's vertices that describe the same cell, the identity first."""
    shape = Cell(cell)
    if shape.is_simplex():
        return tuple(itertools.permutations(range(shape.num_vertices())))
    if not shape.is_cube():
        corners = vertices_of(cell)
        orders = itertools.permutations(range(len(corners)))
        return tuple(order for order in orders if np.array_equal(place(cell, order, corners), corners[list(order)]))
    return tuple(
        tuple(flip ^ sum((v >> k & 1) << axis for k, axis in enumerate(axes)) for v in range(2**shape.tdim))
        for axes in itertools.permutations(range(shape.tdim))
        for flip in range(2**shape.tdim)
    )


@functools.cache
def orderings(cell: str, dimension: int) -> tuple[Placement, ...]:
    """List every entity of a dimension in every order of its vertices."""
    return tuple(
        tuple(entity[n] for n in order)
        for entity in entities_of(cell, dimension)
        for order in symmetries(cell_named_by(dimension, len(entity)))
    )


def follows_user_order(cell: Cell, kind: str, rule: Rule) -> bool:
    """Tell whether points are placed by the user's vertex order. Ours, which is sorted, serves any other rule."""
    return rule.scheme == "custom" and cell.is_simplex() and kind in ("cell", "exterior_facet", "ridge")


def placements(cell: Cell, kind: str, rule: Rule) -> tuple[Placement, ...]:
    """List the ways in which an entity of this kind of integral can lie in a cell."""
    dimension = dimension_of(kind, Mesh(cell))
    is_turned = follows_user_order(cell, kind, rule) or (kind == "interior_facet" and not cell.is_simplex())
    found = orderings(cell.name, dimension) if is_turned else entities_of(cell.name, dimension)
    return tuple(own for own in found if not rule.facet or len(own) == Cell(rule.facet).num_vertices())


def embedding(cell: str, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Return the origin and the axes (as rows) of the affine map from an entity's coordinates to the cell's."""
    corners = vertices_of(cell)[list(placement)]
    is_simplex = Cell(cell).is_simplex() or len(placement) < 4
    ends = range(1, len(placement)) if is_simplex else _ENDS_OF_AXES[len(placement)]
    return corners[0], corners[list(ends)] - corners[0]


def place(cell: str, placement: Placement, points: np.ndarray) -> np.ndarray:
    origin, axes = embedding(cell, placement)
    return origin + points @ axes


def scaled_normal(cell: str, placement: Placement) -> np.ndarray:
    """Return a facet's outward normal, as long as the ratio of its measure to that of its own reference cell."""
    origin, axes = embedding(cell, placement)
    normal = np.array([np.linalg.det(np.vstack([unit, axes])) for unit in np.eye(len(origin))]).round()
    return normal * np.sign(normal @ (origin - vertices_of(cell).mean(axis=0))) + 0.0


def line_rule(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Return the rule on [0, 1], by rising point, whose tensor product is used on quadrilaterals and hexahedra."""
    if rule.scheme == "vertex":
        return np.array([0.0, 1.0]), np.array([0.5, 0.5])
    kind = basix.QuadratureType.gll if rule.scheme == "gll" else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(basix.CellType.interval, rule.degree, kind)
    order = np.argsort(points[:, 0])
    return points[order, 0], weights[order]


def leja_order(simplex: str, points: np.ndarray) -> np.ndarray:
    """Order points so that the first few determine a linear function well, some more a quadratic, and so on."""
    basis = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, basix.CellType[simplex], 4, np.ascontiguousarray(points)
    )
    rest = np.array(basis, float)
    chosen = list[int]()
    for row in rest:  # Gaussian elimination, where rounding does not break ties
        best = int(abs(row).round(9).argmax())
        if abs(row[best]) > 1e-6:
            chosen.append(best)
            rest -= np.outer(rest[:, best], row / row[best])
    return np.concatenate([chosen, np.setdiff1d(np.arange(len(points)), chosen)])


@functools.lru_cache(maxsize=256)
def make_rule(cell: str, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights. In a tensor product the first coordinate runs fastest."""
    shape = Cell(cell)
    if cell == "vertex":
        return np.zeros((1, 0)), np.ones(1)
    if rule.scheme == "custom":
        return np.array(rule.points), np.array(rule.weights)
    if (cell == "interval" and rule.scheme != "macro") or (shape.is_cube() and rule.scheme in PRODUCT_SCHEMES):
        points, weights = (np.array(list(itertools.product(x, repeat=shape.tdim)))[:, ::-1] for x in line_rule(rule))
        return np.ascontiguousarray(points), weights.prod(axis=1)
    if rule.scheme == "vertex":
        return vertices_of(cell), np.full(shape.num_vertices(), volume_of(cell) / shape.num_vertices())
    if rule.scheme == "gll":
        raise UnsupportedError(f"the GLL scheme exists on intervals, quadrilaterals and hexahedra, not on a {cell}")
    kind = basix.QuadratureType[_BASIX_SCHEMES.get(rule.scheme, "default")]
    pieces = basix.PolysetType.macroedge if rule.scheme == "macro" else basix.PolysetType.standard
    degree = rule.degree or int(rule.scheme == "macro")  # for degree 0, Basix takes no notice of the pieces
    try:
        return basix.make_quadrature(basix.CellType[cell], degree, kind, pieces)
    except RuntimeError:
        raise UnsupportedError(f"Basix has no {rule.scheme} rule of degree {rule.degree} on a {cell}") from None
