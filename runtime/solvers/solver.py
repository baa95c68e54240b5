"""Solving equations."""

from __future__ import annotations

from typing import Any

from mcfc.codegen.compiler import is_complex
from mcfc.runtime.assembly.execution.values import Values, device_of
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.solvers.complex import ComplexSolver
from mcfc.runtime.solvers.real import RealSolver
from mcfc.runtime.spaces.function import Function


class Solver(RealSolver):
    """Solves a == L, or F == 0 for an `unknown` by Newton's method, again and again with the same kernels.

    method: "cg", "minres", "gmres", "direct", or "auto", which picks by the matrix and falls back on LU factors.
    preconditioner: "multigrid", "jacobi", "amg", "none", or "auto", which picks one of the first two. Or a bilinear
        form, of which each field's own block is applied with multigrid or Jacobi.
    nullspace: values or expressions that span the null space. By default constants and rigid motions are tried.
    matrix_free: True, False, or the storage of an operator. By default a large system takes the cheaper product.
    rtol, atol, max_iterations: of the linear method, or for F == 0 of Newton's, whose steps use `linear_rtol`.
    jacobian: a form to use in place of the derivative of F.
    Other options are those of Assembler.
    """

    def __new__(cls, *_: Any, **options: Any) -> Solver:
        return super().__new__(_ForComplexNumbers if is_complex(options.get("dtype", "float64")) else cls)


class _ForComplexNumbers(ComplexSolver, Solver):
    """What `Solver` makes for a complex type."""


def solve(
    equation: Any, mesh: Mesh, values: Values = None, bcs: Any = (), *, out: Function | None = None, **options: Any
) -> Function:
    """Solve a == L or F == 0 once. The options are those of Solver."""
    options["device"] = device_of(options.get("device"), values, out)
    return Solver(equation, mesh, bcs, **options).solve(values, out)
