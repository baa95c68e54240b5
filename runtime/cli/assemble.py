"""Assemble a file's forms on a mesh."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from mcfc.codegen.compiler import NUMBER_TYPES, as_dtype, is_complex
from mcfc.output import replacing
from mcfc.runtime.arrays import relative_error, to_host
from mcfc.runtime.assembly.assembler import Assembler, assemble
from mcfc.runtime.cli import inputs
from mcfc.runtime.cli.check import TOLERANCES
from mcfc.runtime.devices.registry import get_device
from mcfc.runtime.devices.roofline import best_time
from mcfc.runtime.studies.measuring import reassembly


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file(parser)
    inputs.add_mesh_and_values(parser)
    parser.add_argument("--device")
    parser.add_argument("--dtype", choices=NUMBER_TYPES, default="float64")
    parser.add_argument("--schedule")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="where to write the results")
    parser.add_argument(
        "--format", choices=("npz", "mtx"), default="npz", help="NumPy's .npz and .npy, or Matrix Market"
    )
    parser.add_argument("--check", action="store_true", help="print the difference from the NumPy reference")


def _save(result: Any, stem: Path, matrix_market: bool) -> Path:
    is_sparse = scipy.sparse.issparse(result)
    suffix = ".npz" if is_sparse else ".npy"
    path = stem.with_name(stem.name + (".mtx" if matrix_market else suffix))
    with replacing(path) as temporary, temporary.open("wb") as file:
        if matrix_market:
            matrix = result if is_sparse else np.reshape(result, (-1, 1))
            scipy.io.mmwrite(file, matrix, precision=17, symmetry="general")
        elif is_sparse:
            scipy.sparse.save_npz(file, result)
        else:
            np.save(file, result)
    return path


def _summary(result: Any) -> str:
    if scipy.sparse.issparse(result):
        return f"matrix {result.shape[0]} x {result.shape[1]} with {result.nnz} entries"
    return f"vector of {len(result)}" if np.ndim(result) else f"value {result!r}"


def run(options: argparse.Namespace) -> int:
    file, forms = inputs.chosen_forms(options)
    mesh = inputs.chosen_mesh(options.mesh, forms)
    values = inputs.chosen_values(file, options.set)
    device = get_device(options.device, dtype=as_dtype(options.dtype))
    results = {}
    status = 0
    print(f"device: {device!r}\nmesh: {mesh.num_cells} {mesh.cell} cells")
    for name, form in forms.items():
        start = time.perf_counter()
        assembler = Assembler(form, mesh, device=device, dtype=options.dtype, schedule=options.schedule)
        result = assembler.assemble(values)
        results[name] = to_host(result)
        line = f"{name}: {_summary(results[name])}; {time.perf_counter() - start:.2f} s with set-up"
        if device.is_compiled:
            line += f", {1e3 * best_time(reassembly(assembler, values, result), device, 0):.2f} ms again"
        print(line)
        if options.check:
            precise = "complex128" if is_complex(options.dtype) else "float64"
            error = relative_error(results[name], to_host(assemble(form, mesh, values, device="numpy", dtype=precise)))
            remark = ""
            if error > TOLERANCES[as_dtype(options.dtype)]:
                status = 1
                remark = " (too large)"
            print(f"{name}: relative difference from the NumPy reference {error:.1e}{remark}")
    if options.output:
        for name, result in results.items():
            print(f"wrote {_save(result, options.output / inputs.file_stem(name), options.format == 'mtx')}")
    return status
