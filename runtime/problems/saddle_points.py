"""A preconditioner for [[A, Bᵀ], [B, −C]], derived from its form.

A gets multigrid. With D its diagonal, S = C + B D⁻¹ Bᵀ tells what the Schur complement is like. Where A is like a mass
matrix, as for Darcy's flow and mixed elasticity, S is equivalent to it, and gets algebraic multigrid. Where A is
stiff, as for Stokes's flow, the Schur complement is like a mass matrix with the diagonal of S, whatever the viscosity.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from mcfc.errors import InputError
from mcfc.expr.form_arguments import TestFunction, TrialFunction
from mcfc.expr.tensor_algebra import inner
from mcfc.forms.measures import dx
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.assembly.real import Assembly
from mcfc.runtime.devices.device import Array
from mcfc.runtime.linalg.aggregation import smoothed_aggregation
from mcfc.runtime.linalg.cycles import Chebyshev, Transfer
from mcfc.runtime.linalg.maps import Diagonal, Like, LinearMap, Selection, SideBySide
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.vectors import reciprocal
from mcfc.runtime.problems.multigrid.blocks import Blocks
from mcfc.runtime.spaces.rigid_modes import rigid_modes

#: A mass matrix's scaled eigenvalues span about a factor of 5, which a polynomial of this degree inverts within 15%.
_MASS_DEGREE, _MASS_LOWEST = 3, 0.15
#: A block counts as a mass matrix if its product with a constant field is this part of its diagonal in most rows.
_MASS_SHARE = 0.1


def constraint_fields(blocks: Blocks, diagonal: np.ndarray) -> tuple[list[int], float]:
    """List the fields whose diagonal is 0, or has the other sign than the largest field's. Return that sign too."""
    signs = [np.sign(diagonal[dofs].sum()) for dofs in blocks.dofs]
    sign = signs[max(range(len(signs)), key=lambda f: (signs[f] != 0, len(blocks.dofs[f])))]
    return [f for f, own in enumerate(signs) if own != sign], float(sign)


class _Triangular(Like):
    """It solves for the constraints first, and takes their effect from the other rows. That halves GMRES's steps."""

    def __init__(self, parts: list[Selection], inverses: list[LinearMap], coupling: LinearMap, sign: float) -> None:
        super().__init__(parts[0].T @ parts[0])
        self._parts = parts
        self._inverses = inverses
        self._coupling = coupling
        self._sign = sign
        self._vectors = [part.rows.new() for part in parts for _ in range(2)]

    def map_into(self, x: Array, y: Array) -> None:
        f, u, g, p = self._vectors
        self._parts[1].map_into(x, g)
        self._inverses[1].map_into(g, p)
        self._parts[1].rows.scale(p, -self._sign)
        self._parts[0].map_into(x, f)
        self._coupling.map_into(p, u)
        self.device.combine(f, -1, u, 1)
        self._inverses[0].map_into(f, u)
        for part, own in zip(self._parts, (u, p), strict=True):
            self.device.move(y, part.places, own, None)


def _is_like_a_mass(blocks: Blocks, field: int, rows: Any) -> bool:
    if not blocks.hierarchy(field).is_stiff:
        return True
    constant = np.zeros(rows.shape[0])
    constant[blocks.dofs[field]] = 1
    own = blocks.dofs[field]
    is_scalar_valued = blocks.space.layout.fields[field].basis.mapping == "identity"
    return is_scalar_valued and np.median(abs((rows @ constant)[own] * reciprocal(rows.diagonal()[own]))) > _MASS_SHARE


def _scaled_masses(blocks: Blocks, fields: list[int], diagonal: np.ndarray) -> Any:
    """Return the mass matrices of some fields, with their rows and columns scaled to give a diagonal."""
    assembly = blocks.assembly
    elements = [blocks.hierarchy(f).levels[0].space.element for f in fields]
    forms = [inner(TrialFunction(element), TestFunction(element)) * dx for element in elements]
    options: dict[str, Any] = {"device": assembly.device, "dtype": assembly.dtype}
    masses = scipy.sparse.block_diag(
        [Assembly(form, assembly.mesh, **options).assemble().entries() for form in forms], "csr"
    )
    roots = scipy.sparse.diags_array(np.sqrt(diagonal * reciprocal(masses.diagonal())))
    return roots @ masses @ roots


def _side_by_side(blocks: Blocks, fields: list[int], maps: list[LinearMap], like: LinearMap) -> LinearMap:
    if len(maps) == 1:
        return maps[0]
    sizes = [len(blocks.dofs[f]) for f in fields]
    return SideBySide([Selection(part, like) for part in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])], maps)


def saddle_point_preconditioner(blocks: Blocks, values: Values, matrix: Matrix, is_positive: bool) -> LinearMap:
    """With `is_positive` it is block diagonal and positive, for MINRES. Otherwise it is triangular."""
    rows = matrix.entries()
    diagonal = rows.diagonal() * blocks.is_free
    constraints, sign = constraint_fields(blocks, diagonal)
    primary = [f for f in range(len(blocks.dofs)) if f not in constraints]
    if not constraints or not sign or matrix.test.mesh.comm is not None:
        raise InputError("preconditioner='blocks' is for a saddle point on a mesh that is not distributed")
    first, second = (np.concatenate([blocks.dofs[f] for f in fields]) for fields in (primary, constraints))
    is_free = scipy.sparse.diags_array(1.0 * blocks.is_free[second])
    lower = is_free @ rows[second]
    coupling = rows[:, second][first] @ is_free
    scaled = scipy.sparse.diags_array(reciprocal(diagonal[first])) @ coupling
    own_block = lower[:, second] @ is_free
    estimates = (lower[:, first] * scaled.T).sum(axis=1) - own_block.diagonal()
    # The constraint may be written with either sign.
    sign_of_schur = float(np.sign(estimates.sum())) or 1.0
    if all(_is_like_a_mass(blocks, f, rows) for f in primary):
        schur = Matrix.of_rows(sign_of_schur * (lower[:, first] @ scaled - own_block), matrix)
        modes = scipy.linalg.block_diag(*(rigid_modes(blocks.space, f) for f in constraints))
        for_constraints = smoothed_aggregation(schur, modes)
    else:
        schur = Matrix.of_rows(_scaled_masses(blocks, constraints, abs(estimates)), matrix)
        for_constraints = Chebyshev(
            schur, Diagonal(reciprocal(abs(estimates)), schur), _MASS_DEGREE, lowest=_MASS_LOWEST
        )
    parts = [blocks.selection(fields, matrix) for fields in (primary, constraints)]
    cycles = [blocks.hierarchy(f).cycle(values)[0] for f in primary]
    inverses = [_side_by_side(blocks, primary, cycles, parts[0].T), for_constraints]
    if is_positive:
        return SideBySide(parts, inverses, [sign, 1])
    return _Triangular(parts, inverses, Transfer(coupling, matrix), sign_of_schur)
