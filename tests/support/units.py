"""Problems of two fields in random units. The units are Constants, so that all of them share their kernels."""

import numpy as np

from mcfc import *
from mcfc import runtime

P1, P2 = (FiniteElement("P", triangle, degree) for degree in (1, 2))
LENGTH = Constant(triangle)
EQUATION_UNITS, UNKNOWN_UNITS = ([Constant(triangle), Constant(triangle)] for _ in range(2))
x = SpatialCoordinate(triangle) / LENGTH


def slope(f):
    return LENGTH * grad(f)


def separate(a, b, p, q):
    return inner(slope(a), slope(p)) - p + (b - 1 - x[0]) * q


def coupled(a, b, p, q):
    return inner(slope(a), slope(p)) + (a - b - 1) * p + inner(slope(b), slope(q)) + (3 * b - a) * q


def one_way(a, b, p, q):
    return inner(slope(a), slope(p)) + (5 * slope(a)[0] - 1) * p + inner(slope(b), slope(q)) + (b - a) * q


def stokes(a, b, p, q):
    return inner(slope(a), slope(p)) - b * tr(slope(p)) - q * tr(slope(a)) - x[0] * p[1]


def reaction(a, b, p, q):
    return inner(slope(a), slope(p)) + (a**3 - 2) * p + (b**3 + b - 10 - a) * q


#: The integrand, its element, and the methods that can solve it.
PROBLEMS = {
    separate: (P2 * P1, ("auto", "cg", "gmres", "direct")),
    coupled: (P2 * P1, ("auto", "cg", "gmres", "direct")),
    one_way: (P2 * P1, ("auto", "gmres", "direct")),
    stokes: (VectorElement(P2) * P1, ("auto", "gmres")),
    reaction: (P2 * P1, ("auto", "direct")),
}


def solution_in_units(problem, mesh, length, equations, unknowns, **options):
    """Solve on a square of some length, and return both fields at some points, without their units."""
    element = PROBLEMS[problem][0]
    w = Coefficient(element) if problem is reaction else TrialFunction(element)
    fields = [unit * part for unit, part in zip(UNKNOWN_UNITS, split(w), strict=True)]
    tests = [unit * part for unit, part in zip(EQUATION_UNITS, TestFunctions(element), strict=True)]
    F = problem(*fields, *tests) * dx
    values = dict(zip([LENGTH, *EQUATION_UNITS, *UNKNOWN_UNITS], [length, *equations, *unknowns], strict=True))
    bcs = [runtime.DirichletBC(element, 0, where=lambda x: x[0] < 1e-3 * length, sub=0)]
    equation = F == 0 if problem is reaction else lhs(F) == rhs(F)
    found = runtime.solve(equation, mesh.with_points(length * mesh.points), values, bcs, unknown=w, **options)
    at_points = found.at(length * np.random.default_rng(0).uniform(0.1, 0.9, (8, 2)))
    return at_points[:, :-1] * unknowns[0], at_points[:, -1] * unknowns[1]


def check_units_do_not_matter(problem, mesh, seeds, dtype="float64", **options):
    decades, tolerance = (20, 1e-7) if dtype == "float64" else (4, 2e-3)
    expected = solution_in_units(problem, mesh, 1.0, (1, 1), (1, 1), method="direct", **options)
    for seed in seeds:
        length, *units = 10.0 ** np.random.default_rng(seed).integers(-decades, decades + 1, 5)
        for method in PROBLEMS[problem][1]:
            unknowns = units[2:]
            equations = unknowns if method == "cg" else units[:2]  # which keeps the matrix symmetric
            found = solution_in_units(problem, mesh, length, equations, unknowns, method=method, dtype=dtype, **options)
            for field, exact in zip(found, expected, strict=True):
                error = abs(field - exact).max() / abs(exact).max()
                assert error < tolerance, (problem.__name__, method, length, equations, unknowns, error)
