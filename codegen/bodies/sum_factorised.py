"""The body for tensor-product elements and rules: O(p^(d+1)) operations for a vector or a column of a matrix."""

from __future__ import annotations

import math
from typing import Any

from mcfc.algorithms.traversal import walk
from mcfc.codegen.basis import Basis
from mcfc.codegen.blocks import Block, Result
from mcfc.codegen.bodies.common import AtPoint, prepare_blocks
from mcfc.codegen.bodies.grid import Grid, Path, Step
from mcfc.codegen.bodies.staged import store_factors
from mcfc.codegen.frame import Frame
from mcfc.codegen.kernel import Request
from mcfc.codegen.program import Array
from mcfc.codegen.tables import Interpolant, Points, Table
from mcfc.expr.arithmetic import Product, Sum, total
from mcfc.expr.core import Expr
from mcfc.expr.literals import ONE, ZERO


def applies(request: Request, points: Points, blocks: list[Block]) -> bool:
    integral = request.integral
    if integral.kind != "cell" or points.cell.is_simplex() or integral.rule.scheme == "custom":
        return False
    tables = [table for block in blocks for key in block.terms for table, _ in key]
    leaves = [
        node for node in walk(f for block in blocks for f in block.terms.values()) if isinstance(node, Interpolant)
    ]
    tables += [leaf.table for leaf in leaves if points.varies(leaf)]
    return all(table.basis.line() and not table.dual for table in tables) and all(len(b.shape) < 3 for b in blocks)


def _grid(frame: Frame, factors: list[Expr], bases: list[Basis]) -> Grid:
    leaves = [leaf for leaf in frame.varying_leaves(factors) if isinstance(leaf, Interpolant)]
    return Grid(frame, bases + [leaf.table.basis for leaf in leaves])


def sweep(frame: Frame, factors: list[Expr], at_point: AtPoint) -> None:
    """Evaluate prepared factors at each point, and make the assignments that `at_point` gives for them."""
    grid = _grid(frame, factors, [])
    grid.sweep(factors, grid.interpolate(frame.varying_leaves(factors)), lambda q, _, values: at_point(q, values))


def _vectors(frame: Frame, blocks: list[Block]) -> list[Result]:
    builder = frame.builder
    groups: dict[Basis, list[Block]] = {}
    for block in blocks:
        groups.setdefault(next(iter(block.terms))[0][0].basis, []).append(block)
    factors = [factor for block in blocks for factor in block.terms.values()]
    grid = _grid(frame, factors, list(groups))
    located = grid.interpolate(frame.varying_leaves(factors))
    # A point's inputs are read before its outputs are written, so the outputs can take their arrays.
    spare = list({array.name: array for array, _ in located.values()}.values())
    outputs: dict[Basis, dict[Path, Array]] = {}
    stores: dict[tuple[Array, int], Expr] = {}
    for basis, members in groups.items():
        keys = list(dict.fromkeys(key for block in members for key in block.terms))
        paths = grid.paths(basis, [tuple(sorted((t for t, _ in key), key=lambda t: t[1:])) for key in keys])
        arrays = outputs[basis] = {}
        for key, path in zip(keys, paths, strict=True):
            if path not in arrays:
                fitting = [n for n, array in enumerate(spare) if array.size == len(members) * grid.size]
                arrays[path] = spare.pop(fitting[0]) if fitting else builder.array("flux", len(members) * grid.size)
            for n, block in enumerate(members):
                place = arrays[path], n * grid.size
                stores[place] = Sum(stores.get(place, ZERO), block.terms.get(key, ZERO))
    grid.sweep(
        list(stores.values()),
        located,
        lambda _, position, values: [
            (array[start + position], value) for (array, start), value in zip(stores, values, strict=True)
        ],
    )
    results = []
    for basis, members in groups.items():
        array = grid.backward(basis, outputs[basis])
        results += [Result(block, array, n * grid.size, (1,), grid.where(basis)) for n, block in enumerate(members)]
    return results


def _matrix(frame: Frame, block: Block, factor_at: dict[Expr, Any]) -> Result:
    """Compute a block column by column, as the vector for one trial function after another."""
    builder = frame.builder
    test_basis, trial_basis = (table.basis for table, _ in next(iter(block.terms)))
    grid = Grid(frame, [test_basis])
    tests = list(dict.fromkeys(test for (test, _), _ in block.terms))
    paths = grid.paths(test_basis, [(test,) for test in tests])
    arrays = {path: builder.array("flux", grid.size) for path in paths}
    result, index = builder.array("A", math.prod(block.shape)), builder.table("axes", grid.indices(trial_basis))
    with builder.loop("j", trial_basis.size) as j:
        along = [builder.integer("j_axis", index(j, axis)) for axis in range(grid.dim)]

        def trial(table: Table, point: tuple[Any, ...]) -> Expr:
            value: Expr = ONE
            for axis in reversed(range(grid.dim)):
                line = grid.matrix(trial_basis, Step(axis, (table.derivatives.count(axis),)))
                value = Product(value, builder.table("line", line.T)(along[axis], point[axis]))
            return value

        with builder.nest("q", [grid.count] * grid.dim) as point:
            flat, position = (sum(q * n**k for k, q in enumerate(point)) for n in (grid.count, grid.stride))
            builder.assign(
                (
                    arrays[path][position],
                    total(
                        Product(factor_at[factor](flat), trial(table, point))
                        for ((own, _), (table, _)), factor in block.terms.items()
                        if own == test
                    ),
                )
                for test, path in zip(tests, paths, strict=True)
            )
        column, where = grid.backward(test_basis, arrays), grid.where(test_basis)
        with builder.loop("i", test_basis.size, parallel=True) as i:
            builder.assign([(result[i * trial_basis.size + j], column[where(i)])])
    return Result(block, result, 0, (trial_basis.size, 1))


def compute(frame: Frame, blocks: list[Block]) -> list[Result]:
    varying = prepare_blocks(frame, blocks)
    if len(blocks[0].shape) < 2:
        return _vectors(frame, blocks)
    factors = list(dict.fromkeys(factor for block in blocks for factor in block.terms.values()))
    array = frame.builder.array("factors", len(factors) * frame.points.count)
    store_factors(frame, [(factor, array, n, len(factors)) for n, factor in enumerate(factors)], varying, sweep)
    factor_at = {factor: lambda q, n=n: array[q * len(factors) + n] for n, factor in enumerate(factors)}
    return [_matrix(frame, block, factor_at) for block in blocks]
