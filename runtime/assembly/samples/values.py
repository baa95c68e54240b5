"""Values of which some have a leading axis of samples."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfc.codegen.fem.layout import layout_of
from mcfc.errors import InputError
from mcfc.expr.form_arguments import Coefficient, is_constant, name_of
from mcfc.runtime.arrays import is_on_host, number_array, to_host
from mcfc.runtime.assembly.execution.values import Values, as_values, lookup
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.spaces.function import Function, check_function
from mcfc.runtime.spaces.space import space_of


@dataclass(frozen=True)
class Samples:
    """`varying` has a row for each sample: of dofs, or a value that is the same everywhere."""

    count: int
    shared: dict[Any, Any]
    varying: dict[Coefficient, np.ndarray]

    def __getitem__(self, chosen: slice | np.ndarray) -> Samples:
        count = len(np.arange(self.count)[chosen])
        return Samples(count, self.shared, {w: rows[chosen] for w, rows in self.varying.items()})

    def one(self, n: int) -> dict[Any, Any]:
        return self.shared | {w: rows[n] for w, rows in self.varying.items()}

    def adding(self, coefficient: Coefficient, rows: np.ndarray) -> Samples:
        return Samples(self.count, self.shared, self.varying | {coefficient: rows})


def _rows(coefficient: Coefficient, value: Any, mesh: Mesh) -> np.ndarray | None:
    """Return the samples of a value, or None if it is a single one."""
    if isinstance(value, list | tuple) and value and all(isinstance(part, Function) for part in value):
        space = space_of(mesh, coefficient.ufl_element())
        for part in value:
            check_function(name_of(coefficient), part, space, part.device)
        return np.array([part.to_host() for part in value])
    if value is None or callable(value) or isinstance(value, Function):
        return None
    element = coefficient.ufl_element()
    dofs = layout_of(element).size if is_constant(element) else space_of(mesh, element).size
    single = element.value_shape(), (dofs,)
    if dofs == 1 and np.shape(value) == (1,) and not element.value_shape():  # one sample, however few that is
        return to_host(value)
    if not is_on_host(value):
        value = value if value.shape in single else to_host(value)
    else:
        value = number_array(name_of(coefficient), value)
    if value.shape in single or not value.shape:
        return None
    if value.shape[1:] not in single:
        raise InputError(
            f"{name_of(coefficient)}: expected a value of shape {single[0]} or {dofs} dofs, alone or for each "
            f"sample, but found shape {value.shape}"
        )
    return value


def samples_of(values: Values | Samples, coefficients: Iterable[Coefficient], mesh: Mesh) -> Samples:
    if isinstance(values, Samples):
        return values
    values = as_values(values)
    found = {w: _rows(w, lookup(values, w), mesh) for w in coefficients}
    varying = {w: rows for w, rows in found.items() if rows is not None}
    counts = {len(rows) for rows in varying.values()}
    if len(counts) > 1:  # beside more samples, one number in a row is a shared constant's vector of dofs
        varying = {w: rows for w, rows in varying.items() if rows.shape != (1,)}
        counts = {len(rows) for rows in varying.values()}
    if len(counts) != 1 or 0 in counts:
        listed = (
            ", ".join(f"{len(rows)} of {name_of(w)}" for w, rows in varying.items()) or "no value with such an axis"
        )
        raise InputError(f"expected one number of samples, on the leading axis of some values, but found {listed}")
    return Samples(counts.pop(), values, varying)
