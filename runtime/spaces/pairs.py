"""Complex values on the host, as real ones for the paired element."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcfc.codegen.fem.pairs import origins, paired
from mcfc.elements.classes import FiniteElementBase
from mcfc.runtime.arrays import number_array
from mcfc.runtime.spaces.interpolation import is_uniform, sample, uniform_value


def _in_parts(element: FiniteElementBase, values: np.ndarray) -> np.ndarray:
    """From (components, ...) complex numbers to the paired element's (components, ...)."""
    return np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])[origins(element)]


def paired_on_host(what: str, element: FiniteElementBase, value: Any) -> Any:
    """Take a callable, a value that is the same everywhere, or a vector of dofs."""
    if callable(value):
        return lambda x: _in_parts(element, sample(what, element, value, x.T, complex))
    array = number_array(what, value)
    if array.ndim == 1 and not is_uniform(element, array):
        return np.ascontiguousarray(array, complex).view(float)
    return _in_parts(element, uniform_value(what, element, array, complex)).reshape(paired(element).value_shape())
