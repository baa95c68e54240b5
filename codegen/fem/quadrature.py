"""Reference cells, quadrature rules, and where a rule's points lie in a cell."""

from __future__ import annotations

import functools
import itertools
import math

import basix
import numpy as np

from mcfc.cells import Cell
from mcfc.errors import UnsupportedError
from mcfc.forms.measures import Rule

#: The cell's vertices that are the entity's first, second, ... vertex.
Placement = tuple[int, ...]


def vertices_of(cell: str) -> np.ndarray:
    return np.zeros((1, 0)) if cell == "vertex" else np.asarray(basix.geometry(basix.CellType[cell]), float)


@functools.cache
def entities_of(cell: str, dimension: int) -> tuple[Placement, ...]:
    return tuple(map(tuple, basix.topology(basix.CellType[cell])[dimension]))


def entity_cell(cell: str, dimension: int) -> str:
    simplex = Cell(cell).is_simplex()
    return ("vertex", "interval", *(("triangle", "tetrahedron") if simplex else ("quadrilateral", "hexahedron")))[
        dimension
    ]


@functools.cache
def symmetries(cell: str) -> tuple[Placement, ...]:
    """List the orders of a cell's vertices that describe the same cell, the identity first."""
    shape = Cell(cell)
    if shape.is_simplex():
        return tuple(itertools.permutations(range(shape.num_vertices())))
    return tuple(
        tuple(flip ^ sum((v >> k & 1) << axis for k, axis in enumerate(axes)) for v in range(2**shape.tdim))
        for axes in itertools.permutations(range(shape.tdim))
        for flip in range(2**shape.tdim)
    )


@functools.cache
def orderings(cell: str, dimension: int) -> tuple[Placement, ...]:
    """List every entity of a dimension in every order of its vertices."""
    orders = symmetries(entity_cell(cell, dimension))
    return tuple(tuple(entity[n] for n in order) for entity in entities_of(cell, dimension) for order in orders)


def follows_user_order(cell: Cell, kind: str, rule: Rule) -> bool:
    """Tell whether points are placed by the user's vertex order. Ours, which is sorted, serves any other rule."""
    return rule.scheme == "custom" and cell.is_simplex() and kind in ("cell", "exterior_facet")


def placements(cell: Cell, kind: str, rule: Rule) -> tuple[Placement, ...]:
    """List the ways in which an entity of this kind of integral can lie in a cell."""
    dimension = 0 if kind == "vertex" else cell.tdim - (kind != "cell")
    if follows_user_order(cell, kind, rule) or (kind == "interior_facet" and not cell.is_simplex()):
        return orderings(cell.name, dimension)
    return entities_of(cell.name, dimension)


def embedding(cell: str, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Return the origin and the axes (as rows) of the affine map from an entity's coordinates to the cell's."""
    corners = vertices_of(cell)[list(placement)]
    ends = range(1, len(placement)) if Cell(cell).is_simplex() else [n for n in (1, 2, 4) if n < len(placement)]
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
    if cell == "interval" or not shape.is_simplex():
        points, weights = (np.array(list(itertools.product(x, repeat=shape.tdim)))[:, ::-1] for x in line_rule(rule))
        return np.ascontiguousarray(points), weights.prod(axis=1)
    if rule.scheme == "vertex":
        return vertices_of(cell), np.full(shape.tdim + 1, 1 / math.factorial(shape.tdim + 1))
    if rule.scheme == "gll":
        raise UnsupportedError(f"the GLL scheme exists on intervals, quadrilaterals and hexahedra, not on a {cell}")
    kind = basix.QuadratureType.gauss_jacobi if rule.scheme == "gauss" else basix.QuadratureType.default
    return basix.make_quadrature(basix.CellType[cell], rule.degree, kind)
