"""Objects of FEniCSx's UFL are translated wherever ours are expected. UFL is imported only when one is met."""

from __future__ import annotations

import functools
from typing import Any

from mcfc.errors import FormError
from mcfc.expr.core import Expr
from mcfc.forms.form import Form


@functools.lru_cache(256)
def _is_from_ufl(kind: type) -> bool:
    return any(base.__module__.startswith("ufl.") for base in kind.__mro__)


def is_foreign(value: object) -> bool:
    """Tell whether an object is one of FEniCSx's UFL, without importing that."""
    return _is_from_ufl(type(value))  # type: ignore[arg-type]


def as_form(form: Any, what: str = "assembly") -> Form:
    """Return a form of ours, or the translation of one from FEniCSx."""
    if is_foreign(form):
        from mcfc.fenicsx import translate_form  # imports ufl

        return translate_form(form)
    if not isinstance(form, Form):
        hint = "; multiply by a measure such as dx" if isinstance(form, Expr) else ""
        raise FormError(f"{what}: expected a form, not {type(form).__name__}{hint}")
    return form


def as_terminal(value: object) -> Any:
    """Return our coefficient for a coefficient or a constant from FEniCSx, and anything else as it is."""
    if isinstance(value, Expr | str) or not is_foreign(value):
        return value
    from mcfc.fenicsx import translate_terminal

    return translate_terminal(value)


def as_expression(value: object) -> Any:
    """Return the translation of an expression or a form from FEniCSx, and anything else as it is."""
    if not is_foreign(value):
        return value
    from mcfc.fenicsx import translate_expression

    return translate_expression(value) if hasattr(value, "ufl_free_indices") else as_form(value)
