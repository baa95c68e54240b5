"""Measurements from one machine or several, as files and as tables."""

from __future__ import annotations

import csv
import dataclasses
import importlib.util
import io
import json
import os
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from mcfc.errors import FileError, InputError
from mcfc.output import write_file
from mcfc.runtime.studies.measurements import TOLERANCES, Measurement, Problem
from mcfc.runtime.studies.plots import draw

TABLES, PLOTS = (".csv", ".json", ".md"), (".png", ".svg", ".pdf")


def _table(head: list[str], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    for row in (head, ["---"] * len(head), *rows):
        yield "| " + " | ".join(map(str, row)) + " |"


@dataclass(frozen=True)
class Report:
    """Reports add up with +."""

    measurements: tuple[Measurement, ...] = ()

    def __add__(self, other: Report) -> Report:
        return Report(tuple(dict.fromkeys(self.measurements + other.measurements)))

    @classmethod
    def load(cls, *paths: str | os.PathLike[str]) -> Report:
        """Merge the .json files of some runs."""
        report = cls()
        for path in paths:
            try:
                report += cls(tuple(map(_measurement, json.loads(Path(path).read_bytes()))))
            except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
                raise FileError(f"{path}: this is no .json file of `mcfc compare`: {error}") from None
        return report

    @property
    def platforms(self) -> dict[tuple[str, str], str]:
        """A short label for each machine and device that runs kernels."""
        firsts = {own.platform: own for own in self.measurements[::-1] if own.roofline is not None}
        has_several = len({machine for machine, _ in firsts}) > 1
        labels = {key: f"{own.machine}: " * has_several + own.device for key, own in reversed(firsts.items())}
        taken = list(labels.values())
        return {key: label + f" ({n + 1})" * (taken.count(label) > 1) for n, (key, label) in enumerate(labels.items())}

    def best(self) -> dict[Problem, dict[tuple[str, str], Measurement]]:
        """Return for each problem the fastest right result of each platform."""
        found: dict[Problem, dict[tuple[str, str], Measurement]] = {own.problem: {} for own in self.measurements}
        for own in sorted(self.measurements, key=lambda own: -own.seconds):
            if own.is_right and own.roofline is not None:
                found[own.problem][own.platform] = own
        return found

    def portability(self) -> dict[Problem, float]:
        """Return Pennycook's measure: the harmonic mean of the shares of the roofline, or 0 if a platform has none.

        A share above 1, which data in a cache can give, counts as 1.
        """
        shares = {
            problem: [min(1, own[platform].roofline or 0) if platform in own else 0 for platform in self.platforms]
            for problem, own in self.best().items()
        }
        return {problem: statistics.harmonic_mean(own or [0]) for problem, own in shares.items()}

    def markdown(self) -> str:
        """Return the platforms, and for each problem their times with the shares of the roofline."""
        platforms = self.platforms
        models = {own.platform: own for own in self.measurements}
        lines = []
        for key, label in platforms.items():
            own = models[key]
            lines.append(f"- **{label}**: {own.description}. {own.processor}; {own.system}; {own.versions}; {own.date}")

        def cell(own: Measurement | None) -> str:
            return "none" if own is None else f"{1e3 * own.seconds:.3g} ms +{own.spread:.0%}, {own.roofline:.0%}"

        measures = self.portability()
        rows = [
            (*problem, *(cell(own.get(key)) for key in platforms), f"{measures[problem]:.0%}")
            for problem, own in self.best().items()
        ]
        head = ["Form", "Job", "Degree", "Cells", "Type", *platforms.values(), "Portability"]
        note = "Each platform has its fastest repeat, how much slower the slowest was, and its share of the roofline."
        return "\n".join([*lines, "", *_table(head, rows), "", note, ""])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .json or .csv file of all measurements, a .md summary, or a .png, .svg or .pdf plot."""
        path = Path(path)
        rows = list(map(dataclasses.asdict, self.measurements))
        if path.suffix == ".json":
            write_file(path, json.dumps(rows, indent=1) + "\n")
        elif path.suffix == ".csv":
            text = io.StringIO()
            writer = csv.DictWriter(text, [field.name for field in dataclasses.fields(Measurement)])
            writer.writeheader()
            writer.writerows(rows)
            write_file(path, text.getvalue())
        elif path.suffix == ".md":
            write_file(path, self.markdown())
        else:
            require_format(path)
            draw(self.measurements, self.platforms, path)


def _measurement(row: dict[str, object]) -> Measurement:
    """Members that a later release has added are left out."""
    fields = {field.name: str(field.type) for field in dataclasses.fields(Measurement)}
    known = {name: value for name, value in row.items() if name in fields}
    for name, value in known.items():
        is_number = isinstance(value, int | float) and 0 <= value < float("inf")
        if not (
            isinstance(value, str) if fields[name] == "str" else is_number or (value is None and "None" in fields[name])
        ):
            raise ValueError(f"{name} is {value!r:.40}")
    if not known["seconds"] or known["dtype"] not in TOLERANCES:
        raise ValueError("a time or a type is missing")
    return Measurement(**known)  # type: ignore[arg-type]


def require_format(path: Path) -> None:
    if path.suffix not in TABLES + PLOTS:
        raise InputError(f"{path}: the output is a .csv, .json, .md, .png, .svg or .pdf file")
    if path.suffix in PLOTS and not importlib.util.find_spec("matplotlib"):
        raise InputError(f"{path}: a plot needs matplotlib; install the extra [plot]")
