"""From a form to checked scalar integrands, each with its rule and its regions. Every back end starts here."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mcfc import limits
from mcfc.algorithms.arity import describe_arguments, split_by_arguments
from mcfc.algorithms.degree import estimate_degree, is_affine
from mcfc.algorithms.lowering import Lowering
from mcfc.algorithms.scalars import Component
from mcfc.algorithms.traversal import fold, walk
from mcfc.cells import Cell, Mesh
from mcfc.elements.classes import FiniteElement, FiniteElementBase
from mcfc.elements.special import QuadratureElement, SubmeshElement, supports_of
from mcfc.errors import FormError, MCFCError, UnsupportedError, warn
from mcfc.expr.arithmetic import Division, Product, Sum, quotient, total
from mcfc.expr.complex_parts import ComplexOperator
from mcfc.expr.core import ONE_SIDED, Expr
from mcfc.expr.differential import Variable
from mcfc.expr.form_arguments import Argument, Coefficient, FormArgument, is_single_valued
from mcfc.expr.functions import BesselFunction
from mcfc.expr.geometry import CellRidgeJacobian, FacetNormal, GeometricQuantity, SpatialCoordinate
from mcfc.expr.literals import ZERO, ImaginaryUnit, Zero, value_of
from mcfc.forms.form import Form, Integral, missing_restriction
from mcfc.forms.grouping import Region, Tags, share_kernels
from mcfc.forms.measures import SYMBOLS, Rule, scheme_named


@dataclass(frozen=True, eq=False)
class IntegralData:
    """One integrand, with all that a kernel needs to know."""

    #: "cell", "exterior_facet", "interior_facet", "ridge" or "vertex".
    kind: str
    #: A scalar expression of literals, `Component`s and `Parameter`s. In dS every varying component has a side.
    integrand: Expr
    rule: Rule
    domain: Mesh
    arguments: tuple[Argument, ...]
    regions: tuple[Region, ...] = (Region(None),)

    @property
    def sides(self) -> tuple[str, ...]:
        return ("+", "-") if self.kind == "interior_facet" else ("",)

    def element_of(self, function: FormArgument) -> FiniteElementBase:
        """On a mesh of several kinds of cell, one integrand serves all, each with its own like of the element."""
        element = function.ufl_element()
        return element if element.cell() == self.domain.cell else element.on(self.domain.cell)

    def components(self) -> list[Component]:
        return components_in(self.integrand)

    def coefficients(self) -> list[Coefficient]:
        found = {leaf.terminal for leaf in self.components() if isinstance(leaf.terminal, Coefficient)}
        return sorted(found, key=Coefficient.sort_key)


def components_in(scalar: Expr) -> list[Component]:
    return [node for node in walk([scalar]) if isinstance(node, Component)]


def dimension_of(kind: str, domain: Mesh) -> int:
    """Return the dimension of the entities that a kind of integral runs over."""
    if kind == "vertex":
        return 0
    if kind == "ridge" and domain.cell.tdim < 2:
        raise FormError("an interval has no ridges; for its ends use ds or dP")
    return domain.cell.tdim - {"cell": 0, "ridge": 2}.get(kind, 1)


def _is_on_facets(leaf: Component) -> bool:
    return any(support and support.of_facets for support in supports_of(leaf.terminal.ufl_element(), leaf.flat_index))


def _along_facet(leaf: Component) -> Expr:
    """A function on a submesh of facets is continued into the cell somehow, and only its tangential slope counts."""
    if len(leaf.derivatives) > 1:
        raise UnsupportedError(f"second derivatives of {leaf.terminal}, on a submesh of facets, are not supported")
    cell = leaf.terminal.cell()
    normal = [Component(FacetNormal(leaf.domain), (k,), (), leaf.side) for k in range(cell.gdim)]
    slopes = [Component(leaf.terminal, leaf.index, (k,), leaf.side) for k in range(cell.gdim)]
    return leaf - normal[leaf.derivatives[0]] * total(map(Product, normal, slopes))


def _settle(leaf: Component, kind: str, affine: bool) -> Expr:
    """Give a component its final side, and drop derivatives that vanish."""
    terminal = leaf.terminal
    if isinstance(terminal, FormArgument):
        one_sided = bool(leaf.derivatives) or not is_single_valued(terminal.ufl_element(), leaf.flat_index)
        parts = terminal.ufl_element().primitives(leaf.flat_index)
        if leaf.derivatives and any(part.family() in ("Quadrature", "HDiv Trace") for part in parts):
            raise FormError(f"{terminal} is in a {parts[0].family()} element, which has no derivatives")
        if not kind.endswith("facet") and any(part.family() == "HDiv Trace" for part in parts):
            raise FormError(f"{terminal} is in a trace element, which has values on facets only: use ds or dS")
        if not kind.endswith("facet") and _is_on_facets(leaf):
            raise FormError(f"{leaf} is on a submesh of facets, so it has values on facets only: use ds or dS")
        if leaf.is_constant() and isinstance(terminal, Coefficient):
            return leaf.on("")
        if affine and len(leaf.derivatives) > max(part.degree() for part in parts):
            return ZERO
    else:
        one_sided = bool(leaf.derivatives) or bool(terminal.flags & ONE_SIDED)
        if isinstance(terminal, CellRidgeJacobian) and kind != "ridge":
            raise FormError(f"the Jacobian of a ridge needs dr, not {SYMBOLS[kind]}")
        degree = 1 if isinstance(terminal, SpatialCoordinate) else 0
        if affine and len(leaf.derivatives) > degree:
            return ZERO
    if kind == "vertex" and one_sided:
        raise FormError(f"{leaf} has several values at a vertex; dP takes continuous quantities only")
    if kind == "interior_facet" and not leaf.side and one_sided:
        raise missing_restriction(leaf)
    settled = leaf.on((leaf.side or "+") if kind == "interior_facet" else "")
    is_tangential = leaf.derivatives and isinstance(terminal, FormArgument) and _is_on_facets(leaf)
    return _along_facet(settled) if is_tangential else settled


def without_variables(scalar: Expr) -> Expr:
    def rule(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Variable):
            return operands[0]
        return quotient(*operands) if isinstance(node, Division) else node.reconstruct(*operands)

    return fold(scalar, rule)


def settle(
    scalar: Expr, kind: str, affine: bool, cache: dict[Expr, Expr] | None = None, is_complex: bool = False
) -> Expr:
    """Remove variables from a lowered expression, and check and settle its components. Real ones lose conjugates."""

    def rule(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, Component):
            return _settle(node, kind, affine)
        if isinstance(node, ImaginaryUnit) and not is_complex:
            raise FormError('there is a complex number, but the type is real; give dtype="complex128"')
        if isinstance(node, ComplexOperator) and not is_complex:
            return ZERO if node.vanishes_for_reals else operands[0]
        if isinstance(node, Variable):
            return operands[0]
        return quotient(*operands) if isinstance(node, Division) else node.reconstruct(*operands)

    return fold(scalar, rule, cache)


def checked_integrands(form: Form, affine: bool = False, is_complex: bool = False) -> list[tuple[Integral, Expr]]:
    """Lower each integral, and check that all are linear in the same arguments."""
    lower = Lowering()
    arguments = frozenset(form.arguments())
    result = []
    caches: dict[str, dict[Expr, Expr]] = {kind: {} for kind in SYMBOLS}
    for integral in form.integrals():
        try:
            scalar = lower(integral.expr)[()]
            for found in split_by_arguments(scalar):
                if found != arguments:
                    raise FormError(
                        f"mixed arities: the form has {describe_arguments(arguments)}, but a term has "
                        f"{describe_arguments(found)}; lhs and rhs split such a form"
                    )
            kind = integral.measure.kind
            result.append((integral, settle(scalar, kind, affine, caches[kind], is_complex)))
        except MCFCError as error:
            raise type(error)(f"{integral.location}: {error}") from None
    return result


def rule_of(element: FiniteElementBase) -> Rule:
    """Return the rule that a Quadrature element is for."""
    if isinstance(element, SubmeshElement):
        return rule_of(element.inner)
    if isinstance(element, QuadratureElement):
        return Rule(0, "custom", element.points, element.weights)
    return Rule(element.degree(), scheme_named(element.quadrature_scheme()))


def elements_in(scalar: Expr) -> Iterator[tuple[Component, FiniteElement]]:
    """Yield the components of functions, each with the primitive elements that it is made of."""
    for leaf in components_in(scalar):
        if isinstance(leaf.terminal, FormArgument):
            yield from ((leaf, part) for part in leaf.terminal.ufl_element().primitives(leaf.flat_index))


def _fixed_rule(integral: Integral, scalar: Expr) -> Rule:
    """Return the rule of the measure, or the one that the integrand's elements call for."""
    rule = integral.measure.rule
    parts = list(elements_in(scalar))
    at_points = [(leaf, part) for leaf, part in parts if part.family() == "Quadrature"]
    fixed = {rule_of(part) for _, part in at_points}
    if integral.measure.kind != "cell" and not all(_is_on_facets(leaf) for leaf, _ in at_points):
        raise FormError(f"{integral.location}: Quadrature elements have values inside cells only: use dx")
    # As in FFCx, a degree that is given is for the pieces of a macro element only if that is an argument's.
    is_macro = any(part.is_macro and (leaf.depends or rule.degree is None) for leaf, part in parts)
    if is_macro and not fixed and rule.scheme == "default":
        return dataclasses.replace(rule, scheme="macro")
    if len(fixed) > 1 or (fixed and rule != Rule() and rule not in fixed):
        degrees = sorted(f"{r.scheme} of degree {r.degree}" for r in (fixed | {rule}) - {Rule()})
        raise FormError(
            f"{integral.location}: a Quadrature element fixes the rule, but there are {' and '.join(degrees)}"
        )
    return fixed.pop() if fixed else rule


