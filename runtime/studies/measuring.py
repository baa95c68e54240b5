"""Timing forms over meshes, degrees, devices, precisions and schedules."""

from __future__ import annotations

import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcfc.codegen.compiler import as_dtype, mappings_of
from mcfc.codegen.kernel import Kernel, generator
from mcfc.codegen.spec.schedules import Mapping as Mapped
from mcfc.codegen.spec.schedules import Schedule, Strategy, as_schedule
from mcfc.errors import DeviceError, InputError
from mcfc.expr.form_arguments import is_constant
from mcfc.forms.form import Form
from mcfc.operators.foreign import as_form
from mcfc.runtime.arrays import relative_error, to_host
from mcfc.runtime.assembly.assembler import Assembler
from mcfc.runtime.assembly.execution.values import Values, as_values, lookup
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Device, DeviceChoice
from mcfc.runtime.devices.registry import devices as all_devices
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.devices.roofline import Cost, measure_limits
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.progress import log
from mcfc.runtime.studies.degrees import degree_of, with_degree
from mcfc.runtime.studies.machine import this_machine
from mcfc.runtime.studies.measurements import Measurement
from mcfc.runtime.studies.reports import Report

#: A repeat is as many runs as take this long, so that a short one is not lost in the clock's noise.
_REPEAT_SECONDS = 0.02
#: Past this many entries of element tensors NumPy takes minutes, and the first device serves as the reference.
_REFERENCE_ENTRIES = 2 * 10**7
#: The mappings that some strategies need.
_NEEDS = {Strategy.PATCHES: (Mapped.LANES,), Strategy.BLOCKS: (Mapped.THREADS, Mapped.TEAMS)}


class _Case(NamedTuple):
    name: str
    form: Form
    mesh: Mesh
    values: dict[Any, Any]
    is_action: bool


class _Run(NamedTuple):
    call: Callable[[], object]
    result: Any
    kernels: list[Kernel]
    cost: Cost


def reassembly(assembler: Assembler, values: Values, result: Any) -> Callable[[], Any]:
    """Return the call that refills a result, with all values on the device already."""
    given = as_values(values)
    resident = given | {
        w: interpolate(
            w.ufl_element(), assembler.mesh, lookup(given, w), device=assembler.device, dtype=assembler.dtype
        )
        for w in assembler.form.coefficients()
        if lookup(given, w) is not None and not is_constant(w.ufl_element())
    }
    return lambda: assembler.assemble(resident, result if assembler.spaces else None)


def _prepared(case: _Case, assembler: Assembler) -> _Run:
    if not case.is_action:
        result = assembler.assemble(case.values)
        return _Run(reassembly(assembler, case.values, result), to_host(result), assembler.kernels, assembler.cost)
    operator = assembler.operator(case.values, "recomputed")
    x = assembler.device.to_device(np.sin(np.arange(operator.shape[1])), assembler.dtype)
    y = operator @ x
    return _Run(lambda: operator.apply(x, y), to_host(y), operator.kernels, operator.cost)


def _repeated(call: Callable[[], object], device: Device, repeats: int) -> list[float]:
    def seconds(runs: int) -> float:
        device.synchronize()
        start = time.perf_counter()
        for _ in range(runs):
            call()
        device.synchronize()
        return (time.perf_counter() - start) / runs

    runs = math.ceil(_REPEAT_SECONDS / min(seconds(1), seconds(1)))
    return [seconds(runs) for _ in range(repeats)]


def _schedules(
    case: _Case, device: Device, schedules: Sequence[Schedule | str], strategies: Sequence[str]
) -> Iterator[Schedule | None]:
    """Yield those that a device can run. The reference has none."""
    if not isinstance(device, CompiledDevice):
        yield None
        return
    own = Assembler(case.form, case.mesh, device=device).schedules
    named = [each for name in schedules for each in (own if name == "all" else [as_schedule(name)])]
    for schedule in named or own[:1]:
        for strategy in [schedule.strategy] if schedule.strategy or not strategies else strategies:
            is_possible = schedule.mapping in _NEEDS.get(Strategy.named(strategy, "a strategy"), list(Mapped))
            if is_possible and schedule.mapping in mappings_of(device.language):
                yield schedule.replace(strategy=strategy)


def _fewest_flops(run: _Run) -> float:
    """Scale the flops of each kernel to the least that any schedule needs."""
    shares = [min(1, generator().fewest_flops(kernel.request) / max(kernel.flops, 1)) for kernel in run.kernels]
    return sum(share * flops for share, flops in zip(shares, run.cost.flops_of_kernels, strict=True))


