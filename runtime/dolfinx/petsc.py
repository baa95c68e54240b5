"""The assembly functions of `dolfinx.fem.petsc`, with their arguments and their meaning.

They take compiled forms and UFL's alike. Coefficients that are packed already are left to DOLFINx.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx.fem import petsc as theirs
from mpi4py import MPI
from petsc4py import PETSc

from mcfc.errors import InputError
from mcfc.runtime.dolfinx.assembler import fixed_dofs
from mcfc.runtime.dolfinx.blocks import starts_of
from mcfc.runtime.dolfinx.filling import Block, Filling, structure_of
from mcfc.runtime.dolfinx.local import LocalForm, compiled, each, local_forms


def _blanks(forms: Any) -> Any:
    return each(lambda form: form.blank, forms)


def _is_nest(kind: Any) -> bool:
    return kind == PETSc.Mat.Type.NEST or isinstance(kind, list | tuple)


def create_matrix(a: Any, kind: Any = None) -> Any:
    """Return a matrix with room for a bilinear form, or for rows of them."""
    forms = local_forms(a)
    return theirs.create_matrix(each(compiled, a) if forms is None else _blanks(forms), kind)


def _blocks(forms: Any) -> list[Block]:
    if isinstance(forms, LocalForm):
        return [Block(forms)]
    present = {(i, j): form for i, row in enumerate(forms) for j, form in enumerate(row) if form is not None}
    spaces = [{place[axis]: form.spaces[axis] for place, form in present.items()} for axis in range(2)]
    rows, columns = (starts_of([own[n] for n in range(len(own))]) for own in spaces)
    return [Block(form, rows[i], columns[j]) for (i, j), form in present.items()]


class _Filled(NamedTuple):
    """What a matrix remembers of some forms and conditions. It holds those, so that their ids stay theirs."""

    filling: Filling
    structure: object
    given: object


def _key(blocks: list[Block], bcs: Sequence[Any]) -> str:
    return f"mcfc {[id(block.form) for block in blocks]} {list(map(id, bcs))}"


def _filling_for(matrix: Any, forms: Any, bcs: Sequence[Any], diag: float) -> Filling:
    """The first time, DOLFINx adds zeros wherever it would put entries. So the pattern is its own."""
    blocks = _blocks(forms)
    known = matrix.getAttr(_key(blocks, bcs))
    if blocks[0].form.comm.allreduce(known is None or known.structure != structure_of(matrix), MPI.LOR):
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        theirs.assemble_matrix(matrix, _blanks(forms), bcs, diag)
        matrix.assemble()
        known = _Filled(Filling(matrix, blocks, bcs), structure_of(matrix), (blocks, list(bcs)))
        matrix.setAttr(_key(blocks, bcs), known)
    return known.filling


def _fill(matrix: Any, forms: Any, bcs: Sequence[Any], diag: float) -> Any:
    if matrix.getType() != PETSc.Mat.Type.NEST:
        _filling_for(matrix, forms, bcs, diag).add_to(matrix, diag)
        return matrix
    for i, row in enumerate(forms):
        for j, form in enumerate(row):
            if form is not None:
                _fill(matrix.getNestSubMatrix(i, j), form, bcs, diag)
            elif i == j and any(fixed_dofs(bcs, [own.spaces[0]]).mask.any() for own in row if own is not None):
                raise InputError(f"the block ({i}, {i}) has conditions, and so needs a form; give a ufl.ZeroBaseForm")
    return matrix


def _new_matrix(forms: Any, bcs: Sequence[Any], diag: float, kind: Any) -> Any:
    """A form keeps an empty matrix for its last conditions, of which later ones are copies."""
    if _is_nest(kind):
        return theirs.create_matrix(_blanks(forms), kind)
    blocks = _blocks(forms)
    key = _key(blocks, bcs)
    owner = blocks[0].form
    if owner.derived.get("key") != (key, kind):
        model = theirs.create_matrix(_blanks(forms), kind)
        _filling_for(model, forms, bcs, diag)
        owner.derived = {"key": (key, kind), "model": model}
    model = owner.derived["model"]
    matrix = model.duplicate()
    matrix.setAttr(key, model.getAttr(key)._replace(structure=structure_of(matrix)))
    return matrix


def assemble_matrix(*arguments: Any, **options: Any) -> Any:
    """assemble_matrix(a, bcs=None, diag=1, kind=None) returns a new matrix, and assemble_matrix(A, a, ...) adds to A.

    The result still has to be assembled, as PETSc calls it.
    """

    def new(
        a: Any, bcs: Any = None, diag: float = 1, constants: Any = None, coeffs: Any = None, kind: Any = None
    ) -> Any:
        forms = local_forms(a) if constants is None and coeffs is None else None
        if forms is None:
            return theirs.assemble_matrix(each(compiled, a), bcs, diag, constants, coeffs, kind)
        return _fill(_new_matrix(forms, bcs or [], diag, kind), forms, bcs or [], diag)

    def into(matrix: Any, a: Any, bcs: Any = None, diag: float = 1, constants: Any = None, coeffs: Any = None) -> Any:
        forms = local_forms(a) if constants is None and coeffs is None else None
        if forms is None:
            return theirs.assemble_matrix(matrix, each(compiled, a), bcs, diag, constants, coeffs)
        return _fill(matrix, forms, bcs or [], diag)

    return (into if arguments and isinstance(arguments[0], PETSc.Mat) else new)(*arguments, **options)


@contextlib.contextmanager
def _parts_of(vector: Any, offsets: Any = None, is_read: bool = False) -> Iterator[list[list[np.ndarray]]]:
    """Yield for each block the arrays that hold its dofs, one after another."""
    with contextlib.ExitStack() as stack:
        is_nest = vector.getType() == PETSc.Vec.Type.NEST
        forms = [stack.enter_context(own.localForm()) for own in (vector.getNestSubVecs() if is_nest else [vector])]
        arrays = [own.getArray(is_read) for own in forms]
        if offsets is None:
            yield [[array] for array in arrays]
        else:
            yield [[arrays[0][own[n] : own[n + 1]] for own in offsets] for n in range(len(offsets[0]) - 1)]
    if not is_read:
        vector.stateIncrease()


def _add(parts: list[np.ndarray], values: np.ndarray) -> None:
    if sum(map(len, parts)) != len(values):
        raise InputError(f"the vector has {sum(map(len, parts))} local entries, but the form {len(values)}")
    parts[0] += values[: len(parts[0])]
    if parts[1:]:
        parts[1] += values[len(parts[0]) :]


def _add_vectors(vector: Any, forms: Any) -> Any:
    with _parts_of(vector, vector.getAttr("_blocks")) as blocks:
        for parts, form in zip(blocks, forms if isinstance(forms, list) else [forms], strict=True):
            if form is not None:
                _add(parts, form.vector())
    return vector


def assemble_vector(*arguments: Any, **options: Any) -> Any:
    """assemble_vector(L, kind=None) returns a new vector, and assemble_vector(b, L) adds to b.

    The sums of the ghosts still have to be sent to their owners.
    """

    def new(L: Any, constants: Any = None, coeffs: Any = None, kind: Any = None) -> Any:
        forms = local_forms(L) if constants is None and coeffs is None else None
        if forms is None:
            return theirs.assemble_vector(each(compiled, L), constants, coeffs, kind)
        vector = theirs.create_vector(each(lambda form: form.spaces[0], forms), kind)
        return _add_vectors(zeroed(vector), forms)

    def into(b: Any, L: Any, constants: Any = None, coeffs: Any = None) -> Any:
        forms = local_forms(L) if constants is None and coeffs is None else None
        return (
            theirs.assemble_vector(b, each(compiled, L), constants, coeffs) if forms is None else _add_vectors(b, forms)
        )

    return (into if arguments and isinstance(arguments[0], PETSc.Vec) else new)(*arguments, **options)


def zeroed(vector: Any) -> Any:
    """Set a vector to 0, with its ghosts."""
    with _parts_of(vector) as blocks:
        for (array,) in blocks:
            array[:] = 0
    return vector


def _arrays_of(x0: Any, offsets: Any) -> list[np.ndarray]:
    arrays: list[np.ndarray] = []
    for vector in x0 if isinstance(x0, list | tuple) else [x0]:
        with _parts_of(vector, offsets, is_read=True) as blocks:
            arrays += map(np.concatenate, blocks)
    return arrays


def apply_lifting(
    b: Any, a: Any, bcs: Any, x0: Any = None, alpha: float = 1, constants: Any = None, coeffs: Any = None
) -> None:
    """Subtract alpha × A (g − x0) from b, where g has the values of the conditions of each column of forms."""
    forms = local_forms(a) if constants is None and coeffs is None else None
    if forms is None:
        theirs.apply_lifting(b, each(compiled, a), bcs, x0, alpha, constants, coeffs)
        return
    offsets = b.getAttr("_blocks")
    rows = forms if forms and isinstance(forms[0], list) else [forms]
    if bcs is not None and any(len(row) != len(bcs) for row in rows):
        raise InputError("apply_lifting: give one list of conditions for each column of forms")
    guesses = None if x0 is None else _arrays_of(x0, offsets)
    with _parts_of(b, offsets) as blocks:
        for parts, row in zip(blocks, rows, strict=True):
            for j, (form, own) in enumerate(zip(row, bcs or (), strict=False)):
                if form is None:
                    continue
                mask, values = fixed_dofs(own, form.spaces[1:])
                change = alpha * np.where(mask, values if guesses is None else values - guesses[j], 0)
                if change.any():
                    _add(parts, -form.action(change.astype(PETSc.ScalarType)))
