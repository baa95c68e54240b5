"""What all differentiable functions share: checks of their arrays, axes of samples, and meshes that move."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from mcfc.codegen.compiler import as_number_type, is_complex
from mcfc.errors import InputError, UnsupportedError
from mcfc.expr.form_arguments import Coefficient, is_constant
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.execution.values import Values, as_values, device_of, lookup
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.assembly.samples.values import Samples
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.gradients.inputs import Input, inputs_of
from mcfc.runtime.meshes.mesh import Mesh, require_mesh

NO_SECOND_DERIVATIVES = "second derivatives, and forward-mode ones, of a differentiable function are not supported"
#: JAX calls back from threads of its own, and a device serves one at a time.
_LOCK = threading.RLock()
Tools = TypeVar("Tools")


def _rows(array: np.ndarray, shape: tuple[int, ...], leading: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(array, (*leading, *shape)).reshape(-1, *shape)


class Differentiable(Generic[Tools]):
    """A function of one NumPy array for each input. Any leading axes are of samples, and are broadcast."""

    #: Of the result for one sample.
    shape: tuple[int, ...]

    def __init__(self, mesh: Mesh, inputs: Sequence[Any], values: Values, options: dict[str, Any]) -> None:
        self.mesh = require_mesh(mesh)
        self.inputs = inputs_of(inputs, mesh)
        self.dtype = as_number_type(options.get("dtype", "float64"))
        if is_complex(self.dtype):
            raise UnsupportedError("differentiable functions are not supported for complex numbers")
        self.device = get_device(device_of(options.get("device"), values), mesh.partition, self.dtype)
        self.options: dict[str, Any] = options | {"device": self.device, "dtype": self.dtype}
        self.values = as_values(values)
        self._latest: tuple[Mesh, Tools] | None = None

    def keep_values_of(self, coefficients: Sequence[Coefficient]) -> None:
        """Interpolate the fixed values once. If the mesh moves they keep their dofs, as the gradient assumes."""
        varied = {own.terminal for own in self.inputs}
        for w in set(coefficients) - varied:
            if lookup(self.values, w) is not None and not is_constant(w.ufl_element()):
                value = lookup(self.values, w)
                self.values[w] = interpolate(w.ufl_element(), self.mesh, value, device=self.device, dtype=self.dtype)

    def tools(self, mesh: Mesh) -> Tools:
        """Return the assemblers and solvers for a mesh."""
        raise NotImplementedError

    def forward(self, tools: Tools, samples: Samples) -> np.ndarray:
        raise NotImplementedError

    def backward(
        self, tools: Tools, samples: Samples, results: np.ndarray, weights: np.ndarray, wanted: list[Input]
    ) -> list[np.ndarray]:
        """Return for some inputs the derivatives of Σ weights × results by the dofs of their spaces."""
        raise NotImplementedError

    def _tools_at(self, points: np.ndarray | None) -> Tools:
        if self._latest is None or (points is not None and not np.array_equal(points, self._latest[0].points)):
            is_unmoved = points is None or np.array_equal(points, self.mesh.points)
            mesh = self.mesh if points is None or is_unmoved else self.mesh.with_points(points)
            self._latest = mesh, self.tools(mesh)
        return self._latest[1]

    def leading_shape(self, shapes: Sequence[tuple[int, ...]], rank: int | None = None) -> tuple[int, ...]:
        """Check the shapes of the arrays, with `rank` leading axes if that is given. Return that of the samples."""
        if len(shapes) != len(self.inputs):
            names = ", ".join(own.name for own in self.inputs)
            raise InputError(f"expected {len(self.inputs)} arrays, for {names}, but found {len(shapes)}")
        leading = []
        for own, shape in zip(self.inputs, map(tuple, shapes), strict=True):
            extra = len(shape) - len(own.shape)
            if extra < 0 or shape[extra:] != own.shape or rank not in (None, extra):
                raise InputError(f"{own.name}: expected shape {own.shape}, found {shape}; for samples, use vmap")
            leading.append(shape[:extra])
        return np.broadcast_shapes(*leading)

    def _groups(self, arrays: Sequence[np.ndarray], leading: tuple[int, ...]) -> Iterator[tuple[slice, Tools, Samples]]:
        """Yield the samples that share a mesh."""
        shared = dict(self.values)
        varying = {}
        points: Any = [None]
        for own, array in zip(self.inputs, arrays, strict=True):
            is_shared = array.size == math.prod(own.shape)
            rows = array.reshape(1, *own.shape) if is_shared else _rows(array, own.shape, leading)
            if own.is_points:
                points = rows
            elif is_shared:
                shared[own.terminal] = rows[0]
            else:
                varying[own.terminal] = rows
        samples = Samples(math.prod(leading), shared, varying)
        for n, own_points in enumerate(points):
            chosen = slice(None) if len(points) == 1 else slice(n, n + 1)
            yield chosen, self._tools_at(own_points), samples[chosen]

    def value(self, *arrays: np.ndarray) -> np.ndarray:
        leading = self.leading_shape([array.shape for array in arrays])
        with _LOCK:
            parts = [self.forward(tools, samples) for _, tools, samples in self._groups(arrays, leading)]
        return np.concatenate(parts).astype(self.dtype, copy=False).reshape((*leading, *self.shape))

    def gradients(
        self, wanted: Sequence[bool], result: np.ndarray, weights: np.ndarray, *arrays: np.ndarray
    ) -> list[np.ndarray]:
        """Return the products of the weights with the Jacobians of the wanted inputs, for each sample."""
        own_axes = [array.shape[: array.ndim - len(self.shape)] for array in (result, weights)]
        leading = np.broadcast_shapes(self.leading_shape([array.shape for array in arrays]), *own_axes)
        results, weights = (_rows(array, self.shape, leading) for array in (result, weights))
        inputs = [own for own, is_wanted in zip(self.inputs, wanted, strict=True) if is_wanted]
        with _LOCK:
            groups = self._groups(arrays, leading)
            parts = [self.backward(tools, samples, results[n], weights[n], inputs) for n, tools, samples in groups]
        return [
            own.shaped(np.concatenate(rows)).astype(self.dtype, copy=False).reshape((*leading, *own.shape))
            for own, rows in zip(inputs, zip(*parts, strict=True), strict=True)
        ]


def for_each(samples: Samples, one: Callable[[dict[Any, Any]], Any], many: Callable[[Samples], Any]) -> np.ndarray:
    """Return a row on the host for each sample. A single one takes the ordinary path, which uses the whole device."""
    if samples.count > 1 and samples.varying:
        return to_host(many(samples))
    result = np.asarray(to_host(one(samples.one(0))))
    return np.repeat(result[None], samples.count, axis=0)
