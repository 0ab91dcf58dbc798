"""The package as users get it: from a wheel, in a folder that cannot be written."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from studies import assert_same_results, write_study

ROOT = Path(__file__).parents[1]
KERNEL = """
from hpcfield.kernels.jit import kernel

@kernel
def doubled(values):
    return 2 * values
"""
USE = """
import sys, numpy, shared_kernel
assert (shared_kernel.doubled(numpy.ones(3, sys.argv[1])) == 2).all()
print(sum(shared_kernel.doubled.stats.cache_hits.values()))
"""


def test_processes_that_compile_at_once_keep_each_version_apart(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "shared_kernel.py").write_text(KERNEL)

    def use(kind, **environment):
        command = [sys.executable, "-c", USE, kind]
        return int(subprocess.check_output(command, cwd=tmp_path, env=os.environ | environment))

    kinds = ["f4", "f8", "i4"]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(use, kinds)) == [0, 0, 0]
    assert len(list(tmp_path.glob("__pycache__/*.nbc"))) == 3
    assert [use("f4"), use("f4")][1] == 1
    (tmp_path / "__pycache__").rename(tmp_path / "gone")
    (tmp_path / "__pycache__").touch()  # which stops even root from making the folder
    assert use("f4", XDG_CACHE_HOME="/dev/null/cache", HOME="/dev/null") == 0


@pytest.mark.slow
def test_a_wheel_works_read_only_with_workers_compiling_at_once(undisturbed, small_files, tmp_path):
    site, pip = tmp_path / "site", [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run(
        [*pip, "install", "--no-deps", "--no-compile", "--target", site, ROOT], check=True
    )
    for package in site.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    environment = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    study = write_study(tmp_path / "study", small_files)
    for arguments in (["init", "."], ["run", study, "--workers=3", "--threads=1"]):
        command = [sys.executable, "-m", "hpcfield", *arguments]
        subprocess.run(command, cwd=study.parent, env=environment, check=True)
    assert (study.parent / "workflows/group.toml").is_file()
    data = [*ROOT.glob("hpcfield/**/*.html"), *ROOT.glob("hpcfield/**/*.npy")]
    assert len(data) > 2
    assert all((site / file.relative_to(ROOT)).is_file() for file in data)
    assert list(tmp_path.glob("cache/numba/*/*.nbc"))
    assert_same_results(study.parent / "results", undisturbed)


def test_a_caller_is_compiled_again_when_its_callee_in_another_file_changes(tmp_path):
    (tmp_path / "callee.py").write_text(KERNEL)
    (tmp_path / "caller.py").write_text(
        "from callee import doubled\nfrom hpcfield.kernels.jit import kernel\n\n"
        "@kernel\ndef outer(value):\n    return doubled(value) + 1\n"
    )
    code = "from caller import outer; print(outer(5), sum(outer.stats.cache_hits.values()))"

    def result_and_hits():
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    assert [result_and_hits(), result_and_hits()] == [[b"11", b"0"], [b"11", b"1"]]
    (tmp_path / "callee.py").write_text(KERNEL.replace("2 *", "3 *"))
    assert result_and_hits() == [b"16", b"0"]


def test_kernels_work_with_a_numba_whose_private_cache_differs(tmp_path):
    (tmp_path / "shared_kernel.py").write_text(KERNEL)
    change = "import numba.core.caching as c; del c.IndexDataCacheFile._save_data\n"
    for _ in range(2):
        hits = subprocess.check_output([sys.executable, "-c", change + USE, "f4"], cwd=tmp_path)
        assert int(hits) == 0
