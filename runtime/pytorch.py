"""Forms and solutions as PyTorch functions, which work under autograd and torch.func."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from mcfc.errors import UnsupportedError
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.gradients.function import NO_SECOND_DERIVATIVES, Differentiable
from mcfc.runtime.gradients.points import PointValues
from mcfc.runtime.gradients.problems import differentiable_of
from mcfc.runtime.meshes.mesh import Mesh

__all__ = ["differentiable", "point_values"]


def _run(function: Callable[..., list[np.ndarray]], tensors: Sequence[Any]) -> tuple[Any, ...]:
    """Arrays on the CPU pass both ways without a copy."""
    results = function(*(np.from_dlpack(tensor.detach().cpu()) for tensor in tensors))
    return tuple(torch.from_dlpack(np.require(x, requirements=["C", "W"])).to(tensors[-1].device) for x in results)


def _with_leading_axis(axes: Sequence[int | None], tensors: Sequence[Any]) -> list[Any]:
    return [x[None] if axis is None else x.movedim(axis, 0) for x, axis in zip(tensors, axes, strict=True)]


class _Gradients(torch.autograd.Function):
    @staticmethod
    def forward(function: Any, *tensors: Any) -> tuple[Any, ...]:
        return _run(function, tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        """Nothing is kept, since there is no derivative."""

    @staticmethod
    def backward(context: Any, *weights: Any) -> Any:
        raise UnsupportedError(NO_SECOND_DERIVATIVES)

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: Any, function: Any, *tensors: Any) -> tuple[Any, Any]:
        results = _Gradients.apply(function, *_with_leading_axis(axes[1:], tensors))
        return results, (0,) * len(results)


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(core: Differentiable, *tensors: Any) -> Any:
        return _run(lambda *arrays: [core.value(*arrays)], tensors)[0]

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.core = inputs[0]
        context.save_for_backward(output, *inputs[1:])

    @staticmethod
    def backward(context: Any, weights: Any) -> tuple[Any, ...]:
        result, *tensors = context.saved_tensors
        wanted = context.needs_input_grad[1:]
        found = iter(_Gradients.apply(functools.partial(context.core.gradients, wanted), result, weights, *tensors))
        # An input that the samples share gets the sum of their gradients.
        pairs = zip(tensors, wanted, strict=True)
        return None, *(next(found).sum_to_size(x.shape).to(x) if is_wanted else None for x, is_wanted in pairs)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        raise UnsupportedError(NO_SECOND_DERIVATIVES)

    @staticmethod
    def vmap(info: Any, axes: Any, core: Differentiable, *tensors: Any) -> tuple[Any, int]:
        return _Value.apply(core, *_with_leading_axis(axes[1:], tensors)), 0


def _wrapped(core: Differentiable) -> Callable[..., Any]:
    def function(*given: Any) -> Any:
        tensors = [x if torch.is_tensor(x) else torch.tensor(np.array(x)) for x in given]
        core.leading_shape([tensor.shape for tensor in tensors], rank=0)
        return _Value.apply(core, *tensors)

    return function


def differentiable(problem: Any, mesh: Mesh, inputs: Sequence[Any], values: Values = None, **options: Any) -> Any:
    """Return a functional, a linear form's vector or an equation's solution as a function of a tensor for each input.

    An input is a Coefficient, a Constant or the SpatialCoordinate. The options are those of Assembler or Solver.
    """
    return _wrapped(differentiable_of(problem, mesh, inputs, values, **options))


def point_values(points: Any, mesh: Mesh, inputs: Sequence[Any]) -> Any:
    """Return the values at points (n, gdim) as a function of a Coefficient's dofs, and of x if that is an input too."""
    return _wrapped(PointValues(points, mesh, inputs))
