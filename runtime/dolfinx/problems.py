"""The problems of `dolfinx.fem.petsc`, with their arguments and members. PETSc solves, and our kernels assemble."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import dolfinx
from dolfinx.fem.petsc import assign, create_vector, set_bc
from petsc4py import PETSc

from mcfc.errors import InputError
from mcfc.runtime.dolfinx import petsc
from mcfc.runtime.dolfinx.assembler import holds
from mcfc.runtime.dolfinx.local import Source, compiled, each


def _spaces(forms: Any, axis: int) -> list[Any]:
    """Return the space of each row, or each column, of some bilinear forms."""
    rows = forms if isinstance(forms, list) else [[forms]]
    lines = rows if axis == 0 else zip(*rows, strict=True)
    found: list[Any] = [next((own.form for own in line if own is not None), None) for line in lines]
    if any(form is None for form in found):
        raise InputError("a row or a column has no form; give a ufl.ZeroBaseForm there")
    return [sorted(form.arguments(), key=lambda v: v.number())[axis].ufl_function_space() for form in found]


def _update_ghosts(vector: Any, is_summed: bool) -> None:
    mode = PETSc.InsertMode.ADD if is_summed else PETSc.InsertMode.INSERT
    for own in vector.getNestSubVecs() if vector.getType() == PETSc.Vec.Type.NEST else [vector]:
        own.ghostUpdate(mode, PETSc.ScatterMode.REVERSE if is_summed else PETSc.ScatterMode.FORWARD)


class _Problem:
    """What a linear and a nonlinear problem share: a matrix, a preconditioner's, two vectors and a solver."""

    def __init__(
        self, matrix: Any, vector: Any, P: Any, bcs: Sequence[Any] | None, kind: Any, **compiling: Any
    ) -> None:
        compiling["entity_maps"] = compiling["entity_maps"] or ()

        def source(form: Any) -> Source:
            return getattr(form, "mcfc_source", None) or Source(form, **compiling)

        self._matrix, self._vector, self._P = (each(source, forms) for forms in (matrix, vector, P))
        self.bcs = list(bcs or ())
        self._is_blocked = isinstance(self._matrix, list)
        self._rows, self._columns = _spaces(self._matrix, 0), _spaces(self._matrix, 1)
        self.A = petsc.create_matrix(self._matrix, kind)
        self.P_mat = None if P is None else petsc.create_matrix(self._P, kind)
        if self.A.getType() == PETSc.Mat.Type.NEST:
            kind = PETSc.Vec.Type.NEST
        else:
            kind = PETSc.Vec.Type.MPI if self._is_blocked else None
        self.b, self.x = (
            create_vector(own if self._is_blocked else own[0], kind) for own in (self._rows, self._columns)
        )
        self._offsets = self.b.getAttr("_blocks")

    @property
    def preconditioner(self) -> Any:
        """The preconditioner's form, which FFCx compiles when it is asked for."""
        return each(compiled, self._P)

    def _configure(self, solver: Any, krylov: Any, u: Any, prefix: str, options: dict[str, Any] | None) -> None:
        if not prefix:
            raise ValueError("petsc_options_prefix cannot be empty")
        solver.setOptionsPrefix(prefix)
        for name in ("A", "P_mat", "b", "x"):
            if getattr(self, name) is not None:
                getattr(self, name).setOptionsPrefix(f"{prefix}{name}_")
        database: Any = PETSc.Options(prefix)
        for name, value in (options or {}).items():
            database[name] = value
        if options is not None:
            solver.setFromOptions()
        for name in options or ():
            del database[name]
        if self.A.getType() == PETSc.Mat.Type.NEST:
            names = [str(n) if own.name == "f" else f"{own.name}_{n}" for n, own in enumerate(u)]
            krylov.getPC().setFieldSplitIS(*zip(names, self.A.getNestISs()[0], strict=True))

    def _assemble_matrices(self, matrix: Any, preconditioner: Any) -> None:
        for target, forms in ((matrix, self._matrix), (preconditioner, self._P)):
            if forms is not None:
                target.zeroEntries()
                petsc.assemble_matrix(target, forms, self.bcs).assemble()

    def _conditions(self, spaces: list[Any]) -> list[list[Any]]:
        return [[bc for bc in self.bcs if holds(space, bc)] for space in spaces]

    def _assemble_vector(self, b: Any, x: Any, alpha: float) -> None:
        """With an x, the conditions hold for the step from there."""
        b.setAttr("_blocks", self._offsets)
        petsc.assemble_vector(petsc.zeroed(b), self._vector)
        petsc.apply_lifting(
            b, self._matrix if self._is_blocked else [self._matrix], self._conditions(self._columns), x, alpha
        )
        _update_ghosts(b, is_summed=True)
        by_row = self._conditions(self._rows)
        set_bc(b, by_row if self._is_blocked else by_row[0], x, alpha)

    def _assign(self, x: Any, u: Any) -> None:
        x.setAttr("_blocks", self._offsets)
        _update_ghosts(x, is_summed=False)
        assign(x, u)


