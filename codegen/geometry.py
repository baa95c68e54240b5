"""The map from the reference cell to one side's cell, as scalar expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property

from mcfc.codegen.tables import Known
from mcfc.expr.arithmetic import Product, quotient, total
from mcfc.expr.core import Expr
from mcfc.expr.functions import Abs, sqrt
from mcfc.expr.literals import ONE, Zero
from mcfc.expr.tensor_algebra import Components, cofactor, determinant

Matrix = list[list[Expr]]


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def _dot(a: Iterable[Expr], b: Iterable[Expr]) -> Expr:
    return total(map(Product, a, b))


class Geometry:
    def __init__(self, jacobian: Matrix, side: str, name: Callable[[Expr, str], Expr]) -> None:
        self.side, self._name = side, name
        self.gdim, self.tdim = len(jacobian), len(jacobian[0])
        self.J = [[name(entry, f"J{i}{j}") for j, entry in enumerate(row)] for i, row in enumerate(jacobian)]
        columns = transposed(self.J)
        # On a manifold K = (JᵀJ)⁻¹Jᵀ, and detJ is the root of det(JᵀJ).
        flat = self.gdim == self.tdim
        square = Components((self.tdim,) * 2, lambda n: self.J[n[0]][n[1]] if flat else _dot(*(columns[k] for k in n)))
        adjugate = [[cofactor((j, i), square) for j in range(self.tdim)] for i in range(self.tdim)]
        if not flat:
            adjugate = [[_dot(row, self.J[k]) for k in range(self.gdim)] for row in adjugate]
        self.detJ = name(determinant(square) if flat else sqrt(determinant(square)), "detJ")
        self.volume = name(Abs(self.detJ), "abs_detJ") if flat else self.detJ
        #: The factor that all entries of K share.
        self.reciprocal = name(quotient(ONE, determinant(square)), "inv_detJ" if flat else "inv_metric")
        self.K = [
            [name(Product(self.reciprocal, entry), f"K{i}{j}") for j, entry in enumerate(row)]
            for i, row in enumerate(adjugate)
        ]

    @cached_property
    def _conormal(self) -> tuple[list[Expr], Expr]:
        reference = [Known("normal", self.side, axis) for axis in range(self.tdim)]
        vector = [_dot(column, reference) for column in transposed(self.K)]
        return vector, sqrt(_dot(vector, vector))

    @cached_property
    def facet_normal(self) -> list[Expr]:
        vector, length = self._conormal
        return [self._name(Product(entry, quotient(ONE, length)), f"n{k}") for k, entry in enumerate(vector)]

    @cached_property
    def facet_volume(self) -> Expr:
        """The ratio of a facet's measure to the reference measure, by Nanson's formula."""
        return ONE if self.tdim == 1 else self._name(Product(self.volume, self._conormal[1]), "facet_detJ")

    @cached_property
    def cell_normal(self) -> list[Expr]:
        J = self.J
        vector = (
            [-J[1][0], J[0][0]]
            if self.tdim == 1
            else [J[k - 2][0] * J[k - 1][1] - J[k - 1][0] * J[k - 2][1] for k in range(3)]
        )
        scale = quotient(Known("quantity", "orientation", self.side), self.detJ)
        return [Product(scale, entry) for entry in vector]

    def piola(self, mapping: str, inverse: bool = False) -> Matrix:
        """Return the matrix (physical, reference) of a mapping, or the transpose of its inverse."""
        if mapping == "identity":
            return [[ONE]]
        if "covariant" in mapping:
            single = self.J if inverse else transposed(self.K)
        elif inverse:
            single = [[Product(self.detJ, entry) for entry in row] for row in transposed(self.K)]
        else:
            single = [[Product(quotient(ONE, self.detJ), entry) for entry in row] for row in self.J]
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
            pairs = [(w.ufl_operands[w.ufl_operands[0] is self.reciprocal], value) for w, value in pairs]
        return Product(scale, total(Product(weight, value) for weight, value in pairs))
