"""The stiffest cantilever that fills 40% of a rectangle, with gradients from JAX. Needs the extra `jax`."""

import jax
import jax.numpy as jnp
from scipy.optimize import brentq
from tqdm import trange

from mcfc import *
from mcfc import runtime
from mcfc.runtime.jax import differentiable

jax.config.update("jax_enable_x64", True)
FILLED = 0.4
RADIUS = 0.012  # of the filter, which keeps members wider than a cell
MOVE = 0.2  # the most that a density changes in one step

square = runtime.unit_square((64, 32), quadrilateral)
sides = {"wall": lambda x: x[0] == 0, "tip": lambda x: (x[0] == 2) & (abs(x[1] - 0.5) < 0.07)}
mesh = square.with_points(square.points * [2, 1]).with_tags(facet_tags=sides)

Q = FiniteElement("Lagrange", quadrilateral, 1)
p, q = TrialFunction(Q), TestFunction(Q)
design, density = Coefficient(FiniteElement("DG", quadrilateral, 0)), Coefficient(Q)
smooth = differentiable((RADIUS**2 * dot(grad(p), grad(q)) + p * q) * dx == design * q * dx, mesh, [design])

V = VectorElement("Lagrange", quadrilateral, 1)
u, v, w = TrialFunction(V), TestFunction(V), Coefficient(V)
# The cube makes densities between 0 and 1 a waste of material.
stress = (1e-3 + density**3) * (2 * sym(grad(u)) + div(u) * Identity(2))
load = -v[1] * ds("tip")
equation = inner(stress, grad(v)) * dx(degree=3) == load
displacement = differentiable(equation, mesh, [density], bcs=[runtime.DirichletBC(V, 0, "wall")], method="direct")
work = differentiable(action(load, w), mesh, [w])
compliance = jax.jit(jax.value_and_grad(lambda filling: work(displacement(smooth(filling)))))


def improved(filling, gradient):
    """Take a step of the method of optimality criteria, at the price of material that keeps its amount."""
    wanted = filling * jnp.sqrt(jnp.maximum(-gradient, 0))
    lowest, highest = jnp.maximum(filling - MOVE, 0), jnp.minimum(filling + MOVE, 1)
    scale = brentq(lambda scale: jnp.clip(scale * wanted, lowest, highest).mean() - FILLED, 0, 1e9)
    return jnp.clip(scale * wanted, lowest, highest)


filling = jnp.full(mesh.num_cells, FILLED)
print("compliance at the start:", compliance(filling)[0])
for _ in trange(40, disable=None):
    filling = improved(filling, compliance(filling)[1])
print("compliance at the end:", compliance(filling)[0])
runtime.write("topology_optimisation.vtu", density=runtime.Function(Q, mesh, dofs=smooth(filling)))
