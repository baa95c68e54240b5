"""Linear algebra on a device. It knows no form and no mesh: every part is a linear map that is made from others."""

from mcfc.runtime.linalg.aggregation import smoothed_aggregation
from mcfc.runtime.linalg.cycles import Chebyshev, Cycle
from mcfc.runtime.linalg.factors.direct import Factors
from mcfc.runtime.linalg.factors.incomplete import IncompleteFactors
from mcfc.runtime.linalg.krylov import CG, GMRES, MINRES
from mcfc.runtime.linalg.maps import Diagonal, FromFunction, Jacobi, LinearMap, block
from mcfc.runtime.linalg.matrix import Matrix
from mcfc.runtime.linalg.solving import solve

__all__ = [
    "CG", "GMRES", "MINRES", "Chebyshev", "Cycle", "Diagonal", "Factors", "FromFunction", "IncompleteFactors", "Jacobi",
    "LinearMap", "Matrix", "block", "smoothed_aggregation", "solve",
]  # fmt: skip
