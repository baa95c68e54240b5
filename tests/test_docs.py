import re
import shutil

import pytest
from support import EXAMPLES, ROOT, run
from support.frameworks import require_frameworks

import mcfc
from mcfc import codegen, runtime

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_FRAMEWORKS = [pytest.param(name, marks=pytest.mark.frameworks) for name in ("README.md", "docs/gradients.md")]


def blocks(path):
    return re.findall(r"^```(\w+)\n(.*?)^```", path.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", ["docs/tutorial.md", "docs/kernels.md", "docs/solvers.md", *WITH_FRAMEWORKS])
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
        elif name != "README.md":
            run("sh", "-ec", code)
    assert "runtime" in scope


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
