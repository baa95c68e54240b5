"""Fewer tables and fewer points for the product with a bilinear form, with the same result."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.codegen.bodies.common import varying_among
from mcfc.codegen.factorisation import Terms
from mcfc.codegen.tables import Interpolant, Points, Table


def _merged(terms: Terms, axis: int) -> Terms:
    """Add up an argument's tables that always meet the same factors, as the two halves of a curl do."""
    rows: dict[Interpolant, dict[Any, Any]] = {}
    for key, factor in terms.items():
        rows.setdefault(key[axis], {})[key[1 - axis]] = factor
    groups: dict[Any, list[tuple[int, Interpolant]]] = {}
    for leaf, row in rows.items():
        same, opposite = ((leaf.part, frozenset((other, sign * f) for other, f in row.items())) for sign in (1, -1))
        groups.setdefault(opposite if opposite in groups else same, []).append((-1 if opposite in groups else 1, leaf))
    merged = {}
    for members in groups.values():
        first = members[0][1]
        table = first.table._replace(summands=tuple((sign, *leaf.table[1:3]) for sign, leaf in members))
        for other, factor in rows[first].items():
            merged[(Interpolant(first.source, first.part, table), other)[:: 1 - 2 * axis]] = factor
    return merged


def _modes(points: Points, tables: list[Table]) -> np.ndarray:
    """Return rows that are orthonormal in the rule's inner product and span the tables, the low ranks first."""
    roots, modes = np.sqrt(points.weights), np.zeros((points.count, 0))
    for values in sorted((roots[:, None] * points.values(table)[0] for table in tables), key=np.linalg.matrix_rank):
        rest = values - modes @ (modes.T @ values)
        vectors, sizes, _ = np.linalg.svd(rest - modes @ (modes.T @ rest), full_matrices=False)
        modes = np.hstack([modes, vectors[:, sizes > 1e-12 * np.linalg.norm(values)]])
    return np.linalg.qr(modes)[0].T * roots


def compressed(points: Points, terms: Terms) -> tuple[Points, Terms] | None:
    """Return shorter bilinear terms, or None if there are none.

    Where no factor varies, the sum over the points is an inner product of polynomials, and a sum over as many
    orthonormal modes as span those gives the same: the gradients of cubics on a tetrahedron need 10, not 14.
    """
    if not terms or not points.cell.is_simplex() or len(points.placements) > 1 or not 1 < points.count <= 1000:
        return None
    merged = _merged(_merged(terms, 0), 1)
    if not varying_among(points, merged.values()) and (points.weights > 0).all():
        modes = _modes(points, list(dict.fromkeys(leaf.table for key in merged for leaf in key)))
        if 1 < len(modes) < points.count:
            return points.in_modes(modes), merged
    return (points, merged) if len(merged) < len(terms) else None
