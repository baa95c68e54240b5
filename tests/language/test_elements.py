import pickle

import pytest

from mcfc import *

P1, P2, RT = FiniteElement("Lagrange", triangle, 1), FiniteElement("CG", triangle, 2), FiniteElement("RT", triangle, 1)


@pytest.mark.parametrize(
    ("element", "shape", "parts"),
    [
        (P1, (), 0),
        (RT, (2,), 0),
        (VectorElement("P", tetrahedron, 1), (3,), 3),
        (VectorElement("P", triangle, 1, dim=5), (5,), 5),
        (VectorElement("RT", triangle, 1, dim=3), (3, 2), 3),
        (TensorElement("P", triangle, 1), (2, 2), 4),
        (TensorElement("P", tetrahedron, 1, symmetry=True), (3, 3), 6),
        (TensorElement("P", triangle, 1, shape=(2, 3), symmetry={(0, 1): (1, 2)}), (2, 3), 5),
        (MixedElement([P1, RT, P2]), (4,), 3),
        (P1 * RT * P2, (4,), 2),
        (P1 + FiniteElement("B", triangle, 3), (), 0),
        (P2["facet"], (), 0),
        (FiniteElement("N1curl", Cell("triangle", 3), 1), (3,), 0),
    ],
)
def test_shapes_and_parts(element, shape, parts):
    assert (element.value_shape(), element.num_sub_elements()) == (shape, parts)
    assert Coefficient(element).ufl_shape == shape
    assert eval(repr(element)) == pickle.loads(pickle.dumps(element)) == element


def test_operators_are_short_for_the_classes():
    assert P1 * RT == MixedElement(P1, RT) != MixedElement(RT, P1)
    assert P1 * RT * P2 == MixedElement((P1, RT), P2)
    assert P1 + P2 == EnrichedElement(P1, P2)
    assert P2["facet"] == RestrictedElement(P2, "facet")


@pytest.mark.parametrize(
    ("name", "families"),
    [
        ("P- Lambda", [("P", 2), ("N1curl", 2), ("RT", 2), ("DG", 1)]),
        ("P Lambda", [("P", 2), ("N2curl", 2), ("BDM", 2), ("DG", 2)]),
    ],
)
def test_exterior_calculus_names(name, families):
    for form_degree, (family, degree) in enumerate(families):
        assert FiniteElement(name, tetrahedron, 2, form_degree=form_degree) == FiniteElement(
            family, tetrahedron, degree
        )


def test_split_gives_parts_in_their_own_shapes():
    W = (VectorElement(P2) * P1) * TensorElement(P1, symmetry=True)
    w = Coefficient(W)
    first, stress = split(w)
    assert [part((0, 0), {w: range(7)}) for part in (*split(first), stress)] == [(0, 1), 2, ((3, 4), (5, 6))]
    for parts in (TestFunctions(W), TrialFunctions(W), Coefficients(W)):
        assert [part.ufl_shape for part in parts] == [(3,), (2, 2)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("FiniteElement('Lagrang', triangle, 1)", "did you mean 'Lagrange'"),
        ("FiniteElement('P', triangle, 0)", "use 'DG'"),
        ("FiniteElement('P', triangle, 1.5)", "integer"),
        ("FiniteElement('RT', interval, 1)", "not on interval"),
        ("FiniteElement('P Lambda', triangle, 1)", "form_degree"),
        ("P1 * FiniteElement('P', tetrahedron, 1)", "cells triangle and tetrahedron differ"),
        ("P1 + RT", r"shapes \(\) and \(2,\) differ"),
        ("TensorElement('P', triangle, 1, shape=(2, 3), symmetry=True)", "square"),
        ("P1['side']", "cannot restrict"),
    ],
)
def test_invalid_elements_are_named(text, message):
    with pytest.raises(FormError, match=message):
        eval(text)
