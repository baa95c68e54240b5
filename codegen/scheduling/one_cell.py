"""The arguments of a function for one entity, which takes its own dofs and no maps."""

from __future__ import annotations

import pymbolic.primitives as p
from pymbolic.typing import Expression

from mcfc.codegen.scheduling.arguments import SUFFIX, Arguments
from mcfc.codegen.spec.arguments import Input, Part, Role, Source, Subject


class OfOneEntity(Arguments):
    """Arrays lose their axes over the batches and the entities, and those without others become numbers."""

    def inputs(self) -> list[Input]:
        return [given for given in super().inputs() if given.role not in (Role.FIRST, Role.STEPS)]

    def per_entity(
        self, stem: str, role: Role, dtype: str, shape: tuple[int, ...], meaning: str, subject: Subject | None = None
    ) -> p.Variable:
        if role == Role.OUTPUT:
            return self.declare(stem, role, dtype, shape or (1,), "the element tensor, row by row", subject)
        return self.declare(stem, role, dtype, shape, meaning.replace("each entity", "the entity"), subject)

    def entry(self, array: p.Variable, *index: Expression) -> Expression:
        return p.Subscript(array, index) if index else array

    def in_launch(self, array: p.Variable, *index: Expression) -> p.Subscript:
        return p.Subscript(array, index or (0,))

    def placement(self, side: str) -> Expression:
        meaning = (
            f"the row of the placements that says how the entity lies in the cell{f' on the {side} side' * bool(side)}"
        )
        return self.declare("placement" + SUFFIX[side], Role.PLACEMENT, "int32", (), meaning, Subject(side=side))

    def conditions(self) -> list[Expression]:
        return []

    def position(self, source: Source, part: Part, i: Expression) -> Expression:
        layout = source.layout(self.integral)
        start = self.integral.sides.index(part.side) * layout.size + layout.start(part.field)
        return start + layout.fields[part.field].copies * i + part.copy
