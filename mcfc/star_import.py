"""Lets the language gain names without breaking the programs that say `from mcfc import *`."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

#: Names that the first release did not have. A program written for it may use them for things of its own.
_LATER_NAMES = frozenset({
    "BasixElement", "CellEdgeVectors", "CellVertices", "FacetEdgeVectors", "FacetJacobian", "FacetJacobianDeterminant",
    "FacetJacobianInverse", "Jacobian", "JacobianDeterminant", "JacobianInverse", "MixedFunctionSpace",
    "QuadratureElement", "RidgeJacobian", "RidgeJacobianDeterminant", "RidgeJacobianInverse", "conj", "dr",
    "extract_blocks", "imag", "prism", "pyramid", "real",
})  # fmt: skip


class _Language(ModuleType):
    @property
    def __all__(self) -> list[str]:
        """The public names, but for the later ones to which the caller has given another meaning."""
        ours = vars(self)
        theirs = sys._getframe(1).f_locals
        taken = {name for name in _LATER_NAMES if name in theirs and theirs[name] is not ours[name]}
        return [name for name in ours["__all__"] if name not in taken]

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle stores the modules that a function uses, but knows only the plain class of modules.
        return importlib.import_module, (self.__name__,)


def spare_variables(module_name: str) -> None:
    """Make a star import of this module leave alone what the importer keeps under one of the later names."""
    sys.modules[module_name].__class__ = _Language
