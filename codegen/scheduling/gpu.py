"""The schedules for GPUs: functions from a plain kernel to a mapped one, made of loopy's transformations.

A transformation visits every instruction of its kernel, so each nest of loops is transformed as a kernel of its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import islpy as isl
import loopy as lp
import pymbolic.primitives as p
from loopy.isl_helpers import make_slab
from loopy.kernel.data import Iname, LocalInameTag
from loopy.kernel.tools import DomainChanger

from mcfc.codegen.scheduling.occupancy import TeamPlan, Tile
from mcfc.codegen.scheduling.storage import Home, reals_in
from mcfc.codegen.scheduling.tags import (
    BATCH,
    LANE,
    MEMBER,
    ByThread,
    CopiesTable,
    InNest,
    Rolled,
    Unrolled,
    accesses,
    name_of,
    names_in,
)
from mcfc.codegen.stages.ir import Pointwise

#: A smaller table stays in the cache without help.
_SMALLEST_PREFETCH = 17
#: A table is copied to shared memory only if at least this many cells share the copy.
_CELLS_FOR_PREFETCH = 4
#: Steps of a long sum whose loads are in flight together.
_SUM_COPIES = 4


def _nest_of(instruction: lp.InstructionBase) -> InNest:
    (tag,) = instruction.tags_of_type(InNest)
    return tag


def _on_unit(
    transformation: Callable[..., lp.TranslationUnit], kernel: lp.LoopKernel, *args: object, **options: object
) -> lp.LoopKernel:
    return transformation(lp.make_program(kernel).with_entrypoints(kernel.name), *args, **options).default_entrypoint


def _nests(kernel: lp.LoopKernel) -> list[lp.LoopKernel]:
    """Split a plain kernel. Each part starts with the instruction that waits for other nests."""
    outer = [domain for domain in kernel.domains if {BATCH, LANE} & set(domain.get_var_dict())]
    parts = []
    for _, group in itertools.groupby(kernel.instructions, _nest_of):
        instructions = list(group)
        assignments = [x for x in instructions if isinstance(x, lp.Assignment)]
        names = names_in(*((x.assignee, x.expression) for x in assignments)).union(
            *(x.within_inames for x in instructions),
            *(x.read_variables for x in instructions if isinstance(x, lp.CInstruction)),
        )
        domains = outer + [d for d in kernel.domains[len(outer) :] if names & set(d.get_var_dict())]
        loops = [name for domain in domains for name in domain.get_var_names(isl.dim_type.set)]
        temporaries = {name: variable for name, variable in kernel.temporary_variables.items() if name in names}
        inames = {name: kernel.inames[name] for name in loops}
        parts.append(
            kernel.copy(instructions=instructions, domains=domains, inames=inames, temporary_variables=temporaries)
        )
    return parts


def _transformed(part: lp.LoopKernel, transformation: Callable[[lp.LoopKernel], lp.LoopKernel]) -> lp.LoopKernel:
    """Transform a nest, which must not know of the others meanwhile."""
    start, *others = part.instructions
    result = transformation(part.copy(instructions=[start.copy(depends_on=frozenset()), *others]))
    return result.copy(instructions=[start if x.id == start.id else x for x in result.instructions])


def _joined(
    kernel: lp.LoopKernel, parts: Sequence[lp.LoopKernel], instructions: Iterable[lp.InstructionBase]
) -> lp.LoopKernel:
    outer = [domain for domain in kernel.domains if {BATCH, LANE} & set(domain.get_var_dict())]
    inner = [domain for part in parts for domain in part.domains if not {BATCH, LANE} & set(domain.get_var_dict())]
    loops = [name for domain in inner for name in domain.get_var_names(isl.dim_type.set)]
    assert len(set(loops)) == len(loops), "loopy would give two loops of one name the same bounds"
    inames = {name: kernel.inames[name] for name in (BATCH, LANE)}
    temporaries = {}
    for part in parts:
        inames = inames | part.inames
        for name, variable in part.temporary_variables.items():
            if name not in temporaries or variable.tags:
                temporaries[name] = variable
    return kernel.copy(
        domains=outer + inner, inames=inames, instructions=list(instructions), temporary_variables=temporaries
    )


def _sums_in(part: lp.LoopKernel) -> list[lp.Reduction]:
    """A contraction is one statement, whose value is a reduction or a sum of several terms."""
    own = (x for x in part.instructions if isinstance(x, lp.Assignment) and x.tags_of_type(InNest))
    value = next((x.expression for x in own), None)
    terms = value.children if isinstance(value, p.Sum) else [value]
    return [term for term in terms if isinstance(term, lp.Reduction)]


def _with_sums_as_loops(part: lp.LoopKernel) -> lp.LoopKernel:
    if not _sums_in(part):
        return part
    result = _on_unit(lp.realize_reduction, part)
    real = next(x.dtype for x in [*part.temporary_variables.values(), *part.args] if x.dtype.numpy_dtype.kind == "f")
    sums = {
        name: x.copy(dtype=real)
        for name, x in result.temporary_variables.items()
        if name not in part.temporary_variables
    }
    known = {x.id for x in part.instructions}
    tags = next(x.tags for x in part.instructions if x.tags_of_type(InNest))
    instructions = [x if x.id in known else x.copy(tags=tags) for x in result.instructions]
    return result.copy(instructions=instructions, temporary_variables=dict(result.temporary_variables) | sums)


def sequential(kernel: lp.LoopKernel) -> lp.LoopKernel:
    """Turn the reductions of a plain kernel into loops, which is all that it needs to be printed."""
    parts = [_transformed(part, _with_sums_as_loops) for part in _nests(kernel)]
    return _joined(kernel, parts, (x for part in parts for x in part.instructions))


def _a_block_for_each_batch(kernel: lp.LoopKernel) -> lp.LoopKernel:
    """The launch then sets the number of batches, so the argument for it goes."""
    unbounded = isl.BasicSet(f"{{ [{BATCH}]: 0 <= {BATCH} < {2**31 - 1} }}")
    domains = [unbounded if BATCH in domain.get_var_dict() else domain for domain in kernel.domains]
    kernel = kernel.copy(domains=domains, args=[argument for argument in kernel.args if argument.name != "steps"])
    return lp.tag_inames(kernel, {BATCH: "g.0", LANE: "l.0"})


def _with_members(kernel: lp.LoopKernel, count: int) -> lp.LoopKernel:
    """This loop sets the second width of the block, even if no nest has work for so many threads."""
    return kernel.copy(
        domains=[*kernel.domains, isl.BasicSet(f"{{ [{MEMBER}]: 0 <= {MEMBER} < {count} }}")],
        inames=dict(kernel.inames) | {MEMBER: Iname(MEMBER, frozenset([LocalInameTag(1)]))},
    )


def with_helpers(kernel: lp.LoopKernel, team: int) -> lp.LoopKernel:
    """Give each thread of a cell some others, which only take part in the block's sums."""
    is_first = frozenset([p.Comparison(p.Variable(MEMBER), "<", 1)])
    instructions = [
        x.copy(
            within_inames=x.within_inames | {MEMBER},
            predicates=frozenset() if isinstance(x, lp.CInstruction) else is_first,
        )
        for x in kernel.instructions
    ]
    races = [f"write_race({x.id})" for x in instructions]
    return _with_members(kernel.copy(instructions=instructions, silenced_warnings=races), team)


