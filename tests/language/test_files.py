import codecs
import traceback

import pytest
from support import assert_close, box, reference

from mcfc import *

TEXT = """# Author: Søren Ø. Müller
element = FiniteElement("Lagrange", triangle, 1)
u, v = TrialFunction(element), TestFunction(element)
a = inner(grad(u), grad(v))*dx
L = v*ds
other = v*dx
"""


def load(folder, data, name="form.ufl"):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return load_ufl_file(folder / name)


def test_default_names_and_a_list_choose_the_exports(tmp_path):
    file = load(tmp_path, TEXT)
    assert list(file.forms) == ["a", "L"] and file.elements == [file.namespace["element"]]
    assert list(load(tmp_path, TEXT + "forms = [other, a]").forms) == ["other", "a"]


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("latin-1"),
        ("# -*- coding: latin-1 -*-\n" + TEXT).encode("latin-1"),
        TEXT.replace("\n", "\r\n").encode("cp1252"),
        TEXT.replace("\n", "\r"),
        "from ufl import *\n" + TEXT,
        "from __future__ import division\nfrom ufl_legacy import inner, dx\nimport ufl\n"
        + TEXT.replace("grad", "ufl.grad"),
    ],
    ids=range(10),
)
def test_files_as_people_save_them(tmp_path, data):
    folder = tmp_path / "mes données 1"
    folder.mkdir()
    assert load(folder, data, "équation.ufl").forms["a"].signature() == load(tmp_path, TEXT).forms["a"].signature()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("M = inner(u, grad(v))*dx", "shapes"),
        ("M = u*u*v*dx", "not linear"),
        ("M = (u*v + v)*dx", "mixed arities"),
        ("M = missing*dx", "NameError"),
        ("M = (u*dx", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
    ],
)
def test_errors_give_the_file_and_line_and_no_inner_traceback(tmp_path, line, message):
    with pytest.raises(FormError, match=rf"form\.ufl:7: .*{message}") as caught:
        load(tmp_path, TEXT + line)
    assert "During handling" not in "".join(traceback.format_exception(caught.value))


def test_a_file_with_no_form_says_which_names_are_exported(tmp_path):
    with pytest.raises(FileError, match=r"a, L, M, F, J.*forms = \[area\]"):
        load(tmp_path, "area = triangle.x[0]*dx")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileError, match="absent.ufl"):
        load_ufl_file(tmp_path / "absent.ufl")


def test_a_residual_that_is_only_split_is_not_exported(tmp_path):
    assert list(load(tmp_path, TEXT + "F = a - L\na, L = system(F)").forms) == ["a", "L"]


def test_files_for_ffcx(tmp_path):
    pytest.importorskip("ufl")
    text = """import basix.ufl
from ufl import Coefficient, Constant, FunctionSpace, Mesh, TestFunction, TrialFunction, dx, grad, inner
mesh = Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
V = FunctionSpace(mesh, basix.ufl.element("Lagrange", "triangle", 1))
kappa, c = Coefficient(V), Constant(mesh)
a = c * kappa * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
"""
    found = reference(load(tmp_path, text, "form.py").forms["a"], box(triangle), {"kappa": 2, "c": 3})
    assert_close(found, 6 * reference(load(tmp_path, TEXT).forms["a"], box(triangle)))
