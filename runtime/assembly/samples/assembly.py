"""The tensors of many samples, with the conditions applied."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcfc.algorithms.traversal import extract_type
from mcfc.expr.core import Expr
from mcfc.expr.form_arguments import Coefficient
from mcfc.operators.foreign import as_expression
from mcfc.runtime.arrays import to_host
from mcfc.runtime.assembly.conditions.constraints import Constraints
from mcfc.runtime.assembly.global_tensors import SparseMatrix
from mcfc.runtime.assembly.operators.matrix import Matrix
from mcfc.runtime.assembly.samples.launches import SampledTask
from mcfc.runtime.assembly.samples.matrices import Matrices
from mcfc.runtime.assembly.samples.values import Samples
from mcfc.runtime.devices.device import Array, Device
from mcfc.runtime.devices.libraries import SAMPLES


def coefficients_of(bcs: Any) -> list[Coefficient]:
    """List the coefficients in the values of some conditions."""
    values = [as_expression(bc.value) for bc in bcs]
    return [w for value in values if isinstance(value, Expr) for w in extract_type(value, Coefficient)]


def boundary_values(constraints: Constraints, samples: Samples, dtype: str) -> np.ndarray:
    """Return a vector for each sample that has the values of the fixed dofs, and zeros elsewhere."""
    device = constraints.device
    varies = not set(coefficients_of([condition.bc for condition in constraints.conditions])).isdisjoint(
        samples.varying
    )
    vector = device.zeros(constraints.space.size, dtype)
    rows = [device.to_host(constraints.impose(vector, samples.one(n))) for n in range(samples.count if varies else 1)]
    return np.broadcast_to(rows, (samples.count, constraints.space.size))


def pieces(task: SampledTask, samples: Samples) -> Iterator[tuple[slice, Array]]:
    """Yield some of the samples at a time, with their entries. A matrix has its conditions applied."""
    step = task.samples_in_a_piece(samples)
    tensor = task.tensor
    for start in range(0, samples.count, step):
        chosen = slice(start, min(start + step, samples.count))
        entries = task.run(samples[chosen])
        if isinstance(tensor, SparseMatrix) and (tensor.rows or tensor.columns):
            for at, value in ((tensor.elimination.zeros, 0.0), (tensor.elimination.ones, 1.0)):
                count = (chosen.stop - start) * at.size
                task.device.run(
                    "fill_each_at", entries.dtype, count, entries, tensor.size, at, at.size, value, library=SAMPLES
                )
        yield chosen, entries


def placed(rows: np.ndarray, device: Device) -> Any:
    """Return an array on the device, unless it is too large for that."""
    return device.to_device(rows) if rows.nbytes <= getattr(device, "largest_array", np.inf) else rows


def entries_of(task: SampledTask, samples: Samples) -> Any:
    """Return a row of entries for each sample."""
    rows = None
    for chosen, entries in pieces(task, samples):
        if chosen.stop - chosen.start == samples.count:
            return entries.reshape((samples.count, task.tensor.size))
        if rows is None:
            rows = np.empty((samples.count, task.tensor.size), entries.dtype)
        rows[chosen] = task.device.to_host(entries).reshape(-1, task.tensor.size)
    assert rows is not None
    return placed(rows, task.device)


def one_by_one(assemble: Callable[[dict[Any, Any]], Any], samples: Samples, device: Device) -> Any:
    results = []
    for n in range(samples.count):
        last = assemble(samples.one(n))
        results.append(to_host(last.data if isinstance(last, Matrix) else last))
    rows = np.array(results)
    if isinstance(last, Matrix):
        return Matrices(last, placed(rows, device))
    return rows if rows.ndim == 1 else placed(rows, device)
