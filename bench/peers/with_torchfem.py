"""The gradient benchmark in torch-fem."""

from __future__ import annotations

import numpy as np
import torch
import torchfem
from timing import least_time
from torchfem import materials

torch.set_default_dtype(torch.float64)


class Gradient:
    def __init__(self, physics: str, solver: str, path: str, ratio: float, tolerance: float) -> None:
        arrays = np.load(path)
        points, cells, self.material = (torch.tensor(arrays[name]) for name in ("points", "cells", "material"))
        self.is_scalar = physics == "Poisson"
        if self.is_scalar:
            self.model = torchfem.SolidHeat(points, cells.long(), materials.IsotropicConductivity3D(1.0))
        else:
            self.model = torchfem.Solid(points, cells.long(), materials.IsotropicElasticity3D(1.0, ratio))
        self.tensor_name = "KAPPA" if self.is_scalar else "C"
        self.unit = getattr(self.model.material, self.tensor_name)
        self.model.constraints[(points[:, 0] == 0) | (points[:, 0] == 1)] = True
        (self.model.temperatures if self.is_scalar else self.model.displacements)[points[:, 0] == 1] = 1.0
        method = {"method": "direct"} if solver == "direct" else {"method": "cg", "preconditioner": solver}
        self.options = method | {"stol": tolerance, "rtol": 10 * tolerance}
        self.value = self.run()

    def run(self) -> tuple[float, np.ndarray]:
        material = self.material.clone().requires_grad_()
        setattr(self.model.material, self.tensor_name, material.reshape(-1, *[1] * (self.unit.ndim - 1)) * self.unit)
        value = (self.model.solve(differentiable_parameters=material, **self.options)[0] ** 2).sum()
        value.backward()
        return value.item(), material.grad.numpy()

    def time(self) -> float:
        return least_time(self.run)
