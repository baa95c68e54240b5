"""A network of 4,353 weights learns how a conductivity depends on temperature, through Newton's method.

It sees only the temperatures of one heated plate. Needs the extra `torch`.
"""

import torch
from tqdm import trange

from mcfc import *
from mcfc import runtime
from mcfc.runtime.pytorch import differentiable, law

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)

mesh = runtime.unit_square(12)
V = FiniteElement("Lagrange", triangle, 1)
T, v, cold = Coefficient(V), TestFunction(V), runtime.DirichletBC(V, 0)


def residual(conductivity):
    return (conductivity * dot(grad(T), grad(v)) - 20 * v) * dx(degree=2)


measured = torch.from_dlpack(runtime.solve(residual(1 + T**2) == 0, mesh, bcs=cold, unknown=T))

layers = [torch.nn.Linear(1, 64), torch.nn.Tanh(), torch.nn.Linear(64, 64), torch.nn.Tanh(), torch.nn.Linear(64, 1)]
network = torch.nn.Sequential(*layers)
weights = dict(network.named_parameters())


def conductivity(temperature, weights):
    """The law at a single point."""
    return torch.func.functional_call(network, weights, 2 * temperature[None] - 1)[0].exp()


k = law(conductivity, [T], degree=2)
temperature = differentiable(residual(k.value) == 0, mesh, [k, T], bcs=cold, unknown=T, laws=[k])
optimiser = torch.optim.LBFGS(network.parameters(), max_iter=10, line_search_fn="strong_wolfe")


def misfit():
    optimiser.zero_grad()
    loss = (temperature(weights, measured) - measured).square().sum()
    loss.backward()
    return loss


for _ in trange(4, disable=None):
    optimiser.step(misfit)

tried = torch.linspace(0.1, 1, 10)
learned = torch.stack([conductivity(own, weights) for own in tried])
print("weights:", sum(own.numel() for own in weights.values()))
print("largest relative error of the conductivity:", (learned / (1 + tried**2) - 1).abs().max().item())
runtime.write("neural_law.vtu", T=runtime.Function(V, mesh, temperature(weights, measured).detach()))
