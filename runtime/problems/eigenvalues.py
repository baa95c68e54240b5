"""Eigenvalues of a(u, v) = λ m(u, v), by Arnoldi's or Lanczos's method on the inverse of a shifted matrix."""

from __future__ import annotations

from numbers import Integral, Number
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from mcfc.codegen.compiler import as_dtype
from mcfc.errors import ConvergenceError, FormError, InputError
from mcfc.forms.form import Form
from mcfc.runtime import messages
from mcfc.runtime.assembly.assembler import Assembler
from mcfc.runtime.assembly.conditions.constraints import constraints_on
from mcfc.runtime.assembly.execution.values import Values, device_of
from mcfc.runtime.devices.device import DeviceChoice
from mcfc.runtime.guards import naming_lack_of_memory
from mcfc.runtime.linalg.factors.direct import native_device
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.solving import solve
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.problems.solver import Conditions, split_conditions
from mcfc.runtime.problems.ties import eliminated
from mcfc.runtime.spaces.function import Function

#: Up to this many free dofs, all eigenvalues are found from dense matrices.
_DENSE = 200
#: The shift is this part of `near` away from it, so that an eigenvalue there does no harm. For 0 it is a part of
#: the largest eigenvalues.
_OFFSET, _OFFSET_FROM_ZERO = 1e-6, 1e-8
#: The relative residual that ARPACK aims at. That of an eigenvalue is about its square.
_TOLERANCE = 1e-10


def _is_hermitian(rows: Any, dtype: str) -> bool:
    return abs(rows - rows.conj().T).max() <= 100 * np.finfo(dtype).eps * abs(rows).max()


def _sparse_pairs(A: Any, M: Any, count: int, shift: complex, is_hermitian: bool) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

    shifted = Matrix.from_scipy(A - shift * M, device=native_device() or "numpy")
    start = np.random.default_rng(0).standard_normal(A.shape[0]).astype(shifted.dtype)

    def inverse(b: np.ndarray) -> np.ndarray:
        return solve(shifted, b)

    try:
        if is_hermitian and shifted.dtype.kind != "c":
            return eigsh(
                A, count, M, shift, v0=start, tol=_TOLERANCE, OPinv=LinearOperator(A.shape, inverse, dtype=float)
            )
        operator = LinearOperator(A.shape, lambda x: inverse(M @ x), dtype=shifted.dtype)
        inverses, modes = eigs(operator, count, v0=start, tol=_TOLERANCE)
    except ArpackError as error:
        raise ConvergenceError(f"eigenpairs: {error}; try another `near`, or fewer") from None
    return shift + 1 / inverses, modes


def _pairs(A: Any, M: Any, count: int, near: complex, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Return rising eigenvalues, and their modes as columns."""
    if not 0 < count <= A.shape[0]:
        raise InputError(f"eigenpairs: count is from 1 to the {A.shape[0]} free dofs, not {count}")
    masses = abs(M.diagonal())
    if not masses.any() or not np.isfinite(A.data).all() or not np.isfinite(M.data).all():
        raise InputError("eigenpairs: the matrices must be finite, and that of m must have a diagonal")
    largest = np.median(abs(A.diagonal())[masses > 0] / masses[masses > 0])
    shift = near * (1 - _OFFSET) if near else -_OFFSET_FROM_ZERO * largest
    is_hermitian = _is_hermitian(A, dtype) and _is_hermitian(M, dtype) and (M.diagonal().real >= 0).all()
    if A.shape[0] <= max(_DENSE, 2 * count + 1):
        inverses, modes = scipy.linalg.eig(np.linalg.solve((A - shift * M).toarray(), M.toarray()))
        nearest = np.argsort(-abs(inverses))[:count]
        values, modes = shift + 1 / inverses[nearest], modes[:, nearest]
    else:
        values, modes = _sparse_pairs(A, M, count, shift, is_hermitian and not np.imag(near))
    if is_hermitian:  # in a cluster the modes are made orthogonal, and each value gains digits
        modes = modes if A.dtype.kind == "c" else modes.real + modes.imag
        values, combinations = scipy.linalg.eigh(*(modes.conj().T @ (rows @ modes) for rows in (A, M)))
        return values, modes @ combinations
    order = np.argsort(values)
    modes = modes[:, order] / np.sqrt(abs(np.einsum("ik,ik->k", modes.conj(), M @ modes)))[order]
    is_real = A.dtype.kind != "c" and not values.imag.any()
    return (values[order].real, modes.real) if is_real else (values[order], modes)


@naming_lack_of_memory
def eigenpairs(
    a: Form,
    m: Form,
    mesh: Mesh,
    values: Values = None,
    *,
    bcs: Conditions = (),
    count: int = 6,
    near: complex = 0.0,
    device: DeviceChoice = None,
    dtype: DTypeLike = "float64",
) -> tuple[np.ndarray, list[Function]]:
    """Return the `count` eigenvalues of a(u, v) = λ m(u, v) that lie nearest to `near`, rising, and their modes.

    The modes are 0 at the fixed dofs, meet the linear constraints, and have m(u, u) = 1.
    The iteration runs on the host.
    """
    if not isinstance(count, Integral) or not isinstance(near, Number):
        raise InputError(f"eigenpairs: count is an integer and near a number, not {count!r} and {near!r}")
    assemblers = [Assembler(form, mesh, device=device_of(device, values), dtype=dtype) for form in (a, m)]
    spaces = [space for own in assemblers for space in own.spaces]
    if any(len(own.spaces) != 2 for own in assemblers) or not all(space.same_as(spaces[0]) for space in spaces):
        raise FormError("eigenpairs: expected two bilinear forms with all arguments in one space")
    space, on = spaces[0], assemblers[0].device
    conditions, constraints = split_conditions(bcs)
    is_free = constraints_on(conditions, [space], on, as_dtype(dtype))[0].free()
    spread = None
    if constraints:
        ties = eliminated(constraints, space, is_free)
        spread = ties.spread
        is_free[ties.tied] = False
    parts = messages.gather(mesh.comm, (is_free, *(own.assemble(values).to_host() for own in assemblers)))
    shares = []
    if parts:
        masks, *matrices = zip(*parts, strict=True)
        whole = scipy.sparse.eye_array(sum(map(len, masks)), format="csr") if spread is None else spread
        basis = whole[:, np.concatenate(masks)]
        A, M = (scipy.sparse.csr_array(basis.conj().T @ scipy.sparse.vstack(rows) @ basis) for rows in matrices)
        found, modes = _pairs(A, M, int(count), near, assemblers[0].dtype)
        shares = [(found, own) for own in np.split(basis @ modes, np.cumsum(list(map(len, masks)))[:-1])]
    found, modes = messages.scatter(mesh.comm, shares)
    kind = np.result_type(dtype, np.complex64) if np.iscomplexobj(modes) else dtype
    return found, [Function(space.element, mesh, np.ascontiguousarray(mode), device=on, dtype=kind) for mode in modes.T]