def _measurement(
    case: _Case, assembler: Assembler, run: _Run, expected: Any, repeats: int, **where: str
) -> Measurement:
    device = assembler.device
    times = _repeated(run.call, device, repeats)
    seconds = min(times)
    error = relative_error(run.result, expected)
    counts: dict[str, Any] = {"flops_per_second": None, "roofline": None, **where}
    if device.is_compiled:
        limits = measure_limits(device, as_dtype(assembler.dtype))
        least = Cost(_fewest_flops(run), run.cost.bytes)
        counts |= {
            "flops_per_second": run.cost.flops / seconds,
            "roofline": limits.share(least, seconds),
            "fewest_flops": least.flops,
            "bytes": least.bytes,
            "peak_flops_per_second": limits.flops_per_second,
            "peak_bytes_per_second": limits.bytes_per_second,
        }
    return Measurement(
        form=case.name,
        device=device.name,
        schedule=str(run.kernels[0].schedule) if run.kernels else "reference",
        dtype=assembler.dtype,
        seconds=seconds,
        cells_per_second=case.mesh.num_cells / seconds,
        error=error if math.isfinite(error) else None,
        description=device.description,
        job="action" if case.is_action else "assembly",
        degree=degree_of(case.form),
        cells=case.mesh.num_cells,
        dofs=int(assembler.spaces[0].size) if assembler.spaces else 0,
        repeats=repeats,
        median_seconds=statistics.median(times),
        slowest_seconds=max(times),
        **counts,
    )


def _expected(case: _Case, first: Device, is_complex: bool) -> Any:
    entries = case.mesh.num_cells * math.prod(
        v.ufl_element().value_size() * (degree_of(case.form) + 1) ** case.mesh.cell.tdim for v in case.form.arguments()
    )
    device = "numpy" if entries <= _REFERENCE_ENTRIES or not first.supports("float64") else first
    return _prepared(
        case, Assembler(case.form, case.mesh, device=device, dtype=complex if is_complex else float)
    ).result


def compare(
    forms: Mapping[str, Form] | Form,
    meshes: Sequence[Mesh] | Mesh,
    values: Values = None,
    *,
    degrees: Sequence[int] = (),
    devices: Sequence[DeviceChoice] = (),
    dtypes: Sequence[str] = ("float64",),
    schedules: Sequence[Schedule | str] = (),
    strategies: Sequence[str] = (),
    action: bool = False,
    repeats: int = 5,
    machine: str | None = None,
    each: Callable[[Measurement | str], object] = log.info,
) -> Report:
    """Time some forms on every mesh and device, and check each result against the reference.

    degrees: in place of that of the arguments. Coefficients in their spaces follow.
    schedules: by default each device's own; "all" stands for the tuner's candidates.
    action: whether a bilinear form is applied to a vector, and not assembled.
    machine: this one's name in the report.
    each: gets every measurement once it is made, or a line that says why one cannot be.
    """
    if not isinstance(repeats, int) or repeats < 1:
        raise InputError(f"repeats is a positive integer, not {repeats!r}")
    named = {name: as_form(form) for name, form in (forms if isinstance(forms, Mapping) else {"form": forms}).items()}
    chosen = list(map(get_device, devices or all_devices()))
    where = this_machine(machine)
    given = as_values(values)
    found: dict[object, Measurement] = {}
    wanted: Sequence[int | None] = degrees if degrees else (None,)
    for (name, form), degree, mesh in itertools.product(
        named.items(), wanted, meshes if isinstance(meshes, Sequence) else [meshes]
    ):
        own, own_values = (form, given) if degree is None else with_degree(form, given, degree)
        case = _Case(name, own, mesh, own_values, action and len(own.arguments()) == 2)
        expected = _expected(case, chosen[0], any(np.dtype(dtype).kind == "c" for dtype in dtypes))
        for device, dtype in itertools.product(chosen, dtypes):
            for schedule in _schedules(case, device, schedules, strategies):
                try:
                    assembler = Assembler(own, mesh, device=device, dtype=dtype, schedule=schedule)
                    run = _prepared(case, assembler)
                    key = name, degree, id(mesh), device, dtype, *(kernel.schedule for kernel in run.kernels)
                    if key not in found:
                        found[key] = _measurement(case, assembler, run, expected, repeats, **where)
                        each(found[key])
                except DeviceError as error:
                    each(f"{name} on {device} with {schedule} in {dtype} cannot run: {error}")
    if not found:
        raise InputError("none of the schedules and strategies can run on these devices")
    return Report(tuple(found.values()))
