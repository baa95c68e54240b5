"""The layout of complex numbers: real assemblies whose results have the bytes of the complex ones."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcfc.codegen.compiler import as_number_type
from mcfc.codegen.fem.pairs import REAL_TYPES
from mcfc.codegen.kernel import Kernel
from mcfc.codegen.spec.complex_forms import View, real_form
from mcfc.codegen.spec.schedules import Schedule
from mcfc.errors import FormError, InputError, UnsupportedError
from mcfc.operators.foreign import as_form
from mcfc.runtime.arrays import require_output
from mcfc.runtime.assembly.conditions.constraints import Constraints, constraints_on
from mcfc.runtime.assembly.conditions.pairs import paired_conditions, paired_values
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.global_tensors import GlobalTensor, SparseMatrix
from mcfc.runtime.assembly.indexing.sparsity import Pattern
from mcfc.runtime.assembly.operators.in_pairs import OperatorInPairs
from mcfc.runtime.assembly.operators.plan import Plan
from mcfc.runtime.assembly.planning.costs import ProductCosts, Storage
from mcfc.runtime.assembly.real import Assembly, device_for
from mcfc.runtime.devices.device import Array, DeviceChoice, in_parts
from mcfc.runtime.devices.roofline import Cost
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.meshes.mesh import Mesh, require_mesh
from mcfc.runtime.spaces.function import Function, check_function
from mcfc.runtime.spaces.space import space_of


class _MatrixOfParts(Assembly):
    """`constraints` are those of the complex matrix's rows and columns."""

    def __init__(self, form: Any, mesh: Mesh, constraints: Sequence[Constraints], **options: Any) -> None:
        super().__init__(form, mesh, **options)
        self.constraints = constraints

    @cached_property
    def _tensor(self) -> GlobalTensor:
        rows, columns = self.constraints
        bcs = paired_conditions([condition.bc for condition in columns.conditions])
        in_pairs = Constraints(bcs, self.spaces[1], self.device, self.dtype)
        return SparseMatrix(self._setup, rows, in_pairs, is_square=rows is columns, in_pairs=True)


