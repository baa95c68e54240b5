"""The section of a bar that resists torsion best for its area, with gradients from JAX. Needs the extra `jax`.

By Saint-Venant's theorem it is a disc, for which 8π ∫u / area² is 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.spatial import Delaunay
from tqdm import tqdm

from mcfc import *
from mcfc import runtime
from mcfc.runtime.jax import differentiable

jax.config.update("jax_enable_x64", True)
RINGS = 10
rings = [n / RINGS * np.exp(2j * pi * np.arange(6 * n) / (6 * n)) for n in range(1, RINGS + 1)]
nodes = np.concatenate([[0], *rings])
disc = np.column_stack([nodes.real, nodes.imag])
mesh = runtime.Mesh(disc, Delaunay(disc).simplices, triangle)

V = FiniteElement("Lagrange", triangle, 2)
u, v, w, x = TrialFunction(V), TestFunction(V), Coefficient(V), SpatialCoordinate(triangle)
stress_function = differentiable(dot(grad(u), grad(v)) * dx == v * dx, mesh, [x], bcs=[runtime.DirichletBC(V, 0)])
integral = differentiable(w * dx, mesh, [w, x])
area = differentiable(1 * dx(triangle), mesh, [x])

# A shape is the sizes of some waves on the rim, which fade towards the middle.
waves = abs(nodes) * np.array([wave(order * np.angle(nodes)) for order in range(2, 6) for wave in (np.cos, np.sin)])


def points_of(shape):
    return disc * jnp.exp(shape @ waves)[:, None]


def rigidity(shape):
    points = points_of(shape)
    return 8 * pi * integral(stress_function(points), points) / area(points) ** 2


start = np.array([0.08, 0, 0, 0.1, 0, 0.03, -0.06, 0])
loss = jax.jit(jax.value_and_grad(lambda shape: -rigidity(shape)))
with tqdm(disable=None) as bar:
    # The bounds keep the cells from folding.
    best = minimize(loss, start, jac=True, bounds=[(-0.1, 0.1)] * len(start), callback=lambda _: bar.update()).x

for name, shape in {"start": start, "end": best}.items():
    print(f"rigidity at the {name}, over a disc's:", rigidity(shape))
    points = points_of(shape)
    field = runtime.Function(V, mesh.with_points(points), dofs=stress_function(points))
    runtime.write(f"shape_optimisation_{name}.vtu", u=field)
