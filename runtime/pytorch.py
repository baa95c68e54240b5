"""Forms and solutions as PyTorch functions, which work under autograd, torch.func and torch.compile."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.utils import _pytree

from mcfc.expr.core import Expr
from mcfc.forms.form import Equation, Form
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.devices.registry import get_device, home_of, probe
from mcfc.runtime.gradients.operations import Operation
from mcfc.runtime.gradients.problems import differentiable_in, point_values_in
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.problems.laws import Law

__all__ = ["differentiable", "law", "point_values"]


def _shared(tensor: Any) -> Any:
    """Return a tensor as NumPy's or CuPy's array, without a copy where one of our devices can take it."""
    tensor = tensor.detach().resolve_neg()
    tensor = torch.zeros(tensor.shape, dtype=tensor.dtype) if tensor._is_zerotensor() else tensor
    home = home_of(tensor)
    if home and probe(home).usable:
        return get_device(f"{home}:{tensor.device.index}").adopt(tensor.contiguous())
    return np.from_dlpack(tensor.cpu())


class _Applied(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *tensors: Any) -> Any:
        result = operation(*map(_shared, tensors))
        if isinstance(result, np.ndarray) or not hasattr(result, "__dlpack__") or tensors[0].device.type == "cpu":
            result = np.require(result if isinstance(result, np.ndarray) else to_host(result), requirements=["C", "W"])
        dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
        return torch.from_dlpack(result).to(tensors[0].device, dtype)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.operation = inputs[0]
        context.set_materialize_grads(False)
        context.save_for_backward(output, *inputs[1:])
        context.save_for_forward(output, *inputs[1:])

    @staticmethod
    def backward(context: Any, weights: Any) -> tuple[Any, ...]:
        result, *tensors = context.saved_tensors
        wanted = [n for n, is_wanted in enumerate(context.needs_input_grad[1:]) if is_wanted and weights is not None]
        found = context.operation.cotangents(_apply, tensors, result, wanted, weights) if wanted else []
        # An operand that the samples share gets the sum of their derivatives.
        own = {
            n: x.sum_to_size(tensors[n].shape).to(tensors[n])
            for n, x in zip(wanted, found, strict=True)
            if x is not None
        }
        return None, *map(own.get, range(len(tensors)))

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Any) -> Any:
        result, *tensors = context.saved_tensors
        changes = {n: tangent for n, tangent in enumerate(tangents) if tangent is not None}
        found = context.operation.total_tangent(_apply, tensors, result, changes)
        return torch.zeros_like(result) if found is None else found.to(result)

    @staticmethod
    def vmap(info: Any, axes: Any, operation: Operation, *tensors: Any) -> tuple[Any, int]:
        moved = [x[None] if axis is None else x.movedim(axis, 0) for x, axis in zip(tensors, axes[1:], strict=True)]
        ranks = [x.ndim - len(shape) for x, shape in zip(moved, operation.operands, strict=True)]
        aligned = [x[(slice(None), *[None] * (max(ranks) - rank))] for x, rank in zip(moved, ranks, strict=True)]
        return _apply(operation, *aligned), 0


def _apply(operation: Operation, *tensors: Any) -> Any:
    return _Applied.apply(operation, *tensors)


class _Torch:
    apply = staticmethod(_apply)
    frozen = staticmethod(torch.Tensor.detach)

    def array(self, value: Any, like: Sequence[Any] = ()) -> Any:
        tensor = value if torch.is_tensor(value) else torch.tensor(np.array(value))
        if like:
            return tensor.to(like[0].device, functools.reduce(torch.promote_types, (own.dtype for own in like)))
        return tensor if tensor.is_floating_point() else tensor.double()

    def flattened(self, parameters: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        leaves, structure = _pytree.tree_flatten(parameters)
        return list(map(self.array, leaves)), lambda others: _pytree.tree_unflatten(
            list(map(self.array, others)), structure
        )


class _Law(Law):
    def _at_point(self, packed: Any, parameters: Sequence[Any]) -> tuple[Any, ...]:
        found = self.function(*(own[0] for own in self.unpacked(packed[None])), *parameters)
        return found if isinstance(found, tuple) else (found,)

    def traced(self, packed: Any, parameters: Sequence[Any]) -> Any:
        return torch.func.vmap(lambda own: self._at_point(own, parameters)[0])(packed)

    def results(self, packed: np.ndarray, parameters: Sequence[Any]) -> list[np.ndarray]:
        found = torch.func.vmap(lambda own: self._at_point(own, parameters))(torch.from_numpy(packed))
        return [own.detach().numpy() for own in found]

    def derivatives(self, packed: np.ndarray, parameters: Sequence[Any]) -> np.ndarray:
        slopes = torch.func.jacrev(lambda own: self._at_point(own, parameters)[0].reshape(-1))
        return torch.func.vmap(slopes)(torch.from_numpy(packed)).detach().numpy()


def differentiable(
    problem: Form | Equation, mesh: Mesh, inputs: Sequence[Expr | Law], values: Values = None, **options: Any
) -> Callable[..., torch.Tensor]:
    """Return a functional, a linear form's vector or an equation's solution as a function of an array for each input.

    An input is a Coefficient, a Constant, the SpatialCoordinate, Newton's unknown for its guess, or a Law for its
    parameters. The options are those of Assembler or Solver, and `on_failure="nan"`.
    """
    return torch.compiler.disable(differentiable_in(_Torch(), problem, mesh, inputs, values, options))


def point_values(points: ArrayLike, mesh: Mesh, inputs: Sequence[Expr]) -> Callable[..., torch.Tensor]:
    """Return the values at points (n, gdim) as a function of a Coefficient's dofs, and of x if that is an input too."""
    return torch.compiler.disable(point_values_in(_Torch(), points, mesh, inputs))


def law(function: Callable[..., Any], inputs: Sequence[Expr], shape: tuple[int, ...] = (), *, degree: int) -> Law:
    """Return a Law whose function is written in PyTorch, for a single point. PyTorch finds its tangent."""
    return _Law(function, inputs, shape, degree=degree)
