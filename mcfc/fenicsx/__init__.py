"""Translation from FEniCSx's UFL into our language. Nothing imports this package until it meets such an object."""

from mcfc.fenicsx.elements import label_of, support_in, translate_space
from mcfc.fenicsx.expressions import translate_expression, translate_terminal
from mcfc.fenicsx.forms import domains_of, has_complex_literal, part_over, translate_form

__all__ = [
    "domains_of", "has_complex_literal", "label_of", "part_over", "support_in", "translate_expression",
    "translate_form", "translate_space", "translate_terminal",
]  # fmt: skip
