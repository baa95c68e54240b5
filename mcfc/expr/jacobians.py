"""The geometric quantities that follow from others."""

from __future__ import annotations

from mcfc.cells import CellLike, as_domain
from mcfc.errors import UnsupportedError
from mcfc.expr.core import Expr
from mcfc.expr.functions import sqrt
from mcfc.expr.geometry import CellFacetJacobian, CellRidgeJacobian, CellVertices, Jacobian, SpatialCoordinate
from mcfc.expr.literals import ONE
from mcfc.expr.tensor_algebra import det, dot, inv


def _is_square(matrix: Expr) -> bool:
    return matrix.ufl_shape[0] == matrix.ufl_shape[1]


def _determinant(matrix: Expr) -> Expr:
    return det(matrix) if _is_square(matrix) else sqrt(det(dot(matrix.T, matrix)))


def _inverse(matrix: Expr) -> Expr:
    return inv(matrix) if _is_square(matrix) else dot(inv(dot(matrix.T, matrix)), matrix.T)


def JacobianDeterminant(domain: CellLike) -> Expr:
    """Return det J, with its sign; on a surface or a curve, √det(JᵀJ)."""
    return _determinant(Jacobian(domain))


def JacobianInverse(domain: CellLike) -> Expr:
    """Return J⁻¹; on a surface or a curve, the pseudo-inverse."""
    return _inverse(Jacobian(domain))


def FacetJacobian(domain: CellLike) -> Expr:
    """The derivative of x by the coordinates of the reference facet."""
    return dot(Jacobian(domain), CellFacetJacobian(domain))


def FacetJacobianDeterminant(domain: CellLike) -> Expr:
    """The size of a facet over that of the reference facet, at a point."""
    return ONE if as_domain(domain).cell.tdim == 1 else _determinant(FacetJacobian(domain))


def FacetJacobianInverse(domain: CellLike) -> Expr:
    """The pseudo-inverse of FacetJacobian."""
    return _inverse(FacetJacobian(domain))


def RidgeJacobian(domain: CellLike) -> Expr:
    """The derivative of x by the coordinates of the reference ridge, which in 3D is an edge."""
    return dot(Jacobian(domain), CellRidgeJacobian(domain))


def RidgeJacobianDeterminant(domain: CellLike) -> Expr:
    """The size of a ridge over that of the reference ridge, at a point."""
    return ONE if as_domain(domain).cell.tdim == 2 else _determinant(RidgeJacobian(domain))


def RidgeJacobianInverse(domain: CellLike) -> Expr:
    """The pseudo-inverse of RidgeJacobian."""
    return _inverse(RidgeJacobian(domain))


def CellOrigin(domain: CellLike) -> Expr:
    return CellVertices(domain)[0, :]


def CellCoordinate(domain: CellLike) -> Expr:
    """Return the reference point X."""
    domain = as_domain(domain)
    if domain.degree > 1 or not domain.cell.is_simplex():
        raise UnsupportedError("CellCoordinate is supported on straight simplices only")
    return dot(JacobianInverse(domain), SpatialCoordinate(domain) - CellOrigin(domain))
