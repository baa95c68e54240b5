"""Forms and solutions as JAX functions, which work under jit, vmap, and derivatives of any order."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from numpy.typing import ArrayLike

from mcfc.expr.core import Expr
from mcfc.forms.form import Equation, Form
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.execution.values import Values
from mcfc.runtime.gradients.operations import Operation
from mcfc.runtime.gradients.problems import differentiable_in, point_values_in
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.problems.laws import Law

__all__ = ["differentiable", "law", "point_values"]

_primitive = jax.extend.core.Primitive("mcfc")


def _apply(operation: Operation, *arrays: Any) -> Any:
    return _primitive.bind(*arrays, operation=operation)


def _abstract(*arrays: Any, operation: Operation) -> Any:
    shape = *operation.leading_shape([array.shape for array in arrays]), *operation.shape
    return jax.core.ShapedArray(shape, jnp.result_type(*(array.dtype for array in arrays)))


def _on_host(operation: Operation, dtype: Any, *arrays: Any) -> np.ndarray:
    result = operation(*map(np.asarray, arrays))
    return (result if isinstance(result, np.ndarray) else to_host(result)).astype(dtype, copy=False)


def _eager(*arrays: Any, operation: Operation) -> Any:
    """Outside jit this is a plain call, so that errors keep their class."""
    return jnp.asarray(_on_host(operation, _abstract(*arrays, operation=operation).dtype, *arrays))


def _called_back(*arrays: Any, operation: Operation) -> Any:
    result = _abstract(*arrays, operation=operation)
    callback = functools.partial(_on_host, operation, result.dtype)
    return jax.pure_callback(callback, jax.ShapeDtypeStruct(result.shape, result.dtype), *arrays)


def _batched(arrays: Sequence[Any], axes: Sequence[int | None], *, operation: Operation) -> tuple[Any, int]:
    moved = [
        array[None] if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in zip(arrays, axes, strict=True)
    ]
    ranks = [array.ndim - len(shape) for array, shape in zip(moved, operation.operands, strict=True)]
    aligned = [
        jnp.expand_dims(array, range(1, 1 + max(ranks) - rank)) for array, rank in zip(moved, ranks, strict=True)
    ]
    return _apply(operation, *aligned), 0


def _jvp(arrays: Sequence[Any], tangents: Sequence[Any], *, operation: Operation) -> tuple[Any, Any]:
    result = _apply(operation, *arrays)
    changes = {n: tangent for n, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}
    found = operation.total_tangent(_apply, arrays, result, changes)
    return result, jnp.zeros_like(result) if found is None else found.astype(result.dtype)


def _transpose(weights: Any, *arrays: Any, operation: Operation) -> list[Any]:
    (n,) = [n for n, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    found = None
    if not isinstance(weights, ad.Zero):
        (whole,) = operation.cotangents(_apply, arrays, None, [n], weights)
        # An operand that the samples share gets the sum of their derivatives.
        own = arrays[n].aval
        whole = whole.sum(range(whole.ndim - own.ndim))
        found = whole.sum([k for k, size in enumerate(own.shape) if size == 1], keepdims=True).astype(own.dtype)
    return [found if k == n else None for k in range(len(arrays))]


_primitive.def_abstract_eval(_abstract)
_primitive.def_impl(_eager)
mlir.register_lowering(_primitive, mlir.lower_fun(_called_back, multiple_results=False))
batching.primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose


class _Jax:
    apply = staticmethod(_apply)
    frozen = staticmethod(jax.lax.stop_gradient)

    def array(self, value: Any, like: Sequence[Any] = ()) -> Any:
        array = jnp.asarray(value, jnp.result_type(*like) if like else None)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)

    def flattened(self, parameters: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
        leaves, structure = jax.tree.flatten(parameters)
        return list(map(self.array, leaves)), structure.unflatten


class _Law(Law):
    def _at_point(self, packed: Any, parameters: Sequence[Any]) -> tuple[Any, ...]:
        found = self.function(*(own[0] for own in self.unpacked(packed[None])), *parameters)
        return found if isinstance(found, tuple) else (found,)

    @functools.cached_property
    def _results(self) -> Any:
        return jax.jit(jax.vmap(self._at_point, (0, None)))

    @functools.cached_property
    def _derivatives(self) -> Any:
        return jax.jit(jax.vmap(jax.jacfwd(lambda *given: self._at_point(*given)[0].ravel()), (0, None)))

    def traced(self, packed: Any, parameters: Sequence[Any]) -> Any:
        return self._results(packed, parameters)[0]

    def results(self, packed: np.ndarray, parameters: Sequence[Any]) -> list[np.ndarray]:
        with jax.ensure_compile_time_eval():
            return list(map(np.asarray, self._results(packed, parameters)))

    def derivatives(self, packed: np.ndarray, parameters: Sequence[Any]) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(self._derivatives(packed, parameters))


def differentiable(
    problem: Form | Equation, mesh: Mesh, inputs: Sequence[Expr | Law], values: Values = None, **options: Any
) -> Callable[..., jax.Array]:
    """Return a functional, a linear form's vector or an equation's solution as a function of an array for each input.

    An input is a Coefficient, a Constant, the SpatialCoordinate, Newton's unknown for its guess, or a Law for its
    parameters. The options are those of Assembler or Solver, and `on_failure="nan"`.
    """
    return differentiable_in(_Jax(), problem, mesh, inputs, values, options)


def point_values(points: ArrayLike, mesh: Mesh, inputs: Sequence[Expr]) -> Callable[..., jax.Array]:
    """Return the values at points (n, gdim) as a function of a Coefficient's dofs, and of x if that is an input too."""
    return point_values_in(_Jax(), points, mesh, inputs)


def law(function: Callable[..., Any], inputs: Sequence[Expr], shape: tuple[int, ...] = (), *, degree: int) -> Law:
    """Return a Law whose function is written in JAX, for a single point. Its tangent is found by differentiation."""
    return _Law(function, inputs, shape, degree=degree)
