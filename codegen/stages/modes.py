"""A rewrite: sum over a few orthonormal modes in place of many points.

Where a factor is linear in what is evaluated, with coefficients that do not vary, the sum over the points is an inner
product of polynomials. Any orthonormal basis that spans the tables gives the same: the gradients of cubics on a
tetrahedron need 10 modes, not 14 points. Other factors stay at the points.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection

import numpy as np

from mcfc.algorithms.traversal import fold
from mcfc.codegen.stages import ir
from mcfc.codegen.stages.ir import (
    Assignment,
    Axis,
    Constants,
    Contract,
    Load,
    Pointwise,
    Program,
    Stage,
    Tabulation,
    Tensor,
    Term,
)
from mcfc.codegen.terms.points import Points, cleaned
from mcfc.expr.arithmetic import Division, Product, Sum
from mcfc.expr.core import Expr
from mcfc.expr.literals import ZERO

#: Past this many points the decompositions take longer than the modes save.
_MOST_POINTS = 1000
#: Singular values below this part of a table's norm are rounding noise.
_NOISE = 1e-12
#: Below this eigenvalue of the modes' Gram matrix, they would magnify rounding errors.
_LEAST_DEFINITE = 0.01
_FIXED, _LINEAR, _OTHER = range(3)


def _linear_factors(stage: Pointwise, evaluated: Collection[object]) -> set[Tensor]:
    def degree(node: Expr, *below: int) -> int:
        if isinstance(node, Load) and node.axes:
            return _LINEAR if node.array in evaluated else _OTHER
        if not any(below):
            return _FIXED
        if isinstance(node, Sum) and below == (_LINEAR, _LINEAR):
            return _LINEAR
        is_scaling = isinstance(node, Product) or (isinstance(node, Division) and below[1] == _FIXED)
        return _LINEAR if is_scaling and sum(below) == _LINEAR else _OTHER

    known: dict[Expr, int] = {}
    others = {target.tensor for target, value in stage.assignments if fold(value, degree, known) != _LINEAR}
    return set(ir.tensors_of(ir.writes(stage))) - others


def _modes(points: Points, tables: list[Tabulation]) -> np.ndarray | None:
    """Return (modes, points) rows that are orthonormal in the rule and span the tables, times the weights.

    Tables of low rank come first, so that they are zero in the later modes.
    """
    roots = np.sqrt(abs(points.weights))
    scaled = [roots[:, None] * points.values(table)[0] for table in dict.fromkeys(t.placed.table for t in tables)]
    modes = np.zeros((points.count, 0))
    for values in sorted(scaled, key=np.linalg.matrix_rank):
        rest = values - modes @ (modes.T @ values)
        rest -= modes @ (modes.T @ rest)
        vectors, sizes, _ = np.linalg.svd(rest, full_matrices=False)
        modes = np.hstack([modes, vectors[:, sizes > _NOISE * np.linalg.norm(values)]])
    modes = np.linalg.qr(modes)[0].T
    # Some rules have a negative weight. They still give an inner product on what they integrate exactly.
    signed = modes * np.sign(points.weights)
    gram = signed @ modes.T
    if np.linalg.eigvalsh(gram).min(initial=1) < _LEAST_DEFINITE:
        return None
    return np.linalg.solve(np.linalg.cholesky(gram), signed * roots)


def _point_stage(program: Program) -> Pointwise | None:
    """Return the one stage over the points, if only vectors are made of it."""
    stages = [stage for stage in program.stages if isinstance(stage, Pointwise) and stage.axes]
    contractions = [stage for stage in program.stages if isinstance(stage, Contract)]
    if len(stages) != 1 or len(stages[0].axes) != 1 or not isinstance(program.stages[-1], ir.Scatter):
        return None
    (q,) = stages[0].axes
    over_points = [term for stage in contractions for term in stage.terms if q in term.axes]
    if not all(len(term.operands) == 2 and isinstance(term.operands[0].array, Tabulation) for term in over_points):
        return None
    return stages[0]


class _Tier:
    """Consecutive modes, with their own copy of the work. What is zero in them is left out."""

    def __init__(self, q: Axis, modes: np.ndarray) -> None:
        self.q = q
        self.axis = Axis("q", len(modes))
        self.modes = modes
        self._arrays: dict[object, Tensor | Constants] = {}
        self.factors: Collection[object] = ()

    def _values(self, table: Tabulation) -> np.ndarray:
        return self.modes @ table.points.values(table.placed.table)

    def has(self, table: Load) -> bool:
        assert isinstance(table.array, Tabulation)
        largest = abs(table.array.points.values(table.array.placed.table)).max()
        return bool(abs(self._values(table.array)).max() > _NOISE * largest)

    def moved(self, load: Load) -> Load:
        if self.q not in load.axes:
            return load
        array = load.array
        if array not in self._arrays and isinstance(array, Tabulation):
            self._arrays[array] = Constants(array.name, (self.axis, load.axes[1]), cleaned(self._values(array))[None])
        elif array not in self._arrays:
            axes = tuple(self.axis if axis == self.q else axis for axis in load.tensor.axes)
            self._arrays[array] = Tensor(array.name, axes)
        return Load(self._arrays[array], [self.axis if entry == self.q else entry for entry in load.index])

    def stages(self, evaluations: dict[object, Contract], linear: Pointwise, tests: list[Term]) -> list[Stage]:
        vanishing = {result for result, stage in evaluations.items() if not self.has(stage.terms[0].operands[0])}
        substitute = ir.Substitution(
            lambda x: ZERO if isinstance(x, Load) and x.array in vanishing else x, linear.names
        )
        assignments = [Assignment(target, substitute(value)) for target, value in linear.assignments]
        tested = {term.operands[1].array for term in tests if self.has(term.operands[0])}
        self.factors = tested & {target.array for target, value in assignments if value is not ZERO}
        kept = tuple(assignment for assignment in assignments if assignment.target.array in self.factors)
        stages = _with_evaluations(Pointwise((self.axis,), kept, substitute.names), evaluations)
        return [self._moved_stage(stage) for stage in stages]

    def _moved_stage(self, stage: Stage) -> Stage:
        stage = ir.with_loads(stage, self.moved)
        if isinstance(stage, Contract):
            return dataclasses.replace(stage, result=self.moved(stage.result.whole()).tensor)
        return stage

    def terms(self, term: Term) -> list[Term]:
        is_kept = term.operands[1].array in self.factors and self.has(term.operands[0])
        return [Term(tuple(map(self.moved, term.operands)), term.sign)] if is_kept else []


def _with_evaluations(stage: Pointwise, evaluations: dict[object, Contract]) -> list[Stage]:
    needed = set(ir.tensors_of(ir.reads(stage)))
    return [*(own for result, own in evaluations.items() if result in needed), stage] if stage.assignments else []


def _tiers(q: Axis, modes: np.ndarray, tables: list[Load], split: bool) -> list[_Tier]:
    """With `split`, a tier ends wherever a table does."""
    singles = [_Tier(q, modes[n : n + 1]) for n in range(len(modes))]
    ends = {max((n + 1 for n, single in enumerate(singles) if single.has(table)), default=0) for table in tables}
    bounds = [0, *(end for end in sorted(ends) if split and 0 < end < len(modes)), len(modes)]
    return [_Tier(q, modes[start:end]) for start, end in itertools.pairwise(bounds)]


def in_modes(program: Program, split: bool = False) -> Program | None:
    """Return the program with fewer modes than it has points, or None. Fixed factors need reference tensors first.

    With `split`, tables of low rank, such as gradients beside values, are left out of the modes in which they vanish.
    """
    pointwise = _point_stage(program)
    if pointwise is None:
        return None
    (q,) = pointwise.axes
    contractions = [stage for stage in program.stages if isinstance(stage, Contract)]
    evaluations: dict[object, Contract] = {stage.result: stage for stage in contractions if q in stage.result.axes}
    factors = _linear_factors(pointwise, evaluations)
    linear, others = (
        dataclasses.replace(pointwise, assignments=tuple(x for x in pointwise.assignments if wanted(x.target.array)))
        for wanted in (factors.__contains__, lambda tensor: tensor not in factors)
    )
    tests = [term for stage in contractions for term in stage.terms if term.operands[-1].array in factors]
    trials = [evaluations[x].terms[0] for x in ir.tensors_of(ir.reads(linear)) if x in evaluations]
    tables = [term.operands[0] for term in (*trials, *tests)]
    tabulations = [table.array for table in tables if isinstance(table.array, Tabulation)]
    if not tabulations:
        return None
    points = tabulations[0].points
    if len(points.placements) > 1 or not 1 < points.count <= _MOST_POINTS:
        return None
    modes = _modes(points, tabulations)
    if modes is None or not 1 < len(modes) < points.count + split:
        return None
    tiers = _tiers(q, modes, tables, split)
    stages: list[Stage] = []
    for stage in program.stages:
        if stage is pointwise:
            work = _with_evaluations(others, evaluations)
            work += [own for tier in tiers for own in tier.stages(evaluations, linear, tests)]
            stages += sorted(work, key=lambda own: isinstance(own, Pointwise))
        elif not isinstance(stage, Contract):
            stages.append(stage)
        elif stage.result not in evaluations:
            in_tiers = [own for term in stage.terms if term in tests for tier in tiers for own in tier.terms(term)]
            terms = (*(term for term in stage.terms if term not in tests), *in_tiers)
            if not terms:  # the two arguments are orthogonal
                return None
            stages.append(dataclasses.replace(stage, terms=terms))
    # What is the same at all points comes just before them, where hoisting looks for it.
    fixed = [stage for stage in stages if isinstance(stage, Pointwise) and not stage.axes]
    stages = [stage for stage in stages if stage not in fixed]
    first = next((n for n, stage in enumerate(stages) if isinstance(stage, Pointwise)), None)
    return None if first is None else program.with_stages([*stages[:first], *fixed, *stages[first:]])