def threads(kernel: lp.LoopKernel, unroll: bool) -> lp.LoopKernel:
    """Give each cell a thread. With `unroll`, no loop is left, so that all arrays can lie in registers."""
    kernel = sequential(_a_block_for_each_batch(kernel))
    # A thread without an entity skips all of the work. The compiler is then free to store each result once it has it.
    has_entity = frozenset().union(*(x.predicates for x in kernel.instructions))
    kernel = kernel.copy(instructions=[x.copy(predicates=has_entity) for x in kernel.instructions])
    if not unroll:
        return kernel
    loops = sorted(kernel.all_inames() - {BATCH, LANE})
    return lp.tag_inames(kernel, [(name, Unrolled()) for name in loops]) if loops else kernel


def _padded(part: lp.LoopKernel, loop: str, multiple: int) -> lp.LoopKernel:
    """Let a loop run on idly to a multiple of some length. Once it is split, all threads then have the same bounds."""
    length = part.get_constant_iname_length(loop)
    if length % multiple == 0:
        return part
    changer = DomainChanger(part, (loop,))
    kind, position = changer.domain.get_var_dict()[loop]
    others = changer.domain.eliminate(kind, position, 1)
    part = changer.get_kernel_with(others & make_slab(others.space, loop, 0, length + -length % multiple))
    is_inside = p.Comparison(p.Variable(loop), "<", length)
    instructions = [
        x.copy(predicates=x.predicates | {is_inside}) if loop in x.within_inames else x for x in part.instructions
    ]
    return part.copy(instructions=instructions)


def _as_one_loop(part: lp.LoopKernel, loops: list[str], name: str) -> lp.LoopKernel:
    """loopy bounds a joined loop through the divisions that give the old indices, and would print those as guards."""
    lengths = {loop: part.get_constant_iname_length(loop) for loop in part.all_inames() - {BATCH, LANE}}
    lengths[name] = math.prod(lengths.pop(loop) for loop in loops)
    part = lp.join_inames(part, loops, name)
    changer = DomainChanger(part, (name,))
    names = changer.domain.get_var_names(isl.dim_type.set)
    bounds = " and ".join(f"0 <= {loop} < {lengths[loop]}" for loop in names)
    return changer.get_kernel_with(isl.BasicSet(f"{{ [{', '.join(names)}]: {bounds} }}"))


