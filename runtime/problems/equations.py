"""An equation as real assemblies. A complex one is solved for its two parts, and so need not be holomorphic."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

from mcfc.algorithms.complex_arithmetic import check_sesquilinear
from mcfc.codegen.compiler import as_dtype, as_number_type, is_complex
from mcfc.codegen.spec.complex_forms import View, paired_coefficient, real_form
from mcfc.errors import FormError, InputError, UnsupportedError
from mcfc.expr.form_arguments import Argument, Coefficient, TestFunction
from mcfc.expr.literals import Zero
from mcfc.forms.form import Form
from mcfc.forms.measures import dx
from mcfc.forms.preprocessing import rules_and_integrands
from mcfc.operators.derivative import derivative
from mcfc.operators.foreign import as_form, as_terminal
from mcfc.runtime.assembly.conditions.constraints import constraints_on
from mcfc.runtime.assembly.conditions.dirichlet import DirichletBC
from mcfc.runtime.assembly.conditions.pairs import paired_conditions, paired_values
from mcfc.runtime.assembly.execution.values import Values, with_points_checked
from mcfc.runtime.assembly.real import Assembly
from mcfc.runtime.assembly.samples import coefficients_of
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.problems.laws import Law
from mcfc.runtime.spaces.space import space_of


def forms_of(equation: Any, unknown: Any, jacobian: Any, laws: Sequence[Law] = ()) -> tuple[Form, Form]:
    """Return the bilinear and the linear form."""
    if not (hasattr(equation, "lhs") and hasattr(equation, "rhs")):
        raise InputError(f"expected an equation, a == L or F == 0, not {type(equation).__name__}")
    left = as_form(equation.lhs, "solve")
    right = equation.rhs
    is_zero = isinstance(right, Real | Zero) and right == 0
    if not all(isinstance(law, Law) for law in laws) or (laws and len(left.arguments()) == 2):
        raise InputError("laws: expected Laws, and an equation F == 0")
    if len(left.arguments()) == 2:
        test = TestFunction(left.arguments()[0].ufl_function_space())
        return left, as_form(Zero((), (), left.ufl_domain(), [test]) * dx if is_zero else right, "solve")
    if len(left.arguments()) != 1:
        raise FormError(f"solve: the left side needs 1 or 2 arguments, not {len(left.arguments())}")
    residual = left if is_zero else left - as_form(right, "solve")
    if not isinstance(unknown, Coefficient) or unknown not in [
        *residual.coefficients(),
        *(w for law in laws for w in law.coefficients()),
    ]:
        raise InputError("solve: for F == 0, give as unknown= the Coefficient of F that is sought")
    if jacobian is not None:
        return as_form(jacobian, "solve"), residual
    trial = Argument(unknown.ufl_function_space(), 1)
    through_laws = [derivative(residual, law.value, law.change(unknown, trial)) for law in laws]
    return sum(through_laws, derivative(residual, unknown, trial)), residual


def _is_sesquilinear(form: Form, mesh: Mesh) -> bool:
    try:
        for _, _, scalar in rules_and_integrands(form, mesh.ufl_domain()):
            check_sesquilinear(scalar)
    except FormError:
        return False
    return True


class Equations:
    """`a` and `L` are the real assemblies of the matrix and the vector, or of the Jacobian and the residual."""

    def __init__(
        self,
        equation: Any,
        mesh: Mesh,
        bcs: list[DirichletBC],
        unknown: Any,
        jacobian: Any,
        preconditioner: Any,
        laws: Sequence[Law],
        must_be_matrix_free: bool,
        options: dict[str, Any],
    ) -> None:
        self.sought = as_terminal(unknown)
        self.forms = forms_of(equation, self.sought, jacobian, laws)
        self.is_nonlinear = len(as_form(equation.lhs).arguments()) == 1
        self.mesh = require_mesh(mesh, self.forms[0].cell())
        self.dtype = as_number_type(options.get("dtype", "float64"))
        self.must_be_matrix_free = must_be_matrix_free
        self._bcs = bcs
        self._given = [*self.forms, *([] if preconditioner is None else [as_form(preconditioner, "solve")])]
        if self.is_nonlinear and self.sought in coefficients_of(bcs):
            raise InputError("solve: the value of a DirichletBC holds the unknown; impose that condition weakly")
        forms = self._given
        #: The unknown, as the real forms have it.
        self.unknown = self.sought
        #: Whether the real matrix stands for a complex one.
        self.in_pairs = is_complex(self.dtype) and _is_sesquilinear(forms[0], mesh)
        if is_complex(self.dtype):
            views = View.TANGENT if self.is_nonlinear else View.MAP, View.MAP, View.MAP
            forms = [real_form(form, view, mesh.ufl_domain()) for form, view in zip(forms, views, strict=False)]
            self.unknown = paired_coefficient(self.sought) if self.is_nonlinear else None
            bcs = list(paired_conditions(bcs))
        self._conditions = bcs
        options = options | {"dtype": as_dtype(self.dtype)}
        self.a = Assembly(forms[0], mesh, **options)
        self.device = options["device"] = self.a.device
        self.L = Assembly(forms[1], mesh, **options)
        spaces = (*self.a.spaces, *self.L.spaces)
        if len(self.L.spaces) != 1 or len(spaces) != 3 or not all(space.same_as(spaces[0]) for space in spaces):
            raise FormError(
                "solve: expected a bilinear and a linear form with all arguments in one space, found "
                + " and ".join(f"({', '.join(str(s.element) for s in x.spaces)})" for x in (self.a, self.L))
            )
        #: The user's space.
        self.space = space_of(mesh, self.forms[0].arguments()[1].ufl_element())
        self.preconditioner = Assembly(forms[2], mesh, device=self.device, dtype=self.a.dtype) if forms[2:] else None
        if self.preconditioner and [own.same_as(spaces[0]) for own in self.preconditioner.spaces] != [True, True]:
            raise FormError(f"preconditioner: expected a bilinear form with both arguments in {self.space.element}")
        (self.constraints,) = constraints_on(bcs, [spaces[1]], self.device, self.a.dtype)
        if laws and is_complex(self.dtype):
            raise UnsupportedError("pointwise laws are for real problems")
        self.laws = [law.on(mesh, self.device, self.a.dtype) for law in laws]

    def coefficients(self) -> list[Coefficient]:
        sources: list[Form | Law] = [*self._given, *(placed.law for placed in self.laws)]
        return [*(w for source in sources for w in source.coefficients()), *coefficients_of(self._bcs)]

    def real_values(self, values: Values) -> dict[Any, Any]:
        """Return the user's values as those of the real assemblies."""
        values = with_points_checked(values, self.mesh)
        if not is_complex(self.dtype):
            return values
        return paired_values(values, [*self._given, *self._conditions], optional=[self.sought])
