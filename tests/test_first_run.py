"""The first run compiles and fills the caches, and gives the same results as all later ones."""

import ast
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import hpcfield

KEPT = """
import numpy
from hpcfield.kernels.disk_cache import kept_on_disk

@kept_on_disk
def arrays(count):
    print("made")
    return [numpy.arange(count), numpy.ones(2)]

print([each.tolist() for each in arrays(3)])
"""
SUMS = """
import hashlib, numpy
from hpcfield.kernels.fmm.native import Fmm

rng = numpy.random.default_rng(0)
sums = Fmm(rng.random((3000, 3)), rng.random((9000, 3)) + [0, 0, 0.8], 1e-5)
print(hashlib.sha256(sums.gradients(rng.random((3000, 9), numpy.float32))).hexdigest())
"""


def python(code, cache, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    )


def test_arrays_are_kept_until_their_file_is_damaged_or_their_source_changes(tmp_path):
    def run():
        return python("import kept", tmp_path / "cache", tmp_path).stdout

    (tmp_path / "kept.py").write_text(KEPT)
    values = "[[0, 1, 2], [1.0, 1.0]]\n"
    assert [run(), run()] == ["made\n" + values, values]
    (file,) = (tmp_path / "cache").glob("**/*.npz")
    file.write_bytes(file.read_bytes()[:-30])
    assert run() == "made\n" + values
    (tmp_path / "kept.py").write_text(KEPT.replace("ones", "zeros"))
    assert run() == "made\n" + values.replace("1.0", "0.0")


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    code = (
        "import numpy; from hpcfield.anatomy.distance import distances_to;"
        "distances_to(numpy.ones((2, 2, 2), bool))"
    )
    first, second = (python(code, tmp_path, tmp_path).stderr for _ in range(2))
    assert first.count("Compiling numerical kernels") == 1
    assert second == ""


def test_a_cache_that_names_a_dropped_type_is_compiled_anew(tmp_path):
    code = (
        "import numpy; from hpcfield.anatomy.distance import distances_to;"
        "print(distances_to(numpy.eye(2, dtype=bool)[None]).sum())"
    )
    python(code, tmp_path, tmp_path)
    (index,) = tmp_path.glob("**/*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__) + b"chpcfield.kernels.simd\n_Lanes\n.")
    assert python(code, tmp_path, tmp_path).stdout == "2.0\n"


@pytest.mark.slow
def test_the_rehearsal_compiles_the_solver_as_a_real_head_needs_it(small_files, tmp_path):
    python(
        "import numpy, psutil; from hpcfield.anatomy.distance import distances_to\n"
        "from hpcfield.model.solvers import Fem; Fem().expect_to_solve()\n"
        "from hpcfield.kernels.threads import limit_threads\n"
        "with limit_threads(2): distances_to(numpy.ones((2, 2, 2), bool))\n"
        "(child,) = psutil.Process().children(); assert child.wait() == 0",
        tmp_path,
        tmp_path,
    )

    def solver_kernels():
        names = (path.name for path in tmp_path.glob("**/*.nbc"))
        return {name for name in names if name.startswith(("sparse", "assembly", "operators"))}

    rehearsed = solver_kernels()
    assert rehearsed
    head = str(small_files / "head.msh")
    poses = str(tmp_path / "one.csv")
    lines = (small_files / "poses.csv").read_text().splitlines(keepends=True)
    (tmp_path / "one.csv").write_text("".join(lines[:2]))
    code = f"import hpcfield; hpcfield.Subject.load({head!r}).simulate('figure8', {poses!r})"
    python(code, tmp_path, tmp_path)
    assert solver_kernels() == rehearsed


@pytest.mark.slow
def test_fresh_and_cached_kernels_agree_to_the_last_bit(tmp_path):
    fresh, cached = (python(SUMS, tmp_path, tmp_path) for _ in range(2))
    assert "Compiling" in fresh.stderr
    assert "Compiling" not in cached.stderr
    assert fresh.stdout == cached.stdout


def test_functions_that_compute_with_lanes_are_inlined_in_their_callers():
    """The docstring of `inlined` says why. Private names count only within their own file."""
    kinds = {}
    calls = {}
    for path in Path(hpcfield.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_bytes()).body:
            decorators = {ast.unparse(each) for each in getattr(node, "decorator_list", [])}
            if decorators & {"kernel", "inlined"}:
                kinds[path, node.name] = decorators
                called = (each.func for each in ast.walk(node) if isinstance(each, ast.Call))
                calls[path, node.name] = {ast.unparse(each).split(".")[-1] for each in called}

    def is_called(path, name):
        callers = (own for (file, _), own in calls.items() if file == path or name[0] != "_")
        return any(name in own for own in callers)

    with_lanes = [key for key, own in calls.items() if own & {"load", "splat", "xyz"}]
    callees = [key for key in with_lanes if is_called(*key)]
    assert len(callees) > 10
    assert [key for key in callees if "kernel" in kinds[key]] == []