class InPairs:
    """It has the members of Assembly that Assembler needs."""

    def __init__(
        self,
        form: Any,
        mesh: Mesh,
        *,
        device: DeviceChoice = None,
        dtype: DTypeLike = "complex128",
        bcs: Any = (),
        lifting: Any = None,
        schedule: Schedule | str | None = None,
        tune: bool | str = False,
        kernels: Sequence[Kernel] = (),
    ) -> None:
        self.form = as_form(form)
        self.mesh = require_mesh(mesh, self.form.cell())
        self.dtype = as_number_type(dtype)
        real = REAL_TYPES[self.dtype]
        self.device = device_for(device, mesh, real, schedule, kernels)
        self.spaces = tuple(space_of(mesh, argument.ufl_element()) for argument in self.form.arguments())
        self._options: dict[str, Any] = {"device": self.device, "dtype": real, "schedule": schedule, "tune": tune}
        self._bcs = paired_conditions(bcs)
        self._sources: list[Any] = [self.form, *self._bcs, *([] if lifting is None else [as_form(lifting)])]
        constraints = constraints_on(bcs, self.spaces, self.device, real)
        self._tensors: list[Assembly] = []
        if not self.spaces:
            if kernels or lifting is not None:
                raise UnsupportedError("a complex functional takes neither kernels nor lifting")
            self._tensors = [Assembly(self._real(view), mesh, **self._options) for view in (View.REAL, View.IMAG)]
        elif len(self.spaces) == 2 and lifting is None:
            self._tensors = [
                _MatrixOfParts(self._real(View.TENSOR), mesh, constraints, kernels=kernels, **self._options)
            ]
        else:
            lifted = None if lifting is None else real_form(as_form(lifting), View.MAP, mesh.ufl_domain())
            options = {"bcs": self._bcs, "lifting": lifted, "kernels": kernels, **self._options}
            self._tensors = [Assembly(self._real(View.TENSOR), mesh, **options)]

    def _real(self, view: View) -> Any:
        return real_form(self.form, view, self.mesh.ufl_domain())

    @cached_property
    def _map(self) -> Assembly:
        return Assembly(self._real(View.MAP), self.mesh, bcs=self._bcs, **self._options)

    @cached_property
    def _diagonal(self) -> Plan:
        return Assembly(self._real(View.DIAGONAL), self.mesh, **self._options).plan(Storage.RECOMPUTED)

    @property
    def schedules(self) -> list[Schedule]:
        return self._tensors[0].schedules

    @property
    def timings(self) -> dict[Schedule, float]:
        return self._tensors[0].timings

    @property
    def kernels(self) -> list[Kernel]:
        return [kernel for assembler in self._tensors for kernel in assembler.kernels]

    @property
    def cost(self) -> Cost:
        flops, sizes, of_kernels = zip(*(assembler.cost for assembler in self._tensors), strict=True)
        return Cost(sum(flops), sum(sizes), sum(of_kernels, ()))

    @cached_property
    def product_costs(self) -> ProductCosts:
        return self._map.product_costs

    def _vector(self, values: Values, out: Any) -> Any:
        (space,) = self.spaces
        if out is None:
            out = self.device.empty(space.size, self.dtype)
        if isinstance(out, Function):
            check_function("out", out, space, self.device)
        array = out.dofs if isinstance(out, Function) else out
        require_output(array, self.device, self.dtype, space.size)
        self._tensors[0].assemble(values, array.view(REAL_TYPES[self.dtype]))
        return out

    def assemble(self, values: Values = None, out: Any = None) -> Any:
        values = paired_values(values, self._sources if len(self.spaces) == 1 else [self.form])
        if not self.spaces:
            return complex(*(assembler.assemble(values, out) for assembler in self._tensors))
        if len(self.spaces) == 1:
            return self._vector(values, out)
        out = self.matrix_of(self.device.empty(self.size, self.dtype)) if out is None else out
        model = self.matrix_of(out.data) if isinstance(out, Matrix) else None
        if not model or (out.dtype, out.device) != (self.dtype, self.device) or not out.pattern.same_as(model.pattern):
            raise InputError(f"out: expected a {self.dtype} matrix of this form, mesh and device, found {out!r:.80}")
        self._tensors[0].entries(values, in_parts(out.data))
        return out

    @property
    def size(self) -> int:
        return sum(assembly.size for assembly in self._tensors) // 2

    @property
    def takes_samples(self) -> bool:
        return self._tensors[0].takes_samples

    def entries(self, values: Values) -> Array:
        values = paired_values(values, self._sources if len(self.spaces) == 1 else [self.form])
        return self._joined([assembly.entries(values) for assembly in self._tensors])

    def matrix_of(self, entries: Array) -> Matrix:
        parts = self._tensors[0].matrix_of(in_parts(entries))
        assert isinstance(parts.pattern, Pattern)
        return type(parts)(self.spaces[0], self.spaces[1], parts.pattern.of_complex_entries, entries)

    def operator(self, values: Values = None, storage: str | None = None) -> OperatorInPairs:
        if len(self.spaces) != 2:
            raise FormError(f"an operator needs a form with 2 arguments, not {len(self.spaces)}")
        parts = self._map.operator(paired_values(values, [self.form]), storage)
        return OperatorInPairs(parts, (self.spaces[0], self.spaces[1]), lambda: self._diagonal, False)

    def _joined(self, parts: list[Array]) -> Array:
        """Return complex tensors for real ones whose last axis has both parts, or for those of a functional's two."""
        if len(parts) == 1:
            return parts[0].reshape(-1).view(self.dtype).reshape((*parts[0].shape[:-1], parts[0].shape[-1] // 2))
        real, imaginary = map(self.device.to_host, parts)
        return self.device.to_device(real + 1j * imaginary, self.dtype)

    def element_tensors(self, values: Any = None, cells: Any = None, *, without_dS: bool = False) -> Any:
        values = paired_values(values, [self.form])
        return self._joined([own.element_tensors(values, cells, without_dS=without_dS) for own in self._tensors])

    def facet_tensors(self, values: Values = None) -> tuple[np.ndarray, Array]:
        results = [own.facet_tensors(paired_values(values, [self.form])) for own in self._tensors]
        return results[0][0], self._joined([tensors for _, tensors in results])