def _check_other_cell(rule: Rule, scalar: Expr, domain: Mesh) -> None:
    """Refuse what makes sense only on the kind of cell that the form was written for."""
    for leaf in components_in(scalar):
        terminal = leaf.terminal
        if terminal.cell().name == domain.cell.name:
            continue
        if rule.scheme == "custom":
            raise UnsupportedError("a custom rule is for one kind of cell, but the mesh has several")
        if isinstance(terminal, GeometricQuantity) and type(terminal)(domain).ufl_shape != terminal.ufl_shape:
            raise UnsupportedError(f"{type(terminal).__name__} has another shape on each of the mesh's kinds of cell")


def _for_each_facet(rule: Rule, kind: str, cell: Cell) -> list[Rule]:
    if not kind.endswith("facet") or len(cell.facet_cellnames()) == 1:
        return [rule]
    if rule.scheme == "custom":
        raise UnsupportedError(f"a custom rule is for one kind of facet, but a {cell.name} has two")
    return [dataclasses.replace(rule, facet=facet) for facet in cell.facet_cellnames()]


def _complete(rule: Rule, scalar: Expr, kind: str, domain: Mesh) -> Rule:
    dimension = dimension_of(kind, domain)
    cell = domain.cell
    if rule.scheme == "custom" and dimension and len(rule.points[0]) != dimension:
        raise FormError(
            f"a custom rule for {SYMBOLS[kind]} on a {cell.name} needs points with {dimension} "
            f"coordinates, not {len(rule.points[0])}"
        )
    if not dimension:
        return Rule(0)
    if rule.degree is not None:
        if rule.degree > limits.QUADRATURE_DEGREE[dimension]:
            raise UnsupportedError(
                f"quadrature degree {rule.degree} is past the limit of "
                f"{limits.QUADRATURE_DEGREE[dimension]} in {dimension}D"
            )
        return rule
    # The degree of the Jacobian's determinant: in total on a simplex, and else in each variable.
    jacobian = dimension * (domain.degree - 1) if cell.is_simplex() else dimension * domain.degree - 1
    degree = estimate_degree(scalar, domain) + jacobian
    if jacobian and dimension < cell.gdim:
        # The measure of a curved facet or surface is the root of a polynomial. That counts for 2 more, as other
        # functions do. Bilinear faces are seldom warped much, so they only get at least two points each way.
        degree = max(degree + 2, 2 * jacobian + 2) if domain.degree > 1 else max(degree, 2)
    limit = limits.ESTIMATED_DEGREE[dimension]
    if degree > limit:
        warn(
            f"the estimated quadrature degree is {degree}; using {limit}, which is slow and may be inexact. "
            f"Choose a degree with {SYMBOLS[kind]}(degree=...)"
        )
    return dataclasses.replace(rule, degree=min(degree, limit))


