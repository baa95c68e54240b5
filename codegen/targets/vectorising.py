"""Whether the loop over `lane` can be printed as arithmetic on vectors, and which variables then are vectors.

This is only ever an optimisation: a kernel that a transformation has taken out of this shape is printed as it is.
"""

from __future__ import annotations

from typing import NamedTuple

import loopy as lp
import pymbolic.primitives as p
from loopy.kernel.data import InameImplementationTag

from mcfc.codegen.scheduling.tags import LANE, accesses, name_of, names_in


class Vectors(NamedTuple):
    #: 1 if the loop stays a loop.
    lanes: int = 1
    #: Arrays whose last axis is the lane, and variables that have no such axis but a value for each lane.
    with_axis: frozenset[str] = frozenset()
    without_axis: frozenset[str] = frozenset()


def _is_along_lanes(variable: lp.ArrayArg | lp.TemporaryVariable, access: p.Variable | p.Subscript, lanes: int) -> bool:
    if not isinstance(access, p.Subscript) or access.index_tuple[-1] != p.Variable(LANE):
        return False
    *others, last = (tag.stride for tag in variable.dim_tags)
    is_aligned = last == 1 and variable.shape[-1] == lanes and all(stride % lanes == 0 for stride in others)
    return is_aligned and LANE not in names_in(access.index_tuple[:-1])


def find_vectors(kernel: lp.LoopKernel, lanes: int) -> Vectors:
    if lanes < 2 or LANE not in kernel.inames or kernel.iname_tags_of_type(LANE, InameImplementationTag):
        return Vectors()
    domain = kernel.get_inames_domain(LANE)
    if list(domain.get_var_dict()) != [LANE] or kernel.get_constant_iname_length(LANE) != lanes:
        return Vectors()
    inside: dict[str, list[p.Variable | p.Subscript]] = {}
    outside: set[str] = set()
    written: set[str] = set()
    in_conditions: set[str] = set()
    for instruction in kernel.instructions:
        if not isinstance(instruction, lp.Assignment):
            continue
        if LANE not in instruction.within_inames:
            outside |= names_in(instruction.assignee, instruction.expression)
            continue
        written.add(name_of(instruction.assignee))
        in_conditions |= names_in(*instruction.predicates)
        for access in accesses((instruction.assignee, instruction.expression)):
            inside.setdefault(name_of(access), []).append(access)
    if in_conditions & (written | {LANE}):
        return Vectors()
    with_axis = set()
    without_axis = set()
    for name, uses in inside.items():
        variable = kernel.temporary_variables.get(name) or kernel.arg_dict.get(name)
        is_real = variable is not None and variable.dtype.numpy_dtype.kind in "fb"
        is_private = getattr(variable, "address_space", None) == lp.AddressSpace.PRIVATE
        is_placed = is_private or name in kernel.arg_dict
        if is_real and is_placed and all(_is_along_lanes(variable, use, lanes) for use in uses):
            with_axis.add(name)
        elif name in written:
            if not (is_real and is_private) or name in outside or LANE in names_in(*uses):
                return Vectors()
            without_axis.add(name)
    return Vectors(lanes, frozenset(with_axis), frozenset(without_axis))