class LinearProblem(_Problem):
    """a(u, v) = L(v), solved by a KSP. `solver`, `A`, `P_mat`, `b` and `x` are PETSc's objects."""

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        petsc_options_prefix: str,
        bcs: Sequence[Any] | None = None,
        u: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        super().__init__(a, L, P, bcs, kind, entity_maps=entity_maps, **compiling)
        if u is None:
            functions = [dolfinx.fem.Function(space, dtype=PETSc.ScalarType) for space in self._columns]
            u = functions if self._is_blocked else functions[0]
        self.u = u
        self.solver = PETSc.KSP().create(self.A.comm)
        self.solver.setOperators(self.A, self.P_mat)
        self._configure(self.solver, self.solver, u, petsc_options_prefix, petsc_options)

    @property
    def a(self) -> Any:
        """The bilinear form, which FFCx compiles when it is asked for."""
        return each(compiled, self._matrix)

    @property
    def L(self) -> Any:
        """The same for the linear form."""
        return each(compiled, self._vector)

    def solve(self) -> Any:
        """Assemble with the present values, solve, and return `u`. `solver` tells whether it has converged."""
        self._assemble_matrices(self.A, self.P_mat)
        self._assemble_vector(self.b, None, 1)
        self.solver.solve(self.b, self.x)
        self._assign(self.x, self.u)
        return self.u


class NonlinearProblem(_Problem):
    """F(u, v) = 0, solved by a SNES. `solver`, `A`, `P_mat`, `b` and `x` are PETSc's objects."""

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        petsc_options_prefix: str,
        bcs: Sequence[Any] | None = None,
        J: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        jacobian = dolfinx.fem.forms.derivative_block(F, u) if J is None else J
        super().__init__(jacobian, F, P, bcs, kind, entity_maps=entity_maps, **compiling)
        self.u = u
        # PETSc would keep the problem alive through its callbacks, so they get a copy that does not hold the solver.
        assembling = copy.copy(self)
        self.solver = PETSc.SNES().create(self.A.comm)

        def residual(_: Any, x: Any, b: Any) -> None:
            assembling._assign(x, u)
            assembling._assemble_vector(b, x, -1)

        def tangent(_: Any, x: Any, matrix: Any, preconditioner: Any) -> None:
            assembling._assign(x, u)
            assembling._assemble_matrices(matrix, preconditioner)

        self.solver.setFunction(residual, self.b)
        self.solver.setJacobian(tangent, self.A, self.P_mat)
        self._configure(self.solver, self.solver.getKSP(), u, petsc_options_prefix, petsc_options)

    @property
    def F(self) -> Any:
        """The residual, which FFCx compiles when it is asked for."""
        return each(compiled, self._vector)

    @property
    def J(self) -> Any:
        """The same for the Jacobian."""
        return each(compiled, self._matrix)

    def solve(self) -> Any:
        """Solve from the present `u`, and return it. Whether that has converged is for `solver` to say."""
        assign(self.u, self.x)
        self.solver.solve(None, self.x)
        self._assign(self.x, self.u)
        return self.u
