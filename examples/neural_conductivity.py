"""A small neural network learns a conductivity from thermometers, through the solver. Needs the extra `torch`.

The readings are simulated: a plate is heated at four places in turn, and these experiments run as one batch.
"""

import torch
from tqdm import tqdm

from mcfc import *
from mcfc import runtime
from mcfc.runtime.pytorch import differentiable, point_values

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
EVALUATIONS = 200

mesh = runtime.unit_square(20)
V = FiniteElement("Lagrange", triangle, 1)
u, v, w, x = TrialFunction(V), TestFunction(V), Coefficient(V), SpatialCoordinate(triangle)
k, heater = Coefficient(V), VectorConstant(triangle)
equation = k * dot(grad(u), grad(v)) * dx == 100 * exp(-30 * dot(x - heater, x - heater)) * v * dx
temperature = differentiable(equation, mesh, [k, heater], bcs=[runtime.DirichletBC(V, 0)])
thermometers = point_values(torch.cartesian_prod(*[torch.linspace(0.08, 0.92, 7)] * 2).numpy(), mesh, [w])
heaters = torch.tensor([[0.2, 0.2], [0.2, 0.8], [0.8, 0.2], [0.8, 0.8]])


def readings(conductivity):
    return torch.func.vmap(lambda place: thermometers(temperature(conductivity, place)))(heaters)


points = torch.tensor(mesh.points)
truth = 1 + 2 * torch.exp(-15 * (points - torch.tensor([0.6, 0.45])).square().sum(dim=1))
measured = readings(truth)

network = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1))
optimiser = torch.optim.LBFGS(
    network.parameters(), max_iter=EVALUATIONS, max_eval=EVALUATIONS, line_search_fn="strong_wolfe"
)
bar = tqdm(total=EVALUATIONS, disable=None)


def learned():
    return network(4 * points - 2).squeeze().exp()


def misfit():
    optimiser.zero_grad()
    loss = (readings(learned()) - measured).square().sum()
    loss.backward()
    bar.update()
    return loss


with bar:
    optimiser.step(misfit)
found = learned().detach()
print("relative error of the conductivity:", ((found - truth).norm() / truth.norm()).item())
fields = {"truth": truth, "learned": found}
runtime.write("neural_conductivity.vtu", **{name: runtime.Function(V, mesh, dofs=f) for name, f in fields.items()})