def _with_long_sums_rolled(part: lp.LoopKernel) -> lp.LoopKernel:
    """In straight-line code, a compiler keeps the entries of a table in registers for the next stage that reads it."""
    tags: dict[str, Rolled] = {}
    for node in _sums_in(part):
        *outer, inner = node.inames
        tags |= dict.fromkeys(outer, Rolled())
        if part.get_constant_iname_length(inner) > 2 * _SUM_COPIES:
            tags[inner] = Rolled(_SUM_COPIES)
    return lp.tag_inames(part, tags) if tags else part


class _Teams:
    def __init__(self, plan: TeamPlan) -> None:
        self.plan = plan
        self.table_bytes = plan.table_bytes if plan.cells >= _CELLS_FOR_PREFETCH else 0

    def _spread(self, part: lp.LoopKernel, loops: list[str], name: str, is_rolled: bool = False) -> lp.LoopKernel:
        """Share the iterations of some loops among a team, the last loop along neighbouring threads."""
        if len(loops) > 1:
            part = _as_one_loop(part, loops, name)
        joined = name if len(loops) > 1 else loops[0]
        if part.get_constant_iname_length(joined) <= self.plan.team:
            return lp.tag_inames(part, {joined: "l.1"})
        part = lp.split_iname(_padded(part, joined, self.plan.team), joined, self.plan.team, inner_tag="l.1")
        return lp.tag_inames(part, {f"{joined}_outer": Rolled()}) if is_rolled else part

    def _prefetched(self, part: lp.LoopKernel, table: p.Subscript, number: int) -> lp.LoopKernel:
        """Let all threads of the block copy a table to shared memory."""
        name = f"{name_of(table)}_shared{number}"
        sweep = [index.name for index in table.index_tuple if isinstance(index, p.Variable)]
        loops = [f"{name}_{n}" for n in range(len(table.index_tuple))]
        part = _on_unit(
            lp.add_prefetch,
            part,
            name_of(table),
            sweep,
            dim_arg_names=loops,
            temporary_name=name,
            temporary_address_space=lp.AddressSpace.LOCAL,
            fetch_outer_inames=BATCH,
            prefetch_insn_id=f"copy_{name}",
        )
        copy = part.temporary_variables[name].copy(dtype=part.temporary_variables[name_of(table)].dtype)
        instructions = [x.tagged(CopiesTable()) if x.id == f"copy_{name}" else x for x in part.instructions]
        part = part.copy(instructions=instructions, temporary_variables=dict(part.temporary_variables) | {name: copy})
        loops = [loop for loop in loops if loop in part.all_inames()]
        entry = f"{name}_entry" if len(loops) > 1 else loops[0]
        if len(loops) > 1:
            part = _as_one_loop(part, loops, entry)
        part = lp.split_iname(_padded(part, entry, self.plan.cells), entry, self.plan.cells, inner_tag="l.0")
        return self._spread(part, [f"{entry}_outer"], "")

    def _place_tables(self, part: lp.LoopKernel, by_thread: set[str], number: int) -> lp.LoopKernel:
        assignments = [x for x in part.instructions if isinstance(x, lp.Assignment)]
        entries = [
            x for x in accesses(tuple((x.assignee, x.expression) for x in assignments)) if isinstance(x, p.Subscript)
        ]
        tables = {name: x for name, x in part.temporary_variables.items() if x.initializer is not None}
        for name, table in sorted(tables.items(), key=lambda item: item[1].initializer.size):
            uses = list(dict.fromkeys(entry for entry in entries if name_of(entry) == name))
            if not by_thread & names_in(*uses):
                continue
            part = part.copy(temporary_variables=dict(part.temporary_variables) | {name: table.tagged(ByThread())})
            loops = [x for x in uses[0].index_tuple if not isinstance(x, int)]
            is_simple = len(uses) == 1 and all(isinstance(x, p.Variable) and x.name in part.inames for x in loops)
            is_worth_it = table.initializer.dtype.kind == "f" and table.initializer.size >= _SMALLEST_PREFETCH
            if is_simple and is_worth_it and table.initializer.nbytes <= self.table_bytes:
                self.table_bytes -= table.initializer.nbytes
                part = self._prefetched(part, uses[0], number)
        return part

    def nest(self, part: lp.LoopKernel) -> lp.LoopKernel:
        nest = _nest_of(part.instructions[0])
        loops = dict(nest.loops)
        if isinstance(part.instructions[-1], lp.CInstruction):
            return part
        if not loops:  # the last thread of the team does it, as the one most likely to be idle
            once = f"once_{nest.number}"
            domains = [*part.domains, isl.BasicSet(f"{{ [{once}]: 0 <= {once} < {self.plan.team} }}")]
            part = part.copy(domains=domains, inames=dict(part.inames) | {once: Iname(once, frozenset())})
            is_last = frozenset([p.Comparison(p.Variable(once), "==", self.plan.team - 1)])
            start, *others = part.instructions
            others = [x.copy(within_inames=x.within_inames | {once}, predicates=x.predicates | is_last) for x in others]
            return _with_sums_as_loops(lp.tag_inames(part.copy(instructions=[start, *others]), {once: "l.1"}))
        tile = self.plan.tiles.get(nest.stage, Tile("", 1))
        tiled = loops.get(tile.axis)
        is_whole = tiled is not None and tile.size == part.get_constant_iname_length(tiled)
        if is_whole and len(loops) == 1:  # then a single thread would do it all
            tiled = None
            is_whole = False
        spread = [name for name in loops.values() if not (is_whole and name == tiled)]
        indices = {name for name, x in part.temporary_variables.items() if not x.shape and x.dtype.is_integral()}
        part = self._place_tables(part, {*spread, *indices, LANE}, nest.number)
        if tiled is not None and not is_whole:
            part = lp.split_iname(part, tiled, tile.size)
            spread[spread.index(tiled)] = f"{tiled}_outer"
            tiled = f"{tiled}_inner"
        # Only a gather or a scatter gains from unrolling, which lets its accesses to memory overlap.
        part = self._spread(part, spread, f"joined{nest.number}", is_rolled=nest.stage in self.plan.computing)
        before = set(part.temporary_variables)
        part = _with_sums_as_loops(_with_long_sums_rolled(part))
        if tiled is None:
            return part
        sums = frozenset(part.temporary_variables) - before
        part = lp.privatize_temporaries_with_inames(part, tiled, only_var_names=sums)
        return lp.tag_inames(part, {tiled: "ilp.seq"})


