"""The choice of methods, from facts alone."""

import pytest

from mcfc.runtime.linalg.policy import Facts, Levels, Method, Preconditioning, Wishes, choose_recipes

SMALL = {"unknowns": 5000, "row_entries": 7, "dimension": 2, "levels": Levels.MULTIGRID}
LARGE = {"unknowns": 2_000_000, "row_entries": 15, "dimension": 3, "levels": Levels.MULTIGRID}
SADDLE = {"has_one_sign": False, "levels": Levels.BLOCKS, "row_entries": 80}


def tried(facts, **wishes):
    return [str(recipe) for recipe in choose_recipes(Facts(**facts), Wishes(**wishes))]


@pytest.mark.parametrize(
    ("facts", "first"),
    [
        (SMALL, "cg with the preconditioner jacobi"),
        (SMALL | {"solves": 30, "iterations": 150}, "direct, with static pivots"),
        (SMALL | {"solves": 30, "iterations": 150, "is_gpu": True}, "cg with the preconditioner jacobi"),
        (SMALL | {"solves": 30, "iterations": 150, "free_bytes": 1e4}, "cg with the preconditioner jacobi"),
        (SMALL | SADDLE, "direct, with static pivots"),
        (LARGE, "cg with the preconditioner multigrid"),
        (LARGE | {"solves": 30, "iterations": 20}, "cg with the preconditioner multigrid"),
        (LARGE | {"is_like_a_mass": True}, "cg with the preconditioner jacobi"),
        (LARGE | {"skewness": 0.01}, "gmres with the preconditioner multigrid"),
        (LARGE | {"skewness": 0.5}, "gmres with the preconditioner ilu"),
        (LARGE | SADDLE, "minres with the preconditioner blocks"),
        (LARGE | SADDLE | {"skewness": 0.1}, "gmres with the preconditioner blocks"),
    ],
)
def test_what_comes_first(facts, first):
    assert tried(facts)[0] == first


def test_factors_are_the_next_resort_if_there_are_entries():
    assert tried(LARGE)[1:3] == ["direct, with static pivots", "direct, with pivoting"]
    assert not any("direct" in recipe for recipe in tried(LARGE | {"has_entries": False}))


def test_wishes_are_kept():
    many = SMALL | {"solves": 30, "iterations": 150}
    assert tried(many, method=Method.GMRES) == ["gmres with the preconditioner jacobi"]
    assert tried(many, preconditioning=Preconditioning.NONE)[0] == "cg with the preconditioner none"


def test_every_recipe_has_a_reason():
    assert all(recipe.reason for facts in (SMALL, LARGE) for recipe in choose_recipes(Facts(**facts), Wishes()))
