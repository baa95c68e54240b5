"""The ways in which a transformation can change a kernel's meaning, or its launch, without a word from loopy."""

from __future__ import annotations

import islpy as isl
import loopy as lp
from loopy.kernel.data import GroupInameTag, HardwareConcurrentTag, LocalInameTag, VectorizeTag

from mcfc.codegen.scheduling.tags import MEMBER, name_of, names_in
from mcfc.errors import InputError

#: No loop over a cell's own work is this long, so a longer one runs over batches.
_LONGEST_LOOP = 2**24


def check_interface(original: lp.LoopKernel, kernel: lp.LoopKernel) -> None:
    def interface(kernel: lp.LoopKernel) -> object:
        layouts = [(x.name, getattr(x, "shape", ()), getattr(x, "dim_tags", ())) for x in kernel.args]
        return (
            kernel.name,
            kernel.target,
            [(name, shape, [tag.stride for tag in tags]) for name, shape, tags in layouts],
        )

    if interface(kernel) != interface(original):
        raise InputError("a transformed kernel must keep its name, its target, and its arguments with their layout")


def check_tags(kernel: lp.LoopKernel) -> None:
    for name in kernel.inames:
        if kernel.iname_tags_of_type(name, VectorizeTag):
            raise InputError(f"the loop {name} is tagged 'vec'; for vectors, start from the schedule 'lanes'")
        for tag in kernel.iname_tags_of_type(name, (GroupInameTag, LocalInameTag)):
            if tag.axis > isinstance(tag, LocalInameTag):
                raise InputError(f"the loop {name} is tagged {tag}, but kernels are launched over g.0, l.0 and l.1")


def check_ownership(kernel: lp.LoopKernel) -> None:
    """Refuse a kernel in which one thread would need another's private variables. loopy does not look for that."""
    is_plain = MEMBER not in kernel.inames
    owned = {name for name, x in kernel.temporary_variables.items() if x.address_space == lp.AddressSpace.PRIVATE}
    # Without the barriers of a team, nothing orders the accesses to a workspace either.
    owned |= {x.name for x in kernel.args if is_plain and x.is_output and x.name != "output"}
    parallel = {name for name in kernel.inames if kernel.iname_tags_of_type(name, HardwareConcurrentTag)}
    writers: dict[str, set[frozenset[str]]] = {}
    assignments = [x for x in kernel.instructions if isinstance(x, lp.Assignment)]
    for x in assignments:
        writers.setdefault(name_of(x.assignee), set()).add(x.within_inames & parallel)
    for x in assignments:
        for name in sorted(owned & names_in(x.expression, *x.predicates)):
            for loops in writers.get(name, ()):
                if foreign := sorted(loops - x.within_inames):
                    raise InputError(
                        f"{name} is private to a thread, but is written in the parallel loop {foreign[0]} and read "
                        "outside it; give it the address space 'local', or start from the schedule 'teams'"
                    )


def _executions(kernel: lp.LoopKernel, loops: frozenset[str]) -> int:
    """Count how often a statement in some loops runs for one batch."""
    count = 1
    for domain in kernel.domains:
        names = domain.get_var_names(isl.dim_type.set)
        own = sorted(loops.intersection(names))
        if not own or domain.dim(isl.dim_type.param):
            continue
        points = domain.to_set()
        if all(points.dim_max_val(n).to_python() < _LONGEST_LOOP for n in range(len(names))):
            count *= points.project_out_except(own, [isl.dim_type.set]).count_val().to_python()
    return count


def check_executions(original: lp.LoopKernel, kernel: lp.LoopKernel) -> None:
    """Joining two loops puts a statement of the outer one inside both, where it may reset a sum again and again."""
    parallel = {name for name in kernel.inames if kernel.iname_tags_of_type(name, HardwareConcurrentTag)}
    changes = {
        (original.id_to_insn[x.id].within_inames, x.within_inames): x
        for x in kernel.instructions
        if isinstance(x, lp.Assignment) and x.id in original.id_to_insn
    }
    for (before, after), instruction in changes.items():
        if before == after:
            continue
        # Threads of a new axis may all repeat the statement.
        counts = {_executions(kernel, loops) for loops in (after, after - (parallel - before))}
        if _executions(original, before) not in counts:
            raise InputError(
                f"the transformation changes how often {name_of(instruction.assignee)} is assigned; "
                "join only loops that have the same statements"
            )
