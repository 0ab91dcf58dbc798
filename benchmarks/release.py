"""The headline times beside the last release's: python benchmarks/release.py [JOB ...]

The release is unpacked from git and runs on the same libraries. Both versions have compiled their
kernels beforehand, and take turns. The least time of each counts.
"""

import io
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from cohort import real_study
from harness import (
    FLAT,
    HAS_DATA,
    SMALL,
    Run,
    head_and_points,
    hpcfield,
    random_poses,
    target_in,
    task_seconds,
    unpack,
)

from hpcfield.formats.coils import read_coil

RELEASE = "d8e549e"
ROOT = Path(__file__).resolve().parents[1]
BATCH = 64
FRAMES = """
import sys, time, numpy, hpcfield
evaluator = hpcfield.Evaluator(sys.argv[1], coil=sys.argv[2])
rows = numpy.loadtxt(sys.argv[3], delimiter=",", skiprows=1, usecols=range(1, 13))
times = []
for row in numpy.tile(rows, (10, 1)):
    pose, start = numpy.r_[row, 0, 0, 0, 1].reshape(4, 4), time.perf_counter()
    evaluator(pose)
    times.append(time.perf_counter() - start)
print(numpy.median(times))
"""

Times = dict[str, float]


@dataclass(frozen=True)
class Version:
    source: Path
    inputs: Path
    out: Path

    def run(self, *arguments: object) -> Run:
        return hpcfield(*arguments, prelude=self.prelude)

    @property
    def prelude(self) -> str:
        return f"import sys; sys.path.insert(0, {str(self.source)!r})"

    def on_head(self, command: str, *arguments: object, head: str = "full.msh") -> Run:
        """Run a command into a new store, which is named after it."""
        store = self.out / f"{command}.zarr"
        shutil.rmtree(store, ignore_errors=True)
        return self.run(command, self.inputs / head, *arguments, "--out", store)


def simulate(version: Version) -> Times:
    given = "--coil", FLAT, "--points", version.inputs / "points.csv", "--poses"
    first = version.on_head("simulate", *given, version.inputs / "one.csv")
    version.on_head("simulate", *given, version.inputs / "many.csv")
    tasks = task_seconds(version.out / "simulate.zarr")
    blocks = [seconds for name, seconds in tasks.items() if name.startswith("solve")]
    each = (sum(blocks) - max(blocks)) / BATCH  # whichever task ran first holds the set-up
    return {"the first field": first.seconds, "each pose in a batch": each}


def optimize(version: Version) -> Times:
    target = (version.inputs / "target.txt").read_text()
    run = version.on_head("optimize", "--coil", FLAT, target, "--search-radius-mm=43.4")
    return {"the best of 2.1 million poses": run.seconds}


def basis(version: Version) -> Times:
    return {"a basis": version.on_head("basis", "--points", version.inputs / "points.csv").seconds}


def frame(version: Version) -> Times:
    if not (version.out / "basis.zarr").exists():
        basis(version)
    given = version.out / "basis.zarr", SMALL, version.inputs / "many.csv"
    command = [sys.executable, "-c", f"{version.prelude}\n{FRAMES}", *map(str, given)]
    return {"a real-time frame": float(subprocess.check_output(command))}


def cohort(version: Version) -> Times:
    if not HAS_DATA:
        return {}
    study = real_study(version.out / "cohort", version.inputs.with_name("release"))
    return {"twelve heads to the report": version.run("run", study).seconds}


JOBS: dict[Callable[[Version], Times], int] = {
    simulate: 2,
    optimize: 3,
    basis: 1,
    frame: 2,
    cohort: 1,
}


def prepare(folder: Path) -> list[Version]:
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        print(f"Skipped: this is no git checkout that has the release, {RELEASE}.")
        sys.exit()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    inputs = folder / "inputs"
    inputs.mkdir()
    mesh = unpack("full", inputs)
    if not (inputs / "full.msh").exists():
        shutil.copy(mesh, inputs / "full.msh")
    head, _, _ = head_and_points(mesh, inputs)
    random_poses(head, read_coil(FLAT), 1, inputs / "one.csv")
    random_poses(head, read_coil(FLAT), 32 + BATCH, inputs / "many.csv")
    (inputs / "target.txt").write_text("--target={},{},{}".format(*target_in(head)))
    versions = [
        Version(folder / "release", inputs, folder / "old"),
        Version(ROOT, inputs, folder / "new"),
    ]
    coarse = unpack("coarse", inputs).name
    for version in versions:  # compile the kernels
        version.on_head("simulate", "--coil", FLAT, "--poses", inputs / "one.csv", head=coarse)
        version.on_head(
            "optimize", "--coil", FLAT, "--target=-35,-16,44", "--roi-radius-mm=20", head=coarse
        )
        version.on_head("basis", "--rank=4", head=coarse)
        shutil.rmtree(version.out / "basis.zarr")
        if HAS_DATA:
            warm = real_study(version.out / "warm", folder / "release", "sub-01")
            warm.write_text(warm.read_text() + "[mesh]\nsize_mm = 4\n")
            version.run("run", warm)
    return versions


def main(names: list[str], folder: Path) -> None:
    versions = prepare(folder)
    for job, turns in JOBS.items():
        if names and job.__name__ not in names:
            continue
        runs = [[job(version) for version in versions] for _ in range(turns)]
        for label in runs[0][0]:
            old, new = (min(run[side][label] for run in runs) for side in (0, 1))
            print(f"{label}: {new:.4g} s, the release {old:.4g} s: {new / old:.2f}", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(sys.argv[1:], Path(scratch))