def check_size(scalar: Expr) -> None:
    """Refuse an integrand that no back end is to take."""
    for count, node in enumerate(walk([scalar])):
        if count > limits.KERNEL_OPERATIONS:
            raise UnsupportedError(f"an integrand is past the limit of {limits.KERNEL_OPERATIONS} scalar operations")
        if isinstance(node, BesselFunction):
            order = float(value_of(node.ufl_operands[0]))
            if not order.is_integer() or abs(order) > limits.BESSEL_ORDER:
                raise UnsupportedError(f"{node.name}: orders are integers up to {limits.BESSEL_ORDER}, not {order:g}")


def rules_and_integrands(form: Form, domain: Mesh) -> list[tuple[Integral, Rule, Expr]]:
    """Lower a form that may be complex. Terms over the same entities are added, and get their sum's rule."""
    sums: dict[tuple[str, Rule, Tags], tuple[Integral, Expr]] = {}
    for integral, scalar in checked_integrands(form, is_affine(domain), is_complex=True):
        key = integral.measure.kind, _fixed_rule(integral, scalar), integral.measure.tags
        first, earlier = sums.get(key, (integral, ZERO))
        sums[key] = first, Sum(earlier, scalar)
    return [(first, _complete(rule, x, kind, domain), x) for (kind, rule, _), (first, x) in sums.items()]


