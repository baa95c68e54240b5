"""Poisson matrices in scikit-fem, which is pure NumPy, for scale."""

from __future__ import annotations

import numpy as np
import skfem
from cases import Case, field
from skfem.models.poisson import laplace
from timing import least_time


class Assembly:
    def __init__(self, case: Case, job: str, path: str) -> None:
        with np.load(path) as arrays:
            mesh = skfem.MeshTet(arrays["points"].T.copy(), arrays["cells"].T.copy())
        element = skfem.ElementTetP1() if case.degree == 1 else skfem.ElementTetP2()
        self.basis = skfem.Basis(mesh, element, intorder=max(1, case.quadrature_degree))
        x, y = (field(case, self.basis.doflocs, n)[0] for n in (1, 2))
        self.value = float(y @ laplace.assemble(self.basis) @ x)

    def time(self) -> float:
        return least_time(lambda: laplace.assemble(self.basis))
