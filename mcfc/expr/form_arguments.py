"""Arguments and coefficients: the functions that a form depends on."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Mapping
from numbers import Integral
from types import FrameType
from typing import Any, cast

from mcfc.cells import CellLike, as_domain
from mcfc.elements.classes import EnrichedElement, FiniteElement, FiniteElementBase, TensorElement, components
from mcfc.elements.spaces import FunctionSpace, as_space
from mcfc.errors import FormError, user_frame
from mcfc.expr.core import ONE_SIDED, VARYING, Expr, Identifier, Shape, Terminal
from mcfc.expr.indexing import tabulated

_argument_numbers = itertools.count(2)
_names: weakref.WeakKeyDictionary[Expr, str] = weakref.WeakKeyDictionary()


def is_constant(element: FiniteElementBase, component: int | None = None) -> bool:
    """Tell whether a component has one value on the whole mesh."""
    return all(part.family() == "Real" for part in element.primitives(component))


def is_single_valued(element: FiniteElementBase, component: int) -> bool:
    """Tell whether a component has the same value on both sides of a facet."""
    return all(part.sobolev_space() in ("H1", "H2", "trace") for part in element.primitives(component))


class FormArgument(Terminal):
    __slots__ = ()

    @classmethod
    def restore(cls, *data: Any) -> Any:
        space, _ = data
        element = space.element
        single_valued = any(is_single_valued(element, n) for n in range(element.value_size()))
        flags = (0 if is_constant(element) else VARYING) | (0 if single_valued else ONE_SIDED)
        node = cls._node((), element.value_shape(), data=data, domain=space.domain, flags=flags, kind=repr(element))
        if isinstance(node, Argument):
            object.__setattr__(node, "depends", frozenset([node]))
        return node

    def ufl_function_space(self) -> FunctionSpace:
        return self.data[0]

    def ufl_element(self) -> FiniteElementBase:
        return self.data[0].element

    element = ufl_element

    def sort_key(self) -> Any:
        return self.data[1]


class Argument(FormArgument):
    """A placeholder for each basis function. Arguments are the axes of the assembled tensor, by rising number."""

    __slots__ = ()

    def __new__(cls, element: Any, number: int | None = None) -> Argument:
        if number is not None and not (isinstance(number, Integral) and number >= 0):
            raise FormError(f"the number of an argument is an integer from 0, not {number!r}")
        return cls.restore(as_space(element), next(_argument_numbers) if number is None else int(number))

    def number(self) -> int:
        return self.data[1]

    count = number


class Coefficient(FormArgument):
    """A function whose value is given at assembly. `name` is for messages and generated code."""

    __slots__ = ()

    def __new__(cls, element: Any, name: str | None = None) -> Coefficient:
        coefficient = cls.restore(as_space(element), Identifier())
        if isinstance(name, str):
            set_name(coefficient, name)
        return coefficient

    def count(self) -> int:
        return self.data[1].count


class Constant(Coefficient):
    """A coefficient with one value on the whole mesh."""

    __slots__ = ()

    def __new__(cls, domain: Any, shape: Shape = (), name: str | None = None) -> Any:
        if isinstance(domain, int | float | tuple | list):
            raise FormError(f"Constant takes a cell, not the value {domain!r}; give the value at assembly")
        domain = as_domain(domain)
        element: FiniteElementBase = FiniteElement("Real", domain.cell, 0)
        return super().__new__(
            cls, FunctionSpace(domain, TensorElement(element, shape=shape) if shape else element), name
        )


def VectorConstant(domain: CellLike, dim: int | None = None, name: str | None = None) -> Constant:
    """Return a coefficient that is one vector on the whole mesh."""
    return Constant(domain, (as_domain(domain).cell.gdim if dim is None else dim,), name)


def TensorConstant(
    domain: CellLike,
    shape: Shape | None = None,
    symmetry: bool | Mapping[Shape, Shape] | None = None,
    name: str | None = None,
) -> Constant:
    """Return a coefficient that is one tensor on the whole mesh."""
    domain = as_domain(domain)
    element = TensorElement("Real", domain.cell, 0, shape, symmetry)
    return cast(Constant, Coefficient.__new__(Constant, FunctionSpace(domain, element), name))


def TestFunction(element: FiniteElementBase | FunctionSpace) -> Argument:
    """Return the argument that gives the rows of a matrix, or the entries of a vector."""
    return Argument(element, 0)


def TrialFunction(element: FiniteElementBase | FunctionSpace) -> Argument:
    """Return the argument that gives the columns of a matrix."""
    return Argument(element, 1)


def _parts(element: FiniteElementBase) -> list[Shape]:
    if isinstance(element, EnrichedElement):
        return _parts(element.summands()[0])
    if isinstance(element, TensorElement):
        return [element.base.value_shape()] * len(element.copies)
    return [part.value_shape() for part in element.sub_elements()]


_sub_elements: weakref.WeakKeyDictionary[Expr, FiniteElementBase] = weakref.WeakKeyDictionary()


def split(function: Expr) -> tuple[Expr, ...]:
    """Return the parts of a function in a mixed space, each in the shape of its sub-element."""
    element = function.ufl_element() if isinstance(function, FormArgument) else _sub_elements.get(function)
    if element is None:
        if isinstance(function, Expr) and function.ufl_shape:
            return tuple(function)
        raise FormError(f"split takes an argument, a coefficient or a part of one, not {function!r}")
    flat = iter([function[index] for index in components(function.ufl_shape)])
    parts = tuple(tabulated(shape, lambda _: next(flat)) for shape in _parts(element))
    if len(parts) == element.num_sub_elements():
        _sub_elements.update(zip(parts, element.sub_elements(), strict=True))
    return parts or (function,)


def TestFunctions(element: FiniteElementBase | FunctionSpace) -> tuple[Expr, ...]:
    """Return the test function of a mixed element, split into its parts."""
    return split(TestFunction(element))


def TrialFunctions(element: FiniteElementBase | FunctionSpace) -> tuple[Expr, ...]:
    """Return the trial function of a mixed element, split into its parts."""
    return split(TrialFunction(element))


def Arguments(element: FiniteElementBase | FunctionSpace, number: int | None = None) -> tuple[Expr, ...]:
    """Return an argument of a mixed element, split into its parts."""
    return split(Argument(element, number))


def Coefficients(element: FiniteElementBase) -> tuple[Expr, ...]:
    """Return a new coefficient of a mixed element, split into its parts."""
    return split(Coefficient(element))


# pytest would otherwise collect these from any test module that imports the language.
vars(TestFunction)["__test__"] = vars(TestFunctions)["__test__"] = False


def set_name(function: Expr, name: str) -> None:
    """Name a function, unless it has a name."""
    _names.setdefault(function, name)


def given_name(function: Expr) -> str | None:
    return _names.get(function)


def name_of(function: Any) -> str:
    """Return the name that a coefficient was given, else that of the user's variable for it, else w_<count>."""
    if function in _names:
        return _names[function]
    frame: FrameType | None = user_frame()[0]
    while frame is not None:
        for name, value in (*frame.f_locals.items(), *frame.f_globals.items()):
            if value is function and name.isidentifier():
                return name
        frame = frame.f_back
    return f"w_{function.count()}"
