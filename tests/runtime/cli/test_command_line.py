import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pyopencl
import pytest
import scipy.io
import scipy.sparse
from support import CONFORMANCE, ROOT, assert_close, box, reference, run

from mcfc import *
from mcfc import runtime
from mcfc.runtime.assembly.execution import setup
from mcfc.runtime.cli import timings
from mcfc.runtime.cli.main import main
from mcfc.runtime.devices.registry import get_device

TEXT = """
V = FiniteElement("Lagrange", triangle, 1)
u, v, kappa = TrialFunction(V), TestFunction(V), Coefficient(V)
a = kappa*(inner(grad(u), grad(v)) + u.dx(0)*v)*dx
L = kappa*v*ds
M = kappa*dx
"""


@pytest.fixture
def forms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("laplace.ufl").write_text(TEXT)
    return load_ufl_file("laplace.ufl").forms


def command(text, status=0):
    assert main(text.split()) == status


def test_assemble_writes_each_kind_of_result(forms, capsys):
    expected = {
        name: reference(form, box(triangle, 3), {"kappa": lambda x: 1 + np.sin(x[0])}) for name, form in forms.items()
    }
    command("assemble laplace.ufl --mesh box:3 --set kappa=1+sin(x[0]) --device opencl -o out --check")
    assert "matrix 16 x 16" in capsys.readouterr().out
    assert_close(scipy.sparse.load_npz("out/a.npz"), expected["a"])
    assert_close(np.load("out/L.npy"), expected["L"])
    assert_close(float(np.load("out/M.npy")), expected["M"])
    command("assemble laplace.ufl --mesh box:3 --set kappa=1+sin(x[0]) --form a --device numpy -o out --format mtx")
    assert_close(scipy.io.mmread("out/a.mtx", spmatrix=False).tocsr(), expected["a"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("assemble laplace.ufl --mesh box:2", "kappa"),
        ("assemble laplace.ufl --mesh box:2 --set k=1", "one of: kappa"),
        ("assemble laplace.ufl --mesh box:2 --set kappa=y", "cannot evaluate"),
        ("assemble laplace.ufl --mesh absent.msh", "absent.msh"),
        ("assemble laplace.ufl --mesh box:2 --device opencl:9", "no device"),
        ("compile laplace.ufl --form b", "exports a, L, M"),
        ("compile laplace.ufl -o laplace.ufl/out", "cannot write"),
        ("graph absent.ufl", "absent.ufl"),
    ],
)
def test_errors_are_one_line(forms, capsys, text, message):
    command(text, 1)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("mcfc: error: ") and message in line


def test_devices(capsys):
    command("devices")
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines() if not line.startswith("(no ")]
    assert names == runtime.devices()


def test_names_stay_text_in_every_output(forms, capsys):
    Path("2 é.ufl").write_text(
        'V = FiniteElement("P", triangle, 1)\ndouble, κ = Coefficient(V), Coefficient(V, name=\'"];*/\')\n'
        'é = double*κ*dx\nglobals()["../x"] = 2*é\nforms = [é, globals()["../x"]]',
        "utf-8",
    )
    assert main(["graph", "2 é.ufl"]) == 0
    assert r'[label="\"];*/", shape=box]' in capsys.readouterr().out
    assert main(["compile", "2 é.ufl", "-o", "out"]) == 0
    assert main(["assemble", "2 é.ufl", "--mesh", "box:1", "--set", "double=2", "--set", "κ=3", "-o", "out"]) == 0
    assert np.load("out/é.npy") == pytest.approx(6) and not list(Path().glob("x*"))
    (description,) = Path("out").glob("*.json")
    assert [w["name"] for w in json.loads(description.read_text())["kernels"][0]["coefficients"]] == ["double", '"];*/']
    run("gcc", "-fsyntax-only", "-Werror", "-x", "c", description.with_suffix(".h"))


