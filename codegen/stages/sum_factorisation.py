"""A rewrite: apply tensor-product tables along one direction at a time.

A vector then takes O(p^(d+1)) operations in place of O(p^(2d)), and a matrix O(p^(2d+1)) in place of O(p^(3d)). The
axes over points and dofs each become d axes, the first direction last.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from mcfc.codegen.fem.basis import Basis
from mcfc.codegen.stages import ir
from mcfc.codegen.stages.grid import Grid, Path, Step, grid_indices, width_of
from mcfc.codegen.stages.ir import Axis, Constants, Contract, Index, Load, Program, Stage, Tabulation, Tensor, Term
from mcfc.codegen.terms.leaves import Table
from mcfc.codegen.terms.points import Points
from mcfc.expr.core import Expr

#: A step whose tables have more entries than this keeps them as tables, as literals would make too long a source.
_MOST_LITERALS = 400


def _tables(term: Term) -> list[Table]:
    return [operand.array.placed.table for operand in term.operands if isinstance(operand.array, Tabulation)]


def applies(program: Program, points: Points) -> bool:
    contractions = [stage for stage in program.stages if isinstance(stage, Contract)]
    tables = [table for stage in contractions for term in stage.terms for table in _tables(term)]
    is_product = all(table.basis.line() is not None and not table.summands for table in tables)
    has_few_axes = all(len(stage.result.axes) <= 3 for stage in contractions)
    return points.is_grid and points.count > 1 and bool(tables) and is_product and has_few_axes


def _following(paths: Iterable[Path], done: Path) -> list[Path]:
    """List the distinct ways in which paths that start with `done` go one step further."""
    depth = len(done)
    return list(dict.fromkeys(path[: depth + 1] for path in paths if len(path) > depth and path[:depth] == done))


def _replaced(axes: Sequence[Index], old: Axis, new: Sequence[Index]) -> tuple[Index, ...]:
    return tuple(entry for axis in axes for entry in (new if axis == old else [axis]))


class _Factorisation:
    def __init__(self, points: Points) -> None:
        self.grid = Grid(points)
        self.q = Axis("q", points.count)
        self.point_axes = self._axes("q", self.grid.count)
        self.stages: list[Stage] = []
        #: Each tensor's successor; and for those with axes over dofs, the bases of their last axes.
        self.tensors: dict[object, Tensor] = {}
        self.bases: dict[object, Sequence[Basis]] = {}
        #: Values of degree 1, which are not stored: their table, and the dofs.
        self.multilinear: dict[object, tuple[Table, Tensor]] = {}
        #: Their gathers wait for the first stage that needs them, so that the dofs do not take up registers until then.
        self.postponed: list[ir.Gather] = []
        self.coordinates = Constants("points", (self.point_axes[0],), self.grid.points[None, None])

    def _axes(self, stem: str, size: int) -> tuple[Axis, ...]:
        return tuple(Axis(f"{stem}{d}", size, is_grid=True) for d in reversed(self.grid.directions))

    def _point_axis(self, direction: int) -> Axis:
        return self.point_axes[-1 - direction]

    def successor(self, tensor: Tensor) -> Tensor:
        if tensor not in self.tensors and self.q in tensor.axes:
            self.tensors[tensor] = Tensor(tensor.name, _replaced(tensor.axes, self.q, self.point_axes))  # type: ignore[arg-type]
        return self.tensors.get(tensor, tensor)

    def changed(self, load: Load) -> Load:
        index = _replaced(load.index, self.q, self.point_axes)
        bases = self.bases.get(load.array, ())
        leading = list(index[: len(index) - len(bases)])
        for entry, basis in zip(index[len(leading) :], bases, strict=True):
            for column in grid_indices(basis).T[::-1].tolist():
                leading.append(ir.Lookup(tuple(column), entry) if isinstance(entry, Axis) else column[entry])
        return Load(self.successor(load.tensor), leading)

    def _horner(self, load: Load, corner: tuple[int, ...] = ()) -> Expr:
        """Evaluate a function of degree 1, such as the geometry, at a point. Storing its values would cost more."""
        table, dofs = self.multilinear[load.array]
        direction = len(corner)
        if direction == len(self.grid.directions):
            (k,) = np.flatnonzero((grid_indices(table.basis) == corner).all(axis=1))
            return self.changed(Load(dofs, (load.index[0], int(k))))
        low = self._horner(load, (*corner, 0))
        if table.basis.size == 1:
            return low
        slope = self._horner(load, (*corner, 1)) - low
        if direction in table.derivatives:
            return slope
        return low + Load(self.coordinates, (self._point_axis(direction),)) * slope

    def pointwise(self, stage: ir.Pointwise) -> None:
        def leaf(node: Expr) -> Expr:
            if not isinstance(node, Load):
                return node
            return self._horner(node) if node.array in self.multilinear else self.changed(node)

        substitute = ir.Substitution(leaf, stage.names)
        assignments = tuple(ir.Assignment(self.changed(x), substitute(value)) for x, value in stage.assignments)
        axes = self.point_axes if stage.axes == (self.q,) else stage.axes
        self.stages += self.postponed
        self.postponed = []
        self.stages.append(ir.Pointwise(axes, assignments, substitute.names))

    def contract(self, result: Tensor, terms: Sequence[Term]) -> Tensor:
        entries = sum(table.values.size for term in terms for table in term.operands[:-1])
        self.stages.append(Contract(result, tuple(terms), by_lines=entries <= _MOST_LITERALS))
        return result

    def evaluate(self, gather: ir.Gather, evaluations: Sequence[Contract]) -> None:
        """Add a gather, and the stages from its dofs to the values of some tables."""
        dofs = gather.targets[0][1].tensor
        tables = [_tables(stage.terms[0])[0] for stage in evaluations]
        if not tables or width_of(tables[0].basis) <= 2:
            self.multilinear.update({s.result: (table, dofs) for s, table in zip(evaluations, tables, strict=True)})
            self.postponed.append(gather)
            return
        basis = tables[0].basis
        self.tensors[dofs] = Tensor(dofs.name, (dofs.axes[0], *self._axes("i", width_of(basis))))
        self.bases[dofs] = [basis]
        self.stages.append(ir.with_loads(gather, self.changed))
        paths = self.grid.paths([[table] for table in tables])
        reached = self._forward(basis, paths, self.tensors[dofs], ())
        self.tensors.update({stage.result: reached[path] for stage, path in zip(evaluations, paths, strict=True)})

    def _forward(self, basis: Basis, paths: Sequence[Path], source: Tensor, done: Path) -> dict[Path, Tensor]:
        reached = {done: source}
        for path in _following(paths, done):
            step = path[-1]
            matrix = self.grid.differentiation() if step.collocated else self.grid.tabulate(basis, step.orders[0])
            old = source.axes[-1 - step.direction]
            new = self._point_axis(step.direction)
            k = Axis("k", old.size)
            table = Constants("slopes" if step.collocated else "line", (new, k), matrix[None, None]).whole()
            result = Tensor("values", tuple(new if axis == old else axis for axis in source.axes))
            self.contract(result, [Term((table, Load(source, _replaced(source.axes, old, [k]))))])
            reached |= self._forward(basis, paths, result, path)
        return reached

    def integrate(self, stage: Contract) -> None:
        bases = [table.basis for table in _tables(stage.terms[0])]
        block, *old_axes = stage.result.axes
        #: For each basis the axes over its dofs. Those of a diagonal's two bases are the same.
        dof_axes = [
            self._axes(operand.axes[1].name, width_of(basis))
            for operand, basis in zip(stage.terms[0].operands, bases, strict=False)
        ]
        fluxes: dict[Path, list[Load]] = {}
        for term, path in zip(stage.terms, self.grid.paths([_tables(term) for term in stage.terms]), strict=True):
            fluxes.setdefault(path, []).append(self.changed(term.operands[-1]))
        backward = _Backward(self, block, bases, dof_axes, fluxes)
        self.tensors[stage.result] = backward.total(()).tensor
        self.bases[stage.result] = bases[: len(old_axes)]


class _Backward:
    """The transposes of some paths, with the weights: from fluxes at the points to the sum that they give the dofs."""

    def __init__(
        self,
        owner: _Factorisation,
        block: Axis,
        bases: Sequence[Basis],
        dof_axes: Sequence[tuple[Axis, ...]],
        fluxes: dict[Path, list[Load]],
    ) -> None:
        self.owner = owner
        self.grid = owner.grid
        self.block = block
        self.bases = bases
        self.dof_axes = dof_axes
        self.fluxes = fluxes

    def _table(self, step: Step, k: Axis) -> Load:
        weights = self.grid.weights
        if step.collocated:  # the weights come with the later step to the dofs
            matrix = self.grid.differentiation().T * weights / weights[:, None]
            return Constants("slopes", (self.owner.point_axes[-1 - step.direction], k), matrix[None, None]).whole()
        first, *others = (self.grid.tabulate(b, order).T for b, order in zip(self.bases, step.orders, strict=True))
        axes = tuple(dict.fromkeys(own[-1 - step.direction] for own in self.dof_axes))
        values = first * weights
        for other in others:
            values = values[:, None] * other if len(axes) == 2 else values * other
        return Constants("line", (*axes, k), values[None, None]).whole()

    def _tensor(self, done: Path) -> Tensor:
        """Make the tensor that has points along the directions of some steps, and dofs along the others."""
        at_points = {step.direction for step in done}
        axes = [self.block]
        for n, own in enumerate(dict.fromkeys(self.dof_axes)):
            for direction in reversed(self.grid.directions):
                if direction not in at_points:
                    axes.append(own[-1 - direction])
                elif n == 0:
                    axes.append(self.owner.point_axes[-1 - direction])
        return Tensor("flux" if done else "A", tuple(axes))

    def total(self, done: Path) -> Load:
        """Add the stages for all paths that start with some steps, and return their sum after those."""
        terms = [Term((flux,)) for flux in self.fluxes.get(done, ())]
        direction = None
        for path in _following(self.fluxes, done):
            step = path[-1]
            source = self.total(path)
            if direction not in (None, step.direction):  # a stage works along one direction
                terms = [Term((self.owner.contract(self._tensor(done), terms).whole(),))]
            direction = step.direction
            k = Axis("k", self.grid.count)
            along = Load(source.array, _replaced(source.index, self.owner.point_axes[-1 - direction], [k]))
            terms.append(Term((self._table(step, k), along)))
        if direction is None and len(terms) == 1:
            return terms[0].operands[0]
        return self.owner.contract(self._tensor(done), terms).whole()


def sum_factorise(program: Program, points: Points) -> Program:
    """Rewrite a program as it was built, to which this `applies`."""
    work = _Factorisation(points)
    contractions = [stage for stage in program.stages if isinstance(stage, Contract)]
    evaluations = [stage for stage in contractions if work.q in stage.result.axes]
    for stage in program.stages:
        if isinstance(stage, ir.Gather):
            dofs = stage.targets[0][1].array
            work.evaluate(stage, [own for own in evaluations if own.terms[0].operands[1].array is dofs])
        elif isinstance(stage, ir.Pointwise):
            work.pointwise(stage)
        elif isinstance(stage, ir.Scatter):
            work.stages.append(ir.with_loads(stage, work.changed))
        elif stage not in evaluations:
            work.integrate(stage)
    return Program(tuple(work.stages), tuple(map(work.successor, program.stored)))
