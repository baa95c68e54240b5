"""A kernel's arguments, declared as they are first used, and the current entity's entries in them."""

from __future__ import annotations

import numpy as np
import pymbolic.primitives as p
from pymbolic.typing import Expression

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.fem.layout import Field, Layout, needs_signs
from mcfc.codegen.fem.quadrature import embedding, placements, scaled_normal
from mcfc.codegen.scheduling.builder import Builder
from mcfc.codegen.scheduling.tags import BATCH, LANE
from mcfc.codegen.spec.arguments import Input, Part, Role, Source, SourceKind, Subject, constants_layout
from mcfc.codegen.spec.request import Request
from mcfc.codegen.stages.building import stem_of
from mcfc.codegen.stages.ir import Gather, Program
from mcfc.codegen.terms.leaves import Known, KnownKind

SUFFIX = {"": "", "+": "_p", "-": "_m"}
_WHOSE = {"": "the cell", "+": "the '+' cell", "-": "the '-' cell"}
_DOFS = {
    SourceKind.COORDINATES: "the coordinates of the geometry's nodes",
    SourceKind.OPERAND: "the vector that is multiplied",
}


class Arguments:
    """Arrays with a value for each entity have the axes (batch, ..., entity), for batches of `cells` entities."""

    def __init__(self, builder: Builder, request: Request, cells: int, mixes_placements: bool = False) -> None:
        #: Whether a batch may hold facets that lie differently in their cells, and so can hold neighbours.
        self.mixes_placements = mixes_placements
        self.builder = builder
        self.request = request
        self.integral = request.integral
        self.cells = cells
        self._coefficients = self.integral.coefficients()
        self._inputs: dict[tuple[Role, Subject], Input] = {}
        self._layouts: dict[Source, Layout] = {}
        self.first = self.declare("first", Role.FIRST, "int32", (), "the first batch of the launch")
        #: The current batch, counted from the launch's first and from the mesh's; and the current entity's place in it.
        self.batch: Expression = p.Variable(BATCH)
        self.batch_in_mesh: Expression = self.first + self.batch
        self.lane: Expression = p.Variable(LANE)

    def inputs(self) -> list[Input]:
        leading = list(Role)[: list(Role).index(Role.CONSTANTS) + 1]
        return sorted(self._inputs.values(), key=lambda given: (*leading, given.role).index(given.role))

    def declare(
        self,
        stem: str,
        role: Role,
        dtype: str,
        shape: tuple[int | None, ...],
        meaning: str,
        subject: Subject | None = None,
    ) -> p.Variable:
        subject = subject or Subject()
        if (role, subject) not in self._inputs:
            self._inputs[role, subject] = Input(self.builder.name(stem), role, subject, dtype, shape, meaning)
        return p.Variable(self._inputs[role, subject].name)

    def per_entity(
        self, stem: str, role: Role, dtype: str, shape: tuple[int, ...], meaning: str, subject: Subject | None = None
    ) -> p.Variable:
        return self.declare(stem, role, dtype, (None, *shape, self.cells), meaning, subject)

    def entry(self, array: p.Variable, *index: Expression) -> Expression:
        """Return the current entity's entry of an array that has one for each entity of the mesh."""
        return p.Subscript(array, (self.batch_in_mesh, *index, self.lane))

    def per_batch(self, stem: str, role: Role, meaning: str, subject: Subject | None = None) -> p.Subscript:
        return p.Subscript(self.declare(stem, role, "int32", (None,), meaning, subject), (self.batch_in_mesh,))

    def placement(self, side: str) -> Expression:
        if self.mixes_placements:
            meaning = f"how each entity lies in {_WHOSE[side]}"
            subject = Subject(side=side)
            return self.entry(
                self.per_entity("placement" + SUFFIX[side], Role.PLACEMENT, "uint8", (), meaning, subject)
            )
        meaning = f"how each batch's entities lie in {_WHOSE[side]}"
        return self.per_batch("placement" + SUFFIX[side], Role.PLACEMENT, meaning, Subject(side=side))

    def in_launch(self, array: p.Variable, *index: Expression) -> p.Subscript:
        """Return the current entity's entry of an array that has one for each entity of the launch."""
        return p.Subscript(array, (self.batch, *index, self.lane))

    def conditions(self) -> list[Expression]:
        """Return what must hold for the current place of a batch to have results."""
        meaning = "how many entities each batch holds; the places after them repeat a valid entity, and write nothing"
        return [p.Comparison(self.lane, "<", self.per_batch("counts", Role.COUNTS, meaning))]

    def field(self, source: Source, part: Part) -> Field:
        if source not in self._layouts:
            self._layouts[source] = source.layout(self.integral)
        return self._layouts[source].fields[part.field]

    def sign(self, basis: Basis, side: str, i: Expression) -> p.Subscript | None:
        """Return the sign of a basis function against the global one, if that can be −1."""
        if not needs_signs(basis, self.integral.domain.cell):
            return None
        meaning = f"the sign, 1 or -1, of each function of {basis} on {_WHOSE[side]}"
        subject = Subject(basis=basis, side=side)
        signs = self.per_entity("signs" + SUFFIX[side], Role.SIGNS, self.builder.dtype, (basis.size,), meaning, subject)
        return self.entry(signs, i)

    def position(self, source: Source, part: Part, i: Expression) -> Expression:
        """Return the index of a dof in its global vector."""
        field = self.field(source, part)
        meaning = f"the global node of each function of {field.basis} on {_WHOSE[part.side]}"
        subject = Subject(basis=field.basis, side=part.side)
        nodes = self.per_entity("nodes" + SUFFIX[part.side], Role.NODES, "int32", (field.basis.size,), meaning, subject)
        return self.position_of_node(source, part, self.entry(nodes, i))

    def position_of_node(self, source: Source, part: Part, node: Expression) -> Expression:
        index = self.field(source, part).copies * node + part.copy
        if not part.field:
            return index
        stem = f"start_{source.kind[:3]}{source.position}_{part.field}"
        meaning = f"where field {part.field} of {source.kind} {source.position} starts"
        return index + self.declare(stem, Role.START, "int32", (), meaning, Subject(source, field=part.field))

    def sums(self) -> p.Variable:
        """Return the global tensor that the kernel adds to."""
        is_matrix = len(self.request.output_arguments) == 2
        meaning = "the values of the CSR matrix" if is_matrix else "the vector that is added to"
        return self.declare("output", Role.OUTPUT, self.builder.dtype, (None,), meaning)

    def row_starts(self) -> p.Variable:
        return self.declare("row_starts", Role.ROW_STARTS, "int32", (None,), "where each row of the matrix starts")

    def vector(self, source: Source) -> p.Variable:
        meaning = _DOFS.get(source.kind, f"the dofs of coefficient {source.position}") + ", node by node"
        stem = stem_of(source, self._coefficients)
        return self.declare(stem, Role(source.kind), self.builder.dtype, (None,), meaning, Subject(source))

    def dof(self, source: Source, part: Part, i: Expression) -> Expression:
        value = p.Subscript(self.vector(source), (self.position(source, part, i),))
        sign = self.sign(self.field(source, part).basis, part.side, i)
        return value if sign is None else p.Product((sign, value))

    def declare_functions(self, program: Program) -> None:
        """Name the dof maps in a fixed order, as host programs rely on: the geometry's is `nodes`, then `nodes_1`."""
        gathers = [stage for stage in program.stages if isinstance(stage, Gather)]
        kinds = list(SourceKind)
        gathered = [(stage.source, part) for stage in gathers for part, _ in stage.targets]
        for source, part in sorted(gathered, key=lambda pair: (kinds.index(pair[0].kind), pair[0].position, pair[1])):
            self.dof(source, part, 0)

    def known(self, leaf: Known) -> p.Subscript:
        integral = self.integral
        dtype = self.builder.dtype
        if leaf.what in (KnownKind.NORMAL, KnownKind.TANGENT):
            cell = integral.domain.cell
            entities = placements(cell, integral.kind, integral.rule)
            if leaf.what == KnownKind.NORMAL:
                vectors = [scaled_normal(cell.name, facet) for facet in entities]
            else:
                vectors = [embedding(cell.name, edge)[1][0] for edge in entities]
            table = self.builder.table(f"reference_{leaf.what}s", np.array(vectors))
            return p.Subscript(table, (self.placement(leaf.side), leaf.index))
        if leaf.what == KnownKind.QUANTITY:
            meaning = f"the {leaf.name} of each entity, seen from {_WHOSE[leaf.side]}"
            subject = Subject(side=leaf.side, name=leaf.name)
            return self.entry(
                self.per_entity(leaf.name + SUFFIX[leaf.side], Role.QUANTITY, dtype, (), meaning, subject)
            )
        meaning = "the components of all constants, and then the parameters of each region"
        constants = self.declare("constants", Role.CONSTANTS, dtype, (None,), meaning)
        index: Expression = leaf.index
        if leaf.what == KnownKind.PARAMETER:
            index += constants_layout(integral).first_parameter
            if len(integral.regions) > 1:
                regions = self.per_entity("regions", Role.REGIONS, "int32", (), "the region of each entity")
                index += len(integral.regions[0].parameters) * self.entry(regions)
        return p.Subscript(constants, (index,))
