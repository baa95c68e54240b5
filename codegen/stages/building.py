"""Terms as stages, written in the most direct way. Rewrites then make them cheap.

dofs[copy, k]    gathered
values[copy, q]  = Σ_k table[q, k] dofs[copy, k]               for each table of each function
factor[block, q] = f(values[·, q])                             for each distinct factor
A[block, i, j]   = Σ_terms Σ_q w[q] test[q, i] trial[q, j] factor[block, q]
scattered
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from mcfc.algorithms.traversal import fold, walk
from mcfc.codegen.spec.arguments import Part, Source, SourceKind
from mcfc.codegen.spec.request import Job
from mcfc.codegen.stages import ir
from mcfc.codegen.stages.ir import Assignment, Axis, Contract, Entry, Load, Program, Stage, Tensor, Term, dof_axis
from mcfc.codegen.terms.analysis import Analysis
from mcfc.codegen.terms.blocks import Block, Placed, Tables
from mcfc.codegen.terms.leaves import Interpolant, Stashed, Table
from mcfc.expr.arithmetic import Division, Power, Product, quotient
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import given_name
from mcfc.expr.functions import sqrt
from mcfc.expr.literals import ONE, number, value_of

#: Powers up to this are products, which is faster than pow and as accurate.
_LARGEST_EXPANDED_POWER = 64
#: An exponent within rounding of a fraction with a denominator up to this is taken for that.
_LARGEST_DENOMINATOR = 100
#: The characters of a coefficient's name that go into identifiers.
_NAME_LENGTH = 24


def _power(base: Expr, exponent: int) -> Expr:
    if exponent < 0:
        return quotient(ONE, _power(base, -exponent))
    if exponent < 2:
        return base if exponent else ONE
    half = _power(base, exponent // 2)
    return Product(Product(half, half), base) if exponent % 2 else Product(half, half)


def _real_power(base: Expr, exponent: float) -> Expr:
    """Split off the exponent's whole part, so that a power and its derivatives share one call of pow, or a root.

    Both parts have the exponent's sign, so their product is right at 0 and at infinity.
    """
    whole = math.trunc(exponent)
    fraction = exponent - whole
    simple = float(Fraction(fraction).limit_denominator(_LARGEST_DENOMINATOR))
    if simple and abs(simple - fraction) <= math.ulp(exponent):  # as between the thirds of −2/3 and of −5/3
        fraction = simple
    if abs(fraction) == 0.5:
        return Product(_power(base, whole), _power(sqrt(base), round(2 * fraction)))
    return Product(_power(base, whole), Power(base, number(fraction)))


def stem_of(source: Source, coefficients: Sequence[Expr]) -> str:
    """Return the start of the identifiers that belong to a function."""
    if source.kind != SourceKind.COEFFICIENT:
        return source.kind.value
    name = given_name(coefficients[source.position]) or ""
    suffix = f"_{name[:_NAME_LENGTH]}" if name.isascii() and name.isidentifier() else ""
    return f"w{source.position}{suffix}"


class _Pattern(NamedTuple):
    """What blocks have in common if one contraction can compute them all. A slot is a block's n-th distinct factor."""

    slots: tuple[tuple[Tables, int], ...]
    varying: tuple[bool, ...]
    is_symmetric: bool


