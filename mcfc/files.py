"""Loading of .ufl files. Such a file is Python, and runs with the user's rights."""

from __future__ import annotations

import builtins
import codecs
import os
import re
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcfc.elements.classes import FiniteElementBase
from mcfc.errors import FileError, FormError, MCFCError
from mcfc.expr.form_arguments import Coefficient, set_name
from mcfc.forms.form import Form
from mcfc.forms.preprocessing import checked_integrands
from mcfc.operators.foreign import as_form, as_terminal, is_foreign

DEFAULT_NAMES = ("a", "L", "M", "F", "J")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_FOR_FENICSX = re.compile(r"^\s*(import|from)\s+basix\b", re.MULTILINE)


@dataclass(frozen=True)
class UFLFile:
    """What a file exports: `forms` by name, `elements`, and the `namespace` of all its variables."""

    path: Path
    forms: dict[str, Form]
    elements: list[FiniteElementBase]
    namespace: dict[str, Any]
    #: Pairs of an expression and the reference points at which it is wanted.
    expressions: tuple[tuple[Any, Any], ...] = ()


def decode_text(data: bytes) -> str:
    """Decode text as editors save it: with a byte-order mark, in UTF-16, UTF-8 or Latin-1, with any line ends."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _import(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
    package, dot, rest = name.partition(".")
    if package in ("ufl", "ufl_legacy") and not level:
        name = "mcfc" + (dot + rest if rest in ("algorithms", "classes") else "")
    return builtins.__import__(name, globals, locals, fromlist, level)


def _run(text: str, path: Path) -> dict[str, Any]:
    namespace: dict[str, Any] = {"__name__": "__ufl__", "__file__": str(path)}
    if not _FOR_FENICSX.search(text):
        exec("from mcfc import *", namespace)  # the line that a .ufl file leaves unsaid
        namespace["__builtins__"] = vars(builtins) | {"__import__": _import}
    try:
        exec(compile(text, str(path), "exec", dont_inherit=True), namespace)
        return namespace
    except (Exception, SystemExit) as error:
        lines = [
            line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == str(path)
        ]
        message = str(error) if isinstance(error, MCFCError) else f"{type(error).__name__}: {error}"
        if isinstance(error, SyntaxError) and not lines:
            lines = [error.lineno or 1]
            message = f"SyntaxError: {error.msg}"
        if isinstance(error, ImportError) and error.name == "ufl":
            message += "; a file written for FEniCSx needs the extra [fenics]"
        kind = type(error) if isinstance(error, MCFCError) else FormError
    raise kind(f"{path}:{lines[-1] if lines else 1}: {message}")


def _exported(namespace: dict[str, Any], path: Path) -> dict[str, Any]:
    def is_form(value: object) -> bool:
        return isinstance(value, Form) or (is_foreign(value) and hasattr(value, "integrals"))

    if "forms" not in namespace:
        return {name: namespace[name] for name in DEFAULT_NAMES if is_form(namespace.get(name))}
    listed = namespace["forms"]
    if not isinstance(listed, list | tuple) or not all(map(is_form, listed)):
        raise FileError(f"{path}: `forms` must be a list of forms")
    forms: dict[str, Any] = {}
    for n, form in enumerate(listed):
        names = [name for name, value in namespace.items() if value is form and name not in forms]
        forms[names[0] if names else f"form_{n}"] = form
    return forms


def load_ufl_file(path: str | os.PathLike[str]) -> UFLFile:
    """Run a .ufl file, or a .py file written for FFCx, and check the forms that it exports."""
    path = Path(path)
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise FileError(f"{path}: cannot read the file: {error.strerror}") from None
    namespace = _run(text, path)
    forms = {name: as_form(form) for name, form in _exported(namespace, path).items()}
    for name, value in namespace.items():
        if isinstance(as_terminal(value), Coefficient):
            set_name(as_terminal(value), name)
    for name, form in list(forms.items()):
        try:
            checked_integrands(form, is_complex=True)
        except MCFCError as error:
            # `a, L = system(F)` is common, and leaves an F that is not meant to be assembled.
            if not (name == "F" and "forms" not in namespace and "a" in forms and "mixed arities" in str(error)):
                raise type(error)(str(error)) from None
            del forms[name]
    elements = namespace.get("elements", [namespace["element"]] if "element" in namespace else [])
    elements = [e for e in elements if isinstance(e, FiniteElementBase)] if isinstance(elements, list | tuple) else []
    expressions = namespace.get("expressions", ())
    if not isinstance(expressions, list | tuple) or not all(isinstance(x, tuple) and len(x) == 2 for x in expressions):
        expressions = ()
    if not forms and not elements and not expressions:
        others = [name for name, value in namespace.items() if isinstance(value, Form)]
        raise FileError(
            f"{path}: no form is exported; name one {', '.join(DEFAULT_NAMES)}, or list some as "
            f"forms = [{', '.join(others) or '...'}]"
        )
    used = [f.ufl_element() for form in forms.values() for f in (*form.arguments(), *form.coefficients())]
    return UFLFile(
        path,
        forms,
        elements if "elements" in namespace else list(dict.fromkeys(elements + used)),
        namespace,
        tuple(expressions),
    )
