"""The first set of forms, written once for mcfc and for FEniCSx's UFL."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple


class Part(NamedTuple):
    """An element, or one part of a mixed one. With 3 copies it is a vector element."""

    family: str
    degree: int
    copies: int = 1

    @property
    def components(self) -> int:
        return self.copies if self.family in ("Lagrange", "DG") else 3

    @property
    def full_degree(self) -> int:
        """The degree up to which it holds all polynomials."""
        return self.degree - 1 if self.family in ("N1curl", "RT") else self.degree


@dataclass(frozen=True)
class Case:
    name: str
    physics: str
    degree: int
    #: The cells, in thousands, for the matrix and for the action. With 0 the job is left out.
    sizes: tuple[int, int]
    cell: str = "tetrahedron"
    dtype: str = "float64"

    @property
    def nonlinear(self) -> bool:
        """Tell whether the matrix is a Jacobian, and the action a residual."""
        return self.physics in ("neo-Hookean", "Navier-Stokes")

    @property
    def parts(self) -> tuple[Part, ...]:
        family = {"curl-curl": "N1curl", "interior penalty": "DG"}.get(self.physics, "Lagrange")
        is_vector = self.physics in ("elasticity", "neo-Hookean", "Navier-Stokes")
        first = Part(family, self.degree, 3 if is_vector else 1)
        return (first, Part("Lagrange", 1)) if self.physics == "Navier-Stokes" else (first,)

    @property
    def coefficients(self) -> tuple[Part, ...]:
        return (Part("Lagrange", 1),) if self.physics == "variable Poisson" else ()

    @property
    def components(self) -> int:
        return sum(part.components for part in self.parts)

    @property
    def is_exact(self) -> bool:
        """Tell whether the rule is exact. If not, the peers' points differ from ours."""
        return self.physics != "neo-Hookean" or self.degree == 1

    def form(self, ufl: Any, domain: Any, u: Any, v: Any, k: Any = None) -> Any:
        return weak_form(ufl, self, domain, u, v, k)

    @property
    def quadrature_degree(self) -> int:
        p = self.degree
        if self.cell == "hexahedron":
            return 2 * p + 2
        return {"variable Poisson": 2 * p - 1, "neo-Hookean": 3 * p - 2, "Navier-Stokes": 5, "curl-curl": 4}.get(
            self.physics, 2 * p - 2
        )


CASES = [
    *(
        Case(f"{physics} P{p}", physics, p, sizes)
        for physics in ("Poisson", "variable Poisson")
        for p, sizes in ((1, (700, 1500)), (2, (100, 700)), (3, (30, 300)))
    ),
    Case("elasticity P2", "elasticity", 2, (30, 300)),
    Case("neo-Hookean P1", "neo-Hookean", 1, (300, 1500)),
    Case("neo-Hookean P2", "neo-Hookean", 2, (12, 100)),
    Case("Navier-Stokes P2-P1", "Navier-Stokes", 2, (12, 100)),
    Case("curl-curl N2", "curl-curl", 2, (30, 300)),
    Case("interior penalty P2", "interior penalty", 2, (30, 100)),
    *(
        Case(f"{physics} Q{p}", physics, p, (0, size), "hexahedron")
        for physics in ("mass", "Poisson")
        for p, size in ((2, 100), (3, 40), (4, 20), (5, 10), (6, 6))
    ),
]
MU, LAMBDA, VISCOSITY, PENALTY = 1.0, 1.25, 0.01, 500.0


def kappa(x: Any) -> Any:
    return 1 + x[0] + 2 * x[1]


def coefficient(part: Part, x: Any) -> list[Any]:
    """Return the components of a coefficient, which lies in its element."""
    if not part.degree:
        return [0.8 + 0 * x[0]]
    return [kappa(x)] if part.components == 1 else [0.5 + 0.2 * x[1], 0.1 - 0.3 * x[2], 0.4 * x[0]]


def field(case: Any, x: Any, n: int) -> list[Any]:
    """Return the components of polynomial n, which lies in the case's space: the state, the operand or the probe."""

    def component(k: int, degree: int) -> Any:
        if not degree:
            return 0.3 + 0.1 * (1 + n) * k + 0 * x[0]
        linear = 0.3 + 0.1 * (1 + n) * x[(k + 1) % 3] + 0.05 * (k + 2) * x[k % 3] - 0.07 * x[(k + n) % 3]
        linear = linear * (1 + 0.5j * n) if case.dtype == "complex128" else linear
        return linear * (1 + 0.5 * x[n]) if degree > 1 else linear

    degrees = [part.full_degree for part in case.parts for _ in range(part.components)]
    return [component(k, degree) for k, degree in enumerate(degrees)]


def weak_form(ufl: Any, case: Case, domain: Any, u: Any, v: Any, k: Any) -> Any:
    """Return the form for a trial function or a coefficient u. `ufl` is the module of either language."""
    grad, inner, dot, dx = ufl.grad, ufl.inner, ufl.dot, ufl.dx(degree=case.quadrature_degree)
    if case.physics == "mass":
        return u * v * dx
    if case.physics.endswith("Poisson"):
        return (k if case.physics != "Poisson" else 1) * inner(grad(u), grad(v)) * dx
    if case.physics == "elasticity":
        strain = ufl.sym(grad(u))
        return inner(2 * MU * strain + LAMBDA * ufl.tr(strain) * ufl.Identity(3), ufl.sym(grad(v))) * dx
    if case.physics == "neo-Hookean":
        F = ufl.Identity(3) + grad(u)
        log = ufl.ln(ufl.det(F))
        return ufl.derivative((MU / 2 * (inner(F, F) - 3) - MU * log + LAMBDA / 2 * log**2) * dx, u, v)
    if case.physics == "Navier-Stokes":
        (w, p), (z, q) = ufl.split(u), ufl.split(v)
        return (VISCOSITY * inner(grad(w), grad(z)) + dot(dot(grad(w), w), z) - p * ufl.div(z) - q * ufl.div(w)) * dx
    if case.physics == "curl-curl":
        return (inner(ufl.curl(u), ufl.curl(v)) + inner(u, v)) * dx
    n, jump, avg = ufl.FacetNormal(domain), ufl.jump, ufl.avg
    inside = PENALTY * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n)) - dot(jump(u, n), avg(grad(v)))
    outside = PENALTY * u * v - dot(grad(u), n) * v - u * dot(grad(v), n)
    return inner(grad(u), grad(v)) * dx + inside * ufl.dS(degree=4) + outside * ufl.ds(degree=4)
