"""The gradient benchmark in FEAX, under jit."""

from __future__ import annotations

from typing import Any

import feax
import jax
import jax.numpy as jnp
import numpy as np
from timing import least_time


class Gradient:
    def __init__(self, physics: str, solver: str, path: str, ratio: float, tolerance: float) -> None:
        def flux(slope: Any, k: Any) -> Any:
            if physics == "Poisson":
                return k * slope
            return k * ((slope + slope.T) / 2 + ratio / (1 - 2 * ratio) * jnp.trace(slope) * jnp.eye(3)) / (1 + ratio)

        class Problem(feax.Problem):
            def get_tensor_map(self) -> Any:
                return flux

        arrays = np.load(path)
        mesh = feax.Mesh(jnp.asarray(arrays["points"]), jnp.asarray(arrays["cells"]), "TET4")
        problem = Problem(mesh, vec=1 if physics == "Poisson" else 3, dim=3, ele_type="TET4", gauss_order=1)
        held = feax.DirichletBCSpec(lambda x: jnp.isclose(x[0], 0), "all", 0.0)
        moved = feax.DirichletBCSpec(lambda x: jnp.isclose(x[0], 1), "all", 1.0)
        bc = feax.DirichletBCConfig([held, moved]).create_bc(problem)
        options = {"amg": feax.AMGSolverOptions}[solver](solver="cg", tol=tolerance, atol=0.0)
        self.material = jnp.asarray(arrays["material"])
        structure = feax.TracedStructure.from_problem(problem)
        example = feax.TracedParams(volume_vars=(self.material,))
        solve = feax.create_solver(problem, bc, options, linear=True, traced_params=example, traced_structure=structure)
        start = feax.zero_like_initial_guess(problem, bc)

        def value(material: Any, structure: Any) -> Any:
            solution = solve(feax.TracedParams(volume_vars=(material,)), start, traced_structure=structure)
            return (jnp.asarray(solution) ** 2).sum()

        function = jax.jit(jax.value_and_grad(value))
        self.run = lambda: jax.block_until_ready(function(self.material, structure))
        self.value = tuple(map(np.asarray, self.run()))

    def time(self) -> float:
        return least_time(self.run)
