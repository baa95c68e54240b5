"""One Poisson problem with continuous, discontinuous and mixed elements. Its solution is sin(2πx) cos(πy)."""

from pathlib import Path

import numpy as np

from mcfc import *
from mcfc import runtime

sides = {1: lambda x: (x[0] == 0) | (x[0] == 1), 2: lambda x: (x[1] == 0) | (x[1] == 1)}
mesh = runtime.unit_square(32).with_tags(facet_tags=sides)
values = {"kappa": 2, "g": 0, "u0": 0, "gamma": 20}
values["f"] = lambda x: 10 * pi**2 * np.sin(2 * pi * x[0]) * np.cos(pi * x[1])
exact = sin(2 * pi * triangle.x[0]) * cos(pi * triangle.x[1])

for name in ("poisson_h1", "poisson_dg", "poisson_mixed"):
    forms = load_ufl_file(Path(__file__).with_name(f"{name}.ufl")).forms
    element = forms["L"].arguments()[0].ufl_element()
    equation = forms["a"] == forms["L"]
    if name == "poisson_h1":  # the value is fixed on boundary 1
        u = runtime.solve(equation, mesh, values, bcs=[runtime.DirichletBC(element, 0, tags=[1])])
    elif name == "poisson_dg":  # both conditions are part of the form
        u = runtime.solve(equation, mesh, values)
    else:  # the flux is fixed on boundary 2
        u = runtime.solve(equation, mesh, values, bcs=[runtime.DirichletBC(element, 0, tags=[2], sub=0)]).sub(1)
    runtime.write(f"{name}.vtu", u=u)
    w = Coefficient(u.element)
    print(f"L2 error of {name}:", runtime.assemble((w - exact) ** 2 * dx(degree=6), mesh, {w: u}) ** 0.5)
