"""The forms, meshes and values that commands are given."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np

from mcfc.errors import FileError, InputError
from mcfc.expr.form_arguments import Coefficient, given_name
from mcfc.files import UFLFile, load_ufl_file
from mcfc.forms.form import Form
from mcfc.operators.foreign import as_terminal
from mcfc.runtime.assembly.execution.values import as_values
from mcfc.runtime.boxes import unit_cube, unit_interval, unit_square
from mcfc.runtime.meshes.mesh import Mesh
from mcfc.runtime.readers.reading import read_mesh


def add_file(parser: argparse.ArgumentParser, is_needed: bool = True) -> None:
    parser.add_argument(
        "file", type=Path, nargs=None if is_needed else "?", help="a .ufl file, or a .py file written for FFCx"
    )
    parser.add_argument("--form", action="append", metavar="NAME", help="a form of the file; by default all")


def add_mesh_and_values(parser: argparse.ArgumentParser, takes_several: bool = False) -> None:
    meaning = "a mesh file, or box:N for the unit box with N cells along a side"
    if takes_several:
        parser.add_argument("--mesh", action="append", help=f"{meaning}; may be repeated, or be box:8,16,32")
    else:
        parser.add_argument("--mesh", required=True, help=meaning)
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a coefficient's value: numbers, a formula in x, or a .npy file of dofs",
    )


def chosen_forms(options: argparse.Namespace, takes_expressions: bool = False) -> tuple[UFLFile, dict[str, Form]]:
    file = load_ufl_file(options.file)
    if not file.forms and not (takes_expressions and file.expressions):
        raise FileError(f"{options.file}: no form is exported; name one a, L, M, F or J, or list some as forms = [...]")
    for name in options.form or ():
        if name not in file.forms:
            raise InputError(f"{options.file} has no form {name!r}; it exports {', '.join(file.forms)}")
    return file, {name: file.forms[name] for name in options.form or file.forms}


def mesh_names(given: str) -> list[str]:
    sides = re.fullmatch(r"box:(\d+(?:,\d+)*)", given)
    return [f"box:{side}" for side in sides[1].split(",")] if sides else [given]


def chosen_mesh(name: str, forms: dict[str, Form]) -> Mesh:
    box = re.fullmatch(r"box:(\d+)", name)
    cells = [cell for form in forms.values() if (cell := form.cell())]
    if not box or not cells:
        return read_mesh(name)
    return (
        unit_interval(int(box[1]))
        if cells[0].tdim == 1
        else (unit_square, unit_cube)[cells[0].tdim - 2](int(box[1]), cells[0])
    )


def _value(name: str, text: str) -> Any:
    def evaluate(x: Any = None) -> Any:
        try:
            return eval(code, vars(np) | {"np": np, "ln": np.log, "x": x})
        except Exception as error:
            raise InputError(f"--set {name}: cannot evaluate {text!r}: {error}") from None

    try:
        if text.endswith(".npy"):
            return np.load(text)
        code = compile(text.strip(), name, "eval")
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError(f"--set {name}: cannot read {text!r}: {error}") from None
    return evaluate if "x" in code.co_names else evaluate()


def chosen_values(file: UFLFile, settings: list[str]) -> dict[Any, Any]:
    """Return the file's own dictionary `values`, if it has one, overridden by the settings."""
    own = file.namespace.get("values")
    values = as_values(own if isinstance(own, dict) else {})
    named = {given_name(w): w for form in file.forms.values() for w in form.coefficients()}
    named |= {name: w for name, value in file.namespace.items() if isinstance(w := as_terminal(value), Coefficient)}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals or name.strip() not in named:
            raise InputError(
                f"--set {setting}: expected NAME=VALUE, where NAME is one of: "
                f"{', '.join(filter(None, named)) or '(the file has no coefficients)'}"
            )
        values[named[name.strip()]] = _value(name, text)
    return values


def file_stem(name: str) -> str:
    """Return a name as part of a file name, which cannot leave its folder."""
    return re.sub(r"\W", lambda match: f"%{ord(match[0]):02x}", name)
