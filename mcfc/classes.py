"""Every class of expression node under its name, for `isinstance` in algorithms."""

from mcfc.expr.core import CLASSES, Expr

globals().update(CLASSES)
__all__ = ["Expr"]
__all__ += sorted(set(CLASSES) - {"Asinh", "Component", "ImagTimesI", "Log1p", "Parameter", "SeamTurn"})
