"""What our kernels say about their parts, as loopy tags, and the names of the loops that all of them have."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pymbolic.primitives as p
from pymbolic.typing import Expression
from pytools.tag import Tag

#: The loops over the batches of a launch and over the entities of a batch, and the threads of one entity.
BATCH, LANE, MEMBER = "batch", "lane", "member"
#: The variables of the source that hold the index of the work-group, and of the thread in it.
GROUP_INDEX, THREAD_INDICES = "group_x", ("thread_x", "thread_y")


@dataclass(frozen=True)
class InNest(Tag):
    """An instruction's nest of loops. A stage is one nest, or for a scatter one for each field."""

    number: int
    stage: int
    #: The name of each axis, the outermost first, with its loop. The iterations of these loops are independent.
    loops: tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Unrolled(Tag):
    """A loop that the device's compiler should unroll. Unlike loopy's own tags, this one lets it be split."""


@dataclass(frozen=True)
class Rolled(Tag):
    """A loop of which the device's compiler should make only so many copies, since it spends registers on each."""

    copies: int = 1


@dataclass(frozen=True)
class ByThread(Tag):
    """A table that neighbouring threads index differently, so that constant memory would serve them one by one."""


@dataclass(frozen=True)
class CopiesTable(Tag):
    """An instruction that brings a table to shared memory, before the first stage."""


@dataclass(frozen=True)
class OverSamples(Tag):
    """A kernel whose work-groups come sample by sample. It names their number, and each array with its stride."""

    groups: str
    strides: tuple[tuple[str, str], ...]


def accesses(expression: Expression) -> Iterator[p.Variable | p.Subscript]:
    """Yield the variables and array entries in an expression. loopy's own mappers are several times as slow."""
    pending = [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, p.Subscript):
            yield node
            pending += node.index_tuple
        elif isinstance(node, p.Variable):
            yield node
        elif isinstance(node, p.Sum | p.Product):
            pending += node.children
        elif isinstance(node, p.Call):
            pending += node.parameters
        elif isinstance(node, p.ExpressionNode):
            pending += vars(node).values()
        elif isinstance(node, tuple):
            pending += node


def name_of(access: p.Variable | p.Subscript) -> str:
    return access.aggregate.name if isinstance(access, p.Subscript) else access.name


def names_in(*expressions: Expression) -> set[str]:
    return set(map(name_of, accesses(expressions)))
