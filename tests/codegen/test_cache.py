import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ROOT, functions, python, run

from mcfc import *
from mcfc.codegen import cache, compile_form

ASSEMBLE = """
import sys
from mcfc import runtime
value = runtime.assemble(interval.x[0]**2 * dx, runtime.unit_interval(3), device="opencl")
print(round(value, 12), "loopy" in sys.modules)
"""
COLD, WARM = "0.333333333333 True\n", "0.333333333333 False\n"


def assemble(folder, before="", **options):
    return python(before + ASSEMBLE, MCFC_CACHE_DIR=folder, **options).stdout


def test_a_second_run_generates_nothing_and_corrupt_entries_are_replaced(tmp_path):
    assert [assemble(tmp_path), assemble(tmp_path)] == [COLD, WARM]
    (entry,) = tmp_path.glob("kernels/*")
    for damage in (lambda data: data[:100], lambda data: data.replace(b" * ", b" + ")):
        entry.write_bytes(damage(entry.read_bytes()))
        assert assemble(tmp_path) == COLD
    assert assemble(tmp_path) == WARM


def test_eight_processes_race_on_empty_caches(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: assemble(tmp_path, XDG_CACHE_HOME=tmp_path / "others"), range(8))) <= {COLD, WARM}
    assert len(list(tmp_path.glob("kernels/*"))) == 1


def test_a_kill_in_the_middle_of_a_write_does_no_harm(tmp_path):
    dying = """
import os, pathlib
write = pathlib.Path.write_bytes
pathlib.Path.write_bytes = lambda path, data: (write(path, data[:99]), os.kill(os.getpid(), 9))
"""
    assert python(dying + ASSEMBLE, MCFC_CACHE_DIR=tmp_path, succeeds=False).returncode == -signal.SIGKILL
    assert [assemble(tmp_path), assemble(tmp_path)] == [COLD, WARM]


def test_folders_that_cannot_be_written_are_done_without(tmp_path):
    """Permissions do not stop root, but a file in the way does."""
    (tmp_path / "file").touch()
    assert assemble(tmp_path / "file" / "mcfc", XDG_CACHE_HOME=tmp_path / "file" / "others") == COLD


def test_a_change_to_the_compiler_changes_the_key(tmp_path):
    for source, target in (("mcfc", "mcfc"), ("codegen", "mcfc/codegen")):
        shutil.copytree(ROOT / source, tmp_path / target, ignore=shutil.ignore_patterns("__pycache__"))

    def digest():
        return run(
            sys.executable, "-c", "from mcfc.codegen import cache; print(cache.compiler_digest())", cwd=tmp_path
        ).stdout

    digests = {digest()}
    for name in ("expr/functions.py", "codegen/targets/bessel.c"):
        (tmp_path / "mcfc" / name).write_bytes((tmp_path / "mcfc" / name).read_bytes() + b"\n")
        digests.add(digest())
    assert len(digests) == 3


def rule(point, weight=0.5):
    return dx(metadata={"quadrature_points": [[point, 0.25]], "quadrature_weights": [weight]})


@pytest.mark.parametrize(
    "change",
    [
        {"measure": rule(0.25 + 1e-12)},
        {"measure": rule(0.25, 0.4)},
        {"dtype": "float32"},
        {"geometry_degree": 2},
        {"target": "cuda"},
    ],
)
def test_the_key_covers_what_changes_a_kernel(change):
    _, v, w = functions(FiniteElement("P", triangle, 2))

    def source(measure=rule(0.25), **options):  # noqa: B008
        return compile_form(w * v * measure, **options)[0].source

    assert source() == source() != source(**change)


def test_a_full_cache_drops_what_is_least_used_and_nothing_foreign(tmp_path, monkeypatch):
    monkeypatch.setenv("MCFC_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("MCFC_CACHE_MB", "0.01")
    notes = tmp_path / "kernels" / "notes.txt"
    notes.parent.mkdir()
    notes.write_bytes(bytes(50_000))
    for n in range(30):
        cache.store("kernels", str(n), bytes(1000))
        os.utime(cache._path("kernels", str(n)), (n, n))
        assert cache.load("kernels", "0") == bytes(1000)
    kept = [n for n in range(30) if cache.load("kernels", str(n)) is not None]
    assert kept == [0, *range(31 - len(kept), 30)] and 7 <= len(kept) <= 9 and notes.exists()
    monkeypatch.setenv("MCFC_CACHE_MB", "plenty")
    with pytest.raises(InputError, match="MCFC_CACHE_MB"):
        cache.store("kernels", "0", 0)


def test_processes_prune_one_cache_at_once(tmp_path):
    code = """
from mcfc.codegen import cache
for n in range(400):
    cache.store("kernels", str(n % 90), [n % 90] * 500)
    assert cache.load("kernels", str(n % 70)) in (None, [n % 70] * 500)
"""
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: python(code, MCFC_CACHE_DIR=tmp_path, MCFC_CACHE_MB=0.03), range(3)))
    assert 0 < sum(path.stat().st_size for path in (tmp_path / "kernels").iterdir()) <= 40_000
