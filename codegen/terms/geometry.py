"""The map from the reference cell to one side's cell, as scalar expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

from mcfc.codegen.spec.arguments import USER_AXES, quantity_name
from mcfc.codegen.terms.leaves import Known, KnownKind
from mcfc.expr.arithmetic import Product, quotient, total
from mcfc.expr.core import Expr
from mcfc.expr.functions import Abs, sqrt
from mcfc.expr.literals import ONE, ZERO, Zero
from mcfc.expr.tensor_algebra import Components, cofactor, determinant

Matrix = list[list[Expr]]


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def _dot(a: Iterable[Expr], b: Iterable[Expr]) -> Expr:
    return total(map(Product, a, b))


def _scaled(factor: Expr, matrix: Matrix) -> Matrix:
    return [[Product(factor, entry) for entry in row] for row in matrix]


def _square(matrix: Matrix) -> Components:
    return Components((len(matrix),) * 2, lambda index: matrix[index[0]][index[1]])


def _adjugate(square: Components) -> Matrix:
    size = square.shape[0]
    return [[cofactor((j, i), square) for j in range(size)] for i in range(size)]


class Geometry:
    """The Jacobian J, its determinant, and its inverse K. On a manifold K = (JᵀJ)⁻¹Jᵀ and detJ = √det(JᵀJ).

    `name` gives an expression a name for the generated code, and returns it.
    """

    def __init__(self, jacobian: Matrix, side: str, name: Callable[[Expr, str], Expr]) -> None:
        self.side = side
        self._name = name
        self.gdim = len(jacobian)
        self.tdim = len(jacobian[0])
        self.J = self._named(jacobian, "J")
        if self.gdim == self.tdim:
            square = _square(self.J)
            adjugate = _adjugate(square)
            self.detJ = name(determinant(square), "detJ")
            self.volume = name(Abs(self.detJ), "abs_detJ")
            #: The factor that all entries of K share.
            self.reciprocal = name(quotient(ONE, self.detJ), "inv_detJ")
        else:
            tangents = transposed(self.J)
            metric = _square([[_dot(a, b) for b in tangents] for a in tangents])
            adjugate = [[_dot(row, column) for column in self.J] for row in _adjugate(metric)]
            self.detJ = name(sqrt(determinant(metric)), "detJ")
            self.volume = self.detJ
            self.reciprocal = name(quotient(ONE, determinant(metric)), "inv_metric")
        self.K = self._named(_scaled(self.reciprocal, adjugate), "K")

    def _named(self, matrix: Matrix, stem: str) -> Matrix:
        return [[self._name(entry, f"{stem}{i}{j}") for j, entry in enumerate(row)] for i, row in enumerate(matrix)]

    @cached_property
    def _conormal(self) -> list[Expr]:
        reference = [Known(KnownKind.NORMAL, axis, self.side) for axis in range(self.tdim)]
        return [_dot(column, reference) for column in transposed(self.K)]

    @cached_property
    def _conormal_length(self) -> Expr:
        return sqrt(_dot(self._conormal, self._conormal))

    @cached_property
    def facet_normal(self) -> list[Expr]:
        scale = quotient(ONE, self._conormal_length)
        return [self._name(Product(entry, scale), f"n{k}") for k, entry in enumerate(self._conormal)]

    @cached_property
    def facet_volume(self) -> Expr:
        """The ratio of a facet's measure to the reference measure, by Nanson's formula."""
        return ONE if self.tdim == 1 else self._name(Product(self.volume, self._conormal_length), "facet_detJ")

    @cached_property
    def ridge_length(self) -> Expr:
        if self.tdim == 2:
            return ONE
        reference = [Known(KnownKind.TANGENT, axis, self.side) for axis in range(self.tdim)]
        tangent = [_dot(row, reference) for row in self.J]
        return sqrt(_dot(tangent, tangent))

    def in_user_order(self, row: int, column: int) -> Expr:
        """Return an entry of the Jacobian that a simplex has before its vertices are sorted."""
        names = [quantity_name(USER_AXES, (axis, column)) for axis in range(self.tdim)]
        return _dot(self.J[row], [Known(KnownKind.QUANTITY, side=self.side, name=name) for name in names])

    @cached_property
    def cell_normal(self) -> list[Expr]:
        J = self.J
        if self.tdim == 1:
            vector = [-J[1][0], J[0][0]]
        else:
            vector = [J[k - 2][0] * J[k - 1][1] - J[k - 1][0] * J[k - 2][1] for k in range(3)]
        scale = quotient(Known(KnownKind.QUANTITY, side=self.side, name="orientation"), self.detJ)
        return [Product(scale, entry) for entry in vector]

    def piola(self, mapping: str, size: int, inverse: bool = False) -> Matrix:
        """Return the matrix (physical, reference) of a mapping of `size` components, or its inverse's transpose."""
        if mapping in ("identity", "L2 Piola"):
            scale = ONE if mapping == "identity" else self.detJ if inverse else self.reciprocal
            return [[scale if i == j else ZERO for j in range(size)] for i in range(size)]
        if "covariant" in mapping:
            single = self.J if inverse else transposed(self.K)
        elif inverse:
            single = _scaled(self.detJ, transposed(self.K))
        else:
            single = _scaled(quotient(ONE, self.detJ), self.J)
        if not mapping.startswith("double"):
            return single
        return [[Product(a, b) for a in first for b in second] for first in single for second in single]

    def combine(self, pairs: Iterable[tuple[Expr, Expr]], scale: Expr = ONE, pull_out: bool = False) -> Expr:
        """Return scale × Σ weight × value. Where weights are not reused, `pull_out` their common factor."""
        pairs = [(weight, value) for weight, value in pairs if not isinstance(value, Zero)]
        if not pull_out:
            return total(Product(Product(scale, weight), value) for weight, value in pairs)
        if all(isinstance(weight, Product) and self.reciprocal in weight.ufl_operands for weight, _ in pairs):
            scale = Product(scale, self.reciprocal)
            pairs = [(self._without_reciprocal(weight), value) for weight, value in pairs]
        return Product(scale, total(Product(weight, value) for weight, value in pairs))

    def _without_reciprocal(self, weight: Expr) -> Expr:
        first, second = weight.ufl_operands
        return second if first is self.reciprocal else first
