"""What a kernel reads: dofs through their maps, constants, and data for each entity."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pymbolic.primitives as p

from mcfc.algorithms.traversal import fold, walk
from mcfc.codegen.basis import Basis
from mcfc.codegen.kernel import Request
from mcfc.codegen.layout import Field, Layout, coordinate_element, layout_of, needs_signs
from mcfc.codegen.program import BATCH, Array, Builder, Symbol
from mcfc.codegen.pullback import constant_starts
from mcfc.codegen.quadrature import scaled_normal
from mcfc.codegen.tables import Interpolant, Known, Part, Points, Source, Stashed
from mcfc.expr.arithmetic import Division, Power, Product, quotient, total
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import given_name
from mcfc.expr.literals import ONE, number, value_of

SUFFIX = {"": "", "+": "_p", "-": "_m"}
_WHOSE = {"": "the cell", "+": "the '+' cell", "-": "the '-' cell"}


def weighted(weights: Iterable[float], values: Callable[[int], Expr]) -> Expr:
    """Return Σ weight × value, without asking for the values whose weight is zero."""
    return total(Product(number(float(weight)), values(n)) for n, weight in enumerate(weights) if weight)


def _power(base: Expr, exponent: int) -> Expr:
    if exponent < 2:
        return base if exponent == 1 else quotient(ONE, _power(base, -exponent))
    half = _power(base, exponent // 2)
    return Product(Product(half, half), base) if exponent % 2 else Product(half, half)


class Frame:
    def __init__(self, builder: Builder, request: Request, points: Points, names: dict[Expr, str]) -> None:
        self.builder, self.request, self.points = builder, request, points
        self.integral = request.integral
        self.coefficients = self.integral.coefficients()
        #: The reals that an operator's first kernel stores for each entity.
        self.stash_size = 0
        self._names = names
        self._loaded: dict[tuple[Any, ...], Expr] = {}
        self._resolved: dict[Expr, Expr] = {}
        self._placements: dict[str, Any] = {}

    def layout(self, source: Source) -> Layout:
        if source.role == "coordinates":
            return layout_of(coordinate_element(self.integral.domain))
        functions = self.coefficients if source.role == "coefficient" else self.integral.arguments
        return layout_of(functions[source.position].ufl_element())

    def per_entity(self, stem: str, role: str, key: Any, dtype: str, shape: Any, meaning: str, *index: Any) -> Any:
        """Return the current entity's element of an argument with the axes (batch, *shape, entity)."""
        array = self.builder.input(stem, role, key, dtype, (None, *shape, self.builder.cells), meaning)
        return p.Subscript(array, (BATCH, *index, self.builder.lane))

    def node(self, basis: Basis, side: str, i: Any) -> Any:
        """Return the global number of a basis function."""
        return self.per_entity(
            "nodes" + SUFFIX[side],
            "nodes",
            (basis, side),
            "int32",
            (basis.size,),
            f"the global node of each function of {basis} on {_WHOSE[side]}",
            i,
        )

    def sign(self, basis: Basis, side: str, i: Any) -> Expr:
        if not needs_signs(basis, self.integral.domain.cell):
            return ONE
        return Symbol(
            self.per_entity(
                "signs" + SUFFIX[side],
                "signs",
                (basis, side),
                self.builder.dtype,
                (basis.size,),
                f"the sign, 1 or -1, of each function of {basis} on {_WHOSE[side]}",
                i,
            )
        )

    def position(self, source: Source, part: Part, i: Any) -> Any:
        """Return the index of a dof in its global vector."""
        field: Field = self.layout(source).fields[part.field]
        index = field.copies * self.node(field.basis, part.side, i) + part.copy
        if part.field:
            whose = f"{source.role} {source.position}"
            index += self.builder.input(
                f"start_{source.role[:3]}{source.position}_{part.field}",
                "start",
                (source, part.field),
                "int32",
                (),
                f"where field {part.field} of {whose} starts",
            )
        return index

    def _stem(self, source: Source) -> str:
        if source.role != "coefficient":
            return source.role
        name = given_name(self.coefficients[source.position]) or ""
        return f"w{source.position}" + (f"_{name[:24]}" if name.isascii() and name.isidentifier() else "")

    def dof(self, source: Source, part: Part, i: Any) -> Expr:
        field = self.layout(source).fields[part.field]
        what = {"coordinates": "the coordinates of the geometry's nodes", "operand": "the vector that is multiplied"}
        meaning = what.get(source.role, f"the dofs of coefficient {source.position}")
        array = self.builder.input(
            self._stem(source), source.role, (source.position,), self.builder.dtype, (None,), f"{meaning}, node by node"
        )
        self.builder.gathered += self.builder.trips
        value = Symbol(p.Subscript(array, (self.position(source, part, i),)))
        return Product(self.sign(field.basis, part.side, i), value)

    def loaded(self, source: Source, part: Part, i: int) -> Expr:
        """Return a dof in a variable. Call it outside all loops."""
        if (source, part, i) not in self._loaded:
            stem = f"{'xyz'[part.copy]}{i}" if source.role == "coordinates" else f"{self._stem(source)}_dof"
            self._loaded[source, part, i] = self.builder.let(stem + SUFFIX[part.side], self.dof(source, part, i))
        return self._loaded[source, part, i]

    def gather(self, source: Source, parts: list[Part], size: int, where: Callable[[Any], Any] = lambda i: i) -> Array:
        """Copy the dofs of some copies of a field to an array, `size` apart."""
        array = self.builder.array(f"{self._stem(source)}_local", len(parts) * size)
        with self.builder.loop("i", self.layout(source).fields[parts[0].field].basis.size, parallel=True) as i:
            self.builder.assign((array[n * size + where(i)], self.dof(source, part, i)) for n, part in enumerate(parts))
        return array

    def placement(self, side: str) -> Any:
        array = self.builder.input(
            "placement" + SUFFIX[side],
            "placement",
            (side,),
            "int32",
            (None,),
            f"how each batch's entities lie in {_WHOSE[side]}",
        )
        return p.Subscript(array, (BATCH,))

    def table(self, stem: str, values: np.ndarray) -> Callable[..., Any]:
        """Declare a table whose first two axes are the placements on the two sides, or have length 1."""
        sides = [side for side, n in zip(self.integral.sides, values.shape, strict=False) if n > 1]
        self.points.reserve(values.size)
        lookup = self.builder.table(stem, values.reshape([n for n in values.shape[:2] if n > 1] + [*values.shape[2:]]))
        return lambda *index: lookup(*map(self.placement, sides), *index)

    def stash(self, written: bool = False) -> Array:
        array = self.builder.input(
            "stash",
            "stash_out" if written else "stash",
            (),
            self.builder.dtype,
            (None, self.stash_size, self.builder.cells),
            "the operator's stored data",
        )
        return Array(array.name, self.stash_size, self.builder, (BATCH,))

    def _known(self, role: str, *key: Any) -> Expr:
        builder = self.builder
        if role == "normal":
            normals = np.array(
                [scaled_normal(self.points.cell.name, placement) for placement in self.points.placements]
            )
            return builder.table("reference_normals", normals)(self.placement(key[0]), key[1])
        if role == "quantity":
            return Symbol(
                self.per_entity(
                    key[0] + SUFFIX[key[1]],
                    role,
                    key,
                    builder.dtype,
                    (),
                    f"the {key[0]} of each entity, seen from {_WHOSE[key[1]]}",
                )
            )
        array = builder.input(
            "constants",
            "constants",
            (),
            builder.dtype,
            (None,),
            "the components of all constants, and then the parameters of each region",
        )
        index = key[0]
        if role == "parameter":
            region = self.per_entity("regions", "regions", (), "int32", (), "the region of each entity")
            index += constant_starts(self.coefficients)[1] + len(self.integral.regions[0].parameters) * region
        return Symbol(p.Subscript(array, (index,)))

    def _resolve(self, node: Any, *operands: Expr) -> Expr:
        result = node
        if isinstance(node, Known):
            result = self.builder.let("c", self._known(*node.data))
        elif isinstance(node, Stashed) and not self.points.varies(node):
            result = self.builder.let("stored", self.stash()[node.data[0]])
        elif isinstance(node, Interpolant) and not self.points.varies(node):
            result = weighted(self.points.values(node.table)[0, 0], lambda i: self.loaded(node.source, node.part, i))
        elif isinstance(node, Power) and value_of(operands[1]) in range(-64, 65):
            result = _power(operands[0], int(value_of(operands[1]))) if value_of(operands[1]) else ONE
        elif operands:
            result = quotient(*operands) if isinstance(node, Division) else node.reconstruct(*operands)
        if node in self._names:
            self.builder.names.setdefault(result, self._names[node])
        return result

    def prepare(self, factors: Iterable[Expr]) -> dict[Expr, Expr]:
        """Load all that is fixed on the entity, and map each factor to an expression in terms of that."""
        return {factor: fold(factor, self._resolve, self._resolved) for factor in factors}

    def varying_leaves(self, roots: Iterable[Expr]) -> list[Any]:
        return [node for node in walk(roots) if self.points.varies(node)]

    def replace(self, roots: Iterable[Expr], leaves: Mapping[Any, Expr]) -> list[Expr]:
        """Put values in place of varying leaves."""

        def rule(node: Expr, *operands: Expr) -> Expr:
            result = quotient(*operands) if isinstance(node, Division) else node.reconstruct(*operands)
            if node in names:
                names.setdefault(result, names[node])
            return result

        names, cache = self.builder.names, dict(leaves)
        return [fold(root, rule, cache) for root in roots]
