"""An export can be used with its header alone: as functions for one cell, and for kernels scheduled by hand."""

import json
import shutil

import loopy
import numpy as np
import pytest
from support import assert_close, functions, run

from mcfc import *
from mcfc import codegen, runtime

u, v, _ = functions(FiniteElement("DG", triangle, 2))
w, c = Coefficient(FiniteElement("P", triangle, 1), "w"), Constant(triangle, name="c")
FORM = c * exp(w) * inner(grad(u), grad(v)) * dx(degree=6) + max_value(w("+"), 2) * jump(u) * avg(v.dx(0)) * dS(
    3, degree=5
)
CALLS = """
#include "own.h"
#include "own_one_cell.h"
%s void both(%s double *out)
{
  const real points[] = {0, 0, 2, 0, 0, 1, 2, 0, 0, 1, 3, 2}, w[] = {1, 2, 3, 2, 3, 4};
  real constants[FORM_CELLS_CONSTANTS], cell[FORM_CELLS_ENTRIES], facet[FORM_FACETS_ENTRIES];
  constants[FORM_CELLS_CONSTANT_c] = 5;
  form_cells_one(cell, points, w, constants);
  form_facets_one(facet, points, w, 0, 2);
  for (int k = 0; k < 36; ++k) out[k] = cell[k];
  for (int k = 0; k < 144; ++k) out[36 + k] = facet[k];
}
"""


def on_target(target, folder):
    if target == "opencl":
        text = "\n".join((folder / name).read_text() for name in ("own.h", "own_one_cell.h"))
        device = runtime.Assembler(w * dx, runtime.unit_square(1), device="opencl").device
        out = device.empty(180, float)
        device.build(text + (CALLS % ("__kernel", "__global")).split('h"\n')[-1], "both", [None])(1, (1, 1), [out])
        return device.to_host(out)
    main = 'int main(void) { double x[180]; both(x); for (int k = 0; k < 180; ++k) printf("%.17g ", x[k]); }'
    (folder / "main.c").write_text("#include <stdio.h>" + CALLS % ("", "") + main)
    run("gcc", "main.c", "-o", "main", "-lm", cwd=folder)
    return np.array(run(folder / "main").stdout.split(), float)


@pytest.mark.parametrize("target", ["c", "opencl"])
def test_functions_for_one_cell_give_its_tensors(tmp_path, target):
    codegen.export(codegen.compile_form(FORM, target), tmp_path, "own", one_cell=True)
    found = on_target(target, tmp_path)
    mesh = runtime.Mesh([[0, 0], [2, 0], [0, 1], [3, 2]], [[0, 1, 2], [1, 2, 3]], triangle).with_tags(
        None, {3: [[1, 2]]}
    )
    assembler, values = runtime.Assembler(FORM, mesh, device="numpy"), {w: np.arange(1.0, 5), c: 5}
    assert_close(found[:36], assembler.element_tensors(values, without_dS=True)[0].ravel())
    assert_close(found[36:], assembler.facet_tensors(values)[1].ravel())
    header = (tmp_path / "own.h").read_text()
    assert "FORM_FACETS_REGION_0_TAGS 3" in header and "form_facets_placements[] = {\n  1, 2, 0, 2, 0, 1}" in header


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_a_cuda_kernel_can_call_them(tmp_path):
    codegen.export(codegen.compile_form(FORM, "cuda"), tmp_path, "own", one_cell=True)
    (tmp_path / "own.cu").write_text(CALLS % ("__global__", ""))
    run("nvcc", "-c", "own.cu", cwd=tmp_path)


def test_a_kernel_that_is_scheduled_by_hand_exports(tmp_path):
    (kernel,) = codegen.compile_form(u * v * dx, "cuda", schedule="plain64")
    mapped = kernel.with_loopy(loopy.tag_inames(kernel.loopy, {"batch": "g.0", "lane": "l.0"}))
    codegen.export([mapped], tmp_path)
    (described,) = json.loads((tmp_path / "kernels.json").read_text())["kernels"]
    assert described["launch"]["block"] == [64, 1] and sum(described["quadrature"]["weights"]) == pytest.approx(0.5)
    assert (tmp_path / "form_cells.cu").read_text() == mapped.source


def test_a_strategy_that_an_export_cannot_have_is_named():
    with pytest.warns(MCFCWarning, match="add up nothing by atomics"):
        codegen.compile_form(u * v * dx, "cuda", schedule="threads64+atomics")


@pytest.mark.parametrize("schedule", ["teams", "threads", "lanes4"])
def test_arguments_keep_their_released_order(schedule):
    (kernel,) = codegen.compile_form(c * w * CellDiameter(triangle) * v.dx(0) * ds, schedule=schedule)
    names = [given.name for given in kernel.inputs if given.name != "steps"]
    assert names[:7] == ["output", "first", "counts", "coordinates", "w0_w", "constants", "nodes"]
    assert set(names[7:]) == {"CellDiameter", "placement"}
