import re
import runpy
import shutil

import pytest
from support import EXAMPLES, ROOT, run
from support.frameworks import require_frameworks

import mcfc
from mcfc import codegen, runtime

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDES = "tutorial", "kernels", "solvers", "recipes", "libraries", "comparing", "architecture"
WITH_FRAMEWORKS = [pytest.param(name, marks=pytest.mark.frameworks) for name in ("README.md", "docs/gradients.md")]


def blocks(path):
    return re.findall(r"^```(\w+)\n(.*?)^```", path.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [*(f"docs/{name}.md" for name in GUIDES), *WITH_FRAMEWORKS])
def test_code_blocks_run_and_print_what_they_say(name, tmp_path, monkeypatch, capsys):
    """The README's shell blocks install, and have their own test."""
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, code in blocks(ROOT / name):
        if language == "python":
            require_frameworks(code)
            exec(code, scope)
            assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
        elif language == "sh" and name != "README.md":
            if "cmake" in code and not shutil.which("cmake"):
                pytest.skip("needs CMake")
            run("sh", "-ec", code)
    assert "runtime" in scope or (tmp_path / "build").exists()


def test_the_generated_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert script["page"]() == script["PAGE"].read_text("utf-8"), "run python docs/reference.py"


@pytest.mark.parametrize(
    ("module", "page"), [(mcfc, "language"), (mcfc.algorithms, "language"), (runtime, "runtime"), (codegen, "kernels")]
)
def test_the_reference_has_every_public_name(module, page):
    code = " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / f"{page}.md").read_text("utf-8")))
    assert set(module.__all__) - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
