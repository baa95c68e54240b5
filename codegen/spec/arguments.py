"""The arguments of kernels. Each says what the caller has to pass."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.layout import Layout, coordinate_element, layout_of
from mcfc.codegen.spec.schedules import Choice
from mcfc.expr.form_arguments import is_constant
from mcfc.forms.preprocessing import IntegralData


class Role(Choice):
    """What an argument holds. A kernel takes those up to CONSTANTS in this order, and then the others."""

    OUTPUT = "output"
    STASH_OUT = "stash_out"
    FIRST = "first"
    STEPS = "steps"
    COUNTS = "counts"
    COORDINATES = "coordinates"
    OPERAND = "operand"
    COEFFICIENT = "coefficient"
    CONSTANTS = "constants"
    NODES = "nodes"
    SIGNS = "signs"
    UPCOMING = "upcoming"
    START = "start"
    PLACEMENT = "placement"
    QUANTITY = "quantity"
    REGIONS = "regions"
    ROW_STARTS = "row_starts"
    OFFSETS = "offsets"
    STASH = "stash"
    SCRATCH = "scratch"
    TABLE = "table"
    #: In a kernel for many samples: the work-groups of each, and how far apart their parts of an array lie.
    SAMPLE_GROUPS = "sample_groups"
    STRIDE = "stride"
    #: In a kernel whose blocks add up their results, as `targets/block_sums.c` explains.
    PARTIALS = "partials"
    WORDS = "words"
    PAIRS = "pairs"
    PLACES = "places"
    CHAINS = "chains"
    ADDS = "adds"


class SourceKind(Choice):
    COORDINATES = "coordinates"
    COEFFICIENT = "coefficient"
    #: The argument of a bilinear form whose dofs are given: the vector that an operator multiplies.
    OPERAND = "operand"
    ARGUMENT = "argument"


class Source(NamedTuple):
    """A function of an integral: the geometry, or a coefficient or an argument by its position."""

    kind: SourceKind
    position: int = 0

    def layout(self, integral: IntegralData) -> Layout:
        if self.kind == SourceKind.COORDINATES:
            return layout_of(coordinate_element(integral.domain))
        functions = integral.coefficients() if self.kind == SourceKind.COEFFICIENT else integral.arguments
        return layout_of(integral.element_of(functions[self.position]))


class Part(NamedTuple):
    """One copy of one field, on one side."""

    side: str
    field: int
    copy: int


class Subject(NamedTuple):
    """What tells arguments of one role apart. Each role uses the few members that apply to it."""

    source: Source | None = None
    basis: Basis | None = None
    side: str = ""
    field: int = 0
    #: Of a geometric quantity, a table or a workspace.
    name: str = ""
    #: For offsets in a matrix: the rows. The columns are `field` on `side`.
    rows: Part | None = None


@dataclass(frozen=True)
class Input:
    """One argument of a kernel. `role` and `subject` say what the caller passes; `meaning` says it in words."""

    name: str
    role: Role
    subject: Subject
    dtype: str
    #: () for a number. For an array the last axis is the fastest, and None stands for a length set by the mesh.
    shape: tuple[int | None, ...]
    meaning: str
    #: The contents of a table that is not part of the source.
    values: np.ndarray | None = field(default=None, compare=False, repr=False)

    @property
    def written(self) -> bool:
        return self.role in (Role.OUTPUT, Role.SCRATCH, Role.STASH_OUT, Role.PARTIALS)

    @property
    def per_batch(self) -> int:
        return math.prod(n or 1 for n in self.shape)


class ConstantsLayout(NamedTuple):
    """The array of constants holds the dofs of the constant coefficients, and then the parameters of each region."""

    #: By the position of a coefficient.
    starts: dict[int, int]
    first_parameter: int


def constants_layout(integral: IntegralData) -> ConstantsLayout:
    starts = {}
    count = 0
    for position, coefficient in enumerate(integral.coefficients()):
        if is_constant(coefficient.ufl_element()):
            starts[position] = count
            count += layout_of(coefficient.ufl_element()).size
    return ConstantsLayout(starts, count)


#: The quantity dX/dY, for the reference point X in a sorted simplex and the same point Y in the user's order.
USER_AXES = "UserAxes"


def quantity_name(name: str, index: tuple[int, ...]) -> str:
    """Return the name under which a kernel takes one component of a geometric quantity."""
    return "_".join([name, *map(str, index)])
