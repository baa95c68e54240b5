"""Operators that make forms from forms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mcfc.algorithms.arity import split_by_arguments
from mcfc.algorithms.lowering import Lowering, expand_derivatives
from mcfc.algorithms.scalars import lift
from mcfc.algorithms.traversal import extract_type, fold
from mcfc.elements.classes import components
from mcfc.elements.parts import parts_of, sub_element
from mcfc.elements.spaces import FunctionSpace
from mcfc.errors import FormError
from mcfc.expr.arithmetic import total
from mcfc.expr.complex_parts import Conj
from mcfc.expr.core import Expr, Shape, Terminal, common_domain
from mcfc.expr.differential import SpatialDerivative
from mcfc.expr.form_arguments import Argument, Coefficient, FormArgument
from mcfc.expr.geometry import GeometricQuantity
from mcfc.expr.indexing import Indexed, ListTensor, tabulated
from mcfc.expr.literals import Operand, Zero, as_ufl
from mcfc.expr.tensor_algebra import Inner, Outer
from mcfc.forms.form import Form, Integral
from mcfc.forms.measures import dx
from mcfc.operators.foreign import as_expression, as_form


def _parts_of_terminals(expr: Expr) -> list[tuple[Expr, Shape]] | None:
    """Return the terminal and the index of each component, if the expression does nothing but pick components."""
    if isinstance(expr, ListTensor):
        rows = [_parts_of_terminals(row) for row in expr.ufl_operands]
        return None if None in rows else [part for row in rows for part in row or ()]
    if (
        isinstance(expr, Indexed)
        and not expr.free
        and isinstance(expr.ufl_operands[0], FormArgument | GeometricQuantity)
    ):
        return [(expr.ufl_operands[0], tuple(map(int, expr.ufl_operands[1].data)))]
    return [(expr, ())] if isinstance(expr, FormArgument) and not expr.ufl_shape else None


def _by_whole_terminals(new: dict[Expr, Expr]) -> dict[Expr, Expr]:
    """Restate replacements of parts, such as those that `split` gives, as replacements of their whole terminals.

    A part can be reached in many ways: by its components, by indices, or through a derivative of the whole.
    """
    whole = {}
    entries: dict[Expr, dict[Shape, Expr]] = {}
    for old, value in new.items():
        parts = None if isinstance(old, Terminal) or value.free else _parts_of_terminals(old)
        if parts is None:
            whole[old] = value
            continue
        for (terminal, index), component in zip(parts, components(old.ufl_shape), strict=True):
            if entries.setdefault(terminal, {}).setdefault(index, value[component]) is not value[component]:
                raise FormError(f"replace: {terminal[index]} is given two different replacements")
    for terminal, own in entries.items():
        rest = whole.get(terminal, terminal)
        own = {index: rest[index] for index in components(terminal.ufl_shape)} | own
        whole[terminal] = tabulated(terminal.ufl_shape, own.__getitem__)
    return whole


def replace(source: Any, mapping: Mapping[Any, Any]) -> Any:
    """Put expressions in place of terminals or other subexpressions, after carrying out derivatives."""
    source = as_expression(source)
    new = {as_expression(old): as_ufl(as_expression(value)) for old, value in mapping.items()}
    for old, value in new.items():
        if not isinstance(old, Expr) or old.ufl_shape != value.ufl_shape:
            shape = getattr(old, "ufl_shape", "none")
            raise FormError(f"replace: {old} has shape {shape}, but its replacement has shape {value.ufl_shape}")

    def rule(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Zero) or (isinstance(node, SpatialDerivative) and operands[0].domain is None):
            arguments = frozenset().union(*(new.get(argument, argument).depends for argument in node.depends))
            return Zero(node.ufl_shape, node.free, node.domain, arguments)
        return node.reconstruct(*operands)

    new = _by_whole_terminals(new)
    cache = dict(new)

    def apply(expr: Expr) -> Expr:
        return fold(expand_derivatives(expr), rule, cache)

    if not isinstance(source, Form):
        return apply(as_ufl(source))
    return _on_domain(source.map(apply), source)


def _on_domain(form: Form, model: Form) -> Form:
    """Keep the cell of `model` in a form that has lost all that named it."""
    if form.ufl_domain() or not model.ufl_domain():
        return form
    return Form(Integral(i.expr, i.measure(domain=model.ufl_domain()), i.location) for i in form.integrals())


def _part(form: Form, arguments: tuple[Argument, ...]) -> Form:
    """Return the terms that have as many arguments as `arguments`."""
    lower = Lowering()
    integrals = []
    for integral in form.integrals():
        parts = split_by_arguments(lower(integral.expr)[()])
        kept = [part for key, part in parts.items() if len(key) == len(arguments)]
        if kept:
            integrals.append(integral if len(parts) == 1 else integral.reconstruct(lift(total(kept))))
    return Form(integrals or [Integral(Zero((), (), form.ufl_domain(), arguments), dx)])


def lhs(form: Form) -> Form:
    """Return the bilinear part."""
    form = as_form(form, "lhs")
    arguments = form.arguments()
    if len(arguments) < 2:
        raise FormError("lhs: the form has no trial function; for a nonlinear problem use derivative")
    return _part(form, arguments[:2])


def rhs(form: Form) -> Form:
    """Return the linear part, negated: F = lhs(F) − rhs(F)."""
    form = as_form(form, "rhs")
    arguments = form.arguments()
    if not arguments:
        raise FormError("rhs: the form has no test function")
    return -_part(form, arguments[:1])


def system(form: Form) -> tuple[Form, Form]:
    """Return `lhs(form)` and `rhs(form)`."""
    return lhs(form), rhs(form)


def adjoint(form: Form, reordered_arguments: tuple[Argument, Argument] | None = None) -> Form:
    """Swap the test and the trial function, which transposes the matrix; and conjugate a complex one."""
    form = as_form(form, "adjoint")
    arguments = form.arguments()
    if len(arguments) != 2:
        raise FormError(f"adjoint: expected a form with 2 arguments, found {len(arguments)}")
    v, u = arguments
    first, second = reordered_arguments or (Argument(u.data[0], v.number()), Argument(v.data[0], u.number()))
    if first.number() >= second.number() or (first.data[0], second.data[0]) != (u.data[0], v.data[0]):
        raise FormError("adjoint: the new arguments must be a test function in the old trial space, and the reverse")
    swapped = replace(form, {u: first, v: second})
    # A form in which nothing is conjugated cannot be a complex one.
    return swapped.map(Conj) if extract_type(form, (Conj, Inner, Outer)) else swapped


def action(form: Form, coefficient: Operand | None = None) -> Form:
    """Put a function, by default a new Coefficient, in place of the last argument."""
    form = as_form(form, "action")
    arguments = form.arguments()
    if not arguments:
        raise FormError("action: the form has no argument to replace")
    last = arguments[-1]
    function = Coefficient(last.ufl_function_space()) if coefficient is None else as_ufl(as_expression(coefficient))
    common_domain(last.domain, function.domain)
    if function.ufl_shape != last.ufl_shape:
        raise FormError(f"action: the last argument has shape {last.ufl_shape}, the function {function.ufl_shape}")
    return replace(form, {last: function})


def energy_norm(form: Form, coefficient: Operand | None = None) -> Form:
    """Return the functional a(f, f)."""
    form = as_form(form, "energy_norm")
    arguments = form.arguments()
    if len(arguments) != 2 or arguments[0].ufl_element() != arguments[1].ufl_element():
        raise FormError("energy_norm: expected a bilinear form with one element for both arguments")
    function = Coefficient(arguments[0].ufl_function_space()) if coefficient is None else coefficient
    return action(action(form, function), function)


def extract_block(form: Form, *indices: int | tuple[int, ...]) -> Form:
    """Return the block of a mixed form for one sub-element of each argument. A tuple goes down several levels."""
    form = as_form(form, "extract_block")
    if len(indices) != len(form.arguments()):
        raise FormError(
            f"extract_block: the form has {len(form.arguments())} arguments, but {len(indices)} indices are given"
        )
    padded = {}
    for whole, index in zip(form.arguments(), indices, strict=True):
        element, own = sub_element(whole.ufl_element(), index)
        part = Argument(FunctionSpace(whole.domain, element), whole.number())
        entries = dict(zip(own, (part[c] for c in components(part.ufl_shape)), strict=True))
        flat = iter(
            [entries.get(n, Zero((), (), whole.domain, [part])) for n in range(whole.ufl_element().value_size())]
        )
        padded[whole] = tabulated(whole.ufl_shape, lambda _, flat=flat: next(flat))  # type: ignore[misc]
    return replace(form, padded)


def extract_blocks(form: Form) -> list[Any]:
    """Return the blocks of a linear form as a list, or those of a bilinear one as a list of rows. Zeros are None."""
    form = as_form(form, "extract_blocks")
    counts = [len(parts_of(argument.ufl_element())) for argument in form.arguments()]
    if not counts or not all(counts):
        raise FormError("extract_blocks: expected a form whose arguments are in mixed spaces")

    def blocks(indices: tuple[int, ...]) -> Any:
        if len(indices) < len(counts):
            return [blocks((*indices, n)) for n in range(counts[len(indices)])]
        block = extract_block(form, *indices)
        lower = Lowering()
        integrals = [integral for integral in block.integrals() if split_by_arguments(lower(integral.expr)[()])]
        return Form(integrals) if integrals else None

    return blocks(())
