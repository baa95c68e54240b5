"""Kernels that a user has transformed: checked, put in order by loopy's own scheduler, and printed."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import loopy as lp
import pymbolic
from loopy.check import pre_codegen_callable_checks
from loopy.diagnostic import LoopyWarning, WriteRaceConditionWarning
from loopy.kernel.data import HardwareConcurrentTag

from mcfc.codegen.scheduling.tags import InNest
from mcfc.codegen.spec.request import Code
from mcfc.codegen.spec.schedules import Mapping
from mcfc.codegen.targets import safety
from mcfc.codegen.targets.source import source_of
from mcfc.errors import InputError

#: A number of batches that all usual tile sizes divide, to see how many groups a kernel wants for them.
_MANY_BATCHES = 2**10 * 3**3 * 5**2 * 7 * 11 * 13


class Printed(NamedTuple):
    source: str
    block: tuple[int, int]
    batches_per_group: int


def _with_whole_nests(kernel: lp.LoopKernel) -> lp.LoopKernel:
    """Put new instructions, such as a prefetch, inside all the loops that enclose the loops they are in.

    loopy puts them only in those that their indices use, and then finds no order. They compute the same each time.
    """
    ours = [x for x in kernel.instructions if x.tags_of_type(InNest)]
    members = {name: {x.id for x in ours if name in x.within_inames} for name in kernel.inames}
    parallel = {name for name in kernel.inames if kernel.iname_tags_of_type(name, HardwareConcurrentTag)}

    def completed(instruction: lp.InstructionBase) -> lp.InstructionBase:
        if instruction.tags_of_type(InNest) or not isinstance(instruction, lp.Assignment):
            return instruction
        users = [x for x in ours if instruction.id in x.depends_on]
        common = frozenset.intersection(*(x.within_inames for x in users)) if users else frozenset()
        own = [members[name] for name in instruction.within_inames if members[name]]
        enclosing = {name for name in common if any(members[name] > inner for inner in own)}
        taken = {tag for name in instruction.within_inames & parallel for tag in kernel.iname_tags(name)}
        threads = {name for name in common & parallel if not kernel.iname_tags(name) & taken}
        return instruction.copy(within_inames=instruction.within_inames | enclosing | threads)

    return kernel.copy(instructions=list(map(completed, kernel.instructions)))


def _linearized(unit: lp.TranslationUnit) -> lp.TranslationUnit:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LoopyWarning)
            warnings.simplefilter("error", WriteRaceConditionWarning)
            with lp.CacheMode(False):
                return lp.linearize(lp.preprocess_program(unit.with_kernel(_with_whole_nests(unit.default_entrypoint))))
    except (lp.LoopyError, RuntimeError, WriteRaceConditionWarning, NotImplementedError) as error:
        raise InputError(f"loopy cannot schedule the transformed kernel: {error}") from None


def _launch(
    kernel: lp.LoopKernel, unit: lp.TranslationUnit, batches: int = _MANY_BATCHES
) -> tuple[tuple[int, int], int]:
    """Return the shape of a work-group, and the work-groups for some batches."""
    try:
        groups, block = kernel.get_grid_size_upper_bounds_as_exprs(unit.callables_table)
    except lp.LoopyError as error:
        raise InputError(f"the transformed kernel cannot be launched: {error}") from None
    if not all(isinstance(size, int) for size in block):
        raise InputError("the shape of a transformed kernel's work-groups must be a constant; split the loop first")
    x, y = (*block, 1, 1)[:2]
    return (x, y), int(pymbolic.evaluate(groups[0], {"steps": batches})) if groups else 1


def _without_titles(kernel: lp.LoopKernel) -> lp.LoopKernel:
    """loopy's scheduler moves the comment that starts a stage away from the stage."""
    titles = {x.id for x in kernel.instructions if isinstance(x, lp.NoOpInstruction)}
    return kernel.copy(linearization=[x for x in kernel.linearization if getattr(x, "insn_id", "") not in titles])


def reprint(original: lp.TranslationUnit, code: Code, transformed: object) -> Printed:
    """Only a plain kernel may change how it is launched."""
    if not isinstance(transformed, lp.TranslationUnit):
        raise InputError(f"expected a transformed kernel.loopy, not {type(transformed).__name__}")
    safety.check_interface(original.default_entrypoint, transformed.default_entrypoint)
    safety.check_tags(transformed.default_entrypoint)
    safety.check_executions(original.default_entrypoint, transformed.default_entrypoint)
    unit = _linearized(transformed)
    kernel = unit.default_entrypoint
    safety.check_tags(kernel)
    safety.check_ownership(kernel)
    block, groups = _launch(kernel, unit)
    batches_per_group = 0
    if code.schedule.mapping != Mapping.PLAIN:
        if (block, groups) != _launch(original.default_entrypoint, original):
            raise InputError("a transformed kernel must keep its work-group shape, unless its schedule is 'plain'")
    elif groups > 1:
        if _launch(kernel, unit, 1)[1] != 1:
            raise InputError("only the loop over the batches, or the outer part of it, can be mapped to g.0")
        batches_per_group = round(_MANY_BATCHES / groups)
    try:
        pre_codegen_callable_checks(kernel, unit.callables_table)
        return Printed(source_of(_without_titles(kernel), block), block, batches_per_group)
    except (lp.LoopyError, NotImplementedError) as error:
        raise InputError(f"the transformed kernel cannot be printed: {error}") from None
