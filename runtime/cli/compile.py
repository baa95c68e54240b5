"""Write the kernels of a file's forms, with a C header and a JSON description."""

from __future__ import annotations

import argparse
from pathlib import Path

from mcfc.codegen import compile_expression, compile_form
from mcfc.codegen.compiler import NUMBER_TYPES, identifier
from mcfc.codegen.exporting import exported_files
from mcfc.codegen.kernel import STEPS, Kernel
from mcfc.codegen.nvidia import resources
from mcfc.codegen.spec.dialects import DIALECTS
from mcfc.errors import InputError
from mcfc.output import write_file
from mcfc.runtime.cli import inputs
from mcfc.runtime.exporting.library import library_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file(parser)
    parser.add_argument("--target", choices=DIALECTS, default="opencl")
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="DIR")
    parser.add_argument("--library", action="store_true", help="write a library that assembles, with a CMakeLists.txt")
    parser.add_argument("--one-cell", action="store_true", help="also write a function for one cell, for your own loop")
    parser.add_argument("--dtype", choices=NUMBER_TYPES, default="float64")
    parser.add_argument("--schedule", help="for example threads64, teams16 or lanes4")
    parser.add_argument("--geometry-degree", type=int, choices=(1, 2, 3), help="for curved cells")
    parser.add_argument(
        "--show", action="append", default=[], choices=(*STEPS, "all"), help="print one of the compiler's steps"
    )
    parser.add_argument("--loopy", action="store_true", help="print the loopy kernels")
    parser.add_argument("--stats", action="store_true", help="print flops and bytes, and for CUDA registers and spills")
    parser.add_argument("--arch", default="sm_90", help="the GPU for --stats")


def _print_statistics(kernel: Kernel, architecture: str) -> None:
    print(f"{kernel.name}: {kernel.schedule}, {kernel.flops} flops and {kernel.bytes} bytes per cell or facet")
    if kernel.target != "cuda":
        return
    used = resources(kernel.source, architecture)
    if used is None:
        print("  registers and spills need nvcc on PATH, or CuPy")
    else:
        memory = f"{used.local} bytes of local and {used.shared} of shared memory"
        print(f"  {architecture}: {used.registers} registers, {used.spills} bytes of spills, {memory}")


def _write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        write_file(folder / name, text)
        print(f"wrote {folder / name}")


def _write_library(options: argparse.Namespace, stem: str) -> None:
    if options.show or options.loopy or options.stats or options.one_cell:
        raise InputError("--show, --loopy, --stats and --one-cell are for single kernels, and do not go with --library")
    _, forms = inputs.chosen_forms(options)
    given = options.target, options.dtype, options.schedule, options.geometry_degree
    _write(options.output, library_files(stem, forms, *given))


def run(options: argparse.Namespace) -> int:
    stem = identifier(options.file.stem)
    if options.library:
        _write_library(options, stem)
        return 0
    file, forms = inputs.chosen_forms(options, takes_expressions=True)
    # Macros and some file systems ignore case, so forms such as f and F get numbers.
    clash = len({identifier(name).lower() for name in forms}) < len(forms)
    shared = {"dtype": options.dtype, "schedule": options.schedule, "geometry_degree": options.geometry_degree}
    kernels = {
        name: compile_form(form, options.target, name=f"{stem}_{name}{n if clash else ''}", **shared)
        for n, (name, form) in enumerate(forms.items())
    }
    for n, (expr, points) in enumerate(() if options.form else file.expressions):
        name = f"expression_{n}"
        kernels[name] = compile_expression(expr, points, options.target, name=f"{stem}_{name}", **shared)
    _write(options.output, exported_files(stem, kernels, options.one_cell))
    for kernel in (kernel for own in kernels.values() for kernel in own):
        for step in STEPS:
            if step in options.show or "all" in options.show:
                print(f"\n== {kernel.name}: {step} ==\n{kernel.steps[step]}")
        if options.loopy:
            print(kernel.loopy)
        if options.stats:
            _print_statistics(kernel, options.arch)
    return 0
