"""Translation from FEniCSx's UFL into our language. Nothing imports this package until it meets such an object."""

from mcfc.fenicsx.elements import translate_space
from mcfc.fenicsx.expressions import translate_expression, translate_terminal
from mcfc.fenicsx.forms import translate_form

__all__ = ["translate_expression", "translate_form", "translate_space", "translate_terminal"]
