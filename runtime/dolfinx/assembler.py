"""Assembly with DOLFINx's meshes, functions, constants and boundary conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from mcfc.codegen.compiler import as_number_type
from mcfc.errors import InputError, UnsupportedError
from mcfc.runtime.assembly import assembler
from mcfc.runtime.dolfinx.blocks import Blocks, blocks_of, starts_of
from mcfc.runtime.dolfinx.pieces import Piece


class _Fixed(NamedTuple):
    """For each dof of a space, whether a condition fixes it, and to what."""

    mask: np.ndarray
    values: np.ndarray


def _values_of(bc: Any) -> np.ndarray:
    return np.asarray(bc.g.x.array if hasattr(bc.g, "x") else bc.g.value)


def holds(V: Any, bc: Any) -> bool:
    """Tell whether a condition is on a space, or on a part of it."""
    return V._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space))


def fixed_dofs(bcs: Sequence[Any], spaces: list[Any]) -> _Fixed:
    starts = starts_of(spaces)
    dtype = np.result_type(spaces[0].mesh.geometry.x.dtype, *(_values_of(bc).dtype for bc in bcs))
    fixed = _Fixed(np.zeros(starts[-1], bool), np.zeros(starts[-1], dtype))
    for V, start, end in zip(spaces, starts, starts[1:], strict=False):
        for bc in bcs:
            if holds(V, bc):
                dofs = bc.dof_indices()[0]
                values = np.zeros(end - start, _values_of(bc).dtype)
                bc.set(values)
                fixed.mask[start + dofs] = True
                fixed.values[start + dofs] = values[dofs]
    return fixed


def _sum(matrices: list[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
    """Add matrices and keep their zeros, so that the pattern does not depend on the values. PETSc takes the indices."""
    total = matrices[0]
    if matrices[1:]:
        triples = [(own.data, own.row, own.col) for own in (matrix.tocoo() for matrix in matrices)]
        values, rows, columns = map(np.concatenate, zip(*triples, strict=True))
        total = scipy.sparse.csr_array((values, (rows, columns)), total.shape)
    total.indices, total.indptr = (array.astype(np.int32, copy=False) for array in (total.indices, total.indptr))
    return total


def _has_complex_numbers(forms: list[Any], bcs: Sequence[Any]) -> bool:
    from mcfc.fenicsx import has_complex_literal

    values = list(map(_values_of, bcs))
    for form in filter(lambda form: hasattr(form, "integrals"), forms):
        values += [f.x.array for f in form.coefficients() if hasattr(f, "x")]
        values += [c.value for c in form.constants() if hasattr(c, "value")]
    return any(map(np.iscomplexobj, values)) or any(map(has_complex_literal, forms))


class Assembler:
    """A UFL form on DOLFINx objects. Each call reads the present values of its functions and constants.

    form: may be of a MixedFunctionSpace, or a list, or a list of rows, of forms and None. The result is one tensor.
    bcs: DOLFINx's conditions. They act on a matrix as in its assemble_matrix, and on a vector as its set_bc does.
    lifting: for a vector with conditions, the bilinear form of its apply_lifting.
    entity_maps: for functions on other meshes than the measure's, as dolfinx.fem.form takes them.
    Other options are those of runtime.Assembler. The type is complex128 by default if any value is complex.
    """

    def __init__(
        self, form: Any, *, bcs: Sequence[Any] = (), lifting: Any = None, entity_maps: Any = None, **options: Any
    ) -> None:
        if not all(hasattr(bc, "dof_indices") for bc in bcs or ()):
            raise InputError("bcs: expected a list of DOLFINx's DirichletBCs")
        self.form = form
        self.bcs = list(bcs or ())
        lifted = Blocks([], []) if lifting is None else blocks_of(lifting)
        whole = blocks_of(form, next(iter(lifted.spaces), None))
        if _has_complex_numbers([block.form for block in whole.blocks + lifted.blocks], self.bcs):
            options.setdefault("dtype", "complex128")
        self._lifting = None if lifting is None else Assembler(lifting, entity_maps=entity_maps, **options)
        self._spaces = whole.spaces
        self._dtype = as_number_type(options.get("dtype", "float64"))
        from mcfc.fenicsx import domains_of

        domains = dict.fromkeys(domain for block in whole.blocks for domain in domains_of(block.form))
        if any(domain.ufl_cargo() and domain.ufl_cargo().comm.size > 1 for domain in domains):
            raise UnsupportedError(
                "SciPy holds one rank's data; on several ranks use assemble_matrix or assemble_vector"
            )
        self._pieces = [Piece(domain, whole, list(entity_maps or ()), options) for domain in domains]

    @property
    def inner(self) -> assembler.Assembler:
        """Our assembler for the first mesh that is integrated over. Its results stay on the device."""
        return self._pieces[0].inner

    def _fixed(self) -> list[_Fixed]:
        found = [fixed_dofs(self.bcs, spaces) for spaces in self._spaces]
        if not any(fixed.mask.any() for fixed in found) and any(len(bc.dof_indices()[0]) for bc in self.bcs):
            raise InputError("no boundary condition is in a space of the form's arguments")
        return found

    def _constrained_matrix(self, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        rows, columns = self._fixed()
        matrix.data[np.repeat(rows.mask, np.diff(matrix.indptr)) | columns.mask[matrix.indices]] = 0
        row_starts, column_starts = map(starts_of, self._spaces)
        for n, (test, trial) in enumerate(zip(*self._spaces, strict=False)):
            if test == trial:
                dofs = np.flatnonzero(rows.mask[row_starts[n] : row_starts[n + 1]]).astype(np.int32)
                places = dofs + row_starts[n], dofs + column_starts[n]
                ones = scipy.sparse.csr_array((np.ones(len(dofs), matrix.dtype), places), matrix.shape)
                matrix = _sum([matrix, ones])
        return matrix

    def _constrained_vector(self, vector: np.ndarray) -> np.ndarray:
        (fixed,) = self._fixed()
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
        """Return a number, a NumPy vector or a SciPy CSR array, in DOLFINx's numbering."""
        shape = tuple(starts_of(spaces)[-1] for spaces in self._spaces)
        parts = [piece.assemble() for piece in self._pieces]
        if not parts:
            parts = [
                scipy.sparse.csr_array(shape, dtype=self._dtype) if len(shape) == 2 else np.zeros(shape, self._dtype)
            ]
        result = _sum(parts) if len(shape) == 2 else sum(parts[1:], parts[0])
        if not self.bcs or not shape:
            return result
        return self._constrained_matrix(result) if len(shape) == 2 else self._constrained_vector(result)

    def action(self, x: np.ndarray) -> np.ndarray:
        """Return the product of a bilinear form's matrix, without conditions, with a vector. No matrix is formed."""
        return sum((piece.action(x) for piece in self._pieces), np.zeros(starts_of(self._spaces[0])[-1], self._dtype))


def assemble(form: Any, **options: Any) -> Any:
    """Assemble a form once. The options are those of Assembler."""
    return Assembler(form, **options).assemble()
