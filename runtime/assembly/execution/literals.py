"""Numbers that change from form to form, as in a loop over a load, become parameters of one kernel.

The first integrand of a shape keeps its literals, which gives the best code. When another differs from it only in
numbers, those become parameters. So a loop compiles twice, however long it is. Only this process's forms count, and
a form always gets the first template that fits it, so results repeat bit for bit.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from mcfc.algorithms.scalars import Parameter
from mcfc.algorithms.signature import signature
from mcfc.expr.arithmetic import Product
from mcfc.expr.core import Expr
from mcfc.expr.literals import ScalarValue, number, value_of
from mcfc.forms.grouping import Region, skeleton_of
from mcfc.forms.preprocessing import IntegralData
from mcfc.runtime.assembly.indexing.recent import Recent

#: The shapes of integrands that are remembered.
_SHAPES = 256


class _Gap(NamedTuple):
    """A number of an integrand: `factor` times a parameter, or without one just `factor`."""

    factor: float
    parameter: int | None = None


def _parameters(template: Sequence[_Gap], numbers: Sequence[float]) -> list[float] | None:
    """Return the parameters with which a template gives some numbers, if there are any."""
    values: dict[int, float] = {}
    for (factor, parameter), wanted in zip(template, numbers, strict=True):
        value = 1 if parameter is None else values.setdefault(parameter, wanted / factor)
        if factor * value != wanted:
            return None
    return list(values.values())


def _template(samples: Sequence[Sequence[float]]) -> list[_Gap]:
    """Numbers that stay in a ratio of ±2ⁿ share a parameter, so that the compiler still sees what they have in common.

    Differentiation makes such numbers, and the symmetry of a tangent depends on them.
    """
    gaps = []
    #: For the mantissas that a parameter has in the samples, its number and its first value.
    known: dict[tuple[float, ...], tuple[int, float]] = {}
    for column in zip(*samples, strict=True):
        if len(set(column)) == 1:
            gaps.append(_Gap(column[0]))
            continue
        unit = math.copysign(math.ldexp(1, math.frexp(column[0])[1]), column[0])
        parameter, first = known.setdefault(tuple(value / unit for value in column), (len(known), column[0]))
        gaps.append(_Gap(column[0] / first, parameter))
    return gaps


class _Shape:
    """The templates of the integrands that differ only in numbers, from the most special to the most general."""

    def __init__(self) -> None:
        self.samples: list[Sequence[float]] = []
        self.templates: list[list[_Gap]] = []

    def fitted(self, numbers: Sequence[float]) -> tuple[list[_Gap], list[float]]:
        for template in self.templates:
            if (values := _parameters(template, numbers)) is not None:
                return template, values
        self.samples.append(numbers)
        self.templates.append(_template(self.samples))
        return self.templates[-1], _parameters(self.templates[-1], numbers) or []


_shapes: Recent[_Shape] = Recent(_SHAPES)


def _is_ordinary(node: Expr) -> bool:
    """Tell whether a node is a number whose ratios to others cannot overflow. A change of sign is no number."""
    return isinstance(node, ScalarValue) and 1e-100 < abs(node.value) < 1e100 and node.value != -1


def with_changing_numbers_as_parameters(integral: IntegralData) -> IntegralData:
    skeleton, literals = skeleton_of(integral.integrand, _is_ordinary)
    if not literals:
        return integral
    rows, terminals = skeleton.without_terminals()
    context = integral.kind, integral.rule, integral.domain
    shape = _shapes.get((rows, signature(terminals, integral.coefficients(), context)), _Shape)
    template, values = shape.fitted([float(value_of(literal)) for literal in literals])
    if not values:
        return integral
    first = len(integral.regions[0].parameters)
    fillers = [
        literal if gap.parameter is None else Product(number(gap.factor), Parameter(first + gap.parameter))
        for gap, literal in zip(template, literals, strict=True)
    ]
    regions = tuple(Region(region.tags, (*region.parameters, *map(number, values))) for region in integral.regions)
    return dataclasses.replace(integral, integrand=skeleton.filled(fillers), regions=regions)
