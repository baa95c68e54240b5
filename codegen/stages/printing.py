"""Terms and stages as text for people."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from mcfc.algorithms.traversal import walk
from mcfc.codegen.spec.arguments import Part
from mcfc.codegen.stages import counting, ir
from mcfc.codegen.terms.analysis import Analysis
from mcfc.expr.arithmetic import Division, Product, Sum
from mcfc.expr.conditionals import Condition
from mcfc.expr.core import Expr

_SYMBOLS = {Sum: "+", Product: "*", Division: "/"}
#: A subexpression longer than this gets a line of its own.
_LONG = 60


def _assignments(
    pairs: Sequence[tuple[str, Expr]], names: Mapping[Expr, str], leaf: Callable[[Expr], str] = str
) -> list[str]:
    """Write assignments, after one for each subexpression that is named, used twice or long."""
    nodes = list(walk(value for _, value in pairs))
    uses = Counter(operand for node in nodes for operand in node.ufl_operands)
    texts: dict[Expr, str] = {}
    #: The nodes whose text needs brackets inside another's.
    compound: set[Expr] = set()
    taken: Counter[str] = Counter()
    lines = []
    for node in nodes:
        symbol = node.symbol if isinstance(node, Condition) else _SYMBOLS.get(type(node))
        if not node.ufl_operands:
            texts[node] = leaf(node)
            continue
        if symbol and len(node.ufl_operands) == 2:
            bare = (Sum, Product) if isinstance(node, Sum) else (Product,) * isinstance(node, Product)
            parts = [
                f"({texts[x]})" if x in compound and not isinstance(x, bare) else texts[x] for x in node.ufl_operands
            ]
            texts[node] = (
                f"-{parts[1]}" if counting.is_negation(node) else f" {symbol} ".join(parts).replace("+ -", "- ")
            )
            compound.add(node)
        else:
            texts[node] = f"{node.handler_name}({', '.join(texts[x] for x in node.ufl_operands)})"
        if node in names or (uses[node] > 1 and not counting.is_negation(node)) or len(texts[node]) > _LONG:
            stem = names.get(node, "t")
            name = f"{stem}_{taken[stem]}" if taken[stem] else stem
            taken[stem] += 1
            lines.append(f"{name} = {texts[node]}")
            texts[node] = name
            compound.discard(node)
    return lines + [f"{target} = {texts[value]}" for target, value in pairs]


def _indented(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines]


def _place(parts: Iterable[Part]) -> str:
    """Name a block by the field and the copy of each argument."""
    return f"[{', '.join(f'{part.field}.{part.copy}{part.side}' for part in parts)}]"


def terms_text(analysis: Analysis) -> str:
    factors = dict.fromkeys(factor for block in analysis.blocks for factor in block.terms.values())
    labels = {factor: f"f{n}" for n, factor in enumerate(factors)}
    lines = [f"factors, at {analysis.points.count} points:"]
    lines += _indented(_assignments([(label, factor) for factor, label in labels.items()], analysis.names))
    for block in analysis.blocks:
        places = [
            ("-" if use.sign < 0 else "") + _place(use.parts) + ("ᵀ" if use.transposed else "") for use in block.uses
        ]
        lines.append(f"block {' × '.join(map(str, block.shape))}, at {', '.join(places)}:")
        products = [[*(x.table.label() + x.side for x in tables), labels[f]] for tables, f in block.terms.items()]
        lines += _indented("+ " + " × ".join(product) for product in products)
    return "\n".join(lines)


class _Names:
    """Tells apart arrays of the same name."""

    def __init__(self) -> None:
        self._names: dict[object, str] = {}
        self._taken: Counter[str] = Counter()

    def __call__(self, leaf: Expr) -> str:
        if not isinstance(leaf, ir.Load):
            return str(leaf)
        stem = leaf.array.name + "_table" * leaf.is_table
        if leaf.array not in self._names:
            self._names[leaf.array] = f"{stem}_{self._taken[stem]}" if self._taken[stem] else stem
            self._taken[stem] += 1
        return self._names[leaf.array] + str(leaf).removeprefix(leaf.array.name)


def _ranges(axes: Iterable[ir.Axis]) -> str:
    return ", ".join(f"{axis.name} < {axis.size}" for axis in axes) or "the entity"


def _stage_lines(stage: ir.Stage, text: _Names) -> list[str]:
    flops = f"{counting.stage_flops(stage)} flops"
    if isinstance(stage, ir.Gather):
        source = f"{stage.source.kind} {stage.source.position}"
        rows = [f"{text(x)} = dof {stage.axis.name} of {_place([p])}" for p, x in stage.targets]
        return [f"gather {source}, for {_ranges([stage.axis])}:", *_indented(rows)]
    if isinstance(stage, ir.Pointwise):
        rows = _assignments([(text(target), value) for target, value in stage.assignments], stage.names, text)
        return [f"pointwise, for {_ranges(stage.axes)} ({flops}):", *_indented(rows)]
    if isinstance(stage, ir.Scatter):
        rows = [f"{_place(x.parts)} {'+=' if x.sign > 0 else '-='} {text(x.value)}" for x in stage.entries]
        return ["scatter:", *_indented(rows)]
    rows = []
    for summed, terms in stage.sums().items():
        over = f"Σ({_ranges(summed)}) " if summed else ""
        rows += [f"{'+' if t.sign > 0 else '-'} {over}{' * '.join(map(text, t.operands))}" for t in terms]
    notes = ", ".join([flops] + ["symmetric"] * stage.is_symmetric + ["by lines"] * stage.by_lines)
    return [f"contract {text(stage.result.whole())}, for {_ranges(stage.result.axes)} ({notes}):", *_indented(rows)]


def stages_text(program: ir.Program) -> str:
    text = _Names()
    return "\n".join(line for stage in program.stages for line in _stage_lines(stage, text))
