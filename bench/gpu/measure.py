"""Run a job on the device through mcfc's public API, record one repetition, and check it against the reference."""

from typing import NamedTuple

import numpy as np
from device import Device, Recording
from jobs import Job, form_and_mesh
from machine.errors import EstimateError

#: The largest error, relative to the largest entry. Rounding gives about a ten-thousandth of the first.
TOLERANCES = {"float64": 1e-10, "float32": 2e-4}
#: Coefficients are waves of this height, at which no cell of a deformed body turns inside out.
AMPLITUDE = 0.1


class Measurement(NamedTuple):
    recording: Recording
    dofs: int
    #: The product's own counts, which a baseline keeps.
    flops: int
    bytes: int
    error: float


def measure(job: Job, device: Device, schedule: str | None = None) -> Measurement:
    """Do the job twice with different inputs, so that set-up is not counted and nothing stale passes the check."""
    from mcfc import runtime

    form, mesh = form_and_mesh(job)
    assembler = runtime.Assembler(form, mesh, device="cuda", dtype=job.dtype, schedule=schedule)
    reference = runtime.Assembler(form, mesh, device="numpy")
    dofs = assembler.spaces[0].size
    values = _coefficients(form, mesh, phase=0, device="cuda", dtype=job.dtype)
    reference_values = _coefficients(form, mesh, phase=0, device="numpy")
    if job.kind == "action":
        source = assembler.operator(values)
        operands = np.random.default_rng(0).standard_normal((2, dofs)).astype(job.dtype)
        first, second = map(assembler.device.to_device, operands)
        result = assembler.device.empty(dofs, job.dtype)
        source.apply(first, result)
        _spoil(result)
        with device.recording() as recording:
            source.apply(second, result)
        expected = reference.operator(reference_values) @ operands[1].astype(float)
    else:
        source = assembler
        result = assembler.assemble(_coefficients(form, mesh, phase=1, device="cuda", dtype=job.dtype))
        _spoil(result.data if job.kind == "matrix" else result)
        with device.recording() as recording:
            assembler.assemble(values, out=result)
        expected = reference.assemble(reference_values)
    expected = runtime.to_host(expected)
    error = float(abs(runtime.to_host(result) - expected).max() / abs(expected).max())
    if not error <= TOLERANCES[job.dtype]:
        raise EstimateError(f"the result differs from the reference's by {error:.1e}")
    return Measurement(recording, int(dofs), int(source.cost.flops), int(source.cost.bytes), error)


def _coefficients(form, mesh, phase: float, **options) -> dict:
    from mcfc import runtime

    values = {}
    for coefficient in form.coefficients():
        shape = coefficient.ufl_shape

        def waves(x: np.ndarray, shape: tuple = shape) -> np.ndarray:
            angles = [3 * x[(k - 1) % 3] + x[k % 3] + phase for k in range(int(np.prod(shape)))]
            return AMPLITUDE * np.sin(angles).reshape(*shape, -1)

        values[coefficient] = runtime.interpolate(coefficient.ufl_element(), mesh, waves, **options)
    return values


def _spoil(array) -> None:
    """Fill a result with NaN, so that an entry which no kernel writes is noticed."""
    array.set(np.full(array.shape, np.nan, array.dtype))
