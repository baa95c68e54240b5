"""A thick tube under inner pressure yields, and is unloaded. J2 plasticity, with a return mapping in NumPy."""

import numpy as np

from mcfc import *
from mcfc import runtime

SHEAR, BULK, YIELD = 80e3, 4e7, 250.0  # MPa. It is all but incompressible, as the textbook solution assumes.

sides = {"inside": lambda x: x[0] == 0, "y = 0": lambda x: x[1] == 0, "x = 0": lambda x: x[1] == 1}
square = runtime.unit_square((12, 32)).with_tags(facet_tags=sides)
radius, angle = 1 + square.points[:, :1], np.pi / 2 * square.points[:, 1]
mesh = square.with_points(radius * np.column_stack([np.cos(angle), np.sin(angle)]))


def return_mapping(strain, plastic):
    """From the strain and the last step's plastic strain, each (points, 3, 3), to the stress and the new one."""
    volume = np.trace(strain, axis1=1, axis2=2)[:, None, None] * np.eye(3)
    trial = 2 * SHEAR * (strain - volume / 3 - plastic)
    mises = np.sqrt(1.5) * np.linalg.norm(trial, axis=(1, 2), keepdims=True)
    excess = trial * (1 - YIELD / np.maximum(mises, YIELD))
    return trial - excess + BULK * volume, plastic + excess / (2 * SHEAR)


def strain(u):
    e = sym(grad(u))
    return as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])


V = VectorElement("Lagrange", triangle, 2)
u, v, pressure = Coefficient(V), TestFunction(V), Constant(triangle)
plastic = Coefficient(TensorElement("Quadrature", triangle, 2, shape=(3, 3)))
stress = runtime.Law(return_mapping, [strain(u), plastic], (3, 3), degree=2)
F = inner(stress.value, strain(v)) * dx(degree=2) + pressure * dot(FacetNormal(triangle), v) * ds("inside")
bcs = [runtime.DirichletBC(V, 0, "x = 0", sub=0), runtime.DirichletBC(V, 0, "y = 0", sub=1)]
solver = runtime.Solver(F == 0, mesh, bcs, unknown=u, laws=[stress])

values = {u: runtime.Function(V, mesh), plastic: 0}
for name, loads in {"loaded": np.linspace(100, 180, 5), "unloaded": [179, 0]}.items():
    for load in loads:
        solver.solve(values | {pressure: load}, out=values[u])
        _, values[plastic] = stress.evaluate(mesh, values)
    print(f"growth of the outer radius, {name}:", values[u].at([2, 0])[0])
runtime.write("plastic_tube.vtu", displacement=values[u], plastic_strain=values[plastic])
