"""What the language's syntax means.

`a + b`, `A.T`, `cell.n` and `f*dx` are methods of the lowest classes, but higher layers build their results. So that
imports run one way, such a method calls its entry here, and `mcfc.meanings` fills all the entries in.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

Meaning = Callable[..., Any]

#: One of + − * / and ** on two values, and a product that never sums over a repeated index.
arithmetic: Meaning
product: Meaning
absolute: Meaning
real: Meaning
imag: Meaning
#: By the symbol of the comparison.
comparisons: Mapping[str, Meaning]
subscript: Meaning
as_tensor: Meaning
transpose: Meaning
restrict: Meaning
partial_derivative: Meaning
evaluate: Meaning
text: Meaning
latex: Meaning
#: What pickle stores of an expression.
reduce: Meaning
#: The classes of geometric quantities, by name.
quantities: Mapping[str, Meaning]
coordinate_element: Meaning
#: The form of an integrand and a measure.
integrate: Meaning
action: Meaning
replace: Meaning
