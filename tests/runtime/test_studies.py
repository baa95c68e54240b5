"""Comparisons of devices: sweeps, merged reports and their measure of portability."""

import dataclasses
import json

import pytest
from support import box, functions

from mcfc import *
from mcfc import runtime
from mcfc.runtime.cli.main import main
from mcfc.runtime.studies import Measurement, Report, compare

u, v, w = functions(FiniteElement("P", triangle, 1))
RELEASED = {"form": "a", "device": "opencl:0", "schedule": "lanes4", "dtype": "float64", "description": "a CPU"}
RELEASED |= {"seconds": 0.1, "cells_per_second": 1e6, "flops_per_second": 1e9, "roofline": 0.2, "error": 1e-15}


def test_a_sweep_counts_the_fewest_flops_whatever_the_schedule():
    meshes, schedules = [box(triangle, 2), box(triangle, 4)], ["lanes+unrolled", "lanes+staged"]
    form = w * inner(grad(u), grad(v)) * dx
    rows = compare(
        form, meshes, {w: 2}, degrees=[1, 2], devices=["cpu"], schedules=schedules, action=True, repeats=2
    ).measurements
    assert [(row.degree, row.dofs) for row in rows[::2]] == [(1, 9), (1, 25), (2, 25), (2, 81)]
    unrolled, staged = rows[-2:]
    assert staged.flops_per_second * staged.seconds > 1.05 * staged.fewest_flops
    assert unrolled.fewest_flops == pytest.approx(staged.fewest_flops)
    assert all(row.is_right and row.spread >= 0 and "numpy" in row.versions for row in rows)


def test_portability_is_the_harmonic_mean_and_zero_where_a_platform_lacks_a_right_result():
    first = Measurement(**RELEASED)
    second = dataclasses.replace(first, machine="other", roofline=0.6, seconds=0.01)
    slower = dataclasses.replace(second, schedule="teams", roofline=0.3, seconds=0.02)
    lone = dataclasses.replace(first, form="L")
    wrong = dataclasses.replace(second, form="L", error=0.1)
    report = Report((first, lone)) + Report((second, slower, wrong))
    assert list(report.portability().values()) == [pytest.approx(0.3), 0]


def test_files_of_several_machines_and_of_the_last_release_merge(tmp_path, capsys, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.json").write_text(json.dumps([RELEASED]))
    Report((Measurement(**RELEASED | {"machine": "other", "roofline": 0.6}),)).save("new.json")
    assert not main("compare --merge old.json new.json old.json -o all.json -o all.md -o all.svg".split())
    assert len(Report.load("all.json").measurements) == 2 and "| 30% |" in capsys.readouterr().out
    for text in ("{", "[1]", json.dumps([RELEASED | {"seconds": "1"}])):
        (tmp_path / "bad.json").write_text(text)
        with pytest.raises(FileError, match="bad.json"):
            Report.load("bad.json")


def test_the_tuner_tells_its_timings():
    assembler = runtime.Assembler(v * dx, box(triangle, 3), tune=True)
    assembler.assemble()
    assert len(assembler.timings) > 2 and set(assembler.timings) <= set(assembler.schedules)
