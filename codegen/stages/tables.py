"""Rewrites that do at compile time what a contraction does with its tables alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcfc.codegen.stages import ir
from mcfc.codegen.stages.ir import Axis, Constants, Contract, Load, Program, Stage, Tensor, Term
from mcfc.codegen.terms.points import cleaned

#: Entries of a reference tensor, over all placements, past which it would not stay in a cache.
_REFERENCE_ENTRIES = 2**19
#: Integrals of low-order polynomials over simplices are multiples of 1 / 6!, which shows which are exactly 0 or equal.
_DENOMINATOR = 720
#: The products in an einsum past which it pays to plan their order.
_WORTH_PLANNING = 10**5


def table_product(tables: Sequence[Load], axes: Sequence[Axis]) -> np.ndarray:
    """Multiply tables, and sum over all their axes but some."""
    letters = {axis: n for n, axis in enumerate(dict.fromkeys(axis for table in tables for axis in table.axes))}
    for table in tables:
        if isinstance(table.array, ir.Tabulation) and len(tables) > 1:
            table.array.points.reserve(ir.size_of(axes))
    arguments: list[Any] = []
    for table in tables:
        arguments += [table.values, [..., *map(letters.get, table.axes)]]
    arguments.append([..., *map(letters.get, axes)])
    return np.einsum(*arguments, optimize=ir.size_of(letters) > _WORTH_PLANNING)


def _with_one_table(terms: Sequence[Term], result: Tensor) -> list[Term]:
    """Return one term for each tensor, with the sum of all the products of tables that multiply it."""
    sums: dict[Load, np.ndarray] = {}
    models: dict[Load, tuple[str, list[Axis]]] = {}
    for term in terms:
        *tables, tensor = term.operands
        in_tables = Term(tuple(tables)).axes
        axes = [axis for axis in in_tables if axis in result.axes or axis in tensor.axes]
        product = term.sign * table_product(tables, axes)
        is_summed = len(axes) < len(in_tables)
        if is_summed:
            product = cleaned(product * _DENOMINATOR) / _DENOMINATOR
        sums[tensor] = sums.get(tensor, 0) + product
        models[tensor] = ("reference" if is_summed else tables[0].array.name), axes
    return [Term((Constants(name, tuple(axes), sums[x]).whole(), x)) for x, (name, axes) in models.items()]


def _is_fixed(term: Term, stage: Contract) -> bool:
    """Tell whether a term is summed over an axis that only its tables have."""
    *tables, tensor = term.operands
    summed = [axis for axis in term.axes if axis not in stage.result.axes]
    return all(table.is_table for table in tables) and bool(summed) and not set(summed) & set(tensor.axes)


def _pays(stage: Contract, fixed: list[Term], others: list[Term]) -> bool:
    """Tell whether a matrix's reference tensor is small, and cheaper than the sums over points that it replaces."""
    if len(stage.result.axes) != 3:
        return True
    factors = len({term.operands[-1] for term in fixed})
    tests = {term.operands[0] for term in fixed} - {term.operands[0] for term in others}
    points = fixed[0].operands[0].axes[0].size
    placements = np.max([table.values.shape[:2] for term in fixed for table in term.operands[:-1]], axis=0).prod()
    entries = placements * factors * ir.size_of(stage.result.axes[1:])
    return factors <= len(tests) * points and int(entries) <= _REFERENCE_ENTRIES


def reference_tensors(program: Program, always: bool = False) -> Program:
    """Where a factor is the same at all points, sum the tables over the points: A = Σ reference[i, j] × factor.

    With `always`, a contraction that has only such factors takes them even where that counts more flops.
    """

    def rewritten(stage: Stage) -> Stage:
        if not isinstance(stage, Contract):
            return stage
        fixed = [term for term in stage.terms if _is_fixed(term, stage)]
        others = [term for term in stage.terms if not _is_fixed(term, stage)]
        if not fixed or not ((always and not others) or _pays(stage, fixed, others)):
            return stage
        return dataclasses.replace(stage, terms=(*_with_one_table(fixed, stage.result), *others))

    return program.with_stages(map(rewritten, program.stages))


def multiply_tables(program: Program) -> Program:
    """Leave one table for each tensor, except in a matrix, where it is cheaper to apply the two in turn."""

    def rewritten(stage: Stage) -> Stage:
        if not isinstance(stage, Contract) or len(stage.result.axes) == 3 or not stage.terms[0].operands[0].is_table:
            return stage
        tensors = {term.operands[-1] for term in stage.terms}
        if len(tensors) == len(stage.terms) and all(len(term.operands) == 2 for term in stage.terms):
            return stage
        return dataclasses.replace(stage, terms=tuple(_with_one_table(stage.terms, stage.result)))

    return program.with_stages(map(rewritten, program.stages))


def _copied(stage: Stage) -> Tensor | None:
    """Return the tensor that a stage only multiplies by the identity, if it does."""
    if not isinstance(stage, Contract) or len(stage.terms) > 1 or len(stage.terms[0].operands) != 2:
        return None
    table, source = stage.terms[0].operands
    if not table.is_table or len(table.axes) != 2 or len(source.index) != len(stage.result.axes):
        return None
    size = table.axes[0].size
    is_identity = table.values.shape == (1, 1, size, size) and np.allclose(table.values[0, 0], np.eye(size), 0, 1e-14)
    changed = [pair for pair in zip(source.index, stage.result.axes, strict=True) if pair[0] != pair[1]]
    is_aligned = len(changed) == 1 and set(changed[0]) == set(table.axes)
    return source.tensor if is_identity and is_aligned and stage.terms[0].sign == 1 else None


def drop_identities(program: Program) -> Program:
    """Skip contractions that only copy, as where the dofs are values at the points."""
    originals: dict[object, Tensor] = {}
    stages = []
    for stage in program.stages:
        if any(load.array in originals for load in ir.reads(stage)):
            stage = ir.with_loads(stage, lambda load: Load(originals.get(load.array, load.array), load.index))
        source = _copied(stage)
        if source is None:
            stages.append(stage)
        else:
            originals[ir.writes(stage)[0].tensor] = source
    return program.with_stages(stages)
