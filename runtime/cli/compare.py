"""Time a file's forms over devices, schedules, assembly strategies and precisions."""

from __future__ import annotations

import argparse
import csv
import importlib.util
import io
import itertools
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mcfc.codegen.compiler import mappings_of
from mcfc.codegen.spec.schedules import Mapping, Schedule, Strategy, as_schedule
from mcfc.errors import DeviceError, InputError
from mcfc.expr.form_arguments import is_constant
from mcfc.output import replacing, write_file
from mcfc.runtime.arrays import relative_error, to_host
from mcfc.runtime.assembly.assembler import Assembler, assemble
from mcfc.runtime.assembly.execution.values import lookup
from mcfc.runtime.assembly.interpolation import interpolate
from mcfc.runtime.cli import inputs
from mcfc.runtime.cli.check import TOLERANCES
from mcfc.runtime.devices.compiled import CompiledDevice
from mcfc.runtime.devices.device import Device
from mcfc.runtime.devices.registry import devices, get_device
from mcfc.runtime.devices.roofline import best_time, measure_limits

Row = dict[str, Any]
_LINE = "{:8} {:9} {:32} {:8} {:>10} {:>9} {:>8} {:>8} {:>8}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file(parser)
    inputs.add_mesh_and_values(parser)
    several: dict[str, Any] = {"action": "extend", "type": lambda text: text.split(",")}
    parser.add_argument("--devices", "--device", **several, help="separated by commas; by default all")
    parser.add_argument("--schedules", "--schedule", **several, help="by default each device's own")
    parser.add_argument(
        "--strategies", "--strategy", **several, help=f"of {', '.join(Strategy.words())}; by default all"
    )
    parser.add_argument("--dtypes", "--dtype", **several, help="float64 (default), float32 or both")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a .csv or .json file for the table, or a .png, .svg or .pdf file for a plot",
    )


def reassembly(assembler: Assembler, values: dict[Any, Any], result: object) -> Callable[[], Any]:
    """Return the call that refills a result, with all values on the device already."""
    resident = values | {
        w: interpolate(
            w.ufl_element(), assembler.mesh, lookup(values, w), device=assembler.device, dtype=assembler.dtype
        )
        for w in assembler.form.coefficients()
        if lookup(values, w) is not None and not is_constant(w.ufl_element())
    }
    return lambda: assembler.assemble(resident, result if assembler.spaces else None)


def _schedules(options: argparse.Namespace, device: Device) -> Iterator[Schedule | None]:
    """Yield the schedules that were asked for and that a device can run. The reference has none."""
    if not isinstance(device, CompiledDevice):
        yield None
        return
    default = Mapping.TEAMS if device.is_gpu else Mapping.LANES
    for schedule in map(as_schedule, options.schedules or [default]):
        has_lanes = schedule.mapping == Mapping.LANES
        if schedule.mapping not in mappings_of(device.language):
            continue
        strategies = [schedule.strategy] if schedule.strategy else options.strategies
        for strategy in strategies or Strategy.words():
            if has_lanes or strategy != Strategy.PATCHES:
                yield schedule.replace(strategy=strategy)


def _measure(name: str, assembler: Assembler, values: dict[Any, Any], expected: Any) -> Row:
    result = assembler.assemble(values)
    device = assembler.device
    error = relative_error(to_host(result), expected)
    seconds = best_time(reassembly(assembler, values, result), device)
    counted = device.is_compiled
    return {
        "form": name,
        "device": device.name,
        "schedule": str(assembler.schedule or "reference"),
        "dtype": assembler.dtype,
        "seconds": seconds,
        "cells_per_second": assembler.mesh.num_cells / seconds,
        "flops_per_second": assembler.cost.flops / seconds if counted else None,
        "roofline": measure_limits(device, assembler.dtype).share(assembler.cost, seconds) if counted else None,
        "error": error if math.isfinite(error) else None,
        "description": device.description,
    }


def _line(row: Row) -> str:
    rates = "-", "-"
    if row["roofline"] is not None:
        rates = f"{row['flops_per_second'] / 1e9:.1f}", f"{row['roofline']:.0%}"
    return _LINE.format(
        row["form"],
        row["device"],
        row["schedule"],
        row["dtype"],
        f"{1e3 * row['seconds']:.3f}",
        f"{row['cells_per_second'] / 1e6:.3g}",
        *rates,
        "NaN" if row["error"] is None else f"{row['error']:.0e}",
    )


def _plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 1.2 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    names = list(dict.fromkeys(row["device"] for row in rows))
    axes.barh(
        range(len(rows)),
        [row["cells_per_second"] for row in rows],
        log=True,
        color=[f"C{names.index(r['device'])}" for r in rows],
    )
    axes.set_yticks(
        range(len(rows)), ["{form}: {device} {schedule} {dtype}".format(**row) for row in rows], parse_math=False
    )
    axes.set(xlabel="cells per second", ylim=(len(rows) - 0.5, -0.5))
    with replacing(path) as temporary:
        figure.savefig(temporary)


def _save(rows: list[Row], path: Path) -> None:
    if path.suffix == ".json":
        write_file(path, json.dumps(rows, indent=1) + "\n")
    elif path.suffix == ".csv":
        text = io.StringIO()
        csv.writer(text).writerows([rows[0].keys(), *(row.values() for row in rows)])
        write_file(path, text.getvalue())
    else:
        _plot(rows, path)


def run(options: argparse.Namespace) -> int:
    for path in options.output:
        if path.suffix not in (".csv", ".json", ".png", ".svg", ".pdf"):
            raise InputError(f"{path}: the output is a .csv, .json, .png, .svg or .pdf file")
        if path.suffix not in (".csv", ".json") and not importlib.util.find_spec("matplotlib"):
            raise InputError(f"{path}: a plot needs matplotlib; install the extra [plot]")
    file, forms = inputs.chosen_forms(options)
    mesh = inputs.chosen_mesh(options.mesh, forms)
    values = inputs.chosen_values(file, options.set)
    rows = list[Row]()
    chosen = [get_device(name) for name in options.devices or devices()]
    print(
        *map(repr, chosen),
        _LINE.format("form", "device", "schedule", "dtype", "ms", "Mcells/s", "GFLOP/s", "roofline", "error"),
        sep="\n",
    )
    for name, form in forms.items():
        expected = to_host(assemble(form, mesh, values, device="numpy"))
        seen = set()
        for device, dtype in itertools.product(chosen, options.dtypes or ["float64"]):
            for schedule in _schedules(options, device):
                try:
                    assembler = Assembler(form, mesh, device=device, dtype=dtype, schedule=schedule)
                    if (device, dtype, assembler.schedule) not in seen:
                        seen.add((device, dtype, assembler.schedule))
                        rows.append(_measure(name, assembler, values, expected))
                        print(_line(rows[-1]), flush=True)
                except DeviceError as error:
                    print(f"{name} on {device} with {schedule} in {dtype} cannot run: {error}")
    if not rows:
        raise InputError("none of the schedules and strategies can run on these devices")
    for path in options.output:
        _save(rows, path)
        print(f"wrote {path}")
    return int(any(row["error"] is None or row["error"] > TOLERANCES[row["dtype"]] for row in rows))
