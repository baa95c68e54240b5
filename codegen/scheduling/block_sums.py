"""The strategy in which a block adds up the element tensors that it holds in shared memory.

The kernel only follows words that the runtime has laid out for it. `targets/block_sums.c` says what they mean.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mcfc.codegen.fem.layout import needs_signs
from mcfc.codegen.scheduling.addressing import Addressing
from mcfc.codegen.scheduling.sharing import results_of
from mcfc.codegen.scheduling.storage import Home, Storage
from mcfc.codegen.scheduling.tags import GROUP_INDEX, THREAD_INDICES
from mcfc.codegen.spec.arguments import Role, Source, SourceKind
from mcfc.codegen.spec.request import Request, Results
from mcfc.codegen.stages import ir
from mcfc.codegen.stages.counting import is_negation
from mcfc.codegen.stages.ir import Assignment, Axis, Load, Pointwise, Program, Tensor
from mcfc.expr.core import Expr

#: The most pairs of words that a thread has in flight.
_DEEPEST = 6
#: For each tensor that has been packed: the place of each of its entries in the packed one, and its sign, or 0.
Packing = Mapping[Tensor, tuple[Tensor, np.ndarray, np.ndarray]]


def extra_reals(threads: int) -> int:
    """After the tensors, shared memory holds a zero, and a sum for each thread."""
    return 1 + threads


def packed(program: Program) -> tuple[Program, Packing]:
    """Let unrolled code keep each distinct result once, which halves a symmetric tensor."""
    stage, scatter = program.stages[-2:]
    results = results_of(program)
    if not isinstance(stage, Pointwise) or stage.axes or set(ir.tensors_of(ir.writes(stage))) != set(results):
        return program, {}
    numbers: dict[Expr, int] = {}
    tables = {tensor: np.zeros((2, *(axis.size for axis in tensor.axes)), int) for tensor in results}
    for target, value in stage.assignments:
        sign = -1 if is_negation(value) else 1
        number = numbers.setdefault(value.ufl_operands[1] if sign < 0 else value, len(numbers))
        tables[target.tensor][(slice(None), *target.index)] = number, sign  # type: ignore[index]
    distinct = Tensor("results", (Axis("result", len(numbers)),))
    assignments = tuple(Assignment(Load(distinct, (n,)), value) for value, n in numbers.items())
    last = Pointwise((), assignments, stage.names), ir.Scatter((ir.Entry((), distinct.whole()),))
    packing = {tensor: (distinct, table[0], table[1]) for tensor, table in tables.items()}
    return program.with_stages([*program.stages[:-2], *last]), packing


def are_shared(program: Program, storage: Storage) -> bool:
    return all(storage[tensor].slot.home == Home.SHARED for tensor in results_of(program))


def locate_results(request: Request, scatter: ir.Scatter, storage: Storage, packing: Packing, cells: int) -> Results:
    """Find in shared memory each entry of the element tensor of a batch's first entity."""
    sides = request.integral.sides
    layouts = [Source(SourceKind.ARGUMENT, n).layout(request.integral) for n in request.output_arguments]
    places, signs = np.zeros((2, *(len(sides) * layout.size for layout in layouts)), np.int32)
    for parts, value, sign in scatter.entries:
        fields = [layout.fields[part.field] for layout, part in zip(layouts, parts, strict=False)]
        grid = np.indices([field.basis.size for field in fields])
        along = {ir.dof_axis(n, field.basis.size): grid[n] for n, field in enumerate(fields)}
        index = [
            np.array(x.values)[along[x.axis]] if isinstance(x, ir.Lookup) else along[x] if isinstance(x, Axis) else x
            for x in value.index
        ]
        tensor = value.tensor
        own_signs: int | np.ndarray = sign
        if tensor in packing:
            tensor, numbers, changes = packing[tensor]
            own_signs = sign * changes[tuple(index)]
            index = [numbers[tuple(index)]]
        place = storage[tensor]
        rows = tuple(
            sides.index(part.side) * layout.size + layout.start(part.field) + part.copy + field.copies * nodes
            for layout, part, field, nodes in zip(layouts, parts, fields, grid, strict=False)
        )
        offset = sum(stride * entry for stride, entry in zip(place.strides or (), index, strict=True))
        places[rows] = cells * (place.start + offset)
        signs[rows] = own_signs
    return Results(places.ravel(), signs.ravel(), cells * place.slot.size)


def write_block_sums(addressing: Addressing, number: int, results: Results, team: int) -> None:
    arguments = addressing.arguments
    builder = addressing.builder
    threads = arguments.cells * team
    output = arguments.sums()
    partials = arguments.declare("partials", Role.PARTIALS, builder.dtype, (None,), "the sums for the second pass")
    words = arguments.declare("words", Role.WORDS, "int32", (None,), "the terms of each thread, two in an integer")
    pairs = arguments.declare("pairs", Role.PAIRS, "int32", (), "how many such integers a thread has")
    places = arguments.declare("places", Role.PLACES, "int32", (None,), "where the first sum of each thread goes")
    chains = arguments.declare("chains", Role.CHAINS, "uint8", (None,), "the earlier threads that have a part of it")
    adds = arguments.declare("adds", Role.ADDS, "int32", (), "0 if the sums replace what the output holds")
    thread = " + ".join([THREAD_INDICES[0], *[f"{arguments.cells} * {THREAD_INDICES[1]}"] * (team > 1)])
    share = math.ceil(np.count_nonzero(results.signs) / team / 2)
    depth = math.ceil(share / math.ceil(share / _DEEPEST))
    request = arguments.request
    layouts = [Source(SourceKind.ARGUMENT, n).layout(request.integral) for n in request.output_arguments]
    bases = [field.basis for layout in layouts for field in layout.fields]
    has_signs = results.signs.min() < 0 or any(needs_signs(basis, request.integral.domain.cell) for basis in bases)
    shared = addressing.shared(results.zero + extra_reals(threads))
    variables = shared, output, partials, words, pairs, places, chains, adds
    given = ", ".join(map(str, (results.zero, threads, depth, int(has_signs), GROUP_INDEX, thread, *variables)))
    builder.start_nest("add up the results of the block", number)
    builder.call(f"mcfc_add_up({given})", variables, (output, partials))
