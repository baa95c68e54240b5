"""Forms and solutions as JAX functions, which work under jit, grad and vmap."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcfc.errors import UnsupportedError
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.gradients.function import NO_SECOND_DERIVATIVES, Differentiable
from mcfc.runtime.gradients.points import PointValues
from mcfc.runtime.gradients.problems import differentiable_of
from mcfc.runtime.meshes.mesh import Mesh

__all__ = ["differentiable", "point_values"]


def _call(function: Callable[..., list[np.ndarray]], shapes: list[tuple[int, ...]], dtype: Any, *arrays: Any) -> Any:
    """Run a function of NumPy arrays. Outside jit and vmap that is a plain call, so that errors keep their class."""

    def on_host(*given: Any) -> list[np.ndarray]:
        return [result.astype(dtype, copy=False) for result in function(*map(np.asarray, given))]

    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return list(map(jnp.asarray, on_host(*arrays)))

    @jax.custom_jvp
    def traced(*given: Any) -> Any:
        results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        return jax.pure_callback(on_host, results, *given, vmap_method="expand_dims")

    @traced.defjvp
    def refuse(*_: Any) -> Any:
        raise UnsupportedError(NO_SECOND_DERIVATIVES)

    return traced(*arrays)


def _wrapped(core: Differentiable) -> Callable[..., Any]:
    def value(*arrays: Any) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(core.dtype)
        return _call(lambda *given: [core.value(*given)], [core.shape], dtype, *arrays)[0]

    def forward(*primals: Any) -> tuple[Any, Any]:
        arrays = [primal.value for primal in primals]
        result = value(*arrays)
        # Which inputs are wanted goes into the structure of what is saved, where jit does not trace it.
        return result, (result, arrays, [() if primal.perturbed else None for primal in primals])

    def backward(saved: Any, weights: Any) -> tuple[Any, ...]:
        result, arrays, marks = saved
        if isinstance(weights, jax.custom_derivatives.SymbolicZero):
            return (None,) * len(arrays)
        wanted = [mark is not None for mark in marks]
        shapes = [array.shape for array, is_wanted in zip(arrays, wanted, strict=True) if is_wanted]
        found = iter(_call(functools.partial(core.gradients, wanted), shapes, result.dtype, result, weights, *arrays))
        return tuple(
            next(found).astype(x.dtype) if is_wanted else None for x, is_wanted in zip(arrays, wanted, strict=True)
        )

    with_gradient = jax.custom_vjp(value)
    with_gradient.defvjp(forward, backward, symbolic_zeros=True)

    def function(*given: Any) -> Any:
        arrays = [jnp.asarray(array) for array in given]
        core.leading_shape([array.shape for array in arrays], rank=0)
        return with_gradient(*(x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float) for x in arrays))

    return function


def differentiable(problem: Any, mesh: Mesh, inputs: Sequence[Any], values: Values = None, **options: Any) -> Any:
    """Return a functional, a linear form's vector or an equation's solution as a function of an array for each input.

    An input is a Coefficient, a Constant or the SpatialCoordinate. The options are those of Assembler or Solver.
    """
    return _wrapped(differentiable_of(problem, mesh, inputs, values, **options))


def point_values(points: Any, mesh: Mesh, inputs: Sequence[Any]) -> Any:
    """Return the values at points (n, gdim) as a function of a Coefficient's dofs, and of x if that is an input too."""
    return _wrapped(PointValues(points, mesh, inputs))
