"""The demo, the tutorial and the live view work outside the repository, as pip installs them."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import pandas
import pytest
from test_docs import ROOT
from test_manual import commands_of
from viewers import ask, fetch

import hpcfield

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip", "--quiet"]
DEMO, RERUN, *LATER_STEPS, VIEW = commands_of("tutorial.md")


@dataclass(frozen=True)
class Installation:
    """The package in a folder of its own, which hides the repository's."""

    site: Path

    @classmethod
    def of(cls, source, site):
        install = [*PIP, "install", "--no-deps", "--no-compile", "--target", site, source]
        subprocess.run(install, check=True)
        installation = cls(site)
        locate = [sys.executable, "-c", "import hpcfield; print(hpcfield.__file__)"]
        found = subprocess.check_output(locate, cwd=site.parent, env=installation.environment)
        assert Path(found.decode().strip()).is_relative_to(site)
        return installation

    @property
    def environment(self):
        return os.environ | {"PYTHONPATH": str(self.site)}

    def files(self):
        paths = [path for path in self.site.glob("hpcfield/**/*") if path.is_file()]
        shipped = [path for path in paths if path.parent.name != "__pycache__"]
        return {path.relative_to(self.site): path.read_bytes() for path in shipped}

    def start(self, folder, words):
        return subprocess.Popen(
            [self.site / "bin/hpcfield", *words],
            cwd=folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, folder, words):
        """Return the output of a command, which must succeed without a warning."""
        with self.start(folder, words) as process:
            out, err = process.communicate()
        assert process.returncode == 0, f"{shlex.join(words)}: {err}"
        assert "Warning" not in err
        return out


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    return Installation.of(*folder.glob("*.whl"), folder / "site")


@pytest.fixture(scope="module")
def from_git(tmp_path_factory):
    """A new repository holds the working tree, so that changes are tested before their commit."""
    folder = tmp_path_factory.mktemp("git")
    repository = folder / "hpcfield.git"
    subprocess.run(["git", "init", "--quiet", "--bare", repository], check=True)
    git = ["git", "--git-dir", repository, "--work-tree", ROOT]
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    subprocess.run([*git, "add", "--all"], cwd=ROOT, check=True)
    subprocess.run([*git, *author, "commit", "--quiet", "--message=Test"], cwd=ROOT, check=True)
    return Installation.of(f"git+{repository.as_uri()}", folder / "site")


@pytest.fixture(scope="module")
def folder(from_wheel, tmp_path_factory):
    """The folder of a reader who has run every command of the tutorial but the view."""
    folder = tmp_path_factory.mktemp("tutorial")
    for words in (DEMO, *LATER_STEPS):
        from_wheel.run(folder, words)
    return folder


def in_the_demo(folder, stimulation, region, column):
    """One of the demo's measures, for each participant."""
    table = pandas.read_csv(folder / "demo/results/measures.csv")
    rows = table[(table["stimulation"] == stimulation) & (table["region"] == region)]
    assert len(rows) == 4
    return rows[column].to_numpy()


def test_a_wheel_and_a_git_url_install_the_same_files(from_wheel, from_git):
    """So the long computations need to run from only one of them."""
    files = from_wheel.files()
    assert Path("hpcfield/api/viewer/page/main.js") in files
    assert files == from_git.files()


def test_the_demo_gives_what_the_tutorial_says(from_git, folder):
    status = json.loads(from_git.run(folder, [*DEMO, "--json"]))
    assert status["stores"][-1]["findings"]["targets"]["DLPFC"]["mean_loss"] < 0.05
    report = (folder / "demo/results/report.html").read_text("utf-8")
    for heading in ("Target DLPFC", "Stimulations", "Comparison", "Best common placement"):
        assert heading in report
    at_threshold = in_the_demo(folder, "motor_threshold", "M1", "mean_v_per_m")
    assert at_threshold == pytest.approx(90, abs=30)
    optimised = in_the_demo(folder, "optimised", "DLPFC", "mean_v_per_m")
    assert optimised == pytest.approx(1.2 * at_threshold, rel=1e-3)
    for rule, share in {"5cm": 1 / 3, "Beam_F3": 4 / 5}.items():
        loss = in_the_demo(folder, rule, "DLPFC", "loss").mean()
        assert 1 - loss == pytest.approx(share, abs=0.07)


def test_another_dose_needs_no_new_field(from_git, folder, tmp_path):
    study = shutil.copytree(folder / "demo", tmp_path / "demo") / "study.toml"
    *earlier_lines, last_line = study.read_text().splitlines()
    study.write_text("\n".join([*earlier_lines, last_line.replace("share = 1.2", "share = 1.0")]))
    assert hpcfield.plan(study).tasks == 0
    from_git.run(tmp_path, RERUN)
    at_threshold = in_the_demo(tmp_path, "motor_threshold", "M1", "mean_v_per_m")
    optimised = in_the_demo(tmp_path, "optimised", "DLPFC", "mean_v_per_m")
    assert optimised == pytest.approx(at_threshold, rel=1e-3)


def test_the_demo_verifies_until_a_chunk_is_lost(cli, folder, tmp_path):
    demo = shutil.copytree(folder / "demo", tmp_path / "demo")
    assert cli("verify", demo)[0] == 0
    chunk = next((demo / "results/sub-02/DLPFC.zarr/value").glob("c.*"))
    chunk.unlink()
    assert cli("verify", demo)[0] == 1
    assert f"value/{chunk.name} is missing" in cli("status", demo)[1]


@pytest.mark.parametrize("source", ["from_wheel", "from_git"])
def test_the_view_shows_the_field_that_the_search_found(request, source, folder):
    best = json.loads((folder / "m1.zarr/findings.json").read_text("utf-8"))["best"]
    with request.getfixturevalue(source).start(folder, VIEW) as process:
        try:
            line = next((line for line in process.stderr if line.startswith("Open")), "")
            address = re.match(r"Open http://127\.0\.0\.1:(\d+)/\?token=(\S+)", line)
            assert address, line
            server = SimpleNamespace(port=int(address[1]), token=address[2])
            status, page = fetch(server.port, f"/?token={server.token}")
            assert status == 200
            assert b"main.js" in page
            frame = ask(server, "frame", **ask(server, "scene")["start"])
        finally:
            process.terminate()
    # The view averages over the cortical surface, and the search over the volume of grey matter.
    assert frame["regions"][0]["vector_mean"] == pytest.approx(best["value"], rel=0.05)
