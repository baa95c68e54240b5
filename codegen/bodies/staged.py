"""The general body, in stages: gather, dofs to points, work at each point, points to entries.

Each stage but the third is a product with a dense table, computed in tiles that fit the registers.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymbolic.primitives as p

from mcfc.codegen.blocks import Block, Result, dense_strides
from mcfc.codegen.bodies.common import AtPoint, by_factor, prepare_blocks
from mcfc.codegen.bodies.low_rank import LowRank
from mcfc.codegen.frame import Frame
from mcfc.codegen.program import Array
from mcfc.codegen.tables import Interpolant, Part, Source, Table
from mcfc.expr.arithmetic import Product, Sum, total
from mcfc.expr.core import Expr
from mcfc.expr.literals import ZERO

#: Sums that are kept in registers at once, and vectors that share one pass over a table.
_ACCUMULATORS, _COLUMNS = 12, 3
#: Entries of a reference tensor, over all placements, past which quadrature is used instead.
_REFERENCE_ENTRIES = 2**19


def _accumulators(frame: Frame) -> int:
    """Return how many sums fit the registers. Lanes that are wider than a register take several each."""
    builder = frame.builder
    lanes = builder.cells * np.dtype(builder.dtype).itemsize if builder.mapping == "lanes" else 0
    return max(_COLUMNS, _ACCUMULATORS // max(1, lanes // frame.request.vector_bytes))


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])])


def _joined(tables: list[np.ndarray], axis: int) -> np.ndarray:
    placements = np.broadcast_shapes(*(table.shape[:2] for table in tables))
    return np.concatenate([np.broadcast_to(table, placements + table.shape[2:]) for table in tables], axis)


def _multiply(
    frame: Frame, stem: str, table: np.ndarray, vectors: Array, columns: int, reads: Any = None, writes: Any = None
) -> tuple[Array, int]:
    """Multiply consecutive vectors by a table (placements, placements, k, m). Return the products and their stride.

    `reads` and `writes` may list the only values of k and of m that count.
    """
    builder, (spacing, stride) = frame.builder, table.shape[2:]
    table = table[:, :, reads or slice(None)][..., writes or slice(None)]
    length, rows = table.shape[2:]
    together = next(n for n in range(_COLUMNS, 0, -1) if columns % n == 0)
    passes = columns // together
    tiles = math.ceil(rows / (_accumulators(frame) // together))
    tiles = max(tiles, min(rows, builder.team // passes))
    height = math.ceil(rows / tiles)
    tiles = math.ceil(rows / height)
    tiled = _padded(table, tiles * height).reshape(*table.shape[:3], tiles, height).swapaxes(2, 3)
    padding = tiles * height - rows
    source, target = (
        builder.table("rows", np.array(chosen)) if chosen else lambda n: n
        for chosen in (reads, writes and [*writes, *range(stride, stride + padding)])
    )
    stride += padding
    lookup, result = frame.table(f"{stem}_table", tiled), builder.array(stem, columns * stride)
    with builder.loop("tile", passes * tiles, parallel=True) as job:
        tile, first = (job, 0) if passes == 1 else (job % tiles, job // tiles * together)
        sums = {(m, c): builder.let("sum", ZERO) for m in range(height) for c in range(together)}
        with builder.loop("k", length) as k:
            builder.assign(
                (s, Sum(s, Product(lookup(tile, k, m), vectors[(first + c) * spacing + source(k)])))
                for (m, c), s in sums.items()
            )
        builder.assign((result[(first + c) * stride + target(tile * height + m)], s) for (m, c), s in sums.items())
    return result, stride


def sweep(frame: Frame, factors: list[Expr], at_point: AtPoint) -> None:
    """Evaluate prepared factors at each point, and make the assignments that `at_point` gives for them."""
    builder, points = frame.builder, frame.points
    builder.hoist(factors, points.varies)
    leaves = frame.varying_leaves(factors)
    needed: dict[tuple[Source, Part], list[Table]] = {}
    for leaf in leaves:
        if isinstance(leaf, Interpolant):
            needed.setdefault((leaf.source, leaf.part), []).append(leaf.table)
    groups: dict[tuple[Source, str, int, tuple[Table, ...]], list[Part]] = {}
    for (source, part), tables in needed.items():
        groups.setdefault((source, part.side, part.field, tuple(sorted(tables, key=lambda t: t[1:]))), []).append(part)
    located: dict[Expr, tuple[Array, int]] = {}
    for (source, side, _, shared), parts in groups.items():
        own = [points.by_sides(t, side) for t in shared]
        table, stride = _joined(own, 2).swapaxes(2, 3), shared[0].basis.size
        array = frame.gather(source, parts, stride)
        if table.shape != (1, 1, stride, stride) or not np.array_equal(table[0, 0], np.eye(stride)):
            stem, shorter = "_".join(t.label() for t in shared[:3]), LowRank(builder, own)
            array, stride = _multiply(frame, stem, table, array, len(parts), writes=shorter and shorter.kept)
            shorter.extend(array, len(parts), stride)
        for c, part in enumerate(parts):
            located |= {
                Interpolant(source, part, t): (array, c * stride + n * points.count) for n, t in enumerate(shared)
            }
    with builder.loop("q", points.count, parallel=True) as q:
        values = {
            leaf: located[leaf][0][located[leaf][1] + q]
            if leaf in located
            else frame.stash()[leaf.data[0] + q * leaf.data[1]]
            for leaf in leaves
        }
        builder.assign(at_point(q, frame.replace(factors, values)))


class _Contraction:
    """Blocks that are each one table times a vector of factors."""

    def __init__(self, frame: Frame, tables: list[np.ndarray]) -> None:
        self.frame, self.table, self.shorter = frame, _joined(tables, 2), LowRank(frame.builder, tables)
        self.blocks: list[tuple[Block, dict[Expr, np.ndarray]]] = []

    def allocate(self) -> list[tuple[Expr, Array, int, int]]:
        """Return (factor, array, start, stride over the points) for each value that must be stored."""
        self.factors = self.frame.builder.array("factors", len(self.blocks) * self.table.shape[2])
        places, start = [], 0
        for _, tables in self.blocks:
            for factor, table in tables.items():
                places.append((factor, self.factors, start, int(table.shape[2] > 1)))
                start += table.shape[2]
        return places

    def compute(self) -> list[Result]:
        self.shorter.fold(self.factors, len(self.blocks))
        reads = self.shorter and self.shorter.kept
        array, stride = _multiply(self.frame, "A", self.table, self.factors, len(self.blocks), reads)
        return [
            Result(block, array, n * stride, dense_strides(block.shape)) for n, (block, _) in enumerate(self.blocks)
        ]


class _Quadrature:
    """Matrix blocks with the same tables. A tile adds test × (Σ factor × trial) over the points."""

    def __init__(self, frame: Frame, model: Block, symmetric: bool) -> None:
        self.frame, self.symmetric, self.shape = frame, symmetric, model.shape
        slots = list(dict.fromkeys(model.terms.values()))
        self.slots = {tables: slots.index(factor) for tables, factor in model.terms.items()}
        self.count = len(slots)
        self.blocks: list[Block] = []

    def allocate(self) -> list[tuple[Expr, Array, int, int]]:
        length = self.frame.points.count * self.count
        self.factors = self.frame.builder.array("factors", len(self.blocks) * length)
        return [
            (factor, self.factors, n * length + slot, self.count)
            for n, block in enumerate(self.blocks)
            for slot, factor in enumerate(dict.fromkeys(block.terms.values()))
        ]

    def _tiles(self, height: int, width: int) -> list[tuple[int, int]]:
        return [
            (i, j)
            for j in range(0, self.shape[1], width)
            for i in range(0, self.shape[0], height)
            if not self.symmetric or i <= j
        ]

    def _tile_shape(self) -> tuple[int, int]:
        tests, trials = (len({tables[axis] for tables in self.slots}) for axis in range(2))

        def cost(shape: tuple[int, int]) -> float:
            height, width = shape
            products, loads = width * (len(self.slots) + height * tests), self.count + width * trials + height * tests
            rounds = math.ceil(len(self._tiles(*shape)) * len(self.blocks) / self.frame.builder.team)
            return rounds * (max(products, loads, 4 * tests) + 0.3 * loads + 4)

        most = _accumulators(self.frame)
        shapes = [
            (h, w) for h in range(1, most + 1) for w in range(1, most // h + 1) if not self.symmetric or h % w == 0
        ]
        return min(shapes, key=cost)

    def compute(self) -> list[Result]:
        frame, builder, points = self.frame, self.frame.builder, self.frame.points
        height, width = self._tile_shape()
        rows = math.ceil(self.shape[0] / height) * height
        columns = rows if self.symmetric else math.ceil(self.shape[1] / width) * width
        tests = {
            key: frame.table(key[0].label(), _padded(points.by_sides(*key) * points.weights[:, None], rows))
            for key in dict.fromkeys(test for test, _ in self.slots)
        }
        trials = {
            key: frame.table(key[0].label(), _padded(points.by_sides(*key), columns))
            for key in dict.fromkeys(trial for _, trial in self.slots)
        }
        array = builder.array("A", len(self.blocks) * rows * columns)
        jobs = np.array([(n, i, j) for n in range(len(self.blocks)) for i, j in self._tiles(height, width)])
        lookup = builder.table("tiles", jobs)
        with builder.loop("tile", len(jobs), parallel=True) as job:
            n, top, left = (builder.integer(name, lookup(job, k)) for k, name in enumerate(("block", "top", "left")))
            sums = {(i, j): builder.let("sum", ZERO) for j in range(width) for i in range(height)}
            with builder.loop("q", points.count) as q:
                for test, table in tests.items():
                    inner = [
                        builder.let(
                            "u",
                            total(
                                Product(
                                    self.factors[(n * points.count + q) * self.count + slot], trials[trial](q, left + j)
                                )
                                for (own, trial), slot in self.slots.items()
                                if own == test
                            ),
                        )
                        for j in range(width)
                    ]
                    builder.assign(
                        (s, Sum(s, Product(table(q, top + i), inner[j]))) for (i, j), s in sorted(sums.items())
                    )
            builder.assign((array[(n * rows + top + i) * columns + left + j], s) for (i, j), s in sums.items())
            if self.symmetric and rows > height:
                with builder.when(p.Comparison(top + height, "<=", left)):
                    builder.assign((array[(n * rows + left + j) * columns + top + i], s) for (i, j), s in sums.items())
        return [Result(block, array, n * rows * columns, (columns, 1)) for n, block in enumerate(self.blocks)]


def _by_quadrature(frame: Frame, block: Block, varying: set[Expr]) -> bool:
    """Tell whether a block is a matrix for which a reference tensor is impossible, too large or slower."""
    if len(block.shape) != 2:
        return False
    points, factors = frame.points, len(set(block.terms.values()))
    tests, sides = len({test for test, _ in block.terms}), {side for tables in block.terms for _, side in tables}
    entries = len(points.placements) ** len(sides) * factors * math.prod(block.shape)
    return (
        not varying.isdisjoint(block.terms.values()) or factors > tests * points.count or entries > _REFERENCE_ENTRIES
    )


def compute(frame: Frame, blocks: list[Block]) -> list[Result]:
    symmetric = [block.symmetric for block in blocks]
    varying = prepare_blocks(frame, blocks)
    groups: dict[Any, Any] = {}
    for block, mirrored in zip(blocks, symmetric, strict=True):
        slots = list(dict.fromkeys(block.terms.values()))
        pattern = tuple((tables, slots.index(factor)) for tables, factor in block.terms.items())
        if _by_quadrature(frame, block, varying):
            groups.setdefault((pattern, mirrored), _Quadrature(frame, block, mirrored)).blocks.append(block)
        else:
            tables = by_factor(frame.points, block, varying)
            key = pattern, tuple(factor in varying for factor in slots)
            if key not in groups:
                groups[key] = _Contraction(frame, list(tables.values()))
            groups[key].blocks.append((block, tables))
    store_factors(frame, [place for group in groups.values() for place in group.allocate()], varying, sweep)
    return [result for group in groups.values() for result in group.compute()]


def store_factors(frame: Frame, places: list[tuple[Expr, Array, int, int]], varying: set[Expr], sweep: Any) -> None:
    """Store each factor at array[start + point × stride], or just once if it is fixed and the stride is 0."""
    once = [place for place in places if not place[3] and place[0] not in varying]
    each = [place for place in places if place[3] or place[0] in varying]
    if once:
        if each:
            frame.builder.hoist([place[0] for place in places], frame.points.varies)
        with frame.builder.loop("once", 1, parallel=True):
            frame.builder.assign((array[start], factor) for factor, array, start, _ in once)
    if each:
        sweep(
            frame,
            [place[0] for place in each],
            lambda q, values: [
                (array[start + q * stride], value)
                for (_, array, start, stride), value in zip(each, values, strict=True)
            ],
        )
