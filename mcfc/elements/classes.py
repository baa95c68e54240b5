"""The element classes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from mcfc import limits
from mcfc.cells import Cell, as_cell
from mcfc.elements.families import FAMILIES, find_family
from mcfc.errors import FormError, UnsupportedError

Shape = tuple[int, ...]


def components(shape: Shape) -> list[Shape]:
    """List the index tuples of a shape, the last index fastest."""
    return list(itertools.product(*map(range, shape)))


def checked_shape(shape: Any, what: str) -> Shape:
    """Return `shape` as a tuple of positive integers of a manageable product."""
    if not isinstance(shape, tuple | list) or not all(isinstance(n, Integral) and int(n) > 0 for n in shape):
        raise FormError(f"{what}: dimensions must be positive integers, not {shape!r}")
    if math.prod(shape) > limits.COMPONENTS:
        raise UnsupportedError(f"{what}: shape {tuple(shape)} is past the limit of {limits.COMPONENTS} components")
    return tuple(map(int, shape))


class FiniteElementBase:
    """An immutable element. Its `repr` says all there is to it, and decides equality."""

    _cell: Cell
    _degree: int
    _shape: Shape
    _family: str
    _repr: str
    _parts: tuple[FiniteElementBase, ...] = ()
    _scheme: str | None = None

    def _define(self, text: str, family: str, cell: Cell, degree: int, shape: Shape, **more: Any) -> None:
        vars(self).update(_repr=text, _family=family, _cell=cell, _degree=degree, _shape=shape, **more)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("elements are immutable")

    def __repr__(self) -> str:
        return self._repr

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FiniteElementBase) and self._repr == other._repr

    def __hash__(self) -> int:
        return hash(self._repr)

    def __mul__(self, other: FiniteElementBase) -> MixedElement:
        return MixedElement(self, other)

    def __add__(self, other: FiniteElementBase) -> EnrichedElement:
        return EnrichedElement(self, other)

    def __getitem__(self, domain: str | Cell) -> RestrictedElement:
        return RestrictedElement(self, domain)

    def family(self) -> str:
        return self._family

    def cell(self) -> Cell:
        return self._cell

    def degree(self) -> int:
        """Return the degree of the smallest complete polynomial space that holds this one."""
        return self._degree

    def quadrature_scheme(self) -> str | None:
        return self._scheme

    def value_shape(self) -> Shape:
        return self._shape

    def value_size(self) -> int:
        return math.prod(self._shape)

    def symmetry(self) -> dict[Shape, Shape]:
        """Map each component that is not stored to the one that it equals."""
        return {}

    def sub_elements(self) -> list[FiniteElementBase]:
        return []

    def num_sub_elements(self) -> int:
        return len(self.sub_elements())

    def primitives(self, component: int | None = None) -> list[FiniteElement]:
        """List the primitive elements that make up one flattened component, or all."""
        return [p for part in self._parts for p in part.primitives(component)]

    def on(self, cell: Cell) -> FiniteElementBase:
        """Return this element in another geometric dimension, or its like on another kind of cell."""
        raise NotImplementedError


class FiniteElement(FiniteElementBase):
    """A primitive element. `variant` places the points of Lagrange elements: "gll" (default) or "equispaced"."""

    variant: str | None
    #: Whether the functions are polynomials only on the pieces of a cell whose edges are halved.
    is_macro = False

    def __init__(
        self,
        family: str,
        cell: Any = None,
        degree: int | None = None,
        quad_scheme: str | None = None,
        form_degree: int | None = None,
        variant: str | None = None,
    ) -> None:
        cell = as_cell(cell)
        if isinstance(quad_scheme, Integral) and form_degree is None:  # later UFL has the two the other way round
            quad_scheme, form_degree = None, int(quad_scheme)
        if degree is None and family in ("Real", "R"):
            degree = 0
        if not isinstance(degree, Integral) or isinstance(degree, bool):
            raise FormError(f"the degree of an element must be an integer, not {degree!r}")
        if variant not in (None, "gll", "spectral", "equispaced"):
            raise FormError(f"unknown element variant {variant!r}; the variants are 'gll' and 'equispaced'")
        row, degree = find_family(family, cell, int(degree), form_degree)
        options = {
            "quad_scheme": None if quad_scheme == "default" else quad_scheme,
            "variant": variant if variant == "equispaced" else None,
        }
        extra = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        self._define(
            f"FiniteElement({row.name!r}, {cell}, {degree}{extra})",
            row.name,
            cell,
            degree,
            (cell.gdim,) * row.rank,
            _scheme=options["quad_scheme"],
            variant=options["variant"],
        )

    def mapping(self) -> str:
        return FAMILIES[self._family].mapping

    def sobolev_space(self) -> str:
        return FAMILIES[self._family].space

    def primitives(self, component: int | None = None) -> list[FiniteElement]:
        return [self]

    def on(self, cell: Cell) -> FiniteElement:
        return FiniteElement(self._family, cell, self._degree, self._scheme, variant=self.variant)


def _gather(what: str, given: tuple[Any, ...]) -> tuple[FiniteElementBase, ...]:
    if len(given) == 1 and isinstance(given[0], tuple | list):
        given = tuple(given[0])
    parts = tuple(MixedElement(part) if isinstance(part, tuple | list) else part for part in given)
    if not parts or not all(isinstance(part, FiniteElementBase) for part in parts):
        raise FormError(f"{what} takes one or more elements, not {given!r}")
    for part in parts:
        if part.cell() != parts[0].cell():
            raise FormError(f"{what}: the cells {parts[0].cell()} and {part.cell()} differ")
    schemes = sorted({part._scheme for part in parts if part._scheme})
    if len(schemes) > 1:
        raise FormError(f"{what}: the quadrature schemes {schemes} differ")
    return parts


class MixedElement(FiniteElementBase):
    """A product of spaces. Its value is the vector of all their components."""

    def __init__(self, *elements: Any) -> None:
        parts = _gather("MixedElement", elements)
        self._define(
            f"MixedElement({', '.join(map(repr, parts))})",
            "Mixed",
            parts[0].cell(),
            max(part.degree() for part in parts),
            (sum(part.value_size() for part in parts),),
            _parts=parts,
            _scheme=parts[0]._scheme,
        )

    def sub_elements(self) -> list[FiniteElementBase]:
        return list(self._parts)

    def primitives(self, component: int | None = None) -> list[FiniteElement]:
        if component is not None:
            for part in self._parts:
                if component < part.value_size():
                    return part.primitives(component)
                component -= part.value_size()
        return super().primitives()

    def on(self, cell: Cell) -> FiniteElementBase:
        return MixedElement([part.on(cell) for part in self._parts])


class TensorElement(MixedElement):
    """Copies of one element, arranged in `shape`. `symmetry` is True, or maps components to those they equal."""

    #: The element that is copied, the shape of the arrangement, and the copy that each of its components uses.
    base: FiniteElementBase
    block_shape: Shape
    copies: tuple[int, ...]

    def __init__(
        self,
        family: Any,
        cell: Any = None,
        degree: int | None = None,
        shape: Shape | None = None,
        symmetry: bool | Mapping[Shape, Shape] | None = None,
        quad_scheme: str | None = None,
        **options: Any,
    ) -> None:
        base = family
        if not isinstance(base, FiniteElementBase):
            base = FiniteElement(family, cell, degree, quad_scheme, **options)
        shape = checked_shape((base.cell().gdim,) * 2 if shape is None else shape, type(self).__name__)
        equal = _resolve_symmetry(symmetry, shape)
        stored = {c: n for n, c in enumerate(c for c in components(shape) if c not in equal)}
        text = f"TensorElement({base}, shape={shape}{f', symmetry={equal}' if equal else ''})"
        if len(shape) == 1 and not equal:
            text = f"VectorElement({base}, dim={shape[0]})"
        self._define(
            text,
            base.family(),
            base.cell(),
            base.degree(),
            shape + base.value_shape(),
            base=base,
            block_shape=shape,
            copies=tuple(stored[equal.get(c, c)] for c in components(shape)),
            _parts=(base,) * len(stored),
            _scheme=base._scheme,
            _equal=equal,
        )

    def symmetry(self) -> dict[Shape, Shape]:
        return dict(vars(self)["_equal"])

    def primitives(self, component: int | None = None) -> list[FiniteElement]:
        return self.base.primitives(None if component is None else component % self.base.value_size())

    def on(self, cell: Cell) -> FiniteElementBase:
        return TensorElement(self.base.on(cell), shape=self.block_shape, symmetry=self.symmetry())


def _resolve_symmetry(symmetry: Any, shape: Shape) -> dict[Shape, Shape]:
    if symmetry is True:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise FormError(f"symmetry=True needs a square shape, not {shape}")
        return {(i, j): (j, i) for i, j in components(shape) if i > j}
    if symmetry and not isinstance(symmetry, Mapping):
        raise FormError(f"symmetry is True or a mapping between components, not {symmetry!r}")
    valid = set(components(shape))
    parent = dict[Shape, Shape]()

    def root(component: Shape) -> Shape:
        if component not in valid:
            raise FormError(f"symmetry: {component!r} is no component of shape {shape}")
        while component in parent:
            component = parent[component]
        return component

    for source, target in (symmetry or {}).items():
        if root(source) != root(target):
            parent[root(source)] = root(target)
    return {component: root(component) for component in sorted(parent)}


class VectorElement(TensorElement):
    """`dim` copies of one element; by default as many as there are coordinates."""

    def __init__(
        self,
        family: Any,
        cell: Any = None,
        degree: int | None = None,
        dim: int | None = None,
        quad_scheme: str | None = None,
        **options: Any,
    ) -> None:
        if isinstance(family, FiniteElementBase):
            cell, dim = family.cell(), cell if isinstance(cell, int) else dim
        shape = (as_cell(cell).gdim if dim is None else dim,)
        super().__init__(family, cell, degree, shape, None, quad_scheme, **options)


class EnrichedElement(FiniteElementBase):
    """A sum of spaces with one value shape."""

    def __init__(self, *elements: Any) -> None:
        parts = _gather("EnrichedElement", elements)
        for part in parts:
            if part.value_shape() != parts[0].value_shape():
                raise FormError(f"EnrichedElement: shapes {parts[0].value_shape()} and {part.value_shape()} differ")
        self._define(
            f"EnrichedElement({', '.join(map(repr, parts))})",
            "EnrichedElement",
            parts[0].cell(),
            max(part.degree() for part in parts),
            parts[0].value_shape(),
            _parts=parts,
        )

    def summands(self) -> tuple[FiniteElementBase, ...]:
        return self._parts

    def on(self, cell: Cell) -> FiniteElementBase:
        return EnrichedElement([part.on(cell) for part in self._parts])


class RestrictedElement(FiniteElementBase):
    """The basis functions of `element` that belong to "facet", "edge", "vertex", "interior" or a kind of cell."""

    #: The dimensions of the entities whose basis functions are kept.
    dimensions: tuple[int, ...]

    def __init__(self, element: FiniteElementBase, restriction_domain: str | Cell) -> None:
        (element,) = _gather("RestrictedElement", (element,))
        tdim = element.cell().tdim
        domain = restriction_domain
        highest = {"facet": tdim - 1, "face": 2, "edge": 1, "vertex": 0, "interior": tdim}
        if isinstance(domain, str) and domain in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"):
            domain = Cell(domain)
        top = highest.get(domain) if isinstance(domain, str) else None
        if isinstance(domain, Cell):
            top = domain.tdim
        if top is None or top > tdim:
            raise FormError(
                f"cannot restrict an element on a {element.cell().name} to {domain!r}; "
                f"use a cell or one of {', '.join(highest)}"
            )
        self._define(
            f"RestrictedElement({element}, {domain!r})",
            "RestrictedElement",
            element.cell(),
            element.degree(),
            element.value_shape(),
            _parts=(element,),
            _domain=domain,
            dimensions=(tdim,) if domain == "interior" else tuple(range(top + 1)),
        )

    def sub_element(self) -> FiniteElementBase:
        return self._parts[0]

    def sub_elements(self) -> list[FiniteElementBase]:
        return [part[self.restriction_domain()] for part in self._parts[0].sub_elements()]

    def restriction_domain(self) -> str | Cell:
        return vars(self)["_domain"]

    def on(self, cell: Cell) -> FiniteElementBase:
        return self._parts[0].on(cell)[self.restriction_domain()]
