"""The README's first command in a fresh copy, and then the same result from a wheel and from a git URL."""

import re
import shutil
import zipfile

import pytest
from support import ROOT, run

INSTALL, TEST = re.findall(r"^```sh\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL | re.MULTILINE)
SOURCES = {"mcfc": "mcfc", "codegen": "mcfc/codegen", "runtime": "mcfc/runtime"}


def assert_matches_the_reference(done):
    errors = re.findall(r"difference from the NumPy reference (\S+)", done.stdout)
    assert "device: cpu" in done.stdout and len(errors) == 2 and max(map(float, errors)) < 1e-13


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_installs_from_a_clone_a_wheel_and_a_git_url(tmp_path):
    clone, programs = tmp_path / "clone", tmp_path / "clone/.venv/bin"
    for name in (*SOURCES, "examples"):
        shutil.copytree(ROOT / name, clone / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("README.md", "pyproject.toml"):
        shutil.copy(ROOT / name, clone)
    run(
        "sh",
        "-c",
        "git init -q && git add . && git -c user.name=test -c user.email=test@localhost commit -qm copy",
        cwd=clone,
    )
    sources = {
        f"{target}/{path.relative_to(clone / name)}"
        for name, target in SOURCES.items()
        for path in (clone / name).rglob("*.*")
    }

    assert_matches_the_reference(run("sh", "-c", INSTALL, cwd=clone, timeout=900))
    run(programs / "python", "-c", "from mcfc import codegen, runtime", cwd=clone)

    run(programs / "pip", "wheel", "--no-deps", "-w", tmp_path, clone)
    (wheel,) = tmp_path.glob("*.whl")
    assert {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("mcfc/")} == sources
    arguments = INSTALL.replace("\\\n", "").partition("bin/mcfc ")[2].replace("examples/", "clone/examples/").split()
    for source in (wheel, f"git+{clone.as_uri()}"):
        run(programs / "pip", "install", "--no-deps", "--force-reinstall", source)
        assert_matches_the_reference(run(programs / "mcfc", *arguments, cwd=tmp_path))


def test_ci_runs_the_readmes_test_command():
    install, test = TEST.strip().split(" && ")[1:]
    script = (ROOT / ".ci/run").read_text()
    assert install.replace("install", "install -q") in script and script.endswith(test + "\n")
