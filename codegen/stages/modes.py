"""A rewrite: sum over a few orthonormal modes in place of many points.

If what happens at a point is linear, with coefficients that do not vary, the sum over the points is an inner product of
polynomials. Any orthonormal basis that spans the tables gives the same: the gradients of cubics on a tetrahedron need
10 modes, not 14 points.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from mcfc.algorithms.traversal import fold
from mcfc.codegen.stages import ir
from mcfc.codegen.stages.ir import Axis, Constants, Contract, Load, Pointwise, Program, Stage, Tabulation, Tensor
from mcfc.codegen.terms.points import Points, cleaned
from mcfc.expr.arithmetic import Division, Product, Sum
from mcfc.expr.core import Expr

#: Past this many points the decompositions take longer than the modes save.
_MOST_POINTS = 1000
#: Singular values below this part of a table's norm are rounding noise.
_NOISE = 1e-12
_FIXED, _LINEAR, _OTHER = range(3)


def _is_linear(stage: Pointwise, evaluated: set[Tensor]) -> bool:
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
    return all(fold(value, degree, known) == _LINEAR for value in stage.values)


def _modes(points: Points, tables: list[Tabulation]) -> np.ndarray:
    """Return (modes, points) rows that are orthonormal in the rule and span the tables, times the weights.

    Tables of low rank come first, so that they are zero in the later modes.
    """
    roots = np.sqrt(points.weights)
    scaled = [roots[:, None] * points.values(table)[0] for table in dict.fromkeys(t.placed.table for t in tables)]
    modes = np.zeros((points.count, 0))
    for values in sorted(scaled, key=np.linalg.matrix_rank):
        rest = values - modes @ (modes.T @ values)
        rest -= modes @ (modes.T @ rest)
        vectors, sizes, _ = np.linalg.svd(rest, full_matrices=False)
        modes = np.hstack([modes, vectors[:, sizes > _NOISE * np.linalg.norm(values)]])
    return np.linalg.qr(modes)[0].T * roots


def _point_stage(program: Program) -> Pointwise | None:
    """Return the one stage over the points, if it is linear and only vectors are made of it."""
    stages = [stage for stage in program.stages if isinstance(stage, Pointwise) and stage.axes]
    contractions = [stage for stage in program.stages if isinstance(stage, Contract)]
    if len(stages) != 1 or len(stages[0].axes) != 1 or not isinstance(program.stages[-1], ir.Scatter):
        return None
    (q,) = stages[0].axes
    over_points = [term for stage in contractions for term in stage.terms if q in term.axes]
    if not all(len(term.operands) == 2 and isinstance(term.operands[0].array, Tabulation) for term in over_points):
        return None
    evaluated = {stage.result for stage in contractions if q in stage.result.axes}
    return stages[0] if _is_linear(stages[0], evaluated) else None


def in_modes(program: Program) -> Program | None:
    """Return the program with fewer modes than it has points, or None. Fixed factors need reference tensors first."""
    pointwise = _point_stage(program)
    if pointwise is None:
        return None
    tables = [load.array for stage in program.stages for load in ir.reads(stage) if isinstance(load.array, Tabulation)]
    points = tables[0].points
    if len(points.placements) > 1 or not 1 < points.count <= _MOST_POINTS or not (points.weights > 0).all():
        return None
    modes = _modes(points, tables)
    if not 1 < len(modes) < points.count:
        return None
    (q,) = pointwise.axes
    mode = Axis("q", len(modes))
    arrays: dict[object, Tensor | Constants] = {}

    def changed(load: Load) -> Load:
        if q not in load.axes:
            return load
        index = [mode if entry == q else entry for entry in load.index]
        array = load.array
        if array not in arrays and isinstance(array, Tabulation):
            values = cleaned(modes @ points.values(array.placed.table))[None]
            arrays[array] = Constants(array.name, (mode, load.axes[1]), values)
        elif array not in arrays:
            arrays[array] = Tensor(array.name, tuple(mode if axis == q else axis for axis in load.tensor.axes))
        return Load(arrays[array], index)

    def rewritten(stage: Stage) -> Stage:
        stage = ir.with_loads(stage, changed)
        if isinstance(stage, Contract):
            return dataclasses.replace(stage, result=changed(stage.result.whole()).tensor)
        return dataclasses.replace(stage, axes=(mode,)) if isinstance(stage, Pointwise) and stage.axes else stage

    return program.with_stages(map(rewritten, program.stages))
