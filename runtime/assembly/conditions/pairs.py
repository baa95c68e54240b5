"""The values and the conditions of a complex problem, as those of its real forms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from mcfc.algorithms.traversal import extract_type
from mcfc.codegen.fem.pairs import paired
from mcfc.codegen.spec.complex_forms import paired_coefficient, real_expression
from mcfc.errors import InputError
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient, name_of
from mcfc.expr.geometry import SpatialCoordinate
from mcfc.operators.foreign import as_expression, is_foreign
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC, listed
from mcfc.runtime.assembly.execution.values import Batch, Rows, Values, as_values, lookup
from mcfc.runtime.meshes.moved import Moved
from mcfc.runtime.spaces.function import paired_value


def _is_expression(value: object) -> bool:
    return isinstance(value, Expr) or is_foreign(value)


class PairedBC(DirichletBC):
    """It follows the value of the complex condition, which the user may set again."""

    def __init__(self, bc: DirichletBC) -> None:
        self.original = bc
        self.element = paired(bc.element)
        self.part = paired(bc.part)
        self.tags = bc.tags
        self.where = bc.where
        self.sub = bc.sub
        self.cells = bc.cells
        #: The last expression that was the value, and its parts.
        self._expression: tuple[object, Expr] | None = None

    @property
    def value(self) -> Any:  # type: ignore[override]
        value = self.original.value
        if not _is_expression(value):
            return paired_value("the value of a DirichletBC", self.original.part, value)
        if self._expression is None or self._expression[0] is not value:
            self._expression = value, real_expression(as_expression(value), self.original.part)
        return self._expression[1]


def paired_conditions(bcs: Any) -> list[PairedBC]:
    return list(map(PairedBC, listed(bcs)))


def paired_values(values: Values, sources: Iterable[Any], optional: Iterable[Any] = ()) -> dict[Any, Any]:
    """Convert the values of the coefficients in some forms, expressions and conditions."""
    values = as_values(values)
    sources = [source.original.value if isinstance(source, PairedBC) else source for source in sources]
    symbolic = [as_expression(x) for x in sources if _is_expression(x) or hasattr(x, "integrals")]
    result = {key: value for key, value in values.items() if key is Moved or isinstance(key, SpatialCoordinate)}
    for w in dict.fromkeys(w for source in symbolic for w in extract_type(source, Coefficient)):
        value = lookup(values, w)
        if isinstance(value, Rows):
            result[paired_coefficient(w)] = Rows(np.ascontiguousarray(to_host(value.array), complex).view(float))
        elif value is not None:
            result[paired_coefficient(w)] = paired_value(name_of(w), w.ufl_element(), value)
        elif w not in optional:
            raise InputError(f"no value was given for {name_of(w)} in {w.ufl_element()}")
    return Batch(result, values.count) if isinstance(values, Batch) else result