@pytest.mark.skipif(not Path("/usr/include/CL/cl.h").exists(), reason="needs OpenCL's headers and library")
def test_a_c_program_gets_element_matrices_from_the_exported_files(forms):
    command("compile laplace.ufl --target opencl")
    run("gcc", "-Wall", "-Werror", "-I.", ROOT / "tests/support/host.c", "-o", "host", "-lOpenCL")
    # The PoCL wheel registers itself only with PyOpenCL's own loader.
    drivers = list(Path(pyopencl.__file__).parent.glob(".libs/libpocl*.so"))
    if not get_device("opencl").target:
        found = run("./host", **({"OCL_ICD_VENDORS": drivers[0]} if drivers else {})).stdout
    elif shutil.which("oclgrind"):
        found = run("oclgrind", "./host").stdout
    else:
        pytest.skip("on this processor the bundled PoCL works only through mcfc, and there is no Oclgrind")
    mesh = runtime.Mesh([[0, 0], [2, 0], [0, 1], [3, 2]], [[0, 1, 2], [1, 2, 3]], triangle)
    expected = runtime.Assembler(forms["a"], mesh, device="numpy").element_tensors({"kappa": [1, 2, 3, 4]})
    assert_close(np.array(found.split(), float).reshape(2, 3, 3), expected)
    described = json.loads(Path("laplace.json").read_text())["kernels"][0]
    assert [argument["name"] for argument in described["arguments"]] == [
        "output",
        "first",
        "counts",
        "coordinates",
        "w0_kappa",
        "nodes",
    ]


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.parametrize("case", ["paper_poisson_dg", "language_bessel"])
def test_exported_cuda_builds_with_plain_nvcc_and_no_warning(forms, capsys, case):
    assert main(["compile", str(CONFORMANCE / "cases" / f"{case}.ufl"), "--target", "cuda", "--stats", "--loopy"]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("flops and", "registers", "KERNEL:"))
    for path in sorted(Path().glob("*.cu"))[-3:]:
        done = run("nvcc", "-c", "-include", f"{case}.h", path)
        assert done.stdout + done.stderr == ""


def test_compare_prints_a_table_and_writes_csv_json_and_a_plot(forms, capsys):
    pytest.importorskip("matplotlib")
    command(
        "compare laplace.ufl --form a --mesh box:8 --set kappa=2 --devices numpy,opencl --dtypes float64,float32 "
        "--strategies patches,atomics -o t.csv -o t.json -o t.png"
    )
    rows = json.loads(Path("t.json").read_text())
    assert [row["schedule"] for row in csv.DictReader(Path("t.csv").read_text().splitlines())] == [
        row["schedule"] for row in rows
    ]
    assert len(rows) == 6 and all(row["roofline"] > 0 for row in rows[2:])
    assert rows[2]["error"] < 1e-14 < rows[4]["error"] < 1e-5
    assert "roofline" in capsys.readouterr().out and Path("t.png").read_bytes().startswith(b"\x89PNG")


def test_check_passes_and_fails_when_a_kernel_is_wrong(capsys, monkeypatch):
    command("check --device numpy triangle")
    command("check --device opencl triangle conjugate")
    assert "6 passed, 0 failed" in capsys.readouterr().out
    compile_request = setup.compile_request

    def wrong(request):
        kernel = compile_request(request)
        return kernel.replace(source=kernel.source.replace("fabs(", "1.0001f * fabs("))

    monkeypatch.setattr(setup, "compile_request", wrong)
    command("check --device opencl Maxwell,", 1)
    assert "FAILED" in capsys.readouterr().out


def test_compile_shows_each_step(forms, capsys):
    command("compile laplace.ufl --form a --schedule teams4 --show all")
    terms, stages, plain, scheduled, source = capsys.readouterr().out.split("== laplace_a_cells: ")[1:]
    assert "block 3 × 3" in terms and "contract A[" in stages and "reduce(sum" in plain and "l.1" not in plain
    assert "l.1" in scheduled and "reduce(sum" not in scheduled and "__kernel" in source


def test_check_writes_one_report_with_timings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases = [case._replace(side=2) for case in timings._cases()[:2]]
    monkeypatch.setattr(timings, "_cases", lambda: cases)
    monkeypatch.setattr(timings, "_SOLVED_SIDE", 2)
    monkeypatch.setattr(runtime.Assembler, "schedules", ["lanes", "threads"])
    command("check --benchmark conjugate")
    (report,) = tmp_path.iterdir()
    rows = [line for line in report.read_text().splitlines() if line.startswith("| P")]
    assert "1 passed" in report.read_text() and "GFLOP/s" in report.read_text()
    assert [row.endswith("| ok |") for row in rows] == [True] * 4 + [False] * 2 and "matrix-free" in rows[-1]
