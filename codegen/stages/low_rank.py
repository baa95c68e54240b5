"""A rewrite: apply a table of low rank at a few points, which give the others.

The derivatives of quadratics on a tetrahedron are linear, so their values at four points give those at all others.
That costs less than going back to the ten dofs for each point. `Points` puts suitable points first.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from mcfc.codegen.stages.ir import Axis, Constants, Contract, Load, Program, Stage, Tensor, Term

#: The part of the products that may remain. Above it, the extra pass costs more than it saves.
_LARGEST_SHARE = 0.85
#: The entries of an extension, each of which becomes a literal in the source.
_MOST_ENTRIES = 1000
#: The factor by which an extension may magnify rounding errors.
_LARGEST_GROWTH = 20


def _by_points(table: Load) -> tuple[Axis, np.ndarray] | None:
    """Return the axis of the points, and the table as a matrix with a row for each."""
    q = next((axis for axis in table.axes if axis.name == "q"), None)
    if q is None or table.values.shape[:2] != (1, 1):
        return None
    return q, np.moveaxis(table.values[0, 0], table.axes.index(q), 0).reshape(q.size, -1)


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix, 1e-12 * abs(matrix).max()))


def rank_of(table: Load) -> int:
    """Return a table's rank over the points if that is low enough to use, else 0. Tables of one rank can be stacked."""
    found = _by_points(table)
    if found is None or len(found[1]) > _MOST_ENTRIES:
        return 0
    rank = _rank(found[1])
    return rank if _pays(rank, *found[1].shape) else 0


def _pays(rank: int, points: int, functions: int) -> bool:
    extension = rank * (points - rank)
    return 0 < extension <= _MOST_ENTRIES and rank * functions + extension <= _LARGEST_SHARE * points * functions


def extension(matrix: np.ndarray, functions: int) -> np.ndarray | None:
    """Return the E with matrix = E × the first rows of the matrix, if that is exact and pays for so many functions."""
    largest = abs(matrix).max()
    rank = _rank(matrix)
    if not _pays(rank, len(matrix), functions):
        return None
    first = matrix[:rank]
    rest = matrix[rank:]
    weights = np.linalg.lstsq(first.T, rest.T, rcond=None)[0].T
    # The solver's own error is up to 50 times the table's, and depends on the LAPACK build. One correction removes it.
    weights += np.linalg.lstsq(first.T, (rest - weights @ first).T, rcond=None)[0].T
    weights[abs(weights) * abs(first).max(axis=1) < 2e-15 * largest] = 0
    is_exact = abs(weights @ first - rest).max() <= 1e-14 * largest
    is_stable = (abs(weights) @ abs(first)).max() <= _LARGEST_GROWTH * largest
    return np.vstack([np.eye(rank), weights]) if is_exact and is_stable else None


def _split(term: Term) -> tuple[Load, Load] | None:
    """Return the term's table at the first points, and the extension (points, first points)."""
    table = term.operands[0]
    found = _by_points(table) if len(term.operands) == 2 and table.is_table else None
    if found is None or found[0].size > _MOST_ENTRIES:
        return None
    q, matrix = found
    # Weighted rows are multiples of the plain ones, so they have an extension too.
    matrix_to_all = extension(matrix, table.axes[-1].size)
    if matrix_to_all is None:
        return None
    first = Axis("first", matrix_to_all.shape[1])
    axes = tuple(first if axis == q else axis for axis in table.axes)
    values = table.values.take(range(first.size), axis=2 + table.axes.index(q))
    short = Constants(table.array.name, axes, values)
    return short.whole(), Constants("extension", (q, first), matrix_to_all[None, None]).whole()


def _rewritten(stage: Contract) -> list[Stage]:
    before: list[Stage] = []
    terms = []
    for term in stage.terms:
        split = _split(term)
        if split is None:
            terms.append(term)
            continue
        short, extend = split
        q, first = extend.axes
        operand = term.operands[1]
        if q in stage.result.axes and len(stage.terms) == 1:  # from dofs to points
            few = Tensor(stage.result.name, tuple(first if axis == q else axis for axis in stage.result.axes))
            at_first = Contract(few, (Term((short, operand), term.sign),))
            return [at_first, Contract(stage.result, (Term((extend, few.whole())),), by_lines=True)]
        if q not in operand.axes:
            terms.append(term)
            continue
        folded = Tensor("folded", tuple(first if axis == q else axis for axis in operand.axes))
        before.append(Contract(folded, (Term((extend, operand)),), by_lines=True))
        terms.append(Term((short, folded.whole()), term.sign))
    return [*before, dataclasses.replace(stage, terms=tuple(terms))]


def low_rank(program: Program) -> Program:
    parts = [_rewritten(stage) if isinstance(stage, Contract) else [stage] for stage in program.stages]
    return program.with_stages(stage for part in parts for stage in part)
