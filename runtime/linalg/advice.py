"""What a solver asks of whoever knows where its matrices come from."""

from __future__ import annotations

import numpy as np

from mcfc.errors import InputError
from mcfc.runtime.linalg.aggregation import smoothed_aggregation
from mcfc.runtime.linalg.free_modes import Suspects
from mcfc.runtime.linalg.maps import Diagonal, LinearMap
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.policy import Levels
from mcfc.runtime.linalg.system import System

#: Rows with more entries than these are likelier from a mesh in 2D, and in 3D.
_ROWS_IN_2D, _ROWS_IN_3D = 4, 12


class Advice:
    """This one knows only the entries of a matrix, if that. A problem that has forms knows more."""

    def __init__(self, suspects: Suspects | None = None) -> None:
        self._suspects = suspects or Suspects()

    def suspects(self, system: System) -> Suspects:
        return self._suspects

    def has_entries(self, system: System) -> bool:
        return isinstance(system.matrix, Matrix)

    def entries(self, system: System) -> Matrix:
        if not isinstance(system.matrix, Matrix):
            raise InputError(f"this method needs the entries of a Matrix, not {system.matrix!r}")
        return system.matrix

    def row_entries(self, system: System) -> float:
        matrix = system.matrix
        if not isinstance(matrix, Matrix):
            return 2 * _ROWS_IN_3D
        # A complex entry stands for four reals.
        return system.vectors.ranks.sum(matrix.nnz) * 4 ** (matrix.dtype.kind == "c") / max(system.unknowns.count, 1)

    def dimension(self, system: System) -> int:
        mesh = getattr(system.matrix.test, "mesh", None)
        if mesh is not None:
            return mesh.cell.tdim
        return 1 + (self.row_entries(system) > _ROWS_IN_2D) + (self.row_entries(system) > _ROWS_IN_3D)

    def is_like_a_mass(self, system: System) -> bool:
        return system.is_like_a_mass

    def levels(self, system: System) -> Levels:
        return Levels.MULTIGRID if self.has_entries(system) and not system.unknowns.is_complex else Levels.NONE

    def smooth_modes(self, system: System) -> np.ndarray:
        """Return (entries, count) vectors that cost the matrix little energy."""
        components = system.unknowns.components
        return np.eye(components.count)[components.on_host[:: components.on_host.size // system.matrix.shape[0]]]

    def multigrid(self, system: System, is_positive: bool) -> LinearMap:
        if system.unknowns.is_complex:
            raise InputError("multigrid for a complex matrix needs its form; use a Solver")
        matrix = self.entries(system)
        return smoothed_aggregation(matrix, scaling=Diagonal(system.inverse_diagonal, matrix))

    def blocks(self, system: System, is_positive: bool) -> LinearMap:
        raise InputError("a block preconditioner is derived from a form; use a Solver, or give a linear map")

    def observe(self, iterations: float) -> None:
        """Take note of how many iterations a solve with its preconditioner took for each digit."""

    def describe(self) -> list[str]:
        """List the levels of its last preconditioner. All ranks must ask together."""
        return []
