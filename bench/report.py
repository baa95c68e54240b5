"""The table and the chart of the assembly benchmark."""

from __future__ import annotations

import itertools
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from applications import APPLICATIONS, COMPLEX
from cases import CASES

Row = dict[str, Any]
TITLES = {"dolfinx": "DOLFINx", "ngsolve": "NGSolve", "libceed": "libCEED", "skfem": "scikit-fem"}


def ratios(row: Row) -> dict[str, float]:
    """Return each peer's time over ours."""
    return {name: seconds / row["seconds"]["mcfc"] for name, seconds in row["seconds"].items() if name != "mcfc"}


def line(row: Row) -> str:
    seconds = row["seconds"]["mcfc"]
    return (
        f"{row['case']:20} {row['job']:6} {row['mesh']:12} {1e3 * seconds:7.1f} ms "
        f"{1e9 * seconds / row['cells']:7.1f} ns/cell "
        f"{row['cost'][0] / seconds / 1e9:5.1f} GFLOP/s {row['roofline']:4.0%} {row['schedule']} "
        f"{row['job of kernel']} " + " ".join(f"{name} {ratio:.1f}x" for name, ratio in ratios(row).items())
    )


#: The sets of cases, by their titles.
SETS = {
    "First set, tetrahedra": [case for case in CASES if case.cell == "tetrahedron"],
    "First set, hexahedra": [case for case in CASES if case.cell == "hexahedron"],
    "Second set": [case for case in APPLICATIONS if not case.is_held_out],
    "Second set, held out": [case for case in APPLICATIONS if case.is_held_out],
    "Complex numbers": COMPLEX,
}
JOBS = {"matrix": "matrix", "action": "action or residual"}


def _pairs(results: list[Row], job: str, cases: list[Any]) -> list[list[Row]]:
    """Return for each case its rows, one for each mesh."""
    rows = [[row for row in results if (row["case"], row["job"]) == (case.name, job)] for case in cases]
    return [pair for pair in rows if pair]


def _share_of_roofline(results: list[Row]) -> list[str]:
    cases = [case for case in (*CASES, *APPLICATIONS) if case.cell == "tetrahedron" and case.parts[0].degree > 1]
    shares = [row["roofline"] for pair in _pairs(results, "action", cases) for row in pair]
    if not shares:
        return []
    return ["", f"Actions of degree 2 to 4 on tetrahedra reach {geometric_mean(shares):.0%} of the roofline."]


def tables(results: list[Row]) -> str:
    first = results[0]
    lines = [
        f"Device: {first['device']}. Limits in the same run: {first['limits'][0] / 1e9:.0f} GFLOP/s and "
        f"{first['limits'][1] / 1e9:.0f} GB/s."
    ]
    for (label, cases), job in itertools.product(SETS.items(), JOBS):
        title = f"{label}: {JOBS[job]}"
        pairs = _pairs(results, job, cases)
        names = [name for name in TITLES if any(name in pair[0]["seconds"] for pair in pairs)]
        if not pairs:
            continue
        lines += [
            "",
            f"| {title} | Cells (1000) | ms | Mdofs/s | Roofline | {' | '.join(TITLES[n] for n in names)} |",
            "| --- " * (5 + len(names)) + "|",
        ]
        for pair in pairs:
            columns = [
                [
                    f"{row['cells'] / 1e3:.0f}",
                    f"{1e3 * row['seconds']['mcfc']:.1f}",
                    f"{row['dofs'] / row['seconds']['mcfc'] / 1e6:.3g}",
                    f"{row['roofline']:.0%}",
                    *(f"{ratios(row)[n]:.1f}×" if n in ratios(row) else "" for n in names),
                ]
                for row in pair
            ]
            lines.append(
                f"| {pair[0]['case']} | "
                + " | ".join(" / ".join(filter(None, c)) for c in zip(*columns, strict=True))
                + " |"
            )
        rows = [row for pair in pairs for row in pair]
        least = min(rows, key=lambda row: min(ratios(row).values()))
        lines += [
            "",
            f"Geometric mean: {geometric_mean(ratios(row)['dolfinx'] for row in rows):.1f}× DOLFINx. Least lead "
            f"over the fastest peer: {min(ratios(least).values()):.1f}× ({least['case']}, {least['mesh']}).",
        ]
    return "\n".join(lines + _share_of_roofline(results)) + "\n"


def chart(results: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 8), layout="constrained")
    for axes, job, title in zip(
        figure.subplots(1, 2), ("matrix", "action"), ("Matrix", "Action or residual"), strict=True
    ):
        pairs = _pairs(results, job, [*CASES, *APPLICATIONS])
        for name, marker, colour in zip(TITLES, "osD", ("C0", "C1", "C2"), strict=False):
            points = [
                (geometric_mean(ratios(row)[name] for row in pair), n)
                for n, pair in enumerate(pairs)
                if name in ratios(pair[0])
            ]
            if points:
                axes.scatter(*zip(*points, strict=True), marker=marker, color=colour, label=TITLES[name], zorder=3)
        axes.axvline(1, color="black")
        axes.set_xscale("log")
        axes.set_xticks([1, 2, 5, 10, 20, 50, 100], ["1×", "2×", "5×", "10×", "20×", "50×", "100×"])
        axes.set_yticks(range(len(pairs)), [pair[0]["case"] for pair in pairs])
        axes.set(title=title, xlabel="the peer's time over mcfc's", ylim=(len(pairs) - 0.5, -0.5))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(results[0]["device"], fontsize=9)
    figure.savefig(path, dpi=90)
