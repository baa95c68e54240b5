"""Time every schedule that applies to a form on a CPU, and show how far the default is from the best."""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from applications import APPLICATIONS
from cases import CASES
from harness import HERE, load_mesh, mesh_file
from ours import Ours

import mcfc
from mcfc import runtime
from mcfc.codegen import Schedule
from mcfc.errors import UnsupportedError
from mcfc.runtime.devices.registry import get_device

CONFORMANCE = HERE.parent / "tests" / "conformance"
#: The default counts as good within this factor of the best.
_NEAR = 1.3
#: Entries of element tensors, over all cells, for a conformance form's mesh; and the most cells.
_ENTRIES, _MOST_CELLS = 2_000_000, 40_000


class Trial(NamedTuple):
    run: Callable[[], object]
    #: The schedule of each kernel, with every choice made.
    schedules: tuple[str, ...]


def _schedules() -> list[Schedule | None]:
    """Two passes and atomics only add work on a CPU, so the sweep is over widths and bodies."""
    lanes = get_device("opencl").processor.vector_bytes // 8  # type: ignore[attr-defined]
    bodies = ("unrolled", "staged", "sum-factorised")
    return [None, *(Schedule("lanes", width, "", body) for width in (lanes, 2 * lanes) for body in bodies)]


def _relative_times(runs: list[Callable[[], object]], seconds: float) -> np.ndarray:
    """Return each run's time over the first's. They take turns, so that a slow spell of the machine meets them all."""
    rounds: list[list[float]] = []
    end = time.perf_counter() + seconds
    while time.perf_counter() < end or len(rounds) < 7:
        rounds.append([])
        for run in runs:
            start = time.perf_counter()
            run()
            get_device("opencl").synchronize()
            rounds[-1].append(time.perf_counter() - start)
    times = np.array(rounds[1:])
    return np.median(times / times[:, :1], axis=0)


def _benchmark_forms(tuning: bool) -> Iterator[tuple[str, Callable[[Any], Trial]]]:
    for case in (*CASES, *APPLICATIONS):
        for job, size in zip(("matrix", "action"), case.sizes, strict=True):
            if not size or (tuning and getattr(case, "is_held_out", False)):
                continue

            def trial(schedule: Any, case: Any = case, job: str = job, cells: int = 200 * size) -> Trial:
                ours = Ours(case, job, load_mesh(mesh_file("unstructured", case.cell, cells)), schedule=schedule)
                return Trial(ours.run, tuple(kernel.schedule.name for kernel in ours.source.kernels))

            yield f"{case.name} {job}", trial


def _repeated(mesh: Any, cells: int) -> Any:
    """Return copies of a mesh that lie on top of each other, with its tags."""
    copies = np.arange(max(1, cells // mesh.num_cells))

    def tiled(tags: Any, count: int) -> dict[Any, np.ndarray]:
        return {tag: np.concatenate([np.asarray(rows) + count * n for n in copies]) for tag, rows in tags.items()}

    count = len(mesh.points)
    return runtime.Mesh(
        np.tile(mesh.points, (len(copies), 1)) + 1e-3 * np.repeat(copies, count)[:, None] / len(copies),
        np.concatenate([mesh.cells + count * n for n in copies]),
        mesh.cell,
        tiled(mesh.cell_tags, mesh.num_cells),
        tiled(mesh.facet_tags, count),
        vertex_tags=tiled(mesh.vertex_tags, count),
        node_order="basix",
    )


def _conformance_forms() -> Iterator[tuple[str, Callable[[Any], Trial]]]:
    for key in json.loads((CONFORMANCE / "expected.json").read_text()):
        case, mesh_name, name = key.split("/")
        file = mcfc.load_ufl_file(CONFORMANCE / "cases" / f"{case}.ufl")
        form = file.forms[name]
        small = runtime.read_mesh(CONFORMANCE / "meshes" / f"{mesh_name}.msh")
        entries = np.prod([space.layout.size for space in runtime.Assembler(form, small).spaces])
        if len(form.arguments()) > 2:
            continue
        mesh = _repeated(small, min(_MOST_CELLS, int(_ENTRIES / entries)))
        given = file.namespace.get("values") or {}
        values = {w: runtime.interpolate(w.ufl_element(), mesh, given[w]) for w in form.coefficients() if w in given}

        def trial(schedule: Any, form: Any = form, mesh: Any = mesh, values: Any = values) -> Trial:
            assembler = runtime.Assembler(form, mesh, schedule=schedule)
            result = assembler.assemble(values)
            out = result if form.arguments() else None
            return Trial(lambda: assembler.assemble(values, out), tuple(k.schedule.name for k in assembler.kernels))

        yield key, trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="run only the forms whose name holds one of these")
    parser.add_argument("--conformance", action="store_true", help="sweep the conformance forms, not the two sets")
    parser.add_argument("--tuning", action="store_true", help="leave out the forms that are kept from tuning")
    parser.add_argument("--seconds", type=float, default=0.5, help="for which each form is timed")
    options = parser.parse_args()
    lags = []
    for name, make in _conformance_forms() if options.conformance else _benchmark_forms(options.tuning):
        if not any(pattern in name for pattern in options.patterns or [""]):
            continue
        trials: dict[tuple[str, ...], Trial] = {}
        for schedule in _schedules():
            try:
                trial = make(schedule)
            except UnsupportedError:  # past a limit on the size of a kernel
                continue
            trials.setdefault(trial.schedules, trial)
        times = _relative_times([trial.run for trial in trials.values()], options.seconds)
        lags.append(1 / times.min())
        labels = (",".join(names).replace("+patches", "").replace("lanes", "") for names in trials)
        cells = (f"{label} {seconds:.2f}" for label, seconds in zip(labels, times, strict=True))
        print(f"{name}: {lags[-1]:.2f}× the best | {' | '.join(cells)}", flush=True)
    near = sum(lag <= _NEAR for lag in lags)
    print(f"The default is within {_NEAR}× of the best on {near} of {len(lags)} forms, and at worst {max(lags):.2f}×.")


if __name__ == "__main__":
    main()
