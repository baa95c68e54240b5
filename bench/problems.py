"""The problems of the benchmark of whole solves, written once for mcfc and for FEniCSx's UFL.

All are on the unit cube with a hole, are held on the side x = 0, and have a load in the whole volume.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from cases import LAMBDA, MU, Part

TOLERANCE = 1e-8


@dataclass(frozen=True)
class Problem:
    name: str
    #: From the module of a language, u, v, x and the conductivity, to the integrand of the residual.
    residual: Callable[..., Any]
    parts: tuple[Part, ...]
    #: The meshes, by their cells in thousands.
    sizes: tuple[int, ...]
    quadrature_degree: int
    nonlinear: bool = False
    cell: str = "tetrahedron"

    @property
    def is_saddle_point(self) -> bool:
        return len(self.parts) > 1

    def form(self, ufl: Any, domain: Any, u: Any, v: Any, k: Any) -> Any:
        return self.residual(ufl, u, v, ufl.SpatialCoordinate(domain), k) * ufl.dx(degree=self.quadrature_degree)


def clamped(x: Any) -> Any:
    return x[0] < 1e-12


def walls(x: Any) -> Any:
    """A fluid sticks to all of the boundary but the side x = 1."""
    return (x[0] < 1 - 1e-12) | (abs(x[1:3] - 0.5).max(axis=0) > 0.5 - 1e-12)


def conductivity(x: Any) -> Any:
    """It is 1 or 100 in each cell, by its midpoint, in a chequerboard of 3 × 3 × 3 blocks."""
    return np.where(np.floor(2.9 * x[:3] + 0.0513).sum(axis=0) % 2, 100.0, 1.0)


def poisson(ufl: Any, u: Any, v: Any, x: Any, k: Any) -> Any:
    return ufl.inner(ufl.grad(u), ufl.grad(v)) - x[1] * v


def diffusion(ufl: Any, u: Any, v: Any, x: Any, k: Any) -> Any:
    return k * ufl.inner(ufl.grad(u), ufl.grad(v)) - x[1] * v


def elasticity(ufl: Any, u: Any, v: Any, x: Any, k: Any) -> Any:
    strain = ufl.sym(ufl.grad(u))
    stress = 2 * MU * strain + LAMBDA * ufl.tr(strain) * ufl.Identity(3)
    return ufl.inner(stress, ufl.sym(ufl.grad(v))) - 0.2 * x[1] * v[2]


def neo_hookean(ufl: Any, u: Any, v: Any, x: Any, k: Any) -> Any:
    F = ufl.Identity(3) + ufl.grad(u)
    stress = MU * F + (LAMBDA * ufl.ln(ufl.det(F)) - MU) * ufl.inv(F).T
    return ufl.inner(stress, ufl.grad(v)) - 0.2 * x[1] * v[2]


def stokes(ufl: Any, u: Any, v: Any, x: Any, k: Any) -> Any:
    """`u` and `v` are pairs of a velocity and a pressure, or in the mixed element."""
    (w, p), (z, q) = (ufl.split(own) if hasattr(own, "ufl_shape") else own for own in (u, v))
    return ufl.inner(ufl.grad(w), ufl.grad(z)) - p * ufl.div(z) - q * ufl.div(w) - x[1] * z[2]


P1, P2, P3 = (Part("Lagrange", degree) for degree in (1, 2, 3))
V1, V2 = (Part("Lagrange", degree, 3) for degree in (1, 2))
PROBLEMS = [
    Problem("diffusion P2", diffusion, (P2,), (100, 700), 3),
    Problem("diffusion P3", diffusion, (P3,), (30, 200), 4),
    Problem("elasticity P2", elasticity, (V2,), (35, 200), 3),
    Problem("neo-Hookean P2", neo_hookean, (V2,), (35,), 4, nonlinear=True),
    Problem("Stokes P2-P1", stokes, (V2, P1), (60,), 3),
    Problem("Poisson P1", poisson, (P1,), (1500,), 2),
    Problem("elasticity P1", elasticity, (V1,), (700,), 2),
]
