"""Assembly of forms."""

from __future__ import annotations

from typing import Any

from mcfc.codegen.compiler import is_complex
from mcfc.runtime.assembly.complex import ComplexAssembler
from mcfc.runtime.assembly.execution.values import Values, device_of
from mcfc.runtime.assembly.operators.matrix import Matrix
from mcfc.runtime.assembly.real import RealAssembler
from mcfc.runtime.meshes.mesh import Mesh


class Assembler(RealAssembler):
    """A form on a mesh and a device. Kernels and index maps are built once, when they are first needed.

    bcs: conditions whose rows and columns become those of the identity, and whose values go into a vector.
    lifting: for a vector with conditions, the bilinear form whose action on their values is subtracted.
    schedule: a Schedule or its name.
    tune: if true, the first use times `schedules` and keeps the fastest. "atomics" lets those with atomics take part.
    kernels: kernels of this form, perhaps transformed, for `assemble` to run in place of its own.
    """

    def __new__(cls, *_: Any, **options: Any) -> Assembler:
        return super().__new__(_ForComplexNumbers if is_complex(options.get("dtype", "float64")) else cls)


class _ForComplexNumbers(ComplexAssembler, Assembler):
    """What `Assembler` makes for a complex type."""


def assemble(form: Any, mesh: Mesh, values: Values = None, *, out: Any = None, **options: Any) -> Any:
    """Assemble a form once. The options are those of Assembler."""
    options["device"] = device_of(options.get("device"), values, out)
    return Assembler(form, mesh, **options).assemble(values, out)


def assemble_system(
    a: Any, L: Any, mesh: Mesh, values: Values = None, bcs: Any = (), **options: Any
) -> tuple[Matrix, Any]:
    """Return the matrix and the vector of a == L, with the conditions applied so that symmetry is kept."""
    return (
        assemble(a, mesh, values, bcs=bcs, **options),
        assemble(L, mesh, values, bcs=bcs, lifting=a if bcs else None, **options),
    )
