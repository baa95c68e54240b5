import numpy as np
import pytest

from mcfc import FiniteElement
from mcfc.codegen.fem.basis import basis_of
from mcfc.codegen.fem.quadrature import leja_order, make_rule
from mcfc.codegen.stages.low_rank import extension
from mcfc.forms.measures import Rule


@pytest.mark.parametrize(
    ("cell", "degree", "rule", "rank"),
    [("triangle", 2, 8, 3), ("triangle", 3, 8, 6), ("tetrahedron", 2, 6, 4), ("tetrahedron", 3, 6, 10)],
)
def test_the_first_rows_give_the_others_to_the_rounding_of_the_table(cell, degree, rule, rank):
    points = make_rule(cell, Rule(rule))[0]
    basis = basis_of(FiniteElement("P", cell, degree))
    for axis in range(points.shape[1]):
        table = basis.tabulate(points[leja_order(cell, points)], (axis,))[..., 0]
        error = extension(table, 1000) @ table[:rank] - table
        assert abs(error).max() <= 4 * np.finfo(float).eps * abs(table).max()
