"""The second set: forms as people write them, from the DOLFINx tutorial and demos and from the literature.

`ufl` is the module of either language. `u` is a trial function, or the state of a nonlinear form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cases import Part

P1, P2, P3, P4 = (Part("Lagrange", degree) for degree in (1, 2, 3, 4))
V1, V2, V3 = (Part("Lagrange", degree, 3) for degree in (1, 2, 3))
DG0 = Part("DG", 0)
STEP = 0.01


@dataclass(frozen=True)
class Application:
    """It has the members of a `Case` that mcfc and DOLFINx need."""

    name: str
    integrand: Callable[..., Any]
    parts: tuple[Part, ...]
    coefficients: tuple[Part, ...]
    quadrature_degree: int
    #: The cells, in thousands, for the matrix and for the action.
    sizes: tuple[int, int]
    nonlinear: bool = False
    #: Whether the rule is exact. If not, the two codes' points differ with their order of vertices.
    is_exact: bool = True
    #: Whether it was kept out of all tuning of the compiler.
    is_held_out: bool = False
    cell: str = "tetrahedron"
    physics: str = ""
    dtype: str = "float64"

    def form(self, ufl: Any, domain: Any, u: Any, v: Any, *coefficients: Any) -> Any:
        return self.integrand(ufl, domain, u, v, *coefficients) * ufl.dx(degree=self.quadrature_degree)


def nonlinear_poisson(ufl: Any, domain: Any, u: Any, v: Any, f: Any) -> Any:
    return (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - f * v


def heat_step(ufl: Any, domain: Any, u: Any, v: Any, capacity: Any, conductivity: Any) -> Any:
    return capacity * u * v + STEP * conductivity * ufl.dot(ufl.grad(u), ufl.grad(v))


def helmholtz(ufl: Any, domain: Any, u: Any, v: Any, index: Any) -> Any:
    return ufl.dot(ufl.grad(u), ufl.grad(v)) - 16 * index**2 * u * v


def bratu(ufl: Any, domain: Any, u: Any, v: Any) -> Any:
    return ufl.dot(ufl.grad(u), ufl.grad(v)) - 3.5 * ufl.exp(u) * v


def p_laplace(ufl: Any, domain: Any, u: Any, v: Any, f: Any) -> Any:
    gradient = ufl.grad(u)
    return (1e-4 + ufl.dot(gradient, gradient)) ** 0.35 * ufl.dot(gradient, ufl.grad(v)) - f * v


def cahn_hilliard(ufl: Any, domain: Any, u: Any, v: Any, old_c: Any, old_mu: Any) -> Any:
    c, mu = ufl.split(u)
    q, w = ufl.split(v)
    c = ufl.variable(c)
    slope = ufl.diff(100 * c**2 * (1 - c) ** 2, c)
    transport = (c - old_c) * q + STEP * ufl.dot(ufl.grad((mu + old_mu) / 2), ufl.grad(q))
    return transport + (mu - slope) * w - 0.01 * ufl.dot(ufl.grad(c), ufl.grad(w))


def streamline_diffusion(ufl: Any, domain: Any, u: Any, v: Any, wind: Any) -> Any:
    delay = ufl.CellDiameter(domain) / (2 * ufl.sqrt(ufl.dot(wind, wind)))
    transport = ufl.dot(wind, ufl.grad(u))
    return 1e-3 * ufl.dot(ufl.grad(u), ufl.grad(v)) + transport * (v + delay * ufl.dot(wind, ufl.grad(v)))


def penalised_elasticity(ufl: Any, domain: Any, u: Any, v: Any, density: Any) -> Any:
    strain = ufl.sym(ufl.grad(u))
    stress = 0.77 * strain + 0.58 * ufl.tr(strain) * ufl.Identity(3)
    return (1e-6 + density**3) * ufl.inner(stress, ufl.sym(ufl.grad(v)))


def mooney_rivlin(ufl: Any, domain: Any, u: Any, v: Any) -> Any:
    F = ufl.variable(ufl.Identity(3) + ufl.grad(u))
    C = F.T * F
    J = ufl.det(F)
    first = ufl.tr(C)
    second = (first**2 - ufl.inner(C, C)) / 2
    energy = 0.3 * (J ** (-2 / 3) * first - 3) + 0.2 * (J ** (-4 / 3) * second - 3) + 5 * (J - 1) ** 2
    return ufl.inner(ufl.diff(energy, F), ufl.grad(v))


def darcy(ufl: Any, domain: Any, u: Any, v: Any, log_permeability: Any) -> Any:
    flux, p = ufl.split(u)
    w, q = ufl.split(v)
    return ufl.exp(-log_permeability) * ufl.dot(flux, w) - p * ufl.div(w) - q * ufl.div(flux)


def tentative_velocity(ufl: Any, domain: Any, u: Any, v: Any, old: Any, older: Any) -> Any:
    transport = ufl.dot(1.5 * old - 0.5 * older, 0.5 * ufl.nabla_grad(u))
    return ufl.dot(u / STEP + transport, v) + 5e-4 * ufl.inner(ufl.grad(u), ufl.grad(v))


def stokes(ufl: Any, domain: Any, u: Any, v: Any) -> Any:
    w, p = ufl.split(u)
    z, q = ufl.split(v)
    return ufl.inner(ufl.grad(w), ufl.grad(z)) - p * ufl.div(z) - q * ufl.div(w)


def minimal_surface(ufl: Any, domain: Any, u: Any, v: Any) -> Any:
    gradient = ufl.grad(u)
    return ufl.dot(gradient, ufl.grad(v)) / ufl.sqrt(1 + ufl.dot(gradient, gradient))


def eddy_currents(ufl: Any, domain: Any, u: Any, v: Any, permeability: Any, conductivity: Any) -> Any:
    return ufl.dot(ufl.curl(u), ufl.curl(v)) / permeability + conductivity / STEP * ufl.dot(u, v)


def fung(ufl: Any, domain: Any, u: Any, v: Any, fibre: Any) -> Any:
    F = ufl.variable(ufl.Identity(3) + ufl.grad(u))
    E = (F.T * F - ufl.Identity(3)) / 2
    exponent = 2 * ufl.inner(E, E) + 6 * ufl.dot(fibre, E * fibre) ** 2
    return ufl.inner(ufl.diff(ufl.exp(exponent) + 10 * ufl.ln(ufl.det(F)) ** 2, F), ufl.grad(v))


def sine_gordon(ufl: Any, domain: Any, u: Any, v: Any, old: Any) -> Any:
    return (u - old) * v + STEP * (ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.sin((u + old) / 2) * v)


def grad_div(ufl: Any, domain: Any, u: Any, v: Any, weight: Any) -> Any:
    return ufl.div(u) * ufl.div(v) + weight * ufl.dot(u, v)


_NONLINEAR: dict[str, Any] = {"nonlinear": True, "is_exact": False}
APPLICATIONS = [
    Application("nonlinear Poisson P1", nonlinear_poisson, (P1,), (P1,), 2, (300, 700), nonlinear=True),
    Application("heat step P2", heat_step, (P2,), (DG0, P1), 4, (100, 300)),
    Application("Helmholtz P4", helmholtz, (P4,), (DG0,), 8, (12, 100)),
    Application("Bratu P2", bratu, (P2,), (), 4, (100, 300), **_NONLINEAR),
    Application("p-Laplace P2", p_laplace, (P2,), (P1,), 4, (100, 300), **_NONLINEAR),
    Application("Cahn-Hilliard P1-P1", cahn_hilliard, (P1, P1), (P1, P1), 4, (100, 700), nonlinear=True),
    Application("SUPG P1", streamline_diffusion, (P1,), (V1,), 3, (300, 700), is_exact=False),
    Application("SIMP elasticity P1", penalised_elasticity, (V1,), (DG0,), 1, (300, 700)),
    Application("Mooney-Rivlin P2", mooney_rivlin, (V2,), (), 4, (12, 100), **_NONLINEAR),
    Application("Darcy RT2-DG1", darcy, (Part("RT", 2), Part("DG", 1)), (P1,), 5, (30, 100), is_exact=False),
    Application("tentative velocity P2", tentative_velocity, (V2,), (V2, V2), 5, (12, 100)),
    Application("Stokes P3-P2", stokes, (V3, P2), (), 4, (6, 30)),
    Application("minimal surface P3", minimal_surface, (P3,), (), 6, (30, 100), is_held_out=True, **_NONLINEAR),
    Application("eddy currents N1", eddy_currents, (Part("N1curl", 1),), (DG0, DG0), 2, (300, 700), is_held_out=True),
    Application("Fung P2", fung, (V2,), (V1,), 4, (12, 100), is_held_out=True, **_NONLINEAR),
    Application("sine-Gordon P2", sine_gordon, (P2,), (P2,), 5, (100, 300), is_held_out=True, **_NONLINEAR),
    Application("grad-div BDM2", grad_div, (Part("BDM", 2),), (P1,), 5, (12, 100), is_held_out=True),
]


def lossy_helmholtz(ufl: Any, domain: Any, u: Any, v: Any, index: Any) -> Any:
    return ufl.inner(ufl.grad(u), ufl.grad(v)) - (16 + 2j) * index * ufl.inner(u, v)


COMPLEX = [Application("complex Helmholtz P2", lossy_helmholtz, (P2,), (P1,), 5, (100, 300), dtype="complex128")]
