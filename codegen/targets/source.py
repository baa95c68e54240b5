"""The source of a kernel whose instructions are in an order in which they can run, as ours are."""

from __future__ import annotations

import itertools

import islpy as isl
import loopy as lp
from constantdict import constantdict
from loopy.codegen import generate_code_for_a_single_kernel
from loopy.kernel.data import HardwareConcurrentTag, IlpBaseTag
from loopy.schedule import Barrier, CallKernel, EnterLoop, LeaveLoop, ReturnFromKernel, RunInstruction, ScheduleItem

from mcfc.codegen.targets.vectorising import find_vectors


def in_order(kernel: lp.LoopKernel) -> lp.LoopKernel:
    """Open loops as the instructions need them. loopy's own search for an order takes milliseconds for each."""
    parallel = {name for name in kernel.inames if kernel.iname_tags_of_type(name, HardwareConcurrentTag)}
    #: The iterations of these are independent, so they are innermost, and are closed and opened again as needed.
    innermost = {name for name in kernel.inames if kernel.iname_tags_of_type(name, IlpBaseTag)}
    last_use = {name: n for n, x in enumerate(kernel.instructions) for name in x.within_inames}
    names = [name for domain in kernel.domains for name in domain.get_var_names(isl.dim_type.set)]
    items: list[ScheduleItem] = [CallKernel(kernel_name=kernel.name)]
    open_loops: list[str] = []
    for instruction in kernel.instructions:
        needed = instruction.within_inames - parallel
        while not needed.issuperset(open_loops):
            items.append(LeaveLoop(iname=open_loops.pop()))
        while open_loops and open_loops[-1] in innermost and needed.difference(open_loops):
            items.append(LeaveLoop(iname=open_loops.pop()))
        for name in sorted(needed.difference(open_loops), key=lambda x: (x in innermost, -last_use[x], names.index(x))):
            items.append(EnterLoop(iname=name))
            open_loops.append(name)
        if isinstance(instruction, lp.BarrierInstruction):
            items.append(Barrier("", "local", instruction.mem_kind, instruction.id))
        else:
            items.append(RunInstruction(insn_id=instruction.id))
    items += [LeaveLoop(iname=name) for name in reversed(open_loops)]
    items.append(ReturnFromKernel(kernel_name=kernel.name))
    return kernel.copy(linearization=items, state=lp.KernelState.LINEARIZED)


def source_of(kernel: lp.LoopKernel, block: tuple[int, int]) -> str:
    """Print a linearized kernel, for work-groups of a shape."""
    kernel = kernel.copy(target=kernel.target.printing(find_vectors(kernel, kernel.target.lanes), block))
    # No kernel calls another, and loopy would spend most of its time hashing a table of callables that holds this one.
    result = generate_code_for_a_single_kernel(kernel, constantdict(), kernel.target, True)
    preambles = dict(sorted(result.device_preambles))
    programs = (str(program.ast) for program in result.device_programs)
    return "\n".join(itertools.chain(preambles.values(), programs)) + "\n"
