"""Complex equations, solved as real ones in the two parts. So Newton's method needs no holomorphic residual."""

from __future__ import annotations

from numbers import Real
from typing import Any

from mcfc.codegen.compiler import as_number_type
from mcfc.codegen.fem.pairs import REAL_TYPES
from mcfc.codegen.spec.complex_forms import View, paired_coefficient, real_form
from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.form_arguments import Coefficient
from mcfc.expr.literals import Zero
from mcfc.forms.form import Equation
from mcfc.operators.foreign import as_form, as_terminal
from mcfc.runtime.assembly.conditions.pairs import paired_conditions, paired_values
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.assembly.samples.assembly import coefficients_of
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.solvers.real import RealSolver, require_equation
from mcfc.runtime.spaces.function import Function, check_function
from mcfc.runtime.spaces.space import space_of


class ComplexSolver(RealSolver):
    def __init__(
        self,
        equation: Any,
        mesh: Mesh,
        bcs: Any = (),
        *,
        unknown: Any = None,
        jacobian: Any = None,
        preconditioner: Any = "auto",
        nullspace: Any = None,
        dtype: Any = "complex128",
        **options: Any,
    ) -> None:
        require_equation(equation)
        dtype = as_number_type(dtype)
        left = as_form(equation.lhs, "solve")
        require_mesh(mesh, left.cell())
        self._sources: list[Any] = paired_conditions(bcs)
        conditions = list(self._sources)
        self._sought = as_terminal(unknown)

        def in_parts(form: Any) -> Any:
            self._sources.append(as_form(form, "solve"))
            return real_form(self._sources[-1], View.MAP, mesh.ufl_domain())

        is_zero = isinstance(equation.rhs, Real | Zero) and equation.rhs == 0
        parts = Equation(in_parts(left), 0 if is_zero else in_parts(equation.rhs))
        if isinstance(nullspace, list | tuple) and left.arguments():
            element = left.arguments()[0].ufl_element()
            found = [interpolate(element, mesh, x, device=options.get("device"), dtype=dtype) for x in nullspace]
            nullspace = [
                (factor * x.to_host()).astype(dtype).view(REAL_TYPES[dtype]) for x in found for factor in (1, 1j)
            ]
        super().__init__(
            parts,
            mesh,
            conditions,
            unknown=paired_coefficient(self._sought) if isinstance(self._sought, Coefficient) else self._sought,
            jacobian=None if jacobian is None else in_parts(jacobian),
            preconditioner=in_parts(preconditioner) if hasattr(preconditioner, "integrals") else preconditioner,
            nullspace=nullspace,
            dtype=REAL_TYPES[dtype],
            **options,
        )
        # In real terms, the spectrum of a matrix that is not Hermitian surrounds 0, which slows GMRES to a crawl.
        self._linear.prefers_factors = True
        self.dtype = dtype
        self.space = space_of(mesh, left.arguments()[0].ufl_element())

    def _coefficients(self) -> list[Coefficient]:
        forms = [source for source in self._sources if hasattr(source, "integrals")]
        bcs = [source.original for source in self._sources if hasattr(source, "original")]
        return [*(w for form in forms for w in form.coefficients()), *coefficients_of(bcs)]

    def approximate_inverse(self, values: Values = None) -> Any:
        raise UnsupportedError("approximate_inverse is for real problems only")

    def solve(self, values: Values = None, out: Function | None = None, *, reuse_matrix: bool = False) -> Function:
        if not isinstance(out, Function | None):
            raise InputError(f"out: expected a Function, not {type(out).__name__}")
        if out is not None:
            check_function("out", out, self.space, self.device)
            if out.dtype != self.dtype:
                raise InputError(f"out: the Function holds {out.dtype}, but the solver {self.dtype}")
        values = paired_values(values, self._sources, optional=[self._sought])
        parts = super().solve(values, None if out is None else out.parts, reuse_matrix=reuse_matrix)
        return out or Function(
            self.space.element, self.mesh, parts.dofs.view(self.dtype), device=self.device, dtype=self.dtype
        )
