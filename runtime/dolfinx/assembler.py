"""Assembly with DOLFINx's meshes, functions, constants and boundary conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.errors import InputError
from mcfc.expr.core import Expr
from mcfc.operators.foreign import as_form, as_terminal, is_foreign
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly import assembler
from mcfc.runtime.assembly.operators.matrix import Matrix
from mcfc.runtime.assembly.planning.costs import Storage
from mcfc.runtime.dolfinx.dofs import change_of_basis
from mcfc.runtime.dolfinx.mesh import as_in_dolfinx, mesh_of, tagged_mesh
from mcfc.runtime.spaces.space import space_of


class _Fixed(NamedTuple):
    """For each dof of a space, whether a condition fixes it, and to what."""

    mask: np.ndarray
    values: np.ndarray


def _fixed(bcs: Sequence[Any], V: Any, size: int) -> _Fixed:
    dtypes = [np.asarray(bc.g.x.array if hasattr(bc.g, "x") else bc.g.value).dtype for bc in bcs]
    fixed = _Fixed(np.zeros(size, bool), np.zeros(size, np.result_type(V.mesh.geometry.x.dtype, *dtypes)))
    for bc in bcs:
        if V._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            fixed.mask[bc.dof_indices()[0]] = True
            bc.set(fixed.values)
    return fixed


class _Reordering:
    """Where both changes of basis are permutations, the device can put a matrix's entries in DOLFINx's order."""

    def __init__(self, matrix: Matrix, left: scipy.sparse.csr_array, right: scipy.sparse.csr_array) -> None:
        pattern = matrix.pattern
        positions = left.indices[pattern.rows()], right.indices[pattern.columns()]
        #: Their matrix, with the index of each entry in ours for its value.
        self._places = scipy.sparse.csr_array((np.arange(pattern.size, dtype=np.int32), positions), pattern.shape)
        self._sources = matrix.device.share(self._places.data)
        self._data = matrix.device.empty(pattern.size, matrix.dtype)

    def __call__(self, matrix: Matrix) -> scipy.sparse.csr_array:
        places = self._places
        matrix.device.move(self._data, None, matrix.data, self._sources)
        return scipy.sparse.csr_array((to_host(self._data), places.indices.copy(), places.indptr.copy()), places.shape)


def _is_permutation(change: scipy.sparse.csr_array) -> bool:
    return change.nnz == change.shape[0] and bool((change.data == 1).all())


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
        self.form = form
        self.bcs = list(bcs or ())
        self._options = options
        self._lifting = None if lifting is None else Assembler(lifting, **options)
        self._own = own
        self._set_up()

    def _set_up(self) -> None:
        mesh = tagged_mesh(self.form)
        #: Our assembler, whose results stay on the device, in our numbering.
        self.inner = assembler.Assembler(as_in_dolfinx(self._own, mesh), mesh, **self._options)
        self._spaces = [argument.ufl_function_space() for argument in self.form.arguments()]
        #: By the id of a dof map: the dof map, which keeps that id from being used again, and its change of basis.
        self._changes: dict[int, tuple[object, scipy.sparse.csr_array]] = {}
        self._result: Any = None
        self._reordering: _Reordering | None = None

    def _change(self, V: Any) -> scipy.sparse.csr_array:
        if not hasattr(V, "dofmap"):
            raise InputError("every function and argument of the form must be in a DOLFINx function space")
        dof_map = V.dofmap._cpp_object
        if id(dof_map) not in self._changes:
            self._changes[id(dof_map)] = dof_map, change_of_basis(V, space_of(self.inner.mesh, V))
        _, change = self._changes[id(dof_map)]
        return change

    def _values(self) -> dict[Expr, np.ndarray]:
        if mesh_of(self.form.ufl_domain()).points is not self.inner.mesh.points:  # the points have moved
            self._set_up()
        values = {as_terminal(c): c.value for c in self.form.constants() if hasattr(c, "value")}
        for function in self.form.coefficients():
            if hasattr(function, "x"):
                values[as_terminal(function)] = self._change(function.function_space) @ function.x.array
        return values

    def _their_matrix(self, matrix: Matrix) -> scipy.sparse.csr_array:
        left, right = map(self._change, self._spaces)
        if matrix.dtype.kind == "c" or not _is_permutation(left) or not _is_permutation(right):
            return (left.T @ matrix.to_host() @ right).tocsr().astype(matrix.dtype).sorted_indices()
        if self._reordering is None:
            self._reordering = _Reordering(matrix, left, right)
        return self._reordering(matrix)

    def _fixed_in(self, shape: tuple[int, ...]) -> list[_Fixed]:
        found = [_fixed(self.bcs, V, size) for V, size in zip(self._spaces, shape, strict=True)]
        if not any(fixed.mask.any() for fixed in found) and any(len(bc.dof_indices()[0]) for bc in self.bcs):
            raise InputError("no boundary condition is in a space of the form's arguments")
        return found

    def _constrained_matrix(self, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        rows, columns = self._fixed_in(matrix.shape)
        matrix.data[np.repeat(rows.mask, np.diff(matrix.indptr)) | columns.mask[matrix.indices]] = 0
        if self._spaces[0] != self._spaces[1]:
            return matrix
        return matrix + scipy.sparse.diags_array(rows.mask.astype(matrix.dtype), format="csr")

    def _constrained_vector(self, vector: np.ndarray) -> np.ndarray:
        (fixed,) = self._fixed_in(vector.shape)
        if self._lifting is not None:
            vector -= self._lifting.action(fixed.values)
        elif fixed.values.any():
            raise InputError(
                "boundary values other than zero change the other entries of a vector too; "
                "give the bilinear form as lifting="
            )
        vector[fixed.mask] = fixed.values[fixed.mask]
        return vector

    def assemble(self) -> Any:
        """Return a float, a NumPy vector or a SciPy CSR array, in DOLFINx's numbering."""
        values = self._values()
        if not self._spaces:
            return self.inner.assemble(values)
        self._result = self.inner.assemble(values, self._result)
        if len(self._spaces) == 2:
            matrix = self._their_matrix(self._result)
            return self._constrained_matrix(matrix) if self.bcs else matrix
        vector = (self._change(self._spaces[0]).T @ to_host(self._result)).astype(self.inner.dtype)
        return self._constrained_vector(vector) if self.bcs else vector

    def action(self, x: np.ndarray) -> np.ndarray:
        """Return the product of a bilinear form's matrix, without conditions, with a vector. No matrix is formed."""
        values = self._values()
        operator = self.inner.operator(values, Storage.RECOMPUTED)
        return self._change(self._spaces[0]).T @ to_host(operator @ (self._change(self._spaces[1]) @ x))


def assemble(form: Any, **options: Any) -> Any:
    """Assemble a form once. The options are those of Assembler."""
    return Assembler(form, **options).assemble()
