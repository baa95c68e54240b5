"""Time a file's forms over sizes, degrees, devices, schedules and precisions, or merge such timings."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from mcfc.codegen.spec.schedules import Strategy
from mcfc.errors import InputError
from mcfc.runtime.cli import inputs
from mcfc.runtime.devices.registry import devices, get_device
from mcfc.runtime.studies import Measurement, Report, compare
from mcfc.runtime.studies.reports import require_format

_LINE = "{:8} {:9} {:32} {:8} {:>10} {:>9} {:>8} {:>8} {:>8} {:>7} {:>9} {:>7}"
_HEAD = "form device schedule dtype ms Mcells/s GFLOP/s roofline error degree cells spread"


def _integers(text: str) -> list[int]:
    return list(map(int, text.split(",")))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file(parser, is_needed=False)
    inputs.add_mesh_and_values(parser, takes_several=True)
    several: dict[str, Any] = {"action": "extend", "type": lambda text: text.split(",")}
    parser.add_argument("--degrees", type=_integers, default=[], help="in place of the arguments' own, such as 1,2,3")
    parser.add_argument("--devices", "--device", **several, help="separated by commas; by default all")
    parser.add_argument(
        "--schedules", "--schedule", **several, help="by default each device's own; all for the tuner's"
    )
    parser.add_argument(
        "--strategies", "--strategy", **several, help=f"of {', '.join(Strategy.words())}; by default all"
    )
    parser.add_argument("--dtypes", "--dtype", **several, help="float64 (default), float32 or both")
    parser.add_argument("--action", action="store_true", help="apply bilinear forms to a vector, without a matrix")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--machine", metavar="NAME", help="this machine's name in the report; by default its processor")
    parser.add_argument(
        "--merge", nargs="+", default=[], type=Path, metavar="JSON", help="add the results of other runs"
    )
    formats = "a .csv, .json or .md file for the table, or a .png, .svg or .pdf file for the plots"
    parser.add_argument("-o", "--output", type=Path, action="append", default=[], metavar="FILE", help=formats)


def _print(row: Measurement | str) -> None:
    if isinstance(row, Measurement):
        is_counted = row.roofline is not None and row.flops_per_second is not None
        rates = (f"{(row.flops_per_second or 0) / 1e9:.1f}", f"{row.roofline:.0%}") if is_counted else ("-", "-")
        times = f"{1e3 * row.seconds:.3f}", f"{row.cells_per_second / 1e6:.3g}"
        error = "NaN" if row.error is None else f"{row.error:.0e}"
        names = row.form, row.device, row.schedule, row.dtype
        row = _LINE.format(*names, *times, *rates, error, row.degree, row.cells, f"{row.spread:.0%}")
    print(row, flush=True)


def _measured(options: argparse.Namespace) -> Report:
    if not options.mesh:
        raise InputError("give a mesh with --mesh")
    file, forms = inputs.chosen_forms(options)
    meshes = [inputs.chosen_mesh(name, forms) for given in options.mesh for name in inputs.mesh_names(given)]
    values = inputs.chosen_values(file, options.set)
    chosen = [get_device(name) for name in options.devices or devices()]
    print(*map(repr, chosen), _LINE.format(*_HEAD.split()), sep="\n")
    return compare(
        forms,
        meshes,
        values,
        degrees=options.degrees,
        devices=chosen,
        dtypes=options.dtypes or ["float64"],
        schedules=options.schedules or (),
        strategies=options.strategies or Strategy.words(),
        action=options.action,
        repeats=options.repeats,
        machine=options.machine,
        each=_print,
    )


def run(options: argparse.Namespace) -> int:
    for path in options.output:
        require_format(path)
    if options.file is None and not options.merge:
        raise InputError("give a file of forms, or results to merge with --merge")
    report = Report.load(*options.merge)
    if options.file is not None:
        report += _measured(options)
    if len(report.platforms) > 1:
        print("\n" + report.markdown())
    for path in options.output:
        report.save(path)
        print(f"wrote {path}")
    return int(not all(row.is_right for row in report.measurements))
