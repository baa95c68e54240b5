"""Assembly of forms that are built on DOLFINx objects, in DOLFINx's own numbering.

The names of `dolfinx.fem.petsc` are here too. They need DOLFINx, and so are imported when they are asked for.
"""

import importlib
from typing import TYPE_CHECKING

from mcfc.runtime.dolfinx.assembler import Assembler, assemble

if TYPE_CHECKING:
    from mcfc.runtime.dolfinx.petsc import apply_lifting, assemble_matrix, assemble_vector, create_matrix  # noqa: F401
    from mcfc.runtime.dolfinx.problems import LinearProblem, NonlinearProblem  # noqa: F401

__all__ = ["Assembler", "assemble"]
_MODULES = {
    **dict.fromkeys(("LinearProblem", "NonlinearProblem"), f"{__name__}.problems"),
    **dict.fromkeys(("apply_lifting", "assemble_matrix", "assemble_vector", "create_matrix"), f"{__name__}.petsc"),
    **dict.fromkeys(("assign", "create_vector", "set_bc"), "dolfinx.fem.petsc"),
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    importlib.import_module(f"{__name__}.petsc")
    return getattr(importlib.import_module(_MODULES[name]), name)