class _Builder:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.points = analysis.points
        self.coefficients = analysis.request.integral.coefficients()
        self.q = Axis("q", self.points.count)
        self.stages: list[Stage] = []
        #: The dofs of each part that has been gathered, as the tensor and the part's copy in it.
        self.dofs: dict[tuple[Source, Part], tuple[Tensor, int]] = {}
        #: What stands for each leaf and subexpression of the factors, and the names of those.
        self.resolved: dict[Expr, Expr] = {}
        self.names: dict[Expr, str] = {}
        counts = [sum(place.varies == varies for place in analysis.stash.values()) for varies in (False, True)]
        self.stash = (
            Tensor("stored", (Axis("slot", counts[0]),)),
            Tensor("stored_at_points", (Axis("slot", counts[1]), self.q)),
        )

    def gather(self, source: Source, parts: Sequence[Part], size: int) -> Tensor:
        k = Axis("k", size)
        dofs = Tensor(f"{stem_of(source, self.coefficients)}_local", (Axis("copy", len(parts)), k))
        self.stages.append(ir.Gather(source, k, tuple((part, Load(dofs, (n, k))) for n, part in enumerate(parts))))
        for n, part in enumerate(parts):
            self.dofs.setdefault((source, part), (dofs, n))
        return dofs

    def _evaluate_varying(self, leaves: Iterable[Interpolant]) -> None:
        needed: dict[tuple[Source, Part], list[Table]] = {}
        for leaf in leaves:
            needed.setdefault((leaf.source, leaf.part), []).append(leaf.table)
        # Copies that need the same tables are evaluated together.
        groups: dict[tuple[Source, str, int, tuple[Table, ...]], list[Part]] = {}
        for (source, part), own in needed.items():
            groups.setdefault((source, part.side, part.field, tuple(sorted(own, key=Table.sort_key))), []).append(part)
        for (source, side, _, tables), parts in groups.items():
            parts.sort()
            dofs = self.gather(source, parts, tables[0].basis.size)
            copy, k = dofs.axes
            for table in tables:
                values = Tensor(table.label(), (copy, self.q))
                matrix = Load(ir.Tabulation(self.points, Placed(table, side)), (self.q, k))
                self.stages.append(Contract(values, (Term((matrix, dofs.whole())),)))
                for n, part in enumerate(parts):
                    self.resolved[Interpolant(source, part, table)] = Load(values, (n, self.q))

    def _gather_for_fixed(self, leaves: Iterable[Interpolant]) -> None:
        missing: dict[tuple[Source, str, int, int], set[Part]] = {}
        for leaf in leaves:
            if (leaf.source, leaf.part) not in self.dofs:
                key = leaf.source, leaf.part.side, leaf.part.field, leaf.table.basis.size
                missing.setdefault(key, set()).add(leaf.part)
        for (source, _, _, size), parts in missing.items():
            self.gather(source, sorted(parts), size)

    def _stashed(self, place: Stashed) -> Load:
        if place.varies:
            return Load(self.stash[1], (place.position, self.q))
        return Load(self.stash[0], (place.position,))

    def _resolve(self, node: Expr, *operands: Expr) -> Expr:
        result = node
        if isinstance(node, Stashed):
            result = self._stashed(node)
        elif isinstance(node, Interpolant):  # one that is the same at all points
            dofs, copy = self.dofs[node.source, node.part]
            result = ir.weighted_sum(self.points.values(node.table)[0, 0], lambda k: Load(dofs, (copy, k)))
        elif isinstance(node, Power) and _is_small(value_of(operands[1])):
            result = _real_power(operands[0], value_of(operands[1]))
        elif operands:
            result = quotient(*operands) if isinstance(node, Division) else node.reconstruct(*operands)
        if node in self.analysis.names:
            self.names.setdefault(result, self.analysis.names[node])
        return result

    def assign(self, assignments: Sequence[Assignment]) -> None:
        """Add the stages that compute factors. A target with the axis of the points gets its factor at each."""
        leaves = [node for node in walk(value for _, value in assignments) if isinstance(node, Interpolant)]
        self._evaluate_varying(leaf for leaf in leaves if self.points.varies(leaf))
        self._gather_for_fixed(leaf for leaf in leaves if not self.points.varies(leaf))
        resolved = [Assignment(target, fold(value, self._resolve, self.resolved)) for target, value in assignments]
        for axes in ((), (self.q,)):
            own = tuple(assignment for assignment in resolved if assignment.target.axes == axes)
            if own:
                self.stages.append(ir.Pointwise(axes, own, self.names))

    def store_factors(self) -> None:
        self.assign([Assignment(self._stashed(place), factor) for factor, place in self.analysis.stash.items()])

    def _by_pattern(self) -> dict[_Pattern, list[Block]]:
        blocks = self.analysis.blocks
        varying = self.points.varying_among(factor for block in blocks for factor in block.terms.values())
        groups: dict[_Pattern, list[Block]] = {}
        for block in blocks:
            factors = list(dict.fromkeys(block.terms.values()))
            slots = tuple((tables, factors.index(factor)) for tables, factor in block.terms.items())
            pattern = _Pattern(slots, tuple(factor in varying for factor in factors), block.symmetric)
            groups.setdefault(pattern, []).append(block)
        return groups

    def _contraction(self, pattern: _Pattern, model: Block, factors: list[Tensor]) -> Contract:
        axes = [dof_axis(n, size) for n, size in enumerate(model.shape)]
        tables: dict[tuple[int, Placed], Load] = {}
        terms = []
        for key, slot in pattern.slots:
            for n, placed in enumerate(key):
                table = ir.Tabulation(self.points, placed, is_weighted=n == 0)
                tables.setdefault((n, placed), Load(table, (self.q, axes[0 if model.diagonal else n])))
            terms.append(Term((*(tables[item] for item in enumerate(key)), factors[slot].whole())))
        return Contract(Tensor("A", (factors[0].axes[0], *axes)), tuple(terms), pattern.is_symmetric)

    def integrate(self) -> dict[Block, tuple[Tensor, int]]:
        """Add the stages that compute all blocks. Return for each the tensor that holds it, and its index there."""
        assignments = []
        contractions = []
        results = {}
        for pattern, blocks in self._by_pattern().items():
            axis = Axis("block", len(blocks))
            factors = [Tensor("factor", (axis, self.q) if varies else (axis,)) for varies in pattern.varying]
            contractions.append(self._contraction(pattern, blocks[0], factors))
            for n, block in enumerate(blocks):
                results[block] = contractions[-1].result, n
                for tensor, factor in zip(factors, dict.fromkeys(block.terms.values()), strict=True):
                    assignments.append(Assignment(Load(tensor, (n, *tensor.axes[1:])), factor))
        self.assign(assignments)
        self.stages += contractions
        return results

    def scatter(self, results: dict[Block, tuple[Tensor, int]]) -> None:
        entries = []
        for block, (tensor, n) in results.items():
            for use in block.uses:
                arguments = range(len(block.shape))[::-1] if use.transposed else range(len(block.shape))
                index = map(dof_axis, arguments, block.shape)
                entries.append(Entry(use.parts, Load(tensor, (n, *index)), use.sign))
        self.stages.append(ir.Scatter(tuple(entries)))

    def stored_matrices(self) -> dict[Block, Tensor]:
        return {b: Tensor("stored", tuple(map(dof_axis, (0, 1), b.shape))) for b in self.analysis.blocks}

    def store_matrices(self, stored: dict[Block, Tensor]) -> None:
        for block, (tensor, n) in self.integrate().items():
            target = stored[block]
            self.stages.append(
                ir.Pointwise(target.axes, (Assignment(target.whole(), Load(tensor, (n, *target.axes))),))
            )

    def apply_matrices(self, stored: dict[Block, Tensor]) -> None:
        operand = self.analysis.request.operand
        source = Source(SourceKind.OPERAND, operand)
        rows: dict[Part, list[Term]] = {}
        row_axes: dict[Part, Axis] = {}
        for block, matrix in stored.items():
            for use in block.uses:
                summed = 1 - operand if use.transposed else operand
                if (source, use.parts[operand]) not in self.dofs:
                    self.gather(source, [use.parts[operand]], block.shape[summed])
                dofs, _ = self.dofs[source, use.parts[operand]]
                k = dofs.axes[1]
                i = row_axes.setdefault(use.parts[1 - operand], dof_axis(0, block.shape[1 - summed]))
                operands = Load(matrix, (i, k) if summed else (k, i)), Load(dofs, (0, k))
                rows.setdefault(use.parts[1 - operand], []).append(Term(operands, use.sign))
        products = {part: Contract(Tensor("y", (row_axes[part],)), tuple(terms)) for part, terms in rows.items()}
        self.stages += products.values()
        self.stages.append(ir.Scatter(tuple(Entry((part,), own.result.whole()) for part, own in products.items())))


def _is_small(value: float | None) -> bool:
    return value is not None and abs(value) <= _LARGEST_EXPANDED_POWER


def build(analysis: Analysis) -> Program:
    builder = _Builder(analysis)
    job = analysis.request.job
    stored: Iterable[Tensor] = builder.stash if job in (Job.STORE_FACTORS, Job.APPLY_FACTORS) else ()
    if job in (Job.STORE_MATRICES, Job.APPLY_MATRICES):
        matrices = builder.stored_matrices()
        stored = matrices.values()
        if job == Job.STORE_MATRICES:
            builder.store_matrices(matrices)
        else:
            builder.apply_matrices(matrices)
    elif job == Job.STORE_FACTORS:
        builder.store_factors()
    else:
        builder.scatter(builder.integrate())
    return Program(tuple(builder.stages), tuple(stored))
