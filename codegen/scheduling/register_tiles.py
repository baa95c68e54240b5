"""The tile of a contraction's result that a CPU core keeps in its registers while it sums."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from mcfc.codegen.stages.ir import Axis, Contract, size_of

#: Sums in registers at once: 16 vector registers, less those that hold the operands.
ACCUMULATORS = 12
#: A chain of multiply-adds into one sum advances once in as many instruction slots as this.
_LATENCY = 4
#: Loads run beside the arithmetic, but are not quite free; and a loop's own instructions.
_LOAD_COST, _LOOP_COST = 0.3, 4


class Tiling(NamedTuple):
    #: For each axis of the result, the entries of a tile, and its length after padding to whole tiles.
    tile: dict[Axis, int]
    padded: dict[Axis, int]

    def count(self, axis: Axis) -> int:
        return self.padded[axis] // self.tile[axis]


def _padded(stage: Contract, tile: dict[Axis, int]) -> Tiling:
    padded = {axis: math.ceil(axis.size / size) * size for axis, size in tile.items()}
    if stage.is_symmetric:  # so that the mirror image of each tile is there
        rows, columns = stage.result.axes[-2:]
        padded[columns] = padded[rows]
    return Tiling(tile, padded)


def _tile_count(stage: Contract, tiling: Tiling) -> int:
    axes = stage.result.axes
    if not stage.is_symmetric:
        return math.prod(map(tiling.count, axes))
    rows, columns = axes[-2:]
    upper = sum(n * tiling.tile[columns] // tiling.tile[rows] + 1 for n in range(tiling.count(columns)))
    return upper * math.prod(map(tiling.count, axes[:-2]))


def _cost(stage: Contract, tiling: Tiling) -> float:
    def entries(axes: Iterable[Axis]) -> int:
        return math.prod(tiling.tile.get(axis, 1) for axis in set(axes))

    sums = entries(stage.result.axes)
    per_tile: float = 2 * sums
    for summed, terms in stage.sums().items():
        firsts = len({term.operands[0] for term in terms})
        inner = [term.operands[1:] for term in terms if len(term.operands) > 2]
        products = firsts * sums + sum(entries(axis for x in rest for axis in x.axes) for rest in inner)
        loads = sum(entries(operand.axes) for operand in {operand for term in terms for operand in term.operands})
        per_tile += size_of(summed) * (max(products, loads, 2 * _LATENCY * firsts) + _LOAD_COST * loads + _LOOP_COST)
    return _tile_count(stage, tiling) * per_tile


def choose_tiling(stage: Contract, accumulators: int) -> Tiling:
    """Tables can be padded with zeros. Along the axes of tensors, a tile has to divide the length."""
    in_tensors = {axis for term in stage.terms for x in term.operands if not x.is_table for axis in x.axes}
    has_inner_sums = any(len(term.operands) > 2 for term in stage.terms)

    def sizes(axis: Axis) -> list[int]:
        if axis in in_tensors and has_inner_sums:  # each would need inner sums of its own, and registers for those
            return [1]
        can_pad = axis not in in_tensors and not axis.is_grid
        return [size for size in range(1, min(axis.size, accumulators) + 1) if can_pad or axis.size % size == 0]

    axes = stage.result.axes
    shapes = [shape for shape in itertools.product(*map(sizes, axes)) if math.prod(shape) <= accumulators]
    if stage.is_symmetric:
        shapes = [shape for shape in shapes if shape[-2] % shape[-1] == 0]
    tilings = [_padded(stage, dict(zip(axes, shape, strict=True))) for shape in shapes]
    return min(tilings, key=lambda tiling: _cost(stage, tiling))
