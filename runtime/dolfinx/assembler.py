"""Assembly with DOLFINx's meshes, functions, constants and boundary conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from mcfc.errors import InputError
from mcfc.operators.foreign import as_form, as_terminal, is_foreign
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly import assembler
from mcfc.runtime.assembly.planning.costs import Storage
from mcfc.runtime.dolfinx.dofs import change_of_basis
from mcfc.runtime.dolfinx.mesh import as_in_dolfinx, mesh_of, tagged_mesh
from mcfc.runtime.spaces.space import space_of


def _fixed(bcs: Sequence[Any], V: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which dofs of a space the conditions fix, and their values."""
    fixed, values = np.zeros(size, bool), np.zeros(size, V.mesh.geometry.x.dtype)
    for bc in bcs:
        if V._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            fixed[bc.dof_indices()[0]] = True
            bc.set(values)
    return fixed, values


class Assembler:
    """A UFL form on DOLFINx objects. Each call reads the present values of its functions and constants.

    bcs: DOLFINx's conditions. They act on a matrix as in its assemble_matrix, and on a vector as its set_bc does.
    lifting: for a vector with conditions, the bilinear form of its apply_lifting.
    Other options are those of runtime.Assembler.
    """

    def __init__(self, form: Any, *, bcs: Sequence[Any] = (), lifting: Any = None, **options: Any) -> None:
        if not is_foreign(form):
            raise InputError(f"expected a ufl.Form, as it is before dolfinx.fem.form, not {type(form).__name__}")
        own = as_form(form)
        if not all(hasattr(bc, "dof_indices") for bc in bcs or ()):
            raise InputError("bcs: expected a list of DOLFINx's DirichletBCs")
        self.form, self.bcs, self._options = form, list(bcs or ()), options
        self._lifting = None if lifting is None else Assembler(lifting, **options)
        self._own = own
        self._set_up()

    def _set_up(self) -> None:
        mesh = tagged_mesh(self.form)
        #: Our assembler, whose results stay on the device, in our numbering.
        self.inner = assembler.Assembler(as_in_dolfinx(self._own, mesh), mesh, **self._options)
        self._spaces = [argument.ufl_function_space() for argument in self.form.arguments()]
        self._changes: dict[int, Any] = {}
        self._result: Any = None
        self._reordering: Any = None

    def _change(self, V: Any) -> Any:
        if not hasattr(V, "dofmap"):
            raise InputError("every function and argument of the form must be in a DOLFINx function space")
        if id(V.dofmap._cpp_object) not in self._changes:
            self._changes[id(V.dofmap._cpp_object)] = (
                V.dofmap._cpp_object,
                change_of_basis(V, space_of(self.inner.mesh, V)),
            )
        return self._changes[id(V.dofmap._cpp_object)][1]

    def _values(self) -> dict[Any, Any]:
        if mesh_of(self.form.ufl_domain()).points is not self.inner.mesh.points:  # the points have moved
            self._set_up()
        values = {as_terminal(c): c.value for c in self.form.constants() if hasattr(c, "value")}
        return values | {
            as_terminal(f): self._change(f.function_space) @ f.x.array
            for f in self.form.coefficients()
            if hasattr(f, "x")
        }

    def _matrix(self) -> Any:
        left, right = map(self._change, self._spaces)
        if not all(change.nnz == change.shape[0] and (change.data == 1).all() for change in (left, right)):
            return (left.T @ self._result.to_host() @ right).tocsr().astype(self._result.dtype).sorted_indices()
        if self._reordering is None:  # a permutation, so the device can put the entries in their order
            pattern = self._result.pattern
            places = scipy.sparse.csr_array(
                (
                    np.arange(pattern.size, dtype=np.int32),
                    (left.indices[pattern.rows()], right.indices[pattern.columns()]),
                ),
                pattern.shape,
            )
            self._reordering = (
                places,
                self.inner.device.share(places.data),
                self.inner.device.empty(pattern.size, self.inner.dtype),
            )
        places, sources, data = self._reordering
        self.inner.device.move(data, None, self._result.data, sources)
        return scipy.sparse.csr_array((to_host(data), places.indices.copy(), places.indptr.copy()), places.shape)

    def _constrained(self, tensor: Any) -> Any:
        masks = [_fixed(self.bcs, V, size) for V, size in zip(self._spaces, tensor.shape, strict=True)]
        if not any(fixed.any() for fixed, _ in masks) and any(len(bc.dof_indices()[0]) for bc in self.bcs):
            raise InputError("no boundary condition is in a space of the form's arguments")
        if tensor.ndim == 2:
            tensor.data[np.repeat(masks[0][0], np.diff(tensor.indptr)) | masks[1][0][tensor.indices]] = 0
            square = self._spaces[0] == self._spaces[1]
            return (
                tensor + scipy.sparse.diags_array(masks[0][0].astype(tensor.dtype), format="csr") if square else tensor
            )
        fixed, values = masks[0]
        if self._lifting is not None:
            tensor -= self._lifting.action(values)
        elif values.any():
            raise InputError(
                "boundary values other than zero change the other entries of a vector too; "
                "give the bilinear form as lifting="
            )
        tensor[fixed] = values[fixed]
        return tensor

    def assemble(self) -> Any:
        """Return a float, a NumPy vector or a SciPy CSR array, in DOLFINx's numbering."""
        values = self._values()
        if not self._spaces:
            return self.inner.assemble(values)
        self._result = self.inner.assemble(values, self._result)
        tensor = (
            self._matrix()
            if len(self._spaces) == 2
            else (self._change(self._spaces[0]).T @ to_host(self._result)).astype(self.inner.dtype)
        )
        return self._constrained(tensor) if self.bcs else tensor

    def action(self, x: np.ndarray) -> np.ndarray:
        """Return the product of a bilinear form's matrix, without conditions, with a vector. No matrix is formed."""
        values = self._values()
        operator = self.inner.operator(values, Storage.RECOMPUTED)
        return self._change(self._spaces[0]).T @ to_host(operator @ (self._change(self._spaces[1]) @ x))


def assemble(form: Any, **options: Any) -> Any:
    """Assemble a form once. The options are those of Assembler."""
    return Assembler(form, **options).assemble()
