"""Assembly of forms that are built on DOLFINx objects, in DOLFINx's own numbering."""

from mcfc.runtime.dolfinx.assembler import Assembler, assemble

__all__ = ["Assembler", "assemble"]