def preprocess(form: Form, domain: Any = None) -> tuple[IntegralData, ...]:
    """Check and lower a form, for cells of the geometry `domain`, which is by default that of the form."""
    domain = domain or form.ufl_domain()
    if domain is None:
        raise FormError("the form names no cell; give one, as in dx(domain=triangle)")
    # Terms over the same entities are added. Those over other tags may then share a kernel.
    sums: dict[tuple[str, Rule, Tags], Expr] = {}
    for integral, scalar in checked_integrands(form, is_affine(domain)):
        if not isinstance(scalar, Zero):
            key = integral.measure.kind, _fixed_rule(integral, scalar), integral.measure.tags
            sums[key] = Sum(sums.get(key, ZERO), scalar)
    groups: dict[tuple[str, Rule], list[tuple[Tags, Expr]]] = {}
    for (kind, rule, tags), scalar in sums.items():
        if not isinstance(scalar, Zero):
            groups.setdefault((kind, rule), []).append((tags, scalar))
    result = []
    arguments = form.arguments()
    for (kind, rule), members in groups.items():
        for scalar, regions in share_kernels(members):
            check_size(scalar)
            _check_other_cell(rule, scalar, domain)
            rules = _for_each_facet(_complete(rule, scalar, kind, domain), kind, domain.cell)
            result += [IntegralData(kind, scalar, own, domain, arguments, regions) for own in rules]
    return tuple(result)
