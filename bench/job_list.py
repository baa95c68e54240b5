"""Whole jobs, written once for mcfc and for FEniCSx's UFL: time loops, hard solves, and batches of samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from cases import Part

#: PETSc's options, by a short name.
PETSC = {
    "LU": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"},
    "Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200},
    "MUMPS LDL": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 200,
    },
    "CG Jacobi": {"ksp_type": "cg", "pc_type": "jacobi"},
    "CG GAMG": {"ksp_type": "cg", "pc_type": "gamg"},
    "GMRES ILU": {"ksp_type": "gmres", "pc_type": "bjacobi"},
}
ONE_RANK_ONLY = ("LU", "Cholesky")
SAMPLES = 1024


class Condition(NamedTuple):
    where: Callable[[Any], Any]
    #: Zero, if there is none.
    value: Callable[[Any], Any] | None = None
    sub: int | None = None


class Equation(NamedTuple):
    #: The field that it is solved for.
    unknown: str
    #: From the language, the unknown, the test function and all fields by name, with x and h, to the residual.
    residual: Callable[..., Any]
    conditions: tuple[Condition, ...] = ()
    is_nonlinear: bool = False


@dataclass(frozen=True)
class Job:
    name: str
    #: From a number of cells along a side to the points and the cells.
    mesh: Callable[[int], tuple[np.ndarray, np.ndarray]]
    side: int
    fields: dict[str, tuple[Part, ...]]
    #: They are solved in turn, in each step.
    equations: tuple[Equation, ...]
    #: What DOLFINx is tried with: the name of PETSc's options for each equation.
    solvers: tuple[tuple[str, ...], ...]
    steps: int = 1
    #: After a step, each of these fields gets the value of another.
    shifts: dict[str, str] = field(default_factory=dict)
    #: What differs between samples: a field's name, or "points".
    sampled: str = ""

    def samples(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        random = np.random.default_rng(0)
        if self.sampled != "points":
            return np.exp(0.5 * random.standard_normal((SAMPLES, len(cells))))
        bump = np.sin(np.pi * points).prod(axis=1, keepdims=True)
        return points + 0.05 * bump * random.uniform(-1, 1, (SAMPLES, 1, points.shape[1]))


def square(n: int) -> tuple[np.ndarray, np.ndarray]:
    from mcfc import runtime

    mesh = runtime.unit_square(n)
    return np.array(mesh.points), np.array(mesh.cells)


def cube(n: int) -> tuple[np.ndarray, np.ndarray]:
    from mcfc import runtime

    mesh = runtime.unit_cube(n)
    return np.array(mesh.points), np.array(mesh.cells)


def plate(n: int) -> tuple[np.ndarray, np.ndarray]:
    from mcfc import runtime

    mesh = runtime.unit_cube((n, n, 1))
    return mesh.points * [1, 1, 0.005], np.array(mesh.cells)


def channel(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Schäfer and Turek's channel, with rings of points around its cylinder."""
    from scipy.spatial import Delaunay

    grid = np.stack(np.meshgrid(np.linspace(0, 2.2, 5 * n), np.linspace(0, 0.41, n)), axis=-1).reshape(-1, 2)
    radii = 0.05 * (1 + np.pi / n) ** np.arange(n // 4)
    rings = (
        radii[:, None] * np.exp(1j * np.pi / n * (np.arange(2 * n) + 0.5 * np.arange(len(radii))[:, None]))
    ).ravel()
    outside = np.hypot(*(grid - 0.2).T) > radii[-1] + 0.2 / n
    points = np.vstack([grid[outside], 0.2 + np.stack([rings.real, rings.imag], axis=1)])
    cells = Delaunay(points).simplices
    return points, cells[np.hypot(*(points[cells].mean(axis=1) - 0.2).T) > 0.05]


def everywhere(x: Any) -> Any:
    return np.ones(x.shape[1], bool)


def left(x: Any) -> Any:
    return x[0] < 1e-9


def right(x: Any) -> Any:
    return x[0] > 2.2 - 1e-9


def walls(x: Any) -> Any:
    """All sides but x = 1."""
    return (
        (x[0] < 1 - 1e-9)
        | (abs(x[1] - 0.5) > 0.5 - 1e-9)
        | (len(x) > 2 and x[2].any() and abs(x[2] - 0.5) > 0.5 - 1e-9)
    )


def channel_walls(x: Any) -> Any:
    return ~right(x) | (abs(x[1] - 0.205) > 0.205 - 1e-9)


def inflow(x: Any) -> Any:
    return np.array([left(x) * 6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[0]])


def heat(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    return ((u - f.old) * v + 0.005 * (L.inner(L.grad(u), L.grad(v)) - 10 * f.x[0] * v)) * L.dx


def nonlinear_heat(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    return ((u - f.old) * v + 0.005 * ((1 + u**2) * L.inner(L.grad(u), L.grad(v)) - 30 * f.x[0] * v)) * L.dx


def tentative(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    explicit = L.dot(L.grad(f.u) * f.u + L.grad(f.p), v)
    return (L.dot(u - f.u, v) / 5e-4 + 1e-3 * L.inner(L.grad(u), L.grad(v)) + explicit) * L.dx


def pressure(L: Any, p: Any, q: Any, f: SimpleNamespace) -> Any:
    return (L.dot(L.grad(p - f.p), L.grad(q)) + L.div(f.star) * q / 5e-4) * L.dx


def correction(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    return L.dot(u - f.star + 5e-4 * L.grad(f.next - f.p), v) * L.dx


def poisson(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    return (L.inner(L.grad(u), L.grad(v)) - f.x[1] * v) * L.dx


def darcy(L: Any, w: Any, z: Any, f: SimpleNamespace) -> Any:
    (u, p), (v, q) = L.split(w), L.split(z)
    return ((1 + f.x[0]) * L.dot(u, v) - p * L.div(v) - q * L.div(u) + f.x[1] * q) * L.dx


def stokes(L: Any, w: Any, z: Any, f: SimpleNamespace) -> Any:
    (u, p), (v, q) = L.split(w), L.split(z)
    return (getattr(f, "k", 1) * L.inner(L.grad(u), L.grad(v)) - p * L.div(v) - q * L.div(u) - f.x[0] * v[1]) * L.dx


def _elastic(L: Any, u: Any, v: Any, bulk: float) -> Any:
    return (2 * L.inner(L.sym(L.grad(u)), L.sym(L.grad(v))) + bulk * L.div(u) * L.div(v) - 1e-6 * v[2]) * L.dx


def rubber(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    return _elastic(L, u, v, 5000)


def steel(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    return _elastic(L, u, v, 1.5)


def transport(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    wind = L.as_vector([1, 0.5 - f.x[0], 0.3])
    test = v + 0.012 * L.dot(wind, L.grad(v))
    return (1e-4 * L.inner(L.grad(u), L.grad(v)) + (L.dot(wind, L.grad(u)) - f.x[1]) * test) * L.dx


def eddy_currents(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    conductivity = L.conditional(L.lt(f.x[0], 0.5), 100, 1e-2)
    return (L.inner(L.curl(u), L.curl(v)) + conductivity * L.inner(u, v) - f.x[1] * v[0]) * L.dx(degree=2)


def conduction(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    return (getattr(f, "k", 1) * (1 + u**2) * L.inner(L.grad(u), L.grad(v)) - 10 * v) * L.dx


def neo_hookean(L: Any, u: Any, v: Any, f: SimpleNamespace) -> Any:
    F = L.Identity(2) + L.grad(u)
    return (f.k * L.inner(F + (1.5 * L.ln(L.det(F)) - 1) * L.inv(F).T, L.grad(v)) - 0.05 * v[1]) * L.dx(degree=2)


def _each(*names: str) -> tuple[tuple[str, ...], ...]:
    return tuple((name,) for name in names)


P0, P1, V1 = (Part("DG", 0),), (Part("Lagrange", 1),), (Part("Lagrange", 1, 2),)
V2, W2 = (Part("Lagrange", 2, 2),), (Part("Lagrange", 2, 3),)
HELD, CLAMPED = (Condition(everywhere),), (Condition(left),)
NO_SLIP = (Condition(walls, sub=0),)
FLOW = (Condition(channel_walls, inflow),)
_FOR_HEAT = _each("LU", "Cholesky", "MUMPS LDL", "CG GAMG", "GMRES ILU")
_FOR_NEWTON = _each("LU", "MUMPS", "GMRES ILU")
_DIRECT = _each("MUMPS", "MUMPS LDL")

LOOPS = [
    *(
        Job(f"heat, {n}²", square, n, {"u": P1, "old": P1}, (Equation("u", heat, HELD),), _FOR_HEAT, 200, {"old": "u"})
        for n in (31, 96, 316)
    ),
    *(
        Job(
            f"nonlinear heat, {n}²",
            square,
            n,
            {"u": P1, "old": P1},
            (Equation("u", nonlinear_heat, HELD, True),),
            _FOR_NEWTON,
            steps,
            {"old": "u"},
        )
        for n, steps in ((31, 100), (80, 100), (316, 10))
    ),
    Job(
        "flow past a cylinder",
        channel,
        24,
        {"u": V2, "star": V2, "new": V2, "p": P1, "next": P1},
        (
            Equation("star", tentative, FLOW),
            Equation("next", pressure, (Condition(right),)),
            Equation("new", correction, FLOW),
        ),
        (("CG Jacobi", "LU", "CG Jacobi"), ("LU",) * 3, ("CG Jacobi", "MUMPS LDL", "CG Jacobi"), ("MUMPS LDL",) * 3),
        200,
        {"u": "new", "p": "next"},
    ),
    Job("Poisson P1, 700²", square, 700, {"u": P1}, (Equation("u", poisson, HELD),), _each("CG GAMG")),
    Job("Poisson P1, 64³", cube, 64, {"u": P1}, (Equation("u", poisson, HELD),), _each("CG GAMG", "CG Jacobi")),
]
HARD = [
    Job("Darcy", cube, 16, {"u": (Part("RT", 1), *P0)}, (Equation("u", darcy),), _DIRECT),
    Job("Stokes", cube, 11, {"u": (*W2, *P1)}, (Equation("u", stokes, NO_SLIP),), _DIRECT),
    Job("nearly incompressible", cube, 12, {"u": W2}, (Equation("u", rubber, CLAMPED),), _DIRECT),
    Job("transport", cube, 40, {"u": P1}, (Equation("u", transport, CLAMPED),), _each("GMRES ILU", "MUMPS")),
    Job("thin plate", plate, 36, {"u": W2}, (Equation("u", steel, CLAMPED),), _DIRECT),
    Job("eddy currents", cube, 20, {"u": (Part("N1curl", 1),)}, (Equation("u", eddy_currents, HELD),), _DIRECT),
]
_SMALL = _each("LU", "MUMPS")
BATCHES = [
    Job(
        "conduction samples",
        square,
        24,
        {"u": P1, "k": P0},
        (Equation("u", conduction, HELD, True),),
        _SMALL,
        sampled="k",
    ),
    Job(
        "neo-Hookean samples",
        square,
        16,
        {"u": V1, "k": P0},
        (Equation("u", neo_hookean, CLAMPED, True),),
        _SMALL,
        sampled="k",
    ),
    Job(
        "Stokes samples",
        square,
        8,
        {"u": (*V2, *P1), "k": P0},
        (Equation("u", stokes, NO_SLIP),),
        _each("MUMPS", "MUMPS LDL"),
        sampled="k",
    ),
    Job("samples of points", square, 24, {"u": P1}, (Equation("u", poisson, HELD),), _SMALL, sampled="points"),
]
