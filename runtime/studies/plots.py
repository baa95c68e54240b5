"""Throughput against size, and a roofline, for each form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mcfc.output import replacing
from mcfc.runtime.studies.measurements import Measurement

_MARKERS = "osD^v<>ph*"
_LINES: tuple[Literal["-", "--", ":", "-."], ...] = ("-", "--", ":", "-.")
#: Points within this part of each other have their percentages side by side, each this many points wide.
_CLOSE, _LABEL_WIDTH = 0.15, 19
Platforms = Mapping[tuple[str, str], str]


def _curves(rows: Sequence[Measurement]) -> dict[tuple[tuple[str, str], int, str], list[Measurement]]:
    """Return for each platform, degree and type the fastest right result at each size."""
    curves: dict[tuple[tuple[str, str], int, str], dict[int, Measurement]] = {}
    for row in sorted(rows, key=lambda row: -row.seconds):
        if row.is_right:
            curves.setdefault((row.platform, row.degree, row.dtype), {})[row.cells] = row
    return {key: [own[cells] for cells in sorted(own)] for key, own in sorted(curves.items())}


def _throughput(axes: Any, rows: list[Measurement], style: dict[str, Any]) -> None:
    sizes = np.array([row.dofs or row.cells or row.cells_per_second * row.seconds for row in rows])
    fastest = sizes / [row.seconds for row in rows] / 1e6
    slowest = fastest / [1 + row.spread for row in rows]
    axes.errorbar(sizes, fastest, [fastest - slowest, 0 * fastest], capsize=2, elinewidth=0.7, **style)


def _roofs(
    axes: Any, rows: Sequence[Measurement], colours: dict[tuple[str, str], str], lines: Mapping[str, str]
) -> None:
    counted = [row for row in rows if row.peak_flops_per_second and row.peak_bytes_per_second and row.bytes]
    ridges = [(row.peak_flops_per_second or 0) / (row.peak_bytes_per_second or 1) for row in counted]
    intensities = [(row.fewest_flops or 1) / (row.bytes or 1) for row in counted]
    x = np.geomspace(min(intensities + ridges, default=1) / 3, max(intensities + ridges, default=1) * 3, 200)
    for (platform, dtype), row in {(row.platform, row.dtype): row for row in counted}.items():
        roof = np.minimum(row.peak_flops_per_second or 0, x * (row.peak_bytes_per_second or 0)) / 1e9
        axes.plot(x, roof, color=colours[platform], linestyle=lines[dtype], linewidth=1)


def _panels(left: Any, right: Any, rows: Sequence[Measurement], platforms: Platforms) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.ticker import LogLocator, NullFormatter

    labels = {**platforms, **{row.platform: row.device for row in rows if row.platform not in platforms}}
    colours = {platform: f"C{n}" for n, platform in enumerate(labels)}
    markers = {degree: _MARKERS[n % len(_MARKERS)] for n, degree in enumerate(sorted({row.degree for row in rows}))}
    lines = dict(zip(dict.fromkeys(row.dtype for row in rows), _LINES, strict=False))
    labelled: list[tuple[float, float]] = []
    for (platform, degree, dtype), own in _curves(rows).items():
        style = {"color": colours[platform], "marker": markers[degree], "linestyle": lines[dtype], "markersize": 5}
        _throughput(left, own, style)
        last = own[-1]
        if last.fewest_flops and last.bytes:
            point = last.fewest_flops / last.bytes, last.fewest_flops / last.seconds / 1e9
            right.plot(*point, **style)
            beside = 5 + _LABEL_WIDTH * sum(np.allclose(point, other, _CLOSE) for other in labelled), -3
            labelled.append(point)
            right.annotate(
                f"{last.roofline:.0%}", point, beside, textcoords="offset points", fontsize=7, color=colours[platform]
            )
    _roofs(right, rows, colours, lines)
    unit = "dofs" if rows[0].dofs else "cells"
    name = f"{rows[0].form}, {rows[0].job}".replace("$", r"\$")
    left.set(xscale="log", yscale="log", xlabel=unit, ylabel=f"million {unit} per second")
    left.set_title(f"{name}: throughput\n(fastest repeat; bars reach the slowest)", fontsize=10)
    right.set(xscale="log", yscale="log", xlabel="fewest flops per byte", ylabel="GFLOP/s")
    right.set_title(f"{name}: roofline\n(largest mesh; lines are the measured limits)", fontsize=10)
    handles = [Line2D([], [], color=colours[key], label=label) for key, label in labels.items()]
    handles += [
        Line2D([], [], color="grey", marker=own, linestyle="", label=f"degree {n}") for n, own in markers.items()
    ]
    handles += [Line2D([], [], color="grey", linestyle=own, label=dtype) for dtype, own in lines.items()]
    right.legend(handles=handles, fontsize=8, loc="center left", bbox_to_anchor=(1.02, 0.5))
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())


def draw(measurements: Sequence[Measurement], platforms: Platforms, path: Path) -> None:
    from matplotlib.figure import Figure

    groups: dict[tuple[str, str], list[Measurement]] = {}
    for row in measurements:
        groups.setdefault((row.form, row.job), []).append(row)
    figure = Figure((11, 4 * max(len(groups), 1)), layout="constrained")
    for (left, right), rows in zip(
        figure.subplots(max(len(groups), 1), 2, squeeze=False), groups.values(), strict=False
    ):
        _panels(left, right, rows, platforms)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110)