def _with_barriers(parts: Sequence[lp.LoopKernel], plan: TeamPlan) -> list[lp.InstructionBase]:
    """Join the nests, with a barrier before each stage that waits. Tables are copied first, and wait for one too."""
    within = frozenset([BATCH, LANE, MEMBER])
    memory = "global" if reals_in(plan.storage, Home.SCRATCH) else "local"
    result = [x for part in parts for x in part.instructions if x.tags_of_type(CopiesTable)]
    pending = [x.id for x in result]
    barrier: frozenset[str] = frozenset()
    waiting = set(plan.waiting)
    for part in parts:
        stage = _nest_of(part.instructions[0]).stage
        own = [x for x in part.instructions if not x.tags_of_type(CopiesTable)]
        has_own_barrier = isinstance(own[-1], lp.CInstruction)
        needs_copies = not barrier and len(own) < len(part.instructions)
        if (stage in waiting or needs_copies) and not has_own_barrier:
            label = f"barrier_{len(result)}"
            waits = barrier.union(pending)
            result.append(
                lp.BarrierInstruction(
                    label, depends_on=waits, within_inames=within, synchronization_kind="local", mem_kind=memory
                )
            )
            barrier = frozenset([label])
            pending = []
            waiting.discard(stage)
        pending += [x.id for x in own]
        for x in own:
            is_of_all = isinstance(x, lp.NoOpInstruction | lp.CInstruction)
            result.append(x.copy(depends_on=x.depends_on | barrier, within_inames=within) if is_of_all else x)
    return result


def teams(kernel: lp.LoopKernel, plan: TeamPlan) -> lp.LoopKernel:
    """Give each cell a team of threads, which share the iterations of each nest."""
    kernel = _a_block_for_each_batch(kernel)
    schedule = _Teams(plan)
    parts = [_transformed(part, schedule.nest) for part in _nests(kernel)]
    kernel = _joined(kernel, parts, _with_barriers(parts, plan))
    # loopy sees neither that a single thread cannot race with itself, nor through the indices of a joined loop.
    pointwise = {n for n, stage in enumerate(plan.program.stages) if isinstance(stage, Pointwise)}
    safe = [
        x.id
        for x in kernel.instructions
        if any(tag.stage in pointwise or not tag.loops for tag in x.tags_of_type(InNest))
    ]
    races = [*kernel.silenced_warnings, *(f"write_race({label})" for label in safe)]
    return _with_members(kernel.copy(silenced_warnings=races), plan.team)
