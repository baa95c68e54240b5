"""A rewrite: stack like products with tables into one larger product, which a loop can take in register tiles."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from mcfc.codegen.stages import ir
from mcfc.codegen.stages.ir import Axis, Constants, Contract, Load, Program, Stage, Tensor, Term

#: The names of so many tables go into the name of their stack.
_NAMED = 3


def _is_simple(term: Term) -> bool:
    return len(term.operands) == 2 and term.operands[0].is_table and term.sign == 1


def _stacked_table(tables: Sequence[Load], slot: Axis) -> Load:
    name = "_".join(list(dict.fromkeys(table.array.name for table in tables))[:_NAMED])
    values = np.stack(np.broadcast_arrays(*(table.values for table in tables)), axis=2)
    return Constants(name, (slot, *tables[0].axes), values).whole()


class _Stacking:
    def __init__(self, program: Program, kind: Callable[[Load], Hashable]) -> None:
        self.kind = kind
        #: For each tensor that is now a slice of another, that one and the slice's index.
        self.slices: dict[object, tuple[Tensor, int]] = {}
        self.computed = {t for s in program.stages if isinstance(s, ir.Pointwise) for t in ir.tensors_of(ir.writes(s))}

    def _stack(self, name: str, tensors: Sequence[Tensor]) -> Tensor:
        stack = Tensor(name, (Axis("slot", len(tensors)), *tensors[0].axes))
        self.slices.update({tensor: (stack, n) for n, tensor in enumerate(tensors)})
        return stack

    def evaluations(self, stages: Sequence[Contract]) -> Contract:
        """Join contractions that apply different tables to one tensor."""
        if len(stages) == 1:
            return stages[0]
        table = _stacked_table([stage.terms[0].operands[0] for stage in stages], Axis("slot", len(stages)))
        result = self._stack(table.array.name, [stage.result for stage in stages])
        return Contract(result, (Term((table, stages[0].terms[0].operands[1])),))

    def terms(self, stage: Contract) -> Contract:
        """Join the terms that apply different tables to different factors."""
        tensors = [term.operands[-1].array for term in stage.terms]
        groups: dict[Hashable, list[Term]] = {}
        for term in stage.terms:
            tensor = term.operands[-1].array
            can_join = _is_simple(term) and tensor in self.computed and tensors.count(tensor) == 1
            key = (term.operands[0].axes, term.operands[1].axes, self.kind(term.operands[0])) if can_join else term
            groups.setdefault(key, []).append(term)
        terms = []
        for alike in groups.values():
            if len(alike) > 1:
                factors = self._stack("factors", [term.operands[1].tensor for term in alike])
                table = _stacked_table([term.operands[0] for term in alike], factors.axes[0])
                alike = [Term((table, factors.whole()))]
            terms += alike
        return dataclasses.replace(stage, terms=tuple(terms))

    def moved(self, load: Load) -> Load:
        if load.array not in self.slices:
            return load
        stack, n = self.slices[load.array]
        return Load(stack, (n, *load.index))


def stack(program: Program, kind: Callable[[Load], Hashable] = lambda table: None) -> Program:
    """Only tables of the same `kind` share a stack."""
    stacking = _Stacking(program, kind)
    gathered = {t for s in program.stages if isinstance(s, ir.Gather) for t in ir.tensors_of(ir.writes(s))}
    siblings: dict[Hashable, list[Contract]] = {}
    #: Each stage, or a group of siblings where its first member was.
    slots: list[Stage | list[Contract]] = []
    for stage in program.stages:
        if not isinstance(stage, Contract):
            slots.append(stage)
        elif len(stage.terms) == 1 and _is_simple(stage.terms[0]) and stage.terms[0].operands[1].array in gathered:
            table, dofs = stage.terms[0].operands
            key = dofs, stage.result.axes, kind(table)
            if key not in siblings:
                siblings[key] = []
                slots.append(siblings[key])
            siblings[key].append(stage)
        else:
            slots.append(stacking.terms(stage))
    stages = [stacking.evaluations(slot) if isinstance(slot, list) else slot for slot in slots]
    return program.with_stages(ir.with_loads(stage, stacking.moved) for stage in stages)
