"""Expressions as plain text and as LaTeX."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

from mcfc.algorithms.traversal import walk
from mcfc.expr.conditionals import Comparison, Connective
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Argument, Coefficient, given_name
from mcfc.expr.geometry import GeometricQuantity
from mcfc.expr.indexing import MultiIndex
from mcfc.expr.literals import ScalarValue

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
#: A subexpression longer than this gets a name, so that the output is linear in the DAG.
_SHARED_LENGTH, _LENGTH = 100, 1000

# class: (text, LaTeX, how tightly the result binds, how tightly each operand must bind)
_LAYOUTS = {
    "Sum": ("{0} + {1}", "{0} + {1}", _SUM, (_SUM, _SUM)),
    "Product": ("{0}*{1}", r"{0} \, {1}", _PRODUCT, (_PRODUCT, _PRODUCT)),
    "Division": ("{0}/{1}", r"\frac{{{0}}}{{{1}}}", _PRODUCT, (_PRODUCT, _POWER)),
    "Power": ("{0}**{1}", "{{{0}}}^{{{1}}}", _POWER, (_ATOM, _ATOM)),
    "Indexed": ("{0}[{1}]", "{{{0}}}_{{{1}}}", _ATOM, (_ATOM, _SUM)),
    "IndexSum": ("sum({0}, {1})", r"\left(\sum_{{{1}}} {0}\right)", _ATOM, (_PRODUCT, _SUM)),
    "ComponentTensor": ("as_tensor({0}, ({1}))", r"\left[{0}\right]_{{{1}}}", _ATOM, (_SUM, _SUM)),
    "Inner": ("inner({0}, {1})", r"\left({0} : {1}\right)", _ATOM, (_PRODUCT, _PRODUCT)),
    "Dot": ("dot({0}, {1})", r"\left({0} \cdot {1}\right)", _ATOM, (_PRODUCT, _PRODUCT)),
    "Outer": ("outer({0}, {1})", r"\left({0} \otimes {1}\right)", _ATOM, (_PRODUCT, _PRODUCT)),
    "Cross": ("cross({0}, {1})", r"\left({0} \times {1}\right)", _ATOM, (_PRODUCT, _PRODUCT)),
    "Transposed": ("{0}.T", r"{{{0}}}^\top", _ATOM, (_ATOM,)),
    "Grad": ("grad({0})", r"\nabla\left({0}\right)", _ATOM, (_SUM,)),
    "Sqrt": ("sqrt({0})", r"\sqrt{{{0}}}", _ATOM, (_SUM,)),
    "Abs": ("abs({0})", r"\left|{0}\right|", _ATOM, (_SUM,)),
    "PositiveRestricted": ("{0}('+')", "{{{0}}}^+", _ATOM, (_ATOM,)),
    "NegativeRestricted": ("{0}('-')", "{{{0}}}^-", _ATOM, (_ATOM,)),
    "Variable": ("variable({0})", r"\left({0}\right)", _ATOM, (_SUM, _SUM)),
}
_RELATIONS = {"==": "=", "!=": r"\ne", "<=": r"\le", ">=": r"\ge"}
_NAMES = {"VariableDerivative": "diff", "CoefficientDerivative": "derivative", "Conditional": "conditional"}


def latex_name(name: str) -> str:
    stem, _, index = re.sub(r"[^\w ]", "", name).partition("_")
    stem = stem if len(stem) == 1 else rf"\mathrm{{{stem}}}"
    return rf"{stem}_{{\mathrm{{{index.replace('_', ',')}}}}}" if index else stem


def _terminal(node: Expr, tex: bool) -> str:
    if isinstance(node, ScalarValue):
        return repr(node.value)
    if isinstance(node, MultiIndex):
        return ", ".join(latex_name(str(e)) if tex and not isinstance(e, int) else str(e) for e in node.data)
    if hasattr(node, "as_expression"):
        return _render(node.as_expression(), tex)
    if isinstance(node, Argument | Coefficient):
        name = given_name(node) or f"{'v' if isinstance(node, Argument) else 'w'}_{node.count()}"
    elif isinstance(node, GeometricQuantity):
        name = node.symbol
    else:
        name = {"Zero": "0", "ImaginaryUnit": "1j", "Identity": "I", "PermutationSymbol": "epsilon"}.get(
            type(node).__name__, node.handler_name
        )
    return latex_name(name) if tex else name


def _operator(node: Any, parts: list[tuple[str, int]], tex: bool) -> tuple[str, int]:
    kind = type(node).__name__
    texts = [part for part, _ in parts]
    left, right = (r"\left(", r"\right)") if tex else "()"
    if kind in _LAYOUTS:
        plain, typeset, binding, needed = _LAYOUTS[kind]
        texts = [part if has >= need else left + part + right for (part, has), need in zip(parts, needed, strict=True)]
        if kind == "Product" and node.ufl_operands[0] == -1:
            return "-" + texts[1], _SUM
        if kind == "Sum" and (texts[0].startswith("-") or texts[1].startswith("-")):
            first, second = texts if texts[1].startswith("-") else texts[::-1]
            return f"{first} - {second[1:]}", _SUM
        return (typeset if tex else plain).format(*texts), binding
    if isinstance(node, Comparison):
        return f" {_RELATIONS.get(node.symbol, node.symbol) if tex else node.symbol} ".join(texts), _SUM
    if kind == "ListTensor":
        return (r"\begin{bmatrix}" + r" \\ ".join(texts) + r"\end{bmatrix}" if tex else f"[{', '.join(texts)}]"), _ATOM
    name = kind.removesuffix("Condition") if isinstance(node, Connective) else _NAMES.get(kind) or node.name
    return (latex_name(name) if tex else name) + left + ", ".join(texts) + right, _ATOM


def _render(root: Expr, tex: bool) -> str:
    nodes = list(walk([root]))
    uses = Counter(operand for node in nodes for operand in node.ufl_operands)
    parts: dict[Expr, tuple[str, int]] = {}
    definitions: list[str] = []
    for node in nodes:
        if not node.ufl_operands:
            name = _terminal(node, tex)
            parts[node] = name, _SUM if name.startswith("-") else _ATOM
            continue
        parts[node] = _operator(node, [parts[operand] for operand in node.ufl_operands], tex)
        if node is not root and len(parts[node][0]) > (_SHARED_LENGTH if uses[node] > 1 else _LENGTH):
            name = f"t_{{{len(definitions)}}}" if tex else f"t{len(definitions)}"
            definitions.append(f"{name} = {parts[node][0]}")
            parts[node] = name, _ATOM
    if not definitions:
        return parts[root][0]
    where = r" \quad\text{where}\quad " if tex else " where "
    return f"({parts[root][0]}{where}{'; '.join(definitions)})"


def text(expr: Expr) -> str:
    return _render(expr, False)


def latex(expr: Expr) -> str:
    return _render(expr, True)
